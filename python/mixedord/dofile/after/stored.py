"""The values of e(), r(), _b[] and _se[]."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mixedord.dofile.after.coefficients import Coefficients
from mixedord.dofile.after.posted import NamedMargins, fit_of, matrices
from mixedord.dofile.after.rows import fitted_positions, require_no_subpopulation
from mixedord.dofile.state import Estimates, State
from mixedord.errors import suggestion
from mixedord.stata_syntax.dataset import Stored
from mixedord.stata_syntax.spans import Span


def read_stored(state: State, span: Span) -> Stored:
    """The value of e(name), r(name), _b[x], _se[x] or [eq]_b[x]."""
    kind, inside = span.head()
    if kind.text not in ("e", "r"):
        return _coefficient(state, span)
    name = inside[1:-1].text
    state.require_known(f"{kind.text}()")
    if (kind.text, name) == ("e", "sample"):
        require_no_subpopulation(state.require_fit(), "e(sample)")
        return fitted_positions(state).is_not_null().cast(float)
    values = state.r if kind.text == "r" else {**e_values(state.require_fit()), **state.e}
    if name not in values:
        # Stata would give a missing value, but it may store a result that we do not.
        known = [key for key in values if not key.startswith("_")]
        hint = suggestion(name, known) if known else "There are none."
        raise span.error(f"{span.text} is not a stored result. {hint}")
    value = scalar(values[name])
    if value is None and values[name] is not None:
        raise span.error(f"{span.text} is a matrix, and a number or text is needed here.")
    return None if isinstance(value, float) and math.isnan(value) else value


def scalar(value: object) -> float | str | None:
    """A stored result as one number or text, if it is that."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value if isinstance(value, int | float | str) else None


def e_values(estimates: Estimates) -> Mapping[str, Any]:
    result = estimates.result
    if isinstance(result, NamedMargins) and result._posted:
        return {**matrices(result), "cmd": result._posted[0]}
    return fit_of(estimates).e


def _coefficient(state: State, span: Span) -> float | None:
    coefficients = Coefficients(state.require_fit())
    found = coefficients.find(span)
    is_error = "_se[" in span.masked
    if is_error and (found.is_zero or found.status == "fixed"):
        return 0.0
    (numbers,) = coefficients.numbers([found], 0.95, eform=False)
    return numbers.get("std_error" if is_error else "estimate")
