"""Varlists with factor-variable and time-series operators, written out as formula terms."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from mixedord.data.frames import is_text
from mixedord.formula.terms import MAX_INTERACTION, MAX_TERMS
from mixedord.formula.tokens import quote_name, quote_text
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.spans import PARENTHESES, Span

_OPERATOR = re.compile(
    rf"(?P<time>[LFDSlfds])(?P<count>[0-9]+|{PARENTHESES})?|(?P<none>bn)|b(?P<base>[0-9]+|{PARENTHESES})"
    rf"|o(?P<omit>[0-9]+|{PARENTHESES})|(?P<levels>[0-9]+|{PARENTHESES})(?P<mark>b(?![n0-9(])|o(?![0-9(]))?"
    r"|(?P<letter>[icoIC])|\."
)
_OPERATORS = re.compile(rf"(?:(?:[A-Za-z0-9]|{PARENTHESES})+\.)+")
# The words of ib(), as C() takes them.
_BASES = {"first": "first", "last": "last", "freq": "frequent", "frequent": "frequent"}
_BASES["none"] = "None"


@dataclass(frozen=True)
class Atom:
    """One variable under its operators."""

    name: str
    place: Span = field(compare=False)
    lag: int = 0  # negative for a lead
    differences: int = 0
    seasons: tuple[int, ...] = ()
    kind: str = ""  # "i" for a factor, "c" for a number, "" where the context decides
    base: str | None = None  # as C() takes it
    only: frozenset[int] | None = None
    omit: frozenset[int] = frozenset()
    omitted: bool = False
    fractional: bool = False  # written <x>, for the fp prefix

    @property
    def series(self) -> str:
        """The formula for the variable under its time-series operators."""
        text = f"fp({quote_name(self.name)})" if self.fractional else quote_name(self.name)
        for season in self.seasons:
            text = f"sdiff({text}, {season})"
        if self.differences:
            text = f"diff({text}, {self.differences})"
        if self.lag:
            text = f"{'lag' if self.lag > 0 else 'lead'}({text}, {abs(self.lag)})"
        return text


Interaction = tuple[Atom, ...]


def read_varlist(span: Span, data: Dataset) -> list[Interaction]:
    """The terms in order, with ## and parentheses multiplied out."""
    terms: list[Interaction] = []
    for item in span.split(r"(?<![\s#-])\s+(?![\s#-])") if span else ():
        crossed: list[Interaction] = []
        operands = item.split("##")
        for operand in operands:
            parts = operand.split("#")
            joined: list[Interaction] = [()]
            for part in parts:
                joined = _crossed(joined, _atoms(part, data), part)
            if len(parts) > 1 or len(operands) > 1:
                joined = [tuple(replace(a, kind=a.kind or "i") for a in term) for term in joined]
            crossed += [*joined, *_crossed(crossed, joined, operand)]
        terms += crossed
        _check_count(len(terms), item)
    return terms


def _check_count(count: int, place: Span) -> None:
    if count > MAX_TERMS:
        raise place.error(f"This expands to too many terms: {MAX_TERMS:,} is the limit.")


def _crossed(outer: list[Interaction], inner: list[Interaction], place: Span) -> list[Interaction]:
    _check_count(len(outer) * len(inner), place)
    terms = [a + b for a in outer for b in inner]
    if any(len(term) > MAX_INTERACTION for term in terms):
        raise place.error(f"A term may have at most {MAX_INTERACTION} variables.")
    return terms


def _atoms(span: Span, data: Dataset) -> list[Interaction]:
    """A name, range, pattern or parenthesized list, with the operators before it."""
    operators = None if span.text in data.types else _OPERATORS.match(span.masked)
    if operators and data.starting(operators[0]):
        operators = None  # a dotted name from outside Stata, such as Sepal.Length
    cut = operators.end() if operators else 0
    rest = span[cut:]
    if rest.matches(PARENTHESES) and rest[1:-1]:
        terms = read_varlist(rest[1:-1], data)
    elif rest.matches("<.*>"):
        name = data.variable(rest[1:-1])
        if name != data.fractional:
            raise rest.error(f"{rest.text} needs the prefix fp {rest.text}:.")
        terms = [(Atom(name, span, kind="c", fractional=True),)]
    else:
        terms = [(Atom(name, span),) for name in data.variables(rest)]
    position = 0
    written = span[:cut]
    while position < cut:
        match = _OPERATOR.match(written.masked, position)
        if match is None:
            raise written[position:].error(
                f"{written.text} is not an operator. Those are i. c. o. ib#. ibn. #. L. F. D. S."
            )
        if match[0] != ".":
            terms = _operated(terms, match, written)
        position = match.end()
    return terms


def _operated(terms: list[Interaction], match: re.Match[str], span: Span) -> list[Interaction]:
    def argument(group: str) -> Span:
        inner = span.group(match, group)
        return inner[1:-1] if inner.text.startswith("(") else inner

    if match["time"]:
        counts = argument("count").integers() if match["count"] else [1]
        if min(counts) < 0 and match["time"] in "DSds":
            raise span.error("A difference cannot have a negative order.")
        _check_count(len(terms) * len(counts), span)
        letter = match["time"].upper()
        return [tuple(_timed(a, letter, n) for a in term) for term in terms for n in counts]

    def changed(atom: Atom) -> Atom:
        letter = (match["letter"] or "").lower()
        if letter == "o":
            return replace(atom, omitted=True)
        kind = letter or "i"
        if atom.kind not in ("", kind):
            raise span.error(f"{atom.name!r} cannot be both a factor and continuous here.")
        atom = replace(atom, kind=kind)
        if match["none"] or match["base"]:
            return replace(atom, base="None" if match["none"] else _base(argument("base")))
        if match["omit"]:
            return replace(atom, omit=atom.omit | frozenset(argument("omit").integers()))
        if match["levels"]:
            levels = argument("levels").integers()
            atom = replace(atom, only=frozenset(levels))
            if match["mark"] == "o":
                return replace(atom, omit=frozenset(levels))
            if match["mark"] == "b":
                return replace(atom, base=str(levels[0]))
        return atom

    return [tuple(map(changed, term)) for term in terms]


def _timed(atom: Atom, letter: str, count: int) -> Atom:
    if letter in "LF":
        return replace(atom, lag=atom.lag + (count if letter == "L" else -count))
    if letter == "D":
        return replace(atom, differences=atom.differences + count)
    if len(atom.seasons) >= MAX_INTERACTION:
        raise atom.place.error(f"At most {MAX_INTERACTION} seasonal differences may be combined.")
    return replace(atom, seasons=(*atom.seasons, count)) if count else atom


def _base(span: Span) -> str:
    if span.text.startswith("#"):
        return f"nth({span[1:].integer()})"
    return _BASES.get(span.text) or str(span.integer())


def write_terms(terms: list[Interaction], data: Dataset) -> list[str]:
    """The formula's terms. As in Stata, a base given once holds for the whole varlist."""
    bases: dict[str, str] = {}
    atoms = [atom for term in terms for atom in term]
    for atom in atoms:
        if atom.base is not None and bases.setdefault(atom.series, atom.base) != atom.base:
            raise atom.place.error(f"{atom.name!r} is given two different bases.")
    data.make_numbers(atom.name for atom in atoms if atom.kind != "i")
    written = []
    for term in merged(terms):
        parts = []
        for atom, power in Counter(term).items():
            if atom.kind == "i":
                text = _factor(replace(atom, base=bases.get(atom.series)), data)
            else:
                text = number(atom, data) if power == 1 else f"I({number(atom, data)}**{power})"
            parts.append(f"omit({text})" if atom.omitted else text)
        written.append(":".join(parts))
    return written


def merged(terms: Iterable[Interaction]) -> list[Interaction]:
    """The terms with each variable's main effects as one: `1b.a 2.a 3o.a`, or `x o.x`."""
    found: dict[object, Interaction] = {}
    for term in terms:
        atom = term[0]
        key = term if len(term) > 1 else (atom.series, atom.kind == "i")
        if key in found and len(term) == 1:
            old = found[key][0]
            only = None if old.only is None or atom.only is None else old.only | atom.only
            omitted = old.omitted or atom.omitted
            term = (replace(old, only=only, omit=old.omit | atom.omit, omitted=omitted),)
        found[key] = term
    return list(found.values())


def number(atom: Atom, data: Dataset) -> str:
    """A continuous variable. Text has no other reading than as a factor, unless it is marked c."""
    data.require_codes(atom.name, atom.place, f"Write i.{atom.name} for a factor")
    if atom.kind == "c" and is_text(data.types[atom.name]):
        raise atom.place.error(f"{atom.name!r} is text, so it cannot be continuous.")
    data.make_numbers([atom.name])
    return atom.series


def _factor(atom: Atom, data: Dataset) -> str:
    codes = [*(atom.only or ()), *atom.omit]
    if atom.base and atom.base.lstrip("-").isdigit():
        codes.append(int(atom.base))
    for code in codes:
        remedy = f"Choose a base by position, as in ib(#2).{atom.name}"
        data.check_code(atom.name, code, atom.place, remedy)
    settings = [f"base={atom.base}"] if atom.base else []
    if atom.only is not None:
        settings.append(f"only={sorted(atom.only)}")
    if atom.omit:
        settings.append(f"omit={sorted(atom.omit)}")
    return labelled(atom, data, *settings)


def labelled(atom: Atom, data: Dataset, *settings: str) -> str:
    """C() of a variable, with its value labels."""
    labels = {} if atom.differences or atom.seasons else data.value_labels(atom.name)
    if labels:
        pairs = ", ".join(f"{code}: {quote_text(text)}" for code, text in labels.items())
        settings += (f"labels={{{pairs}}}",)
    return f"C({', '.join([atom.series, *settings])})"


def read_single(span: Span, data: Dataset, what: str) -> Atom:
    """One variable, which may have time-series operators but no others."""
    terms = read_varlist(span, data)
    if len(terms) != 1:
        raise span.error(f"Expected one variable as {what}.")
    return plain_atom(terms[0], what)


def plain_atom(term: Interaction, what: str) -> Atom:
    atom = term[0]
    if len(term) > 1 or atom.kind == "i" or atom.omitted:
        raise atom.place.error(f"Factor-variable operators are not allowed on {what}.")
    return atom
