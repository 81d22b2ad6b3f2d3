"""Ordered, interval-censored and multinomial models for grouped data."""

from mixedord import datasets
from mixedord.commands.stata import stata
from mixedord.data.files import read
from mixedord.errors import DataError, FormulaError, MixedordError, MixedordWarning, ModelError
from mixedord.fit import Fit, load
from mixedord.models import (
    hetoprobit,
    intreg,
    lrtest,
    meintreg,
    meologit,
    meoprobit,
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
from mixedord.prefixes.fractional import fp
from mixedord.prefixes.subsets import by, rolling
from mixedord.report.compare import table

__all__ = [
    "DataError",
    "Fit",
    "FormulaError",
    "Maximize",
    "MixedordError",
    "MixedordWarning",
    "ModelError",
    "Survey",
    "bootstrap",
    "by",
    "cluster",
    "datasets",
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
    "mprobit",
    "ologit",
    "oprobit",
    "ordinal",
    "pattern",
    "pweight",
    "read",
    "rolling",
    "stata",
    "table",
]
