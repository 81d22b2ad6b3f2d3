"""A call to a model function, checked, as a record."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import cast

from mixedord.errors import FormulaError, ModelError, check_choice
from mixedord.families import Family
from mixedord.families.links import LINKS
from mixedord.families.presets import PRESETS
from mixedord.options.checks import check_names
from mixedord.options.model import COMMON_OPTIONS, ModelOptions, check_values


@dataclass(frozen=True)
class Specification:
    """Everything about a fit but its data."""

    model: str
    link: str
    formula: str
    options: ModelOptions
    # Only the scikit-learn estimators set these.
    alpha: float = 0.0  # of a ridge penalty
    may_saturate: bool = False  # whether there may be more parameters than rows

    @property
    def family(self) -> Family:
        return PRESETS[self.model].family


def check_option_names(model: str, names: Iterable[str]) -> None:
    check_names(model, names, [*COMMON_OPTIONS, *PRESETS[model].options])


def specify(model: str, formula: str, options: Mapping[str, object]) -> Specification:
    """What the model function of this name would fit."""
    preset = PRESETS[model]
    options = dict(options)
    link = options.pop("link", None) if preset.takes_link else None
    if link is not None:
        check_choice("link", link, LINKS)
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula comes first, as text such as 'y ~ x', but it is a "
            f"{type(formula).__name__}."
        )
    check_option_names(model, options)
    check_values(options)
    if options.get("het") is None:
        if preset.needs_het:
            raise ModelError(f"{model} needs het=, such as het='age'. Without it use oprobit.")
        if options.get("waldhet"):
            raise ModelError("waldhet tests the scale equation, so it needs het=.")
    return Specification(model, str(link or preset.link), formula, cast(ModelOptions, options))
