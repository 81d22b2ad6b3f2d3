"""The weights that a user can ask for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from mixedord.docstrings import WEIGHT_OPTIONS, shared_parameters
from mixedord.errors import ModelError, check_choice
from mixedord.options.checks import check_column, names_checked

WeightKind = Literal["fweight", "iweight", "pweight"]
WeightScale = Literal["size", "effective"]


@dataclass(frozen=True)
class Weighting:
    """One kind of weight, by column: on the rows, and on the groups of some levels."""

    kind: WeightKind
    rows: str | None
    groups: tuple[tuple[str, str], ...] = ()  # (level, column)
    scale: WeightScale | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        names = (self.rows, *(name for _, name in self.groups))
        return tuple(dict.fromkeys(name for name in names if name is not None))


@names_checked
@shared_parameters(WEIGHT_OPTIONS)
def fweight(rows: str | None = None, *, groups: Mapping[str, str] | None = None) -> Weighting:
    """Frequency weights: how many copies there are of each row or group.

    They are whole numbers. The fit equals that of the copied data, and `nobs` counts the copies.
    Only transforms such as ``center()`` and ``bs()`` differ: they ignore the weights.

    Parameters
    ----------
    {shared}

    Returns
    -------
    Weighting
        A value for a model's ``weights=``.

    Examples
    --------
    >>> import mixedord as mo
    >>> counts = mo.datasets.students().group_by("grade", "program").len()
    >>> fit = mo.ologit("grade ~ program", counts, weights=mo.fweight("len"))
    >>> counts.height, fit.nobs
    (15, 2000)
    """
    return _weighting("fweight", rows, groups)


@names_checked
@shared_parameters(WEIGHT_OPTIONS)
def iweight(rows: str | None = None, *, groups: Mapping[str, str] | None = None) -> Weighting:
    """Importance weights: they multiply the log likelihood's terms, and do nothing else.

    Parameters
    ----------
    {shared}

    Returns
    -------
    Weighting
        A value for a model's ``weights=``.

    Examples
    --------
    >>> import mixedord as mo
    >>> weights = mo.iweight("student_weight")
    >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(), weights=weights)
    >>> round(fit.params["pretest"], 2), fit.e["vce"]
    (0.82, 'oim')
    """
    return _weighting("iweight", rows, groups)


@names_checked
@shared_parameters(WEIGHT_OPTIONS)
def pweight(
    rows: str | None = None,
    *,
    groups: Mapping[str, str] | None = None,
    scale: WeightScale | None = None,
) -> Weighting:
    """Sampling weights: one over the chance of selection, given that of the enclosing group.

    The standard errors are robust. In a mixed model the size of the weights below the top level
    changes the estimates, so do not pass a final weight as the rows' weight.

    Parameters
    ----------
    {shared}
    scale : {"size", "effective"}, optional
        Rescale the weights below the top level, so that within each group they sum to their
        number, or to their effective number, (sum of w)^2 / (sum of w^2). By default nothing is
        rescaled.

    Returns
    -------
    Weighting
        A value for a model's ``weights=``.

    Examples
    --------
    >>> import mixedord as mo
    >>> weights = mo.pweight("student_weight", groups={"school": "school_weight"}, scale="size")
    >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students(), weights=weights)
    >>> round(fit.params["pretest"], 2), fit.e["vce"]
    (0.91, 'robust')
    """
    if scale is not None:
        check_choice("scale", scale, ("size", "effective"))
    return _weighting("pweight", rows, groups, scale)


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


def _weighting(
    kind: WeightKind, rows: str | None, groups: object, scale: WeightScale | None = None
) -> Weighting:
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
    return Weighting(kind, rows, pairs, scale)
