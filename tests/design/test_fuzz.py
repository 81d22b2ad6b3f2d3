"""Whatever is typed, a design or a MixedordError comes out. FUZZ=n multiplies the runs."""

import os
import random

import numpy as np
import polars as pl

from designs import build, panel, table
from mixedord import MixedordError

RUNS = 400 * int(os.environ.get("FUZZ", "1"))
DATA = panel(120).with_columns(
    flag=pl.col("x") > 0,
    holes=pl.when(pl.col("t") > 1).then(pl.col("z")),
    huge=pl.col("x") * 1e200,
    day=pl.col("c").cast(pl.Date),
    kind=pl.col("a").cast(pl.Enum(["r", "q", "p", "s"])),
    blank=None,
)
CONSTANTS = ["0", "1", "2", "-1", "0.5", "1e308", "99999999999999999999", "'p'", "None", "True"]
FUNCTIONS = ["C", "I", "log", "exp", "sqrt", "center", "scale", "poly", "bs", "offset", "subset"]
FUNCTIONS += ["omit", "lag", "lead", "diff", "sdiff", "interval", "censored"]
KEYWORDS = ["base", "only", "omit", "labels", "df", "knots", "degree", "raw", "lower", "n", "x"]


def value(rng, depth):
    pick = rng.randrange(10 if depth else 5)
    if pick < 5:
        return rng.choice(DATA.columns if pick else CONSTANTS)
    if pick < 7:
        operator = rng.choice(["+", "-", "*", "/", "**", "<", "==", "&", "|"])
        return f"I({value(rng, depth - 1)} {operator} {value(rng, depth - 1)})"
    constant = rng.choice([*CONSTANTS, "[1, 2]", "[]", "{1: 'a'}", "last", "nth(9)"])
    more = rng.choice(
        ["", "", "", ", 2", f", {value(rng, 0)}", f", {rng.choice(KEYWORDS)}={constant}"]
    )
    return f"{rng.choice(FUNCTIONS)}({value(rng, depth - 1)}{more})"


def side(rng, depth):
    pick = rng.randrange(8 if depth else 1)
    if pick < 3:
        return value(rng, 2)
    if pick == 3:
        keys = rng.choice(":/+").join(rng.sample([*DATA.columns, "_all"], rng.choice([1, 1, 2])))
        return f"({rng.choice(['1', side(rng, 0)])} {rng.choice(['|', '||'])} {keys})"
    return f"({side(rng, depth - 1)} {rng.choice('++++:*/-')} {side(rng, depth - 1)})"


def test_only_our_errors_come_out():
    rng = random.Random(0)
    built = 0
    for _ in range(RUNS):
        formula = f"{rng.choice(['y', 'y', 'interval(lo, hi)', value(rng, 1)])} ~ {side(rng, 2)}"
        if rng.random() < 0.2:
            at = rng.randrange(len(formula))
            formula = formula[:at] + rng.choice("()[]{}`'~,=\\\0é²\ud800 ") + formula[at + 1 :]
        kind = (
            "interval" if "lo, hi" in formula else rng.choice(["ordered", "unordered", "interval"])
        )
        try:
            design, rows, _ = build(formula, DATA, kind, panel="id", time="t")
        except MixedordError:
            continue
        built += 1
        for values in table(design.mean, rows.mean, rows.count).values():
            assert values.shape == (rows.count,), formula
            assert np.isfinite(values).all(), formula
    assert built > RUNS / 10
