from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import records
from mixedord import ModelError
from mixedord.inference import critical_value
from mixedord.postestimation.intervals import estimate_frame, tidy
from mixedord.results import VcovInfo


def test_intervals_are_the_stata_manuals():
    frame = tidy(records.two_level())
    assert frame.columns == [
        "name", "equation", "term", "estimate", "std_error", "statistic", "p_value", "conf_low",
        "conf_high",
    ]  # fmt: skip
    printed = [
        (0.327125, 0.4794534), (0.5238127, 1.323768), (-0.1125744, 0.6625618),
        (-1.023724, 0.0918728), (-0.4100916, 0.233193), (0.8287625, 1.477965),
        (1.992053, 2.671846), (0.0264695, 0.2041551),
    ]  # fmt: skip
    np.testing.assert_allclose(frame.select("conf_low", "conf_high"), printed, atol=1e-6)
    assert frame["statistic"].round(2).to_list()[:4] == [10.38, 4.53, 1.39, -1.64]
    assert frame["p_value"].round(3).to_list()[:4] == [0, 0, 0.164, 0.102]
    assert frame.row(-1)[5:7] == (None, None)


def test_only_the_linear_predictor_is_exponentiated():
    plain, raised = tidy(records.health()), tidy(records.health(), exponentiate=True)
    assert raised[3:].equals(plain[3:])
    ratio = np.exp(0.6493794)
    expected = (ratio, ratio * 0.0732137, 8.87, 0, np.exp(0.5058833), np.exp(0.7928755))
    assert raised.row(2)[3:] == pytest.approx(expected, rel=1e-4, abs=1e-9)


def test_design_degrees_of_freedom_give_t():
    row = tidy(replace(records.two_level(), vcov_info=VcovInfo(df=9)), level=0.9).row(2, named=True)
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(0.2749937 / 0.1977424, 9))
    assert (row["conf_low"], row["conf_high"]) == pytest.approx(
        stats.t.interval(0.9, 9, 0.2749937, 0.1977424)
    )
    assert critical_value(0.95, np.array([3, np.inf])) == pytest.approx([3.182446, 1.959964])


@pytest.mark.parametrize("status", ["omitted", "empty", "fixed", "boundary"])
def test_no_standard_error_is_null(status):
    name = "[school]var(Intercept)" if status == "boundary" else "tv[1]"
    frame = tidy(records.with_status(records.two_level(), name, status))
    assert frame.filter(name=name).row(0)[3:] == (0.0, None, None, None, None, None)
    assert frame["std_error"].null_count() == 1


def test_a_missing_covariance_is_null():
    results = records.two_level()
    assert tidy(replace(results, vcov=results.vcov * np.nan))["conf_low"].null_count() == 8


def test_shares_and_correlations_stay_in_range():
    frame = estimate_frame(
        np.array([0.9, 0.9]), np.array([0.2, 0.2]), 0.95, scale=["logit", "atanh"]
    )
    assert frame["conf_low"].to_list() == pytest.approx([0.1035575, -0.5305692], abs=1e-4)
    assert frame["conf_high"].max() < 1


def bootstrapped(shift):
    results = records.two_level()
    draws = results.estimates + shift + np.random.default_rng(0).normal(size=(1000, 8))
    return replace(results, vcov_info=VcovInfo("bootstrap", replicates=draws)), draws


def test_percentile_intervals():
    results, draws = bootstrapped(0.0)
    expected = np.quantile(draws, [0.025, 0.975], axis=0, method="averaged_inverted_cdf").T
    found = tidy(results, interval="percentile").select("conf_low", "conf_high")
    np.testing.assert_allclose(found, expected)


def test_bias_correction_undoes_a_shift():
    results, _ = bootstrapped(0.3)
    found = tidy(results, interval="bc", level=0.8)
    middle = (found["conf_low"] + found["conf_high"]).to_numpy() / 2 - results.estimates
    assert middle.mean() == pytest.approx(-0.3, abs=0.07)
    assert tidy(bootstrapped(50)[0], interval="bc")["conf_low"].null_count() == 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 90}, "such as 0.9"),
        ({"level": "high"}, "between 0 and 1"),
        ({"interval": "percentil"}, "Did you mean 'percentile'"),
        ({"interval": "bc"}, "needs bootstrap draws"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ModelError, match=message):
        tidy(records.two_level(), **options)
