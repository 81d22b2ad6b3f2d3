"""Predictions from a fit: for a frame, a polars query, NumPy arrays or one row."""
