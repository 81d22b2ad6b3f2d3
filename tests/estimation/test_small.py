"""small=True against lmerTest, closed forms, and the restricted likelihood written out."""

import pickle
import warnings
from functools import partial

import numpy as np
import polars as pl
import pytest
from scipy import linalg, optimize, special, stats

import mixedord as mo
from r_data import r_data

SLEEP = r_data("lme4", "sleepstudy")
OATS = r_data("MASS", "oats")


def trial(seed=3, groups=8, size=12, sd=1.0):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    x = rng.normal(size=len(g))
    latent = 0.5 * x + 0.4 * (g % 2) + rng.normal(0, sd, groups)[g] + rng.logistic(size=len(g))
    y = np.searchsorted([-0.7, 0.9], latent)
    return pl.DataFrame({"g": g, "x": x, "treated": 1.0 * (g % 2), "y": y, "value": latent})


def column(frame, name):
    return dict(zip(frame["name"], frame[name], strict=True))


def variances(fit):
    return fit.variance_components()["estimate"].to_list()


# lmerTest 3.1.3: coef(summary(lmer(formula, data))) and VarCorr, with bobyqa at rhoend = 1e-10.
# The coefficients are (estimate, standard error, df).
LMERTEST = {
    "slopes": (
        "Reaction ~ Days + (1 + Days | Subject)",
        SLEEP,
        {"Intercept": (251.405105, 6.82455578, 17), "Days": (10.467286, 1.54578893, 17)},
        [612.089748, 35.0716623, 9.60433547, 654.941041],
    ),
    "crossed": (
        "diameter ~ 1 + (1 | plate) + (1 | sample)",
        r_data("lme4", "Penicillin"),
        {"Intercept": (22.9722222, 0.808573361, 5.48709296)},
        [0.716908177, 3.730917588, 0.302415463],
    ),
    "three levels": (
        "strength ~ 1 + (1 | batch/cask)",
        r_data("lme4", "Pastes"),
        {"Intercept": (60.0533333, 0.676870097, 9)},
        [1.657309073, 8.433666615, 0.678],
    ),
    "variance of zero": (
        "Yield ~ 1 + (1 | Batch)",
        r_data("lme4", "Dyestuff2"),
        {"Intercept": (5.6656, 0.678388031, 29)},
        [0, 13.8063096],
    ),
    "split plot": (
        "Y ~ V + N + (1 | B/V)",
        OATS,
        {
            "Intercept": (79.9166667, 8.22039563, 10.9314574),
            "V[Victory]": (-6.875, 7.07890401, 10),
            "N[0.6cwt]": (44, 4.24995193, 51),
        },
        [214.477074, 109.69294, 162.558822],
    ),
}


@pytest.mark.parametrize("case", LMERTEST)
def test_point_data_agree_with_lmertest(case):
    formula, data, coefficients, components = LMERTEST[case]
    fit = mo.meintreg(formula, data, small=True)
    df = column(fit.tidy(), "df")
    for name, (estimate, error, degrees) in coefficients.items():
        assert (fit.params[name], fit.std_errors[name]) == pytest.approx((estimate, error), 2e-5)
        assert df[name] == pytest.approx(degrees, 1e-3)
    assert sorted(variances(fit)) == pytest.approx(sorted(components), 1e-4)
    assert fit.status == ("boundary" if 0 in components else "converged")


def test_unequal_groups_agree_with_lmertest():
    """lmerTest's errors take the variances as known, and ours do not, so they are a bit larger."""
    row = pl.int_range(1, 181)
    data = SLEEP.filter(row % 7 != 0, row % 10 <= 2 + (row - 1) // 20)
    fit = mo.meintreg("Reaction ~ Days + (1 | Subject)", data, small=True)
    assert [fit.params["Intercept"], fit.params["Days"]] == pytest.approx([252.570444, 10.8653185])
    assert variances(fit) == pytest.approx([1004.212306, 875.157706], 2e-5)
    for name, error, df in (
        ("Intercept", 8.811967964, 22.2810582),
        ("Days", 0.956687799, 88.78832),
    ):
        assert error <= fit.std_errors[name] < 1.005 * error
        assert column(fit.tidy(), "df")[name] == pytest.approx(df, 0.02)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e3, 1e8)])
def test_a_correlated_slope_costs_a_degree_of_freedom_as_in_the_exact_test(unit, origin):
    """The exact test regresses the subjects' own intercepts on the arm and their own slopes.

    lmerTest 3.1.3 gives an error of 13.908778 on 16 df. With ddf = "Kenward-Roger" (pbkrtest 0.5.2)
    it is 14.752487, from the expected information where we use the observed.
    """
    data = SLEEP.with_columns(treated=1.0 * (pl.int_range(180) // 10 % 2 == 0))
    slopes, intercepts = np.polyfit(range(10), data["Reaction"].to_numpy().reshape(18, 10).T, 1)
    columns = np.c_[data["treated"][::10], np.ones(18), slopes]
    coefficients, (squares,), *_ = np.linalg.lstsq(columns, intercepts)
    error = np.sqrt(squares / 15 * np.linalg.inv(columns.T @ columns)[0, 0])
    data = data.with_columns(pl.col("Days") * unit + origin)
    fit = mo.meintreg("Reaction ~ treated + Days + (1 + Days | Subject)", data, small=True)
    row = fit.lincom("treated").row(0, named=True)
    assert row["estimate"] == pytest.approx(coefficients[0], 1e-4)
    # The correction is of the first order: 1 + 1/16 where the exact test has 16/15.
    assert (row["std_error"], row["df"]) == pytest.approx((error, 15), 5e-3)
    assert row["std_error"] == pytest.approx(14.752487, 5e-3)
    # In closed form, the shortfall is this share of lmerTest's variance.
    share = slopes.var() / slopes.reshape(9, 2).var(axis=0).mean() / 17
    assert row["std_error"] ** 2 == pytest.approx(error**2 * 15 / 16 + share * 13.908778**2, 1e-5)
    assert column(fit.tidy(), "df")["Days"] == pytest.approx(17, 1e-3)


def test_a_correlation_of_one_gets_the_same_errors_in_any_coordinates():
    level = pl.col("value").mean().over("g")
    data = trial(seed=5).with_columns(pl.col("value") + pl.col("x") * level)
    formula = "value ~ treated + x + (1 + x | g)"
    moved = data.with_columns(x=50 - 7 * pl.col("x"))
    fits = [mo.meintreg(formula, rows, small=True) for rows in (data, moved)]
    assert "perfectly correlated" in fits[0].notes[0]
    same_inference(*fits, ["treated"])


def test_margins_contrasts_and_anova_agree_with_emmeans():
    """emmeans 1.8.4 on lmer(Y ~ V * N + (1 | B/V)), with lmer.df = "satterthwaite"."""
    fit = mo.meintreg("Y ~ V*N + (1 | B/V)", OATS, small=True)

    def first(margins, *names):
        return margins.tidy().select(*names).row(0)

    varieties = fit.margins(levels="V")
    cells = fit.margins(levels=["V", "N"])
    names = ("estimate", "std_error", "conf_low", "conf_high")
    assert first(varieties, *names) == pytest.approx((104.5, 7.797539, 86.82094, 122.17906), 1e-4)
    assert first(cells, *names) == pytest.approx((80, 9.106977, 60.70207, 99.29793), 1e-4)
    within = first(cells.contrast("V"), "std_error", "df", "p_value")
    assert within == pytest.approx((9.715025, 30.23, 0.4978), 1e-3)
    bonferroni = first(varieties.contrast(adjust="bonferroni"), *names)
    assert bonferroni == pytest.approx((5.291667, 7.078904, -15.02530, 25.60863), 1e-3)
    tukey = varieties.contrast(adjust="tukey").tidy()["p_value"].to_list()
    assert tukey == pytest.approx([0.7419, 0.6104, 0.2458], abs=2e-4)
    # lmerTest's anova(m, type = 2).
    table = fit.anova().select("statistic", "df", "df_denominator").to_numpy()
    expected = [(1.48534, 2, 10), (37.68565, 3, 45), (0.30282, 6, 45)]
    np.testing.assert_allclose(table, expected, rtol=1e-3)


def test_joint_tests_agree_with_lmertest_however_they_are_written():
    """anova(m) and contestMD(m, diag(6)[-1, ])."""
    fit = mo.meintreg("Y ~ V + N + (1 | B/V)", OATS, small=True)
    tests = [fit.test("V"), fit.test("N"), fit.model_test]
    found = [(x.statistic, x.df, x.df_denominator) for x in tests]
    expected = [(1.48534, 2, 10), (41.05283, 3, 51), (25.2258352, 5, 18.0655728)]
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    assert tests[0].p_value == pytest.approx(0.27239, 1e-3)
    plain = fit.test("V[Victory]", "N[0.2cwt]")
    mixed = fit.test("V[Victory] + 1000*N[0.2cwt]", "V[Victory] - N[0.2cwt]", "N[0.2cwt]")
    assert (mixed.statistic, mixed.df_denominator) == pytest.approx(
        (plain.statistic, plain.df_denominator)
    )


@pytest.mark.parametrize("intmethod", ["mvaghermite", "mcaghermite", "laplace"])
@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e5])
def test_a_balanced_trial_gets_the_t_test_of_its_group_means(intmethod, unit):
    data = trial().with_columns(pl.col("value") * unit)
    means = data.group_by("treated", "g").agg(pl.col("value").mean())
    arms = [means.filter(treated=arm)["value"].to_numpy() for arm in (1.0, 0.0)]
    exact = stats.ttest_ind(*arms)
    fit = mo.meintreg("value ~ treated + (1 | g)", data, small=True, intmethod=intmethod)
    row = fit.lincom("treated").row(0, named=True)
    found = [row[key] for key in ("statistic", "p_value", "df", "conf_low", "conf_high")]
    expected = [exact.statistic, exact.pvalue, 6, *exact.confidence_interval()]
    assert found == pytest.approx(expected, 1e-3)


def test_an_ordered_fit_maximizes_the_restricted_likelihood_written_out():
    data = trial()
    x, treated, y = (data[name].to_numpy().reshape(8, 12, 1) for name in ("x", "treated", "y"))
    nodes = np.linspace(-6, 6, 121)
    weights = stats.norm.pdf(nodes) * (nodes[1] - nodes[0])

    def loglik(b, sd):
        cuts = np.r_[-np.inf, b[2:], np.inf]
        eta = b[0] * x + b[1] * treated + sd * nodes
        rows = special.expit(cuts[y + 1] - eta) - special.expit(cuts[y] - eta)
        return np.log(rows.prod(axis=1) @ weights).sum()

    def profile(sd):
        b = np.array([0.5, 0.4, -0.7, 0.9])
        steps = 1e-3 * np.eye(4)
        for _ in range(6):

            def gradient(at):
                return np.array([loglik(at + h, sd) - loglik(at - h, sd) for h in steps]) / 2e-3

            information = np.array([gradient(b - h) - gradient(b + h) for h in steps]) / 2e-3
            b = b + np.linalg.solve(information, gradient(b))
        return loglik(b, sd) - np.linalg.slogdet(information)[1] / 2, b, np.linalg.inv(information)

    sd = optimize.minimize_scalar(lambda sd: -profile(sd)[0], (0.5, 1.5), tol=1e-5).x
    down, (top, b, known), up = (profile(sd + h) for h in (-0.01, 0, 0.01))
    of_sd = 1e-4 / (2 * top - up[0] - down[0])
    # Kenward and Roger's term is a second derivative in the variance, not in its root.
    below, above = (profile(np.sqrt(sd**2 + h))[2] for h in (-0.05, 0.05))
    shortfall = -(below + above - 2 * known) / 0.05**2 * (2 * sd) ** 2 * of_sd / 2
    response = (up[1] - down[1]) / 0.02
    covariance = known + shortfall + np.outer(response, response) * of_sd
    variance = covariance[1, 1]
    # The formulas of docs/methods.md, in which the covariance at a known variance is the identity.
    root = np.linalg.cholesky(known)
    inflation, whole, slope = (
        np.linalg.solve(root, np.linalg.solve(root, matrix).T)
        for matrix in (known + shortfall, covariance, (up[2] - down[2]) / 0.02)
    )
    a = root[1] @ linalg.sqrtm(whole) @ linalg.fractional_matrix_power(inflation, 0.25)
    df = 2 * variance**2 / ((a @ slope @ a) ** 2 * of_sd)
    fit = mo.meologit("y ~ x + treated + (1 | g)", data, small=True, intpoints=15)
    assert list(fit.params.values()) == pytest.approx([*b, sd**2], abs=2e-4)
    assert fit.std_errors["treated"] ** 2 == pytest.approx(variance, 1e-3)
    assert column(fit.tidy(), "df")["treated"] == pytest.approx(df, 3e-3)


def test_a_variance_leaves_the_boundary_where_only_maximum_likelihood_puts_it():
    data = next(
        data
        for data in (trial(seed, sd=0.2) for seed in range(50))
        if 1.05 < mean_squares(data)[0] / mean_squares(data)[1] < 1.3
    )
    between, within = mean_squares(data)
    formula = "value ~ treated + (1 | g)"
    assert mo.meintreg(formula, data).status == "boundary"
    fit = mo.meintreg(formula, data, small=True)
    assert variances(fit) == pytest.approx([(between - within) / 12, within], 1e-3)
    assert (fit.status, fit.notes) == ("converged", [])


def mean_squares(data):
    values = data["value"].to_numpy().reshape(4, 2, 12)
    return 12 * values.mean(axis=2).var(axis=0, ddof=1).mean(), values.var(axis=2, ddof=1).mean()


@pytest.fixture(scope="module")
def fit():
    return mo.meologit("y ~ x + treated + (1 | g)", trial(), small=True)


def test_every_question_gets_the_same_degrees_of_freedom(fit, tmp_path):
    row = fit.tidy().row(1, named=True)
    assert 4 < row["df"] < 8
    half_width = stats.t.ppf(0.975, row["df"]) * row["std_error"]
    assert row["conf_high"] - row["estimate"] == pytest.approx(half_width)
    fit.save(tmp_path / "model.json")
    for model in (fit, mo.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        test = model.test("treated")
        assert (test.p_value, test.df_denominator) == pytest.approx((row["p_value"], row["df"]))
        margins = model.margins("treated", statistic="xb", data=trial())
        for frame in (model.lincom("treated"), margins.tidy(), margins.lincom("2*m0")):
            assert frame["p_value"].item() == pytest.approx(row["p_value"])
        assert margins.test("m0").df_denominator == pytest.approx(row["df"])
        assert f" {row['df']:.1f} " in model.summary()
        assert "P>|t|" in model.summary() and "P>|t|" in str(margins)


def test_a_nonlinear_function_has_the_degrees_of_freedom_of_its_tangent(fit):
    linear = fit.lincom("treated").row(0, named=True)
    curved = fit.nlcom("exp(treated)").row(0, named=True)
    assert curved["df"] == pytest.approx(linear["df"])
    assert curved["std_error"] == pytest.approx(linear["std_error"] * curved["estimate"])
    assert fit.test("exp(treated) = 1").df_denominator == pytest.approx(linear["df"])


@pytest.mark.parametrize("origin", [0, 2000])
def test_predictions_get_the_degrees_of_freedom_between_groups_wherever_the_origin_is(origin):
    """Far from the data, even the intercept has the degrees of freedom of the slope."""
    x = pl.col("x") - pl.col("x").mean().over("g") + origin
    data = trial().with_columns(x)
    fit = mo.meintreg("value ~ x + (1 | g)", data, small=True)
    means = data.group_by("g").agg(pl.col("value").mean())["value"]
    row = fit.predict({"x": [origin]}, "xb", se=True).row(0, named=True)
    exact = stats.ttest_1samp(means, 0).confidence_interval()
    assert (row["xb_low"], row["xb_high"]) == pytest.approx(exact, 1e-3)


def test_fits_are_compared_by_their_unrestricted_likelihoods(fit):
    plain = mo.meologit("y ~ x + treated + (1 | g)", trial())
    assert (fit.loglik, fit.aic) == (plain.loglik, plain.aic)
    assert variances(fit)[0] > 1.2 * variances(plain)[0]
    assert "few groups" in mo.lrtest(mo.meologit("y ~ x + (1 | g)", trial(), small=True), fit).note


def test_pooling_identical_imputations_keeps_the_degrees_of_freedom(fit):
    """With nothing missing, Barnard and Rubin's are v (v + 1) / (v + 3)."""
    complete = fit.tidy()["df"][1]
    with pytest.warns(mo.MixedordWarning, match="identical"):
        pooled = mo.pool([fit] * 3)
    expected = complete * (complete + 1) / (complete + 3)
    assert pooled.tidy()["df"][1] == pytest.approx(expected)
    assert pooled.test("treated").df_denominator == pytest.approx(expected)
    with pytest.raises(mo.ModelError, match="small=True"):
        mo.pool([fit, mo.meologit("y ~ x + treated + (1 | g)", trial())])


def same_inference(one, other, names):
    tables = [fit.tidy().filter(pl.col("name").is_in(names)) for fit in (one, other)]
    found, expected = (x.select("estimate", "std_error", "df").to_numpy() for x in tables)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_multinomial_model_of_two_outcomes_is_the_ordered_one():
    data = trial().with_columns(pl.col("y").clip(0, 1))
    formula = "y ~ x + treated + (1 | g)"
    tables = [
        mo.mlogit(formula, data, base=0, small=True).tidy(),
        mo.meologit(formula, data, small=True).tidy(),
    ]
    found, expected = (x.head(2).select("estimate", "std_error", "df").to_numpy() for x in tables)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_frequency_weights_are_copies():
    data = trial().with_columns(copies=1 + pl.int_range(96) % 3)
    repeated = data[np.repeat(np.arange(96), data["copies"])]
    formula = "y ~ x + treated + (1 | g)"
    weighted = mo.meologit(formula, data, weights=mo.fweight("copies"), small=True)
    same_inference(weighted, mo.meologit(formula, repeated, small=True), ["treated", "cut1"])


def test_a_constraint_is_the_model_with_one_column_fewer():
    data = trial().with_columns(both=pl.col("x") + pl.col("treated"))
    tied = mo.meologit("y ~ x + treated + (1 | g)", data, constraints="x = treated", small=True)
    same_inference(tied, mo.meologit("y ~ both + (1 | g)", data, small=True), ["cut1", "cut2"])


def test_the_origin_of_a_scale_column_changes_no_estimate_of_an_interval_model():
    data = trial().with_columns(far=pl.col("x") + 5)
    formula = "value ~ treated + (1 | g)"
    fits = [mo.meintreg(formula, data, het=name, small=True) for name in ("x", "far")]
    same_inference(*fits, ["treated"])


def test_a_table_mentions_the_option_only_where_groups_are_few():
    formula = "y ~ x + (1 | g)"
    few = mo.meologit(formula, trial(groups=29))
    assert "only 29 groups in 'g'" in few.summary() and "small=True" in few.summary()
    assert few.notes == []
    assert "small=True" not in mo.meologit(formula, trial(groups=30)).summary()
    assert "small=True" not in mo.meologit(formula, trial(), vce="jackknife").summary()
    assert "small=True" not in mo.meologit(formula, trial(), small=True).summary()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"vce": "robust"}, "vce='robust'"),
        ({"vce": mo.cluster("g")}, "vce='cluster'"),
        ({"vce": "bootstrap"}, "vce='bootstrap'"),
        ({"weights": mo.pweight("w")}, "sampling weights"),
        ({"survey": mo.Survey(psu="g")}, "own degrees of freedom"),
        ({"constraints": "[g]var(Intercept) = 1"}, "fixed"),
        ({"small": "yes"}, "small"),
    ],
)
def test_combinations_that_make_no_sense_are_refused(options, words):
    with pytest.raises(mo.ModelError, match=words):
        mo.meologit("y ~ x + (1 | g)", trial().with_columns(w=2.0), **{"small": True} | options)


def test_it_needs_random_effects():
    with pytest.raises(mo.ModelError, match="random effects"):
        mo.ologit("y ~ x", trial(), small=True)


@pytest.mark.parametrize(("model", "outcome"), [(mo.meintreg, "value"), (mo.meologit, "y")])
def test_a_warning_says_when_the_terms_use_up_the_groups(model, outcome):
    with pytest.warns(mo.MixedordWarning, match="small=True was not applied"):
        fit = model(f"{outcome} ~ treated + (1 | g)", trial(groups=2), small=True)
    assert "df" not in fit.tidy().columns


def test_tests_of_likelihoods_say_that_they_make_no_allowance():
    fit = mo.meologit("y ~ x + treated + (1 | g)", trial(), small=True)
    smaller = mo.meologit("y ~ x + (1 | g)", trial(), small=True)
    with warnings.catch_warnings(action="ignore", category=mo.MixedordWarning):
        for test in (fit.parallel_test(), mo.lrtest(smaller, fit)):
            assert "no allowance for few groups" in test.note


def by_variances(function):
    """The derivatives of a function of two variances, which may be negative."""
    moves = 1e-4 * np.eye(2)
    return lambda at: np.array([function(at + move) - function(at - move) for move in moves]) / 2e-4


@pytest.mark.parametrize("variance", [1e-5, 1e-4, 1e-3, 1e-2, 1e-1])
def test_a_variance_just_above_zero_keeps_the_standard_errors(variance):
    """Against equation (26) written out for point data, in the variances and not their roots."""
    g = np.repeat(np.arange(8), [3, 4, 6, 8, 10, 14, 18, 25])
    z = np.eye(8)[g]
    x = np.c_[g % 2, np.ones(len(g))]
    noise = np.random.default_rng(1).normal(size=len(g))
    means = z @ np.linalg.lstsq(z, noise)[0]

    def fitted(stretch, variances):
        """The restricted likelihood, the two coefficients and their plain variances."""
        y = noise + stretch * means
        inverse = np.linalg.inv(variances[0] * z @ z.T + variances[1] * np.eye(len(y)))
        phi = np.linalg.inv(x.T @ inverse @ x)
        slopes = phi @ x.T @ inverse @ y
        residuals = y - x @ slopes
        determinants = np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(phi)[1]
        return np.r_[(determinants - residuals @ inverse @ residuals) / 2, slopes, phi.diagonal()]

    # The groups' means are stretched until the estimate of their variance is the one asked for.
    def gradient(unknown):
        return by_variances(partial(fitted, unknown[0]))([variance, unknown[1]])[:, 0]

    stretch, residual = optimize.root(gradient, [0.5, 1.0]).x
    at = np.array([variance, residual])
    first = by_variances(partial(fitted, stretch))
    second = by_variances(first)(at)
    w = np.linalg.inv(-second[..., 0])
    responses = first(at)[:, 1:3]
    shortfall = -np.tensordot(w, second[..., 3:]) / 2
    total = fitted(stretch, at)[3:] + shortfall + (responses * (w @ responses)).sum(axis=0)

    data = {"y": noise + stretch * means, "treated": x[:, 0], "g": g}
    fit = mo.meintreg("y ~ treated + (1 | g)", data, small=True)
    # Its standard error is about 0.1, and the search ends within a thousandth of that.
    assert fit.params["[g]var(Intercept)"] == pytest.approx(variance, abs=1e-4)
    found = np.array([fit.std_errors["treated"], fit.std_errors["Intercept"]])
    if variance >= 1e-3:
        assert found == pytest.approx(np.sqrt(total), rel=0.01)
    else:
        # The search's own differences are now as long as the standard deviation. The errors are
        # rougher, and pass over into those of a variance that is taken as known.
        assert (np.sqrt(fitted(stretch, at)[3:]) < found).all()
        assert (found < 1.03 * np.sqrt(total)).all()
