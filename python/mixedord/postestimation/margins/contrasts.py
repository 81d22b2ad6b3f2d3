"""Which margins are compared with which, and with what weights."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, pairwise
from math import comb, isfinite
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl
import scipy

from mixedord.arrays import Floats, Indices
from mixedord.data.columns import label
from mixedord.design.info import Factor
from mixedord.errors import ModelError, listing, suggestion
from mixedord.families.categories import shown
from mixedord.postestimation.margins.adjustments import ComparisonFamily
from mixedord.postestimation.margins.estimates import Combination, Sparse, linear, ratios
from mixedord.postestimation.margins.options import MAX_MARGINS, ColumnNames, check_names

ContrastMethod = Literal["pairwise", "reference", "adjacent", "mean", "poly"]

_IDENTIFIERS = ("term", "level", "outcome")  # the keys that come before the settings
_DEGREES = ("linear", "quadratic", "cubic", "quartic")
_MOST_DENSE = 1000  # margins in a family whose every contrast involves them all
_MOST_WEIGHTS = 5_000_000  # of such contrasts, in all the families


class Contrasts(NamedTuple):
    """Each is `later` less `earlier`, or their ratio. Both are (contrasts, margins)."""

    keys: pl.DataFrame
    later: Sparse
    earlier: Sparse
    families: list[ComparisonFamily]
    compared: list[str]  # the columns whose values differ within a family
    notes: list[str]


class _Side(NamedTuple):
    """A weighted sum of some of a family's margins."""

    members: Sequence[int]
    weights: Sequence[float] = (1.0,)


def plan_contrasts(
    keys: pl.DataFrame,
    factor: ColumnNames,
    method: str,
    ratio: bool,
    factors: Mapping[str, Factor],
) -> Contrasts:
    """`factors` has the model's factor behind each column that `levels=` made."""
    compared = _compared(keys, factor)
    coded = factors.get(compared[0]) if len(compared) == 1 else None
    settings = keys[compared].rows()
    members = _families(keys, compared)
    _check_sizes([len(rows) for rows in members], method, compared)
    sign = " / " if ratio else " - "
    titles: list[str] = []
    sources = []
    sides: tuple[list[_Side], list[_Side]] = ([], [])
    families = []
    for rows in members:
        start = len(titles)
        for parts, *pair in _comparisons([settings[row] for row in rows], method, compared, coded):
            titles.append(sign.join(parts))
            sources.append(rows[0])
            for found, side in zip(sides, pair, strict=True):
                found.append(side._replace(members=rows[side.members].tolist()))
        if len(titles) > start:
            families.append(ComparisonFamily(slice(start, len(titles)), len(rows)))
    name = "contrast"
    while name in keys.columns and name not in compared:
        name += f"_{compared[0]}"
    columns = []
    for column in keys[sources]:
        if column.name in _IDENTIFIERS:
            columns.append(column.clear(len(column)) if column.name in compared else column)
        elif column.name not in compared:
            columns.append(column)
    columns.insert(len(_IDENTIFIERS), pl.Series(name, titles))
    notes = []
    if method == "poly" and not keys[compared[0]].dtype.is_numeric():
        # Plain text is in alphabetical order, which is seldom the one that was meant.
        order = listing(keys[compared[0]].unique(maintain_order=True).cast(pl.String))
        notes.append(f"The trends take {compared[0]!r} in the order {order}.")
    later, earlier = (_matrix(side, keys.height) for side in sides)
    return Contrasts(pl.DataFrame(columns), later, earlier, families, compared, notes)


def contrasted(plan: Contrasts, ratio: bool) -> Combination:
    return ratios(plan.later, plan.earlier) if ratio else linear(plan.later - plan.earlier)


def _compared(keys: pl.DataFrame, factor: ColumnNames) -> list[str]:
    varying = [column.name for column in keys if column.n_unique() > 1]
    names = check_names("factor", factor)
    if factor is None:
        names = [name for name in varying if name not in _IDENTIFIERS]
    if not names:
        other = f" Or name what to compare: {listing(varying)}." if varying else ""
        raise ModelError(
            "There are no settings to compare. Ask for margins at two or more, with levels=, at= "
            f"or over=.{other}"
        )
    for name in names:
        if name not in keys.columns:
            hint = suggestion(name, varying) if varying else "Ask for them with levels= or at=."
            raise ModelError(f"factor={name!r} is not a column of these margins. {hint}")
    # An effect is named by its term and its level together.
    return [*names, "level"] if "term" in names and "level" not in names else names


def _families(keys: pl.DataFrame, compared: list[str]) -> list[Indices]:
    """The rows that agree in every other column."""
    others = [column.to_list() for column in keys if column.name not in compared]
    families: dict[tuple[Any, ...], list[int]] = {}
    for row in range(keys.height):
        families.setdefault(tuple(column[row] for column in others), []).append(row)
    return [np.array(rows) for rows in families.values()]


def _check_sizes(sizes: list[int], method: str, compared: list[str]) -> None:
    if max(sizes) < 2:
        raise ModelError(
            f"No two margins differ in {listing(compared)} alone, so there is nothing to compare. "
            "Leave factor= out to compare all the settings."
        )
    count = sum(comb(size, 2) for size in sizes) if method == "pairwise" else sum(sizes)
    if count > MAX_MARGINS:
        raise ModelError(
            f"That makes {count:,} contrasts, and the limit is {MAX_MARGINS:,}. Use fewer "
            "settings, or method='reference'."
        )
    if method in ("mean", "poly") and max(sizes) > _MOST_DENSE:
        raise ModelError(
            f"method={method!r} compares at most {_MOST_DENSE:,} margins, not {max(sizes):,}. "
            "Use fewer settings."
        )
    weights = sum(size**2 for size in sizes)
    if method in ("mean", "poly") and weights > _MOST_WEIGHTS:
        raise ModelError(
            f"method={method!r} would weight {weights:,} margins in all its contrasts, and the "
            f"limit is {_MOST_WEIGHTS:,}. Use fewer settings, or one outcome=."
        )


def _comparisons(
    settings: list[tuple[Any, ...]], method: str, compared: list[str], coded: Factor | None
) -> Iterator[tuple[Sequence[str], _Side, _Side]]:
    """For one family: the parts of each contrast's title, and its two sides."""
    count = len(settings)
    if count < 2:
        return
    names = [_title(setting, compared) for setting in settings]
    everyone = list(range(count))
    if method == "mean":
        for i in everyone:
            yield (names[i], "mean"), _Side([i]), _Side(everyone, [1 / count] * count)
        return
    if method == "poly":
        weights = orthogonal_polynomials(_positions(settings, compared, coded)) / count
        for degree, row in enumerate(weights.tolist()):
            name = _DEGREES[degree] if degree < len(_DEGREES) else f"degree {degree + 1}"
            yield (name,), _Side(everyone, row), _Side([], [])
        return
    base = 0
    if coded is not None:
        base_level = (shown(coded.levels, coded.labels)[coded.base or 0],)
        base = settings.index(base_level) if base_level in settings else 0
    pairs = {
        "pairwise": combinations(everyone, 2),
        "reference": ((base, i) for i in everyone if i != base),
        "adjacent": pairwise(everyone),
    }
    for earlier, later in pairs[method]:
        yield (names[later], names[earlier]), _Side([later]), _Side([earlier])


def _title(setting: tuple[Any, ...], compared: list[str]) -> str:
    """A setting of null is a covariate that one of several grids left as it was."""
    parts = [
        "observed" if value is None else label(value)
        for name, value in zip(compared, setting, strict=True)
        if value is not None or name not in _IDENTIFIERS
    ]
    text = ", ".join(parts)
    is_plain = len(parts) == 1 and not (text.startswith("-") or " - " in text or " / " in text)
    return text if is_plain else f"({text})"


def _positions(
    settings: list[tuple[Any, ...]], compared: list[str], coded: Factor | None
) -> Floats:
    """Where a polynomial is evaluated: at the values if they are numbers, and else evenly."""
    values = [setting[0] for setting in settings]
    if len(compared) > 1 or None in values or len(set(values)) < len(values):
        raise ModelError(
            f"method='poly' needs distinct values of one setting, and {listing(compared)} does "
            "not give them. Name one with factor=."
        )
    if coded is not None:
        codes = dict(zip(shown(coded.levels, coded.labels), coded.levels, strict=True))
        values = [codes[value] for value in values]
    is_numeric = all(isinstance(value, int | float) and isfinite(value) for value in values)
    return np.array(values if is_numeric else range(len(values)), dtype=float)


def orthogonal_polynomials(positions: Floats) -> Floats:
    """Of each degree from one up, at the positions, with a mean square of one as in Stata."""
    count = len(positions)
    centred = positions - positions.mean()
    basis = np.ones((count, count))
    for degree in range(1, count):
        polynomial = centred * basis[degree - 1]
        for _ in range(2):  # the second pass removes the rounding error of the first
            polynomial -= (basis[:degree] @ polynomial / count) @ basis[:degree]
        basis[degree] = polynomial / np.sqrt(np.mean(polynomial**2))
    return basis[1:]


def _matrix(sides: list[_Side], margins: int) -> Sparse:
    starts = np.cumsum([0, *(len(side.members) for side in sides)])
    members = np.concatenate([side.members for side in sides])
    weights = np.concatenate([side.weights for side in sides])
    return scipy.sparse.csr_array((weights, members, starts), shape=(len(sides), margins))
