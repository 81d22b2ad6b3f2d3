"""What the two estimators share: from scikit-learn's X and weights to a fit, and back."""

import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from math import inf
from numbers import Real
from typing import Any

import numpy as np
import polars as pl
from sklearn.base import BaseEstimator
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    validate_data,
)

from mixedord.arrays import Floats
from mixedord.data.frames import as_frame
from mixedord.design.build import columns
from mixedord.errors import DataError, FormulaError, ModelError, shown, warn
from mixedord.estimation.pipeline import design_request, estimate_locally
from mixedord.fit import Fit
from mixedord.formula.terms import parse_side
from mixedord.formula.tokens import quote_name
from mixedord.options.checks import without_none
from mixedord.options.weights import fweight, iweight
from mixedord.specification import specify


class MixedEstimator(BaseEstimator):  # type: ignore[misc]
    formula: str | None
    alpha: float
    options: Mapping[str, Any] | None

    def _features(self, X: Any, *, reset: bool) -> dict[str, Any]:
        """The columns of X by name. Where they have none, they are x0, x1 and so on."""
        if not reset:
            check_is_fitted(self, "fit_")
        pandas = sys.modules.get("pandas")
        if isinstance(X, pl.DataFrame) or (pandas and isinstance(X, pandas.DataFrame)):
            validate_data(self, X, reset=reset, skip_check_array=True)
            values = [X[name] for name in X.columns]
        else:
            # A formula may name columns of text. Without one, an array must hold numbers.
            has_names = not reset and hasattr(self, "feature_names_in_")
            dtype = "numeric" if self.formula is None and not has_names else None
            if dtype is None and isinstance(X, list | tuple):
                X = np.array(X, dtype=object)  # NumPy would make text of the numbers beside text
            values = list(
                validate_data(self, X, reset=reset, dtype=dtype, ensure_all_finite=False).T
            )
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(len(values))])
        if not len(names):
            raise DataError("X has no columns. At least one is needed.")
        return dict(zip(map(str, names), values, strict=True))

    def _checked_options(self) -> dict[str, Any]:
        alpha = self.alpha
        if isinstance(alpha, bool) or not isinstance(alpha, Real) or not 0 <= float(alpha) < inf:
            raise ModelError(f"alpha={shown(alpha)} must be a number, and at least 0.")
        if not isinstance(self.options, Mapping | None):
            raise ModelError(
                f"options={shown(self.options)} must be a dict of the model function's keywords, "
                "such as {'het': 'age'}."
            )
        options = without_none(self.options or {})
        if alpha and options.get("small"):
            raise ModelError(
                "small=True corrects inference without a penalty. Use it with alpha=0."
            )
        if "client" in options:
            raise ModelError("An estimator is fitted on this machine. Leave client out of options.")
        return options

    def _right_side(self, features: Collection[str]) -> str:
        if self.formula is None:
            return " + ".join(map(quote_name, features))
        if isinstance(self.formula, str) and self.formula.lstrip().startswith("~"):
            return self.formula.lstrip().removeprefix("~")
        try:
            parse_side(self.formula, "formula")
        except FormulaError as error:
            error.add_note(
                "Give the right-hand side alone, such as 'x + (1 | g)'. y is the outcome."
            )
            raise
        return self.formula

    def _estimate(
        self,
        model: str,
        outcome: Sequence[tuple[str, Any]],
        features: Mapping[str, Any],
        weights: Floats | None,
        options: dict[str, Any],
    ) -> None:
        """`outcome` is one column, or two of bounds, each with the name that it should have."""
        right_side = self._right_side(features)
        stand_in = _unused_name("_outcome", features)
        request = design_request(specify(model, f"{stand_in} ~ {right_side}", options))
        read = [name for name in columns(request) if name != stand_in]
        _refuse_missing(as_frame(features, read, borrow=True))
        # A survey's subpopulation may read any column.
        data = dict(features) if "survey" in options else {name: features[name] for name in read}
        names = []
        for name, values in outcome:
            names.append(_unused_name(name, data))
            data[names[-1]] = values
        left_side = ", ".join(map(quote_name, names))
        if len(names) > 1:
            left_side = f"interval({left_side})"
        if weights is not None:
            if "weights" in options or "survey" in options:
                raise ModelError("sample_weight cannot be added to the weights in options=.")
            name = _unused_name("sample_weight", data)
            data[name] = weights
            are_counts = (weights == np.floor(weights)).all()
            options = options | {"weights": fweight(name) if are_counts else iweight(name)}
        if self.alpha:
            # The penalty shares a slope among collinear columns, whatever their order.
            options = {"collinear": True} | options
        specified = specify(model, f"{left_side} ~ {right_side}", options)
        # In a search, a fold that is too small should score badly and not stop the rest.
        specified = replace(specified, alpha=float(self.alpha), may_saturate=True)
        results = estimate_locally(specified, data).results
        for sentence in results.warnings:
            warn(sentence)
        self.fit_ = Fit(results)
        self._read = read
        self._outcome_names = names

    def _predicted(self, X: Any, statistic: str) -> Floats:
        """A statistic's columns, as (rows, columns)."""
        features = self._features(X, reset=False)
        predicted = self.fit_.predict(features, statistic, new_levels="null").to_numpy()
        undefined = np.flatnonzero(np.isnan(predicted).any(axis=1))
        if len(undefined):
            _refuse_missing(as_frame(features, self._read, borrow=True))
            self._refuse_new_levels(features, statistic)
            raise DataError(
                f"Row {undefined[0]} has no prediction: a term such as a log or a lag is undefined "
                "there, or its cutpoints cross. fit_.predict gives null for such rows."
            )
        return predicted

    def _refuse_new_levels(self, features: Mapping[str, Any], statistic: str) -> None:
        try:
            self.fit_.predict(features, statistic)
        except DataError as error:
            error.add_note(
                "An estimator takes no new_levels=, since it must predict every row. Merge the "
                "factor's rare levels, or make it a random term, as in (1 | factor)."
            )
            raise


def _unused_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def name_or(given: object, default: str) -> str:
    """The name that a column of y came with, if a formula can hold it."""
    return given if isinstance(given, str) and given.isidentifier() else default


def checked_weights(sample_weight: Any, y: Any, features: Mapping[str, Any]) -> Floats | None:
    """None where all rows have a weight of one. It checks the lengths of all three."""
    check_consistent_length(next(iter(features.values())), y)
    if len(y) < 2:
        raise DataError(f"X has {len(y)} sample(s), but a fit needs at least 2.")
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real):
        sample_weight = np.full(len(y), sample_weight)
    weights: Floats = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (len(y),):
        raise DataError(f"sample_weight has shape {weights.shape}, but X has {len(y):,} rows.")
    if not weights.any():
        raise DataError("Every sample weight is zero, so there are no rows to fit.")
    return None if (weights == 1).all() else weights


def _refuse_missing(frame: pl.DataFrame) -> None:
    """The model functions drop such rows, but scikit-learn needs a prediction for every row."""
    for column in frame:
        unusable = column.is_null()
        if column.dtype.is_float():
            unusable = unusable | ~column.is_finite()
        if unusable.any():
            row = int(unusable.arg_true()[0])
            value = "NaN or null" if column[row] not in (inf, -inf) else column[row]
            raise DataError(
                f"Column {column.name!r} is {value} in row {row}. Drop such rows, or put an "
                "imputer before this estimator."
            )
