"""What became of each subset's fit, and the one frame that holds them all."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from mixedord.design.expressions import equations
from mixedord.design.info import DesignInfo
from mixedord.errors import DataError, ModelError, warn
from mixedord.families import family_of
from mixedord.fit import Fit

FitStatistics = Callable[[Fit], pl.DataFrame | Mapping[str, Any]]

_TIDY = dict.fromkeys(("name", "equation", "term"), pl.String()) | dict.fromkeys(
    ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"), pl.Float64()
)
_DEFAULT = pl.Schema({**_TIDY, "nobs": pl.Int64, "loglik": pl.Float64, "converged": pl.Boolean})
_REMARKS = pl.Schema({"notes": pl.String, "error": pl.String})


@dataclass(frozen=True)
class SubsetResult:
    """What became of one subset."""

    rows: pl.DataFrame | None = None
    error: str | None = None
    notes: tuple[str, ...] = ()
    warned: bool = False
    # What the parameters are measured against, which a subset learns for itself.
    references: Mapping[str, str] = field(default_factory=dict)


def describe(fit: Fit, statistics: FitStatistics | None, warned: bool) -> SubsetResult:
    rows = _as_rows((statistics or _tidy)(fit))
    return SubsetResult(rows, None, tuple(fit.notes), warned, _references(fit._results.design))


def check_keys(keys: Sequence[str], others: Sequence[str], custom: bool) -> None:
    """Refuse keys that have the name of another column. `custom` statistics bring their own."""
    _check_distinct(keys, [*others, *_REMARKS, *(() if custom else _DEFAULT)])


def tabulate(subsets: pl.DataFrame, results: list[SubsetResult], custom: bool) -> pl.DataFrame:
    """Each subset's keys beside its rows, with a warning of any failures and doubts."""
    results = _with_differences(results)
    _warn(results)
    return _stack(subsets, results, custom)


def _stack(subsets: pl.DataFrame, results: list[SubsetResult], custom: bool) -> pl.DataFrame:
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


def _tidy(fit: Fit) -> pl.DataFrame:
    return fit.tidy().with_columns(
        nobs=pl.lit(fit.nobs, pl.Int64), loglik=fit.loglik, converged=bool(fit.converged)
    )


def _as_rows(found: object) -> pl.DataFrame:
    if isinstance(found, Mapping):
        return pl.DataFrame(dict(found))
    if not isinstance(found, pl.DataFrame):
        raise ModelError(
            f"statistics= gave a {type(found).__name__}. Give a polars DataFrame, or a mapping "
            "such as {'loglik': fit.loglik}."
        )
    return found


def _check_distinct(names: Sequence[str], taken: Sequence[str]) -> None:
    if clashes := [name for name in names if name in taken]:
        raise DataError(f"The result would have two columns named {clashes[0]!r}. Rename one.")


def _references(design: DesignInfo) -> dict[str, str]:
    found = family_of(design).reference(design.outcome)
    factors = (f for equation in equations(design) for term in equation.terms for f in term.factors)
    return found | {
        f"the base of {f.name!r} is": repr(f.labels[f.base]) for f in factors if f.base is not None
    }


def _with_differences(results: list[SubsetResult]) -> list[SubsetResult]:
    """Doubt the subsets in which a parameter's name means something else than in most."""
    usual: dict[str, str] = {}
    for (what, value), _ in Counter(p for o in results for p in o.references.items()).most_common():
        usual.setdefault(what, value)
    marked = []
    for result in results:
        notes = [
            f"Here {what} {value}, but in other subsets {usual[what]}: estimates do not compare."
            for what, value in result.references.items()
            if value != usual[what]
        ]
        marked.append(
            replace(result, notes=(*result.notes, *notes), warned=True) if notes else result
        )
    return marked


def _warn(results: list[SubsetResult]) -> None:
    count, sentences = len(results), []
    if errors := [result.error for result in results if result.error is not None]:
        sentences.append(
            f"{len(errors):,} of {count:,} fits failed: see the column 'error'. "
            f"The first: {errors[0]}"
        )
    if warned := sum(result.warned for result in results):
        sentences.append(f"{warned:,} of {count:,} fits are in doubt: see the column 'notes'.")
    for sentence in sentences:
        warn(sentence)
