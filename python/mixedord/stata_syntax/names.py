"""Stata's names for coefficients, in constraints and starting values, as ours."""

import re
from collections.abc import Callable
from functools import cached_property

from mixedord.design.expressions import equations
from mixedord.design.info import Scalar
from mixedord.errors import suggestion
from mixedord.formula.linear import loose
from mixedord.formula.tokens import NUMBER
from mixedord.results import Parameter, Results
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.spans import BRACKETS, HIDDEN, PARENTHESES, Span
from mixedord.stata_syntax.varlists import read_varlist, write_terms

_COEFFICIENT = rf"_(?:b|coef)\[({HIDDEN}*)\]"
_TERM = rf"(?:[\w.#@]|:(?=\w)|(?<=\w){PARENTHESES}|(?<=[\w)]){BRACKETS})+"
_REFERENCE = re.compile(rf"{NUMBER}(?![\w.#])|(?:{BRACKETS}\s*:?\s*|/)?{_TERM}|{PARENTHESES}")


def with_operands(span: Span, written: Callable[[Span], str]) -> str:
    """An expression, with each of its names and function calls as `written` gives it."""
    pieces = []
    position = 0
    for match in _REFERENCE.finditer(span.masked):
        start, end = match.span()
        # A slash that follows an operand divides. Any other starts a name, as in /cut1.
        if match[0].startswith("/") and re.match(r"[\w)\].]", span.masked[:start].rstrip()[-1:]):
            start += 1
        part = span[start:end]
        if part.text.startswith("("):
            text = f"({with_operands(part[1:-1], written)})"
        else:
            text = part.text if part.matches(NUMBER) else written(part)
        pieces += [span.text[position:start], text]
        position = end
    return "".join([*pieces, span.text[position:]])


class StataNames:
    """Looks names up among the parameters of a fit that is not iterated, made on first need."""

    def __init__(self, start_fit: Callable[[], Results], data: Dataset, outcome: str) -> None:
        self._start_fit = start_fit
        self.data = data
        self.outcome = outcome

    @cached_property
    def results(self) -> Results:
        return self._start_fit()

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
        if matches := self._index.get(("name", loose(span.text))):
            return matches[0].name
        if wrapped := span.matches(_COEFFICIENT):
            return self.find(span.group(wrapped, 1))
        equation = None
        term = span
        bracketed = span.matches(rf"\[({HIDDEN}*)\]\s*:?(.*)")
        if qualified := bracketed or span.matches(r"([\w/]+):(.*)"):
            equation = span.group(qualified, 1)
            term = span.group(qualified, 2)
        if bracketed and (wrapped := term.matches(_COEFFICIENT)):
            term = term.group(wrapped, 1)
        matches = self.candidates(equation, term[1:] if term.text.startswith("/") else term)
        if not matches:
            raise span.error(f"{span.text} is not a parameter. {suggestion(span.text, self.ours)}")
        return matches[0].name

    def candidates(self, equation: Span | None, term: Span) -> list[Parameter]:
        if equation and term.text == "_cons":  # [cut1]_cons, of older versions
            named = self._index.get(("term", equation.text), [])
            if cuts := [p for p in named if p.role == "cut"]:
                return cuts
        if spread := term.matches(rf"(var|cov){PARENTHESES}"):
            return self.variances(spread[1], term[4:-1])
        # With no equation named, Stata means the first that has the term.
        own = None if equation is None or equation.text == "/" else self.members(equation)[0]

        def under(key: object) -> list[Parameter]:
            matches = self._index.get(key, [])
            return [p for p in matches if not own or (_is_slope(p) and p.equation == own.equation)]

        return under(("term", loose(term.text))) or under(self.term(term))

    def expanded(self, equation: Span, word: Span) -> list[str]:
        """The coefficients of one term in an equation: for `i.a`, those of all its levels."""
        matches = self.candidates(equation, word)[:1]
        if not matches:
            wanted = {
                frozenset(
                    loose(atom.series if atom.kind == "i" else write_terms([(atom,)], self.data)[0])
                    for atom in term
                )
                for term in read_varlist(word, self.data)
                if all(atom.only is None for atom in term)
            }
            matches = [
                p
                for p in self.members(equation)
                if frozenset(part.partition("[")[0] for part in _parts(p.term)) in wanted
            ]
        if not matches:
            raise word.error(f"{word.text} is not in the equation {equation.text}.")
        return [parameter.name for parameter in matches]

    def variances(self, kind: str, inside: Span) -> list[Parameter]:
        """var(x[school]), cov(x[school],_cons[school]) or var(e.y)."""
        if inside.text.startswith("e."):
            return [p for p in self.results.parameters if p.role == "residual"]
        effects = []
        for part in inside.split(","):
            effect = part.matches(rf"(.*)\[({HIDDEN}*)\]")
            if not effect:
                return []
            keys = part.group(effect, 2).text.removeprefix("_all>").split(">")
            effects.append(self.term(part.group(effect, 1)))
        matches = []
        for parameter in self.results.parameters:
            if parameter.role == "random" and parameter.term.startswith(kind):
                own = self.results.design.levels[parameter.index[0]]
                columns = [c.name for block in own.blocks for c in block.equation.columns]
                named = {_parts(columns[i]) for i in parameter.index[1:]}
                if own.name.split(">")[-len(keys) :] == keys and named == set(effects):
                    matches.append(parameter)
        return matches

    def members(self, equation: Span) -> list[Parameter]:
        """The slopes of an equation that is given by name, outcome code or #position."""
        known = list(self._slopes)
        outcome = self.results.design.outcome
        name = equation.unquoted()
        # As Stata counts the equations, a base outcome has one too.
        numbered = known if outcome.base is None else outcome.labels
        position = equation[1:].integer() if name.startswith("#") else 0
        if 1 <= position <= len(numbered):
            name = numbered[position - 1]
        elif name not in known and outcome.base is not None:
            aliases = {text.replace(" ", "_"): text for text in outcome.labels}
            aliases.update(zip(map(str, outcome.levels), outcome.labels, strict=True))
            name = aliases.get(name, name)
        elif name in (self.outcome, "model"):
            name = ""
        if name not in known:
            hint = suggestion(name, [k or self.outcome for k in known])
            raise equation.error(f"{equation.text!r} is not an equation with coefficients. {hint}")
        return self._slopes[name]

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
        bracket = span.matches(rf"\[({HIDDEN}*)\]\s*(?::(.*))?")
        if not bracket:
            if "=" in span.masked or len(span.split(r"[-+*]|(?<=[\w)\]])\s*/(?=[\s\d])")) > 1:
                return [with_operands(span, self.find)]
            return [f"{self.find(word)} = 0" for word in span.words()] or [text]
        # [a = b] equates two equations and [a] zeroes one, in the terms after a colon or else all.
        sides = span.group(bracket, 1).split("=")
        members = [{p.term: p.name for p in self.members(side)} for side in sides]
        terms = [t for t in members[0] if t != "Intercept" and all(t in m for m in members)]
        if bracket[2] is not None:
            words = span.group(bracket, 2).words()
            chosen = {name for word in words for name in self.expanded(sides[0], word)}
            terms = [term for term, name in members[0].items() if name in chosen]
        if absent := [t for t in terms if not all(t in m for m in members)]:
            raise span.error(f"{absent[0]} is not in each of these equations.")
        ending = " = 0" if len(sides) == 1 else ""
        return [" = ".join(m[term] for m in members) + ending for term in terms]


def _is_slope(parameter: Parameter) -> bool:
    return parameter.role in ("mean", "scale")


def _parts(term: str) -> frozenset[str]:
    """A column's name without regard to the order of its variables."""
    return frozenset(re.split(r":(?![^\[]*\])", loose(term)))
