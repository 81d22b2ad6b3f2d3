"""The model functions. Each is a preset of one likelihood."""

import warnings
from collections.abc import Mapping
from typing import Unpack, cast, get_args

import polars as pl

from mixedord.errors import MixedordWarning, ModelError, check_choice
from mixedord.estimation.pipeline import estimate
from mixedord.fit import Fit
from mixedord.inference import hypotheses
from mixedord.options.model import (
    AnyOptions,
    IntervalOptions,
    Kind,
    MprobitOptions,
    OrderedOptions,
    Specification,
)
from mixedord.results import Link, Test
from mixedord.training import Training

PRESETS: dict[str, tuple[Kind, Link]] = {
    **dict.fromkeys(("meologit", "ologit", "ordinal"), ("ordered", "logit")),
    **dict.fromkeys(("meoprobit", "oprobit", "hetoprobit"), ("ordered", "probit")),
    **dict.fromkeys(("meintreg", "intreg"), ("interval", "probit")),
    "mprobit": ("unordered", "probit"),
}


def meologit(formula: str, data: object, **options: Unpack[OrderedOptions]) -> Fit:
    """Mixed-effects ordered logistic regression: "y ~ x + (1 | group)"."""
    return _fit("meologit", formula, data, options)


def meoprobit(formula: str, data: object, **options: Unpack[OrderedOptions]) -> Fit:
    """Mixed-effects ordered probit regression: "y ~ x + (1 | group)"."""
    return _fit("meoprobit", formula, data, options)


def meintreg(formula: str, data: object, **options: Unpack[IntervalOptions]) -> Fit:
    """Mixed-effects interval regression: "interval(lo, hi) ~ x + (1 | group)".

    The outcome may also be "censored(y, lower=0, upper=4)", or a plain column of point data.
    """
    return _fit("meintreg", formula, data, options)


def hetoprobit(formula: str, data: object, **options: Unpack[OrderedOptions]) -> Fit:
    """Heteroskedastic ordered probit regression. `het=` gives the log standard deviation."""
    return _fit("hetoprobit", formula, data, options)


def mprobit(formula: str, data: object, **options: Unpack[MprobitOptions]) -> Fit:
    """Multinomial probit regression with independent errors."""
    return _fit("mprobit", formula, data, options)


def ologit(formula: str, data: object, **options: Unpack[OrderedOptions]) -> Fit:
    """Ordered logistic regression."""
    return _fit("ologit", formula, data, options)


def oprobit(formula: str, data: object, **options: Unpack[OrderedOptions]) -> Fit:
    """Ordered probit regression."""
    return _fit("oprobit", formula, data, options)


def intreg(formula: str, data: object, **options: Unpack[IntervalOptions]) -> Fit:
    """Interval regression: "interval(lo, hi) ~ x"."""
    return _fit("intreg", formula, data, options)


def ordinal(
    formula: str, data: object, *, link: Link = "logit", **options: Unpack[OrderedOptions]
) -> Fit:
    """The general ordered model, Pr(Y <= k) = F(cut_k - eta), with F named by `link`."""
    return _fit("ordinal", formula, data, {**options, "link": link})


def lrtest(small: Fit, big: Fit) -> Test:
    """The likelihood-ratio test of one fit against a larger one on the same rows."""
    if not (isinstance(small, Fit) and isinstance(big, Fit)):
        raise ModelError("lrtest compares two fits: mo.lrtest(small, big).")
    kept = [fit._kept for fit in (small, big)]
    samples = [each.sample for each in kept if each and each.estimation.frame is not None]
    if (
        len(samples) == 2
        and len(samples[0]) == len(samples[1])
        and (samples[0] != samples[1]).any()
    ):
        raise ModelError(
            "lrtest needs fits to the same rows, but their samples differ. Fit both to "
            "data.filter(small.sample & big.sample)."
        )
    return hypotheses.lrtest(small._results, big._results)


def specify(model: str, formula: str, options: Mapping[str, object]) -> Specification:
    """What the model function of this name would fit."""
    (kind, link), options = PRESETS[model], dict(options)
    if model == "ordinal":
        link = cast(Link, options.pop("link", link))
        check_choice("link", link, get_args(Link))
    return Specification(model, kind, link, formula, cast(AnyOptions, options))


def _fit(model: str, formula: str, data: object, options: Mapping[str, object]) -> Fit:
    estimation = estimate(specify(model, formula, options), data)
    for doubt in estimation.doubts:
        warnings.warn(doubt, MixedordWarning, stacklevel=3)
    source = data.clone() if isinstance(data, pl.DataFrame) else data
    return Fit(estimation.results, Training(estimation, source))
