"""A SELECT built from named values, each of which may use earlier ones.

The values are laid out in nested subqueries, so that each is written and computed once. The user's
names and text are held apart until the end, and so are never mistaken for part of the query.
"""

import re
from collections.abc import Mapping, Sequence
from math import isinf, isnan
from typing import NamedTuple

from mixedord.errors import ModelError
from mixedord.sql.dialects import Dialect

DOUBLE = "DOUBLE PRECISION"
INFINITY = f"CAST('Infinity' AS {DOUBLE})"
NAN = f"CAST('NaN' AS {DOUBLE})"

_NAME = re.compile(r"\bv[0-9]+\b")
_HELD = re.compile(r"@([0-9]+)@")
_LONGEST_CASE = 16  # entries, beyond which a look-up is quicker
_LONGEST_SUM = 32  # terms in one bracket, since parsers limit an expression's depth


def inexpressible(what: str) -> ModelError:
    return ModelError(f"SQL cannot express {what}. Use fit.predict for that.")


def number(value: float) -> str:
    """A float with all its digits. NaN is null."""
    if isnan(value):
        return f"CAST(NULL AS {DOUBLE})"
    text = INFINITY if isinf(value) else repr(abs(float(value)))
    if not isinf(value) and "e" not in text:
        text += "e0"  # DuckDB would read a decimal of fixed width
    return f"(-{text})" if value < 0 else text


def total(terms: Sequence[str]) -> str:
    if len(terms) <= _LONGEST_SUM:
        return " + ".join(terms) or "0"
    starts = range(0, len(terms), _LONGEST_SUM)
    return total([f"({total(terms[start : start + _LONGEST_SUM])})" for start in starts])


class _Value(NamedTuple):
    sql: str
    join: str
    uses: frozenset[str]
    depth: int  # of its subquery, from 0 for the one that reads the table


class Query:
    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect
        self._values: dict[str, _Value] = {}
        self._names: dict[str, str] = {}  # by their SQL
        self._held: dict[str, int] = {}
        self._inputs: dict[str, str] = {}
        self.may_reorder = False  # whether the database may shuffle the rows on the way

    def text(self, text: str) -> str:
        return self._hold(self.dialect.literal(text))

    def identifier(self, name: str) -> str:
        return self._hold(self.dialect.identifier(name))

    def _hold(self, quoted: str) -> str:
        return f"@{self._held.setdefault(quoted, len(self._held))}@"

    def column(self, name: str) -> str:
        """A column of the table, in its own type."""
        other = self._inputs.setdefault(name.lower() if self.dialect.folds_case else name, name)
        if other != name:
            raise ModelError(
                f"{self.dialect.name} cannot tell the columns {other!r} and {name!r} apart. "
                "Rename one of them."
            )
        return self.let(f"source.{self.identifier(name)}", None)

    def let(self, sql: str, cast: str | None = DOUBLE, join: str = "") -> str:
        """The name of a new value."""
        if cast is not None:
            sql = f"CAST({sql} AS {cast})"
        if sql not in self._names:
            uses = frozenset(_NAME.findall(f"{sql} {join}"))
            depth = 1 + max((self._values[name].depth for name in uses), default=-1)
            self._names[sql] = f"v{len(self._values)}"
            self._values[self._names[sql]] = _Value(sql, join, uses, depth)
        return self._names[sql]

    def look_up(self, key: str, entries: Mapping[str, float], cast: str) -> str:
        """The entry under a key, which is text; or null if there is none."""
        texts = {text: "NaN" if isnan(entry) else repr(entry) for text, entry in entries.items()}
        if not texts:
            return f"CAST(NULL AS {cast})"
        key = self.let(key, "TEXT")
        if len(texts) <= _LONGEST_CASE:
            cases = " ".join(f"WHEN {self.text(text)} THEN '{x}'" for text, x in texts.items())
            return self.let(f"CASE {key} {cases} END", cast)
        found = self.dialect.look_up(key, texts, f"entries{len(self._values)}", self.text)
        self.may_reorder |= bool(found.join)
        return self.let(found.value, cast, found.join)

    def refusal(self, message: str, value: str) -> str:
        """A whole number that stops the query with this message, after the row's `value`."""
        quoted = f"COALESCE(CAST({value} AS TEXT), '')"
        return self.dialect.fail(f"'mixedord: ' || {quoted} || {self.text(message)}")

    def select(self, outputs: Mapping[str, str], table: Sequence[str]) -> str:
        """The whole query, with the rows in the order in which the table gives them."""
        columns = [f"{sql} AS {self.identifier(name)}" for name, sql in outputs.items()]
        order = [self.let("row_number() OVER ()", None)] if self.may_reorder else []
        # A query that reads no column still has one row for each of the table's.
        wanted = set(_NAME.findall(" ".join([*columns, *order]))) or {self.let("1")}
        heads = ["SELECT\n  " + ",\n  ".join(columns) + "\nFROM "]
        deepest = max(self._values[name].depth for name in wanted)
        # Unqualified, this name might be that of one of the user's columns.
        tails = [f"\nORDER BY stage{deepest}.{name}" for name in order]
        for depth in range(deepest, -1, -1):
            self._check_width(len(wanted))
            names = sorted(wanted, key=lambda name: int(name[1:]))
            new = {name: self._values[name] for name in names if self._values[name].depth == depth}
            carried = ", ".join(name for name in names if name not in new)
            lines = [carried, *(f"{value.sql} AS {name}" for name, value in new.items())]
            heads.append("(SELECT\n  " + ",\n  ".join(filter(None, lines)) + "\nFROM ")
            joins = "".join(f"\n{value.join}" for value in new.values() if value.join)
            tails.append(f"{joins}{self.dialect.fence}\n) AS stage{depth}")
            wanted = wanted.difference(new).union(*(value.uses for value in new.values()))
        source = ".".join(map(self.identifier, table)) + " AS source"
        held = list(self._held)
        query = "".join([*heads, source, *reversed(tails)])
        return _HELD.sub(lambda found: held[int(found[1])], query)

    def _check_width(self, count: int) -> None:
        limit = self.dialect.most_columns
        if limit is not None and count > limit:
            raise ModelError(
                f"The query needs {count:,} columns at once, and {self.dialect.name} allows "
                f"{limit:,}. Ask for fewer outcomes with outcome=, or use fit.predict."
            )
