"""Tables of real fits, margins, pooled fits and posteriors, by `mo.table` and by maketables."""

import warnings

import docx
import maketables
import numpy as np
import polars as pl
import pytest

import mixedord as mo
from mixedord.rendering.render import FORMATS

STUDENTS = mo.datasets.students(600)
FIT = mo.meologit("grade ~ pretest * program + (1 | school)", STUDENTS)
LABELS = {"pretest": "Pretest score", "program": "Program", "school": "School", "unused": "?"}
COMMUTES = mo.mprobit("mode ~ distance + area", mo.datasets.commutes(400))


def names(*results, **options):
    frame = mo.table(results, "dataframe", **options)
    return frame.filter(statistic="estimate")["name"].to_list()


def flat(text):
    return " ".join(text.replace(" |", " ").split())


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=mo.MixedordWarning):
        return function(*arguments, **options)


def separated():
    data = STUDENTS.with_columns(top=pl.col("grade") == "A")
    return quietly(mo.ologit, "grade ~ pretest + top", data)


def test_a_table_of_margins_holds_the_margins():
    margins = FIT.margins(dydx=["pretest", "program"], outcome=["F", "A"])
    frame = mo.table([margins], "dataframe", below="interval", level=0.9)
    for key in ("estimate", "conf_low", "conf_high"):
        assert frame.filter(statistic=key)["(1)"].to_list() == margins.tidy(0.9)[key].to_list()
    assert names(margins)[1:3] == ["pretest, grade=A", "program[tutoring], grade=F"]
    assert names(margins, keep="grade=A", drop="program") == ["pretest, grade=A"]
    text = mo.table([margins])
    assert "Average marginal effects" in text and "AIC" not in text


def test_margins_of_one_outcome_line_up_and_say_which_it_is():
    columns = {grade: FIT.margins(dydx="pretest", outcome=grade) for grade in "FA"}
    assert names(*columns.values()) == ["pretest"]
    assert "A: Average marginal effects" in mo.table(columns)
    assert "Probability; grade = A." in mo.table(columns)


def test_every_margin_has_a_row_of_its_own():
    assert names(FIT.margins(outcome="A")) == ["grade=A"]
    assert names(FIT.margins(statistic="xb")) == ["Margin"]
    assert names(FIT.margins(at={"pretest": [0, 1]}, outcome="A")) == ["pretest=0", "pretest=1"]
    assert len(set(names(FIT.margins(at={"pretest": [0, 1, 1]}, outcome="A")))) == 3


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"keep": "program"}, ["program[tutoring]", "program[online]"]),
        ({"keep": ["program[online]", "pretest"]}, ["program[online]", "pretest"]),
        ({"keep": "pretest:program", "drop": "*[online]"}, ["pretest:program[tutoring]"]),
        ({"keep": ["[school]", "cut1"]}, ["cut1", "[school]var(Intercept)"]),
        ({"drop": ["cut*", "*pro*am*", "var(Intercept)"]}, ["pretest"]),
    ],
)
def test_keep_and_drop(options, expected):
    assert names(FIT, **options) == expected


def test_a_term_is_kept_in_every_equation_unless_one_is_named():
    assert names(COMMUTES, keep="distance") == [x for x in COMMUTES.params if "distance" in x]
    assert names(COMMUTES, keep="[bus]area") == ["[bus]area[city]", "[bus]area[rural]"]


def test_labels_reach_levels_interactions_and_groups():
    labels = LABELS | {"program[online]": "Online", "cut4": "Top"}
    assert names(FIT, labels=labels, drop=["cut1", "cut2", "cut3"]) == [
        "Pretest score",
        "Program: tutoring",
        "Online",
        "Pretest score \N{MULTIPLICATION SIGN} Program: tutoring",
        "Pretest score \N{MULTIPLICATION SIGN} Online",
        "Top",
        "[School]var(Intercept)",
    ]
    assert "Groups: School" in mo.table([FIT], labels=labels)
    assert mo.table([FIT], "latex", labels=labels).isascii()


def test_a_colon_in_a_level_is_no_interaction():
    data = STUDENTS.with_columns(
        at=pl.when("female").then(pl.lit("9:30")).otherwise(pl.lit("8:00"))
    )
    fit = mo.ologit("grade ~ at", data)
    assert names(fit, keep="at", labels={"at": "Start"}) == ["Start: 9:30"]


def test_stars_at_given_levels():
    p = FIT.tidy().filter(name="program[online]")["p_value"].item()
    levels = [p / 2, min(2 * p, 0.999), p * 1.01, p * 0.99]
    text = mo.table([FIT], stars=levels, keep="program[online]", below=None)
    assert f"{FIT.params['program[online]']:.3f}** " in flat(text)
    assert text.endswith(f"**** p < {p / 2:g}")
    assert mo.table([FIT], stars=(0.001, 0.05, 0.01)) == mo.table([FIT], stars=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "pretst"}, "Did you mean 'pretest'"),
        ({"drop": [1]}, "list of names"),
        ({"drop": "*"}, "leave no row"),
        ({"labels": ["Pretest"]}, "must map names"),
        ({"labels": {"pretest": 1}}, "text to text"),
        ({"stars": [5, 1]}, "between 0 and 1"),
        ({"stars": [0.05, 0.05]}, "different levels"),
        ({"stars": 0.05}, "between 0 and 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mo.ModelError, match=message):
        mo.table([FIT], **options)


def test_probabilities_are_not_exponentiated():
    with pytest.raises(mo.ModelError, match="exponentiate"):
        mo.table([FIT.margins()], exponentiate=True)


@pytest.mark.parametrize(
    ("other", "word"),
    [
        (lambda: mo.oprobit("grade ~ hours", STUDENTS), None),
        (lambda: mo.mprobit("grade ~ hours", STUDENTS), None),
        (lambda: mo.ologit("mark ~ hours", STUDENTS.rename({"grade": "mark"})), None),
        (lambda: mo.ologit("female ~ hours", STUDENTS), "outcomes: grade in (1); female in (2)"),
        (lambda: mo.ologit("grade ~ hours", STUDENTS[1:]), "599 observations in (2)"),
        (lambda: mo.ologit("grade ~ hours", mo.datasets.students(600, seed=5)), "values"),
        (lambda: mo.ologit("grade ~ hours", STUDENTS, weights=mo.iweight("weight")), "weights"),
    ],
)
def test_criteria_that_do_not_compare_get_a_word(other, word):
    fits = [FIT, other()]
    for text in (mo.table(fits), mo.table(fits, "csv")):
        assert ("do not compare" in text) == (word is not None)
        assert word is None or word in text


def test_a_cutpoint_is_glossed_only_where_the_fits_agree():
    text = flat(mo.table([FIT, mo.ologit("female ~ hours", STUDENTS)]))
    assert "cut2 (D|C)" in text and "cut1 (" not in text


@pytest.mark.parametrize("format", [*FORMATS, "csv"])
def test_status_and_warnings_show_in_every_format(format):
    fit = separated()
    margins = quietly(fit.margins, dydx="pretest")
    for result in (fit, margins):
        with pytest.warns(mo.MixedordWarning, match="Separation"):
            texts = [mo.table([result], format, keep="pretest", below=None)]
        if format != "csv":
            texts.append(result.summary(format))
        for text in texts:
            assert "Separation" in text
            assert ("Status: separated" if format == "csv" else "Warning: ") in text


def test_a_wald_test_shows_the_trouble_of_its_fit():
    fit = separated()
    stopped = quietly(mo.ologit, "grade ~ pretest", STUDENTS, maximize=mo.Maximize(iterate=1))
    margins = quietly(stopped.margins, outcome=["F", "A"])
    assert "has no maximum" in fit.test("pretest")._repr_html_()
    assert "did not converge" in str(margins.test("m0 = m1"))
    assert not FIT.test("pretest").note


def test_a_boundary_shows_though_its_row_is_dropped():
    data = pl.concat([STUDENTS.with_columns(copy=k) for k in range(3)])
    fit = mo.meologit("grade ~ pretest + (1 | copy)", data)
    assert fit.status == "boundary"
    assert "on the boundary" in mo.table([fit], keep="pretest")
    assert "on the boundary" in fit.margins().summary()
    pooled = quietly(mo.table, [quietly(mo.pool, [fit, fit])], "csv", keep="pretest")
    assert "Status: boundary" in pooled and "pooled error is too small" in pooled
    assert "Status: boundary" in mo.table([fit], "csv", keep="pretest")


def test_pooled_fits_and_posteriors_bring_their_own_numbers():
    fits = [mo.ologit("grade ~ pretest", mo.datasets.students(200, seed=k)) for k in range(3)]
    pooled = mo.pool(fits)
    posterior = quietly(fits[0].bayes, draws=50, chains=1, warmup=50, seed=1)
    columns = {"MI": pooled, "Bayes": posterior}
    frame = quietly(mo.table, columns, "dataframe", below="interval", exponentiate=True)
    for name, result in columns.items():
        expected = result.tidy(exponentiate=True)
        for key in ("estimate", "conf_low"):
            assert frame.filter(statistic=key)[name].to_list() == expected[key].to_list()
    text = quietly(mo.table, columns, below="interval", stars=True)
    assert "Bayes: 95% credible intervals" in text and "AIC" not in text


def test_margins_of_pooled_fits_and_posteriors_say_what_they_are():
    fits = [mo.ologit("grade ~ program", mo.datasets.students(200, seed=k)) for k in range(3)]
    posterior = quietly(fits[0].bayes, draws=20, chains=1, warmup=20, seed=1)
    pooled, drawn = (
        quietly(result.margins, levels="program", outcome="A").contrast()
        for result in (mo.pool(fits), posterior)
    )
    frame = quietly(mo.table, [pooled, drawn], "dataframe", below="interval")
    for name, margins in (("(1)", pooled), ("(2)", drawn)):
        assert list(frame.filter(statistic="conf_low")[name]) == list(margins.tidy()["conf_low"])
    text = quietly(mo.table, [pooled, drawn], below="interval")
    assert "Rubin's rules" in text and "(2): 95% credible intervals" in text


def test_a_correction_for_few_groups_is_named():
    fit = mo.meologit("grade ~ pretest + (1 | school)", STUDENTS, small=True)
    assert "Variance of (2): Corrected for few groups" in mo.table([FIT, fit])
    assert "few groups" not in mo.table([FIT])


def in_word(folder, results, **options):
    """The rows of the table in a Word file that maketables wrote, by their labels."""
    path = folder / "table.docx"
    maketables.ETable(results, **options).save("docx", str(path), show=False)
    rows = [
        [" ".join(cell.text.split()) for cell in row.cells]
        for row in docx.Document(path).tables[0].rows
    ]
    return {label: cells for label, *cells in rows}


def test_fits_and_margins_go_to_word_with_labels(tmp_path):
    margins = FIT.margins(dydx=["pretest", "program"], outcome="A")
    rows = in_word(tmp_path, [FIT, margins], labels=LABELS)
    assert rows["Pretest score"] == [
        f"{frame['estimate'][0]:.3f}*** ({frame['std_error'][0]:.3f})"
        for frame in (FIT.tidy(), margins.tidy())
    ]
    assert all(rows["Program=online"])
    assert "Pretest score \N{MULTIPLICATION SIGN} Program=online" in rows
    assert rows["cut1 (F|D)"][0].startswith(f"{FIT.params['cut1']:.3f} (")
    assert "*" not in rows["var(Intercept | school)"][0]
    assert rows["Observations"] == ["600", "600"] and rows["Groups: school"][0] == "12"
    assert rows["Estimates"][1].endswith("grade = A") and "Status" not in rows


def test_word_gets_equations_ratios_and_criteria(tmp_path):
    rows = in_word(
        tmp_path,
        [COMMUTES],
        labels={"area": "Area"},
        coef_fmt="exp_b:.2f [ci90l:.2f]",
        model_stats=["aic", "r2"],
    )
    row = COMMUTES.tidy(level=0.9).filter(name="[bus]area[city]").row(0, named=True)
    expected = f"{np.exp(row['estimate']):.2f} [{row['conf_low']:.2f}]"
    assert rows["bus \N{MULTIPLICATION SIGN} Area=city"] == [expected]
    assert float(rows["AIC"][0].replace(",", "")) == pytest.approx(COMMUTES.aic, abs=0.01)


def test_word_shows_trouble(tmp_path):
    with pytest.warns(mo.MixedordWarning, match="Separation") as caught:
        rows = in_word(tmp_path, [FIT, separated()])
    assert sum(each.category is mo.MixedordWarning for each in caught) == 1
    assert rows["Status"] == ["converged", "separated"]
    assert rows["Warnings"][1].startswith("Separation")


def test_contrasts_are_named_and_keep_their_adjustment():
    contrasts = FIT.margins(levels="program", statistic="xb").contrast(adjust="tukey")
    assert names(contrasts) == contrasts.tidy()["contrast"].to_list()
    frame = mo.table([contrasts], "dataframe", exponentiate=True, below="p_value")
    assert frame.filter(statistic="p_value")["(1)"].to_list() == list(contrasts.tidy()["p_value"])
    ratios = frame.filter(statistic="estimate")["(1)"]
    np.testing.assert_allclose(ratios, np.exp(contrasts.tidy()["estimate"]))
    text = mo.table([contrasts], exponentiate=True)
    assert "exp(Contrast)" in text and "Tukey" in text and "Coefficients" not in text
    lone = FIT.margins(at={"pretest": [0, 1]}, outcome=["F", "A"]).contrast()
    assert names(lone) == ["1 - 0, grade=F", "1 - 0, grade=A"]


def test_an_elasticity_says_which_it_is():
    fit = mo.ologit("grade ~ hours", STUDENTS)
    assert "ey/dx" in mo.table([fit.margins(dydx="hours", elasticity="eydx")])


def warnings_of(*results):
    """Each sentence, with the columns that it is about."""
    rows = mo.table(results, "dataframe").filter(statistic="warning").drop("statistic").rows()
    return {sentence: about for sentence, *about in rows}


def test_the_same_rows_in_another_order_compare(tmp_path):
    gaps = STUDENTS.with_columns(pretest=pl.when(pl.col("hours") > 2).then("pretest"))
    first = mo.ologit("grade ~ pretest", gaps)
    for rows in (gaps.reverse(), gaps.drop_nulls().sort("grade")):
        second = mo.ologit("grade ~ pretest + program", rows)
        assert not warnings_of(first, second)
    second.save(tmp_path / "model.json")
    assert "or their order" in mo.table([first, mo.load(tmp_path / "model.json")])
    rescaled = mo.ologit("grade ~ pretest", gaps.with_columns(pl.col("pretest") / 10))
    as_text = mo.mlogit("grade ~ pretest", gaps.with_columns(pl.col("grade").cast(pl.String)))
    assert not warnings_of(first, rescaled, as_text)
    shuffled = gaps.reverse().with_columns(pl.col("grade").cast(pl.String))
    assert not warnings_of(first, mo.mlogit("grade ~ pretest", shuffled))


def test_other_rows_with_the_same_outcomes_do_not_compare():
    row = pl.int_range(pl.len())
    data = STUDENTS.sort("grade").with_columns(
        pretest=pl.when(row != 0).then("pretest"), hours=pl.when(row != 1).then("hours")
    )
    fits = [mo.ologit(f"grade ~ {term}", data) for term in ("pretest", "hours")]
    assert fits[0].e["datasignature"] == fits[1].e["datasignature"]
    assert "different samples" in mo.table(fits)


def test_a_probability_does_not_compare_with_a_density():
    data = STUDENTS.with_columns(pl.col("grade").to_physical())
    fits = [model("grade ~ hours", data) for model in (mo.oprobit, mo.intreg)]
    assert "kinds of outcome: categories in (1); numbers in (2)." in mo.table(fits)


def test_criteria_of_other_approximations_or_too_few_clusters_get_a_word():
    formula = "grade ~ pretest + (1 | school)"
    laplace = quietly(mo.meologit, formula, STUDENTS, intmethod="laplace")
    plain = mo.ologit("grade ~ pretest", STUDENTS)
    ((sentence, about),) = quietly(warnings_of, plain, FIT, laplace).items()
    assert "adaptive quadrature in (2); the Laplace approximation in (3)" in sentence
    assert about == [0, 1, 1]
    few, enough = (
        quietly(mo.ologit, "grade ~ pretest", STUDENTS, vce=mo.cluster(name))
        for name in ("stratum", "school")
    )
    assert few.aic < plain.aic == pytest.approx(enough.aic)
    assert "AIC and BIC of (2) count too few" in quietly(mo.table, [enough, few])


def test_estimates_against_different_bases_get_a_word():
    other = mo.ologit("grade ~ hours + C(program, base='online')", STUDENTS)
    sentence = "The base level of program differs: standard in (1); online in (3)."
    assert warnings_of(FIT, mo.ologit("grade ~ hours", STUDENTS), other) == {sentence: [1, 0, 1]}
    assert "differs" in mo.table([FIT.margins("program"), other.margins("program")])
    assert "differs" not in mo.table([FIT.margins("pretest"), other.margins("hours")])
    assert "The base outcome is car." in mo.table([COMMUTES])
    by_bus = mo.mlogit("mode ~ distance", mo.datasets.commutes(400), base="bus")
    assert list(warnings_of(COMMUTES, by_bus)) == [
        "The base outcome differs: car in (1); bus in (2)."
    ]


def test_plain_numbers_and_word_say_what_the_margins_are(tmp_path):
    pairs = FIT.margins(levels="program", outcome="A").contrast(adjust="tukey")
    notes = mo.table([FIT, pairs], "dataframe").filter(statistic="note")
    assert notes["name"][0].endswith("grade = A") and "Tukey" in notes["name"][1]
    assert notes["(1)"].to_list() == [0, 0] and notes["(2)"].to_list() == [1, 1]
    robust = mo.mlogit("mode ~ distance", mo.datasets.commutes(400), vce="robust")
    rows = in_word(tmp_path, [pairs, robust])
    assert "Tukey" in rows["Notes"][0]
    assert rows["S.E. type"] == ["OIM", "Robust"] and rows["Base outcome"] == ["-", "car"]


def test_a_trend_over_text_states_its_order():
    fit = mo.ologit("grade ~ program", STUDENTS.with_columns(pl.col("program").cast(pl.String)))
    trends = fit.margins(levels="program", statistic="xb").contrast(method="poly")
    assert "in the order 'online', 'standard', 'tutoring'." in trends.summary()
    assert not FIT.margins(at={"pretest": [0, 1, 3]}, outcome="A").contrast(method="poly").notes


def test_the_remedy_for_different_samples_works_in_pandas():
    data = STUDENTS.with_columns(hours=pl.when(pl.col("hours") > 2).then("hours")).to_pandas()
    small, big = (mo.ologit(f"grade ~ pretest{more}", data) for more in ("", " + hours"))
    with pytest.raises(mo.ModelError, match=r"data\[list\(small.sample & big.sample\)\]"):
        mo.lrtest(small, big)
    small = mo.ologit("grade ~ pretest", data[list(small.sample & big.sample)])
    assert mo.lrtest(small, big).df == 1
