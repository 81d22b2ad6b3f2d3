"""Fits that other programs printed: running one, and checking its figures.

The cases of published.toml run in any clone. The others are in the reference folder's
published.json, because their data are not ours to distribute.
"""

import json
import os
import re
import tomllib
from decimal import Decimal
from pathlib import Path

import polars as pl
import pytest

import mixedord as mo
import published_data

_FOLDER = Path(__file__).resolve().parents[2] / "shared"
_HAS_FOLDER = (_FOLDER / "published.json").exists()
_OWN = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
_FROM_FOLDER = json.loads((_FOLDER / "published.json").read_text()) if _HAS_FOLDER else []
_CASES = {case["id"]: case for case in _FROM_FOLDER} | _OWN


def reference_folder():
    """The folder. Without it the test is skipped, or fails where CI should have had it."""
    if not _HAS_FOLDER:
        if os.environ.get("CI") == "true":
            pytest.fail(f"The reference folder {_FOLDER} is missing.")
        pytest.skip("The reference folder ../shared is absent.")
    return _FOLDER


def case_named(name):
    if name not in _OWN:
        reference_folder()
    return _CASES[name]


def case_ids(wanted):
    """Without the folder, one more id stands for its cases, so that they show as skipped."""
    names = [name for name, case in _CASES.items() if wanted(case)]
    return names if _HAS_FOLDER else [*names, "reference_folder"]


def data_file(case):
    """None if the data are made here."""
    return reference_folder() / "data" / case["data"] if case["data"].endswith(".csv") else None


def data_of(case):
    if path := data_file(case):
        return pl.read_csv(path, infer_schema_length=None)
    return getattr(published_data, case["data"])()


def run(case, **more):
    call = case["call"][:-1] + ", **more)"
    return eval(call, {"mo": mo, "pl": pl, "d": data_of(case), "more": more})


def check_estimates(fit, case):
    if case.get("loglik") is not None:
        assert fit.loglik == pytest.approx(case["loglik"], abs=case["loglik_tolerance"])
    for theirs, (estimate, *error) in case["coefficients"].items():
        ours = our_name(fit, theirs)
        assert fit.params[ours] == within(case, estimate), ours
        if error not in ([], [None]):
            assert fit.std_errors[ours] == within(case, error[0]), ours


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
