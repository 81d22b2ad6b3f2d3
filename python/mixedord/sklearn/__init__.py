"""Estimators for scikit-learn's pipelines and model selection. They need the extra `sklearn`."""

from mixedord.extras import import_extra

import_extra("sklearn", "sklearn", "mixedord.sklearn")

from mixedord.sklearn.classifier import MixedClassifier  # noqa: E402
from mixedord.sklearn.regressor import MixedRegressor  # noqa: E402

__all__ = ["MixedClassifier", "MixedRegressor"]
