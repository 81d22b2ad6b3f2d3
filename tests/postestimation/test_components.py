import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.optimize import approx_fprime

import mixedord as mo
import records
from mixedord import MixedordWarning, ModelError
from mixedord.design.info import Block, Equation
from mixedord.postestimation.components import icc, variance_components


def delta_error(function, results):
    gradient = approx_fprime(results.estimates, function, 1e-8)
    return math.sqrt(gradient @ results.vcov @ gradient)


def with_slope(slope=0.2, covariance=0.05):
    """The two-level model with a correlated slope, and correlated estimates."""
    base = records.two_level()
    block = Block(Equation((records.INTERCEPT, records.number("prethk"))))
    estimates = np.append(base.estimates, [slope, covariance])
    positions = ((7, 9), (9, 8))
    root = np.random.default_rng(0).normal(size=(10, 30)) / 200
    return replace(
        base,
        design=replace(base.design, levels=(replace(base.design.levels[0], blocks=(block,)),)),
        parameters=(
            *base.parameters,
            records.parameter("school", "var(prethk)", "random", 0, 1, 1),
            records.parameter("school", "cov(Intercept,prethk)", "random", 0, 1, 0),
        ),
        estimates=estimates,
        vcov=root @ root.T,
        levels=(
            replace(base.levels[0], covariance=estimates[np.array(positions)], positions=positions),
        ),
    )


def test_variances_are_the_stata_manuals():
    frame = variance_components(records.mastitis())
    assert frame["level"].to_list() == ["farm", "farm>cow", "Residual"]
    printed = [(0.0031648, 0.1924544), (0.1674773, 0.367651), (0.2166796, 0.3183084)]
    np.testing.assert_allclose(frame.select("conf_low", "conf_high"), printed, atol=2e-6)
    deviations = variance_components(records.mastitis(), sd=True)
    np.testing.assert_allclose(deviations.select("conf_low", "conf_high"), np.sqrt(printed), 1e-4)
    assert deviations["name"][0] == "[farm]sd(Intercept)"


def test_a_correlation_has_a_delta_method_error_and_an_atanh_interval():
    results = with_slope()
    row = variance_components(results, sd=True).row(2, named=True)
    r, error = row["estimate"], row["std_error"]
    assert (row["term"], r) == ("corr(Intercept,prethk)", pytest.approx(0.05 / 0.01470224**0.5))
    assert error == pytest.approx(delta_error(lambda b: b[9] / (b[7] * b[8]) ** 0.5, results), 1e-5)
    assert math.atanh(row["conf_high"]) == pytest.approx(
        math.atanh(r) + 1.959964 * error / (1 - r * r)
    )


def test_boundaries_have_no_error():
    perfect = variance_components(with_slope(0.2, -math.sqrt(0.2 * 0.0735112)), sd=True)
    assert perfect.row(2)[3:] == (-1, None, None, None)
    flat = records.with_status(with_slope(0.0, 0.0), "[school]var(prethk)", "boundary")
    assert [row[3:5] for row in variance_components(flat, sd=True).rows()[1:]] == [
        (0, None),
        (None, None),
    ]
    none = records.with_status(records.two_level(), "[school]var(Intercept)", "boundary")
    assert icc(none).row(0) == ("school", 0, None, None, None)


def test_icc_adds_the_levels_above():
    results = records.mastitis()
    shares = [lambda b: b[2] / b[2:].sum(), lambda b: b[2:4].sum() / b[2:].sum()]
    for share, row in zip(shares, icc(results).rows(), strict=True):
        assert row[1:3] == pytest.approx((share(results.estimates), delta_error(share, results)))


def test_crossed_levels_share_nothing_else():
    results = records.three_level()
    levels = tuple(
        replace(level, keys=level.keys[-1:], parent=None) for level in results.design.levels
    )
    found = icc(replace(results, design=replace(results.design, levels=levels)))
    total = 0.0448735 + 0.1482157 + math.pi**2 / 3
    assert found["estimate"].to_list() == pytest.approx([0.0448735 / total, 0.1482157 / total])


@pytest.mark.parametrize(("link", "latent"), [("probit", 1), ("cloglog", 1.6449341)])
def test_each_link_has_its_latent_variance(link, latent):
    found = icc(replace(records.two_level(), link=link))["estimate"].item()
    assert found == pytest.approx(0.0735112 / (0.0735112 + latent))


def test_icc_with_a_slope_says_where_it_holds():
    with pytest.warns(MixedordWarning, match="'prethk' is zero"):
        assert icc(with_slope())["estimate"].equals(icc(records.two_level())["estimate"])


@pytest.mark.parametrize("function", [icc, variance_components])
def test_a_model_without_random_effects_is_refused(function):
    with pytest.raises(ModelError, match=r"\(1 \| group\)"):
        function(records.health())


@pytest.mark.parametrize("cell", ["a:b", "cell"])
def test_rows_in_a_cell_of_crossed_factors_share_both(cell):
    normal, (a, b, _) = np.random.default_rng(0).normal, np.indices((8, 7, 3)).reshape(3, -1)
    y = normal(size=8)[a] + normal(size=7)[b] + normal(size=(8, 7))[a, b] + normal(size=len(a))
    data = pl.DataFrame({"y": y, "a": a, "b": b, "cell": 7 * a + b})
    fit = mo.meintreg(f"y ~ (1 | a) + (1 | b) + (1 | {cell})", data)
    _, of_a, of_cell, of_b, residual = fit.params.values()
    shared = np.array([of_a, of_a + of_b + of_cell, of_b])
    assert min(of_a, of_b, of_cell) > 0
    assert fit.icc()["estimate"].to_numpy() == pytest.approx(shared / (shared[1] + residual))
