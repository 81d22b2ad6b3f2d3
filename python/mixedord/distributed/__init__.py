"""Fits and predictions whose rows stay on the workers of a Dask cluster."""
