"""The options of the model functions, and the checks of their values."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict

from mixedord.arrays import Scalar
from mixedord.errors import ModelError, shown
from mixedord.options.checks import check_count, check_flag
from mixedord.options.covariance import CovarianceByLevel
from mixedord.options.maximize import Maximize
from mixedord.options.survey import Survey
from mixedord.options.variance import Vce, as_estimator
from mixedord.options.weights import Weighting, check_weighting

IntegrationMethod = Literal["mvaghermite", "mcaghermite", "ghermite", "laplace", "corrected"]

_MOST_THREADS = 1024


class _CommonOptions(TypedDict, total=False):
    weights: Weighting | None
    vce: Vce | None
    survey: Survey | None
    constraints: str | Sequence[str] | None
    maximize: Maximize | None
    level: float | None
    collinear: bool | None
    panel: str | None
    time: str | None
    threads: int | None
    progress: bool | None
    client: object  # a distributed.Client


class ModelOptions(_CommonOptions, total=False):
    """None is the same as leaving an option out. Each family takes only some of these."""

    het: str | None
    waldhet: bool | None
    covariance: CovarianceByLevel | None
    intmethod: IntegrationMethod | None
    intpoints: int | None
    small: bool | None
    order: Sequence[Scalar] | None
    nominal: str | None
    base: Scalar | None
    probitparam: bool | None


COMMON_OPTIONS = tuple(_CommonOptions.__annotations__)


def check_values(options: Mapping[str, object]) -> None:
    for name, value in options.items():
        if value is None:
            continue
        if name in ("collinear", "progress", "waldhet", "probitparam", "small"):
            check_flag(name, value)
        elif name == "threads":
            check_count(name, value, 1, _MOST_THREADS)
        elif name == "weights":
            check_weighting(value)
        elif name == "vce":
            as_estimator(value)
        elif name == "survey":
            _check_survey(value, options)
        elif name == "intpoints":
            check_count(name, value, 1)
        elif name == "constraints" and not _is_texts(value):
            raise ModelError("constraints= is not valid. Pass text, such as ['x1 = x2'].")
        elif name == "order" and getattr(value, "ndim", 1) != 1:
            raise ModelError("order= must be a list of the outcome's labels, from low to high.")
        elif name == "maximize" and not isinstance(value, Maximize):
            raise ModelError(f"maximize={shown(value)} is not valid. Pass mo.Maximize(...).")
        elif name in ("het", "nominal", "panel", "time") and not isinstance(value, str):
            raise ModelError(f"{name}={shown(value)} is not valid. Pass text, such as {name}='x'.")


def _check_survey(survey: object, options: Mapping[str, object]) -> None:
    if not isinstance(survey, Survey):
        raise ModelError(f"survey={shown(survey)} is not valid. Pass mo.Survey(...).")
    for name, own in (("weights", "weight"), ("vce", "method")):
        if options.get(name) is not None:
            raise ModelError(
                f"{name}= is not allowed with survey=, whose design sets the weights and the "
                f"variance. Use mo.Survey({own}=...)."
            )


def _is_texts(value: object) -> bool:
    return isinstance(value, Sequence) and all(isinstance(text, str) for text in value)
