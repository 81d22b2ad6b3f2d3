//! Predictions from a fitted model. Nothing here knows of Python.
