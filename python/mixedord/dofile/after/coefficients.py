"""Finding the coefficients that a command names, and writing expressions of them in our names."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import polars as pl

from mixedord.dofile.after.names import ANCILLARY, Coefficient, Part, coefficients_of, equations_of
from mixedord.dofile.after.posted import NamedMargins, fit_of
from mixedord.dofile.clauses import span_of
from mixedord.dofile.expressions import scalar
from mixedord.dofile.state import Estimates, State
from mixedord.errors import suggestion
from mixedord.fit import Fit
from mixedord.formula.linear import loose
from mixedord.stata_syntax.dataset import Dataset, how_to_give_codes
from mixedord.stata_syntax.names import with_operands
from mixedord.stata_syntax.spans import HIDDEN, PARENTHESES, Span
from mixedord.stata_syntax.varlists import Interaction, read_varlist

_CALL = rf"(?!var\(|cov\()(\w+)\(({HIDDEN}*)\)"
_CONSTANT_CALLS = ("e", "r", "c", "scalar")

Numbers = dict[str, Any]  # a row of `tidy`


class Coefficients:
    """Those of a fit, or of margins that were posted."""

    def __init__(self, estimates: Estimates) -> None:
        self.source: Fit | NamedMargins
        if isinstance(estimates.result, NamedMargins):
            self.source = estimates.result
            self.all = list(_of_margins(self.source))
            self.equations: dict[str, list[str]] = {each.equation: [] for each in self.all}
        else:
            self.source = fit_of(estimates)
            self.all = list(coefficients_of(self.source._results, estimates.command.name))
            self.equations = equations_of(self.source._results, estimates.command.name)
        variables = estimates.memory.frame.clear().with_columns(_at=0, _predict=0)
        self._data = Dataset(variables, None, None, {})

    def equation(self, span: Span) -> str:
        """The equation that has this name, outcome code or #position."""
        text = span.unquoted()
        names = list(self.equations)
        if text.startswith("#") and 1 <= span[1:].integer() <= len(names):
            return names[span[1:].integer() - 1]
        found = [name for name, others in self.equations.items() if text in others[:1]]
        found += [name for name, others in self.equations.items() if text in (name, *others)]
        found += [name for name in names if _plain(name) == _plain(text)]
        if not found:
            raise span.error(f"{text!r} is not an equation. {suggestion(text, names)}")
        return found[0]

    def matching(self, word: Span, among: list[Coefficient]) -> list[Coefficient]:
        """Those that a name stands for, or a term such as i.a or x*."""
        plain = _plain(word.text)
        if exact := [x for x in among if plain in map(_plain, (x.name, *x.aliases))]:
            return exact
        try:
            terms = read_varlist(word, self._data)
        except ValueError:
            return []
        return [each for each in among if any(_belongs(each.parts, term) for term in terms)]

    def within(self, equation: str) -> list[Coefficient]:
        return [each for each in self.all if each.equation == equation]

    def find(self, span: Span) -> Coefficient:
        """The one that is written x, 2.a#c.x, [eq]x, eq:x, _b[...] or /cut1."""
        equation, term = _split(span)
        if equation is None:
            # As in Stata, a name alone means the first equation that has it.
            found = self.matching(term, self.all)
            found = [each for each in found if each.equation == found[0].equation]
            if found and all(each.status == "base" for each in self.within(found[0].equation)):
                raise span.error(f"Name the equation of {term.text}, as in [#2]{term.text}.")
        elif equation.text == ANCILLARY:
            found = self.matching(term, self.within(ANCILLARY))
        elif term.text == "_cons" and self.matching(equation, self.within(ANCILLARY)):
            found = self.matching(equation, self.within(ANCILLARY))  # as older versions write it
        else:
            found = self.matching(term, self.within(self.equation(equation)))
        if len(found) > 1:
            raise span.error(f"{span.text} stands for {len(found)} coefficients. Name one.")
        if not found:
            raise span.error(f"{span.text} is not a coefficient. {self._hint(term, self.all)}")
        return found[0]

    def listed(self, word: Span, among: list[Coefficient]) -> list[Coefficient]:
        """In a list, a name with no equation stands for its coefficients in all of them."""
        equation, term = _split(word)
        found = self.matching(term, among) if equation is None else [self.find(word)]
        if not found:
            raise word.error(f"{word.text} is not a coefficient. {self._hint(term, among)}")
        return found

    def _hint(self, term: Span, among: list[Coefficient]) -> str:
        for name in re.findall(r"\d\.(\w+)", term.text):
            if isinstance(dtype := self._data.types.get(name), pl.Enum):
                return (
                    f"{name!r} is an Enum, which has no codes, so its levels go by their labels, "
                    f"as in {dtype.categories[-1]}.{name}. If it came from a .dta file, pass that "
                    f"file's path as the data, to keep its codes. {how_to_give_codes(name, dtype)}"
                )
        return suggestion(term.text, dict.fromkeys(each.name for each in among))

    def expression(self, span: Span, state: State) -> str:
        """An expression with each of Stata's names replaced by ours, and scalars by numbers."""
        if _has_chained_powers(span):
            raise span.error("Put parentheses around one of these two powers.")
        return with_operands(span, partial(self._operand, state))

    def _operand(self, state: State, part: Span) -> str:
        call = part.matches(_CALL)
        if call and call[1] not in _CONSTANT_CALLS:
            # The second pair keeps a function apart from a coefficient that has its name.
            return f"{call[1]}(({self.expression(part.group(call, 2), state)}))"
        is_scalar = part.text in state.scalars or f"scalar {part.text}" in state.unknown
        if not (call or part.text == "_pi" or (is_scalar and not self.matching(part, self.all))):
            return f"({self.find(part).ours})"
        value = scalar(state, part if call or not is_scalar else span_of(f"scalar({part.text})"))
        if value is None or isinstance(value, str):
            raise part.error(f"{part.text} is missing or text, and a number is needed here.")
        return f"({value!r})"

    def numbers(self, chosen: list[Coefficient], level: float, eform: bool) -> list[Numbers]:
        """The estimate, standard error, test and limits of each."""
        source = self.source
        if isinstance(source, Fit):
            table = source.tidy(eform, level)
            names = table["name"].to_list()
        else:
            table = source.tidy(level, exponentiate=eform)
            names = [each.ours for each in self.all]
        rows = dict(zip(names, table.to_dicts(), strict=True))
        found = []
        for each in chosen:
            is_ratio = eform and each.has_ratio
            if each.ours in rows:
                found.append(rows[each.ours])
            elif each.is_zero or each.status == "boundary":
                found.append({"estimate": float(is_ratio)})
            elif is_ratio and isinstance(source, Fit):
                found.append(source.lincom(each.ours, True, level).row(0, named=True))
            else:
                found.append(source.nlcom(each.ours, level).row(0, named=True))
        return found


def _has_chained_powers(span: Span) -> bool:
    """Stata reads a^b^c from the left, and we from the right."""
    inner = (span.group(x)[1:-1] for x in re.finditer(PARENTHESES, span.masked))
    return bool(re.search(r"\^[^-+*/^=]*\^", span.masked)) or any(map(_has_chained_powers, inner))


def _split(span: Span) -> tuple[Span | None, Span]:
    """The equation, if one is named, and the rest."""
    if wrapped := span.matches(rf"_(?:b|coef|se)\[({HIDDEN}*)\]"):
        return _split(span.group(wrapped, 1))
    qualified = span.matches(rf"\[({HIDDEN}*)\]\s*:?(.+)") or span.matches(r"([^:]+):(.+)")
    if qualified := qualified or span.matches("(/)(.+)"):
        return span.group(qualified, 1), _split(span.group(qualified, 2))[1]
    return None, span


def _plain(name: str) -> tuple[tuple[str, ...], ...]:
    """A name without the marks of base levels, and whatever the order of its parts."""
    unmarked = re.sub(r"(?<=\d)(?:bn|b|o)+\.", ".", loose(name))
    return tuple(tuple(sorted(side.split("#"))) for side in unmarked.split("@"))


def _belongs(parts: tuple[Part, ...], term: Interaction) -> bool:
    kinds = sorted((name, code is not None) for name, code in parts)
    if kinds != sorted((loose(atom.series), atom.kind == "i") for atom in term):
        return False
    codes = dict(parts)
    return all(atom.only is None or codes[loose(atom.series)] in atom.only for atom in term)


def _of_margins(margins: NamedMargins) -> Iterator[Coefficient]:
    for row, full in enumerate(margins._stata_names):
        equation, _, name = full.rpartition(":")
        parts = []
        for text in name.split("#"):
            coded = re.fullmatch(r"(\d+)\.(.*)", text)
            parts.append((coded[2], int(coded[1])) if coded else (text, None))
        yield Coefficient(equation, name, f"m{row}", parts=tuple(parts), has_ratio=True)
