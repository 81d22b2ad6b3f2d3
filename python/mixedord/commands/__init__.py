"""Stata's command lines, translated to formulas and options."""
