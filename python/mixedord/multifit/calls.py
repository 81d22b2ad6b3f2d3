"""A model function and its arguments, as something that can be fitted many times."""

from collections.abc import Callable, Iterable, Mapping
from inspect import signature

from mixedord import models, specification
from mixedord.errors import ModelError, listing
from mixedord.families.presets import PRESETS
from mixedord.fit import Fit
from mixedord.options.checks import check_names
from mixedord.options.model import ModelOptions
from mixedord.specification import Specification

ModelFunction = Callable[..., Fit] | str


def check_keywords(prefix: Callable[..., object], options: Iterable[str]) -> None:
    """Refuse an option that no model has. It may be a misspelling of one of the prefix's own."""
    own = [name for name in signature(prefix).parameters if name != "options"]
    check_names(f"mo.{prefix.__name__}()", options, [*own, *ModelOptions.__annotations__, "link"])


def specify(model: ModelFunction, formula: str, options: Mapping[str, object]) -> Specification:
    """What `model(formula, data, **options)` would fit."""
    for name in PRESETS:
        if model is getattr(models, name) or (isinstance(model, str) and model == name):
            return specification.specify(name, formula, options)
    raise ModelError(
        "The first argument is a model function, such as mo.ologit, or its name. "
        f"Choose from: {listing(PRESETS)}."
    )
