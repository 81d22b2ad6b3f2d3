"""A model function and its arguments, as something that can be fitted many times."""

from collections.abc import Callable, Mapping
from typing import Any

from mixedord import models, specification
from mixedord.errors import ModelError, listing
from mixedord.families.presets import PRESETS
from mixedord.fit import Fit
from mixedord.options.checks import without_none
from mixedord.options.model import ModelOptions
from mixedord.specification import Specification

ModelFunction = Callable[..., Fit] | str

_OPTIONS = (*ModelOptions.__annotations__, "link")


def specify(arguments: Mapping[str, Any]) -> Specification:
    """What would be fitted, from the `model`, the `formula` and the options among `arguments`."""
    model = arguments["model"]
    options = without_none({name: arguments[name] for name in _OPTIONS})
    for name in PRESETS:
        if model is getattr(models, name) or (isinstance(model, str) and model == name):
            return specification.specify(name, arguments["formula"], options)
    raise ModelError(
        "The first argument is a model function, such as mo.ologit, or its name. "
        f"Choose from: {listing(PRESETS)}."
    )
