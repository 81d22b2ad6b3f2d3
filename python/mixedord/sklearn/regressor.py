"""Normal outcomes, known as points or as intervals, as a scikit-learn regressor."""

import re
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_array, column_or_1d

from mixedord.arrays import Floats
from mixedord.data.censored_cells import BAND, looks_censored
from mixedord.errors import DataError
from mixedord.sklearn.estimator import MixedEstimator, checked_weights, name_or


class MixedRegressor(RegressorMixin, MixedEstimator):  # type: ignore[misc]
    """Interval regression, with or without random effects, for scikit-learn.

    A known group is predicted with its own effects, and a new one with effects of zero.

    Parameters
    ----------
    formula : str, optional
        A right-hand side, such as ``"age + arm + (1 | clinic)"``. None means every column. The
        columns of an array are named x0, x1 and so on.
    alpha : float, default 0.0
        A ridge penalty. The fit maximizes the log likelihood, summed over the rows, less alpha / 2
        times the sum of the squared slopes, each in residual standard deviations for one standard
        deviation of its column. For points and no groups, that is `Ridge` after `StandardScaler`.
        The intercept, the variances and the scale equation are not penalized.
    options : dict, optional
        Keywords of `intreg`, such as ``{"het": "age"}``.

    Attributes
    ----------
    fit_ : Fit
        The fitted model, without its rows: to print, save or turn into SQL.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : numpy.ndarray
        Their names, if X had any.

    Examples
    --------
    >>> import mixedord as mo
    >>> from mixedord.sklearn import MixedRegressor
    >>> students = mo.datasets.students()
    >>> model = MixedRegressor("hours + (1 | school)").fit(students, students["pretest"])
    >>> list(model.fit_.params)
    ['hours', 'Intercept', '[school]var(Intercept)', 'var(Residual)']
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        alpha: float = 0.0,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula = formula
        self.alpha = alpha
        self.options = options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array, pandas.DataFrame or polars.DataFrame
            The covariates and the groups. The columns in use must have no missing values.
        y : array, Series or frame
            Points, or two columns of lower and upper bounds. A bound that is NaN, null or infinite
            is open, and equal bounds are a point.
        sample_weight : array, optional
            A weight for each row. A weight of 2 counts as two copies of the row in its group.

        Returns
        -------
        MixedRegressor
            The estimator itself.

        Examples
        --------
        >>> import mixedord as mo
        >>> import numpy as np
        >>> from mixedord.sklearn import MixedRegressor
        >>> students = mo.datasets.students()
        >>> below = students["pretest"].floor()
        >>> MixedRegressor("hours").fit(students, np.c_[below, below + 1]).fit_.e["N_int"]
        2000
        """
        options = self._checked_options()
        features = self._features(X, reset=True)
        target = _target(y)
        weights = checked_weights(sample_weight, target, features)
        if target.ndim == 1:
            outcome = [(name_or(getattr(y, "name", None), "y"), target)]
        else:
            lower, upper = getattr(y, "columns", (None, None))
            names = [name_or(lower, "y_lower"), name_or(upper, "y_upper")]
            outcome = list(zip(names, target.T, strict=True))
        self._estimate("intreg", outcome, features, weights, options)
        return self

    def predict(self, X: Any) -> Floats:
        """The mean of the outcome, before any censoring.

        Parameters
        ----------
        X : array, pandas.DataFrame or polars.DataFrame
            With the columns that `fit` was given.

        Returns
        -------
        numpy.ndarray
            One number for each row.

        Examples
        --------
        >>> import mixedord as mo
        >>> from mixedord.sklearn import MixedRegressor
        >>> students = mo.datasets.students()
        >>> MixedRegressor("hours").fit(students, students["pretest"]).predict(students).shape
        (2000,)
        """
        return self._predicted(X, "eta")[:, 0].copy()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² for points. For bounds, which have no R², the mean log likelihood of a row.

        Parameters
        ----------
        X : array, pandas.DataFrame or polars.DataFrame
            With the columns that `fit` was given.
        y : array, Series or frame
            Points or bounds, as in `fit`. Bounds need a model that was fitted to bounds.
        sample_weight : array, optional
            A weight for each row.

        Returns
        -------
        float
            Higher is better.

        Examples
        --------
        >>> import mixedord as mo
        >>> from mixedord.sklearn import MixedRegressor
        >>> students = mo.datasets.students()
        >>> model = MixedRegressor("hours").fit(students, students["pretest"])
        >>> 0 <= model.score(students, students["pretest"]) <= 1
        True
        """
        target = _target(y)
        predicted = self.predict(X)
        if target.ndim == 1:
            return float(r2_score(target, predicted, sample_weight=sample_weight))
        if len(self._outcome_names) == 1:
            raise DataError("This model was fitted to points, so y must be points here too.")
        bounds = dict(zip(self._outcome_names, target.T, strict=True))
        likelihoods = self.fit_.predict(self._features(X, reset=False) | bounds, "density")
        # A row that is too unlikely for a float must not hide how well the others are fitted.
        logs = np.log(likelihoods.to_numpy()[:, 0].clip(np.finfo(float).tiny))
        return float(np.average(logs, weights=sample_weight))


def _target(y: Any) -> Floats:
    """Points as a vector, or bounds as two columns."""
    if y is None:
        raise DataError("MixedRegressor requires y to be passed, but the target y is None.")
    try:
        target: Floats = check_array(
            y, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, input_name="y"
        )
    except (TypeError, ValueError) as error:
        for cell in map(str, np.asarray(y, dtype=object).flat):
            if looks_censored(cell) or re.match(BAND, cell):
                raise DataError(
                    f"y has {cell!r}. Give it as two columns of bounds, with NaN for an open one, "
                    "or use intreg, whose censored() and interval() read such cells."
                ) from error
        raise
    if target.ndim == 2 and target.shape[1] > 2:
        raise DataError(f"y has {target.shape[1]} columns. Give points, or two columns of bounds.")
    if target.ndim == 1 or target.shape[1] == 1:
        target = column_or_1d(target, warn=True)
    unknown = ~np.isfinite(target).reshape(len(target), -1).any(axis=1)
    if unknown.any():
        raise DataError(f"y is NaN or infinite in row {unknown.argmax()}. Drop such rows.")
    if target.ndim == 2 and (target[:, 0] > target[:, 1]).any():
        row = (target[:, 0] > target[:, 1]).argmax()
        raise DataError(f"In row {row} of y, the lower bound is above the upper. Correct it.")
    return target
