"""Multinomial fits against Stata, brute-force integrals and their own symmetries."""

import json

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from choices import (
    covariance_of,
    group_likelihoods,
    normal_grid,
    repeated_choices,
    two_level_loglik,
)
from simulated import assert_same_fit, numeric_derivatives

MODELS = {"logit": mo.mlogit, "probit": mo.mprobit}
each_link = pytest.mark.parametrize("link", MODELS)
INTERCEPTS = "y ~ x + w + (1 | g)"


def stata_case(shared, name):
    """Its data, and what each line printed, by name."""
    cases = json.loads((shared / "stata_output.json").read_text())
    case = next(case for case in cases if case["name"] == name)
    printed = [{} for _ in case["lines"]]
    for entry in case["printed"]:
        printed[entry["line"]][entry["what"]] = entry
    return pl.read_csv(shared / "data" / case["data"], infer_schema_length=None), printed


def as_printed(text, slack=0.0):
    """To the printed digits, give or take `slack` for where Stata's search stopped."""
    return pytest.approx(float(text), abs=10.0 ** -len(text.partition(".")[2]) + slack)


def assert_printed(table, printed, names, share=1e-5):
    """`names` gives Stata's name for each of the table's rows."""
    for row, name in zip(table.iter_rows(named=True), names, strict=True):
        slack = share * row["std_error"]
        assert row["estimate"] == as_printed(printed[name]["estimate"], slack), name
        assert row["std_error"] == as_printed(printed[name]["std_error"], slack), name


def assert_test(test, kind, printed):
    assert (test.kind, test.df) == (kind, int(printed["df"]))
    assert test.statistic == as_printed(printed["statistic"])


@pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")
def test_the_stata_manuals_mlogit(shared):
    _, (printed,) = stata_case(shared, "sysdsn1_mlogit")
    fit = mo.stata("mlogit insure age male nonwhite i.site", shared / "data" / "sysdsn1.dta")
    assert fit.loglik == as_printed(printed["log likelihood"]["estimate"])
    terms = ("age", "male", "nonwhite", "2.site", "3.site", "_cons")
    names = [f"[{outcome}]{term}" for outcome in ("Prepaid", "Uninsure") for term in terms]
    assert_printed(fit.tidy(), printed, names)
    assert_test(fit.model_test, "LR", printed["LR"])
    assert fit.glance()["pseudo_r2"][0] == as_printed(printed["pseudo R2"]["estimate"])


def test_relative_risk_ratios_and_margins_with_clusters(shared):
    data, printed = stata_case(shared, "grogan_brant_mlogit")
    command = "mlogit outcome_group physical_punishment warmth HDI i.group, rr cluster(country)"
    fit = mo.stata(command, data)
    assert fit.loglik == as_printed(printed[3]["log likelihood"]["estimate"])
    assert "RRR" in fit.summary()
    names = [name for name in printed[3] if name.startswith("RRR")]
    assert_printed(fit.tidy(exponentiate=True), printed[3], names)
    assert_test(fit.model_test, "Wald", printed[3]["Wald"])
    margins = fit.margins(at={"warmth": list(range(1, 8))}).tidy()
    pairs = margins.select(pl.col("outcome").cast(pl.String).cast(int) + 1, "warmth").rows()
    assert_printed(margins, printed[4], [f"_predict#_at {k} {at:g}" for k, at in pairs])


def test_xtmlogit(shared):
    data, printed = stata_case(shared, "sdhouse_xtmlogit")
    terms = ("sec8", "time", "c.sec8#c.time", "_cons")
    names = [f"[{outcome}]{term}" for outcome in (1, 2) for term in terms]
    plain = mo.mlogit("status ~ sec8 * time", data, base=0)
    assert plain.loglik == as_printed(printed[0]["log likelihood"]["estimate"])
    assert_printed(plain.tidy(), printed[0], names)
    fit = mo.mlogit("status ~ sec8 * time + (1 | id)", data, base=0, intpoints=7)
    assert fit.loglik == as_printed(printed[1]["log likelihood"]["estimate"])
    assert_printed(fit.tidy(), printed[1], [*names, "var(u1)", "var(u2)", "cov(u1,u2)"], 1e-4)
    assert_test(fit.model_test, "Wald", printed[1]["Wald"])
    assert_test(fit.comparison_test, "LR", printed[1]["LR against mlogit"])
    same = mo.stata("mlogit status c.sec8##c.time || id:, base(0) intpoints(7)", data)
    assert same.loglik == pytest.approx(fit.loglik, abs=1e-9)


def test_the_logit_is_the_maximum_of_the_brute_force_likelihood():
    data = repeated_choices([2, 7, 5] * 12, seed=3)
    fit = mo.mlogit("y ~ x + (1 | g)", data, base=0, intpoints=15)
    gradient, hessian = numeric_derivatives(
        lambda params: two_level_loglik("logit", params, data), fit.params
    )
    assert fit.loglik == pytest.approx(two_level_loglik("logit", fit.params, data), abs=1e-5)
    np.testing.assert_allclose(np.linalg.solve(hessian, gradient), 0, atol=1e-4)
    np.testing.assert_allclose(fit.vcov, np.linalg.inv(-hessian), rtol=1e-3, atol=1e-5)
    for method, points in (("mcaghermite", 15), ("ghermite", 50)):
        other = mo.mlogit("y ~ x + (1 | g)", data, base=0, intmethod=method, intpoints=points)
        assert_same_fit(fit, other, rtol=1e-4)


def test_the_probit_is_level_along_the_brute_force_likelihood():
    data = repeated_choices([5, 9] * 9, "probit", sd=0.6, seed=3)
    fit = mo.mprobit("y ~ x + (1 | g)", data, base=0, intpoints=13)
    estimates = np.array(list(fit.params.values()))

    def loglik(values):
        params = dict(zip(fit.params, values, strict=True))
        return two_level_loglik("probit", params, data, step=0.3)

    middle = loglik(estimates)
    assert fit.loglik == pytest.approx(middle, abs=1e-5)
    # Along a direction of one standard error, the slope is 0 and the curvature is -1.
    direction = np.linalg.cholesky(fit.vcov) @ np.full(len(estimates), len(estimates) ** -0.5)
    up = loglik(estimates + 0.01 * direction)
    down = loglik(estimates - 0.01 * direction)
    assert (up - down) / 0.02 == pytest.approx(0, abs=1e-3)
    assert (up - 2 * middle + down) / 1e-4 == pytest.approx(-1, abs=2e-3)


def test_a_probit_of_four_outcomes_against_brute_force():
    """The variances are given, and small enough for a coarse grid."""
    data = repeated_choices([4] * 6, "probit", outcomes=4, sd=0.4, seed=3)
    known = {"g": mo.fixed([[0.5, 0.2, 0.1], [0.2, 0.4, 0.0], [0.1, 0.0, 0.3]])}
    fit = mo.mprobit("y ~ x + (1 | g)", data, base=0, covariance=known)
    expected = two_level_loglik("probit", fit.params, data, outcomes=4, step=0.7)
    assert fit.loglik == pytest.approx(expected, abs=1e-5)


def test_random_slopes_against_brute_force():
    data = repeated_choices([8] * 20, sd=0.6, slope_sd=0.6, seed=1)
    fit = mo.mlogit("y ~ x + (1 + x | g)", data, base=0, intpoints=9)
    covariance = covariance_of(fit.params, "g", 3, ("Intercept", "x"))
    effects, weights = normal_grid(covariance, 0.62, 5.6)
    shifts = effects[:, ::2] + data["x"].to_numpy()[:, None, None] * effects[:, 1::2]
    expected = np.log(group_likelihoods("logit", fit.params, data, shifts) @ weights).sum()
    assert fit.loglik == pytest.approx(expected, abs=3e-3)


def test_three_levels_against_brute_force():
    data = repeated_choices([4] * 24, sd=0.7, top_sd=0.7, seed=4)
    fit = mo.mlogit("y ~ x + (1 | top/g)", data, base=0, intpoints=9)
    inner, weights = normal_grid(covariance_of(fit.params, "top>g", 3), 0.55, 5.6)
    outer, outer_weights = normal_grid(covariance_of(fit.params, "top", 3), 0.55, 5.6)
    groups = np.array(
        [group_likelihoods("logit", fit.params, data, u + inner) @ weights for u in outer]
    )
    tops = outer_weights @ groups.reshape(len(outer), -1, 3).prod(axis=2)
    assert fit.loglik == pytest.approx(np.log(tops).sum(), abs=1e-3)


@pytest.mark.parametrize("random", ["(1 | g)", "(1 + x | g)", "(1 | top/g)"])
@pytest.mark.parametrize("method", ["mvaghermite", "laplace"])
@each_link
@pytest.mark.filterwarnings("ignore:.*More integration points")
def test_two_outcomes_are_the_ordered_model(link, method, random):
    data = repeated_choices([9] * 45, link, outcomes=2, slope_sd=0.5, top_sd=0.6)
    formula = f"y ~ x + w + {random}"
    rule = {"intmethod": method, "intpoints": 7 if method == "mvaghermite" else None}
    scale = {"probitparam": True} if link == "probit" else {}
    fit = MODELS[link](formula, data, base=0, **scale, **rule)
    ordered = mo.ordinal(formula, data, link=link, **rule)
    assert fit.loglik == pytest.approx(ordered.loglik, abs=1e-6)
    signs = np.where(np.arange(len(fit.params)) == 2, -1, 1)  # the intercept is minus the cutpoint
    for column, by in (("estimate", signs), ("std_error", 1)):
        np.testing.assert_allclose(fit.tidy()[column] * by, ordered.tidy()[column], atol=1e-4)
        found, wanted = (each.random_effects()[column] for each in (fit, ordered))
        np.testing.assert_allclose(found, wanted, atol=1e-4)
    for effects in ("conditional", "marginal"):
        found, wanted = (each.predict(effects=effects, se=True) for each in (fit, ordered))
        np.testing.assert_allclose(found, wanted, atol=1e-4)
    if random != "(1 + x | g)":
        np.testing.assert_allclose(fit.icc()["estimate"], ordered.icc()["estimate"], atol=1e-4)


@each_link
@pytest.mark.parametrize("rule", [{"intpoints": 15}, {"intmethod": "laplace"}], ids=str)
@pytest.mark.filterwarnings("ignore:.*More integration points")
def test_the_base_does_not_matter(link, rule):
    data = repeated_choices([6] * 50, link, sd=0.7)
    first, *others = (MODELS[link](INTERCEPTS, data, base=base, **rule) for base in range(3))
    for other in others:
        assert other.loglik == pytest.approx(first.loglik, abs=1e-5)
        for effects in ("modes", "marginal"):
            found, wanted = (each.predict(effects=effects, se=True) for each in (other, first))
            np.testing.assert_allclose(found, wanted, atol=2e-5)
    # Against the base 1, outcome 0's effect is minus that of 1 against the base 0.
    variance = others[0].params["[g]var([0]Intercept)"]
    assert variance == pytest.approx(first.params["[g]var([1]Intercept)"], rel=1e-4)


def test_probitparam_only_changes_the_units():
    data = repeated_choices([6] * 50, "probit", sd=0.7)
    plain, scaled = (mo.mprobit(INTERCEPTS, data, probitparam=flag) for flag in (False, True))
    units = np.array([0.5 if name.startswith("[g]") else 0.5**0.5 for name in plain.params])
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(scaled.tidy()[column], units * plain.tidy()[column], atol=1e-5)
    for effects in ("conditional", "marginal"):
        found, wanted = (each.predict(effects=effects) for each in (scaled, plain))
        np.testing.assert_allclose(found, wanted, atol=1e-6)


@each_link
@pytest.mark.parametrize(
    ("structure", "constraints"),
    [
        ("independent", ["{cov} = 0"]),
        ("exchangeable", ["{one} = {two}"]),
        ("identity", ["{cov} = 0", "{one} = {two}"]),
        (mo.fixed([[0.8, np.nan], [np.nan, np.nan]]), ["{one} = 0.8"]),
    ],
)
def test_a_structure_is_its_constraints(link, structure, constraints):
    data = repeated_choices([6] * 50, link, sd=0.7)
    names = {
        "one": "[g]var([1]Intercept)",
        "two": "[g]var([2]Intercept)",
        "cov": "[g]cov([1]Intercept,[2]Intercept)",
    }
    options = {"base": 0, "intpoints": 13} | ({"probitparam": True} if link == "probit" else {})
    fit = MODELS[link](INTERCEPTS, data, covariance={"g": structure}, **options)
    texts = [text.format(**names) for text in constraints]
    constrained = MODELS[link](INTERCEPTS, data, constraints=texts, **options)
    assert fit.loglik == pytest.approx(constrained.loglik, abs=1e-4)
    for name, value in fit.params.items():
        assert value == pytest.approx(constrained.params[name], abs=1e-3)


@pytest.mark.parametrize(
    ("random", "formula"),
    [
        ("g:", "(1 | g)"),
        ("g:, covariance(independent)", "(1 || g)"),
        ("g: x, nocons", "(0 + x | g)"),
    ],
)
@each_link
def test_statas_bars(link, random, formula):
    data = repeated_choices([6] * 30, link, slope_sd=0.6)
    fit = mo.stata(f"m{link} y x || {random}", data)
    assert dict(fit.params) == pytest.approx(dict(MODELS[link](f"y ~ x + {formula}", data).params))


@each_link
def test_frequency_weights_are_copies_of_rows_and_groups(link):
    data = repeated_choices([5] * 30, link, sd=0.7)
    data = data.with_columns(rows=1 + pl.int_range(pl.len()) % 2, groups=1 + pl.col("g") % 3)
    fit = MODELS[link](INTERCEPTS, data, base=0, weights=mo.fweight("rows", groups={"g": "groups"}))
    rows = data[np.repeat(np.arange(data.height), data["rows"])]
    copies = pl.concat(
        rows.filter(pl.col("groups") > k).with_columns(pl.col("g") + 100 * k) for k in range(3)
    )
    other = MODELS[link](INTERCEPTS, copies, base=0, intpoints=fit.e["n_quad"])
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-6)
    assert fit.comparison_test.statistic == pytest.approx(other.comparison_test.statistic)
    assert dict(fit.std_errors) == pytest.approx(dict(other.std_errors), rel=1e-4)


def test_the_sandwich_against_brute_force_scores():
    data = repeated_choices([6] * 40, seed=3)
    plain, robust = (
        mo.mlogit("y ~ x + (1 | g)", data, base=0, intpoints=15, vce=vce)
        for vce in (None, "robust")
    )

    def by_group(name, step):
        params = dict(plain.params) | {name: plain.params[name] + step}
        effects, weights = normal_grid(covariance_of(params, "g", 3), 0.4)
        return np.log(group_likelihoods("logit", params, data, effects) @ weights)

    scores = np.array([by_group(name, 1e-4) - by_group(name, -1e-4) for name in plain.params])
    half = plain.vcov @ scores / 2e-4
    np.testing.assert_allclose(robust.vcov, half @ half.T * 40 / 39, rtol=1e-3, atol=1e-5)


@each_link
def test_one_row_a_group_identifies_nothing(link):
    with pytest.warns(mo.MixedordWarning, match="do not identify"):
        fit = MODELS[link](INTERCEPTS, repeated_choices([1] * 80, link), intmethod="laplace")
    assert fit.status == "unidentified"


def test_the_verdict():
    fit = mo.mlogit
    data = repeated_choices([6] * 24)
    with pytest.warns(mo.MixedordWarning, match="Separation"):
        marked = data.with_columns(mark=(pl.col("y") == 2) & (pl.col("w") > 0))
        assert fit("y ~ x + mark + (1 | g)", marked).status == "separated"
    with pytest.warns(mo.MixedordWarning, match="can fit every row"):
        constant = data.with_columns(y=pl.col("g") % 3)
        assert fit(INTERCEPTS, constant, intpoints=7).status == "separated"
    # Groups that are more alike than chance has them leave no variance.
    even = fit(INTERCEPTS, data.with_columns(y=pl.int_range(pl.len()) % 3))
    assert even.status == "boundary"
    assert even.comparison_test.statistic == pytest.approx(0, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*More integration points")
def test_intpoints_without_random_terms_are_the_rows_own():
    data = repeated_choices([6] * 20, "probit", outcomes=4)
    assert mo.mprobit("y ~ x", data).e["k_points"] == 15
    plain = mo.mprobit("y ~ x", data, intpoints=40)
    assert plain.e["k_points"] == 40
    mixed = mo.mprobit("y ~ x + (1 | g)", data, intpoints=4)
    assert (mixed.e["n_quad"], "k_points" in mixed.e) == (4, False)
    assert mixed.e["ll_c"] == pytest.approx(plain.loglik, abs=1e-7)


@each_link
@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x + (1 | g) + (1 | item)", {}, "crossed.*fixed terms"),
        ("many ~ x + (1 | g)", {}, "17 categories.*limit is 16"),
        ("y ~ x + offset(w)", {}, "no offset"),
        ("y ~ x", {"covariance": {"g": "identity"}}, "needs a random term"),
        ("y ~ x", {"het": "w"}, "het"),
    ],
)
def test_refusals(link, formula, options, words):
    row = pl.int_range(pl.len())
    data = repeated_choices([6] * 40).with_columns(item=row % 7, many=row % 17)
    with pytest.raises(mo.ModelError, match=words):
        MODELS[link](formula, data, **options)


def test_what_has_no_meaning_is_refused():
    data = repeated_choices([6] * 40)
    with pytest.raises(mo.ModelError, match="probitparam"):
        mo.mlogit("y ~ x", data, probitparam=True)
    with pytest.raises(mo.ModelError, match="one latent variable"):
        mo.mlogit(INTERCEPTS, data).icc()
