"""Predictions from a fit, for frames, lazy queries and single rows."""
