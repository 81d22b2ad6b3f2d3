"""From a fit to its posterior: the options, the chains, and the reasons to doubt them."""

import secrets
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TypedDict, Unpack

import numpy as np

from mixedord.arrays import Floats
from mixedord.bayes.diagnostics import diagnose
from mixedord.bayes.draws import MOST_DOUBLINGS, Draws, Source
from mixedord.bayes.mode import possible_start, scatter, whiten
from mixedord.bayes.posterior import Posterior
from mixedord.bayes.priors import COEFFICIENT, Priors
from mixedord.bayes.target import Target
from mixedord.errors import ModelError, Notes, listing, warn
from mixedord.estimation.data import LocalData
from mixedord.estimation.pipeline import Estimation
from mixedord.estimation.training import Training
from mixedord.options.checks import check_count, check_flag, check_names, check_number
from mixedord.progress import Progress
from mixedord.results import Results

_MOST_KEPT = 10**9  # numbers
_GREATEST_R_HAT, _LEAST_EFFECTIVE = 1.01, 400  # as Vehtari et al. (2021) advise
_PULL = 0.25  # posterior standard deviations


class Options(TypedDict, total=False):
    """The keywords of `Fit.bayes`. docs/bayes.md describes each."""

    warmup: int
    target_accept: float
    threads: int | None
    progress: bool | None


def bayes(
    results: Results,
    training: Training,
    priors: Mapping[str, str] | None = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    **options: Unpack[Options],
) -> Posterior:
    check_names("bayes()", options, Options.__annotations__)
    estimation, notes = training.estimation, Notes()
    fitted_with = estimation.specification.options
    draws, chains = check_count("draws", draws, 10), check_count("chains", chains, 1, 1000)
    warmup = check_count("warmup", options.get("warmup", 400), 20, _MOST_KEPT)
    seed = secrets.randbits(32) if seed is None else check_count("seed", seed, 0)
    accept = check_number("target_accept", options.get("target_accept", 0.8))
    if not 0 < accept < 1:
        raise ModelError(f"target_accept={accept!r} must be between 0 and 1, such as 0.95.")
    threads = options.get("threads", fitted_with.get("threads"))
    threads = 0 if threads is None else check_count("threads", threads, 1)
    show = options.get("progress", fitted_with.get("progress"))
    show = show if show is None else check_flag("progress", show)
    if draws * chains * len(results.parameters) > _MOST_KEPT:
        raise ModelError(
            f"{chains:,} chains of {draws:,} draws are too many to keep. Lower draws=."
        )
    _check_likelihood(results, estimation, notes)

    target, random = Target(estimation, priors), np.random.default_rng(seed)
    evaluate = partial(target.density(target.start).evaluate, threads=threads)
    start = possible_start(evaluate, target.start, random)
    whitening = whiten(evaluate, start, estimation.solver.model.statistics.weight)
    starts = [
        (scatter(evaluate, whitening, own).tolist(), int(own.integers(2**63)))
        for own in random.spawn(chains)
    ]
    with Progress("bayes", show, chains * (warmup + draws)) as progress:
        shown = 0

        def report(done: int) -> None:
            nonlocal shown
            for _ in range(shown, done):
                progress.advance()
            shown = done

        sampled = target.density(whitening.centre).sample(
            whitening.centre,
            whitening.factor.ravel(),
            starts,
            (warmup, draws, accept, MOST_DOUBLINGS),
            threads,
            report,
        )
    points, statistics = (np.reshape(x, (chains, draws, -1)) for x in zip(*sampled, strict=True))
    values = target.values(points).reshape(chains, draws, -1)
    diagnostics = np.array([diagnose(own) for own in values.transpose(2, 0, 1)])
    model = replace(
        results,
        parameters=target.surface.parameters,
        intmethod=results.intmethod and target.integration.method,
        intpoints=results.intpoints and target.integration.points,
        effects=(),
    )
    found = Draws(model, values, statistics, diagnostics, target.priors.listed(), warmup, seed)
    converged = _check_chains(found, notes)
    _check_defaults(results, target.priors, found.flat, notes)
    for doubt in notes.warnings:
        warn(doubt)
    model = replace(model, converged=converged, notes=tuple(notes.sentences))
    source = Source(training, target, points.reshape(chains * draws, -1))
    return Posterior(replace(found, model=model), source)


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
            "standard "
            "errors play no part in it. Model any clustering with a random term."
        )


def _check_chains(draws: Draws, notes: Notes) -> bool:
    """Whether the chains agree and never diverged."""
    parameters, (_, r_hat, bulk, tail) = draws.model.parameters, draws.diagnostics.T
    count, steps = len(draws.flat), draws.statistics[..., 1]

    def names(flags: Iterable[bool]) -> list[str]:
        pairs = zip(parameters, flags, strict=True)
        return [p.name for p, flag in pairs if flag and p.status == "free"]

    if unsettled := names(~(r_hat <= _GREATEST_R_HAT)):
        notes.warn(
            f"The chains disagree: R-hat is above {_GREATEST_R_HAT} for {listing(unsettled)}. "
            "Raise draws= and warmup=, or use more informative priors."
        )
    if few := names(np.minimum(bulk, tail) < _LEAST_EFFECTIVE):
        notes.warn(
            f"There are fewer than {_LEAST_EFFECTIVE} effective draws of {listing(few)}, so the "
            "summaries are rough. Raise draws=."
        )
    if draws.divergences:
        notes.warn(
            f"{draws.divergences:,} of {count:,} draws diverged, so part of the posterior may be "
            "missed. Pass target_accept=0.95 or higher, or use more informative priors."
        )
    if (cut := int((steps >= 2**MOST_DOUBLINGS - 1).sum())) > count / 100:
        notes.add(f"{cut:,} of {count:,} trajectories were cut short, which slows the mixing.")
    return not unsettled and not draws.divergences


def _check_defaults(fit: Results, priors: Priors, values: Floats, notes: Notes) -> None:
    """The default priors are vague only for parameters of moderate size."""
    with np.errstate(all="ignore"):
        means, spreads = values.mean(axis=0), values.std(axis=0)
        # A normal prior moves a mean by its variance times the prior's slope there.
        pulls = spreads * np.abs(means) / COEFFICIENT.numbers[1] ** 2
    narrowed = spreads > 0.4 * COEFFICIENT.numbers[1]
    plain = [i for i, p in priors.each.items() if p.distribution == COEFFICIENT and not p.given]
    if moved := [fit.parameters[i].name for i in plain if pulls[i] > _PULL or narrowed[i]]:
        notes.warn(
            f"The default prior {COEFFICIENT} is informative at the scale of {listing(moved)}. "
            "Rescale the data, or choose the prior, as in priors={'*': 'normal(0, 1e6)'}."
        )
    if moved or not fit.converged or priors.any_given:
        return
    low, high = np.quantile(values, [0.025, 0.975], axis=0)
    outside = zip(fit.parameters, (fit.estimates < low) | (fit.estimates > high), strict=True)
    if moved := [p.name for p, far in outside if far and p.is_variance and p.status == "free"]:
        notes.warn(
            f"The default priors are informative at the scale of {listing(moved)}: the maximum-"
            "likelihood estimate is outside the 95% interval. Rescale the data, or pass priors=."
        )
