"""What the names in a hypothesis stand for: parameters, whole terms and whole equations."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Floats
from mixedord.design.expressions import coefficient_equations
from mixedord.design.info import Term
from mixedord.errors import FormulaError, ModelError, suggestion
from mixedord.formula.linear import loose, parse_equalities
from mixedord.formula.nonlinear import Expression, parse_restrictions
from mixedord.results import Results

_FACTOR = re.compile(r"\bC\(([^(),]*)(,[^()]*)?\)")
_NOT_ESTIMATED = {
    "omitted": "was omitted as collinear, so the data do not determine it. Leave it out.",
    "empty": "belongs to a cell with no rows, so it is not estimable. Leave it out.",
    "boundary": "is on the boundary and has no standard error. Compare fits with mo.lrtest.",
}


class Restrictions(NamedTuple):
    """contrast @ parameters = target: exactly, or to first order about the estimates."""

    contrast: Floats
    target: Floats
    is_linear: bool = True


def restrictions(text: str, names: Sequence[str], estimates: Floats) -> Restrictions:
    """Of an equality, or a chain of them. A nonlinear one is linearized at the `estimates`."""
    expressions = parse_restrictions(text, names)
    if expressions[0].is_linear:
        return Restrictions(*parse_equalities([text], names))
    values, gradients = map(
        np.array, zip(*(linearized(x, estimates) for x in expressions), strict=True)
    )
    return Restrictions(gradients, gradients @ np.nan_to_num(estimates) - values, is_linear=False)


def linearized(expression: Expression, estimates: Floats) -> tuple[float, Floats]:
    """Its value and gradient, which must be finite."""
    value = float(expression.value(estimates))
    gradient = expression.gradient(estimates)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        raise ModelError(
            f"{expression.text!r} has no finite value or slope at the estimates, as when it "
            "divides by zero or takes the logarithm of a negative number."
        )
    return value, gradient


def variables_of(term: str) -> list[str]:
    """The parts of an interaction. A colon within backticks or double quotes belongs to a name."""
    return re.findall(r'(?:`[^`]*`|"[^"]*"|[^:])+', term)


def _term_key(text: str) -> list[str]:
    """The same for "C(a):x" and "x:a"."""
    return sorted(_FACTOR.sub(r"\1", loose(variable)) for variable in variables_of(text))


def coefficient_terms(results: Results) -> dict[int, Term]:
    """The term of each coefficient, by its position among the parameters."""
    owners = {
        role: [term for term in equation.terms for c in term.columns if c.status != "base"]
        for role, equation in coefficient_equations(results.design).items()
    }
    return {
        position: owners[p.role][p.index[0]]
        for position, p in enumerate(results.parameters)
        if p.role in owners
    }


class HypothesisNames:
    """The names that a hypothesis may use: the parameters, then base levels and the base outcome,
    which are zero."""

    def __init__(self, results: Results) -> None:
        self.parameters = results.parameters
        design = results.design
        equations = coefficient_equations(design)
        self.terms = coefficient_terms(results)
        self.main = design.outcome.name
        prefixes = {self.parameters[i].equation: self.parameters[i].role for i in self.terms}
        if design.outcome.base is not None:
            prefixes[design.outcome.labels[design.outcome.base]] = "mean"
        every = [
            f"[{prefix}]{column.name}" if prefix else column.name
            for prefix, role in prefixes.items()
            for term in equations[role].terms
            for column in term.columns
        ]
        self.known = list(dict.fromkeys([*(p.name for p in self.parameters), *every]))
        self.values = np.pad(results.estimates, (0, len(self.known) - len(self.parameters)))

    def hypothesis(self, text: str) -> Restrictions:
        if text not in self.known:
            rows = self._whole(text)
            if rows is not None:
                return Restrictions(rows, np.zeros(len(rows)))
        for expression in parse_restrictions(text, self.known):
            if not expression.is_linear:
                self.check_named(expression)
        extended = restrictions(text, self.known, self.values)
        return extended._replace(contrast=self.estimated(extended.contrast))

    def check_named(self, expression: Expression) -> None:
        """A nonlinear expression may depend on a parameter although its slope there is zero."""
        named = np.zeros((1, len(self.known)))
        named[0, expression.positions] = 1.0
        self.estimated(named)

    def estimated(self, extended: Floats) -> Floats:
        """Weights on the parameters alone, refusing those that the data do not determine."""
        weights = extended[:, : len(self.parameters)]
        for position in np.flatnonzero(weights.any(axis=0)):
            parameter = self.parameters[position]
            if parameter.status in _NOT_ESTIMATED:
                raise ModelError(f"{parameter.name!r} {_NOT_ESTIMATED[parameter.status]}")
        return weights

    def _whole(self, text: str) -> Floats | None:
        """Contrasts for "term", "[equation]", "[equation]term" or "[one] = [other]"."""
        identity = np.eye(len(self.parameters))
        if pair := re.fullmatch(r"\[([^=]*)\]\s*==?\s*\[([^=]*)\]", text):
            left, right = (self._members(name, "") for name in pair.groups())
            if left is None or right is None:
                return None
            partner = {self.parameters[i].term: i for i in right}
            shared = [(i, partner.get(self.parameters[i].term)) for i in left]
            rows = [identity[i] - identity[j] for i, j in shared if j is not None]
            return np.reshape(rows, (len(rows), len(identity)))
        members = self._members(None, text) if text else None
        for prefix in (self.main, *dict.fromkeys(p.equation for p in self.parameters)):
            if members is None and text.startswith(f"[{prefix}]"):
                members = self._members(prefix, text.removeprefix(f"[{prefix}]").strip())
        if members is None and (bare := re.fullmatch(r"\[([^][]*)\]", text)):
            known = dict.fromkeys(self.parameters[i].equation or self.main for i in self.terms)
            raise FormulaError(
                f"{bare[1]!r} is not an equation with coefficients. {suggestion(bare[1], known)}"
            )
        return None if members is None else identity[members]

    def _members(self, equation: str | None, term: str) -> list[int] | None:
        """The estimated coefficients of a term or, for "", all but the intercept.

        With no equation named, the main one is meant if it has the term, else all that have it.
        """
        key = _term_key(term)
        positions = []
        for position, owner in self.terms.items():
            parameter = self.parameters[position]
            if equation is not None and equation != (parameter.equation or self.main):
                continue
            if term:
                wanted = key == _term_key(owner.name) or loose(term) == loose(parameter.term)
            else:
                wanted = bool(owner.factors) or owner.columns[0].value is not None
            if wanted:
                positions.append(position)
        if not positions:
            return None
        if _FACTOR.search(term):  # the same column may be in the model as a number too
            positions = [i for i in positions if self.terms[i].factors] or positions
        main = [i for i in positions if not self.parameters[i].equation]
        return [
            i for i in main or positions if self.parameters[i].status not in ("omitted", "empty")
        ]
