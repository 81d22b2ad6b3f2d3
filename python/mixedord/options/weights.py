"""The weights that a user can ask for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from mixedord.errors import ModelError, check_choice
from mixedord.options.checks import check_column, names_checked

Scale = Literal["size", "effective"]


@dataclass(frozen=True)
class Weighting:
    """One kind of weight, by column: on the rows, and on the groups of some levels."""

    kind: Literal["fweight", "iweight", "pweight"]
    rows: str | None
    groups: tuple[tuple[str, str], ...] = ()  # (level, column)
    scale: Scale | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        names = (self.rows, *(name for _, name in self.groups))
        return tuple(dict.fromkeys(name for name in names if name is not None))


@names_checked
def fweight(rows: str | None = None, *, groups: Mapping[str, str] | None = None) -> Weighting:
    """Frequency weights: how many copies there are of each row, and of each group of a level."""
    return Weighting("fweight", rows, _checked("fweight", rows, groups))


@names_checked
def iweight(rows: str | None = None, *, groups: Mapping[str, str] | None = None) -> Weighting:
    """Importance weights: they multiply the log likelihood's terms, and do nothing else."""
    return Weighting("iweight", rows, _checked("iweight", rows, groups))


@names_checked
def pweight(
    rows: str | None = None, *, groups: Mapping[str, str] | None = None, scale: Scale | None = None
) -> Weighting:
    """Sampling weights: one over the chance of selection, given that of the enclosing group.

    `scale` makes the weights within each group sum to their number ("size") or to their
    effective number ("effective"). The standard errors are robust.
    """
    if scale is not None:
        check_choice("scale", scale, ("size", "effective"))
    return Weighting("pweight", rows, _checked("pweight", rows, groups), scale)


def check_weighting(given: object) -> None:
    if isinstance(given, Weighting):
        return
    if isinstance(given, list | tuple) and any(isinstance(each, Weighting) for each in given):
        raise ModelError(_ONE_KIND)
    name = given if isinstance(given, str) else "w"
    raise ModelError(
        f"weights= needs a column and the kind of weight: mo.pweight({name!r}) for sampling "
        f"weights, mo.fweight({name!r}) for counts, or mo.iweight({name!r})."
    )


_ONE_KIND = (
    "A model takes only one kind of weight, because the kinds imply different variances. Give "
    "every level's column in one call: mo.pweight('w1', groups={'school': 'w2'})."
)


def _checked(kind: str, rows: object, groups: object) -> tuple[tuple[str, str], ...]:
    check_column(f"mo.{kind}()", rows)
    if groups is not None and not isinstance(groups, Mapping):
        raise ModelError("groups= takes a column for each level, such as {'school': 'w2'}.")
    pairs = tuple((groups or {}).items())
    for level, name in pairs:
        if isinstance(name, Weighting):
            raise ModelError(_ONE_KIND)
        check_column(f"groups[{level!r}]", name, optional=False)
    if rows is None and not pairs:
        raise ModelError(f"mo.{kind}() needs a column of row weights, or groups=, or both.")
    return pairs
