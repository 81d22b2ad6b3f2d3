"""Fit awkward designs at default options, and judge each fit against a slow reference.

The reference has many integration points and many random starts, and owes nothing to the verdict.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from time import process_time

import numpy as np
import polars as pl
from awkward_designs import KINDS

import mixedord as mo
from mixedord.estimation.estimates import examine
from mixedord.estimation.optimizer import maximize
from mixedord.estimation.solver import Solved, Solver
from mixedord.likelihood.integration import Integration
from mixedord.parameters.latent import error_variance

STARTS = 8
# By dimensions: the points with which the starts are followed, and those of the reference.
POINTS = {1: (32, 256), 2: (8, 40), 3: (5, 16)}
WRONG = 0.25  # standard errors
# A parameter with this standard error, in units of its own column, is not bounded by the data.
UNBOUNDED = 30
ROUGH = mo.Maximize(iterate=40, ltolerance=1.0, nrtolerance=1e-4)
FULL = mo.Maximize(iterate=60)


def climb(solver: Solver, start: np.ndarray, points: int, options: mo.Maximize) -> Solved | None:
    parameter_map = solver.reported.parameter_map
    rule = Integration("mvaghermite" if parameter_map.blocks else "laguerre", points)
    objective = solver.objective(parameter_map, rule=rule)
    try:
        return Solved(parameter_map, objective, maximize(objective, start, options), rule)
    except mo.ModelError:  # an impossible start
        return None


def random_start(solver: Solver, rng: np.random.Generator) -> np.ndarray:
    parameter_map = solver.reported.parameter_map
    start = solver.start.copy()
    error = error_variance(parameter_map, start)
    for block, own in zip(parameter_map.blocks, parameter_map.block_slices, strict=True):
        size = len(block.effects)
        root = np.linalg.cholesky(error * block.typical) @ rng.normal(size=(size, size))
        root *= np.exp(rng.uniform(-3, 1.5, size))
        start[own] = block.structure.nearest(root @ root.T)
    scale = parameter_map.indices("scale")
    start[scale] = rng.normal(0, 0.8, len(scale))
    return start


def reference(solver: Solver, fitted: Solved, rng: np.random.Generator) -> Solved:
    """The highest maximum from the fit's own end and from random starts, under many points."""
    parameter_map = solver.reported.parameter_map
    rough, fine = POINTS.get(sum(solver.model.dims), (16, 48))
    if len(solver.model.statistics.censoring) and not solver.model.statistics.censoring[1:].any():
        rough = fine = 5  # exact for point data
    ends = [fitted.optimum.free]
    values = []
    concave = not (parameter_map.blocks or len(parameter_map.scale))
    for start in [ends[0], *(random_start(solver, rng) for _ in range(0 if concave else STARTS))]:
        if end := climb(solver, start, rough, ROUGH):
            if values and end.optimum.value > max(values) + 1e-2 * end.objective.weight:
                ends[1:] = [end.optimum.free]
            values.append(end.optimum.value)
    finished = filter(None, (climb(solver, end, fine, FULL) for end in ends))
    return max(finished, key=lambda solved: solved.optimum.value)


def standard_errors(solver: Solver, solved: Solved, sampled: bool) -> tuple[np.ndarray, ...]:
    """The estimates and their standard errors, which are robust under sampling weights."""
    estimates = examine(solved, solver.space)
    covariance = estimates.inverse
    if sampled:
        covariance = covariance @ solved.objective.outer(solved.optimum.free, 2) @ covariance
    return estimates.values, np.sqrt(estimates.vcov(covariance).diagonal().clip(0))


def is_well_posed(solver: Solver, solved: Solved) -> bool:
    """Whether the reference ended at a maximum that bounds every parameter."""
    optimum = solved.optimum
    if not optimum.converged or optimum.frozen:
        return False
    estimates = examine(solved, solver.space)
    if estimates.unknown.any():
        return False
    jacobian = estimates.jacobian
    variances = np.einsum("ij,ij->i", jacobian @ estimates.inverse, jacobian)
    # Weights that are not counts have no scale of their own.
    variances *= min(solved.objective.weight, 1.0)
    return bool((variances <= (UNBOUNDED * np.linalg.norm(jacobian, axis=1)) ** 2).all())


def judge(job: tuple[int, int]) -> dict[str, object] | None:
    warnings.simplefilter("ignore")
    kind, seed = list(KINDS)[job[0]], job[1]
    rng = np.random.default_rng(job)
    case = kind(rng)
    started = process_time()
    try:
        fit = case.model(case.formula, case.data, threads=1, **case.options)
    except mo.DataError:  # such as an outcome with one category
        return None
    row = {"design": kind.__name__.replace("_", " "), "seed": seed, "status": fit.status}
    row |= {"warned": bool(fit._results.warnings), "seconds": process_time() - started}
    if not case.identified:
        return row | {"posed": False, "off": np.inf}
    estimation = fit._kept.estimation
    best = reference(estimation.solver, estimation.solved, rng)
    if not is_well_posed(estimation.solver, best):
        return row | {"posed": False, "off": np.inf}
    values, errors = standard_errors(estimation.solver, best, fit._results.pseudolikelihood)
    errors = np.fmax(errors, np.where(errors > 0, 0, list(fit.std_errors.values())))
    gaps = np.abs(np.array(list(fit.params.values())) - values)[errors > 0] / errors[errors > 0]
    return row | {"posed": True, "off": float(gaps.max())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=20_500)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--design", choices=[kind.__name__ for kind in KINDS], help="only this one")
    parser.add_argument("--save", metavar="PARQUET", help="keep a row for each fit")
    arguments = parser.parse_args()
    jobs = [
        (kind, arguments.first + number)
        for kind, (design, share) in enumerate(KINDS.items())
        if arguments.design in (None, design.__name__)
        for number in range(round(share * arguments.fits))
    ]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        fits = pl.DataFrame(list(filter(None, pool.map(judge, jobs, chunksize=20))))
    if arguments.save:
        fits.write_parquet(arguments.save)
    silent = (pl.col("off") > WRONG) & ~pl.col("warned")
    alarm = pl.col("posed") & pl.col("warned")
    table = (
        pl.concat([fits, fits.with_columns(design=pl.lit("all"))])
        .group_by("design", maintain_order=True)
        .agg(
            pl.len().alias("fits"),
            silent.sum().alias("wrong, with no warning"),
            pl.col("posed").sum().alias("well posed"),
            alarm.sum().alias("well posed, but warned of"),
        )
    )
    with pl.Config(
        tbl_formatting="MARKDOWN",
        tbl_rows=-1,
        tbl_hide_column_data_types=True,
        tbl_hide_dataframe_shape=True,
        fmt_str_lengths=40,
    ):
        print(table, fits.filter(silent | alarm), sep="\n\n")


if __name__ == "__main__":
    main()
