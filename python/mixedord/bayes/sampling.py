"""From a fit to its posterior: the options, the chains, and the warnings about them."""

import secrets
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mixedord.arrays import Flags, Floats
from mixedord.bayes import accuracy
from mixedord.bayes.defaults import check_defaults
from mixedord.bayes.diagnostics import diagnose
from mixedord.bayes.draws import DrawSource
from mixedord.bayes.mode import dispersed_start, find_mode, possible_start
from mixedord.bayes.posterior import Posterior
from mixedord.bayes.target import Target
from mixedord.errors import ModelError, Notes, listing, warn
from mixedord.estimation.data import LocalData
from mixedord.estimation.pipeline import Estimation
from mixedord.estimation.training import Training
from mixedord.options.checks import check_count, check_flag, check_number
from mixedord.progress import Progress
from mixedord.results import Draws, Results

_MOST_KEPT = 10**9  # numbers, which take 8 GB
_MAX_TREE_DEPTH = 10  # doublings of a trajectory, as in Stan
_MOST_CUT_SHORT = 0.01  # the share of trajectories that may reach that depth without a note
# As Vehtari et al. (2021) advise.
_GREATEST_R_HAT = 1.01
_LEAST_EFFECTIVE = 400
# Sampling starts again if its draws show the quadrature too coarse, or cutpoints crossing.
_MOST_RUNS = 3


class _Settings(NamedTuple):
    chains: int
    warmup: int
    draws: int
    target_accept: float
    seed: int
    threads: int
    progress: bool | None


def bayes(
    results: Results,
    training: Training,
    priors: Mapping[str, str] | None = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    warmup: int = 400,
    target_accept: float = 0.8,
    threads: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """`Fit.bayes` describes the options."""
    estimation = training.estimation
    draws = check_count("draws", draws, 10)
    chains = check_count("chains", chains, 1, 1000)
    warmup = check_count("warmup", warmup, 20, _MOST_KEPT)
    seed = secrets.randbits(32) if seed is None else check_count("seed", seed, 0)
    if not 0 < check_number("target_accept", target_accept) < 1:
        raise ModelError(f"target_accept={target_accept!r} must be between 0 and 1, such as 0.95.")
    fit_options = estimation.specification.options
    threads = fit_options.get("threads") if threads is None else threads
    threads = 0 if threads is None else check_count("threads", threads, 1)  # 0 is every core
    progress = fit_options.get("progress") if progress is None else check_flag("progress", progress)
    if draws * chains * len(results.parameters) > _MOST_KEPT:
        raise ModelError(
            f"{chains:,} chains of {draws:,} draws are too many to keep. Lower draws=."
        )
    notes = Notes()
    _repeat_warnings(results, notes)
    _check_likelihood(results, estimation, notes)

    target = Target(estimation, priors)
    settings = _Settings(chains, warmup, draws, target_accept, seed, threads, progress)
    points, statistics = _checked_draws(estimation, target, settings, notes)
    values = target.values(points)
    diagnostics = np.array([diagnose(each) for each in values.transpose(2, 0, 1)])
    model = replace(
        results,
        parameters=target.subspace.parameters,
        intmethod=results.intmethod and target.integration.method,
        intpoints=results.intpoints and target.integration.points,
        intrule=target.integration.name,
        effects=(),
        vcov_info=replace(results.vcov_info, df=None, uncertainty=None),
    )
    record = Draws(model, values, statistics, diagnostics, target.priors.listed(), warmup, seed)
    converged = _check_chains(record, notes)
    check_defaults(results, target.priors, record.flat, notes)
    for warning in notes.warnings:
        warn(warning)
    model = replace(
        model,
        # A posterior needs no maximum, so the chains decide its status and the fit does not.
        status="converged" if converged else "stopped",
        converged=converged,
        notes=tuple(notes.sentences),
        warnings=tuple(notes.warnings),
    )
    source = DrawSource(training, target, np.concatenate(points))
    return Posterior(replace(record, model=model), source)


def _checked_draws(
    estimation: Estimation, target: Target, settings: _Settings, notes: Notes
) -> tuple[Floats, Floats]:
    """The points and the sampler's statistics, both (chains, draws, any)."""
    solver = estimation.solver
    fitted = estimation.solved.integration
    for run in range(1, _MOST_RUNS + 1):
        points, statistics = _sample(estimation, target, settings)
        flat = np.concatenate(points)
        probes = flat[:: max(len(flat) // accuracy.PROBES, 1)]
        error = accuracy.integration_error(solver, target, probes)
        finer = None
        if error is not None and error > accuracy.TOLERATED:
            finer = accuracy.finer_rule(solver, estimation.solved, target.integration)
        crossing = 0
        if target.order.can_cross:
            crossing = sum(target.order.learn(target.kernel_params(point)) for point in flat)
        if run == _MOST_RUNS or not (finer or crossing):
            break
        target.integration = finer or target.integration
        target.record()
    accuracy.describe(fitted, target.integration, error, notes)
    if crossing:
        notes.warn(
            f"In {crossing:,} of {len(flat):,} draws the cutpoints cross in some row, which gives "
            "a category a negative probability. Merge rare categories, or use fewer nominal= terms."
        )
    return points, statistics


def _sample(estimation: Estimation, target: Target, settings: _Settings) -> tuple[Floats, Floats]:
    chains, warmup, draws, target_accept, seed, threads, progress = settings
    random = np.random.default_rng(seed)
    mode, scale = _place(estimation, target, random, threads)
    evaluate = partial(target.density(mode).evaluate, threads=threads)
    starts = [
        (dispersed_start(evaluate, mode, scale, stream), int(stream.integers(2**63)))
        for stream in random.spawn(chains)
    ]
    schedule = (warmup, draws, target_accept, _MAX_TREE_DEPTH)
    with Progress("bayes", progress, chains * (warmup + draws)) as bar:
        shown = 0

        def report(done: int) -> None:
            nonlocal shown
            for _ in range(shown, done):
                bar.advance()
            shown = done

        sampled = target.density(mode).sample(
            mode, scale.ravel(), starts, schedule, threads, report
        )
    points, statistics = (np.reshape(x, (chains, draws, -1)) for x in zip(*sampled, strict=True))
    return points, statistics


def _place(
    estimation: Estimation, target: Target, random: np.random.Generator, threads: int
) -> tuple[Floats, Floats]:
    """The mode and the scale, after giving the target as many points as it needs around them."""
    solver = estimation.solver
    mode = target.start
    normal = np.random.default_rng(0).standard_normal((accuracy.PROBES, len(mode)))
    while True:
        evaluate = partial(target.density(mode).evaluate, threads=threads)
        start = possible_start(evaluate, mode, random)
        mode, scale = find_mode(evaluate, start, solver.model.statistics.weight)
        finer = accuracy.finer_rule(solver, estimation.solved, target.integration)
        if finer is None:
            return mode, scale
        error = accuracy.integration_error(solver, target, mode + normal @ scale.T)
        if error is None or error <= accuracy.AIMED:
            return mode, scale
        target.use(finer)


def _repeat_warnings(fit: Results, notes: Notes) -> None:
    """Each with its origin, since it is repeated again under margins and tables."""
    origin = "That was said of the maximum-likelihood fit, whose model the posterior shares."
    if fit.status in ("separated", "unidentified"):
        origin = (
            "That was said of the maximum-likelihood fit. Where the data do not determine a "
            "parameter, its posterior rests on its prior."
        )
    for sentence in fit.warnings:
        notes.warn(f"{sentence} {origin}")


def _check_likelihood(results: Results, estimation: Estimation, notes: Notes) -> None:
    if not isinstance(estimation.solver.data, LocalData):
        raise ModelError(
            "bayes() needs thousands of passes over the rows, so it runs on one machine. Fit "
            "without client=, on a sample if need be."
        )
    if estimation.specification.options.get("survey") or results.stored.get("wtype") == "pweight":
        raise ModelError(
            "Sampling weights and survey designs give a pseudolikelihood, whose posterior has the "
            "wrong spread. Fit without them for bayes(), or use the fit's own standard errors."
        )
    if results.stored.get("wtype") == "iweight":
        notes.add("The importance weights count as numbers of observations.")
    if results.vcov_info.kind not in ("oim", "opg"):
        notes.warn(
            f"The posterior takes the model as true, so the fit's {results.vcov_info.kind} "
            "standard errors play no part in it. Model any clustering with a random term."
        )


def _names(model: Results, flags: Flags) -> list[str]:
    """Of the flagged parameters that vary."""
    flagged = (model.parameters[i] for i in np.flatnonzero(flags))
    return [parameter.name for parameter in flagged if parameter.status == "free"]


def _check_chains(draws: Draws, notes: Notes) -> bool:
    """Whether the chains agree and never diverged."""
    _, r_hat, ess_bulk, ess_tail = draws.diagnostics.T
    count = len(draws.flat)
    disagreeing = _names(draws.model, ~(r_hat <= _GREATEST_R_HAT))  # NaN too
    if disagreeing:
        notes.warn(
            f"The chains disagree: R-hat is above {_GREATEST_R_HAT} for {listing(disagreeing)}. "
            "Raise draws= and warmup=, or use more informative priors."
        )
    rough = _names(draws.model, np.minimum(ess_bulk, ess_tail) < _LEAST_EFFECTIVE)
    if rough:
        notes.warn(
            f"There are fewer than {_LEAST_EFFECTIVE} effective draws of {listing(rough)}, so the "
            "summaries are rough. Raise draws=."
        )
    if draws.divergences:
        notes.warn(
            f"{draws.divergences:,} of {count:,} draws diverged, so part of the posterior may be "
            "missed. Pass target_accept=0.95 or higher, or use more informative priors."
        )
    cut_short = np.sum(draws.sample_stats["n_steps"] >= 2**_MAX_TREE_DEPTH - 1)
    if cut_short > _MOST_CUT_SHORT * count:
        notes.add(
            f"{cut_short:,} of {count:,} trajectories were cut short, which slows the mixing."
        )
    return not disagreeing and not draws.divergences
