"""The at() options of margins, as the points that they set."""

import re
from collections.abc import Mapping
from itertools import product
from math import prod

import numpy as np

from mixedord.arrays import Scalar
from mixedord.data.frames import as_frame
from mixedord.formula.linear import loose
from mixedord.postestimation.margins.covariates import Covariate
from mixedord.postestimation.margins.options import MAX_MARGINS
from mixedord.postestimation.margins.rows import RowSource
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.spans import PARENTHESES, Span
from mixedord.stata_syntax.varlists import Atom, read_varlist

Point = dict[str, Scalar]

_ITEM = re.compile(
    rf"(?P<statistic>{PARENTHESES})|(?P<name>[^\s=(]+)(?:\s*=\s*(?P<value>[^\s(]*{PARENTHESES}|\S*))?"
)
_PERCENTILES = {"median": 50, "min": 0, "max": 100}


def covariate_name(atom: Atom, known: Mapping[str, Covariate]) -> str:
    for name in known:
        if loose(name) == loose(atom.series):
            return name
    raise atom.place.error(f"{atom.name!r} is not a covariate of the model.")


class AtReader:
    def __init__(
        self, known: Mapping[str, Covariate], data: Dataset, source: RowSource, has_groups: bool
    ) -> None:
        self.known = known
        self.data = data
        self.source = source
        self.has_groups = has_groups  # from over(), where a statistic would be each group's own

    def points(self, span: Span, atmeans: bool) -> tuple[list[Point], bool]:
        """The points, of which the first variable's values move slowest, and whether the other
        covariates are at their means."""
        statistic = span[:0]
        summarized: dict[str, Span] = {}
        given: dict[str, list[float]] = {}
        for item in _ITEM.finditer(span.masked):
            if item["statistic"]:
                statistic = span.group(item)[1:-1]
                continue
            word = span.group(item, "name")
            if item["value"] is not None:
                name = self._one(word)
                if name in given:
                    raise word.error(f"{name} is set twice in one at().")
                given[name] = _values(span.group(item, "value"))
            elif word.text == "_all" and statistic.text in ("", "mean", "means"):
                atmeans = True
                summarized.clear()
            else:
                summarized |= dict.fromkeys(self._several(word, statistic), statistic)
        grid: dict[str, list[Scalar]] = {name: [*values] for name, values in given.items()}
        for name, statistic in summarized.items():
            if name in given:
                continue
            if statistic.text != "asobserved":
                grid[name] = [self._summary(name, statistic)]
            elif atmeans:
                raise statistic.error("(asobserved) is not offered with the rest at their means.")
        if prod(map(len, grid.values())) > MAX_MARGINS:
            raise span.error(f"This makes over {MAX_MARGINS:,} margins, which is the limit.")
        return [dict(zip(grid, x, strict=True)) for x in product(*grid.values())], atmeans

    def _one(self, word: Span) -> str:
        terms = read_varlist(word, self.data)
        if len(terms) != 1 or len(terms[0]) != 1 or terms[0][0].only:
            raise word.error("Expected one variable before =, as in at(a = 2).")
        return covariate_name(terms[0][0], self.known)

    def _several(self, word: Span, statistic: Span) -> list[str]:
        if word.text not in ("_all", "_continuous", "_factor"):
            terms = read_varlist(word, self.data)
            return [covariate_name(atom, self.known) for term in terms for atom in term]
        # Of _all, a statistic takes the kind of covariate that it applies to.
        factors = word.text == "_factor" or (word.text == "_all" and statistic.text == "base")
        every = word.text == "_all" and statistic.text == "asobserved"
        return [
            x.name for x in self.known.values() if x.in_term and (every or x.discrete == factors)
        ]

    def _summary(self, name: str, statistic: Span) -> Scalar:
        kind = statistic.text.removesuffix("s") or "mean"
        factor = self.known[name].factor
        if factor and kind == "base":
            return factor.levels[factor.base or 0]
        percentile = re.fullmatch(r"p([1-9]\d?)", kind)
        if factor or not (percentile or kind in ("mean", "zero", *_PERCENTILES)):
            raise statistic.error(
                f"({statistic.text or kind}) is not offered for {name}. For factors, see the "
                "options atmeans and asbalanced."
            )
        if kind == "zero":
            return 0.0
        data, sample, weights, _ = self.source
        is_ranked = kind not in ("mean", "min", "max")
        if self.has_groups or name not in self.data.types or (is_ranked and weights is not None):
            raise statistic.error(
                f"({kind}) is not offered with over() or a lag, nor a percentile with weights. "
                f"Give the value of {name}."
            )
        column = as_frame(data, [name])[name]
        values = (column.drop_nulls() if sample is None else column.filter(sample)).cast(float)
        if kind == "mean":
            return float(np.average(values.to_numpy(), weights=weights))
        share = (int(percentile[1]) if percentile else _PERCENTILES[kind]) / 100
        return float(np.quantile(values.to_numpy(), share, method="averaged_inverted_cdf"))


def _values(span: Span) -> list[float]:
    if span.text.startswith("gen"):
        raise span.error("generate() is not offered in at(). Give the values.")
    return span[1:-1].numbers() if span.matches(PARENTHESES) else [span.number()]
