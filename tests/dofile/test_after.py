"""The commands that follow a fit give what the Python interface gives under Stata's defaults."""

import contextlib
import csv
import os
import random
import re
from functools import partial

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mixedord as mo

RNG = np.random.default_rng(5)
ROWS = 400
SCHOOL = np.repeat(np.arange(40), 10)
X, Z = RNG.normal(size=(2, ROWS))
A = RNG.integers(1, 4, ROWS)
LATENT = X + 0.5 * Z + 0.4 * A + RNG.normal(size=40)[SCHOOL] + RNG.normal(size=ROWS)
DATA = pl.DataFrame(
    {
        "g": SCHOOL,
        "x": X,
        "z": Z,
        "a": A,
        "b": RNG.integers(0, 2, ROWS),
        "y": 2 * np.digitize(LATENT, [0, 1.5]),
        "t": LATENT.clip(0),
        "w": RNG.integers(1, 4, ROWS),
    }
)
ORDERED = "ologit y x z i.a i.b"
PLAIN = mo.ologit("y ~ x + z + C(a) + C(b)", DATA)
MIXED = mo.meologit("y ~ x + C(a) + (1 | g)", DATA)
PANEL = mo.meologit("y ~ x + C(a) + (1 | g)", DATA, intpoints=12)
LABELS = 'label define a 1 "low" 2 "mid high" 3 "top"\nlabel values a a'

close = partial(assert_allclose, rtol=1e-6, atol=1e-9)


def run(*lines, **options):
    return mo.do("\n".join(lines), DATA, **options)


def last(*lines):
    return run(*lines).results[-1]


def value(*lines):
    return run(*lines[:-1], f"generate double value = {lines[-1]}").data["value"][0]


def same_margins(found, wanted):
    for name in ("estimate", "std_error"):
        close(found.tidy()[name], wanted.tidy()[name])


@pytest.mark.parametrize(
    ("command", "options"),
    [
        ("margins", {}),
        ("margins a", {"levels": "a"}),
        ("margins i.a#b, predict(outcome(4))", {"levels": ["a", "b"], "outcome": 4}),
        ("margins, predict(pr)", {"outcome": 0}),
        ("margins, pr(outcome(#2)) pr(outcome(4))", {"outcome": [2, 4]}),
        ("margins, dydx(*) atmeans", {"dydx": "*", "atmeans": True}),
        ("margins, dydx(x a) over(b)", {"dydx": ["x", "a"], "over": "b"}),
        ("margins, at(x = (0(1)2) b = 1) at(z=-1)", {"at": [{"x": [0, 1, 2], "b": 1}, {"z": -1}]}),
        ("margins, at((means) _all x=1)", {"at": {"x": 1}, "atmeans": True}),
        ("margins, at((median) x (max) z)", {"at": {"x": np.median(X), "z": Z.max()}}),
        ("margins, at(x (base) a)", {"at": {"x": X.mean(), "a": 1}}),
        ("margins, predict(xb) asbalanced", {"statistic": "xb", "balanced": True}),
        ("margins if x > 0", {"data": DATA.filter(pl.col("x") > 0)}),
        ("margins, subpop(b)", {"data": DATA.filter(b=1)}),
    ],
)
def test_margins(command, options):
    same_margins(last(ORDERED, command), PLAIN.margins(**options))


def test_margins_have_statas_order_and_names():
    margins = last(LABELS, ORDERED, "margins a b, at(x=(0 1)) predict(outcome(2))")
    assert margins._stata_names[:4] == ("1._at#1.a", "1._at#2.a", "1._at#3.a", "2._at#1.a")
    assert margins._stata_names[-1] == "2._at#1.b"
    wanted = PLAIN.margins(at={"x": [0, 1], "a": [1, 2, 3]}, outcome=2).tidy()["estimate"]
    close(margins.tidy()["estimate"][:6], wanted)
    assert re.search(r"2\._at#2\.a \| +2 +mid high +1 ", str(margins))
    only = last(LABELS, ORDERED, "margins, dydx(3.a)")
    assert only._stata_names == ("3.a:1._predict", "3.a:2._predict", "3.a:3._predict")


def test_margins_use_the_estimation_sample_as_it_is_now():
    fit = mo.ologit("y ~ x", DATA.filter(b=1), weights=mo.pweight("w"))
    script = ["ologit y x if b [pw=w]", "sort z", "generate high = a > 1"]
    wanted = mo.ologit(
        "y ~ x", DATA.filter(b=1).with_columns(high=pl.col("a") > 1), weights=mo.pweight("w")
    )
    same_margins(last(*script, "margins, over(high)"), wanted.margins(over="high"))
    same_margins(last(*script, "replace x = 2", "margins"), fit.margins(at={"x": 2}))
    with pytest.raises(mo.DataError, match="weight 'w' has changed"):
        run(*script, "replace w = 1", "margins")
    assert run(*script, "keep if e(sample)").data["b"].to_list() == [1] * fit.nobs


def test_posted_margins_take_the_place_of_the_fit():
    script = [ORDERED, "margins a, post"]
    margins = PLAIN.margins(levels="a")
    found = last(*script, "lincom _b[3._predict#2.a] - 1bn.a#3._predict")
    close(found["std_error"], margins.lincom("m7 - m6")["std_error"])
    found = last(*script, "test 1._predict#1.a = 1._predict#3.a")
    close(found.statistic, margins.test("m0 = m2").statistic)
    close(
        value(ORDERED, "margins, dydx(x) post", "_b[x:2._predict]"),
        PLAIN.margins("x").tidy()["estimate"][1],
    )
    with pytest.raises(mo.ModelError, match="post has replaced the fit"):
        run(*script, "predict p")


def test_an_expression_of_probabilities():
    found = last(ORDERED, "margins, dydx(x) exp(1 - (predict(outcome(2)) + predict(outcome(#3))))")
    same_margins(found, PLAIN.margins("x", outcome=0))


def test_lags_keep_their_names():
    script = ["bysort g (z): generate time = _n", "xtset g time", "ologit y L.x D.z"]
    log = run(*script, "margins, dydx(L.x) predict(outcome(0))", "test L1.x", "predict p", "esttab")
    fit, margins, test, table = log.results
    assert margins._stata_names == ("L.x",) and "D.z |" in table
    same_margins(margins, fit.margins("lag(x, 1)", outcome=0))
    close(test.statistic, fit.test("lag(x, 1)").statistic)
    assert log.data["p"].null_count() == 40


def test_a_boolean_has_the_codes_0_and_1():
    data = DATA.with_columns(pl.col("b") == 1, high=pl.col("y") > 0)
    script = "ologit high i.b\nmargins b, predict(outcome(1)) post\nlincom 1.b - 0.b"
    fit, _, found = mo.do(script, data).results
    close(found["std_error"], fit.margins("b", outcome=True).tidy()["std_error"])


def test_contrasts():
    fit = mo.ologit("y ~ C(a) * C(b) + C(a) * x", DATA)
    command = "ologit y a##b a##c.x"
    close(last(command, "contrast a#b").test().statistic, fit.test("C(a):C(b)").statistic)
    close(last(command, "contrast a#c.x").test().statistic, fit.test("C(a):x").statistic)
    within = last(command, "contrast rb3.a@b")
    assert within._stata_names[:2] == ("r1vs3.a@0.b", "r1vs3.a@1.b")
    close(within.tidy()["estimate"][0], -fit.params["a[3]"])
    own = last(ORDERED, "contrast {a -1 -1 2}").tidy()
    close(own["std_error"], PLAIN.lincom("2*a[3] - a[2]")["std_error"])
    helmert = last(ORDERED, "contrast j.a").tidy()["estimate"]
    close(helmert, [PLAIN.params["a[2]"], PLAIN.params["a[3]"] - PLAIN.params["a[2]"] / 2])
    steps = last(ORDERED, "margins, at(x=(0 1 2)) contrast(atcontrast(ar))")
    wanted = PLAIN.margins(at={"x": [0, 1, 2]}).contrast(method="adjacent").tidy()
    close(steps.tidy().sort("outcome", maintain_order=True)["estimate"], wanted["estimate"])
    adjusted = last(ORDERED, "pwcompare a, mcompare(scheffe)").tidy()
    pairs = PLAIN.margins(levels="a", statistic="xb", balanced=True).contrast(adjust="scheffe")
    close(adjusted["p_value"], pairs.tidy()["p_value"])


@pytest.mark.parametrize(
    ("model", "command", "wanted"),
    [
        (ORDERED, "p*", lambda: PLAIN.predict()),
        (ORDERED, "p1-p3, pr", lambda: PLAIN.predict()),
        (ORDERED, "p1", lambda: PLAIN.predict(outcome=0)),
        (ORDERED, "p1, outcome(2)", lambda: PLAIN.predict(outcome=2)),
        (ORDERED, "p1, stdp", lambda: PLAIN.predict(None, "stdp")),
        ("meologit y x i.a || g:", "p*", lambda: MIXED.predict()),
        ("meologit y x i.a || g:", "p*, marginal", lambda: MIXED.predict(effects="marginal")),
        ("meologit y x i.a || g:", "p*, cond(fixedonly)", lambda: MIXED.predict(effects="zero")),
        ("xtologit y x i.a, i(g)", "p1", lambda: PANEL.predict(None, "xb")),
        ("xtologit y x i.a, i(g)", "p*, pr", lambda: PANEL.predict(effects="marginal")),
        ("xtologit y x i.a, i(g)", "p*, pu0", lambda: PANEL.predict(effects="zero")),
    ],
)
def test_predict(model, command, wanted):
    data = run(model, f"predict double {command}").data
    close(data.select(r"^p\d$").to_numpy(), wanted().to_numpy())


def test_predict_after_other_models():
    tobit = mo.intreg("censored(t, lower=0) ~ x", DATA)
    data = run("tobit t x, ll(0)", "predict p if b", "predict double q, ystar(0, .)").data
    assert data["p"].dtype == pl.Float32 and data["p"].null_count() == (DATA["b"] == 0).sum()
    close(data["q"], tobit.predict(None, "ystar", bounds=(0, None))[:, 0])
    fit = mo.mlogit("y ~ x", DATA, base=0)
    data = run("mlogit y x, base(0)", "predict double p, xb outcome(4)").data
    close(data["p"], fit.params["[4]Intercept"] + fit.params["[4]x"] * X)


def test_random_effects_have_the_constant_last_and_a_new_group_has_none():
    log = run(
        "meintreg t t x if g > 0 || g: x", "predict double u*, reffects reses(s*)", "predict e"
    )
    effects = log.results[0].random_effects().filter(group="7")
    row = log.data.filter(g=7).row(0, named=True)
    close(
        [row["u2"], row["u1"], row["s2"], row["s1"]], [*effects["estimate"], *effects["std_error"]]
    )
    assert log.data["u1"].null_count() == log.data["e"].null_count() == 10


@pytest.mark.parametrize(
    ("commands", "hypotheses"),
    [
        ("test x z", ["x", "z"]),
        ("test x - z", ["x = z"]),
        ("test (x = 2*z) (1.a = 3.a)", ["x = 2*z", "a[3] = 0"]),
        ("test x, notest\ntest 2.a == _b[3.a], accumulate", ["x", "a[2] = a[3]"]),
        ("test /cut2 - [cut1]_cons = 2", ["cut2 - cut1 = 2"]),
        ("testparm i.a x*", ["C(a)", "x"]),
        ("testparm i.a, equal", ["a[2] = a[3]"]),
        ("testnl exp(_b[x]) / _b[y:z] = 2", ["exp(x) / z = 2"]),
    ],
)
def test_wald_tests(commands, hypotheses):
    found, wanted = last(LABELS, ORDERED, commands), PLAIN.test(hypotheses)
    close([found.statistic, found.df], [wanted.statistic, wanted.df])


def test_a_name_in_a_list_is_in_every_equation_and_equations_go_by_code():
    fit = mo.mlogit("a ~ x + z", DATA, base=1)
    script = [LABELS, "mlogit a x z, base(1)"]
    for command, wanted in {
        "test x": ["[2]x", "[3]x"],
        "test [2]": ["[2]"],
        "test [mid_high = top]: z": ["[2]z = [3]z"],
        "test [1 = #3]": ["[3]"],
        "testparm x z, equation(3)": ["[3]"],
    }.items():
        close(last(*script, command).statistic, fit.test(wanted).statistic)
    with pytest.raises(mo.FormulaError, match="Name the equation"):
        run(*script, "lincom x")
    assert last("hetoprobit y x, het(x)", "test x").df == 2


def test_stored_values():
    close(value(ORDERED, "lincom x + z, or", "r(ub)"), PLAIN.lincom("x + z", True)["conf_high"][0])
    close(value(ORDERED, "test x", "r(p)"), PLAIN.test("x").p_value)
    close(
        value("ologit y c.x##c.x a#c.z", "_b[c.x#c.x] + _se[c.z#2.a]"),
        (fit := mo.ologit("y ~ x + I(x**2) + C(a):z", DATA)).params["I(x**2)"]
        + fit.std_errors["a[2]:z"],
    )
    assert value(ORDERED, "_b[1.a] + _se[1b.a] + e(N)") == ROWS
    mixed = "meologit y x i.a || g:"
    close(value(mixed, "_b[/var(_cons[g])]"), MIXED.params["[g]var(Intercept)"])
    close(value(mixed, "estat icc", "r(icc2)"), MIXED.icc()["estimate"][0])
    close(last(mixed, "estat sd")["estimate"], MIXED.variance_components(sd=True)["estimate"])
    assert last(mixed, "estat group").equals(MIXED.groups)
    posted = last(ORDERED, "nlcom (u: _b[x] / _b[z]) (v: _b[x]), post", "test u = v")
    close(posted.statistic, PLAIN.test("x / z = x").statistic)


def test_scalars_and_stored_results_stand_for_their_numbers():
    found = last(ORDERED, "scalar k = -2", "nlcom _b[x] * k^2 / (e(N) + _pi)")
    close(found["std_error"], PLAIN.std_errors["x"] * 4 / (ROWS + np.pi))
    close(last(ORDERED, "scalar x = 9", "lincom x")["estimate"], PLAIN.params["x"])


def test_brant_shows_its_binary_logits():
    text = str(run("ologit y x if b [fw=w]", "brant, detail"))
    for cut in (0, 2):
        rows = DATA.filter(b=1).with_columns(above=pl.col("y") > cut)
        slope = mo.ologit("above ~ x", rows, weights=mo.fweight("w")).params["x"]
        assert f"{slope:.5f}"[:-1] in text.partition("binary logits")[2]


def test_the_panel_commands_predict_at_zero_and_follow_set_type():
    log = run("set type double", "xttobit t x, i(g) ll(0)", "predict p, e0(0, .)")
    close(log.data["p"], log.results[0].predict(None, "e", bounds=(0, None), effects="zero")[:, 0])
    assert log.data["p"].dtype == pl.Float64


def test_gologit2_stores_its_fit_and_labels_name_equations():
    script = ['label define a 1 "lo" 2 "a / b"', "label values a a", "gologit2 a x, store(m)"]
    log = run(*script, "test [a___b]x")
    assert log.estimates["m"] is log.results[0]
    assert log.results[1].statistic == last(*script, "test [2]x").statistic


def test_estimates_lrtest_and_replay():
    log = run(
        "ologit y x, or", "estimates store small", "sort z", ORDERED, "est sto big",
        "lrtest small", "estimates stats _all", "estimates restore small", "ologit, level(90)",
    )  # fmt: skip
    small, _, test, criteria, again = log.results
    close(test.statistic, 2 * (PLAIN.loglik - small.loglik))
    assert criteria["Model"].to_list() == list(log.estimates) == ["small", "big"]
    assert "Odds ratio" in str(small) and "Odds ratio" not in str(again) and "90%" in str(again)
    with pytest.raises(mo.ModelError, match="samples differ"):
        run("ologit y x in 2/l", "est sto small", "ologit y x z in 1/399", "lrtest small")


def test_xi_leaves_its_indicators():
    log = run("xi: ologit y i.b", "xi: ologit y x z i.a b", "testparm _Ia*")
    assert [name for name in log.data.columns if name.startswith("_I")] == ["_Ia_2", "_Ia_3"]
    close(log.results[-1].statistic, PLAIN.test("C(a)").statistic)


def test_esttab(tmp_path):
    fits = [f'cd "{tmp_path}"', LABELS, "eststo: ologit y x", f"eststo full: quietly {ORDERED}"]
    text = " ".join(last(*fits, "esttab").split())
    b, z = PLAIN.params["x"], PLAIN.params["x"] / PLAIN.std_errors["x"]
    assert f"{b:.3f}*** |" in text and f"({z:.2f})" in text and "N | 400 400" in text

    options = (
        "b(2) se(3) label keep(*.a x) order(3.a) nobase star(+ .1) stats(ll, fmt(1)) mti eform"
    )
    run(
        *fits,
        f"esttab using t.csv, plain {options}",
        *(f"esttab using t.{x}" for x in ("rtf", "html")),
    )
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert [row[0] for row in rows] == ["", "", "top", "", "x", "", "mid high", "", "ll"]
    assert rows[1] == ["", "est1", "full"]
    assert (rows[4][2], rows[-1][2]) == (f"{np.exp(b):.2f}+", f"{PLAIN.loglik:.1f}")
    assert rows[5][2] == f"{np.exp(b) * PLAIN.std_errors['x']:.3f}"
    assert f">{b:.3f}***</td>" in (tmp_path / "t.html").read_text()

    run(*fits, 'esttab using t.rtf, append title("é {")', "esttab full using t, booktabs")
    rich = (tmp_path / "t.rtf").read_text()
    assert (
        rich.count(r"\rtf1") == 1
        and r"\u233? \{" in rich
        and rich.count("{") == rich.count("}") + 1
    )
    assert r"\bottomrule" in (tmp_path / "t.tex").read_text()
    with pytest.raises(mo.ModelError, match="Add the option replace"):
        run(*fits, "esttab using t.csv")
    assert f"{b:.4f}" in last(*fits, "estimates table full, b(%9.4f) se stats(N aic)")


def test_esttab_can_give_each_equation_a_column():
    fit, text = run("mlogit a x, base(1)", "esttab, unstack not plain csv aic obslast b(3)").results
    rows = list(csv.reader(text.splitlines()))
    assert [row[0] for row in rows] == ["", "", "", "x", "_cons", "AIC", "N"]
    assert rows[2:4] == [["", "2", "3"], ["x", *(f"{fit.params[x]:.3f}" for x in ("[2]x", "[3]x"))]]


def test_more_of_esttab():
    fits = ["ologit y x", "estimates store a, title(Small)", f"eststo b: {ORDERED}"]
    options = 'indicate("A = *.a") drop(cut*: *.b w, relax) nodepvars nonumbers nonotes tab'
    text = last(*fits, f"esttab a b, cells(b(fmt(2)) se(par fmt(4))) {options}")
    rows = [line.split("\t") for line in text.splitlines()]
    assert [row[0] for row in rows] == ["", "x", "", "z", "", "A", "N"]
    assert (rows[0], rows[5]) == (["", "Small", "b"], ["A", "No", "Yes"])
    assert (rows[1][2], rows[2][2]) == (
        f"{PLAIN.params['x']:.2f}",
        f"({PLAIN.std_errors['x']:.4f})",
    )
    assert last(*fits, "esttab, se se(4)") == last(*fits, "esttab, se(4)")
    fragment = last(*fits, "esttab, tex fragment keep(x) note(a)").splitlines()
    assert all(line.endswith(r"\\") or line == r"\hline" for line in fragment)


def test_only_the_look_of_a_table_is_skipped_in_part():
    log = run(ORDERED, "esttab, gaps", 'estadd local fe "Yes"', "esttab, stats(fe)", skip=True)
    assert log.results[1:] == [last(ORDERED, "esttab")]
    assert "line 2 in part: esttab, gaps" in str(log) and "line 4: esttab" in str(log)


def test_a_table_shows_the_warnings_of_its_fits():
    assert "did not converge" in last("ologit y x, iterate(0)", "esttab, nonotes")


def test_marginsplot_and_graph_export(tmp_path):
    pytest.importorskip("matplotlib")
    script = [f'cd "{tmp_path}"', ORDERED, "margins a, at(x=(0 1)) predict(outcome(4))"]
    plot = 'marginsplot, x(a) ytitle("Share") yline(0) legend(off) ylabel(0(.5)1)'
    axes = last(
        *script,
        plot,
        "graph export m.png, width(700)",
    )
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("a", "Share")
    assert list(axes.get_yticks()) == [0, 0.5, 1]
    assert not (axes.get_legend() or axes.figure.legends)
    assert int.from_bytes((tmp_path / "m.png").read_bytes()[16:20]) == 700
    run(*script, "marginsplot", "scatter x z", "graph export other.png", skip=True)
    assert not (tmp_path / "other.png").exists()


def test_marginsplot_follows_statas_axes():
    pytest.importorskip("matplotlib")
    script = [ORDERED, "margins, dydx(x z) predict(outcome(4)) post", "estimates store m", ORDERED]
    script += ["margins a", "estimates restore m"]
    # Several effects are drawn across, so Stata's y axis is the horizontal one.
    axes = last(*script, "marginsplot, ylabel(0 .5) ytitle(Effect) noci")
    assert (list(axes.get_xticks()), axes.get_xlabel()) == ([0, 0.5], "Effect")
    assert [x.get_text() for x in axes.get_yticklabels()] == ["x", "z"] and not axes.collections

    script = [LABELS, ORDERED, "margins a, predict(outcome(4))"]
    _, margins, axes = run(*script, "marginsplot, recast(line) recastci(rarea)").results
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    close(np.unique(heights), np.unique(margins.tidy().select("conf_low", "conf_high").to_numpy()))
    with pytest.raises(mo.ModelError, match=r"not offered: xline\(2\)"):
        run(*script, "marginsplot, xline(2)")  # the levels do not stand at their codes


def test_nothing_answers_for_a_skipped_fit():
    lines = ["eststo m: ologit y x", "eststo m: regress y x", "margins", "esttab", "lrtest m"]
    assert len(run(*lines, skip=True).results) == 1


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("margins, nose", "not an option of margins that is offered"),
        ("margins, expression(ln(predict(pr)))", "offered for a linear function"),
        ("margins, expression(x * predict(pr))", "offered for a linear function"),
        ("margins x", "not a factor of the model"),
        ("margins gw.a", "Of the operators"),
        ("margins, at(x=generate(x+1))", "not offered in at"),
        ("margins, at((mean) x) over(b)", "not offered with over"),
        ("margins, predict(xb) predict(pr)", "differ in more than the outcome"),
        ("margins if b, vce(unconditional)", "whole estimation sample"),
        ("margins a, mcompare(sidak)", "needs contrasts"),
        ("margins, dydx(1.a)", "other than its base"),
        ("marginsplot", "must directly follow margins"),
        ("predict p q", "makes 3 variables"),
        ("predict p, outcome(1)", "1 is not an outcome"),
        ("predict s*, scores", "not an option of predict after ologit"),
        ("predict x", "already defined"),
        ("test a", "not a coefficient"),
        ("test x, mtest", "not an option"),
        ("lincom i.a", "stands for 3 coefficients"),
        ("display e(nothing)", "not a stored result"),
        ("oprobit", "not those of oprobit"),
        ("esttab, keep(w)", "No model has the coefficient w"),
        ("esttab, cells(se b)", "offered for b, and then"),
        ("esttab, transform(@ 1)", "transform of esttab is not offered"),
        ("esttab, gaps", "only the look, and is not offered: gaps. With skip=True"),
        ("estat vif", "only ic, icc, sd and group"),
    ],
)
def test_what_is_not_offered_stops_the_run(command, message):
    with pytest.raises(mo.MixedordError, match=message):
        run(ORDERED, command)


SEEDS = [
    "margins r.a@b if x < 9, at(x=(0(1)2) (mean) z) predict(outcome(#2)) mcompare(sidak) post",
    "margins a##b, dydx(x) over(w) pwcompare level(90) vce(unconditional)",
    "margins, eyex(x*) at((p25) z) at(b=1) contrast(atcontrast(r._at)) subpop(b if a > 1)",
    "contrast {a -1 0 1} p(1 2).a#rb1.b, or asobserved",
    "pwcompare a#b, mcompare(scheffe) post",
    "predict double p* in 1/9, pr nooffset",
    "test (x = 2*_b[/cut1]) ([y]: z) (2.a 3.a), accumulate",
    "testparm i.a x-z, equal equation(#1)",
    "nlcom (u: exp(_b[x]) / [y]_b[z]) (_b[2.a]^2), post",
    "lincom 2.a - (x + 1)/2, or cformat(%9.2f)",
    'esttab m ., b(a2) ci(%5.1f) keep(x *.a) star(* .1) stats(N ll, fmt(0 2) labels("n")) wide rtf',
    "estimates table m, b(%7.2f) se p stats(N aic) star(.1 .05)",
    "eststo n: xi: gologit2 y i.a*x, npl(x) link(p)",
    "xttobit t x, i(g) ll ul(3) intpoints(4)",
    "lrtest m ., stats",
    'esttab m ., cells(b(star fmt(2)) se(par)) indicate("A = *.a", labels(y n)) drop(cut*:, relax)',
    "brant, detail",
]


@pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")
def test_whatever_is_typed_only_our_errors_come_out():
    """FUZZ=n multiplies the runs."""
    rng = random.Random(0)
    pieces = [*'()[]{}",.:#@=-*/^ ', "0", "-1", "1e9", "_all", "_cons"]
    ran = 0
    for _ in range(150 * int(os.environ.get("FUZZ", "1"))):
        words = re.findall(r"\w+|\W", rng.choice(SEEDS))
        for _ in range(rng.choice([0, 1, 1, 2])):
            at = rng.randrange(len(words))
            other = rng.choice(re.findall(r"\w+", rng.choice(SEEDS)))
            words[at : at + rng.choice([0, 1, 2])] = [rng.choice(["", other, rng.choice(pieces)])]
        with contextlib.suppress(mo.MixedordError):
            run("eststo m: quietly ologit y x", f"quietly {ORDERED}", "".join(words), "esttab")
            ran += 1
    assert ran > 20
