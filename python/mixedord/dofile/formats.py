"""Numbers and text in Stata's display formats."""

import re

from mixedord.errors import FormulaError

FORMAT = r"%[-~]?[0-9]+(?:\.[0-9]+[efg]c?|s)"
DISPLAYED = "%10.0g"
IN_MACRO = "%18.0g"
_SMALLEST_FIXED = 1e-5  # %g writes what is smaller with an exponent
_WIDEST = 244


def formatted(value: float | str | None, spec: str) -> str:
    parts = re.fullmatch(r"%([-~]?)(0?)([0-9]{1,3})(?:\.([0-9]{1,2}))?([efgs])(c?)", spec)
    if parts is None or not 0 < int(parts[3]) <= _WIDEST:
        raise FormulaError(f"{spec} is not a format that is known here, as %9.2f and %10s are.")
    side, zeros, digits, decimals, style, commas = parts.groups()
    width = int(digits)
    if isinstance(value, str) != (style == "s"):
        raise FormulaError(f"The format {spec} does not suit the value {value!r}.")
    grouping = "," if commas else ""
    if isinstance(value, str):
        text = value
    elif value is None:
        text = "."
    elif style == "g":
        text = _general(value, width, int(decimals), grouping)
    else:
        text = f"{value + 0.0:{grouping}.{decimals}{style}}"
    if zeros and value is not None and style == "f":
        return text.zfill(width)
    return format(text, {"": ">", "-": "<", "~": "^"}[side] + str(width))


def as_text(value: float | str | None, spec: str = IN_MACRO) -> str:
    """A value as a macro holds it, or under `DISPLAYED` as display shows it."""
    return value if isinstance(value, str) else formatted(value, spec).strip()


def _general(value: float, width: int, significant: int, grouping: str) -> str:
    """As many digits as fit beside a sign and a point, with no zero before the point."""
    if value == 0:
        return "0"
    room = max(width - 2, 1)
    if significant:
        value = float(f"{value:.{significant - 1}e}")
    if not _SMALLEST_FIXED <= abs(value) < 10.0**room:
        return f"{value:.{max(width - 7, 1)}e}"
    whole_digits = len(str(int(abs(value))).lstrip("0"))
    text = f"{value:{grouping}.{room - whole_digits}f}"
    if "." in text:
        text = text.rstrip("0").rstrip(".")
    return re.sub(r"\A(-?)0\.", r"\1.", text)
