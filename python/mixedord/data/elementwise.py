"""NumPy's arithmetic in a polars query, where polars' own would round differently."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl


def elementwise(function: Callable[..., Any], *arguments: pl.Expr) -> pl.Expr:
    """A NumPy function of numbers, to which missing is NaN."""
    applied = partial(_apply, function)
    return pl.map_batches(arguments, applied, return_dtype=pl.Float64, is_elementwise=True)


def _apply(function: Callable[..., Any], arguments: Sequence[pl.Series]) -> pl.Series:
    with np.errstate(all="ignore"):
        values = function(*(argument.cast(pl.Float64).to_numpy() for argument in arguments))
    return pl.Series(values, dtype=pl.Float64, nan_to_null=True)
