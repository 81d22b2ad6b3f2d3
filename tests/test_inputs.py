"""Awkward inputs through the public interface, and the refusals beyond each limit."""

import gc

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from mixedord.design.sample import LoadedSample

ROWS = 12_000


def simulate():
    rng = np.random.default_rng(0)
    row, x = np.arange(ROWS), rng.normal(size=ROWS)
    latent = x + rng.normal(size=40)[row % 40] + rng.logistic(size=ROWS)
    columns = {"y": np.searchsorted([-1, 1], latent), "latent": latent, "x": x, "g": row % 40}
    return pl.DataFrame(columns | {f"k{count}": row % count for count in (101, 501, 6000)})


LARGE = simulate()
DATA = LARGE.head(400)
MIXED = "y ~ x + (1 | g)"


def assert_same(fit, other):
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-8)
    np.testing.assert_allclose(list(fit.params.values()), list(other.params.values()), atol=1e-6)


@pytest.mark.parametrize(
    "labels", [(10, 20, 30), (-1, 0, 1), (0.5, 1.5, 2.5), ("poor", "fair", "good")]
)
def test_the_coding_of_the_outcome_changes_only_its_labels(labels):
    dtype = pl.Enum(labels) if isinstance(labels[0], str) else None
    fit = mo.meologit(MIXED, DATA.with_columns(y=pl.Series(labels, dtype=dtype)[DATA["y"]]))
    assert_same(fit, mo.meologit(MIXED, DATA))
    assert fit.outcomes == list(labels)


@pytest.mark.parametrize("name", ["class", "cut1", "Intercept", "âge moyen", "var(Residual)"])
@pytest.mark.parametrize("model", [mo.meologit, mo.meintreg])
def test_an_awkward_name_fits_and_scores(model, name):
    data, plain = DATA.rename({"x": name}), model(MIXED, DATA)
    fit = model(f"y ~ `{name}` + (1 | g)", data)
    assert_same(fit, plain)
    np.testing.assert_allclose(fit.predict(data), plain.predict(DATA), atol=1e-8)


def test_class_ids_that_restart_in_each_school_are_distinct():
    data = DATA.with_columns(school=pl.col("g") // 4, room=pl.col("g") % 4)
    fit = mo.meologit("y ~ x + (1 | school/room)", data)
    assert_same(fit, mo.meologit("y ~ x + (1 | school/g)", data))


def test_groups_of_one_row_and_of_one_category_are_kept():
    row = pl.int_range(pl.len())
    data = DATA.with_columns(
        g=pl.when(row < 100).then(row + 100).otherwise("g"),
        y=pl.when(pl.col("g") < 3).then(2).otherwise("y"),
    )
    fit = mo.meologit(MIXED, data, intpoints=15)
    assert fit.converged and fit.nobs == len(data)
    assert len(fit.random_effects()) == 140


@pytest.mark.parametrize("code", ["open('{}', 'w')", "I(__import__('os').mkdir('{}'))"])
def test_code_in_a_formula_is_never_run(code, tmp_path):
    with pytest.raises(mo.FormulaError):
        mo.ologit(f"y ~ {code.format((tmp_path / 'ran').as_posix())}", DATA)
    assert not list(tmp_path.iterdir())


def test_a_fit_frees_its_working_columns_without_the_collector():
    def samples():
        return sum(type(each) is LoadedSample for each in gc.get_objects())

    gc.disable()
    try:
        before = samples()
        mo.meologit(MIXED, DATA)
        assert samples() == before
    finally:
        gc.enable()


BEYOND = {
    "length": (mo.ologit, "y ~ x" + " + x" * 30_000, {}, "100,000"),
    "nesting": (mo.ologit, "y ~ " + "(" * 5000 + "x" + ")" * 5000, {}, "32"),
    "terms": (mo.ologit, f"y ~ ({' + '.join(f'x{i}' for i in range(60))})^9", {}, "5,000"),
    "levels": (mo.ologit, "y ~ C(k6000)", {}, "5,000"),
    "cells": (mo.ologit, "y ~ C(k101):C(k501)", {}, "5,000"),
    "degree": (mo.ologit, "y ~ poly(x, 1000000)", {}, "10"),
    "splines": (mo.ologit, "y ~ bs(x, df=1000000)", {}, "100"),
    "continuous outcome": (mo.ologit, "latent ~ x", {}, "500"),
    "ordered outcomes": (mo.ologit, "k501 ~ x", {}, "500"),
    "unordered outcomes": (mo.mprobit, "k101 ~ x", {}, "100"),
    "parameters": (mo.ologit, "k101 ~ x", {"nominal": "C(k501)"}, "parameters"),
    "effects": (mo.meologit, "y ~ x + (C(k101) | g)", {}, "100"),
    "points": (mo.meologit, MIXED, {"intpoints": 10**9}, "300"),
    "nodes": (mo.meologit, "y ~ x + (1 + x | g)", {"intpoints": 300}, "90,000"),
}


@pytest.mark.parametrize("limit", BEYOND)
def test_beyond_a_limit_the_refusal_states_it(limit):
    model, formula, options, stated = BEYOND[limit]
    with pytest.raises(mo.MixedordError, match=stated) as refusal:
        model(formula, LARGE, **options)
    assert len(str(refusal.value)) < 600
