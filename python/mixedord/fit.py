"""The object that a model function returns. It computes nothing: each member calls a module."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from os import PathLike
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from mixedord.arrays import Floats, Scalar
from mixedord.errors import ModelError
from mixedord.inference import standard_errors
from mixedord.lazy import LazyModule
from mixedord.options.checks import check_names, keywords_checked, names_checked, without_none
from mixedord.results import Results, Test

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mixedord import pickles
    from mixedord.bayes import sampling
    from mixedord.bayes.posterior import Posterior
    from mixedord.distributed import scoring as distributed
    from mixedord.estimation import scores
    from mixedord.estimation.training import Training
    from mixedord.postestimation import (
        components,
        hypotheses,
        intervals,
        parallel,
        quadcheck,
        simulation,
    )
    from mixedord.postestimation.margins import compute as margins
    from mixedord.postestimation.margins import options as margins_options
    from mixedord.postestimation.margins.result import Margins
    from mixedord.postestimation.parallel import ParallelTest
    from mixedord.postestimation.quadcheck import QuadCheck
    from mixedord.predict import batch, request, scorer
    from mixedord.predict import effects as group_effects
    from mixedord.predict.scorer import Scorer
    from mixedord.rendering.render import Format
    from mixedord.report import options as summary_options
    from mixedord.report import plots, stored, summary
    from mixedord.storage import model_file
else:
    batch = LazyModule("mixedord.predict.batch")
    components = LazyModule("mixedord.postestimation.components")
    distributed = LazyModule("mixedord.distributed.scoring")
    group_effects = LazyModule("mixedord.predict.effects")
    hypotheses = LazyModule("mixedord.postestimation.hypotheses")
    intervals = LazyModule("mixedord.postestimation.intervals")
    margins = LazyModule("mixedord.postestimation.margins.compute")
    margins_options = LazyModule("mixedord.postestimation.margins.options")
    model_file = LazyModule("mixedord.storage.model_file")
    parallel = LazyModule("mixedord.postestimation.parallel")
    pickles = LazyModule("mixedord.pickles")
    plots = LazyModule("mixedord.report.plots")
    quadcheck = LazyModule("mixedord.postestimation.quadcheck")
    request = LazyModule("mixedord.predict.request")
    sampling = LazyModule("mixedord.bayes.sampling")
    scorer = LazyModule("mixedord.predict.scorer")
    scores = LazyModule("mixedord.estimation.scores")
    simulation = LazyModule("mixedord.postestimation.simulation")
    stored = LazyModule("mixedord.report.stored")
    summary = LazyModule("mixedord.report.summary")
    summary_options = LazyModule("mixedord.report.options")

EffectsChoice = Literal["conditional", "modes", "zero", "marginal"]
NewGroups = Literal["marginal", "zero", "error"]
NewLevels = Literal["error", "null"]

# An unknown keyword goes to the check of the module that owns the options, which refuses it.
_summary_checked = keywords_checked(lambda unknown, _: summary_options.check_options(unknown))
_prediction_checked = keywords_checked(
    lambda unknown, given: request.check_request(given["self"]._results, None, unknown)
)
_plot_checked = keywords_checked(
    lambda unknown, given: plots.check_options(given.get("kind", "coefficients"), unknown)
)
_bayes_checked = keywords_checked(
    lambda unknown, _: check_names(
        "bayes()", unknown, ("warmup", "target_accept", "threads", "progress")
    )
)


def _given(arguments: Mapping[str, Any], *but: str) -> dict[str, Any]:
    """A method's `locals()` on entry, as keywords to pass on. None means left out."""
    kept = {name: value for name, value in arguments.items() if name not in ("self", *but)}
    return without_none(kept)


class Fit:
    """A fitted model. Print it for the full table."""

    def __init__(self, results: Results, training: Training | None = None) -> None:
        self._results = results
        self._kept = training

    def __reduce__(self) -> tuple[Any, ...]:
        return pickles.reduce("Fit", self._results)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary(format="html")

    def _training(self, purpose: str) -> Training:
        if self._kept is None:
            raise ModelError(
                f"{purpose} needs the training rows, which a loaded or unpickled model does not "
                "hold. Pass data= where the method takes it, or fit the model again."
            )
        return self._kept

    @property
    def _holds_rows(self) -> bool:
        """False for a loaded, unpickled or distributed fit."""
        return self._kept is not None and self._kept.estimation.frame is not None

    def _by_name(self, values: Floats) -> Mapping[str, float]:
        names = (parameter.name for parameter in self._results.parameters)
        return MappingProxyType(dict(zip(names, values.tolist(), strict=True)))

    @cached_property
    def params(self) -> Mapping[str, float]:
        """Each estimate by name: "age", "cut1", "[lnsigma]age", "[school]var(Intercept)"."""
        return self._by_name(self._results.estimates)

    @cached_property
    def std_errors(self) -> Mapping[str, float]:
        """NaN for a parameter that is omitted, fixed, on a boundary or not identified."""
        free = [parameter.status == "free" for parameter in self._results.parameters]
        return self._by_name(standard_errors(self._results.vcov.diagonal() * free))

    @property
    def vcov(self) -> Floats:
        """The covariance of the estimates, in the order of `params`."""
        return self._results.vcov.copy()

    @property
    def loglik(self) -> float:
        """The log likelihood, or under sampling weights the log pseudolikelihood."""
        return self._results.loglik

    @property
    def nobs(self) -> int:
        """The number of rows used, counting frequency weights."""
        return self._results.nobs

    @property
    def converged(self) -> bool:
        return self._results.converged

    @property
    def aic(self) -> float:
        return stored.aic(self._results)

    @property
    def bic(self) -> float:
        return stored.bic(self._results)

    @property
    def outcomes(self) -> list[Scalar]:
        """The outcome's categories in order, as the data show them; empty for an interval model."""
        return list(self._results.design.outcome.levels)

    @property
    def notes(self) -> list[str]:
        """What was dropped, omitted or doubtful."""
        return list(self._results.notes)

    @property
    def sample(self) -> pl.Series:
        """Which of the input rows were used."""
        return pl.Series("sample", self._training("sample").sample)

    @property
    def groups(self) -> pl.DataFrame:
        """The number of groups at each level, and their sizes."""
        return stored.groups(self._results)

    @property
    def model_test(self) -> Test | None:
        """The test above the table, that the slopes are zero."""
        return self._results.model_test

    @property
    def comparison_test(self) -> Test | None:
        """The test below the table, against no random effects or else no scale equation."""
        return self._results.comparison_test

    @cached_property
    def e(self) -> Mapping[str, Any]:
        """The manual's stored results, under its keys."""
        found = stored.stored_results(self._results)
        if self._holds_rows:
            found["sample"] = self.sample
        return MappingProxyType(found)

    @names_checked
    def tidy(
        self,
        exponentiate: bool = False,
        level: float | None = None,
        interval: intervals.Interval = "normal",
    ) -> pl.DataFrame:
        """One row for each parameter. The last two intervals need a bootstrap."""
        return intervals.tidy(self._results, exponentiate, level, interval)

    def glance(self) -> pl.DataFrame:
        """One row of fit statistics."""
        return stored.glance(self._results)

    @_summary_checked
    def summary(
        self,
        format: Format = "text",
        *,
        exponentiate: bool | None = None,
        level: float | None = None,
        interval: intervals.Interval | None = None,
        deff: bool | None = None,
        noheader: bool | None = None,
        nogroup: bool | None = None,
        notable: bool | None = None,
        nocnsreport: bool | None = None,
        coeflegend: bool | None = None,
        noci: bool | None = None,
        nopvalues: bool | None = None,
        noomitted: bool | None = None,
        noemptycells: bool | None = None,
        baselevels: bool | None = None,
        allbaselevels: bool | None = None,
        vsquish: bool | None = None,
        nofvlabel: bool | None = None,
        fvwrap: int | None = None,
        fvwrapon: Literal["word", "width"] | None = None,
        nolstretch: bool | None = None,
        cformat: str | None = None,
        pformat: str | None = None,
        sformat: str | None = None,
    ) -> str:
        """The table as "text", "html", "markdown" or "latex". The options have Stata's names."""
        return summary.summary(self._results, **_given(locals()))

    def test(self, *hypothesis: str | Iterable[str]) -> Test:
        """A Wald test of equalities such as "x1 = x2", or of a whole term or equation."""
        return hypotheses.test(self._results, *hypothesis)

    @names_checked
    def lincom(
        self, expression: str, exponentiate: bool = False, level: float | None = None
    ) -> pl.DataFrame:
        """A linear combination of parameters, such as "x1 + 2*x2"."""
        return hypotheses.lincom(self._results, expression, exponentiate, level)

    def icc(self, level: float | None = None) -> pl.DataFrame:
        """The intraclass correlation at each level."""
        return components.icc(self._results, level)

    @names_checked
    def variance_components(self, sd: bool = False, level: float | None = None) -> pl.DataFrame:
        """Variances and covariances, or with `sd` standard deviations and correlations."""
        return components.variance_components(self._results, sd, level)

    def scores(self) -> pl.DataFrame:
        """Each sample row's, or each top-level group's, weighted term of the gradient."""
        return scores.scores(self._training("scores()").estimation)

    def random_effects(self, method: Literal["means", "modes"] = "means") -> pl.DataFrame:
        """Each group's predicted effects, with their standard errors."""
        return group_effects.random_effects(self._results, method)

    @_prediction_checked
    def predict(
        self,
        data: object = None,
        statistic: str | None = None,
        *,
        effects: EffectsChoice = "conditional",
        outcome: Any = None,
        bounds: tuple[request.Bound, request.Bound] | None = None,
        se: bool = False,
        offset: bool = True,
        new_groups: NewGroups = "marginal",
        new_levels: NewLevels | None = None,
        client: object = None,
    ) -> pl.DataFrame:
        """One row of predictions for each row of `data`, or of the data that were fitted.

        statistic   "pr", "cumulative", "class", "xb", "eta", "stdp", "sigma", "density" or
                    "distribution"; for an interval model with `bounds`, "pr", "e" or "ystar"
        effects     "conditional" (the default), "modes", "zero" or "marginal"
        outcome     one category or a list, in place of all
        bounds      (a, b), each a number, a column's name or None
        se          add standard errors and intervals
        offset      False leaves the offsets out
        new_groups  for a group that the fit never saw: "marginal" (the default), "zero" or "error"
        new_levels  for a factor level that it never saw: "error" (the default) or "null"
        """
        options = _given(locals(), "data", "statistic", "client")
        if data is None:
            training = self._training("predict() without data")
            ends = request.check_request(self._results, statistic, options).bounds
            data = training.frame(end for end in ends if isinstance(end, str))
            # Rows that the fit dropped may hold levels that it never saw.
            options.setdefault("new_levels", "null")
        if client is not None:
            return distributed.predict_remotely(self._results, data, client, statistic, **options)
        return batch.predict(self._results, data, statistic, **options)

    @_prediction_checked
    def expr(
        self,
        statistic: str | None = None,
        *,
        effects: EffectsChoice = "conditional",
        outcome: Any = None,
        bounds: tuple[request.Bound, request.Bound] | None = None,
        se: bool = False,
        offset: bool = True,
        new_groups: NewGroups = "marginal",
        new_levels: NewLevels = "error",
    ) -> pl.Expr:
        """`predict` as one struct expression, for lazy and streaming queries."""
        return batch.expr(self._results, **_given(locals()))

    @_prediction_checked
    def scorer(
        self,
        statistic: str | None = None,
        *,
        effects: EffectsChoice = "conditional",
        outcome: Any = None,
        bounds: tuple[request.Bound, request.Bound] | None = None,
        se: bool = False,
        offset: bool = True,
        new_groups: NewGroups = "marginal",
        new_levels: NewLevels = "error",
    ) -> Scorer:
        """`predict` as a thread-safe, picklable callable on a dict of one row or of arrays."""
        return scorer.scorer(self._results, **_given(locals()))

    @names_checked
    def margins(
        self,
        dydx: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        over: str | Sequence[str] | None = None,
        atmeans: bool = False,
        statistic: str | None = None,
        outcome: Any = None,
        effects: Literal["marginal", "conditional", "modes", "zero"] = "marginal",
        bounds: tuple[request.Bound, request.Bound] | None = None,
        data: object = None,
    ) -> Margins:
        """Average predictions, or with `dydx` marginal effects, over the sample or `data`."""
        sample = weights = None
        if data is None:
            training = self._training("margins() without data")
            data = training.frame(margins_options.named_columns(over, bounds))
            sample = training.sample
            weights = training.weights
        return margins.margins(
            self._results,
            data,
            sample,
            weights,
            dydx,
            at=at,
            over=over,
            atmeans=atmeans,
            statistic=statistic,
            outcome=outcome,
            effects=effects,
            bounds=bounds,
        )

    def quadcheck(self, intpoints: int | Iterable[int] | None = None) -> QuadCheck:
        """Refit with other numbers of integration points, and say whether the estimates hold."""
        return quadcheck.quadcheck(self._training("quadcheck()").estimation, intpoints)

    def parallel_test(self) -> ParallelTest:
        """Test that the slopes are the same at every cutpoint (proportional odds)."""
        return parallel.parallel_test(self._training("parallel_test()").estimation)

    @_bayes_checked
    def bayes(
        self,
        priors: Mapping[str, str] | None = None,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        *,
        warmup: int = 400,
        target_accept: float = 0.8,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Draws from the posterior, by NUTS. `draws` is for each chain."""
        return sampling.bayes(self._results, self._training("bayes()"), **_given(locals()))

    def simulate(self, seed: int | None = None) -> pl.Series:
        """One outcome drawn from the model for each input row, with new random effects."""
        training = self._training("simulate()")
        return simulation.simulate(self._results, training.frame(), training.sample, seed)

    def residuals(self, seed: int | None = None) -> pl.Series:
        """Randomized quantile residuals, which are standard normal if the model is right."""
        training = self._training("residuals()")
        return simulation.residuals(self._results, training.frame(), training.sample, seed)

    @_plot_checked
    def plot(
        self,
        kind: plots.Kind = "coefficients",
        *,
        ax: Axes | None = None,
        exponentiate: bool | None = None,
        level: float | None = None,
        group: str | None = None,
        term: str | None = None,
    ) -> Axes:
        """Draw the coefficients, the random effects, or observed against predicted shares."""
        return plots.plot(self._results, self._training, **_given(locals()))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as JSON, without its training rows. `mo.load` reads it."""
        model_file.save(self._results, path)


def load(path: str | PathLike[str]) -> Fit:
    """Open a model that `Fit.save` wrote."""
    return Fit(model_file.load(path))
