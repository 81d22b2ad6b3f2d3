"""The fractional-polynomial search of Royston and Altman (1994)."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import polars as pl

from mixedord import pickles
from mixedord.arrays import Scalar
from mixedord.design.build import columns
from mixedord.design.survey import survey_frame
from mixedord.distributed.cluster import Cluster
from mixedord.distributed.source import Source, open_source, run_near_data
from mixedord.docstrings import MANY_FITS_OPTIONS, shared_parameters
from mixedord.errors import DataError, ModelError, Notes, listing, warn
from mixedord.estimation.pipeline import design_request
from mixedord.estimation.training import Training
from mixedord.families.links import LinkName
from mixedord.fit import Fit
from mixedord.forks import never_hanging
from mixedord.inference import likelihood_ratio
from mixedord.models import estimate
from mixedord.multifit.calls import ModelFunction, specify
from mixedord.multifit.fractional_terms import (
    FormulaTemplate,
    Powers,
    choose_terms,
    listed,
    summarize_column,
)
from mixedord.options.checks import check_count, check_flag, check_number, names_checked
from mixedord.options.covariance import CovarianceByLevel
from mixedord.options.maximize import Maximize
from mixedord.options.model import IntegrationMethod, ModelOptions
from mixedord.options.survey import Survey
from mixedord.options.variance import Vce
from mixedord.options.weights import Weighting
from mixedord.postestimation.comparable import allows_likelihood_ratio, free_parameters
from mixedord.progress import Progress
from mixedord.rendering.render import Format, Grid, Prose, Row, render
from mixedord.results import Results
from mixedord.specification import Specification
from mixedord.threads import in_threads, processors
from mixedord.vcov.choice import without_replicates

_MOST_FITS = 10_000
_LARGEST_POWER = 20  # beyond which the terms soon overflow
_COMPARISON = {
    "model": str,
    "df": int,
    "deviance": float,
    "difference": float,
    "p_value": float,
    "powers": list[float],
}


class FractionalFit(Fit):
    """The fit of the best fractional polynomial, as `mo.fp` returns it.

    It is a `Fit`, and prints `comparison` above its table. Its terms are ordinary formula terms
    such as `I(age**-0.5)`, so it predicts from the original column, and margins and saving work as
    for any fit. A saved model keeps the terms, but not `powers` or `comparison`. The standard
    errors take the powers as known.

    Attributes
    ----------
    powers : tuple of float
        The chosen powers, in rising order.
    comparison : polars.DataFrame
        A row for the `model` without the column, the linear one, and the best of each degree, all
        on the same rows, with their `powers`. It gives the `deviance` (-2 log likelihood), its
        `difference` from the last row's, and a chi-squared `p_value` on `df` degrees of freedom, in
        which each searched power counts as a parameter. `p_value` is null unless the variance is
        "oim" or "opg".

    Examples
    --------
    >>> import mixedord as mo
    >>> students = mo.datasets.students(500)
    >>> fit = mo.fp(mo.ologit, "grade ~ fp(hours)", students, powers=(0, 1, 2), degree=1)
    >>> fit.comparison.select("model", "df", "powers").rows()
    [('omitted', 2, []), ('linear', 1, [1.0]), ('m = 1', 0, [0.0])]
    """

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
        return pickles.reduce("fp", self._complete._results, powers=self.powers, comparison=columns)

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


@never_hanging
@names_checked
@shared_parameters(MANY_FITS_OPTIONS)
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
    weights: Weighting | None = None,
    vce: Vce | None = None,
    survey: Survey | None = None,
    constraints: str | Sequence[str] | None = None,
    maximize: Maximize | None = None,
    level: float | None = None,
    collinear: bool | None = None,
    panel: str | None = None,
    time: str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: object = None,
    het: str | None = None,
    waldhet: bool | None = None,
    covariance: CovarianceByLevel | None = None,
    intmethod: IntegrationMethod | None = None,
    intpoints: int | None = None,
    small: bool | None = None,
    order: Sequence[Scalar] | None = None,
    nominal: str | None = None,
    base: Scalar | None = None,
    probitparam: bool | None = None,
    link: LinkName | None = None,
) -> FractionalFit:
    """Find the fractional polynomial of one column that fits best (Royston and Altman 1994).

    The candidates are fitted in parallel. One that fails or does not converge is left out, with a
    warning.

    Parameters
    ----------
    formula : str
        The model's formula, with `fp(x)` where the terms belong: "y ~ fp(age) + sex". It may also
        stand in an interaction, in `het` or in `nominal`.
    powers : iterable of float, default (-2, -1, -0.5, 0, 0.5, 1, 2, 3)
        The powers to search. Zero is the log, and each repeat of a power is multiplied by the log.
    degree : int, default 2
        The number of terms. The defaults compare 44 models.
    fixed : iterable of float, optional
        Use these powers, with no search.
    scale : bool or (float, float), default False
        `(a, b)` uses (x + a) / b. True takes for b a power of ten from the range and, if some x is
        not positive, shifts the least to the smallest gap between values.
    center : bool or float, default False
        The x at which every term is zero. True is the unweighted mean.
    zero : bool, default False
        Make the terms zero where x is not positive. Without it or a shift, such a value is an
        error.
    catzero : bool, default False
        As `zero`, with an indicator of those rows.
    {shared}

    Returns
    -------
    FractionalFit
        The `Fit` of the best model of the highest degree, which also has `powers` and `comparison`.

    Examples
    --------
    >>> import mixedord as mo
    >>> students = mo.datasets.students(500)
    >>> fit = mo.fp(mo.ologit, "grade ~ fp(hours) + pretest", students, degree=1)
    >>> fit.powers, list(fit.params)[:2]
    ((0.0,), ['log(hours)', 'pretest'])
    """

    template = FormulaTemplate(specify(locals()))
    grid = _powers("powers", powers)
    candidates = _candidates(grid, degree) if fixed is None else [_powers("fixed", fixed)]

    cluster = None if client is None else Cluster(client)
    request = design_request(template.filled([f"I({template.column})"]))
    if survey is None:
        source = open_source(data, columns(request), cluster)
    else:
        source = survey_frame(survey, data, columns(request))
    summary = run_near_data(source, cluster, partial(summarize_column, request, template.name))
    zero = check_flag("zero", zero) | check_flag("catzero", catzero)
    power_terms = choose_terms(template.name, summary, scale, center, zero, catzero)

    def specification(chosen: Powers) -> Specification:
        return template.filled(power_terms.terms(chosen))

    notes = Notes()
    tried = {}
    # The rows of the comparison: a name, the powers, and how many of those were searched for.
    if fixed is None:
        tried = _search({each: specification(each) for each in candidates}, source, notes)
        searched = [each for each in tried if each and set(each) <= set(grid)]
        best = {len(each): each for each in sorted(searched, key=lambda each: tried[each].loglik)}
        if degree not in best:
            raise ModelError(
                f"No model of degree {degree} in {template.name!r} could be fitted. "
                f"{' '.join(notes.sentences)} Lower degree=, or pass scale=True."
            )
        chosen = best[degree]
        rows = [("omitted", (), 0), ("linear", (1.0,), 0)]
        rows += [(f"m = {size}", each, size) for size, each in sorted(best.items())]
    else:
        chosen = candidates[0]
        rows = [("fixed", chosen, 0)]
    estimation = estimate(specification(chosen), source)
    results = estimation.results
    results = replace(
        results,
        notes=(*results.notes, *notes.sentences),
        warnings=(*results.warnings, *notes.warnings),
    )
    for warning in results.warnings:
        warn(warning)
    tried[chosen] = _candidate(results)
    table = _comparison(rows, tried, allows_likelihood_ratio(results))
    kept = data.clone() if isinstance(data, pl.DataFrame) else data
    return FractionalFit(results, chosen, table, Training(estimation, kept))


def _powers(option: str, given: object) -> Powers:
    values = () if isinstance(given, str) or not isinstance(given, Iterable) else tuple(given)
    if not values:
        raise ModelError(f"{option}={given!r} is not valid. Pass numbers, such as [-1, 0, 2].")
    powers = tuple(sorted(check_number(option, value) + 0.0 for value in values))
    if max(map(abs, powers)) > _LARGEST_POWER:
        raise ModelError(f"{option}={given!r} is not valid. Powers must be from -20 to 20.")
    return powers


def _candidates(powers: Powers, degree: int) -> list[Powers]:
    distinct = sorted(set(powers))
    degree = check_count("degree", degree, 1, 10)
    if (count := math.comb(len(distinct) + degree, degree)) > _MOST_FITS:
        raise ModelError(
            f"The search has {count:,} models, and the limit is {_MOST_FITS:,}. "
            "Lower degree= or give fewer powers."
        )
    sizes = range(degree + 1)
    combinations = (
        each for size in sizes for each in combinations_with_replacement(distinct, size)
    )
    return list(dict.fromkeys([*combinations, (1.0,)]))


class _Candidate(NamedTuple):
    loglik: float
    size: int  # free parameters
    nobs: int


def _candidate(results: Results) -> _Candidate:
    return _Candidate(results.loglik, free_parameters(results), results.nobs)


def _search(
    candidates: dict[Powers, Specification], source: Source, notes: Notes
) -> dict[Powers, _Candidate]:
    """The candidates that converge. Their variances are not needed, so no resampling is done."""
    options = candidates[()].options
    remote = options.get("client") is not None
    width = 1 if remote else options.get("threads") or processors()
    changes: ModelOptions = {"progress": False, "threads": options.get("threads") if remote else 1}
    changes |= without_replicates(options)

    def attempt(specification: Specification) -> _Candidate | str:
        try:
            plain = replace(specification, options=specification.options | changes)
            results = estimate(plain, source).results
        except (DataError, ModelError) as error:
            return str(error)
        return _candidate(results) if results.converged else f"It {results.fault}."

    tried = {}
    failed = {}
    attempts = in_threads(attempt, candidates.values(), width)
    with Progress("fp", options.get("progress"), len(candidates)) as progress:
        for powers, candidate in zip(candidates, attempts, strict=True):
            if isinstance(candidate, str):
                failed[listed(powers) or "none"] = candidate
            else:
                tried[powers] = candidate
            progress.advance()
    if len({candidate.nobs for candidate in tried.values()}) > 1:
        raise DataError("Some powers cannot be computed on all rows. Pass scale=True.")
    if failed:
        notes.warn(
            f"{len(failed)} of {len(candidates)} models were left out of the search, with powers "
            f"{listing(failed, 5)}. The first: {next(iter(failed.values()))}"
        )
    return tried


def _comparison(
    rows: Sequence[tuple[str, Powers, int]], tried: dict[Powers, _Candidate], testable: bool
) -> pl.DataFrame:
    """Each row against the last. A power that was searched for counts as a parameter."""
    _, chosen, most_searched = rows[-1]
    last = tried[chosen]
    records = []
    for name, powers, searched in rows:
        if own := tried.get(powers):
            df = last.size + most_searched - own.size - searched
            difference = 2 * (last.loglik - own.loglik)
            p_value = None
            if testable and df > 0:
                p_value = likelihood_ratio(own.loglik, last.loglik, df).p_value
            records.append((name, df, -2 * own.loglik, difference, p_value, list(powers)))
    return pl.DataFrame(records, _COMPARISON, orient="row")
