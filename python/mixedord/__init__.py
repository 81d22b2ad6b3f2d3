"""Ordered, interval-censored and multinomial models for grouped data."""

from mixedord.errors import DataError, FormulaError, MixedordError, MixedordWarning, ModelError

__all__ = ["DataError", "FormulaError", "MixedordError", "MixedordWarning", "ModelError"]
