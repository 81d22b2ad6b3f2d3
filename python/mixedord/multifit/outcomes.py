"""What became of each subset's fit, and the one frame that holds them all."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from mixedord.design.expressions import equations
from mixedord.design.info import DesignInfo
from mixedord.errors import (
    DataError,
    MixedordWarning,
    ModelError,
)
from mixedord.families import family_of
from mixedord.fit import Fit

SampleSums = Callable[[Fit], pl.DataFrame | Mapping[str, Any]]

_TIDY = dict.fromkeys(("name", "equation", "term"), pl.String()) | dict.fromkeys(
    ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"), pl.Float64()
)
_DEFAULT = pl.Schema({**_TIDY, "nobs": pl.Int64, "loglik": pl.Float64, "converged": pl.Boolean})
_REMARKS = pl.Schema({"notes": pl.String, "error": pl.String})


@dataclass(frozen=True)
class Outcome:
    """What became of one subset."""

    rows: pl.DataFrame | None = None
    error: str | None = None
    notes: tuple[str, ...] = ()
    doubtful: bool = False
    # What the parameters are measured against, which a subset learns for itself.
    references: Mapping[str, str] = field(default_factory=dict)


def describe(fit: Fit, statistics: SampleSums | None, doubtful: bool) -> Outcome:
    rows = _as_rows((statistics or _tidy)(fit))
    return Outcome(rows, None, tuple(fit.notes), doubtful, _references(fit._results.design))


def check_keys(keys: Sequence[str], beside: Sequence[str], custom: bool) -> None:
    """Refuse keys that have the name of another column. `custom` statistics bring their own."""
    _check_distinct(keys, [*beside, *_REMARKS, *(() if custom else _DEFAULT)])


def tabulate(subsets: pl.DataFrame, outcomes: list[Outcome], custom: bool) -> pl.DataFrame:
    """Each subset's keys beside its rows, with a warning of any failures and doubts."""
    outcomes = _with_differences(outcomes)
    _warn(outcomes)
    return _stack(subsets, outcomes, custom)


def _stack(subsets: pl.DataFrame, outcomes: list[Outcome], custom: bool) -> pl.DataFrame:
    tables = [pl.DataFrame(schema=None if custom else _DEFAULT)]
    tables += [outcome.rows for outcome in outcomes if outcome.rows is not None]
    try:
        body = pl.concat(tables, how="diagonal_relaxed", rechunk=True)
    except pl.exceptions.PolarsError as error:
        raise ModelError(f"statistics= gave columns whose types differ: {error}") from error
    _check_distinct(body.columns, [*subsets.columns, *_REMARKS])
    owners: list[int] = []
    positions: list[int | None] = []
    used = 0
    for owner, outcome in enumerate(outcomes):
        height = 0 if outcome.rows is None else len(outcome.rows)
        positions += range(used, used + height) or [None]
        owners += [owner] * (height or 1)
        used += height
    remarks = [(" ".join(outcome.notes) or None, outcome.error) for outcome in outcomes]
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


def _with_differences(outcomes: list[Outcome]) -> list[Outcome]:
    """Doubt the subsets in which a parameter's name means something else than in most."""
    usual: dict[str, str] = {}
    for (what, value), _ in Counter(
        p for o in outcomes for p in o.references.items()
    ).most_common():
        usual.setdefault(what, value)
    marked = []
    for outcome in outcomes:
        notes = [
            f"Here {what} {value}, but in other subsets {usual[what]}: estimates do not compare."
            for what, value in outcome.references.items()
            if value != usual[what]
        ]
        marked.append(
            replace(outcome, notes=(*outcome.notes, *notes), doubtful=True) if notes else outcome
        )
    return marked


def _warn(outcomes: list[Outcome]) -> None:
    count, sentences = len(outcomes), []
    if errors := [outcome.error for outcome in outcomes if outcome.error is not None]:
        sentences.append(
            f"{len(errors):,} of {count:,} fits failed: see the column 'error'. "
            f"The first: {errors[0]}"
        )
    if doubtful := sum(outcome.doubtful for outcome in outcomes):
        sentences.append(f"{doubtful:,} of {count:,} fits are in doubt: see the column 'notes'.")
    for sentence in sentences:
        warnings.warn(sentence, MixedordWarning, stacklevel=5)
