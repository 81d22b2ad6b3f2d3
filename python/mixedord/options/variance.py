"""The variance estimators that a user can ask for."""

from dataclasses import dataclass
from typing import Literal

from mixedord.errors import ModelError, check_choice
from mixedord.options.checks import check_column, check_count, check_flag, names_checked

MOST_REPLICATES = 1_000_000


@dataclass(frozen=True)
class Estimator:
    kind: str
    cluster: str | None = None
    strata: str | None = None
    reps: int = 50
    seed: int | None = None
    bayesian: bool = False
    mse: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for name in (self.cluster, self.strata) if name is not None)


Vce = Literal["oim", "opg", "robust", "bootstrap", "jackknife"] | Estimator


@names_checked
def cluster(column: str) -> Estimator:
    """Robust standard errors that allow any dependence within the clusters in `column`."""
    check_column("mo.cluster()", column, optional=False)
    return Estimator("cluster", column)


@names_checked
def bootstrap(
    reps: int = 50,
    *,
    cluster: str | None = None,
    strata: str | None = None,
    seed: int | None = None,
    bayesian: bool = False,
    mse: bool = False,
) -> Estimator:
    """Refit to `reps` resamples of the rows, the top-level groups or the clusters.

    `bayesian` reweights them by a flat Dirichlet draw instead. `mse` measures the spread about
    the estimates, and not about the mean of the draws.
    """
    check_column("cluster=", cluster)
    check_column("strata=", strata)
    return Estimator(
        "bootstrap",
        cluster,
        strata,
        check_count("reps", reps, 2, MOST_REPLICATES),
        None if seed is None else check_count("seed", seed, 0),
        check_flag("bayesian", bayesian),
        check_flag("mse", mse),
    )


@names_checked
def jackknife(*, cluster: str | None = None, mse: bool = False) -> Estimator:
    """Refit without each row, top-level group or cluster in turn."""
    check_column("cluster=", cluster)
    return Estimator("jackknife", cluster, mse=check_flag("mse", mse))


def as_estimator(given: object) -> Estimator:
    if isinstance(given, Estimator):
        return given
    if isinstance(given, str) and given.startswith("cluster"):
        raise ModelError("Clustered errors need their column: vce=mo.cluster('id').")
    check_choice("vce", given, ("oim", "opg", "robust", "bootstrap", "jackknife"))
    return Estimator(str(given))
