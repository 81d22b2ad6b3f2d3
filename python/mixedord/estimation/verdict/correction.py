"""How far intmethod="corrected" can be trusted.

No better rule is within reach of a large crossed model. So there are two indirect measures: whether
each group's own quadrature has enough points, and how large the correction is, since what it leaves
out grows with it.
"""

from mixedord.errors import Notes
from mixedord.estimation.estimates import examine
from mixedord.estimation.solver import Solved, Solver
from mixedord.estimation.verdict import accuracy
from mixedord.likelihood.integration import LAPLACE

# In standard errors. A quarter or so of the bias may be left (docs/validation.md), which from here
# on is half a standard error.
_LARGE_CORRECTION = 2.0


def describe_correction(solver: Solver, solved: Solved, notes: Notes) -> None:
    estimates = examine(solved, solver.space)
    finer = solved.integration.with_crossed(finer_correction=True)
    error = accuracy.measure_shift(solver, solved, estimates, finer, "more points for each group")
    if error.size > 1:
        notes.warn(
            f"The correction's own quadrature is rough: {error.describe()}. A variance is too "
            "large for groups with so few rows, so treat its estimate as approximate."
        )
    size = accuracy.measure_shift(solver, solved, estimates, LAPLACE, "no correction")
    sentence = (
        f"Laplace's method is corrected one group at a time; {size.describe()}. "
        "What the groups' errors add together is not corrected, and was not measured."
    )
    if size.shift < _LARGE_CORRECTION:
        notes.add(sentence)
    else:
        notes.warn(
            f"{sentence} After so large a correction, the variances may still be too small, "
            "most of all if the groups of two factors have few rows."
        )
