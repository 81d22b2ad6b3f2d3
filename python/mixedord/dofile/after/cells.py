"""Margins laid out as Stata lays them out, and contrasts among them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from math import comb, prod
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy

from mixedord.arrays import Scalar
from mixedord.data.columns import label
from mixedord.dofile.after.at import Point
from mixedord.dofile.after.names import code_text, written
from mixedord.dofile.after.operators import MarginTerm, Operator, comparisons
from mixedord.dofile.after.posted import NamedMargins, delta_estimates, named
from mixedord.errors import ModelError
from mixedord.formula.linear import loose
from mixedord.postestimation.margins import compute
from mixedord.postestimation.margins.adjustments import Adjustment, ComparisonFamily
from mixedord.postestimation.margins.covariates import covariates
from mixedord.postestimation.margins.estimates import linear, selection
from mixedord.postestimation.margins.options import MAX_MARGINS
from mixedord.postestimation.margins.rows import RowSource
from mixedord.results import Results, Test


class Cell(NamedTuple):
    """What one margin is of."""

    effect: str  # "x" or "2.a", or "" for a prediction
    term: int
    place: dict[str, Scalar]  # the codes of _predict, _at, the over() variables and the factors

    @property
    def name(self) -> str:
        return _name(self.effect, _joined(self.place))


def _joined(place: Mapping[str, Scalar]) -> str:
    return "#".join(f"{code_text(code)}.{name}" for name, code in place.items())


def _name(effect: str, rest: str) -> str:
    return ":".join(filter(None, (effect, rest))) or "_cons"


@dataclass
class _Contrasts:
    """Gathered one at a time."""

    names: list[str] = field(default_factory=list)
    keys: list[dict[str, Any]] = field(default_factory=list)
    entries: list[tuple[float, int, int]] = field(default_factory=list)  # weight, row, margin
    families: list[ComparisonFamily] = field(default_factory=list)
    tested: list[tuple[str, list[int]]] = field(default_factory=list)


class Cells:
    def __init__(
        self,
        results: Results,
        source: RowSource,
        terms: Sequence[MarginTerm],
        points: Sequence[Point],
        options: dict[str, Any],
    ) -> None:
        """`options` are those of `Fit.margins`, with `over` and `outcome` as lists or None."""
        self.known = covariates(results.design)
        self.over: list[str] = options.get("over") or []
        grids = []
        settings = []
        for index, term in enumerate(terms):
            levels = {name: self._levels(name) for name in (*term.factors, *term.within)}
            if len(points) * prod(map(len, levels.values())) > MAX_MARGINS:
                raise ModelError(f"That makes over {MAX_MARGINS:,} margins, which is the limit.")
            for number, point in enumerate(points, 1):
                if both := levels.keys() & {*point, *self.over}:
                    raise ModelError(
                        f"{min(both)!r} is in a term, and so cannot be in at() or over()."
                    )
                grids.append(levels | {name: [value] for name, value in point.items()})
                at = {"_at": number} if len(points) > 1 else {}
                combined = (dict(zip(levels, x, strict=True)) for x in product(*levels.values()))
                settings += [(index, at, each) for each in combined]
        margins = compute.margins(results, source, at=grids, **options)

        keys = margins._keys
        variables = [*dict.fromkeys(name for grid in grids for name in grid), *self.over]
        self.columns = {name: [key] for name, key in zip(variables, keys.columns[3:], strict=True)}
        factors = {name for term in terms for name in (*term.factors, *term.within)}
        of_terms = {self.columns[name][0]: self.known[name].factor for name in factors}
        self.columns["_at"] = [keys.columns[3 + variables.index(x)] for p in points for x in p]
        self.columns["_predict"] = ["outcome"]

        effects = [
            self._effect(*each) for each in keys["term", "level"].unique(maintain_order=True).rows()
        ]
        outcomes = keys["outcome"].n_unique()
        groups = keys.height // (len(effects) * outcomes * len(settings))
        values = keys[:groups, keys.width - len(self.over) :].rows() if self.over else [()]
        cells = {}
        shape = (len(effects), outcomes, len(settings), groups)
        for row, (effect, outcome, setting, group) in enumerate(np.ndindex(shape)):
            index, at, codes = settings[setting]
            place: dict[str, Scalar] = {"_predict": outcome + 1} if outcomes > 1 else {}
            place |= at | dict(zip(self.over, values[group], strict=True)) | codes
            order = (effect, index, outcome, at.get("_at", 0), group, row)
            cells[order] = Cell(effects[effect], index, place)
        self.cells = [cells[order] for order in sorted(cells)]
        self.margins = replace(margins, _factors={k: x for k, x in of_terms.items() if x})
        self._take([order[-1] for order in sorted(cells)])

    def _levels(self, name: str) -> list[Scalar]:
        factor = self.known[name].factor if name in self.known else None
        if factor is None:
            raise ModelError(
                f"{name!r} is not a factor of the model. Use at(), or fit it as i.{name}."
            )
        return list(factor.levels)

    def _effect(self, term: str | None, level: str | None) -> str:
        if term is None:
            return ""
        factor = self.known[term].factor
        code = factor.levels[factor.labels.index(level)] if factor and level else None
        return written(((loose(term), code),))

    def _take(self, rows: list[int]) -> None:
        old = delta_estimates(self.margins)
        new = old.combined(selection(rows, len(old.values)))
        self.margins = replace(self.margins, _keys=self.margins._keys[rows], _estimates=new)

    def drop_effects(self, unwanted: set[str]) -> None:
        """Leave out the effects that have these names."""
        rows = [row for row, cell in enumerate(self.cells) if cell.effect not in unwanted]
        self.cells = [self.cells[row] for row in rows]
        self._take(rows)

    def label_groups(self, labels: Mapping[str, Mapping[int, str]]) -> None:
        """Show the groups of over() by their value labels."""
        keys = self.margins._keys
        for name in filter(labels.__contains__, self.over):
            (key,) = self.columns[name]
            texts = {x: labels[name].get(x, label(x)) for x in keys[key].unique().sort()}
            if len(set(texts.values())) == len(texts):
                kind = pl.Enum(list(texts.values()))
                keys = keys.with_columns(pl.Series(key, [texts[x] for x in keys[key]], kind))
        self.margins = replace(self.margins, _keys=keys)

    def plain(self) -> NamedMargins:
        return named(self.margins, [cell.name for cell in self.cells])

    def _blocks(self) -> dict[tuple[str, int], list[int]]:
        """The rows of each effect and term."""
        blocks: dict[tuple[str, int], list[int]] = {}
        for row, cell in enumerate(self.cells):
            blocks.setdefault((cell.effect, cell.term), []).append(row)
        return blocks

    def _label(self, row: int, dimension: str) -> str:
        if dimension == "_at":
            return label(self.cells[row].place["_at"])
        return label(self.margins._keys[row, self.columns[dimension][0]])

    def _add(
        self,
        found: _Contrasts,
        name: str,
        title: str,
        weights: dict[int, float],
        compared: list[str],
    ) -> None:
        first = next(iter(weights))
        found.entries += [(weight, len(found.names), row) for row, weight in weights.items()]
        found.names.append(_name(self.cells[first].effect, name))
        blanked = {key: None for dimension in compared for key in self.columns[dimension]}
        found.keys.append(self.margins._keys.row(first, named=True) | blanked | {"": title})

    def pairwise(self, adjust: str | None) -> NamedMargins:
        """As in Stata, every pair of cells in a term, whatever their outcomes and settings."""
        found = _Contrasts()
        blocks = self._blocks().values()
        if sum(comb(len(rows), 2) for rows in blocks) > MAX_MARGINS:
            raise ModelError(f"That makes over {MAX_MARGINS:,} comparisons, which is the limit.")
        for rows in blocks:
            start = len(found.names)
            compared = list(self.cells[rows[0]].place)
            titles = {row: " ".join(self._label(row, x) for x in compared) for row in rows}
            form = "({}) vs ({})" if len(compared) > 1 else "{} vs {}"
            for earlier, later in combinations(rows, 2):
                a, b = self.cells[later].place, self.cells[earlier].place
                name = "#".join(f"{code_text(a[x])}vs{code_text(b[x])}.{x}" for x in compared)
                title = form.format(titles[later], titles[earlier])
                self._add(found, name, title, {later: 1.0, earlier: -1.0}, compared)
            found.families.append(ComparisonFamily(slice(start, len(found.names)), len(rows)))
        if not found.names:
            raise ModelError("There is only one margin, so nothing to compare. Name a factor.")
        dimensions = dict.fromkeys(x for cell in self.cells for x in cell.place)
        return self._combined(found, list(dimensions), "pairwise", adjust)

    def contrasted(
        self, operators: Sequence[Mapping[str, Operator]], adjust: str | None
    ) -> NamedMargins:
        """`operators` has, for each term, the operator of each dimension that is compared."""
        found = _Contrasts()
        for (_, term), rows in self._blocks().items():
            self._contrast_block(found, rows, operators[term])
        compared = dict.fromkeys(name for each in operators for name in each)
        return self._combined(found, list(compared), "by operator", adjust)

    def _contrast_block(
        self, found: _Contrasts, rows: list[int], operators: Mapping[str, Operator]
    ) -> None:
        first = self.cells[rows[0]]
        compared = [name for name in first.place if name in operators]
        if len(compared) < len(operators) or not compared:
            raise ModelError("A contrast needs a factor, or several settings of at() or over().")
        by_dimension = []
        codes = {}
        for name in compared:
            titles = {self.cells[row].place[name]: self._label(row, name) for row in rows}
            codes[name] = sorted(titles) if name in self.over else list(titles)
            factor = None if name in (*self.over, "_at") else self.known[name].factor
            base = (factor.base or 0) if factor else 0
            labels = [titles[code] for code in codes[name]]
            by_dimension.append(comparisons(operators[name], codes[name], labels, base))
        families: dict[str, list[int]] = {}
        for row in rows:
            rest = {k: code for k, code in self.cells[row].place.items() if k not in operators}
            families.setdefault(_joined(rest), []).append(row)
        if any(len(each) != prod(map(len, codes.values())) for each in families.values()):
            raise ModelError("Some combination of the over() variables has no rows to compare.")

        start = len(found.names)
        for chosen in product(*by_dimension):
            name = "#".join(f"{x.name}.{k}" for x, k in zip(chosen, compared, strict=True))
            title = " ".join(f"({x.title})" if len(chosen) > 1 else x.title for x in chosen)
            for within, members in families.items():
                weights = {
                    row: prod(
                        x.weights[codes[k].index(self.cells[row].place[k])]
                        for x, k in zip(chosen, compared, strict=True)
                    )
                    for row in members
                }
                nonzero = {row: float(x) for row, x in weights.items() if x} or weights
                self._add(found, f"{name}@{within}" if within else name, title, nonzero, compared)
        own = list(range(start, len(found.names)))
        rank = min(len(own), len(families) * prod(len(each) - 1 for each in codes.values()))
        found.families.append(ComparisonFamily(slice(start, len(found.names)), rank + 1))
        term = _name(first.effect, "#".join(compared))
        if len(families) > 1:
            found.tested += [
                (f"{term}@{x}", own[i :: len(families)]) for i, x in enumerate(families)
            ]
        found.tested.append((f"{term}, joint" if len(families) > 1 else term, own))

    def _combined(
        self, found: _Contrasts, compared: list[str], method: str, adjust: str | None
    ) -> NamedMargins:
        margins = self.margins
        weights, rows, columns = zip(*found.entries, strict=True)
        shape = (len(found.names), len(self.cells))
        matrix = scipy.sparse.csr_array((weights, (rows, columns)), shape=shape)
        estimates = delta_estimates(margins).combined(linear(matrix))
        keys = pl.DataFrame(found.keys, schema={**margins._keys.schema, "": pl.String})
        *own, titles = keys
        settings = [key for key in own[3:] if key.null_count() < len(key)]
        name = "contrast" + "_" * any(key.name == "contrast" for key in settings)
        tests: list[Test] = []
        for title, part in found.tested:
            tested = estimates.combined(selection(part, len(estimates.values)))
            if np.isfinite(tested.values).all():
                tests.append(tested.test(title))
        adjustment = Adjustment(adjust, found.families) if adjust else None
        return named(
            margins,
            found.names,
            _keys=pl.DataFrame([*own[:3], titles.alias(name), *settings]),
            _estimates=estimates,
            _titles=margins._titles.of_contrasts(compared, method, ratio=False),
            notes=[*margins.notes, *([adjustment.note] if adjustment else [])],
            _adjustment=adjustment,
            _tests=tuple(tests),
        )
