"""Ordered, interval-censored and multinomial models for grouped data."""

import typing as _typing

from mixedord import datasets
from mixedord.errors import (
    DataError,
    FormulaError,
    InternalError,
    MixedordError,
    MixedordWarning,
    ModelError,
)
from mixedord.fit import Fit, load
from mixedord.lazy import LazyModule as _LazyModule
from mixedord.models import (
    hetoprobit,
    intreg,
    lrtest,
    meintreg,
    meologit,
    meoprobit,
    mlogit,
    mprobit,
    ologit,
    oprobit,
    ordinal,
)
from mixedord.options.covariance import fixed, pattern
from mixedord.options.maximize import Maximize
from mixedord.options.survey import Survey
from mixedord.options.variance import bootstrap, cluster, jackknife
from mixedord.options.weights import fweight, iweight, pweight

if _typing.TYPE_CHECKING:
    from mixedord.bayes.posterior import Posterior
    from mixedord.data.files import read
    from mixedord.dofile.runner import do
    from mixedord.multifit.fractional import fp
    from mixedord.multifit.pooling import pool
    from mixedord.multifit.subsets import by, rolling
    from mixedord.report.compare import table
    from mixedord.stata_syntax.stata import stata

    __version__: str

__all__ = [
    "DataError",
    "Fit",
    "FormulaError",
    "InternalError",
    "Maximize",
    "MixedordError",
    "MixedordWarning",
    "ModelError",
    "Posterior",
    "Survey",
    "bootstrap",
    "by",
    "cluster",
    "datasets",
    "do",
    "fixed",
    "fp",
    "fweight",
    "hetoprobit",
    "intreg",
    "iweight",
    "jackknife",
    "load",
    "lrtest",
    "meintreg",
    "meologit",
    "meoprobit",
    "mlogit",
    "mprobit",
    "ologit",
    "oprobit",
    "ordinal",
    "pattern",
    "pool",
    "pweight",
    "read",
    "rolling",
    "stata",
    "table",
]

# The names that lie beyond the lazy boundary, and the module of each.
_LAZY = {
    "Posterior": "bayes.posterior",
    "by": "multifit.subsets",
    "do": "dofile.runner",
    "fp": "multifit.fractional",
    "pool": "multifit.pooling",
    "read": "data.files",
    "rolling": "multifit.subsets",
    "stata": "stata_syntax.stata",
    "table": "report.compare",
}

if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return _LazyModule("importlib.metadata").version("mixedord")
        if name not in _LAZY:
            raise AttributeError(f"module 'mixedord' has no attribute {name!r}")
        return getattr(_LazyModule(f"mixedord.{_LAZY[name]}"), name)

    def __dir__() -> list[str]:
        """Completion offers the public names, and not the private submodules."""
        return [*__all__, "__version__"]
