"""What differs between the databases. sqlglot quotes the names and the text."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from itertools import count
from typing import NamedTuple

from mixedord.errors import ModelError
from mixedord.extras import import_extra

# As in data/spelling.py, with any float's exponent. A leading zero marks an id and not a number.
_NUMBER = r"[-+]?((0|[1-9][0-9]{0,39})([.][0-9]{0,40})?|[.][0-9]{1,40})([eE][-+]?[0-9]{1,3})?"
_DATE = "[0-9]{4}-(0[1-9]|1[0-2])-(0[1-9]|[12][0-9]|3[01])"
_CLOCK = "[T ][0-9]{2}:[0-9]{2}(:[0-9]{2}([.][0-9]+)?)?"
_WITHOUT_ZONE = f"{_DATE}({_CLOCK})?"
_WITH_ZONE = f"{_DATE}{_CLOCK}(Z| UTC|[-+][0-9]{{2}}(:?[0-9]{{2}})?(:[0-9]{{2}})?)"

# Stands a placeholder in for a text, until the query is written out.
Hold = Callable[[str], str]


class LookUp(NamedTuple):
    value: str
    join: str = ""  # the clause that `value` needs


class Dialect(ABC):
    """The methods take and give SQL, except where an argument is said to be plain text."""

    name: str
    fence = ""  # ends a subquery, to keep its expressions from being copied into each use
    most_columns: int | None = None
    longest_name: int | None = None  # in bytes
    folds_case = False  # even in quoted names

    def __init__(self) -> None:
        self._nodes = import_extra("sqlglot.expressions", "sql", "to_sql()")

    def identifier(self, name: str) -> str:
        """A plain name, quoted."""
        if not name:
            raise ModelError("SQL has no empty names. Rename the column.")
        return str(self._nodes.to_identifier(_without_nul(name), quoted=True).sql(self.name))

    def literal(self, text: str) -> str:
        """Plain text, quoted."""
        return str(self._nodes.Literal.string(_without_nul(text)).sql(self.name))

    @abstractmethod
    def look_up(self, key: str, entries: Mapping[str, str], alias: str, hold: Hold) -> LookUp:
        """The entry of a key as text, or null, in a time that does not follow their number."""

    @abstractmethod
    def is_number(self, value: str) -> str:
        """Whether a value of any type is a number or a Boolean."""

    @abstractmethod
    def as_double(self, value: str) -> str:
        """A number or a Boolean of any type."""

    @abstractmethod
    def number_key(self, text: str) -> str:
        """One spelling of the number that a text spells, or null: that of `keys.number_keys`."""

    @abstractmethod
    def microseconds(self, value: str) -> str:
        """Since 1970 in UTC, of a date, a time or such a text; or else null."""

    @abstractmethod
    def duration(self, value: str) -> str:
        """The microseconds in an interval. A value of any other type gives null."""

    @abstractmethod
    def normalized(self, text: str) -> str:
        """With its accents composed."""

    @abstractmethod
    def total(self, term: str, first: str, last: str) -> str:
        """The sum of `term` over the whole numbers k from `first` to `last`."""

    @abstractmethod
    def fail(self, message: str) -> str:
        """A whole number that stops the query. The message must depend on the row."""


class DuckDB(Dialect):
    name = "duckdb"
    folds_case = True

    def look_up(self, key: str, entries: Mapping[str, str], alias: str, hold: Hold) -> LookUp:
        # Maps and casts to an enum are searched entry by entry, and a long VALUES parses slowly.
        used = "".join(entries)
        separator = next(x for x in map(chr, count(ord("|"))) if x not in used and x.isprintable())
        keys = f"string_split({hold(separator.join(entries))}, {hold(separator)})"
        values = f"string_split({hold(','.join(entries.values()))}, ',')"
        table = f"(SELECT unnest({keys}) AS fitted, unnest({values}) AS entry)"
        return LookUp(f"{alias}.entry", f"LEFT JOIN {table} AS {alias} ON {alias}.fitted = {key}")

    def is_number(self, value: str) -> str:
        types = "U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|FLOAT|DOUBLE|DECIMAL.*|BIGNUM|BOOLEAN"
        return f"regexp_full_match(typeof({value}), '{types}')"

    def as_double(self, value: str) -> str:
        return f"CAST({value} AS DOUBLE)"

    def number_key(self, text: str) -> str:
        number = f"TRY_CAST({text} AS DOUBLE)"
        return (
            f"CASE WHEN regexp_full_match({text}, '0|-?[1-9][0-9]*') THEN {text} "
            f"WHEN NOT regexp_full_match({text}, '{_NUMBER}') THEN NULL "
            f"WHEN regexp_full_match({text}, '-?[1-9][0-9]*[.]0*') THEN split_part({text}, '.', 1) "
            f"WHEN {number} = floor({number}) AND abs({number}) < 1e38 "
            f"THEN CAST(TRY_CAST({number} AS HUGEINT) AS TEXT) ELSE CAST({number} AS TEXT) END"
        )

    def microseconds(self, value: str) -> str:
        text = f"CAST({value} AS TEXT)"
        return (
            f"CASE WHEN regexp_full_match({text}, '{_WITHOUT_ZONE}') "
            f"THEN epoch_us(TRY_CAST({text} AS TIMESTAMP)) "
            f"WHEN regexp_full_match({text}, '{_WITH_ZONE}') "
            f"THEN epoch_us(TRY_CAST({text} AS TIMESTAMPTZ)) END"
        )

    def duration(self, value: str) -> str:
        interval = f"TRY_CAST(CAST({value} AS TEXT) AS INTERVAL)"
        return f"CASE WHEN typeof({value}) = 'INTERVAL' THEN epoch_us({interval}) END"

    def normalized(self, text: str) -> str:
        return f"nfc_normalize({text})"

    def total(self, term: str, first: str, last: str) -> str:
        return f"list_sum([{term} FOR k IN generate_series({first}, {last})])"

    def fail(self, message: str) -> str:
        return f"CAST(error({message}) AS BIGINT)"


class Postgres(Dialect):
    name = "postgres"
    fence = " OFFSET 0"
    most_columns = 1600
    longest_name = 63

    def literal(self, text: str) -> str:
        if "\\" not in text:
            return super().literal(text)
        # This form means the same whatever the server's standard_conforming_strings.
        return "E" + super().literal(text.replace("\\", "\\\\"))

    def look_up(self, key: str, entries: Mapping[str, str], alias: str, hold: Hold) -> LookUp:
        # A binary search. A join would become a nested loop whenever the planner expects few rows.
        table = json.dumps(entries, ensure_ascii=False, separators=(",", ":"))
        _without_nul("".join(entries))
        return LookUp(f"(CAST({hold(table)} AS JSONB) ->> {key})")

    def is_number(self, value: str) -> str:
        floats = f"pg_typeof({value}) IN (REGTYPE 'real', REGTYPE 'double precision', "
        floats += "REGTYPE 'numeric')"  # whose NaN is a string in JSON
        return f"({floats} OR jsonb_typeof(to_jsonb({value})) IN ('number', 'boolean'))"

    def as_double(self, value: str) -> str:
        # A Boolean has no cast to a float, and the column's type is not known here.
        text = f"CAST({value} AS TEXT)"
        return (
            f"CASE pg_typeof({value}) "
            f"WHEN REGTYPE 'boolean' THEN CAST(CAST({text} AS BOOLEAN) AS INTEGER) "
            f"WHEN REGTYPE 'real' THEN CAST(CAST({text} AS REAL) AS DOUBLE PRECISION) "
            f"ELSE CAST({text} AS DOUBLE PRECISION) END"
        )

    def number_key(self, text: str) -> str:
        return (
            f"CASE WHEN {text} ~ '^(0|-?[1-9][0-9]*)$' THEN {text} WHEN {text} ~ '^{_NUMBER}$' "
            f"THEN CAST(trim_scale(CAST({text} AS NUMERIC)) AS TEXT) END"
        )

    def microseconds(self, value: str) -> str:
        text = f"(to_jsonb({value}) #>> '{{}}')"  # in ISO form, whatever the DateStyle
        return (
            f"CAST(1000000 * CASE WHEN {text} ~ '^{_WITHOUT_ZONE}$' "
            f"THEN extract(epoch FROM CAST({text} AS TIMESTAMP)) WHEN {text} ~ '^{_WITH_ZONE}$' "
            f"THEN extract(epoch FROM CAST({text} AS TIMESTAMPTZ)) END AS BIGINT)"
        )

    def duration(self, value: str) -> str:
        seconds = f"extract(epoch FROM CAST(CAST({value} AS TEXT) AS INTERVAL))"
        return (
            f"CASE WHEN pg_typeof({value}) = REGTYPE 'interval' "
            f"THEN CAST(1000000 * {seconds} AS BIGINT) END"
        )

    def normalized(self, text: str) -> str:
        return f"normalize({text}, NFC)"

    def total(self, term: str, first: str, last: str) -> str:
        nodes = f"SELECT CAST(generate_series({first}, {last}) AS DOUBLE PRECISION) AS k"
        return f"(SELECT sum({term}) FROM ({nodes}) AS nodes)"

    def fail(self, message: str) -> str:
        return f"CAST({message} AS BIGINT)"  # the error of this cast quotes the message


def _without_nul(text: str) -> str:
    if "\0" in text:
        raise ModelError(
            "A name, level or id holds the character NUL, which a query cannot. "
            "Remove it from the data, and fit again."
        )
    return text


DIALECTS: dict[str, type[Dialect]] = {"duckdb": DuckDB, "postgres": Postgres}
