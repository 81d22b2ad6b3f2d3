"""The options of margins, checked against a model's variables."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any, NamedTuple

from mixedord.design.info import Scalar
from mixedord.errors import ModelError, Notes, listing, suggestion
from mixedord.postestimation.margins.covariates import Covariate
from mixedord.predict.request import as_list, is_list

MAX_MARGINS = 100_000

ColumnNames = str | Iterable[str] | None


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


def check_grid(known: Mapping[str, Covariate], at: object) -> dict[str, list[Scalar]]:
    if not isinstance(at, Mapping | None):
        raise ModelError("at= must map names to values, such as at={'age': [30, 40]}.")
    grid = {}
    for name, given in (at or {}).items():
        covariate = _find(known, name, "at")
        values = islice(given, MAX_MARGINS + 1) if is_list(given) else [given]
        grid[name] = [covariate.check(value) for value in values]
        if not grid[name]:
            raise ModelError(f"at= gives no values for {name!r}.")
    return grid


def check_effects(
    known: Mapping[str, Covariate], dydx: ColumnNames, grid: Mapping[str, object], notes: Notes
) -> list[Effect]:
    names = check_names("dydx", dydx)
    if names == ["*"]:
        usable = [x for x in known.values() if x.in_term]
        if steps := [x.name for x in usable if not (x.smooth or x.discrete)]:
            notes.add(
                f"The model is a step function of {listing(steps)}, so it has no slope there."
            )
        # A factor that at= sets cannot change as well.
        names = [x.name for x in usable if (x.name not in grid if x.discrete else x.smooth)]
    wanted = []
    for name in names:
        covariate = _find(known, name, "dydx")
        if covariate.discrete and name in grid:
            raise ModelError(
                f"The factor {covariate.name!r} cannot be both changed by dydx= and fixed by at=."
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
