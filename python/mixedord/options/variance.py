"""The variance estimators that a user can ask for."""

from dataclasses import dataclass
from typing import Literal, get_args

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


VceName = Literal["oim", "opg", "robust", "bootstrap", "jackknife"]
Vce = VceName | Estimator


@names_checked
def cluster(column: str) -> Estimator:
    """Robust standard errors that allow any dependence within clusters.

    Parameters
    ----------
    column : str
        The column of cluster ids. In a mixed model, top-level groups must nest within clusters.

    Returns
    -------
    Estimator
        A value for a model's ``vce=``.

    Examples
    --------
    >>> import mixedord as mo
    >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(), vce=mo.cluster("school"))
    >>> round(fit.std_errors["pretest"], 3), fit.e["N_clust"]
    (0.087, 40)
    """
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
    """Standard errors from refits to resamples of the rows, top-level groups or clusters.

    A replicate fails if it does not converge, or loses a category or a level. Failures are left
    out, warned of, and counted in ``fit.e["N_misreps"]``.

    Parameters
    ----------
    reps : int, default 50
        The number of replicates. Percentile and bias-corrected intervals need about 1,000.
    cluster : str, optional
        The column of clusters to resample, in place of the rows or top-level groups.
    strata : str, optional
        The column of strata, each of which is resampled by itself.
    seed : int, optional
        It repeats the result. By default one is drawn, and kept in ``fit.e["seed"]``.
    bayesian : bool, default False
        True reweights the units by a flat Dirichlet draw, and so never loses one.
    mse : bool, default False
        True takes deviations from the estimates, and not from the replicates' mean.

    Returns
    -------
    Estimator
        A value for a model's ``vce=``.

    Examples
    --------
    >>> import mixedord as mo
    >>> vce = mo.bootstrap(100, cluster="school", seed=1)
    >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(), vce=vce)
    >>> round(fit.std_errors["pretest"], 1), fit.e["N_reps"]
    (0.1, 100)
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
    """Standard errors from refits without each row, top-level group or cluster in turn.

    With G units, the statistics are t on G - 1 degrees of freedom.

    Parameters
    ----------
    cluster : str, optional
        The column of clusters to leave out, in place of the rows or top-level groups.
    mse : bool, default False
        True takes deviations from the estimates, and not from the replicates' mean.

    Returns
    -------
    Estimator
        A value for a model's ``vce=``.

    Examples
    --------
    >>> import mixedord as mo
    >>> vce = mo.jackknife(cluster="school")
    >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(), vce=vce)
    >>> round(fit.std_errors["pretest"], 3), fit.e["N_reps"]
    (0.088, 40)
    """
    check_column("cluster=", cluster)
    return Estimator("jackknife", cluster, mse=check_flag("mse", mse))


def as_estimator(given: object) -> Estimator:
    if isinstance(given, Estimator):
        return given
    if isinstance(given, str) and given.startswith("cluster"):
        raise ModelError("Clustered errors need their column: vce=mo.cluster('id').")
    check_choice("vce", given, get_args(VceName))
    return Estimator(str(given))
