"""Terms to design columns: which cells of each term get a coefficient.

A term with factors F spans one subspace for each subset of F, and a cell stands for the subset
of factors that are off their base in it. A cell is a base cell when a lower term, with the same
numeric part, already spans its subset. This is treatment coding as in R and formulaic, and gives
Stata's cells for an interaction whose main effects are absent.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product
from math import prod
from operator import getitem
from typing import Literal

from mixedord.design.expressions import fold
from mixedord.design.factors import MAX_COLUMNS, find_levels, learn_factor
from mixedord.design.info import Column, Expr, Factor, Term
from mixedord.design.sample import Sample
from mixedord.design.variables import Variable
from mixedord.errors import FormulaError, ModelError, Notes, listing
from mixedord.formula.nodes import Node
from mixedord.formula.terms import Product

INTERCEPT = Term("Intercept", (), (Column("Intercept"),))


class TermCoder:
    """Codes the terms of any equation of one model."""

    def __init__(
        self, variables: Mapping[Node, Variable], sample: Sample, weight: str | None, notes: Notes
    ) -> None:
        self.variables = variables
        self.sample = sample
        self.notes = notes
        self.factors = {
            node: learn_factor(
                variable.name, variable.values[0], variable.contrast, sample, weight, notes
            )
            for node, variable in variables.items()
            if variable.contrast is not None
        }
        self.columns_left = MAX_COLUMNS

    def terms(self, products: Sequence[Product], intercept: bool) -> list[Term]:
        """One Term for each product, coded beside an intercept or not."""
        spans: dict[frozenset[Node], list[frozenset[Expr]]] = {}
        if intercept:
            spans[frozenset()] = [frozenset()]
        coded = {}
        for position, nodes in sorted(enumerate(products), key=lambda item: len(item[1])):
            variables = [self.variables[node] for node in nodes]
            whole = [node for node, v in zip(nodes, variables, strict=True) if v.is_whole_factor]
            spanned = spans.setdefault(frozenset(nodes).difference(whole), [])
            coded[position] = self.term(nodes, variables, spanned)
            if not any(variable.omitted for variable in variables):
                spanned.append(frozenset(self.factors[node].source for node in whole))
        terms = [coded[position] for position in range(len(products))]
        for name, count in Counter(c.name for term in terms for c in term.columns).items():
            if count > 1:
                raise FormulaError(f"Two terms of one equation both give {name!r}. Remove one.")
        return terms

    def chosen(self, node: Node, option: Literal["only", "omit"]) -> Sequence[int]:
        """The positions of the levels that an argument of C() lists."""
        factor = self.factors[node]
        values = getattr(self.variables[node].contrast, option)
        if values is None:
            return range(len(factor.levels))
        if not values:
            return []
        return sorted(set(find_levels(factor.levels, factor.labels, values, option, factor.name)))

    def column_names(self, node: Node, variable: Variable) -> dict[int, str]:
        """A variable's part of each column's name, by level or by basis function."""
        if variable.contrast:
            labels = self.factors[node].labels
            return {i: f"{variable.name}[{labels[i]}]" for i in self.chosen(node, "only")}
        if variable.basis:
            return {i: f"{variable.name}[{i + 1}]" for i in range(len(variable.values))}
        return {0: variable.name}

    def term(
        self, nodes: Product, variables: list[Variable], spanned: list[frozenset[Expr]]
    ) -> Term:
        first = variables[0]
        if (
            len(nodes) == 1
            and self.columns_left > 0
            and not (first.contrast or first.basis or first.omitted)
        ):
            self.columns_left -= 1  # a lone number, the usual term, needs none of what follows
            return Term(first.name, (), (Column(first.name, (), first.values[0]),))
        name = ":".join(variable.name for variable in variables)
        slots = [i for i, variable in enumerate(variables) if variable.contrast]
        factors = tuple(self.factors[nodes[i]] for i in slots)
        choices = list(map(self.column_names, nodes, variables))
        self.columns_left -= prod(map(len, choices))
        if self.columns_left < 0 or prod(len(f.levels) for f in factors) > MAX_COLUMNS**2:
            raise ModelError(
                f"With {name} the model has more than {MAX_COLUMNS:,} columns, which is the "
                "limit. Use fewer levels or interactions, or a random term."
            )
        occupied = (
            self.sample.occupied(tuple(f.source for f in factors)) if len(slots) > 1 else None
        )
        omit = [set(self.chosen(nodes[i], "omit")) for i in slots]
        whole = [variables[i].is_whole_factor for i in slots]
        columns = []
        for picks in product(*choices):
            cell = tuple(picks[i] for i in slots)
            parts = map(getitem, choices, picks)
            values = [v.values[i] for v, i in zip(variables, picks, strict=True) if not v.contrast]
            vacant = occupied is not None and not occupied[cell]
            status: Literal["kept", "omitted", "empty", "base"] = "kept"
            if _is_base(factors, whole, cell, spanned):
                status = "base"
            elif vacant:
                status = "empty"
            elif any(v.omitted for v in variables) or any(map(set.__contains__, omit, cell)):
                status = "omitted"
            value = fold("mul", values) if values else None
            columns.append(Column(":".join(parts), cell, value, status, vacant=vacant))
        if empty := [column.name for column in columns if column.status == "empty"]:
            self.notes.add(f"Empty cells were omitted: {listing(empty)}.")
        if all(column.status == "base" for column in columns):
            single = [factor.name for factor in factors if len(factor.levels) == 1]
            reason = f"{single[0]!r} has only one level" if single else "other terms span it"
            self.notes.add(f"{name} was omitted because {reason}.")
        return Term(name, factors, tuple(columns))


def _is_base(
    factors: tuple[Factor, ...],
    whole: list[bool],
    cell: tuple[int, ...],
    spanned: list[frozenset[Expr]],
) -> bool:
    off_base = set()
    for factor, is_whole, level in zip(factors, whole, cell, strict=True):
        if not is_whole and level == factor.base:
            return True
        if is_whole and level != factor.base:
            off_base.add(factor.source)
    return any(whole) and any(off_base <= span for span in spanned)
