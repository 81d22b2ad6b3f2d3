"""From a formula and data to Results: the fits, their checks and their tests."""
