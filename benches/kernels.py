"""Nanoseconds per row and node on one thread, for one pass and for the whole two-level fit."""

from functools import partial

from harness import best_time
from workloads import RIGHT, simulate

import mixedord as mo

ROWS, NODES = 100_000, 7


def main() -> None:
    print("| Link | Values alone | With gradient and Hessian | The whole fit |\n|---|--:|--:|--:|")
    for model, link in ((mo.meologit, "logit"), (mo.meoprobit, "probit")):
        fit = partial(model, f"y ~ {RIGHT} + (1 | g)", simulate(ROWS, 5000, link), threads=1)
        solved = fit()._training("The benchmark").estimation.solved
        at = partial(solved.objective, solved.optimum.free, frozen=True)
        seconds = [best_time(call, 1) for call in (partial(at, 0), partial(at, 2), fit)]
        print(f"| {link} |", *(f"{each * 1e9 / ROWS / NODES:.0f} |" for each in seconds))


if __name__ == "__main__":
    main()
