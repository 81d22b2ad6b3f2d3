"""Stata's commands, translated into calls of the model functions.

The package is not called `stata`, since importing it would then replace the function `mo.stata`.
"""
