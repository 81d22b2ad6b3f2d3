"""The fractional-polynomial search of Royston and Altman (1994)."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import polars as pl

from mixedord import pickles
from mixedord.design.build import columns
from mixedord.design.survey import survey_frame
from mixedord.distributed.cluster import Cluster
from mixedord.distributed.source import Source, open_source, run_near_data
from mixedord.errors import DataError, ModelError, Notes, listing, warn
from mixedord.estimation.pipeline import design_request
from mixedord.estimation.training import Training
from mixedord.fit import Fit
from mixedord.inference import likelihood_ratio
from mixedord.models import estimate
from mixedord.multifit.calls import ModelFunction, check_keywords, specify
from mixedord.multifit.fractional_terms import (
    FormulaTemplate,
    Powers,
    choose_terms,
    listed,
    summarize_column,
)
from mixedord.options.checks import check_count, check_flag, check_number
from mixedord.options.model import ModelOptions
from mixedord.postestimation.comparable import free_parameters
from mixedord.progress import Progress
from mixedord.rendering.render import Format, Grid, Prose, Row, render
from mixedord.results import Results
from mixedord.specification import Specification
from mixedord.threads import in_threads, processors
from mixedord.vcov.choice import without_replicates

_MOST_FITS = 10_000


class FractionalFit(Fit):
    """The chosen fit, with its `powers` and the `comparison` of each degree's best."""

    def __init__(
        self,
        results: Results,
        powers: Powers,
        comparison: pl.DataFrame | dict[str, list[Any]],
        training: Training | None = None,
    ) -> None:
        super().__init__(results, training)
        self.powers = powers
        self.comparison = pl.DataFrame(comparison)

    def __reduce__(self) -> tuple[Any, ...]:
        columns = self.comparison.to_dict(as_series=False)
        return pickles.reduce("fp", self._results, powers=self.powers, comparison=columns)

    def __repr__(self) -> str:
        return f"{self._compared('text')}\n\n{super().__repr__()}"

    def _repr_html_(self) -> str:
        return f"{self._compared('html')}\n{super()._repr_html_()}"

    def _compared(self, format: Format) -> str:
        def shown(value: float | None, spec: str) -> str:
            return "" if value is None else f"{value:{spec}}"

        rows = tuple(
            Row(name, (*map(shown, numbers, ("d", ".3f", ".3f", ".3f")), listed(powers)))
            for name, *numbers, powers in self.comparison.iter_rows()
        )
        titles = ("Test df", "Deviance", "Difference", "P>chi2", "Powers")
        grid = Grid("Model", tuple((title, 1) for title in titles), rows)
        return render([Prose(("Fractional polynomial comparisons",)), grid], format)


def fp(
    model: ModelFunction,
    formula: str,
    data: object,
    *,
    powers: Iterable[float] = (-2, -1, -0.5, 0, 0.5, 1, 2, 3),
    degree: int = 2,
    fixed: Iterable[float] | None = None,
    scale: bool | tuple[float, float] = False,
    center: bool | float = False,
    zero: bool = False,
    catzero: bool = False,
    **options: Any,
) -> FractionalFit:
    """Put in place of fp(x) the `degree` powers of x that fit best: "y ~ fp(age) + sex".

    A power of 0 is the log, and a repeated power is multiplied by the log. `fixed` gives the
    powers, with no search. `scale=(a, b)` uses (x + a) / b, and True chooses a and b. `center` is
    the x at which the terms are zero, or True for the mean. `zero` makes the terms zero where x is
    not positive, and `catzero` also adds an indicator of that.
    """
    check_keywords(fp, options)
    template = FormulaTemplate(specify(model, formula, options))
    grid = _powers("powers", powers)
    candidates = _candidates(grid, degree) if fixed is None else [_powers("fixed", fixed)]
    client = options.get("client")
    cluster = None if client is None else Cluster(client)
    request = design_request(template.filled([f"I({template.column})"]))
    if (survey := options.get("survey")) is None:
        source = open_source(data, columns(request), cluster)
    else:
        source = survey_frame(survey, data, columns(request))
    summary = run_near_data(source, cluster, partial(summarize_column, request, template.name))
    zero = check_flag("zero", zero) | check_flag("catzero", catzero)
    power_terms = choose_terms(template.name, summary, scale, center, zero, catzero)

    def specification(chosen: Powers) -> Specification:
        return template.filled(power_terms.terms(chosen))

    notes, tried = Notes(), {}
    if fixed is None:
        tried = _search({each: specification(each) for each in candidates}, source, notes)
        searched = [each for each in tried if each and set(each) <= set(grid)]
        best = {len(each): each for each in sorted(searched, key=lambda each: tried[each].loglik)}
        if (chosen := best.get(degree)) is None:
            raise ModelError(
                f"No model of degree {degree} in {template.name!r} could be fitted. "
                f"{' '.join(notes.sentences)} Lower degree=, or pass scale=True."
            )
        rows = [("omitted", (), 0), ("linear", (1.0,), 0)]
        rows += [(f"m = {size}", each, size) for size, each in sorted(best.items())]
    else:
        chosen, rows = candidates[0], [("fixed", candidates[0], 0)]
    estimation = estimate(specification(chosen), source)
    results = estimation.results
    results = replace(results, notes=(*results.notes, *notes.sentences))
    for warning in (*estimation.warnings, *notes.warnings):
        warn(warning)
    tried[chosen] = _Tried.of(results)
    testable = not results.pseudolikelihood and results.vcov_info.kind in ("oim", "opg")
    table = _comparison([row for row in rows if row[1] in tried], tried, testable)
    kept = data.clone() if isinstance(data, pl.DataFrame) else data
    return FractionalFit(results, chosen, table, Training(estimation, kept))


def _powers(option: str, given: object) -> Powers:
    values = () if isinstance(given, str) or not isinstance(given, Iterable) else tuple(given)
    if not values:
        raise ModelError(f"{option}={given!r} is not valid. Pass numbers, such as [-1, 0, 2].")
    found = tuple(sorted(check_number(option, value) + 0.0 for value in values))
    if max(map(abs, found)) > 20:
        raise ModelError(f"{option}={given!r} is not valid. Powers must be from -20 to 20.")
    return found


def _candidates(powers: Powers, degree: int) -> list[Powers]:
    distinct = sorted(set(powers))
    degree = check_count("degree", degree, 1, 10)
    if (count := math.comb(len(distinct) + degree, degree)) > _MOST_FITS:
        raise ModelError(
            f"The search has {count:,} models, and the limit is {_MOST_FITS:,}. "
            "Lower degree= or give fewer powers."
        )
    sizes = range(degree + 1)
    found = (each for size in sizes for each in combinations_with_replacement(distinct, size))
    return list(dict.fromkeys([*found, (1.0,)]))


class _Tried(NamedTuple):
    loglik: float
    size: int  # free parameters
    nobs: int

    @classmethod
    def of(cls, results: Results) -> "_Tried":
        return cls(results.loglik, free_parameters(results), results.nobs)


def _search(
    candidates: dict[Powers, Specification], source: Source, notes: Notes
) -> dict[Powers, _Tried]:
    """The candidates that converge. Their variances are not needed, so no resampling is done."""
    options = candidates[()].options
    remote = options.get("client") is not None
    width = 1 if remote else options.get("threads") or processors()
    changes: ModelOptions = {"progress": False, "threads": options.get("threads") if remote else 1}
    changes |= without_replicates(options)

    def attempt(specification: Specification) -> _Tried | str:
        try:
            plain = replace(specification, options=specification.options | changes)
            results = estimate(plain, source).results
        except (DataError, ModelError) as error:
            return str(error)
        return _Tried.of(results) if results.converged else "It did not converge."

    tried, failed = {}, {}
    attempts = in_threads(attempt, candidates.values(), width)
    with Progress("fp", options.get("progress"), len(candidates)) as progress:
        for powers, found in zip(candidates, attempts, strict=True):
            if isinstance(found, str):
                failed[listed(powers) or "none"] = found
            else:
                tried[powers] = found
            progress.advance()
    if len({found.nobs for found in tried.values()}) > 1:
        raise DataError("Some powers cannot be computed on all rows. Pass scale=True.")
    if failed:
        notes.warn(
            f"{len(failed)} of {len(candidates)} models were left out of the search, with powers "
            f"{listing(failed, 5)}. The first: {next(iter(failed.values()))}"
        )
    return tried


def _comparison(
    rows: Sequence[tuple[str, Powers, int]], tried: dict[Powers, _Tried], testable: bool
) -> pl.DataFrame:
    """Each row against the last. A power that was searched for counts as a parameter."""
    last, records = tried[rows[-1][1]], []
    for name, powers, searched in rows:
        own = tried[powers]
        df = last.size + rows[-1][2] - own.size - searched
        p_value = (
            likelihood_ratio(own.loglik, last.loglik, df).p_value if testable and df > 0 else None
        )
        records.append(
            (name, df, -2 * own.loglik, 2 * (last.loglik - own.loglik), p_value, list(powers))
        )
    numbers = dict.fromkeys(("deviance", "difference", "p_value"), pl.Float64)
    schema: dict[str, Any] = {
        "model": pl.String,
        "df": pl.Int64,
        **numbers,
        "powers": pl.List(pl.Float64),
    }
    return pl.DataFrame(records, schema, orient="row")
