"""The other programs that fits are timed against. Each gives its seconds and its slopes.

A peer's time leaves out reading and converting the data; ours does not.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from time import perf_counter

import numpy as np
import polars as pl
from scipy import optimize, special
from workloads import COVARIATES

Timed = tuple[float, np.ndarray]
MISSING: Timed = (np.nan, np.full(len(COVARIATES), np.nan))
_R_LIMIT = 900  # seconds


def in_r(
    package: str, call: str, data: pl.DataFrame, slopes: str = 'coef(fit)[paste0("x", 0:9)]'
) -> Timed:
    """`call` fits the data frame d, in which y, g and t are factors. `slopes` reads its fit."""
    if shutil.which("Rscript") is None:
        return MISSING
    script = f"""
        suppressMessages(library({package}))
        d <- read.csv("d.csv")
        for (name in intersect(c("y", "g", "t"), names(d))) d[[name]] <- factor(d[[name]])
        seconds <- system.time(fit <- {call})[["elapsed"]]
        cat("\\n", seconds, format({slopes}, digits = 12))
    """
    with tempfile.TemporaryDirectory() as folder:
        data.write_csv(Path(folder, "d.csv"), float_precision=10)
        Path(folder, "fit.R").write_text(script)
        try:
            done = subprocess.run(
                ["Rscript", "fit.R"], cwd=folder, capture_output=True, timeout=_R_LIMIT, check=True
            )
        except (subprocess.TimeoutExpired, subprocess.CalledProcessError):
            return MISSING
    seconds, *found = map(float, done.stdout.splitlines()[-1].split())
    return seconds, np.array(found)


def _timed(call: Callable[[], np.ndarray]) -> Timed:
    start = perf_counter()
    slopes = call()
    return perf_counter() - start, slopes


def _matrix(data: pl.DataFrame) -> np.ndarray:
    return data.select(COVARIATES).to_numpy(order="fortran")


def edi_mixed(data: pl.DataFrame, link: str) -> Timed:
    from edi_kernels import fast_ordinal_clmm

    data = data.sort("g")
    x, y, g = _matrix(data), *(data[name].cast(pl.Int32).to_numpy() for name in ("y", "g"))
    return _timed(lambda: fast_ordinal_clmm(x, y, g, int(y.max()), 0, link)["b"])


def edi_plain(data: pl.DataFrame) -> Timed:
    from edi_kernels import fast_ordinal_regression

    x, y = _matrix(data), data["y"].cast(pl.Float64).to_numpy()
    return _timed(lambda: fast_ordinal_regression(x, y)["b"])


def gpboost_censored(data: pl.DataFrame) -> Timed:
    """Its censored normal also estimates a power of the outcome, which is one in these data."""
    import gpboost

    x, y, g = (
        np.c_[_matrix(data), np.ones(data.height)],
        data["censored"].to_numpy(),
        data["g"].to_numpy(),
    )

    def fit() -> np.ndarray:
        model = gpboost.GPModel(group_data=g, likelihood="zero_censored_power_transformed_normal")
        model.fit(y=y, X=x)
        return np.asarray(model.get_coef(std_err=True))[0, :-1]

    return _timed(fit)


def numpy_mprobit(data: pl.DataFrame) -> Timed:
    """The same 30 nodes, vectorized, with an analytic gradient under BFGS. The slopes are the
    second outcome's against the first."""
    x, y = np.c_[_matrix(data), np.ones(data.height)], data["y"].to_numpy()
    rows, outcomes = np.arange(len(y)), y.max() + 1
    nodes, weights = special.roots_hermitenorm(30)
    rivals = np.arange(outcomes - 1) + (np.arange(outcomes - 1) >= y[:, None])

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        etas = np.c_[np.zeros(len(y)), x @ flat.reshape(x.shape[1], -1)]
        z = (etas[rows, y, None] - etas[rows[:, None], rivals])[:, :, None] + nodes
        below = special.ndtr(z)
        terms = below.prod(axis=1) * weights
        total = terms.sum(axis=1)
        by_lead = np.einsum("ijk,ik->ij", np.exp(-z * z / 2) / below, terms) / total[:, None]
        by_eta = np.zeros_like(etas)
        by_eta[rows[:, None], rivals], by_eta[rows, y] = -by_lead, by_lead.sum(axis=1)
        return -np.log(total).mean(), -(x.T @ by_eta[:, 1:]).ravel() / len(y) / np.sqrt(2 * np.pi)

    def fit() -> np.ndarray:
        found = optimize.minimize(
            loss, np.zeros(x.shape[1] * (outcomes - 1)), jac=True, method="BFGS"
        )
        return found.x.reshape(x.shape[1], -1)[:-1, 0]

    return _timed(fit)
