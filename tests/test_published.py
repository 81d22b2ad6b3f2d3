"""Every fit that another program printed."""

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from published import case_ids, case_named, check_estimates, data_of, our_name, printed, run, within


def has_wald_of_mixed(case):
    return case.get("ran", "").startswith("mixed") and "model_test" in case.get("stats", {})


@pytest.mark.parametrize("name", case_ids(lambda case: "coefficients" in case))
def test_estimates_and_tests(name):
    case = case_named(name)
    fit = run(case)
    assert fit.converged
    check_estimates(fit, case)
    if "nobs" in case and name != "norcag_level2_fweight":  # mixor does not count the copies
        assert fit.nobs == case["nobs"]
    rows = {row["name"]: row for row in fit.tidy().iter_rows(named=True)}
    for theirs, (low, high) in case.get("conf_int", {}).items():
        row = rows[our_name(fit, theirs)]
        assert (row["conf_low"], row["conf_high"]) == (within(case, low), within(case, high))
    rows = {row["name"]: row for row in fit.tidy(exponentiate=True).iter_rows(named=True)}
    for theirs, (ratio, error) in case.get("odds_ratios", {}).items():
        row = rows[our_name(fit, theirs)]
        assert (row["estimate"], row["std_error"]) == (within(case, ratio), within(case, error))
    check_statistics(fit, case)


def check_statistics(fit, case):
    stats = case.get("stats", {})
    if test := stats.get("model_test"):
        assert (fit.model_test.kind, fit.model_test.df) == (test["type"], test["df"])
        if not has_wald_of_mixed(case):
            assert fit.model_test.statistic == printed(test["chi2"], 1e-5)
    if test := stats.get("lr_test"):
        ours = fit.comparison_test
        assert test["dist"] == ("chibar2(01)" if ours.kind == "chibar2" else f"chi2({ours.df})")
        assert ours.statistic == printed(test["stat"])
        assert ours.p_value == pytest.approx(test["p"], abs=5e-5)
    keys = {
        "fixed_only_loglik": "ll_c",
        "pseudo_r2": "r2_p",
        "e(ll_c)": "ll_c",
        "e(chi2_c)": "chi2_c",
    }
    for key in keys.keys() & stats.keys():
        assert fit.e[keys[key]] == printed(stats[key], 1e-7)
    keys = {"intmethod": "intmethod", "intpoints": "n_quad", "n_clusters": "N_clust"}
    for key in keys.keys() & stats.keys():
        assert fit.e[keys[key]] == stats[key]
    if "n_groups" in stats:
        assert fit.groups["groups"].to_list() == [stats["n_groups"]]
    if "base_outcome" in stats:
        assert fit.e["baseout"] == stats["base_outcome"]
    if icc := case.get("estat_icc"):
        ours = fit.icc().select("estimate", "std_error", "conf_low", "conf_high").row(0)
        assert ours == tuple(within(case, icc[key]) for key in ("icc", "se", "lb", "ub"))


def outcome_covariance(fit, group, row_weights):
    """V of one top-level group's outcomes in a linear mixed model, at the fit's estimates."""
    covariance = np.diag(fit.params["var(Residual)"] / row_weights)
    for name, value in fit.params.items():
        if not name.startswith("["):
            continue
        level, term = name[1:].split("]")
        ids, effects = group[level.split(">")[-1]].to_numpy(), term[4:-1].split(",")
        product = np.outer(group[effects[0]], group[effects[-1]])
        if term.startswith("cov"):
            product = product + product.T
        covariance += value * product * (ids[:, None] == ids)
    return covariance


@pytest.mark.parametrize("name", case_ids(has_wald_of_mixed))
def test_the_wald_test_of_mixed_takes_the_variances_as_known(name):
    """`mixed` inverts X'V⁻¹X alone. That is one block of the information, and we invert it all."""
    case = case_named(name)
    fit = run(case)
    data = data_of(case).filter(fit.sample).with_columns(Intercept=pl.lit(1.0))
    fixed = [*fit.e["covariates"].split(), "Intercept"]
    beta, weighted = np.array([fit.params[term] for term in fixed]), "wtype" in fit.e
    information, scores = 0, []
    for group in data.partition_by(fit.groups["level"][0]):
        rows, weight = np.ones(group.height), 1.0
        if weighted:
            rows, weight = group[fit.e["wexp"][2:]].to_numpy(), group[fit.e["pweight1"]][0]
        x = group.select(fixed).to_numpy()
        # pwscale(size) makes a group's weights average one.
        solved = weight * np.linalg.solve(outcome_covariance(fit, group, rows / rows.mean()), x)
        information += x.T @ solved
        scores.append((group[fit.e["depvar"]].to_numpy() - x @ beta) @ solved)

    ours = np.linalg.inv(fit.e["V_modelbased"] if weighted else fit.vcov)
    np.testing.assert_allclose(ours[: len(fixed), : len(fixed)], information, rtol=1e-5)
    covariance = np.linalg.inv(information)
    if weighted:
        influences = np.array(scores) @ covariance
        covariance = influences.T @ influences * len(scores) / (len(scores) - 1)
    wald = beta[:-1] @ np.linalg.solve(covariance[:-1, :-1], beta[:-1])
    assert wald == printed(case["stats"]["model_test"]["chi2"], 1e-5)


@pytest.mark.parametrize(
    "name", case_ids(lambda case: "grid_node0_loglik" in case.get("stats", {}))
)
def test_starting_values(name):
    start = run(case_named(name), maximize=mo.Maximize(iterate=0))
    # Stata stops adapting once a round moves the value by 1e-8, relative; the rounds after that
    # add up to about as much again.
    assert start.loglik == printed(case_named(name)["stats"]["grid_node0_loglik"], 2e-8)
    assert not start.converged


def test_three_levels_against_two():
    two, three = (run(case_named(f"tvsfpors_meoprobit_{n}level")) for n in (2, 3))
    test = mo.lrtest(two, three)
    expected = case_named("tvsfpors_meoprobit_3level")["stats"]["lrtest_vs_2level"]
    assert (test.statistic, test.df) == (printed(expected["chi2"]), expected["df"])
    assert test.p_value == printed(expected["p"])
