"""The options of margins, checked against a model's variables."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

from mixedord.design.expressions import columns_read
from mixedord.design.info import Scalar
from mixedord.errors import ModelError, Notes, listing, suggestion
from mixedord.postestimation.margins.covariates import Covariate
from mixedord.predict.request import as_list, is_list

MAX_MARGINS = 100_000

ColumnNames = str | Iterable[str] | None
Grid = dict[str, list[Scalar]]  # the values that some covariates take, in every combination


class Effect(NamedTuple):
    """A derivative, or with a `label` the change to `level` from the base."""

    covariate: Covariate
    level: Scalar | None = None
    label: str | None = None


def named_columns(over: ColumnNames, bounds: object) -> list[str]:
    """The columns that these options read, beyond the model's own."""
    ends = bounds if isinstance(bounds, tuple | list) else ()
    return [*check_names("over", over), *(end for end in ends if isinstance(end, str))]


def check_names(option: str, given: Any) -> list[str]:
    names = [] if given is None else as_list(given)
    if not all(isinstance(name, str) for name in names):
        raise ModelError(f"{option}={given!r:.60} must be a name or a list of names.")
    return list(dict.fromkeys(names))


def _find(known: Mapping[str, Covariate], name: object, option: str) -> Covariate:
    if name not in known:
        hint = suggestion(name, known) if known else "It has none."
        raise ModelError(f"{option}= names {name!r}, which is not a covariate of the model. {hint}")
    return known[str(name)]


def check_grids(known: Mapping[str, Covariate], at: object, levels: ColumnNames) -> list[Grid]:
    """Each grid of `at`, after all the levels of the factors in `levels`."""
    every_level: Grid = {}
    for name in check_names("levels", levels):
        factor = _find(known, name, "levels").factor
        if factor is None:
            raise ModelError(
                f"levels= names {name!r}, which is not a factor of the model. Give its values in "
                f"at=, or fit it as C({name})."
            )
        every_level[name] = list(factor.levels)
    given: list[Any] = (
        list(islice(at, MAX_MARGINS + 1)) if isinstance(at, Iterable) and is_list(at) else [at]
    )
    if at is None:
        given = [{}]
    if not given or not all(isinstance(grid, Mapping) for grid in given):
        raise ModelError(
            "at= must map names to values, such as at={'age': [30, 40]}, or be a list of such."
        )
    grids = [_grid(known, grid) for grid in given]
    if both := [name for name in every_level if any(name in grid for grid in grids)]:
        raise ModelError(f"Both levels= and at= set {listing(both)}. Keep one.")
    return [every_level | grid for grid in grids]


def _grid(known: Mapping[str, Covariate], at: Mapping[str, Any]) -> Grid:
    grid = {}
    for name, given in at.items():
        covariate = _find(known, name, "at")
        values = islice(given, MAX_MARGINS + 1) if is_list(given) else [given]
        grid[name] = [covariate.check(value) for value in values]
        if not grid[name]:
            raise ModelError(f"at= gives no values for {name!r}.")
    return grid


def free_factors(known: Mapping[str, Covariate], fixed: Collection[str]) -> list[Covariate]:
    """The factors that are not `fixed`, and are not computed from a column that is."""
    return [
        x
        for x in known.values()
        if x.factor and {x.name, *columns_read(x.factor.source)}.isdisjoint(fixed)
    ]


def check_effects(
    known: Mapping[str, Covariate],
    dydx: ColumnNames,
    grids: Sequence[Grid],
    elasticity: str | None,
    notes: Notes,
) -> list[Effect]:
    names = check_names("dydx", dydx)
    fixed = {name for grid in grids for name in grid}
    is_proportional = elasticity in ("eyex", "dyex")
    if elasticity and dydx is None:
        raise ModelError(f"elasticity={elasticity!r} needs the covariates in dydx=.")
    if names == ["*"]:
        usable = [x for x in known.values() if x.in_term]
        if steps := [x.name for x in usable if not (x.smooth or x.discrete)]:
            notes.add(
                f"The model is a step function of {listing(steps)}, so it has no slope there."
            )
        if is_proportional and (factors := [x.name for x in usable if x.discrete]):
            notes.add(f"Factors cannot change in proportion, which leaves out {listing(factors)}.")
            fixed.update(factors)
        # A factor that at= sets cannot change as well.
        names = [x.name for x in usable if (x.name not in fixed if x.discrete else x.smooth)]
    wanted = []
    for name in names:
        covariate = _find(known, name, "dydx")
        if covariate.discrete and name in fixed:
            raise ModelError(
                f"The factor {covariate.name!r} cannot be both changed by dydx= and fixed by at= "
                "or levels=."
            )
        if covariate.discrete and is_proportional:
            raise ModelError(
                f"The factor {name!r} cannot change in proportion, as elasticity={elasticity!r} "
                "needs. Use 'eydx' for the proportional change in the outcome."
            )
        if covariate.discrete:
            wanted += [Effect(covariate, *change) for change in covariate.changes()[1]]
        elif covariate.smooth:
            wanted.append(Effect(covariate))
        else:
            raise ModelError(
                f"The model is a step function of {covariate.name!r}, so its slope says nothing. "
                "Compare two values with at=."
            )
    if dydx is not None and not wanted:
        raise ModelError(f"dydx={dydx!r} leaves no covariate that can change. Leave it out.")
    return wanted
