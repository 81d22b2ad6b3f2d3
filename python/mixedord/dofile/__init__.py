"""Stata's do-files, run as calls of the Python interface. No statistics are computed here."""
