"""Checks of an option's type and range, whose errors name the option."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from inspect import signature
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from mixedord.errors import ModelError, shown, suggestion

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# What other packages call things that go elsewhere here, and that no spelling would lead to.
_ELSEWHERE = {
    **dict.fromkeys(
        ("link", "distr", "family"), "mo.ordinal(..., link=) chooses an ordered model's link."
    ),
    **dict.fromkeys(
        ("groups", "random", "re_formula"), "Random effects go in the formula: y ~ x + (1 | group)."
    ),
    **dict.fromkeys(("offset", "subset"), "It is a term of the formula: y ~ x + {name}(...)."),
    "nAGQ": "Use intpoints=, or intmethod='laplace'.",
}


def check_names(owner: str, given: Iterable[str], known: Iterable[str]) -> None:
    names = list(known)
    for name in given:
        if name not in names:
            if name in _ELSEWHERE and "intpoints" in names:
                hint = _ELSEWHERE[name].format(name=name)
            else:
                hint = suggestion(name, names, most=len(names))
            raise ModelError(f"{owner} has no option {name!r}. {hint}")


def check_flag(option: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{option}={shown(value)} is not valid. Pass True or False.")
    return bool(value)


def check_count(option: str, value: object, least: int, most: float = math.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        limit = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ModelError(f"{option}={shown(value)} is not valid. Pass a whole number {limit}.")
    return int(value)


def check_number(option: str, value: object, least: float = -math.inf) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not least <= float(value) < math.inf
    ):
        limit = "" if least == -math.inf else f" of at least {least:g}"
        raise ModelError(f"{option}={shown(value)} is not valid. Pass a finite number{limit}.")
    return float(value)


def check_column(option: str, name: object, optional: bool = True) -> None:
    if not (isinstance(name, str) or (optional and name is None)):
        raise ModelError(f"{option} takes the name of a column, not a {type(name).__name__}.")


def without_none(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that were given, since None is the same as leaving one out."""
    return {name: value for name, value in options.items() if value is not None}


def keywords_checked(
    refuse: Callable[[dict[str, Any], dict[str, Any]], object],
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """A decorator that replaces Python's TypeError for an unknown keyword by a better error.

    `refuse` raises that error. It gets the unknown keywords, and all the arguments by name.
    """

    def decorate(call: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        known = signature(call).parameters.keys()

        @wraps(call)
        def checked(*args: Arguments.args, **given: Arguments.kwargs) -> Returned:
            unknown = {name: value for name, value in given.items() if name not in known}
            if unknown:
                refuse(unknown, dict(zip(known, args, strict=False)) | given)
            return call(*args, **given)

        return checked

    return decorate


def names_checked(call: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Makes a misspelt keyword of a function or method a ModelError that offers the nearest."""
    owner = call.__qualname__ if "." in call.__qualname__ else f"mo.{call.__name__}"

    def refuse(unknown: Iterable[str], _: object) -> None:
        known = [name for name in signature(call).parameters if name != "self"]
        check_names(f"{owner}()", unknown, known)

    return keywords_checked(refuse)(call)


class NamesChecked:
    """A base for option dataclasses, which makes a misspelt keyword a ModelError."""

    def __new__(cls, *args: Any, **given: Any) -> Any:
        check_names(cls.__name__, given, getattr(cls, "__dataclass_fields__", ()))
        return super().__new__(cls)
