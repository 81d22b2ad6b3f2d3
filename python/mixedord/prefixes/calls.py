"""A model function and its arguments, as something that can be fitted many times."""

from collections.abc import Callable, Mapping
from typing import cast, get_args

from mixedord import models
from mixedord.errors import ModelError, check_choice, listing
from mixedord.fit import Fit
from mixedord.options.model import AnyOptions, Kind, Specification
from mixedord.results import Link

Model = Callable[..., Fit] | str

_PRESETS: dict[str, tuple[Kind, Link]] = {
    **dict.fromkeys(("meologit", "ologit", "ordinal"), ("ordered", "logit")),
    **dict.fromkeys(("meoprobit", "oprobit", "hetoprobit"), ("ordered", "probit")),
    **dict.fromkeys(("meintreg", "intreg"), ("interval", "probit")),
    "mprobit": ("unordered", "probit"),
}


def specify(model: Model, formula: str, options: Mapping[str, object]) -> Specification:
    """What `model(formula, data, **options)` would fit."""
    name = next((n for n in _PRESETS if model is getattr(models, n) or model == n), None)
    if name is None:
        raise ModelError(
            "The first argument is a model function, such as mo.ologit, or its name. "
            f"Choose from: {listing(_PRESETS)}."
        )
    (kind, link), options = _PRESETS[name], dict(options)
    if name == "ordinal":
        link = cast(Link, options.pop("link", link))
        check_choice("link", link, get_args(Link))
    return Specification(name, kind, link, formula, cast(AnyOptions, options))
