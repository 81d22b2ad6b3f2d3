"""Effective draws a second of `Fit.bayes` at its defaults, warm-up included.

The figure is for the parameter with the smallest bulk effective size. Arguments pick workloads.
"""

import sys
from time import perf_counter

import mixedord as mo
from mixedord import datasets

WORKLOADS = {
    "ologit": lambda: mo.ologit("grade ~ pretest + hours + program", datasets.students(10_000)),
    "hetoprobit": lambda: mo.hetoprobit(
        "grade ~ pretest + hours + program", datasets.students(10_000), het="hours + female"
    ),
    "mprobit": lambda: mo.mprobit("mode ~ distance + income", datasets.commutes(2_000)),
    "meologit": lambda: mo.meologit(
        "grade ~ pretest + hours + program + (1 | school)", datasets.students(2_000)
    ),
    "meoprobit-nested": lambda: mo.meoprobit(
        "grade ~ pretest + hours + (1 | school/class)", datasets.students(2_000)
    ),
    "meologit-slope": lambda: mo.meologit(
        "grade ~ pretest + hours + (1 + pretest | school)", datasets.students(2_000)
    ),
    "meintreg": lambda: mo.meintreg(
        "interval(low, high) ~ education + age + (1 | region)", datasets.incomes(2_000)
    ),
    "meologit-crossed": lambda: mo.meologit(
        "rating ~ price + brand + (1 | rater) + (1 | item)", datasets.ratings(2_000)
    ),
}


def main(names: list[str]) -> None:
    titles = ["Workload", "Rows", "Parameters", "Seconds", "Effective draws", "A second"]
    titles += ["Largest R-hat", "Divergences"]
    print("|", " | ".join(titles), "|\n" + "|---" * len(titles) + "|")
    for name in names:
        fit = WORKLOADS[name]()
        start = perf_counter()
        posterior = fit.bayes(seed=1, progress=False)
        seconds, table = perf_counter() - start, posterior.tidy()
        least = table["ess_bulk"].to_numpy().min()
        print(
            f"| {name} | {fit.nobs:,} | {table.height} | {seconds:.2f} | {least:,.0f} | "
            f"{least / seconds:,.0f} | {table['r_hat'].to_numpy().max():.3f} | "
            f"{posterior.divergences} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or list(WORKLOADS))
