"""Variances from the units' scores: the outer product, and the robust and clustered sandwich."""

import numpy as np

from mixedord.errors import DataError
from mixedord.results import VcovInfo
from mixedord.vcov.factored import FactoredCovariance
from mixedord.vcov.fitted import FittedLikelihood, VcovResult

_SINGULAR = 1e-10  # the ratio of the least eigenvalue to the largest
_MOVES = 1e-3  # an estimate moves along a direction that has this share of its standard error


def outer_product(fitted: FittedLikelihood) -> VcovResult:
    # In units of the observed information the eigenvalues are near one, unless scores are too few.
    values, vectors = np.linalg.eigh(
        fitted.root.T @ fitted.objective.outer(fitted.free_params) @ fitted.root
    )
    moves = fitted.jacobian @ fitted.root @ vectors
    singular = values <= _SINGULAR * values.max(initial=0.0)
    # On a boundary the scores vanish in some direction, but no estimate moves along it.
    if (np.abs(moves[:, singular]) > _MOVES * np.linalg.norm(moves, axis=1, keepdims=True)).any():
        raise DataError(
            f"The outer product of the scores is singular, with {fitted.units.count():,.0f} "
            f"independent units for {len(values)} parameters. Use vce='oim'."
        )
    half = moves[:, ~singular] / np.sqrt(values[~singular])
    return VcovResult(FactoredCovariance(half), VcovInfo("opg", "OPG"))


def robust(fitted: FittedLikelihood, frequency: bool, level: str | None) -> VcovResult:
    """Over the rows, or over the groups of the top `level`."""
    count = fitted.units.count()
    check_enough(count, "vce='robust'", level)
    # A unit with a frequency weight w is w units; with any other, its score is w times as large.
    meat = fitted.objective.outer(fitted.free_params, 1 if frequency else 2)
    clusters = None if level is None else round(count)
    info = VcovInfo("robust", "Robust", cluster=level, clusters=clusters)
    return VcovResult(fitted.sandwich(meat * count / (count - 1)), info)


def clustered(fitted: FittedLikelihood, name: str) -> VcovResult:
    kernel_params, jacobian = fitted.space.to_kernel(fitted.free_params)
    _, totals = fitted.units.cluster_totals(fitted.objective.kernel, kernel_params, name)
    totals = totals @ jacobian
    count = len(totals)
    check_enough(count, "vce=mo.cluster()", name)
    info = VcovInfo("cluster", "Robust", cluster=name, clusters=count)
    return VcovResult(fitted.sandwich(totals.T @ totals * count / (count - 1)), info)


def check_enough(count: float, option: str, name: str | None) -> None:
    if count < 2:
        where = "the data have" if name is None else f"{name!r} has"
        raise DataError(f"{option} needs at least two clusters, and {where} only one.")
