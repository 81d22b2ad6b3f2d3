"""What became of each subset's fit, and the one frame that holds them all."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from mixedord.design.expressions import equations
from mixedord.design.info import DesignInfo
from mixedord.errors import DataError, ModelError, warn
from mixedord.families import family_of
from mixedord.fit import Fit
from mixedord.postestimation.intervals import ESTIMATE_COLUMNS

FitStatistics = Callable[[Fit], pl.DataFrame | Mapping[str, Any]]

_DEFAULT = {
    **dict.fromkeys(("name", "equation", "term"), str),
    **dict.fromkeys(ESTIMATE_COLUMNS, float),
    "nobs": int,
    "loglik": float,
    "converged": bool,
}
_REMARKS = {"notes": str, "error": str}


@dataclass
class SubsetResult:
    """What became of one subset."""

    rows: pl.DataFrame | None = None
    error: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # those of the notes that are
    # What the parameters are measured against, which a subset learns for itself.
    references: Mapping[str, str] = field(default_factory=dict)


def describe(fit: Fit, statistics: FitStatistics | None) -> SubsetResult:
    rows: object
    if statistics is None:
        nobs = pl.lit(fit.nobs, pl.Int64)
        rows = fit.tidy().with_columns(nobs=nobs, loglik=fit.loglik, converged=bool(fit.converged))
    else:
        rows = statistics(fit)
    if isinstance(rows, Mapping):
        rows = pl.DataFrame(dict(rows))
    if not isinstance(rows, pl.DataFrame):
        raise ModelError(
            f"statistics= gave a {type(rows).__name__}. Give a polars DataFrame, or a mapping "
            "such as {'loglik': fit.loglik}."
        )
    results = fit._results
    return SubsetResult(rows, None, fit.notes, list(results.warnings), _references(results.design))


def check_keys(keys: Sequence[str], others: Sequence[str], custom: bool) -> None:
    """Refuse keys that have the name of another column. `custom` statistics bring their own."""
    _check_distinct(keys, [*others, *_REMARKS, *(() if custom else _DEFAULT)])


def tabulate(subsets: pl.DataFrame, results: list[SubsetResult], custom: bool) -> pl.DataFrame:
    """Each subset's keys beside its rows. One that has no rows gets a row of nulls."""
    _note_differences(results)
    _warn(results)
    tables = [pl.DataFrame(schema=None if custom else _DEFAULT)]
    tables += [result.rows for result in results if result.rows is not None]
    try:
        body = pl.concat(tables, how="diagonal_relaxed", rechunk=True)
    except pl.exceptions.PolarsError as error:
        raise ModelError(f"statistics= gave columns whose types differ: {error}") from error
    _check_distinct(body.columns, [*subsets.columns, *_REMARKS])
    owners: list[int] = []
    positions: list[int | None] = []
    used = 0
    for owner, result in enumerate(results):
        height = 0 if result.rows is None else len(result.rows)
        positions += range(used, used + height) or [None]
        owners += [owner] * (height or 1)
        used += height
    remarks = [(" ".join(result.notes) or None, result.error) for result in results]
    taken = pl.Series(positions, dtype=pl.UInt32)
    return pl.DataFrame(
        [
            *subsets[owners],
            *(series.gather(taken) for series in body),
            *pl.DataFrame(remarks, _REMARKS, orient="row")[owners],
        ]
    )


def _check_distinct(names: Sequence[str], taken: Sequence[str]) -> None:
    if clashes := [name for name in names if name in taken]:
        raise DataError(f"The result would have two columns named {clashes[0]!r}. Rename one.")


def _references(design: DesignInfo) -> dict[str, str]:
    references = family_of(design).reference(design.outcome)
    factors = (f for equation in equations(design) for term in equation.terms for f in term.factors)
    return references | {
        f"the base of {f.name!r} is": repr(f.labels[f.base]) for f in factors if f.base is not None
    }


def _note_differences(results: list[SubsetResult]) -> None:
    """Mark the subsets in which a parameter's name means something else than in most."""
    counts = Counter(pair for result in results for pair in result.references.items())
    usual: dict[str, str] = {}
    for (what, value), _ in counts.most_common():
        usual.setdefault(what, value)
    for result in results:
        for what, value in result.references.items():
            if value != usual[what]:
                result.warnings.append(
                    f"Here {what} {value}, but in other subsets {usual[what]}: "
                    "estimates do not compare."
                )
                result.notes.append(result.warnings[-1])


def _warn(results: list[SubsetResult]) -> None:
    if errors := [result.error for result in results if result.error is not None]:
        warn(
            f"{len(errors):,} of {len(results):,} fits failed: see the column 'error'. "
            f"The first: {errors[0]}"
        )
    if firsts := [result.warnings[0] for result in results if result.warnings]:
        warn(
            f"{len(firsts):,} of {len(results):,} fits are in doubt: see the column 'notes'. "
            f"The first: {firsts[0]}"
        )
