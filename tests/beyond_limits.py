"""A call beyond each limit of docs/limits.md. As a script, it makes them under a memory cap."""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl

import mixedord as mo
from mixedord.storage.model_file import _canonical, _digest

CAP = 768 * 2**20
MIXED = "y ~ x + (1 | g)"


@cache
def data(rows=12_000):
    """`k60` has 60 levels, and so on."""
    rng = np.random.default_rng(0)
    row, x = np.arange(rows), rng.normal(size=rows)
    latent = x + rng.normal(size=40)[row % 40] + rng.logistic(size=rows)
    columns = {"y": np.searchsorted([-1, 1], latent), "latent": latent, "x": x, "g": row % 40}
    levels = {f"k{count}": row % count for count in (7, 60, 101, 501, 4999, 6000)}
    return pl.DataFrame(columns | levels | {"t": row})


@cache
def wide():
    names = [f"x{i}" for i in range(6000)]
    return pl.DataFrame(np.eye(3, len(names)), schema=names).with_columns(y=pl.Series([1, 2, 3]))


@cache
def fit():
    return mo.ologit("y ~ x", data(400))


def grid(count, **options):
    rows = data(400).head(2).with_columns(half=pl.Series([0, 1]))
    return fit().margins(at={"x": range(count)}, data=rows, **options)


def terms(count, between=" + "):
    return between.join(f"x{i}" for i in range(count))


def nested(text, depth=5000):
    return "(" * depth + text + ")" * depth


def ologit(formula, **options):
    return mo.ologit(formula, data(), **options)


def meologit(formula, **options):
    return mo.meologit(formula, data(), **options)


def stata(command, **options):
    return mo.stata(command, data(), **options)


def covariances(**options):
    """Neither the structure of 100 effects nor their columns would fit under the cap."""
    rows = many_rows().with_columns(k=pl.int_range(pl.len()) // 40 % 100)
    return mo.meologit("y ~ x + (C(k) | g)", rows, intmethod="laplace", **options)


def large_file():
    with open("large.json", "wb") as file:
        file.truncate(2 * CAP)  # sparse, so it takes no room on the disk
    return mo.load("large.json")


def deep_file():
    fit().save("deep.json")
    document = json.loads(Path("deep.json").read_text())
    document["results"]["stored"]["deep"] = json.loads("[" * 300 + "]" * 300)
    document["sha256"] = _digest(_canonical(document["results"]))
    Path("deep.json").write_text(json.dumps(document))
    return mo.load("deep.json")


def halves():
    paired = data().with_columns(stratum=pl.col("t") // 2)
    return mo.ologit("y ~ x", paired, survey=mo.Survey(strata="stratum", method="brr"))


def many_rows():
    return data(1_000_001).select("y", "x", "g")


# What the refusal must state, and the call.
CASES = {
    "ordered outcomes": ("500 categories", lambda: ologit("k501 ~ x")),
    "a continuous outcome": ("500 categories", lambda: ologit("latent ~ x")),
    "unordered outcomes": ("100 categories", lambda: mo.mprobit("k101 ~ x", data())),
    "mixed outcomes": ("limit is 16", lambda: mo.mlogit("k60 ~ x + (1 | g)", data())),
    "levels": ("5,000 columns", lambda: ologit("y ~ C(k6000)")),
    "cells": ("5,000 columns", lambda: ologit("y ~ C(k4999):C(k501):C(k101)")),
    "columns": ("5,000 columns", lambda: ologit("y ~ C(k4999) + C(g)")),
    "more parameters than rows": ("than rows", lambda: ologit("k101 ~ x", nominal="C(k501)")),
    "parameters": ("limit is 5,000", lambda: ologit("k101 ~ x", nominal="C(k60)")),
    "parameters of many columns": ("limit is 5,000", lambda: ologit("y ~ x", nominal="C(k4999)")),
    "covariances": ("limit is 5,000", covariances),
    "tied covariances": (
        "limit is 5,000",
        lambda: covariances(covariance={"g": mo.pattern(np.full((100, 100), np.nan))}),
    ),
    "random terms": ("32 random", lambda: meologit("y ~ x" + " + (1 | g)" * 5000)),
    "effects": ("limit is 100", lambda: meologit("y ~ x + (C(k4999) | g)")),
    "points": ("to 300", lambda: meologit(MIXED, intpoints=10**9)),
    "points of mprobit": ("to 300", lambda: mo.mprobit("y ~ x", data(), intpoints=10**9)),
    "nodes": ("90,000 nodes", lambda: meologit("y ~ x + (1 + x | g)", intpoints=300)),
    "nodes of many effects": ("3^61 nodes", lambda: meologit("y ~ (bs(x, df=60) | g)")),
    "nodes of crossed factors": (
        "7^502 nodes",
        lambda: meologit("y ~ (1 | k501) + (1 | k4999)", intpoints=7),
    ),
    "effects that are corrected": (
        "at most 5 effects",
        lambda: meologit("y ~ (bs(x, df=60) | g) + (1 | k60)", intmethod="corrected"),
    ),
    "nodes times rows": (
        "40,000 nodes",
        lambda: mo.meologit("y ~ x + (1 + x | g)", many_rows(), intpoints=200),
    ),
    "variances under small": ("to 60", lambda: meologit(MIXED, het="C(k101)", small=True)),
    "coefficients under small": (
        "10,000,000",
        lambda: meologit(f"{MIXED} + C(k501)", het="C(k60)", small=True),
    ),
    "threads": ("to 1,024", lambda: ologit("y ~ x", threads=10**6)),
    "a formula's length": ("100,000", lambda: ologit("y ~ x" + " + x" * 10**6)),
    "a command's length": ("100,000", lambda: stata("ologit y" + " x" * 10**6)),
    "a constraint's length": ("100,000", lambda: ologit("y ~ x", constraints="x+" * 10**6 + "x")),
    "a hypothesis's length": ("100,000", lambda: fit().test("x+" * 10**6 + "x")),
    "a formula's depth": ("32 levels", lambda: ologit(f"y ~ {nested('x')}")),
    "a command's depth": ("32 levels", lambda: stata(f"ologit y {nested('x')}")),
    "a constraint's depth": ("50 deep", lambda: ologit("y ~ x", constraints=nested("x"))),
    "a hypothesis's depth": ("50 deep", lambda: fit().test(nested("x"))),
    "a chain": ("100 operations", lambda: ologit("y ~ I(x" + " + x" * 5000 + ")")),
    "a command's chain": ("100 operations", lambda: stata("ologit y x if x" + " + x" * 5000)),
    "operations": ("2,000", lambda: ologit("y ~ " + "diff(" * 15 + "x" + ", 9)" * 15, time="t")),
    "a command's operations": (
        "2,000",
        lambda: stata("ologit y x if " + "inlist(" * 9 + "x" + ", 1, 2, 3, 4, 5, 6)" * 9),
    ),
    "terms": ("5,000", lambda: ologit(f"y ~ ({terms(60)})^9")),
    "a command's terms": ("5,000", lambda: mo.stata("ologit y x*", wide())),
    "a command's repeated terms": ("5,000", lambda: mo.stata("ologit y x1*##x2*##x3*", wide())),
    "an interaction": ("10 variables", lambda: ologit(f"y ~ {terms(5000, ':')}")),
    "a command's interaction": ("10 variables", lambda: stata("ologit y x" + "#x" * 5000)),
    "the degree of poly": ("to 10", lambda: ologit("y ~ poly(x, 1000000)")),
    "the degree of bs": ("to 10", lambda: ologit("y ~ bs(x, degree=1000000)")),
    "the degree of diff": ("to 10", lambda: ologit("y ~ diff(x, 1000000)", time="t")),
    "splines": ("to 100", lambda: ologit("y ~ bs(x, df=1000000)")),
    "knots": ("limit is 100", lambda: ologit(f"y ~ bs(x, knots={list(range(5000))})")),
    "periods": ("to 1,000,000", lambda: ologit(f"y ~ lag(x, {10**30})", time="t")),
    "a range": ("5,000 numbers", lambda: stata(f"ologit y L(1/{10**12}).x", time="t")),
    "seasons": ("10 seasonal", lambda: stata(f"ologit y {'S2' * 5000}.x", time="t")),
    "a do-file's length": ("10,000,000", lambda: mo.do("di 1\n" * 3 * 10**6)),
    "a do-file's blocks": ("32 deep", lambda: mo.do("if 1 {\n" * 5000)),
    "a loop": ("100,000 passes", lambda: mo.do("forvalues i = 1/1e12 {\n}")),
    "a macro's length": ("100,000", lambda: mo.do("local a x\n" + "local a `a'`a'\n" * 60)),
    "what macros hold": (
        "100,000,000",
        lambda: mo.do(
            "local a x\n" + "local a `a'`a'\n" * 16 + "forv i = 1/9999 {\nloc b`i' `a'\n}"
        ),
    ),
    "a matrix": ("1,000,000 cells", lambda: mo.do("matrix m = I(1e9)")),
    "bootstrap refits": ("to 1,000,000", lambda: mo.bootstrap(10**12)),
    "jackknife refits": ("1,000,000", lambda: mo.ologit("y ~ x", many_rows(), vce="jackknife")),
    "a survey's jackknife": (
        "1,000,000",
        lambda: mo.ologit("y ~ x", many_rows(), survey=mo.Survey(method="jackknife")),
    ),
    "balanced strata": ("4,095", halves),
    "windows": (
        "1,000,000",
        lambda: mo.rolling(mo.ologit, "y ~ x", data(), time="t", window=9, start=0, end=10**12),
    ),
    "the models of fp": ("10,000", lambda: mo.fp(mo.ologit, "y ~ fp(t)", data(), degree=10)),
    "the degree of fp": ("to 10", lambda: mo.fp(mo.ologit, "y ~ fp(t)", data(), degree=10**9)),
    "chains": ("to 1,000", lambda: fit().bayes(chains=10**9)),
    "draws": ("too many to keep", lambda: fit().bayes(draws=10**12)),
    "margins": ("100,000", lambda: fit().margins(at={"x": range(10**12)})),
    "contrasts": ("100,000", lambda: grid(1000).contrast()),
    "margins in a trend": ("1,000 margins", lambda: grid(5000).contrast(method="poly")),
    "margins in all trends": ("5,000,000", lambda: grid(1000, over="half").contrast("x", "mean")),
    "margins tested together": ("5,000", lambda: grid(200).contrast().test()),
    "unconditional margins": (
        "limit is 2,000",
        lambda: fit().margins(at={"x": range(10_000)}, vce="unconditional"),
    ),
    "balanced cells": (
        "10,000",
        lambda: ologit("y ~ C(k60) + C(k101) + C(k7)").margins(balanced=True),
    ),
    "a posterior's margins": (
        "too many to keep",
        lambda: fit().bayes(seed=1).margins(at={"x": range(30_000)}),
    ),
    "a nonlinear expression's depth": ("50 deep", lambda: fit().nlcom("x" + "^x" * 5000)),
    "a model file's size": ("512 MiB", large_file),
    "a model file's depth": ("250", deep_file),
}


def main():
    """Print a line for each case: its name, whether the error is ours, and the message."""
    import resource

    # Libraries and thread pools reserve memory that has nothing to do with the cases.
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    meologit(MIXED)
    held = int(Path("/proc/self/statm").read_text().split()[5]) * os.sysconf("SC_PAGE_SIZE")
    resource.setrlimit(resource.RLIMIT_DATA, (held + CAP, held + CAP))
    for name, (_, call) in CASES.items():
        try:
            outcome = False, f"It gave a {type(call()).__name__}."
        except Exception as error:
            outcome = isinstance(error, mo.MixedordError), f"{type(error).__name__}: {error}"
        print(json.dumps([name, *outcome]), flush=True)


if __name__ == "__main__":
    main()
