"""Fit a three-level ordered logit to simulated grades, and print its table."""

import mixedord as mo

students = mo.datasets.students(seed=0)
fit = mo.meologit("grade ~ pretest + hours + female + program + (1 | school/class)", students)
print(fit)
