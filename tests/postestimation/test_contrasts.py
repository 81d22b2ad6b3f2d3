"""Contrasts of margins, against emmeans 1.8.4 on fits by ordinal 2022.11-16, and by hand."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mixedord as mo
from r_data import r_data


@pytest.fixture(scope="module")
def soup():
    """f <- clm(SURENESS ~ PRODID + GENDER + AGEGROUP, data = soup)"""
    return mo.ologit("SURENESS ~ C(PRODID) + GENDER + AGEGROUP", r_data("ordinal", "soup"))


@pytest.fixture(scope="module")
def ages(soup):
    """e <- emmeans(f, ~ AGEGROUP, mode = "mean.class")"""
    return soup.margins(levels="AGEGROUP", statistic="mean", balanced=True)


@pytest.fixture(scope="module")
def school():
    return mo.ologit("grade ~ pretest + program * female", mo.datasets.students(600))


def agrees(table, tolerance=2e-6, **columns):
    for name, figures in columns.items():
        assert_allclose(table[name], figures, atol=tolerance, rtol=0, err_msg=name)


def test_mean_scores(ages):
    agrees(
        ages.tidy(),
        estimate=[4.7180563, 4.7251291, 4.8314688, 4.5860315],
        std_error=[0.0876782, 0.0767015, 0.0801251, 0.0696208],
    )


@pytest.mark.parametrize(
    ("adjust", "p_values", "last_low"),
    [
        ("tukey", [0.9999066, 0.7446500, 0.7379869, 0.5970589, 0.4781937, 0.0637270], -0.5001179),
        ("holm", [0.9490768, 0.9238273, 0.9238273, 0.8501020, 0.7582877, 0.0797645], -0.5069805),
        ("scheffe", [0.9999308, 0.7972877, 0.7917002, 0.6698327, 0.5609679, 0.1054748], -0.5225671),
        ("sidak", [1.0000000, 0.8952136, 0.8901365, 0.7615381, 0.6272418, 0.0771601], -0.5062649),
    ],
)
def test_adjusted_pairs(ages, adjust, p_values, last_low):
    """contrast(e, "revpairwise", adjust = adjust), which has the rows in another order."""
    table = ages.contrast(adjust=adjust).tidy()[[0, 1, 3, 2, 4, 5]]
    assert table["contrast"][2] == "41-50 - 31-40"
    agrees(
        table,
        estimate=[0.0070727, 0.1134124, 0.1063397, -0.1320249, -0.1390976, -0.2454373],
        std_error=[0.1107429, 0.1124946, 0.1043007, 0.1059036, 0.0970199, 0.0991348],
        p_value=p_values,
    )
    agrees(table[-1], conf_low=last_low)


def test_other_methods(soup, ages):
    # contrast(e, "poly"), whose weights have another scale
    agrees(ages.contrast(method="poly").tidy(), statistic=[-0.8667262, -1.6998977, -1.3649539])
    # contrast(e, "eff")
    agrees(
        ages.contrast(method="mean").tidy(),
        estimate=[0.0028849, 0.0099576, 0.1162974, -0.1291399],
        std_error=[0.0699485, 0.0632298, 0.0648034, 0.0589337],
    )
    # contrast(regrid(e, "log"), "trt.vs.ctrl", adjust = "bonferroni", type = "response")
    agrees(
        ages.contrast(method="reference", ratio=True, adjust="bonferroni").tidy(),
        estimate=[1.0014991, 1.0240380, 0.9720171],
        std_error=[0.0234923, 0.0241608, 0.0220555],
        conf_high=[1.0593483, 1.0835430, 1.0262779],
        p_value=[1.0, 0.9421218, 0.6329887],
    )
    # contrast(emmeans(f, ~ AGEGROUP), "consec", adjust = "none")
    linear = soup.margins(levels="AGEGROUP", statistic="xb", balanced=True)
    agrees(
        linear.contrast(method="adjacent").tidy(exponentiate=True),
        estimate=np.exp([0.0085131, 0.1315908, -0.2943003]),
        conf_low=np.exp([-0.2526805, -0.1220858, -0.5309830]),
        p_value=[0.9490648, 0.3092958, 0.0148058],
    )
    # contrast(emmeans(f, ~ GENDER | SURENESS, mode = "prob"), "revpairwise")
    agrees(
        soup.margins(at={"GENDER": ["Male", "Female"]}, balanced=True).contrast().tidy(),
        estimate=[0.0063489, 0.0059233, 0.0021592, 0.0015679, 0.0027703, -0.0187696],
        std_error=[0.0071755, 0.0067420, 0.0024765, 0.0018060, 0.0032284, 0.0213859],
    )


def test_a_mixed_model():
    """g <- clmm(rating ~ temp * contact + (1 | judge), data = wine, nAGQ = 15), whose Hessian is
    numerical. emmeans sets the random effects to zero."""
    formula = "rating ~ temp * contact + (1 | judge)"
    fit = mo.meologit(formula, r_data("ordinal", "wine"), intpoints=15)
    options = {"levels": ["contact", "temp"], "effects": "zero"}
    # e <- emmeans(g, ~ temp * contact, mode = "mean.class")
    cells = fit.margins(statistic="mean", **options)
    agrees(
        cells.tidy(),
        2e-5,
        estimate=[2.049282, 3.078900, 2.627181, 3.882524],
        std_error=[0.184114, 0.224788, 0.216807, 0.255095],
    )
    # contrast(e, "revpairwise", by = "contact"), and with interaction = "revpairwise"
    warmth = cells.contrast("temp")
    agrees(warmth.tidy(), 2e-5, estimate=[1.029617, 1.255343], std_error=[0.226833, 0.259012])
    both = warmth.contrast("contact").tidy()
    agrees(both, 2e-5, estimate=0.225726, std_error=0.342653)
    assert both["contrast_contact", "contrast"].row(0) == ("yes - no", "warm - cold")
    # contrast(emmeans(g, ~ temp * contact), "revpairwise")
    pairs = fit.margins(statistic="xb", **options).contrast(adjust="tukey").tidy()
    assert pairs["contrast"][0] == "(no, warm) - (no, cold)"
    agrees(pairs, 2e-5, p_value=[0.000632, 0.068811, 0.0, 0.258188, 0.027112, 0.000189])


def test_tukey_with_t_statistics():
    """With groups of one size, this is Tukey's honest significant difference."""
    random = np.random.default_rng(0)
    samples = random.normal([[0], [0.5], [1.5]], size=(3, 8))
    rows = {"g": np.repeat(list("abc"), 8), "y": samples.ravel()}
    fit = mo.intreg("y ~ g", rows, survey=mo.Survey())
    table = fit.margins(levels="g").contrast(adjust="tukey").tidy()
    wanted = stats.studentized_range.sf(np.sqrt(2) * table["statistic"].abs(), 3, 23)
    assert_allclose(table["p_value"], wanted)
    reach = (table["conf_high"] - table["estimate"]) / table["std_error"]
    assert_allclose(reach, 3.5416663 / np.sqrt(2), rtol=1e-6)  # qtukey(0.95, 3, 23)


@pytest.mark.parametrize("adjust", ["bonferroni", "sidak", "holm", "scheffe", "tukey"])
@pytest.mark.parametrize("small", [False, True])
def test_one_comparison_needs_no_adjustment(adjust, small):
    students = mo.datasets.students(400).filter(pl.col("school") <= 12)
    fit = mo.meologit("grade ~ pretest + (1 | school)", students, small=small)
    margins = fit.margins(at={"pretest": [0, 1]}, outcome=["C", "A"])
    plain = margins.contrast().tidy()
    assert ("df" in plain) == small
    adjusted = margins.contrast(adjust=adjust).tidy()
    for name in ("p_value", "conf_low", "conf_high"):
        assert_allclose(adjusted[name], plain[name], rtol=1e-6, atol=1e-9)


def test_the_reference_is_the_base_level():
    fit = mo.ologit("grade ~ C(program, base='tutoring')", mo.datasets.students(300))
    contrasts = fit.margins(levels="program", outcome="A").contrast(method="reference").tidy()
    assert contrasts["contrast"].to_list() == ["standard - tutoring", "online - tutoring"]
    effects = fit.margins("program", outcome="A").tidy()
    agrees(contrasts, 1e-12, estimate=effects["estimate"], std_error=effects["std_error"])


@pytest.mark.parametrize("levels", [["18 - 25", "26 - 40", "41 - 60"], [-2, -1, 0]])
def test_the_base_level_is_found_whatever_its_label(levels):
    data = mo.datasets.students(300).with_columns(band=pl.Series(levels * 100))
    fit = mo.ologit(f"grade ~ C(band, base={levels[1]!r})", data)
    contrasts = fit.margins(levels="band", statistic="xb").contrast(method="reference").tidy()
    agrees(contrasts, 1e-12, estimate=list(fit.params.values())[:2])


def test_trends_follow_the_values(school):
    margins = school.margins(at={"pretest": [0, 1, 5, -2]}, statistic="xb")
    trends = margins.contrast(method="poly").tidy()
    slope = school.params["pretest"] * np.std([0, 1, 5, -2])
    agrees(trends, 1e-12, estimate=[slope, 0, 0])
    assert trends["std_error"].is_null().to_list() == [False, True, True]


def test_effects_and_outcomes_can_be_compared(school):
    effects = school.margins("program", over="female", outcome="A")
    agrees(effects.contrast().tidy()[0], 1e-14, std_error=effects.lincom("m1 - m0")["std_error"])
    between = effects.contrast("term").tidy()
    assert between["contrast"][0] == "(program, online) - (program, tutoring)"
    agrees(between[0], 1e-14, estimate=effects.lincom("m2 - m0")["estimate"])
    shares = school.margins()
    assert shares.contrast("outcome", "adjacent").tidy()["contrast"][0] == "D - F"


def test_ratios_of_unlike_sign(school):
    effects = school.margins("pretest", outcome=["F", "A"])
    with pytest.warns(mo.MixedordWarning, match="not positive"):
        ratios = effects.contrast("outcome", ratio=True)
    wanted = effects.nlcom("m1 / m0")
    agrees(ratios.tidy(), 1e-12, estimate=wanted["estimate"], conf_low=wanted["conf_low"])
    assert ratios.test().statistic == pytest.approx(effects.test("m1 / m0 = 1").statistic)


def test_a_margin_that_is_not_estimable_spoils_only_its_own_contrasts():
    students = mo.datasets.students(300)
    kept = students.filter((pl.col("program") != "online") | pl.col("female"))
    with pytest.warns(mo.MixedordWarning, match="not estimable"):
        margins = mo.ologit("grade ~ program * female", kept).margins(levels="program", outcome="A")
    for ratio in (False, True):
        table = margins.contrast(adjust="holm", ratio=ratio).tidy()
        assert table["estimate"].is_null().to_list() == [False, True, True]
        assert table["p_value"][0] == pytest.approx(
            margins.contrast(ratio=ratio).tidy()["p_value"][0]
        )


def test_what_contrasts_show(school):
    ratios = school.margins(levels="program", outcome="A").contrast(ratio=True, adjust="holm")
    text = str(ratios)
    for words in ("Ratios of predictive margins", "online / standard", "Holm's", "3 comparisons"):
        assert words in text
    assert "exp(Contrast)" in school.margins(levels="program").contrast().summary(exponentiate=True)
    with pytest.raises(mo.ModelError, match="ratios already"):
        ratios.tidy(exponentiate=True)


@pytest.mark.parametrize(
    ("margins", "options", "message"),
    [
        ({}, {}, "no settings to compare"),
        ({"levels": "program"}, {"factor": "progam"}, "Did you mean 'program'"),
        ({"levels": "program"}, {"method": "helmert"}, "pairwise"),
        ({"levels": "program"}, {"adjust": "fdr"}, "bonferroni"),
        ({"levels": "program"}, {"adjust": "tukey", "method": "mean"}, "is for method='pairwise'"),
        ({"levels": "program"}, {"ratio": True, "method": "poly"}, "not a ratio"),
        ({"levels": ["program", "female"]}, {"method": "poly"}, "one setting"),
        ({"at": {"pretest": 0}}, {"factor": "pretest"}, "nothing to compare"),
        ({"at": {"pretest": range(210)}}, {}, "limit is 100,000"),
    ],
)
def test_mistakes(school, margins, options, message):
    with pytest.raises(mo.ModelError, match=message):
        school.margins(**margins).contrast(**options)
