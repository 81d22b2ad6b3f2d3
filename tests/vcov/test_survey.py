"""Survey designs, against R's survey package (survey_reference.R) and their own definitions."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mixedord as mo
from surveys import REPLICATES, sample

R = json.loads(Path(__file__).with_name("survey_reference.json").read_text())
PLAIN = {"psu": "school", "strata": "stratum"}
FINITE = PLAIN | {"fpc": "schools"}
STAGED = PLAIN | {"psu": ["school", "class"], "fpc": ["schools", "classes", "pupils"]}
POST = {"poststrata": "track", "postweight": "track_size"}
GIVEN = {"replicates": REPLICATES}
DESIGNS = {
    "rows": {},
    "strata": {"strata": "stratum", "fpc": "rate"},
    "clusters": PLAIN,
    "finite": FINITE,
    "two_stages": STAGED | {"fpc": ["schools", "classes"]},
    "three_stages": STAGED,
    "subpop": PLAIN | {"subpop": "part"},
    "staged_subpop": STAGED | {"subpop": pl.col("part") == 1},
    "poststrata": FINITE | POST,
    "poststrata_subpop": PLAIN | POST | {"subpop": "female"},
    **{
        rule: {"psu": "school", "strata": "lonely", "singleunit": rule}
        for rule in ("certainty", "scaled", "centered")
    },
    "jackknife": FINITE | {"method": "jackknife"},
    "jackknife_mse": PLAIN | {"method": "jackknife", "mse": True},
    "jackknife_poststrata": PLAIN | POST | {"method": "jackknife"},
    "given_brr": GIVEN | {"method": "brr"},
    "given_fay": GIVEN | {"method": "brr", "fay": 0.3, "mse": True},
    "given_jackknife": GIVEN | {"method": "jackknife"},
    "given_multipliers": GIVEN | {"method": "jackknife", "multipliers": np.arange(1, 13) / 12},
    "given_bootstrap": GIVEN | {"method": "bootstrap"},
    "given_sdr": GIVEN | {"method": "sdr", "mse": True},
    "given_subpop": GIVEN | {"method": "brr", "subpop": "part"},
}
FIXED, MIXED = "y ~ pretest + hours", "y ~ pretest + (1 | school)"
STAGE_WEIGHTS = ["school_weight", "student_weight"]


def fit(formula=FIXED, data=None, model=mo.ologit, **design):
    survey = mo.Survey(**{"weight": "weight"} | design)
    return model(formula, sample() if data is None else data, survey=survey)


def check(found, names, expected, rtol, signs=1):
    assert_allclose(np.multiply([found.params[n] for n in names], signs), expected["b"], rtol)
    assert_allclose([found.std_errors[name] for name in names], expected["se"], rtol)


def test_the_sample_is_the_one_that_r_saw():
    total = sample().select((pl.col("rep0") * pl.col("y") * pl.col("pretest")).sum()).item()
    assert total == pytest.approx(R["total"], rel=1e-9)


@pytest.mark.parametrize("name", DESIGNS)
def test_against_svyglm_and_svyolr(name):
    design, expected = DESIGNS[name], R[name]
    logit = fit("passed ~ pretest + hours", **design)
    check(logit, ["cut1", "pretest", "hours"], expected["logit"], 1e-6, [-1, 1, 1])
    linear = fit("pretest ~ y + hours", model=mo.intreg, **design)
    check(linear, ["Intercept", "y", "hours"], expected["linear"], 1e-6)
    # svyolr takes its Hessian by differences.
    ordered = fit(**design)
    check(ordered, list(ordered.params), expected["ordered"], 1e-4)
    df, test = logit.e["df_r"], logit.model_test
    # Ours is always PSUs less strata. R leaves out the PSUs that have no rows in a subpopulation,
    # and takes the rank of poststratified replicates.
    counted = {"subpop": 18 - 3, "staged_subpop": 18 - 3, "jackknife_poststrata": 24 - 4}
    assert df == counted.get(name, expected["df"])
    assert (test.kind, test.df, test.df_denominator) == ("F", 2, df - 1)
    # On the scale of a t statistic, to the same accuracy as the errors.
    assert_allclose(test.statistic**0.5, ((df - 1) * expected["wald"] / (2 * df)) ** 0.5, 1e-6)


def test_probit_against_svyolr():
    found = fit(model=mo.oprobit, **STAGED)
    check(found, list(found.params), R["probit"], 1e-4)


def test_design_effects_against_svymean():
    found = [fit("hours ~ 1", model=mo.intreg, **design).e["deff"][0] for design in (PLAIN, FINITE)]
    assert_allclose(found, R["deff"], 1e-7)


def test_table_and_stored_results():
    found, data = fit(**PLAIN, subpop="part"), sample()
    part = data.filter(pl.col("part") == 1)
    e = found.e
    assert (e["N_strata"], e["N_strata_omit"], e["N_psu"], e["df_r"]) == (3, 1, 18, 15)
    assert (e["N"], e["N_sub"], e["N_design"]) == (part.height, part.height, 1200)
    assert_allclose([e["N_pop"], e["N_subpop"]], [data["weight"].sum(), part["weight"].sum()])
    assert (e["vce"], e["wtype"], e["wexp"]) == ("linearized", "pweight", "= weight")
    assert found.sample.to_list() == (data["part"] == 1).to_list()
    row = found.tidy().row(0, named=True)
    reach = stats.t.ppf(0.975, 15) * row["std_error"]
    assert row["conf_high"] == pytest.approx(row["estimate"] + reach)
    assert found.test("pretest", "hours").statistic == pytest.approx(found.model_test.statistic)
    for text in ("Linearized", "Design df", "Number of PSUs", "F(2, 14)", "P>|t|", "DEFF"):
        assert text in found.summary(deff=True)
    assert fit(**PLAIN, df=7).model_test.df_denominator == 6
    with pytest.raises(mo.ModelError, match="not valid"):
        mo.lrtest(fit("y ~ hours", **PLAIN), fit(**PLAIN))


def test_which_rows_stay_in_the_design():
    data, outside = sample(), pl.col("part") == 0
    expected = fit(**PLAIN, subpop="part").vcov
    blank = data.with_columns(hours=pl.when(~outside).then("hours"))
    assert_allclose(fit(data=blank, **PLAIN, subpop="part").vcov, expected)
    weightless = blank.with_columns(weight=pl.col("weight") * pl.col("part"))
    assert_allclose(fit(data=weightless, **PLAIN).vcov, expected)
    # A missing value, or subset(), takes the row out of the design too.
    without = fit(data=data.filter(~outside), **PLAIN).vcov
    assert not np.allclose(without, expected, 1e-3)
    assert_allclose(fit(data=blank, **PLAIN).vcov, without)
    assert_allclose(fit(FIXED + " + subset(part)", **PLAIN).vcov, without)
    late = data.filter(pl.col("school") > 4)
    assert_allclose(
        fit(FIXED + " + subset(school > 4)", **PLAIN, subpop="part").vcov,
        fit(data=late, **PLAIN, subpop="part").vcov,
    )


@pytest.mark.parametrize("method", ["linearized", "jackknife"])
def test_lone_units(method):
    design = {"psu": "school", "strata": "lonely", "method": method}
    with pytest.warns(mo.MixedordWarning, match="2 strata have a single sampling unit"):
        found = fit(**design)
    assert np.isnan(list(found.std_errors.values())).all()
    assert np.isnan(found.model_test.statistic) and "single sampling unit" in str(found)
    certain, scaled, centered = (
        fit(**design, singleunit=rule).vcov for rule in ("certainty", "scaled", "centered")
    )
    assert_allclose(scaled, certain * 6 / 4)
    assert_allclose(np.sqrt(centered.diagonal()), R["centered"]["ordered"]["se"], 0.05)
    # A stratum that was taken whole is no lone unit.
    whole = sample().with_columns(rate=(pl.col("lonely") > 10).cast(pl.Float64))
    assert_allclose(fit(data=whole, **design, fpc="rate").vcov, certain)


@pytest.mark.parametrize("fay", [0.0, 0.5])
def test_balanced_half_samples_reproduce_a_linear_statistic(fay):
    # With equal weight in every PSU the mean is linear, and then full balance is exact.
    data = sample().with_columns(weight=1 / pl.len().over("school"), rate=pl.col("twin") / 20)
    design = {"psu": "school", "strata": "twin", "fpc": "rate"}
    plain = fit("hours ~ 1", data, mo.intreg, **design)
    halves = fit("hours ~ 1", data, mo.intreg, **design, method="brr", fay=fay)
    assert halves.std_errors["Intercept"] == pytest.approx(plain.std_errors["Intercept"], rel=1e-7)
    assert (halves.e["N_reps"], halves.e["df_r"]) == (16, 12)


def test_stage_weights_go_to_their_levels():
    data = sample().with_columns(
        class_weight=1 + (pl.col("school") + pl.col("class")) % 3,
        twin_weight=1 + pl.col("twin") / 4,
    )
    weights = mo.pweight("student_weight", groups={"school": "school_weight"})
    expected = mo.meologit(MIXED, data, weights=weights)
    for psu in ("school", None):
        found = fit(MIXED, psu=psu, weight=STAGE_WEIGHTS)
        assert found.loglik == pytest.approx(expected.loglik)
        assert_allclose(found.vcov, expected.vcov, 1e-6)
        assert found.comparison_test is None and found.e["pweight1"] == "school_weight"
    top = mo.meologit(MIXED, data, weights=mo.pweight(groups={"school": "school_weight"}))
    assert fit(MIXED, psu="school", weight="school_weight").loglik == pytest.approx(top.loglik)
    with pytest.warns(mo.MixedordWarning, match="final weight 'weight' varies"):
        fit(MIXED, psu="school")

    formula = "y ~ pretest + (1 | school/class)"
    weight = ["twin_weight", "school_weight", "class_weight", "student_weight"]
    found = fit(formula, data, psu=["twin", "school", "class"], weight=weight)
    data = data.with_columns(both=pl.col("twin_weight") * pl.col("school_weight"))
    weights = mo.pweight("student_weight", groups={"school": "both", "class": "class_weight"})
    expected = mo.meologit(formula, data, weights=weights, vce=mo.cluster("twin"))
    assert_allclose(found.vcov, expected.vcov, 1e-6)


def test_a_mixed_model_by_the_formula():
    with pytest.warns(mo.MixedordWarning, match="Stage 2 adds nothing"):
        found = fit(MIXED, **FINITE, weight=STAGE_WEIGHTS, subpop="part")
    schools = sample().select("school", "stratum", "schools").unique()
    scores = schools.join(found.scores(), on="school", how="left").fill_null(0)
    meat = 0
    for _, own in scores.group_by("stratum"):
        n = own.height
        meat += (1 - n / own["schools"][0]) * n * np.cov(own[list(found.params)].to_numpy().T)
    bread = found.e["V_modelbased"]
    assert_allclose(found.vcov, bread @ meat @ bread, 1e-5)


def test_a_mixed_model_with_replicate_weights():
    found = fit(MIXED, weight=STAGE_WEIGHTS, replicates=REPLICATES[:4], method="brr")
    draws = []
    for name in REPLICATES[:4]:
        data = sample().with_columns(
            w=(pl.col(name) / pl.col("student_weight")).mean().over("school")
        )
        refit = mo.meologit(
            MIXED, data, weights=mo.pweight("student_weight", groups={"school": "w"})
        )
        draws.append(list(refit.params.values()))
    assert_allclose(list(found.std_errors.values()), np.std(draws, axis=0), 1e-5)


def test_other_models_take_a_design():
    def hetoprobit(formula, data, **options):
        return mo.hetoprobit(formula, data, het="female", **options)

    for model in (mo.mprobit, hetoprobit):
        found = fit("track ~ pretest", model=model, psu="school")
        expected = model(
            "track ~ pretest", sample(), weights=mo.pweight("weight"), vce=mo.cluster("school")
        )
        assert_allclose(found.vcov, expected.vcov, 1e-6)
    assert found.comparison_test.kind == "F"


def test_a_design_serves_fits_by_group():
    design = GIVEN | {"method": "brr", "subpop": pl.col("hours") > 3}
    found = mo.by("ologit", FIXED, sample(), "female", survey=mo.Survey(weight="weight", **design))
    expected = fit(data=sample().filter(female=1), **design)
    assert_allclose(found.filter(female=1)["std_error"], list(expected.std_errors.values()))


def test_factors_mistaken_for_replicate_weights():
    data = sample().with_columns(pl.col(REPLICATES) / pl.col("weight"))
    with pytest.warns(mo.MixedordWarning, match="not a factor to multiply"):
        fit(data=data, **GIVEN, method="brr")


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"stratum": "stratum"}, "Did you mean 'strata'"),
        ({"psu": "schol"}, "Did you mean 'school'"),
        ({"psu": 3}, "name of a column"),
        ({"psu": [None, "class"]}, "every stage but the last"),
        ({"singleunit": "centred"}, "Did you mean 'centered'"),
        ({"poststrata": "track"}, "go together"),
        ({"fay": 0.5}, "needs method='brr'"),
        ({"mse": True}, "needs a replication method"),
        ({"method": "sdr"}, "needs replicates="),
        (GIVEN, "needs the method"),
        ({"replicates": "rep0", "method": "brr"}, "at least two"),
        (GIVEN | {"method": "brr", "multipliers": [1, 2]}, "each of the 12"),
        (GIVEN | {"method": "brr", "fpc": "rate"}, "does not apply"),
        ({"replicates": ["rep0", "program"], "method": "brr"}, "'program' has type"),
        ({"replicates": ["rep0", "pretest"], "method": "brr"}, "'pretest' is negative"),
        (GIVEN | {"method": "brr", "weight": "part"}, "not zero on a row"),
        (PLAIN | {"method": "brr"}, "one has 6"),
        (PLAIN | {"fpc": "hours"}, "'hours' varies within a stratum"),
        (PLAIN | {"fpc": "stratum"}, "but 6 were sampled"),
        ({"poststrata": "track", "postweight": "hours"}, "varies within a poststratum"),
        ({"weight": "pretest"}, "'pretest' is negative"),
        ({"subpop": pl.col(REPLICATES) > 0}, "one test"),
        ({"subpop": "program"}, "subpop= has type"),
        ({"subpop": pl.col("hours") < 0}, "No row is in the subpopulation"),
        ({"formula": MIXED, "psu": "class"}, "not nested"),
        ({"formula": MIXED, "weight": ["weight", None]}, "'weight' varies within the group"),
        ({"formula": MIXED} | POST, "mixed model"),
        ({"formula": MIXED + " + (1 | class)"}, "crossed"),
        (
            {"formula": MIXED, "weight": "school_weight", "method": "brr"} | GIVEN,
            "whole top-level groups",
        ),
    ],
)
def test_refusals(design, message):
    with pytest.raises(mo.MixedordError, match=message):
        fit(**design)


@pytest.mark.parametrize("option", [{"vce": "robust"}, {"weights": mo.pweight("weight")}])
def test_a_design_takes_no_other_weights_or_variance(option):
    with pytest.raises(mo.ModelError, match="not allowed with survey="):
        mo.ologit(FIXED, sample(), survey=mo.Survey(), **option)


def test_rescaled_bootstrap_replicates_give_no_percentiles():
    weights = np.random.default_rng(0).exponential(size=(4, 200))
    columns = {f"r{number}": values for number, values in enumerate(weights)}
    data = mo.datasets.students(200).with_columns(**columns)

    def limits(**options):
        survey = mo.Survey(method="bootstrap", replicates=list(columns), **options)
        return mo.ologit("grade ~ pretest", data, survey=survey).tidy(interval="percentile")

    assert limits()["conf_low"].is_not_null().all()
    with pytest.raises(mo.ModelError, match="multipliers="):
        limits(multipliers=5)
