"""The reporting and display options, under Stata's names."""

from collections.abc import Mapping
from typing import Literal, TypedDict, cast, get_args

from mixedord.errors import ModelError, check_choice, suggestion
from mixedord.inference import check_level
from mixedord.postestimation.intervals import IntervalMethod
from mixedord.rendering.numbers import formatter
from mixedord.rendering.render import FORMATS, Format


class SummaryOptions(TypedDict, total=False):
    """The keywords of a `summary` that were given. docstrings.py describes each."""

    exponentiate: bool
    level: float | None
    interval: IntervalMethod
    deff: bool
    noheader: bool
    nogroup: bool
    notable: bool
    nocnsreport: bool
    coeflegend: bool
    noci: bool
    nopvalues: bool
    noomitted: bool
    noemptycells: bool
    baselevels: bool
    allbaselevels: bool
    vsquish: bool
    nofvlabel: bool
    fvwrap: int
    fvwrapon: Literal["word", "width"]
    nolstretch: bool
    cformat: str
    pformat: str
    sformat: str
    format: Format


_EXPONENTIATE = ("eform", "or", "rrr", "exp")  # as Stata asks for it
_CHOICES = {
    "format": FORMATS,
    "interval": get_args(IntervalMethod),
    "fvwrapon": ("word", "width"),
}


def check_options(options: Mapping[str, object]) -> SummaryOptions:
    """The options, once each name and value is known to be usable."""
    known = SummaryOptions.__annotations__
    for name, value in options.items():
        if name in _EXPONENTIATE:
            raise ModelError(f"{name!r} is not a reporting option. Use exponentiate=True.")
        if name not in known:
            raise ModelError(f"{name!r} is not a reporting option. {suggestion(name, known)}")
        if known[name] is bool:
            if value not in (True, False):
                raise ModelError(f"{name}={value!r} must be True or False.")
        elif name in _CHOICES:
            check_choice(name, value, _CHOICES[name])
        elif name == "level":
            check_level(value)
        elif name == "fvwrap":
            if not isinstance(value, int) or value < 0:
                raise ModelError(f"fvwrap={value!r} must be a number of lines, 0 or more.")
        else:
            formatter(name, value)
    return cast(SummaryOptions, dict(options))
