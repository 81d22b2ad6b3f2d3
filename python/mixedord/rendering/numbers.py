"""Numbers as text, in Stata's display formats or Python's."""

import math
import re
from collections.abc import Callable

from mixedord.errors import ModelError

Formatter = Callable[[float | None], str]

_STATA = re.compile(r"%-?(0?)([0-9]{0,2})([.,])([0-9]{1,2})([efg])(c?)")
_PYTHON = re.compile(r"[+ ]?#?[,_]?\.[0-9]{1,2}[efg]")


def formatter(option: str, spec: object) -> Formatter:
    """A function for a format such as "%9.3f" or ".3f". It shows a missing number as "."."""
    if isinstance(spec, str) and _PYTHON.fullmatch(spec):
        return lambda value: "." if value is None or math.isnan(value) else format(value, spec)
    parts = _STATA.fullmatch(spec) if isinstance(spec, str) else None
    if parts is None:
        raise ModelError(
            f"{option}={spec!r} is not a number format. Use one such as '%9.3f', '%9.0g', "
            "'%10.2e' or '.3f'."
        )
    zeros, width, point, digits, style, commas = parts.groups()
    grouping = "," if commas else ""
    marks = str.maketrans(".,", ",." if point == "," else ".,")

    def show(value: float | None) -> str:
        if value is None or math.isnan(value):
            return "."
        if style == "g":
            text = general(value, int(digits) or max(int(width or 9) - 2, 1), grouping)
        else:
            text = format(value, f"{grouping}.{digits}{style}")
        return text.translate(marks).zfill(int(width or 0) if zeros else 0)

    return show


def general(value: float, digits: int = 7, grouping: str = "") -> str:
    """`digits` significant digits, or below 1 as many decimals while three digits remain."""
    if value == 0 or not math.isfinite(value):
        return "0" if value == 0 else str(value)
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])
    if not -4 <= exponent <= max(digits, 7):
        return f"{value:.{min(digits - 1, 3)}e}"
    decimals = digits - 1 - exponent if exponent >= 0 else max(digits, 2 - exponent)
    return f"{value:{grouping}.{max(decimals, 0)}f}"


def count(value: float) -> str:
    """A size, with thousands marked, and decimals only if it has them."""
    whole = math.isfinite(value) and value == round(value)
    return f"{round(value):,}" if whole else general(value, grouping=",")
