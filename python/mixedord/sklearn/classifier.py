"""Ordered and unordered outcomes, as a scikit-learn classifier."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, column_or_1d

from mixedord.arrays import Floats
from mixedord.data.columns import as_series
from mixedord.design.identity import KnownValues
from mixedord.errors import DataError, ModelError, check_choice, listing, warn
from mixedord.families.presets import PRESETS
from mixedord.formula.terms import parse_side
from mixedord.options.model import COMMON_OPTIONS, check_values
from mixedord.predict.request import is_list
from mixedord.sklearn.estimator import MixedEstimator, checked_weights, name_or

_MODELS = [name for name, preset in PRESETS.items() if not preset.family.has_residual_variance]
_UNORDERED = {"logit": "mlogit", "probit": "mprobit"}  # by link


class MixedClassifier(ClassifierMixin, MixedEstimator):  # type: ignore[misc]
    """An ordered or multinomial model, with or without random effects, for scikit-learn.

    The order of the classes is that of ``options["order"]``, or of a polars Enum or an ordered
    pandas categorical, or else that of their numbers. It is never alphabetical: three or more text
    labels with no order are fitted by `mlogit` or `mprobit`, with a warning, or refused if there
    are random terms. `classes_` and the columns of `predict_proba` are always sorted.

    A known group is predicted with its own effects, and a new one by averaging over them.

    Parameters
    ----------
    formula : str, optional
        A right-hand side, such as ``"age + arm + (1 | clinic)"``. None means every column. The
        columns of an array are named x0, x1 and so on.
    model : str, default "ologit"
        The model function: "ologit", "oprobit", "ordinal", "hetoprobit", "mlogit" and so on.
    alpha : float, default 0.0
        A ridge penalty. The fit maximizes the log likelihood, summed over the rows, less alpha / 2
        times the sum of the squared slopes that the columns would have at a standard deviation of
        one. So it is 1 / C of `LogisticRegression` after `StandardScaler`. Cutpoints, intercepts,
        variances and the scale equation are not penalized.
    options : dict, optional
        Keywords of the model function, such as ``{"order": ["low", "high"], "het": "age"}``.

    Attributes
    ----------
    classes_ : numpy.ndarray
        The labels, sorted.
    fit_ : Fit
        The fitted model, without its rows: to print, save or turn into SQL.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : numpy.ndarray
        Their names, if X had any.

    Examples
    --------
    >>> import mixedord as mo
    >>> from mixedord.sklearn import MixedClassifier
    >>> students = mo.datasets.students()
    >>> model = MixedClassifier("pretest + (1 | school)").fit(students, students["grade"])
    >>> model.classes_.tolist(), model.fit_.outcomes
    (['A', 'B', 'C', 'D', 'F'], ['F', 'D', 'C', 'B', 'A'])
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        model: str = "ologit",
        alpha: float = 0.0,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula = formula
        self.model = model
        self.alpha = alpha
        self.options = options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # One latent variable cannot tell apart the clusters of scikit-learn's own test data.
        preset = PRESETS.get(self.model) if isinstance(self.model, str) else None
        tags.classifier_tags.poor_score = preset is None or preset.family.has_cutpoints
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array, pandas.DataFrame or polars.DataFrame
            The covariates and the groups. The columns in use must have no missing values.
        y : array or Series
            The class of each row.
        sample_weight : array, optional
            A weight for each row. A weight of 2 counts as two copies of the row in its group.

        Returns
        -------
        MixedClassifier
            The estimator itself.

        Examples
        --------
        >>> import mixedord as mo
        >>> from mixedord.sklearn import MixedClassifier
        >>> students = mo.datasets.students()
        >>> MixedClassifier("pretest").fit(students, students["grade"]).fit_.nobs
        2000
        """
        check_choice("model", self.model, _MODELS)
        options = self._checked_options()
        check_values(options)
        features = self._features(X, reset=True)
        labels = _labels(y)
        declared = as_series("y", y if len(getattr(y, "shape", ())) == 1 else labels)
        if declared.has_nulls():
            raise DataError(f"y is missing in row {declared.is_null().arg_max()}. Drop such rows.")
        check_classification_targets(labels)
        weights = checked_weights(sample_weight, labels, features)
        classes, codes = np.unique(labels, return_inverse=True)
        if len(np.unique(codes if weights is None else codes[weights != 0])) < 2:
            raise DataError("y has only one class. At least two are needed.")
        name = name_or(getattr(y, "name", None), "y")
        distinct = as_series(name, classes)
        model = self.model
        if "order" in options:
            options["order"] = _in_terms_of(distinct, options["order"])
        elif isinstance(declared.dtype, pl.Enum) and _is_ordered(y):
            options["order"] = declared.dtype.categories.to_list()
        elif distinct.dtype == pl.String and len(classes) == 2:
            options["order"] = distinct.to_list()  # the second is the positive class, as is usual
        elif distinct.dtype == pl.String and PRESETS[model].family.has_cutpoints:
            model = self._without_order(distinct, options)
        self._estimate(model, [(name, distinct.gather(codes))], features, weights, options)
        self.classes_ = classes
        known = KnownValues(distinct.to_list())
        self._positions = np.array([known.position(outcome) for outcome in self.fit_.outcomes], int)
        return self

    def _without_order(self, labels: pl.Series, options: Mapping[str, Any]) -> str:
        """The model for text labels whose order is not known."""
        problem = "y is text, so its order is unknown"
        remedy = f"Pass options={{'order': [...]}} with: {listing(labels.to_list(), 30)}."
        side = parse_side(self._right_side(["x"]), "formula")
        if side.bars or side.offsets or options.keys() - set(COMMON_OPTIONS):
            raise DataError(f"{problem}. {remedy}")
        model = _UNORDERED[PRESETS[self.model].link]
        warn(f"{problem}, and {model} is fitted in place of {self.model}. {remedy}")
        return model

    def predict_proba(self, X: Any) -> Floats:
        """The probability of each class.

        Parameters
        ----------
        X : array, pandas.DataFrame or polars.DataFrame
            With the columns that `fit` was given.

        Returns
        -------
        numpy.ndarray
            One row for each of X, and one column for each of `classes_`.

        Examples
        --------
        >>> import mixedord as mo
        >>> from mixedord.sklearn import MixedClassifier
        >>> students = mo.datasets.students()
        >>> model = MixedClassifier("pretest").fit(students, students["grade"])
        >>> model.predict_proba(students.head(3)).shape
        (3, 5)
        """
        fitted = self._predicted(X, "pr")
        probabilities = np.zeros((len(fitted), len(self.classes_)))  # a class may have no weight
        probabilities[:, self._positions] = fitted
        return probabilities

    def predict(self, X: Any) -> NDArray[Any]:
        """The most probable class.

        Parameters
        ----------
        X : array, pandas.DataFrame or polars.DataFrame
            With the columns that `fit` was given.

        Returns
        -------
        numpy.ndarray
            One of `classes_` for each row.

        Examples
        --------
        >>> import mixedord as mo
        >>> from mixedord.sklearn import MixedClassifier
        >>> students = mo.datasets.students()
        >>> model = MixedClassifier("pretest").fit(students, students["grade"])
        >>> model.predict(students.top_k(1, by="pretest")).tolist()
        ['A']
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[likeliest])


def _labels(y: Any) -> NDArray[Any]:
    """y as a vector. The errors start with the words that scikit-learn's checks look for."""
    if getattr(y, "shape", ())[1:] == (2,):
        raise DataError(
            "y should be a 1d array, with one class for each row. For ranges of categories, use a "
            "model function such as mo.ologit, with interval(low, high) as the outcome."
        )
    labels: NDArray[Any] = column_or_1d(y, warn=True)
    assert_all_finite(labels, input_name="y")
    if labels.dtype.kind == "f" and len(fractions := labels[labels != np.floor(labels)]):
        raise DataError(
            f"Unknown label type: continuous. y has {fractions[0]:g}, and scikit-learn takes no "
            "fractions as classes. If y is on a scale such as half stars, multiply it to whole "
            "numbers. If it is a measurement, use MixedRegressor."
        )
    return labels


def _is_ordered(y: Any) -> bool:
    """Whether an Enum, or the pandas categorical that it came from, declares an order."""
    return bool(getattr(y.dtype, "ordered", True))


def _in_terms_of(classes: pl.Series, order: Any) -> Any:
    """`order`, for classes that may be the ranks of its labels.

    cross_val_predict and the ensembles replace the labels by their ranks when sorted.
    """
    if not is_list(order) or not classes.dtype.is_integer():
        return order
    order = list(order)
    known = KnownValues(order)
    if all(known.position(value) is not None for value in classes):
        return order
    if classes.to_list() == list(range(len(order))):
        return np.argsort(np.argsort(order)).tolist()
    raise ModelError(
        f"y holds {listing(classes.to_list())}, but the order lists {listing(order)}. If "
        "scikit-learn has numbered the labels, each of them must occur in every training set."
    )
