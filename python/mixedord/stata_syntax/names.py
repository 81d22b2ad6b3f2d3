"""Stata's names for coefficients, in constraints and starting values, as ours."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property

from mixedord.design.expressions import equations
from mixedord.design.info import Scalar
from mixedord.errors import suggestion
from mixedord.formula.linear import loose
from mixedord.formula.tokens import NUMBER
from mixedord.results import Parameter, Results
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.spans import HIDDEN, Span
from mixedord.stata_syntax.varlists import read_varlist, write_terms

_BRACKETS = rf"\[{HIDDEN}*\]"
_PARENTHESES = rf"\({HIDDEN}*\)"
_TERM = rf"(?:[\w.#]|:(?=\w)|(?<=\w){_PARENTHESES}|(?<=[\w)]){_BRACKETS})+"
# A slash that follows an operand divides. Any other starts a name, as in /cut1.
_REFERENCE = re.compile(rf"{NUMBER}(?![\w.#])|(?:{_BRACKETS}\s*:?\s*|/)?{_TERM}|{_PARENTHESES}")


class Names:
    """Looks names up among the parameters of `outline`, a fit that is made on first need."""

    def __init__(self, outline: Callable[[], Results], data: Dataset, outcome: str) -> None:
        self._outline, self.data, self.outcome = outline, data, outcome

    @cached_property
    def results(self) -> Results:
        return self._outline()

    @cached_property
    def ours(self) -> list[str]:
        return [parameter.name for parameter in self.results.parameters]

    @cached_property
    def _index(self) -> dict[object, list[Parameter]]:
        """The parameters by name, by term, and by the parts of the term."""
        index: dict[object, list[Parameter]] = {}
        for p in self.results.parameters:
            for key in (("name", loose(p.name)), ("term", loose(p.term)), _parts(p.term)):
                index.setdefault(key, []).append(p)
        return index

    @cached_property
    def _slopes(self) -> dict[str, list[Parameter]]:
        """By equation."""
        slopes: dict[str, list[Parameter]] = {}
        for parameter in filter(_is_slope, self.results.parameters):
            slopes.setdefault(parameter.equation, []).append(parameter)
        return slopes

    @cached_property
    def _labels(self) -> dict[tuple[str, Scalar], str]:
        """By factor and level."""
        terms = (term for equation in equations(self.results.design) for term in equation.terms)
        return {
            (loose(factor.name), level): text
            for term in terms
            for factor in term.factors
            for level, text in zip(factor.levels, factor.labels, strict=True)
        }

    def find(self, span: Span) -> str:
        """Our name for `x`, `2.a#c.x`, `[eq]x`, `eq:x`, `_b[...]` or `/cut1`; or for itself."""
        if found := self._index.get(("name", loose(span.text))):
            return found[0].name
        if re.fullmatch(rf"_(b|coef){_BRACKETS}", span.flat):
            return self.find(span[span.flat.index("[") + 1 : -1])
        equation: Span | None = None
        term = span
        if bracket := re.match(rf"({_BRACKETS})\s*:?", span.flat):
            equation, term = span[1 : bracket.end(1) - 1], span[bracket.end() :]
            if re.fullmatch(rf"_(b|coef){_BRACKETS}", term.flat):
                term = term[term.flat.index("[") + 1 : -1]
        elif colon := re.match(r"[\w/]+:", span.flat):
            equation, term = span[: colon.end() - 1], span[colon.end() :]
        found = self.candidates(equation, term[1:] if term.text.startswith("/") else term)
        if not found:
            raise span.error(f"{span.text} is not a parameter. {suggestion(span.text, self.ours)}")
        return found[0].name

    def candidates(self, equation: Span | None, term: Span) -> list[Parameter]:
        if equation and term.text == "_cons":  # [cut1]_cons, of older versions
            named = self._index.get(("term", equation.text), [])
            if cuts := [p for p in named if p.role == "cut"]:
                return cuts
        if spread := re.fullmatch(rf"(var|cov){_PARENTHESES}", term.flat):
            return self.variances(spread[1], term[4:-1])
        # With no equation named, Stata means the first that has the term.
        own = None if equation is None or equation.text == "/" else self.members(equation)[0]

        def under(key: object) -> list[Parameter]:
            found = self._index.get(key, [])
            return [p for p in found if not own or (_is_slope(p) and p.equation == own.equation)]

        return under(("term", loose(term.text))) or under(self.term(term))

    def expanded(self, equation: Span, word: Span) -> list[str]:
        """The coefficients of one term in an equation: for `i.a`, those of all its levels."""
        found = self.candidates(equation, word)[:1]
        if not found:
            wanted = {
                frozenset(
                    loose(atom.series if atom.kind == "i" else write_terms([(atom,)], self.data)[0])
                    for atom in term
                )
                for term in read_varlist(word, self.data)
                if all(atom.only is None for atom in term)
            }
            found = [
                p
                for p in self.members(equation)
                if frozenset(part.partition("[")[0] for part in _parts(p.term)) in wanted
            ]
        if not found:
            raise word.error(f"{word.text} is not in the equation {equation.text}.")
        return [parameter.name for parameter in found]

    def variances(self, kind: str, inside: Span) -> list[Parameter]:
        """var(x[school]), cov(x[school],_cons[school]) or var(e.y)."""
        if inside.text.startswith("e."):
            return [p for p in self.results.parameters if p.role == "residual"]
        effects = []
        for part in inside.split(","):
            if not (level := re.search(rf"{_BRACKETS}\Z", part.flat)):
                return []
            keys = part[level.start() + 1 : -1].text.removeprefix("_all>").split(">")
            effects.append(self.term(part[: level.start()]))
        found = []
        for parameter in self.results.parameters:
            if parameter.role == "random" and parameter.term.startswith(kind):
                own = self.results.design.levels[parameter.index[0]]
                columns = [c.name for block in own.blocks for c in block.equation.columns]
                named = {_parts(columns[i]) for i in parameter.index[1:]}
                if own.name.split(">")[-len(keys) :] == keys and named == set(effects):
                    found.append(parameter)
        return found

    def members(self, equation: Span) -> list[Parameter]:
        """The slopes of an equation that is given by name, outcome code or #position."""
        known = list(self._slopes)
        outcome, name = self.results.design.outcome, equation.unquoted()
        if name.startswith("#") and 1 <= equation[1:].integer() <= len(self.numbered(known)):
            name = self.numbered(known)[equation[1:].integer() - 1]
        elif name not in known and outcome.base is not None:
            aliases = {text.replace(" ", "_"): text for text in outcome.labels}
            aliases |= {
                str(code): text for code, text in zip(outcome.levels, outcome.labels, strict=True)
            }
            name = aliases.get(name, name)
        elif name in (self.outcome, "model"):
            name = ""
        if name not in known:
            hint = suggestion(name, [k or self.outcome for k in known])
            raise equation.error(f"{equation.text!r} is not an equation with coefficients. {hint}")
        return self._slopes[name]

    def numbered(self, known: list[str]) -> Sequence[str]:
        """The equations as Stata counts them: the base outcome has one too."""
        outcome = self.results.design.outcome
        return outcome.labels if outcome.base is not None else known

    def term(self, span: Span) -> frozenset[str]:
        """The parts of the name of the one column that `span` stands for, or none."""
        if span.text == "_cons":
            return frozenset(["Intercept"])
        try:
            (atoms,) = read_varlist(span, self.data)
        except ValueError:
            return frozenset()
        numbers = tuple(atom for atom in atoms if atom.kind != "i")
        parts = write_terms([numbers], self.data) if numbers else []
        for atom in atoms:
            if atom.kind == "i":
                if atom.only is None or len(atom.only) != 1:
                    return frozenset()
                (code,) = atom.only
                parts.append(f"{atom.series}[{self._labels.get((loose(atom.series), code), code)}]")
        return _parts(":".join(parts))

    def constraints(self, text: str) -> list[str]:
        """One definition as our constraints, from any of the forms of Stata's `constraint`."""
        span = Span.of(text, "constraint")
        if not (bracket := re.fullmatch(rf"({_BRACKETS})\s*(?::(.*))?", span.flat, re.DOTALL)):
            if "=" in span.flat or len(span.split(r"[-+*]|(?<=[\w)\]])\s*/(?=[\s\d])")) > 1:
                return [self.expression(span)]
            return [f"{self.find(word)} = 0" for word in span.words()] or [text]
        # [a = b] equates two equations and [a] zeroes one, in the terms after a colon or else all.
        sides = span[1 : bracket.end(1) - 1].split("=")
        members = [{p.term: p.name for p in self.members(side)} for side in sides]
        terms = [t for t in members[0] if t != "Intercept" and all(t in m for m in members)]
        if bracket[2] is not None:
            words = span[bracket.start(2) :].words()
            chosen = {name for word in words for name in self.expanded(sides[0], word)}
            terms = [term for term, name in members[0].items() if name in chosen]
        if absent := [t for t in terms if not all(t in m for m in members)]:
            raise span.error(f"{absent[0]} is not in each of these equations.")
        ending = " = 0" if len(sides) == 1 else ""
        return [" = ".join(m[term] for m in members) + ending for term in terms]

    def expression(self, span: Span) -> str:
        """A linear expression with each name replaced by ours."""
        pieces, position = [], 0
        for match in _REFERENCE.finditer(span.flat):
            start, end = match.span()
            if match[0].startswith("/") and re.match(r"[\w)\].]", span.flat[:start].rstrip()[-1:]):
                start += 1
            part = span[start:end]
            if part.text.startswith("("):
                name = f"({self.expression(part[1:-1])})"
            else:
                name = part.text if re.fullmatch(NUMBER, part.text) else self.find(part)
            pieces += [span.text[position:start], name]
            position = end
        return "".join([*pieces, span.text[position:]])


def _is_slope(parameter: Parameter) -> bool:
    return parameter.role in ("mean", "scale")


def _parts(term: str) -> frozenset[str]:
    """A column's name without regard to the order of its variables."""
    return frozenset(re.split(r":(?![^\[]*\])", loose(term)))
