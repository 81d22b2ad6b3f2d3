"""The cases of the reference folder's published.json: running one, and checking its figures."""

import json
import re
from decimal import Decimal
from pathlib import Path

import polars as pl
import pytest

import mixedord as mo

_FILE = Path(__file__).resolve().parents[2] / "shared" / "published.json"
CASES = {case["id"]: case for case in json.loads(_FILE.read_text())} if _FILE.exists() else {}


def case_ids(wanted):
    """Without the folder there is one id, whose test the `shared` fixture then skips or fails."""
    return [name for name, case in CASES.items() if wanted(case)] or ["absent"]


def data_of(shared, case):
    return pl.read_csv(shared / "data" / case["data"], infer_schema_length=None)


def run(shared, case, **more):
    call = case["call"][:-1] + ", **more)"
    return eval(call, {"mo": mo, "pl": pl, "d": data_of(shared, case), "more": more})


def our_name(fit, theirs):
    """Our name for a parameter, from the name that Stata or R gave it."""
    equation, _, term = theirs.lstrip("/").rpartition(":")
    term = term.replace("_cons", "Intercept").replace("c.year#c.year", "I(year**2)")
    parts = [
        re.sub(r"^(\d+)\.(\w+)$", r"\2[\1]", part.removeprefix("c.")) for part in term.split("#")
    ]
    term = ":".join(re.sub(r"^(\w+)=(.+)$", r"\1[\2]", part) for part in parts)
    terms = {term, re.sub(r"cov\((.+),(.+)\)", r"cov(\2,\1)", term)}
    (found,) = [
        row["name"]
        for row in fit.tidy().iter_rows(named=True)
        if row["term"] in terms
        and (row["equation"] or "").split(">")[-1] == equation.split(">")[-1]
    ]
    return found


def printed(value, rel=0.0):
    """Equal to the digits shown, give or take the other program's convergence tolerance."""
    last_digit = 10.0 ** Decimal(repr(value)).as_tuple().exponent
    return pytest.approx(value, abs=min(last_digit, 0.01) * 0.51 + rel * abs(value))


def within(case, value):
    return pytest.approx(value, abs=case["atol"] + case["rtol"] * abs(value))
