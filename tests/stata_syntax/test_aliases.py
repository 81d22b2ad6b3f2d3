"""The same models under Stata's other names. Stata's own figures are in dofile/test_printed.py."""

import numpy as np
import polars as pl
import pytest

import mixedord as mo

RNG = np.random.default_rng(3)
ROWS = 360
PANEL = np.repeat(np.arange(60), 6)
X, Z = RNG.normal(size=(2, ROWS))
LATENT = X + 0.5 * Z + RNG.normal(size=60)[PANEL] + RNG.normal(size=ROWS)
DATA = pl.DataFrame(
    {
        "id": PANEL,
        "x": X,
        "z": Z,
        "a": RNG.integers(1, 4, ROWS),
        "b": RNG.integers(0, 2, ROWS),
        "y": np.digitize(LATENT, [-1, 1]),
        "t": LATENT.clip(-1, 2),
        "lo": np.floor(LATENT),
        "hi": np.ceil(LATENT),
        "w": PANEL % 3 + 1,
    }
)
BY_PANEL = mo.pweight(groups={"id": "w"})
TWELVE = {"intpoints": 12}


@pytest.mark.parametrize(
    ("command", "model", "formula", "options"),
    [
        ("xtologit y x, re", mo.meologit, "y ~ x + (1 | id)", TWELVE),
        ("xtoprobit y x, intp(5)", mo.meoprobit, "y ~ x + (1 | id)", {"intpoints": 5}),
        ("xtologit y x [pw=w]", mo.meologit, "y ~ x + (1 | id)", {**TWELVE, "weights": BY_PANEL}),
        ("xtintreg lo hi x, i(a)", mo.meintreg, "interval(lo, hi) ~ x + (1 | a)", TWELVE),
        ("xttobit t x, ll ul(2)", mo.meintreg, "censored(t, -1, 2) ~ x + (1 | id)", TWELVE),
        ("metobit t x || id:, ul", mo.meintreg, "censored(t, upper=2) ~ x + (1 | id)", {}),
        ("tobit t x, ll(0)", mo.intreg, "censored(t, lower=0) ~ x", {}),
        ("tobit t x", mo.intreg, "t ~ x", {}),
        ("xtmlogit y x", mo.mlogit, "y ~ x + (1 || id)", {"intpoints": 7}),
        ("meglm y x || id:, f(ord) link(probit)", mo.meoprobit, "y ~ x + (1 | id)", {}),
        ("oglm y x, het(z) link(p)", mo.hetoprobit, "y ~ x", {"het": "z"}),
        ("oglm y x, link(cloglog)", mo.ordinal, "y ~ x", {"link": "loglog"}),
        ("gologit2 y x i.a", mo.ologit, "y ~ 1", {"nominal": "x + C(a)"}),
        ("gologit2 y x ib2.a, pl(x)", mo.ologit, "y ~ x", {"nominal": "C(a, base=2)"}),
        ("gologit2 y x i.a, npl(x)", mo.ologit, "y ~ C(a)", {"nominal": "x"}),
        ("gologit2 y x z, pl", mo.ologit, "y ~ x + z", {}),
        ("xi: ologit y i.a*x", mo.ologit, "y ~ C(a) * x", {}),
        ("xi: ologit y i.a*i.b", mo.ologit, "y ~ C(a) * C(b)", {}),
        ("meintreg t t x || id: || _all: R.b", mo.meintreg, "t ~ x + (1 | id/b)", {}),
    ],
)
def test_a_command_is_its_formula(command, model, formula, options):
    fit = mo.stata(command, DATA, panel="id")
    same = model(formula, DATA, **options)
    assert fit.loglik == pytest.approx(same.loglik, abs=1e-7)
    assert list(fit.params.values()) == pytest.approx(list(same.params.values()), abs=1e-5)


def test_a_bare_limit_is_the_extreme_of_the_rows_that_are_fitted():
    least = DATA.filter(pl.col("t") > 0)["t"].min()
    fit = mo.stata("tobit t x if t > 0, ll", DATA)
    assert fit.loglik == mo.stata(f"tobit t x if t > 0, ll({least!r})", DATA).loglik
    assert fit.e["N_lc"] == 1


def test_tobit_has_t_statistics_and_a_pseudo_r2():
    fit = mo.stata("tobit t x z, ll(-1)", DATA)
    assert (fit.e["cmd"], fit.e["df_r"], fit.model_test.kind) == ("tobit", ROWS - 2, "LR")
    assert fit.e["r2_p"] == 1 - fit.loglik / fit.e["ll_0"]
    assert "P>|t|" in str(fit) and "Pseudo R2" in str(fit)
    robust = mo.stata("tobit t x z, ll(-1) robust", DATA).model_test
    wald = mo.intreg("censored(t, lower=-1) ~ x + z", DATA, vce="robust").model_test
    assert (robust.kind, robust.statistic) == ("F", pytest.approx(wald.statistic / 2))


def test_what_a_command_reports_is_printed_and_saved(tmp_path):
    fit = mo.stata("xttobit t x, ll(-1)", DATA, panel="id")
    panel, residual = fit.e["sigma_u"] ** 2, fit.e["sigma_e"] ** 2
    assert fit.e["rho"] == pytest.approx(panel / (panel + residual))
    assert f"rho |  {fit.e['rho']:.7f}" in str(fit)
    fit.save(tmp_path / "model.json")
    assert str(mo.load(tmp_path / "model.json")) == str(fit)

    partial = mo.stata("gologit2 y x z, npl(x)", DATA)
    row = next(line for line in str(partial).splitlines() if "y > 0" in line)
    assert float(row.split()[4]) == pytest.approx(-partial.params["cut1"], abs=1e-6)
    assert (partial.model_test.kind, partial.model_test.df) == ("Wald", 3)
    assert mo.stata("gologit2 y x z, npl(x) lrforce", DATA).model_test.kind == "LR"


def test_xi_names_its_indicators_as_stata_does():
    data = DATA.with_columns(occupation=pl.col("a").replace_strict({1: "z", 2: "p", 3: "q"}))
    fit = mo.stata("xi: ologit y i.occupation i.a|x", data)
    names = ["_Ioccupatio_2", "_Ioccupatio_3", "x", "_IaXx_2", "_IaXx_3", "cut1", "cut2"]
    assert list(fit.params) == names


def test_under_svy_the_base_has_the_most_rows_and_the_header_counts_them_all():
    data = DATA.with_columns(heavy=pl.when(pl.col("y") == 0).then(50).otherwise(1))
    survey = mo.Survey(psu="id", weight="heavy")
    fit = mo.stata("svy, subpop(b): mlogit y x", data, survey=survey)
    assert fit.e["baseout"] == data.filter(b=1)["y"].mode().item() != 0
    assert (fit.e["N"], fit.e["N_sub"]) == (ROWS, data["b"].sum())
    header = " ".join(str(fit).split())
    assert f"Number of obs = {ROWS}" in header and f"Subpop. no. obs = {data['b'].sum()}" in header


def test_a_late_all_equation_has_a_note():
    fit = mo.stata("meintreg t t x || id: || _all: R.b", DATA)
    assert "put the _all equation first" in fit.notes[-1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("xtologit y x", "needs the panel variable"),
        ("xtologit y x || id:", "takes no || equation".replace("|", r"\|")),
        ("xtmlogit y x, i(id) fe", "Fixed effects"),
        ("meglm y x || id:", r"only family\(ordinal\)"),
        ("meglm y x || id:, family(poisson)", r"only family\(ordinal\)"),
        ("oglm y x, link(cauchit)", "not an offered link"),
        ("gologit2 y x, autofit", "autofit is not offered"),
        ("gologit2 y x, npl(z)", "whole terms of the model"),
        ("by b: tobit t x, ll", "needs its value"),
        ("y ~ x + (1 | id)", "This is a formula"),
        ("logit b x", "ologit fits the same model"),
    ],
)
def test_refusals(command, message):
    with pytest.raises(mo.FormulaError, match=message):
        mo.stata(command, DATA)


@pytest.mark.parametrize("name", ["zioprobit", "melogit", "xtprobit", "feologit", "rfoprobit"])
def test_another_model_is_never_offered_as_a_spelling(name):
    with pytest.raises(mo.FormulaError) as error:
        mo.stata(f"{name} y x", DATA)
    assert "Did you mean" not in str(error.value)


def test_statas_word_for_odds_ratios_gets_ours():
    with pytest.raises(mo.ModelError, match="Use exponentiate=True"):
        mo.ologit("y ~ x", DATA).summary(eform=True)


def test_a_limit_may_be_a_variable():
    data = DATA.with_columns(limit=pl.col("b") / 2)
    same = mo.intreg("censored(t, lower=limit) ~ x", data)
    assert mo.stata("tobit t x, ll(limit)", data).loglik == same.loglik


def test_by_and_statsby_report_what_the_command_reports():
    one = mo.stata("xttobit t x if b == 1, ll(0) i(id)", DATA)
    table = mo.stata("bysort b: xttobit t x, ll(0) i(id)", DATA).filter(b=1)
    assert table["name"].to_list()[-3:] == ["sigma_u", "sigma_e", "rho"]
    assert table["estimate"][-1] == pytest.approx(one.e["rho"], rel=1e-5)
    chosen = mo.stata("statsby e(sigma_u), by(b): xttobit t x, ll(0) i(id)", DATA)
    assert chosen["e(sigma_u)"][1] == pytest.approx(one.e["sigma_u"], rel=1e-5)
    with_t = mo.stata("tobit t x if b == 1, ll(0)", DATA).tidy()["conf_low"]
    found = mo.stata("bysort b: tobit t x, ll(0)", DATA).filter(b=1)["conf_low"]
    assert found.to_list() == pytest.approx(with_t.to_list())
