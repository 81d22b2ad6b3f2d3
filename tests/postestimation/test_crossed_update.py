"""Updates of crossed models with few and large groups, against the mixed-model equations.

There an effect's own error is far larger than that of a prediction, since the levels' errors
cancel. An update that overlooks this lets a few rows outweigh hundreds.
"""

import pickle
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import mixedord as mo

pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")

MODELS = {
    "crossed": "(1 | a) + (1 | b)",
    "nested too": "(1 | a/inner) + (1 | b)",
    "with a slope": "(1 + x | a) + (1 | a:inner) + (1 | b)",
    "cells": "(1 | a) + (1 | b) + (1 | a:b)",
}
FEW = (pl.col("a") == 0) & (pl.col("rank") < 8)
ARRIVALS = {
    "a few rows": FEW,
    "most of two groups": (pl.col("a") < 2) & (pl.col("rank") > 2),
    "new groups": pl.col("a") >= 6,
    "a new inner group": pl.col("inner") == 1,
}


@cache
def ratings(count=3000, cell_sd=0.0):
    rng = np.random.default_rng(1)
    a = rng.integers(8, size=count)
    inner = 3 * a + rng.integers(3, size=count)
    b = rng.integers(6, size=count)
    x = rng.normal(size=count) + a / 6
    y = x + rng.normal(size=count) + rng.normal(size=8)[a] + rng.normal(size=6)[b]
    y += rng.normal(0, 0.6, 8)[a] * x + rng.normal(0, 0.7, 24)[inner]
    y += rng.normal(0, cell_sd, 48)[6 * a + b]
    data = pl.DataFrame({"a": a, "inner": inner, "b": b, "x": x, "Intercept": 1.0, "y": y})
    return data.with_columns(rank=pl.int_range(pl.len()).over("a"))


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=mo.MixedordWarning):
        return function(*arguments, **options)


def exact(fit, seen, new):
    """Eta for the `new` rows given those `seen`, and its standard error, by dense algebra."""
    results = fit._results
    both = pl.concat([seen, new])
    parts = []
    counts = []
    for level in results.design.levels:
        codes = np.unique(both[list(level.keys)].to_numpy(), axis=0, return_inverse=True)[1].ravel()
        counts.append(codes.max() + 1)
        values = both[[column.name for column in level.columns]].to_numpy()
        parts.append(
            (np.eye(counts[-1])[codes][:, :, None] * values[:, None]).reshape(len(both), -1)
        )
    z, new_z = np.split(np.hstack(parts), [len(seen)])
    x, new_x = np.split(both["x", "Intercept"].to_numpy(), [len(seen)])
    squares = z.T @ z

    def prediction(params):
        blocks = [params[np.array(level.positions)] for level in results.levels]
        prior = linalg.block_diag(*map(np.kron, map(np.eye, counts), blocks))
        posterior = np.linalg.solve(np.eye(len(prior)) + prior @ squares / params[-1], prior)
        effects = posterior @ (z.T @ (seen["y"].to_numpy() - x @ params[:2])) / params[-1]
        return new_x @ params[:2] + new_z @ effects, ((new_z @ posterior) * new_z).sum(axis=1)

    eta, variance = prediction(results.estimates)
    steps = 1e-6 * np.eye(len(results.estimates))
    gradient = np.array([prediction(results.estimates + h)[0] - eta for h in steps]).T / 1e-6
    return eta, np.sqrt(variance + ((gradient @ fit.vcov) * gradient).sum(axis=1))


def compared(updated, data):
    """The largest error of eta in true standard errors, and the ratios of the standard errors."""
    new = data[:300]
    eta, errors = exact(updated, data, new)
    found = quietly(updated.predict, new, "eta", se=True)
    return np.abs((found["eta"].to_numpy() - eta) / errors).max(), found["eta_se"] / errors


def fitted(terms, data):
    return quietly(mo.meintreg, f"y ~ x + {terms}", data)


def without_rows(fit):
    """As a scikit-learn estimator holds it, and as release 0.1.0 saved it."""
    return mo.Fit(fit._results)


@pytest.mark.parametrize("arrival", ARRIVALS)
@pytest.mark.parametrize("model", MODELS)
def test_predictions_and_their_errors(model, arrival):
    """Every group is predicted: those with further rows, those beside them, and the others."""
    data = ratings(cell_sd=0.5 if model == "cells" else 0.0)
    fit = pickle.loads(pickle.dumps(fitted(MODELS[model], data.filter(~ARRIVALS[arrival]))))
    later = data.filter(ARRIVALS[arrival])
    half = len(later) // 2
    error, ratios = compared(fit.update(later[:half]).update(later[half:]), data)
    assert error < 0.3
    assert 0.9 < ratios.min() < ratios.max() < 1.25


def test_the_errors_of_a_fit_whose_outer_level_has_a_slope():
    data = ratings()
    error, ratios = compared(fitted(MODELS["with a slope"], data), data)
    assert error < 1e-6
    assert_allclose(ratios, 1, atol=0.05)


def test_an_ordered_outcome_is_near_a_fit_held_at_the_same_parameters():
    data = ratings().with_columns(grade=pl.col("y").rank().floordiv(750.1))
    formula = f"grade ~ x + {MODELS['nested too']}"
    fit = quietly(mo.meologit, formula, data.filter(~FEW))
    held = quietly(mo.meologit, formula, data, maximize=mo.Maximize(start=fit, iterate=0))
    found = fit.update(data.filter(FEW)).predict(data, "eta", se=True)
    errors = (found["eta"] - held.predict(data, "eta")["eta"]) / found["eta_se"]
    assert errors.abs().max() < 0.1


def test_units_do_not_matter():
    data = ratings()
    other = data.with_columns(pl.col("x") * 1e4, pl.col("y") * 1e-5)
    found = [
        fitted(MODELS["with a slope"], own.filter(~FEW))
        .update(own.filter(FEW))
        .predict(own[:50], "eta", se=True)
        .to_numpy()
        for own in (data, other)
    ]
    assert_allclose(found[1] * 1e5, found[0], atol=1e-3)


def test_blocks_of_groups_that_share_no_rows():
    """The record cannot name a group's block, so the errors are too large, and never too small."""
    data = ratings().with_columns(b=pl.col("b") + 6 * (pl.col("a") // 2))
    fit = fitted(MODELS["crossed"], data.filter(~FEW))
    updated = pickle.loads(pickle.dumps(fit)).update(data.filter(FEW))
    error, ratios = compared(updated, data)
    assert error < 0.4
    assert ratios.min() > 0.95
    for each in (fit, updated):
        with pytest.warns(mo.MixedordWarning, match="blocks that share no rows"):
            each.predict(data[:3], se=True)


@pytest.mark.parametrize(
    ("blocks", "groups", "rows", "isolated"),
    [(1, 8, 1000, 0), (1, 8, 1000, 3), (2, 6, 1000, 0), (2, 60, 1000, 0), (40, 2, 300, 0)],
)
def test_blocks_are_warned_of_where_they_matter(blocks, groups, rows, isolated):
    rng = np.random.default_rng(0)
    block = rng.integers(blocks, size=rows)
    alone = -1 - np.arange(isolated)  # rows that have both of their groups to themselves
    a, b = (np.r_[block * groups + rng.integers(groups, size=rows), alone] for _ in range(2))
    x, noise, of_a, of_b = rng.normal(size=(4, len(a)))
    y = x + noise + of_a[a] + of_b[b]
    data = pl.DataFrame({"a": a, "b": b, "x": x, "Intercept": 1.0, "y": y})
    fit = fitted(MODELS["crossed"], data)
    matters = compared(fit, data)[1].median() > 1.1
    errors = []
    for unit in (1.0, 1e4):
        fit = fitted(MODELS["crossed"], data.with_columns(pl.col("y") * unit))
        with warnings.catch_warnings(record=True, action="always") as caught:
            errors.append(fit.predict(data[:30], "eta", se=True)["eta_se"] / unit)
        assert bool(caught) == matters
    assert_allclose(*errors, rtol=1e-2)


@pytest.mark.parametrize("terms", [MODELS["crossed"], "(1 + x | a) + (1 + x | b)"])
def test_a_model_that_was_never_completed_from_its_rows(terms):
    data = ratings()
    fit = without_rows(fitted(terms, data.filter(~FEW)))
    assert compared(fit.update(data.filter(FEW)), data)[0] < 0.2


def test_nesting_that_the_model_cannot_follow_is_warned_of():
    data = ratings(cell_sd=0.5).with_columns(cell=6 * pl.col("a") + pl.col("b"))
    with pytest.warns(mo.MixedordWarning, match="'a>inner' are correlated with those of 'a'"):
        without_rows(fitted(MODELS["nested too"], data)).update(data[:5])
    with pytest.warns(mo.MixedordWarning, match="lie within those of .* written as .:.:cell"):
        fitted("(1 | a) + (1 | b) + (1 | cell)", data).update(data[:5])


@pytest.mark.parametrize("enclosing", [(0,), (7,), (-1,), (1, 1)])
def test_a_file_whose_levels_enclose_one_another_impossibly(enclosing, tmp_path):
    results = fitted(MODELS["crossed"], ratings(300))._complete._results
    levels = (replace(results.levels[0], enclosing=enclosing), results.levels[1])
    mo.Fit(replace(results, levels=levels)).save(tmp_path / "model.json")
    with pytest.raises(mo.DataError, match="between the levels' effects are inconsistent"):
        mo.load(tmp_path / "model.json")
