"""The model functions. Each is a preset of one likelihood."""

import warnings
from collections.abc import Mapping
from typing import Unpack

import polars as pl

from mixedord.errors import MixedordWarning, ModelError
from mixedord.fit import Fit
from mixedord.options.model import ModelOptions
from mixedord.postestimation import hypotheses
from mixedord.results import Test
from mixedord.specification import specify


def meologit(formula: str, data: object, **options: Unpack[ModelOptions]) -> Fit:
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
    return _fit("meologit", formula, data, options)


def meoprobit(formula: str, data: object, **options: Unpack[ModelOptions]) -> Fit:
    """Mixed-effects ordered probit regression, with the arguments of `meologit`."""
    return _fit("meoprobit", formula, data, options)


def meintreg(formula: str, data: object, **options: Unpack[ModelOptions]) -> Fit:
    """Mixed-effects interval regression: "interval(lo, hi) ~ x + (1 | group)".

    The outcome may also be "censored(y, lower=0, upper=4)", or a plain column of point data.
    The options are those of `meologit`, without `order` and `nominal`.
    """
    return _fit("meintreg", formula, data, options)


def hetoprobit(formula: str, data: object, **options: Unpack[ModelOptions]) -> Fit:
    """Heteroskedastic ordered probit regression, with the arguments of `meologit`.

    `het` is required, and gives the terms of the log standard deviation: het="age + C(region)".
    """
    return _fit("hetoprobit", formula, data, options)


def mprobit(formula: str, data: object, **options: Unpack[ModelOptions]) -> Fit:
    """Multinomial probit regression with independent errors.

    `base` is the base outcome, by default the most frequent. `probitparam` divides the coefficients
    by sqrt(2), and `intpoints` is 15 by default. `order` arranges the outcomes. The options of
    `meologit` from `weights` on apply too.
    """
    return _fit("mprobit", formula, data, options)


def ologit(formula: str, data: object, **options: Unpack[ModelOptions]) -> Fit:
    """Ordered logistic regression, with the arguments of `meologit`."""
    return _fit("ologit", formula, data, options)


def oprobit(formula: str, data: object, **options: Unpack[ModelOptions]) -> Fit:
    """Ordered probit regression, with the arguments of `meologit`."""
    return _fit("oprobit", formula, data, options)


def intreg(formula: str, data: object, **options: Unpack[ModelOptions]) -> Fit:
    """Interval regression, with the arguments of `meintreg`."""
    return _fit("intreg", formula, data, options)


def ordinal(
    formula: str, data: object, *, link: str = "logit", **options: Unpack[ModelOptions]
) -> Fit:
    """The general ordered model, Pr(Y <= k) = F(cut_k - eta), with F named by `link`.

    The other arguments are those of `meologit`.
    """
    return _fit("ordinal", formula, data, {**options, "link": link})


def lrtest(small: Fit, big: Fit) -> Test:
    """The likelihood-ratio test of one fit against a larger one on the same rows."""
    if not (isinstance(small, Fit) and isinstance(big, Fit)):
        raise ModelError("lrtest compares two fits: mo.lrtest(small, big).")
    if small._holds_rows and big._holds_rows:
        one, other = small.sample, big.sample
        if len(one) == len(other) and not one.equals(other):
            raise ModelError(
                "lrtest needs fits to the same rows, but their samples differ. Fit both to "
                "data.filter(small.sample & big.sample)."
            )
    return hypotheses.lrtest(small._results, big._results)


def _fit(model: str, formula: str, data: object, options: Mapping[str, object]) -> Fit:
    # A process that only scores never loads the code that fits.
    from mixedord.estimation.training import Training
    from mixedord.fitting import estimate

    estimation = estimate(specify(model, formula, options), data)
    for doubt in estimation.warnings:
        warnings.warn(doubt, MixedordWarning, stacklevel=3)
    # A clone shares the columns, and is safe from edits in place.
    source = data.clone() if isinstance(data, pl.DataFrame) else data
    return Fit(estimation.results, Training(estimation, source))
