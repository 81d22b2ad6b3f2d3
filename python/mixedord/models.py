"""The model functions. Each is a preset of one likelihood."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import polars as pl

from mixedord.arrays import Scalar
from mixedord.docstrings import MODEL_OPTIONS, shared_parameters
from mixedord.errors import ModelError, warn
from mixedord.fit import Fit
from mixedord.forks import never_hanging
from mixedord.lazy import LazyModule
from mixedord.options.checks import Arguments, Returned, keywords_checked, without_none
from mixedord.options.covariance import CovarianceByLevel
from mixedord.options.maximize import Maximize
from mixedord.options.model import IntegrationMethod
from mixedord.options.survey import Survey
from mixedord.options.variance import Vce
from mixedord.options.weights import Weighting
from mixedord.results import Test

if TYPE_CHECKING:
    from mixedord import specification
    from mixedord.distributed import fitting as distributed
    from mixedord.estimation import pipeline, training
    from mixedord.families.links import LinkName
    from mixedord.postestimation import hypotheses
else:
    distributed = LazyModule("mixedord.distributed.fitting")
    hypotheses = LazyModule("mixedord.postestimation.hypotheses")
    pipeline = LazyModule("mixedord.estimation.pipeline")
    specification = LazyModule("mixedord.specification")
    training = LazyModule("mixedord.estimation.training")

_documented = shared_parameters(MODEL_OPTIONS)


def _model_function(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Documents the shared options, and refuses an option that the model lacks."""
    checked = keywords_checked(
        lambda unknown, _: specification.check_option_names(function.__name__, unknown)
    )
    return checked(_documented(function))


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
    small: bool | None = None,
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
    """Mixed-effects ordered logistic regression.

    The model is Pr(Y <= k) = F((cut_k - eta) / sigma), where F is the logistic distribution
    function and eta is the linear predictor with its normal random effects. sigma is 1 unless
    `het` is given. There is no intercept: the cutpoints take its place.

    Parameters
    ----------
    {shared}

    Returns
    -------
    Fit
        The fitted model. Print it for the table.

    See Also
    --------
    ologit : The same model, with a likelihood-ratio test of the slopes if it has no random terms.

    Notes
    -----
    In every model function, None is the same as leaving an option out.

    Examples
    --------
    >>> import mixedord as mo
    >>> students = mo.datasets.students()
    >>> fit = mo.meologit("grade ~ pretest + program + (1 | school)", students)
    >>> round(fit.params["pretest"], 2), round(fit.params["[school]var(Intercept)"], 2)
    (0.91, 0.69)

    A random slope, with robust standard errors:

    >>> fit = mo.meologit("grade ~ pretest + (1 + pretest | school)", students, vce="robust")
    >>> round(fit.std_errors["pretest"], 2)
    0.09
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
    small: bool | None = None,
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
    """Mixed-effects ordered probit regression.

    The model is Pr(Y <= k) = Phi((cut_k - eta) / sigma), where eta is the linear predictor with
    its normal random effects. sigma is 1 unless `het` is given. There is no intercept: the
    cutpoints take its place.

    Parameters
    ----------
    {shared}

    Returns
    -------
    Fit
        The fitted model. Print it for the table.

    Examples
    --------
    >>> import mixedord as mo
    >>> ratings = mo.datasets.ratings(1000)
    >>> fit = mo.meoprobit("rating ~ price + expert + (1 | rater) + (1 | item)", ratings)
    >>> round(fit.params["[rater]var(Intercept)"], 2), fit.e["intmethod"]
    (0.51, 'laplace')
    """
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
    small: bool | None = None,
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
    """Mixed-effects interval regression.

    The latent outcome is normal about the linear predictor, which holds normal random effects.
    Each row gives its value, or an interval that it lies in. With point data alone, this is the
    linear mixed model by maximum likelihood.

    Parameters
    ----------
    formula : str
        The outcome and its terms. The outcome is ``interval(lo, hi)``, where equal bounds are a
        point and a missing bound is open; ``censored(y, lower=0, upper=4)``, with one limit or
        both, which may be columns or expressions; ``censored(y, left=flag, right=flag)``;
        ``censored(conc)`` or ``censored(log(conc))`` for text such as "<0.5"; ``interval(band)``
        for the intervals of ``pandas.cut``; or a plain column of point data.
    {shared}

    Returns
    -------
    Fit
        The fitted model. Print it for the table.

    Examples
    --------
    >>> import mixedord as mo
    >>> incomes = mo.datasets.incomes()
    >>> fit = mo.meintreg("interval(low, high) ~ education + age + (1 | region)", incomes)
    >>> round(fit.params["education"], 2), round(fit.params["var(Residual)"])
    (1.92, 109)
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
    small: bool | None = None,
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
    """Heteroskedastic ordered probit regression.

    The model is Pr(Y <= k) = Phi((cut_k - eta) / sigma), where eta is the linear predictor and
    ln(sigma) is linear in the terms of `het`, which is required.

    Parameters
    ----------
    {shared}

    Returns
    -------
    Fit
        The fitted model. Print it for the table.

    Examples
    --------
    >>> import mixedord as mo
    >>> fit = mo.hetoprobit("rating ~ price + brand", mo.datasets.ratings(), het="expert")
    >>> round(fit.params["[lnsigma]expert[True]"], 2)
    -0.26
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
    covariance: CovarianceByLevel | None = None,
    intmethod: IntegrationMethod | None = None,
    intpoints: int | None = None,
    small: bool | None = None,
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
    """Multinomial probit regression with independent errors, and any random effects.

    Each outcome has a utility with its own standard normal error, and the highest is chosen.
    There is one equation for each outcome but the base.

    Parameters
    ----------
    formula : str
        The outcome and its terms, such as ``"mode ~ distance + area + (1 | person)"``. ``0 +``
        drops the intercepts. A random term gives its effects to each outcome but the base, with
        an unstructured covariance. Levels may be nested, but not crossed.
    order : sequence, optional
        The outcome's labels, in the order that their equations are to have.
    intpoints : int, optional
        Without random terms, the number of quadrature points for each row's probability, 15 by
        default. With them, the number in each dimension of the random effects, as in `meoprobit`;
        a row's probability is then found to ten digits.
    {shared}

    Returns
    -------
    Fit
        The fitted model. Print it for the table.

    Examples
    --------
    >>> import mixedord as mo
    >>> fit = mo.mprobit("mode ~ distance + income", mo.datasets.commutes(), base="car")
    >>> round(fit.params["[bike]distance"], 2)
    -0.14
    """
    return _fit("mprobit", **locals())


@_model_function
def mlogit(
    formula: str,
    data: object,
    *,
    base: Scalar | None = None,
    order: Sequence[Scalar] | None = None,
    covariance: CovarianceByLevel | None = None,
    intmethod: IntegrationMethod | None = None,
    intpoints: int | None = None,
    small: bool | None = None,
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
    """Multinomial logistic regression, with any random effects.

    The model is Pr(Y = k) = exp(eta_k) / sum of exp(eta_j), where the base outcome's eta is zero
    and each other outcome has its own equation. ``exponentiate=True`` in `Fit.summary` or
    `Fit.tidy` gives relative-risk ratios.

    Parameters
    ----------
    formula : str
        The outcome and its terms, such as ``"mode ~ distance + area + (1 | person)"``. ``0 +``
        drops the intercepts. A random term gives its effects to each outcome but the base, with
        an unstructured covariance. Levels may be nested, but not crossed.
    order : sequence, optional
        The outcome's labels, in the order that their equations are to have.
    {shared}

    Returns
    -------
    Fit
        The fitted model. Print it for the table.

    Examples
    --------
    >>> import mixedord as mo
    >>> fit = mo.mlogit("mode ~ distance + income", mo.datasets.commutes(), base="car")
    >>> round(fit.params["[bike]distance"], 2)
    -0.22
    """
    return _fit("mlogit", **locals())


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
    small: bool | None = None,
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
    """Ordered logistic regression: the proportional-odds model.

    The model is that of `meologit`. Without random terms, the test above the table is a
    likelihood-ratio test against cutpoints alone, and not a Wald test.

    Parameters
    ----------
    {shared}

    Returns
    -------
    Fit
        The fitted model. Print it for the table.

    Examples
    --------
    >>> import mixedord as mo
    >>> students = mo.datasets.students()
    >>> fit = mo.ologit("grade ~ pretest + female", students)
    >>> round(fit.params["pretest"], 2)
    0.82

    Let one term have its own slope at each cutpoint:

    >>> partial = mo.ologit("grade ~ pretest", students, nominal="female")
    >>> round(partial.params["[cut1]female[True]"], 2)
    0.27
    """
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
    small: bool | None = None,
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
    """Ordered probit regression.

    The model is that of `meoprobit`. Without random terms, the test above the table is a
    likelihood-ratio test against cutpoints alone, and not a Wald test.

    Parameters
    ----------
    {shared}

    Returns
    -------
    Fit
        The fitted model. Print it for the table.

    Examples
    --------
    >>> import mixedord as mo
    >>> fit = mo.oprobit("rating ~ price + brand", mo.datasets.ratings(), vce=mo.cluster("item"))
    >>> round(fit.params["brand[premium]"], 2), round(fit.std_errors["brand[premium]"], 2)
    (0.05, 0.21)
    """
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
    small: bool | None = None,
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
    """Interval regression, of which the tobit model is a special case.

    The model is that of `meintreg`. Without random terms, the test above the table is a
    likelihood-ratio test against no slopes in the mean, and not a Wald test.

    Parameters
    ----------
    formula : str
        The outcome and its terms. The outcome is ``interval(lo, hi)``, where equal bounds are a
        point and a missing bound is open; ``censored(y, lower=0, upper=4)``, with one limit or
        both, which may be columns or expressions; ``censored(y, left=flag, right=flag)``;
        ``censored(conc)`` or ``censored(log(conc))`` for text such as "<0.5"; ``interval(band)``
        for the intervals of ``pandas.cut``; or a plain column of point data.
    {shared}

    Returns
    -------
    Fit
        The fitted model. Print it for the table.

    Examples
    --------
    >>> import mixedord as mo
    >>> incomes = mo.datasets.incomes()
    >>> fit = mo.intreg("censored(capped, lower=25, upper=65) ~ education + age", incomes)
    >>> round(fit.params["education"], 2)
    1.92
    """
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
    small: bool | None = None,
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
    """The cumulative-link model, with a choice of link.

    The model is Pr(Y <= k) = F((cut_k - eta) / sigma), where eta is the linear predictor with
    any random effects. sigma is 1 unless `het` is given.

    Parameters
    ----------
    {shared}

    Returns
    -------
    Fit
        The fitted model. Print it for the table.

    Examples
    --------
    >>> import mixedord as mo
    >>> fit = mo.ordinal("grade ~ pretest + (1 | school)", mo.datasets.students(), link="cloglog")
    >>> round(fit.params["pretest"], 2)
    0.53
    """
    return _fit("ordinal", **locals())


def lrtest(small: Fit, big: Fit) -> Test:
    """The likelihood-ratio test of one fit against a larger one on the same rows.

    That one model is nested in the other is yours to ensure. No correction is made for a variance
    that is tested at zero. Parameters that the data do not identify add no degrees of freedom.

    Parameters
    ----------
    small, big : Fit
        The two fits, in either order.

    Returns
    -------
    Test
        The chi-squared statistic, its degrees of freedom and its p-value.

    Raises
    ------
    ModelError
        If a fit has sampling weights or a `vce` other than "oim" and "opg"; if the fits differ in
        rows, outcome, weights or link; or if one is adaptive and the other is not.

    Examples
    --------
    >>> import mixedord as mo
    >>> students = mo.datasets.students()
    >>> small = mo.ologit("grade ~ pretest", students)
    >>> big = mo.ologit("grade ~ pretest + program", students)
    >>> test = mo.lrtest(small, big)
    >>> round(test.statistic, 1), test.df
    (22.4, 2)
    """
    if not (isinstance(small, Fit) and isinstance(big, Fit)):
        raise ModelError("lrtest compares two fits: mo.lrtest(small, big).")
    if small._holds_rows and big._holds_rows:
        same_input = len(small.sample) == len(big.sample)
        if same_input and not small.sample.equals(big.sample):
            raise ModelError(
                "lrtest needs fits to the same rows, but their samples differ. Fit both to "
                "data.filter(small.sample & big.sample), or in pandas "
                "data[list(small.sample & big.sample)]."
            )
    return hypotheses.lrtest(small._results, big._results)


@never_hanging
def estimate(specified: specification.Specification, data: object) -> pipeline.Estimation:
    """Fit on this machine, or on the cluster that `client=` names."""
    if specified.options.get("client") is None:
        return pipeline.estimate_locally(specified, data)
    return distributed.estimate_remotely(specified, data)


def _fit(model: str, formula: str, data: object, **options: object) -> Fit:
    estimation = estimate(specification.specify(model, formula, without_none(options)), data)
    for sentence in estimation.results.warnings:
        warn(sentence)
    # A clone shares the columns, and is safe from edits in place.
    source = data.clone() if isinstance(data, pl.DataFrame) else data
    return Fit(estimation.results, training.Training(estimation, source))
