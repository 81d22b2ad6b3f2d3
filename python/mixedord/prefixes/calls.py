"""A model function and its arguments, as something that can be fitted many times."""

from collections.abc import Callable, Mapping

from mixedord import models
from mixedord.errors import ModelError, listing
from mixedord.fit import Fit
from mixedord.options.model import Specification

Model = Callable[..., Fit] | str


def specify(model: Model, formula: str, options: Mapping[str, object]) -> Specification:
    """What `model(formula, data, **options)` would fit."""
    for name in models.PRESETS:
        if model is getattr(models, name) or (isinstance(model, str) and model == name):
            return models.specify(name, formula, options)
    raise ModelError(
        "The first argument is a model function, such as mo.ologit, or its name. "
        f"Choose from: {listing(models.PRESETS)}."
    )
