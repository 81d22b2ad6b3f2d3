"""The options of the model functions, declared once, and a call to one of them as a record."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypedDict

from mixedord.arrays import Link, Scalar
from mixedord.errors import FormulaError, ModelError, shown
from mixedord.options.checks import check_count, check_flag, check_names
from mixedord.options.covariance import Covariance
from mixedord.options.maximize import Maximize
from mixedord.options.survey import Survey
from mixedord.options.variance import Vce, as_estimator
from mixedord.options.weights import Weighting, check_weighting


class Options(TypedDict, total=False):
    """What every model takes. None is the same as leaving an option out."""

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


class IntervalOptions(Options, total=False):
    het: str | None
    waldhet: bool | None
    covariance: Mapping[str, Covariance | Sequence[Covariance | None]] | None
    intmethod: Literal["mvaghermite", "mcaghermite", "ghermite", "laplace"] | None
    intpoints: int | None


class OrderedOptions(IntervalOptions, total=False):
    order: Sequence[Scalar] | None
    nominal: str | None


class MprobitOptions(Options, total=False):
    order: Sequence[Scalar] | None
    base: Scalar | None
    probitparam: bool | None
    intpoints: int | None


class AnyOptions(IntervalOptions, total=False):
    order: Sequence[Scalar] | None
    nominal: str | None
    base: Scalar | None
    probitparam: bool | None


Kind = Literal["ordered", "unordered", "interval"]
_TAKES = {"ordered": OrderedOptions, "unordered": MprobitOptions, "interval": IntervalOptions}


@dataclass(frozen=True)
class Specification:
    """Everything about a fit but its data."""

    model: str
    kind: Kind
    link: Link
    formula: str
    options: AnyOptions

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise FormulaError(
                f"The formula comes first, as text such as 'y ~ x', but it is a "
                f"{type(self.formula).__name__}."
            )
        check_names(self.model, self.options, _TAKES[self.kind].__annotations__)
        for name, value in self.options.items():
            if value is None:
                continue
            if name in ("collinear", "progress", "waldhet", "probitparam"):
                check_flag(name, value)
            elif name == "threads":
                check_count(name, value, 1, 1024)
            elif name == "weights":
                check_weighting(value)
            elif name == "vce":
                as_estimator(value)
            elif name == "survey":
                self._check_survey(value)
            elif name == "intpoints":
                check_count(name, value, 1)
            elif name == "constraints" and not _is_texts(value):
                raise ModelError("constraints= is not valid. Pass text, such as ['x1 = x2'].")
            elif name == "order" and getattr(value, "ndim", 1) != 1:
                raise ModelError("order= must be a list of the outcome's labels, from low to high.")
            elif name == "maximize" and not isinstance(value, Maximize):
                raise ModelError(f"maximize={shown(value)} is not valid. Pass mo.Maximize(...).")
            elif name in ("het", "nominal", "panel", "time") and not isinstance(value, str):
                raise ModelError(
                    f"{name}={shown(value)} is not valid. Pass text, such as {name}='x'."
                )
        if self.model == "hetoprobit" and self.options.get("het") is None:
            raise ModelError("hetoprobit needs het=, such as het='age'. Without it use oprobit.")
        if self.options.get("waldhet") and self.options.get("het") is None:
            raise ModelError("waldhet tests the scale equation, so it needs het=.")

    def _check_survey(self, survey: object) -> None:
        if not isinstance(survey, Survey):
            raise ModelError(f"survey={shown(survey)} is not valid. Pass mo.Survey(...).")
        for name, own in (("weights", "weight"), ("vce", "method")):
            if self.options.get(name) is not None:
                raise ModelError(
                    f"{name}= is not allowed with survey=, whose design sets the weights and the "
                    f"variance. Use mo.Survey({own}=...)."
                )


def _is_texts(value: object) -> bool:
    return isinstance(value, Sequence) and all(isinstance(text, str) for text in value)
