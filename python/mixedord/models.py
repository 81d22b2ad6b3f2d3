"""The model functions. Each is a preset of one likelihood."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import polars as pl

from mixedord.arrays import Scalar
from mixedord.errors import ModelError, warn
from mixedord.families.links import LinkName
from mixedord.fit import Fit
from mixedord.lazy import LazyModule
from mixedord.options.checks import Arguments, Returned, keywords_checked, without_none
from mixedord.options.covariance import CovarianceByLevel
from mixedord.options.maximize import Maximize
from mixedord.options.model import IntegrationMethod
from mixedord.options.survey import Survey
from mixedord.options.variance import Vce
from mixedord.options.weights import Weighting
from mixedord.results import Test
from mixedord.specification import Specification, check_option_names, specify

if TYPE_CHECKING:
    from mixedord.distributed import fitting as distributed
    from mixedord.estimation import pipeline, training
    from mixedord.postestimation import hypotheses
else:
    distributed = LazyModule("mixedord.distributed.fitting")
    hypotheses = LazyModule("mixedord.postestimation.hypotheses")
    pipeline = LazyModule("mixedord.estimation.pipeline")
    training = LazyModule("mixedord.estimation.training")


def _model_function(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    name = function.__name__
    return keywords_checked(lambda unknown, _: check_option_names(name, unknown))(function)


@_model_function
def meologit(
    formula: str,
    data: object,
    *,
    order: Sequence[Scalar] | None = None,
    nominal: str | None = None,
    het: str | None = None,
    waldhet: bool | None = None,
    covariance: CovarianceByLevel | None = None,
    intmethod: IntegrationMethod | None = None,
    intpoints: int | None = None,
    weights: Weighting | None = None,
    vce: Vce | None = None,
    survey: Survey | None = None,
    constraints: str | Sequence[str] | None = None,
    collinear: bool | None = None,
    maximize: Maximize | None = None,
    panel: str | None = None,
    time: str | None = None,
    level: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: object = None,
) -> Fit:
    """Mixed-effects ordered logistic regression: "y ~ x + (1 | group)".

    `data` is a polars or pandas frame, a mapping of columns or an Arrow stream. The options are:

    order                   the labels of a text outcome, from low to high
    het, nominal            terms of the log standard deviation; terms with a slope at each cutpoint
    waldhet                 test `het` by Wald's test, and not by the likelihood ratio
    covariance              a structure for each level, such as {"school": "exchangeable"}
    intmethod, intpoints    the quadrature: "mvaghermite" with 7 points, or "laplace" if crossed
    weights                 mo.pweight(), mo.fweight() or mo.iweight()
    vce                     "oim", "opg", "robust", mo.cluster(), mo.bootstrap() or mo.jackknife()
    survey                  a mo.Survey, in place of `weights` and `vce`
    constraints, collinear  equalities such as ["x1 = x2"]; keep collinear columns
    maximize                a mo.Maximize
    panel, time             the columns that lags and leads follow
    level                   of confidence intervals, 0.95 by default
    threads, progress       all cores by default; show a progress bar
    client                  a Dask client, whose workers then hold the rows
    """
    return _fit("meologit", **locals())


@_model_function
def meoprobit(
    formula: str,
    data: object,
    *,
    order: Sequence[Scalar] | None = None,
    nominal: str | None = None,
    het: str | None = None,
    waldhet: bool | None = None,
    covariance: CovarianceByLevel | None = None,
    intmethod: IntegrationMethod | None = None,
    intpoints: int | None = None,
    weights: Weighting | None = None,
    vce: Vce | None = None,
    survey: Survey | None = None,
    constraints: str | Sequence[str] | None = None,
    collinear: bool | None = None,
    maximize: Maximize | None = None,
    panel: str | None = None,
    time: str | None = None,
    level: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: object = None,
) -> Fit:
    """Mixed-effects ordered probit regression, with the arguments of `meologit`."""
    return _fit("meoprobit", **locals())


@_model_function
def meintreg(
    formula: str,
    data: object,
    *,
    het: str | None = None,
    waldhet: bool | None = None,
    covariance: CovarianceByLevel | None = None,
    intmethod: IntegrationMethod | None = None,
    intpoints: int | None = None,
    weights: Weighting | None = None,
    vce: Vce | None = None,
    survey: Survey | None = None,
    constraints: str | Sequence[str] | None = None,
    collinear: bool | None = None,
    maximize: Maximize | None = None,
    panel: str | None = None,
    time: str | None = None,
    level: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: object = None,
) -> Fit:
    """Mixed-effects interval regression: "interval(lo, hi) ~ x + (1 | group)".

    The outcome may also be "censored(y, lower=0, upper=4)", or a plain column of point data.
    The options are those of `meologit`, without `order` and `nominal`.
    """
    return _fit("meintreg", **locals())


@_model_function
def hetoprobit(
    formula: str,
    data: object,
    *,
    het: str | None = None,
    waldhet: bool | None = None,
    order: Sequence[Scalar] | None = None,
    nominal: str | None = None,
    covariance: CovarianceByLevel | None = None,
    intmethod: IntegrationMethod | None = None,
    intpoints: int | None = None,
    weights: Weighting | None = None,
    vce: Vce | None = None,
    survey: Survey | None = None,
    constraints: str | Sequence[str] | None = None,
    collinear: bool | None = None,
    maximize: Maximize | None = None,
    panel: str | None = None,
    time: str | None = None,
    level: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: object = None,
) -> Fit:
    """Heteroskedastic ordered probit regression, with the arguments of `meologit`.

    `het` is required, and gives the terms of the log standard deviation: het="age + C(region)".
    """
    return _fit("hetoprobit", **locals())


@_model_function
def mprobit(
    formula: str,
    data: object,
    *,
    base: Scalar | None = None,
    probitparam: bool | None = None,
    order: Sequence[Scalar] | None = None,
    intpoints: int | None = None,
    weights: Weighting | None = None,
    vce: Vce | None = None,
    survey: Survey | None = None,
    constraints: str | Sequence[str] | None = None,
    collinear: bool | None = None,
    maximize: Maximize | None = None,
    panel: str | None = None,
    time: str | None = None,
    level: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: object = None,
) -> Fit:
    """Multinomial probit regression with independent errors.

    `base` is the base outcome, by default the most frequent. `probitparam` divides the coefficients
    by sqrt(2), and `intpoints` is 15 by default. `order` arranges the outcomes. The options of
    `meologit` from `weights` on apply too.
    """
    return _fit("mprobit", **locals())


@_model_function
def ologit(
    formula: str,
    data: object,
    *,
    order: Sequence[Scalar] | None = None,
    nominal: str | None = None,
    het: str | None = None,
    waldhet: bool | None = None,
    covariance: CovarianceByLevel | None = None,
    intmethod: IntegrationMethod | None = None,
    intpoints: int | None = None,
    weights: Weighting | None = None,
    vce: Vce | None = None,
    survey: Survey | None = None,
    constraints: str | Sequence[str] | None = None,
    collinear: bool | None = None,
    maximize: Maximize | None = None,
    panel: str | None = None,
    time: str | None = None,
    level: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: object = None,
) -> Fit:
    """Ordered logistic regression, with the arguments of `meologit`."""
    return _fit("ologit", **locals())


@_model_function
def oprobit(
    formula: str,
    data: object,
    *,
    order: Sequence[Scalar] | None = None,
    nominal: str | None = None,
    het: str | None = None,
    waldhet: bool | None = None,
    covariance: CovarianceByLevel | None = None,
    intmethod: IntegrationMethod | None = None,
    intpoints: int | None = None,
    weights: Weighting | None = None,
    vce: Vce | None = None,
    survey: Survey | None = None,
    constraints: str | Sequence[str] | None = None,
    collinear: bool | None = None,
    maximize: Maximize | None = None,
    panel: str | None = None,
    time: str | None = None,
    level: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: object = None,
) -> Fit:
    """Ordered probit regression, with the arguments of `meologit`."""
    return _fit("oprobit", **locals())


@_model_function
def intreg(
    formula: str,
    data: object,
    *,
    het: str | None = None,
    waldhet: bool | None = None,
    covariance: CovarianceByLevel | None = None,
    intmethod: IntegrationMethod | None = None,
    intpoints: int | None = None,
    weights: Weighting | None = None,
    vce: Vce | None = None,
    survey: Survey | None = None,
    constraints: str | Sequence[str] | None = None,
    collinear: bool | None = None,
    maximize: Maximize | None = None,
    panel: str | None = None,
    time: str | None = None,
    level: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: object = None,
) -> Fit:
    """Interval regression, with the arguments of `meintreg`."""
    return _fit("intreg", **locals())


@_model_function
def ordinal(
    formula: str,
    data: object,
    *,
    link: LinkName | None = "logit",
    order: Sequence[Scalar] | None = None,
    nominal: str | None = None,
    het: str | None = None,
    waldhet: bool | None = None,
    covariance: CovarianceByLevel | None = None,
    intmethod: IntegrationMethod | None = None,
    intpoints: int | None = None,
    weights: Weighting | None = None,
    vce: Vce | None = None,
    survey: Survey | None = None,
    constraints: str | Sequence[str] | None = None,
    collinear: bool | None = None,
    maximize: Maximize | None = None,
    panel: str | None = None,
    time: str | None = None,
    level: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: object = None,
) -> Fit:
    """The general ordered model, Pr(Y <= k) = F(cut_k - eta), with F named by `link`.

    The other arguments are those of `meologit`.
    """
    return _fit("ordinal", **locals())


def lrtest(small: Fit, big: Fit) -> Test:
    """The likelihood-ratio test of one fit against a larger one on the same rows."""
    if not (isinstance(small, Fit) and isinstance(big, Fit)):
        raise ModelError("lrtest compares two fits: mo.lrtest(small, big).")
    if small._holds_rows and big._holds_rows:
        same_input = len(small.sample) == len(big.sample)
        if same_input and not small.sample.equals(big.sample):
            raise ModelError(
                "lrtest needs fits to the same rows, but their samples differ. Fit both to "
                "data.filter(small.sample & big.sample)."
            )
    return hypotheses.lrtest(small._results, big._results)


def estimate(specification: Specification, data: object) -> pipeline.Estimation:
    """Fit on this machine, or on the cluster that `client=` names."""
    if specification.options.get("client") is None:
        return pipeline.estimate_locally(specification, data)
    return distributed.estimate_remotely(specification, data)


def _fit(model: str, formula: str, data: object, **options: object) -> Fit:
    estimation = estimate(specify(model, formula, without_none(options)), data)
    for sentence in estimation.warnings:
        warn(sentence)
    # A clone shares the columns, and is safe from edits in place.
    source = data.clone() if isinstance(data, pl.DataFrame) else data
    return Fit(estimation.results, training.Training(estimation, source))
