"""Finding the coefficients that a command names, and writing expressions of them in our names."""

import re
from collections.abc import Iterator
from typing import Any

from mixedord.dofile.after.names import ANCILLARY, Coefficient, Part, coefficients_of, equations_of
from mixedord.dofile.after.posted import NamedMargins, fit_of
from mixedord.dofile.state import Estimates
from mixedord.errors import suggestion
from mixedord.fit import Fit
from mixedord.formula.linear import loose
from mixedord.formula.tokens import NUMBER
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.spans import BRACKETS, HIDDEN, PARENTHESES, Span
from mixedord.stata_syntax.varlists import Interaction, read_varlist

_TERM = rf"(?:[\w.#@]|:(?=\w)|(?<=\w){PARENTHESES}|(?<=[\w)]){BRACKETS})+"
_REFERENCE = re.compile(rf"{NUMBER}(?![\w.#])|(?:{BRACKETS}\s*:?\s*|/)?{_TERM}|{PARENTHESES}")
_CALL = rf"(?!var\(|cov\()(\w+)\(({HIDDEN}*)\)"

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
            hint = suggestion(term.text, dict.fromkeys(each.name for each in self.all))
            raise span.error(f"{span.text} is not a coefficient. {hint}")
        return found[0]

    def listed(self, word: Span, among: list[Coefficient]) -> list[Coefficient]:
        """In a list, a name with no equation stands for its coefficients in all of them."""
        equation, term = _split(word)
        found = self.matching(term, among) if equation is None else [self.find(word)]
        if not found:
            hint = suggestion(term.text, dict.fromkeys(each.name for each in among))
            raise word.error(f"{word.text} is not a coefficient. {hint}")
        return found

    def expression(self, span: Span) -> str:
        """An expression with each of Stata's names replaced by ours."""
        if re.search(r"\^[^-+*/^=]*\^", span.masked):
            raise span.error("Put parentheses around one of these two powers.")
        pieces = []
        position = 0
        for match in _REFERENCE.finditer(span.masked):
            start, end = match.span()
            # A slash that follows an operand divides. Any other starts a name, as in /cut1.
            if match[0].startswith("/") and re.match(
                r"[\w)\].]", span.masked[:start].rstrip()[-1:]
            ):
                start += 1
            pieces += [span.text[position:start], self._operand(span[start:end])]
            position = end
        return "".join([*pieces, span.text[position:]])

    def _operand(self, part: Span) -> str:
        if part.matches(NUMBER):
            return part.text
        if part.text.startswith("("):
            return f"({self.expression(part[1:-1])})"
        if call := part.matches(_CALL):
            if call[1] in ("e", "r"):
                raise part.error(f"Put {part.text} in a macro, as in `={part.text}'.")
            # The second pair keeps a function apart from a coefficient that has its name.
            return f"{call[1]}(({self.expression(part.group(call, 2))}))"
        return f"({self.find(part).ours})"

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
