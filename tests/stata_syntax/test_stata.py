"""Commands run to the end: lines of Stata's manual, each option, and agreement with formulas."""

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from mixedord import stata
from published import case_ids, case_named, check_estimates, data_file, data_of
from quickstarts import DATA, same

pytestmark = pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")


BOUNDS = "interval(y_lower, y_upper)"
NAN = np.nan
MEMORY = {
    "panel": "lev2",
    "time": "t",
    "matrices": {
        "F": [[0.3, 9], [None, None]],
        "P": [[1, None], [None, 1]],
        "b0": {"y:x": 0.4, "/:cut1": -1.0},
        "v0": [0.4, -1, 1],
        "R": [[1, -2, 0, 0, 0.1]],
    },
}


# Each command beside the formula and options that it stands for. The quick starts come first.
@pytest.mark.parametrize(
    ("command", "formula", "options"),
    [
        ("meologit y i.a || lev2:", "y ~ C(a) + (1 | lev2)", {}),
        ("meologit y i.a x || lev2: x", "y ~ C(a) + x + (1 + x || lev2)", {}),
        ("meologit y i.a x || lev2: x, or", "y ~ C(a) + x + (1 + x || lev2)", {}),
        ("meologit y a##c.x || lev3: || lev2:", "y ~ C(a)*x + (1 | lev3/lev2)", {}),
        ("meoprobit y x || lev2:", "y ~ x + (1 | lev2)", {}),
        ("meoprobit y x || lev2: x", "y ~ x + (1 + x || lev2)", {}),
        ("meoprobit y x || lev3: || lev2:", "y ~ x + (1 | lev3) + (1 | lev2)", {}),
        ("meintreg y_lower y_upper x || lev2:", f"{BOUNDS} ~ x + (1 | lev2)", {}),
        ("meintreg y_lower y_upper x || lev2: x", f"{BOUNDS} ~ x + (1 + x || lev2)", {}),
        ("meintreg y_lower y_upper x || lev3: || lev2:", f"{BOUNDS} ~ x + (1 | lev3/lev2)", {}),
        ("meintreg y_lower y_upper x || _all:R.a || b:", f"{BOUNDS} ~ x + (1 | a) + (1 | b)", {}),
        ("hetoprobit y x1, het(x2)", "y ~ x1", {"het": "x2"}),
        ("mprobit y x1 x2 i.a", "y ~ x1 + x2 + C(a)", {}),
        ("mprobit y x1 x2 i.a, baseoutcome(3)", "y ~ x1 + x2 + C(a)", {"base": 3}),
        ("mprobit y x1 x2 i.a, probitparam", "y ~ x1 + x2 + C(a)", {"probitparam": True}),
        ("hetoprobit y x1 x2 i.a, het(x1 i.a)", "y ~ x1 + x2 + C(a)", {"het": "x1 + C(a)"}),
        (
            "hetoprobit y x, het(x2, off(x1)) off(x2)",
            "y ~ x + offset(x2)",
            {"het": "x2 + offset(x1)"},
        ),
        ("mprobit y x, nocons intp(3) b(2)", "y ~ 0 + x", {"intpoints": 3, "base": 2}),
        ("oprobit y c.x##c.x ib2.a, l(90)", "y ~ x + I(x**2) + C(a, base=2)", {"level": 0.9}),
        ("ologit y flag", "y ~ flag", {"data": DATA.cast({"flag": pl.Int8})}),
        ("ologit L.y L(0/1).x D.x1", "lag(y, 1) ~ x + lag(x, 1) + diff(x1, 1)", {}),
        ("ologit y L.x if t > 2 in 1/300", "y ~ lag(x, 1) + subset(t > 2 & lev2 < 30)", {}),
        ("intreg y_lower y_upper ibn.a, nocons", f"{BOUNDS} ~ 0 + C(a)", {}),
        ("intreg y_lower y_upper x, het(x2)", f"{BOUNDS} ~ x", {"het": "x2"}),
        ("meintreg y_l y_u x, nocons || lev2: x, nocons", f"{BOUNDS} ~ 0 + x + (0 + x | lev2)", {}),
        ("meologit y x || lev2:, intp(3)", "y ~ x + (1 | lev2)", {"intpoints": 3}),
        ("meologit y x || lev2:, intm(lap)", "y ~ x + (1 | lev2)", {"intmethod": "laplace"}),
        ("meologit y x || lev2:, intm(gh)", "y ~ x + (1 | lev2)", {"intmethod": "ghermite"}),
        ("meologit y x || lev2:, intm(mc)", "y ~ x + (1 | lev2)", {"intmethod": "mcaghermite"}),
        ("meologit y x || lev2: x, cov(un)", "y ~ x + (1 + x | lev2)", {}),
        *[
            (
                f"meologit y x || lev2: x, cov({word})",
                "y ~ x + (x | lev2)",
                {"covariance": {"lev2": c}},
            )
            for word, c in [
                ("ind", "independent"),
                ("id", "identity"),
                ("exch", "exchangeable"),
                ("fixed(F)", mo.fixed([[NAN, NAN], [NAN, 0.3]])),
                ("pat(P)", mo.pattern([[1, NAN], [NAN, 1]])),
            ]
        ],
        (
            "meologit y x || lev2: x x1, nocons cov(id) || lev2:",
            "y ~ x + (0 + x + x1 | lev2) + (1 | lev2)",
            {"covariance": {"lev2": ["identity", None]}},
        ),
        ("ologit y x x1, constraints(R)", "y ~ x + x1", {"constraints": "x - 2*x1 = 0.1"}),
    ],
    ids=lambda value: value if isinstance(value, str) and "~" not in value else "",
)
def test_the_two_syntaxes_give_identical_fits(command, formula, options):
    model = getattr(mo, command.split()[0])
    expected = model(formula, **{"data": DATA, "panel": "lev2", "time": "t", **options})
    same(stata(command, DATA, **MEMORY), expected)


def test_noconstant_keeps_the_base_level_out():
    names = stata("intreg y_lower y_upper i.a, noconstant", DATA).params
    assert list(names) == ["a[2]", "a[3]", "var(Residual)"]
    fit = stata("intreg y_lower y_upper x, het(x2, noconstant)", DATA)
    assert fit.params["var(Residual)"] == pytest.approx(1)


def test_an_identity_r_factor_is_one_variance_over_its_indicators():
    short = stata("meintreg y_lower y_upper x || lev2: R.flag", DATA)
    long = stata("meintreg y_lower y_upper x || lev2: ibn.flag, nocons cov(id) intm(lap)", DATA)
    assert short.loglik == pytest.approx(long.loglik, abs=1e-6)


def test_waldhet_and_collinear():
    assert stata("hetoprobit y x1, het(x2)", DATA).comparison_test.kind == "LR"
    assert stata("hetoprobit y x1, het(x2) waldhet", DATA).comparison_test.kind == "Wald"
    definition = {"constraints": "1.a + 2.a + 3.a = 0"}
    assert stata("ologit y ibn.a, const(1)", DATA, **definition).params["a[3]"] == 0
    assert stata("ologit y ibn.a, const(1) collinear", DATA, **definition).params["a[3]"] > 0.1


@pytest.mark.parametrize(
    ("option", "setting"),
    [
        (
            "dif tech(bfgs 3 nr 9) iter(20)",
            {"difficult": True, "technique": "bfgs 3 nr 9", "iterate": 20},
        ),
        (
            "tol(1e-3) ltol(1e-2) nrtol(.1)",
            {"tolerance": 1e-3, "ltolerance": 1e-2, "nrtolerance": 0.1},
        ),
        ("nonrtol nolog dnum", {"nonrtolerance": True, "dnumerical": True}),
        ("log", {"log": True}),
        ("tr grad showstep", {"trace": True, "gradient": True, "showstep": True}),
        ("hess showtol", {"hessian": True, "showtolerance": True}),
        ("noest startv(zero)", {"noestimate": True, "startvalues": "zero"}),
        ("noest startg", {"noestimate": True, "startgrid": True}),
        ("noest startgrid (2(1)4)", {"noestimate": True, "startgrid": [2, 3, 4]}),
        (
            "noest startg(_cons[lev2] 5)",
            {"noestimate": True, "startgrid": {"[lev2]var(Intercept)": [5]}},
        ),
        ("iter(0) from(b0)", {"iterate": 0, "start": {"x": 0.4, "cut1": -1}}),
        ("iter(0) from(x = 1 z=2, skip)", {"iterate": 0, "start": {"x": 1}}),
        (
            "iter(0) from(v0 2, copy)",
            {"iterate": 0, "start": {"x": 0.4, "cut1": -1, "cut2": 1, "[lev2]var(Intercept)": 2}},
        ),
    ],
)
def test_maximize_options(option, setting, capsys):
    fit = stata(f"meoprobit y x || lev2:, {option}", DATA, **MEMORY)
    log = capsys.readouterr()
    expected = mo.meoprobit("y ~ x + (1 | lev2)", DATA, maximize=mo.Maximize(**setting))
    same(fit, expected)
    assert log == capsys.readouterr()
    assert fit._kept.estimation.specification.options["maximize"] == mo.Maximize(**setting)


@pytest.mark.parametrize(
    ("option", "setting"),
    [
        ("or", {"exponentiate": True}),
        ("level(80)", {"level": 0.8}),
        *[
            (short, {name: True})
            for short, name in {
                "nocnsr": "nocnsreport",
                "notab": "notable",
                "nohead": "noheader",
                "nogr": "nogroup",
                "coefl": "coeflegend",
                "noci": "noci",
                "nopv": "nopvalues",
                "noomit": "noomitted",
                "vsquish": "vsquish",
                "noempty": "noemptycells",
                "base": "baselevels",
                "allbase": "allbaselevels",
                "nofvlab": "nofvlabel",
                "nolstretch": "nolstretch",
            }.items()
        ],
        ("fvwrap(2)", {"fvwrap": 2}),
        ("fvwrap(3) fvwrapon(width)", {"fvwrap": 3, "fvwrapon": "width"}),
        ("cformat(%9.2f)", {"cformat": "%9.2f"}),
        ("pformat(%5.1f)", {"pformat": "%5.1f"}),
        ("sformat(%8.4f)", {"sformat": "%8.4f"}),
    ],
)
def test_reporting_options_take_effect_in_print(option, setting, labelled):
    command = "meologit y o.x1 x a##flag if a < 2 | !flag || lev2:, const(1) "
    plain = stata(command, labelled, constraints="x = 0.5")
    printed = str(stata(command + option, labelled, constraints="x = 0.5"))
    assert printed == plain.summary(**setting) != str(plain)


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    """A .dta whose codes are not the positions of their labels."""
    import pandas as pd

    path = tmp_path_factory.mktemp("stata") / "data.dta"
    frame = DATA.with_columns(pl.col("y") * 10, pl.col("flag").cast(pl.Int8), pl.col("a") * 2 - 4)
    long = "A label so very long that it has to be wrapped over more than one line of the table"
    labels = {"y": {10: "Poor", 20: "Fair's fair", 30: "Good"}, "a": {-2: "Z", 0: long, 2: "M"}}
    frame = pd.DataFrame(frame.to_dict(as_series=False))
    frame.to_stata(path, write_index=False, value_labels=labels)
    return path


def test_a_file_has_codes_and_labels(labelled):
    fit = stata("mprobit y ib2.a if a != 0, baseoutcome(30)", labelled)
    assert list(fit.params)[:3] == ["[Poor]a[Z]", "[Poor]Intercept", "[Fair's fair]a[Z]"]
    assert fit.nobs == (DATA["a"] != 2).sum()
    by_label = 'mprobit y ib(last).a if inlist(a, "Z", "M":a), baseoutcome(Good)'
    same(stata(by_label, labelled), fit)
    same(stata(by_label, mo.read(labelled)), fit)
    assert stata("ologit y a", labelled).params["a"] == pytest.approx(
        mo.ologit("y ~ a", DATA).params["a"] / 2
    )
    with pytest.raises(mo.DataError, match="no codes"):
        stata("mprobit y x, baseoutcome(1)", mo.read(labelled))


@pytest.mark.parametrize(
    ("command", "definition", "ours"),
    [
        ("ologit y x x1", "_b[x] = 2*(_b[y:x1] + 1)/4", "x = 2*(x1 + 1)/4"),
        ("ologit y x x1 x2", "x1 x2", "x1 = 0|x2 = 0"),
        ("ologit y x", "/cut1 = -_b[/cut2]", "cut1 = -cut2"),
        ("ologit y x", "[/]cut1 + [cut2]_cons = 0", "cut1 + cut2 = 0"),
        ("ologit y a##c.x c.x#c.x", "c.x#2.a = c.x#c.x", "a[2]:x = I(x**2)"),
        ("ologit y a##c.x L.x", "a[3]:x = L.x", "a[3]:x = lag(x, 1)"),
        ("hetoprobit y x, het(x)", "[lnsigma]x = [y]_b[x]", "[lnsigma]x = x"),
        ("meologit y || lev2:", "_b[/var(_cons[lev2])] = 1", "[lev2]var(Intercept) = 1"),
        ("mprobit y x, b(1)", "[2]_cons = [#3]_cons", "[2]Intercept = [3]Intercept"),
        ("mprobit y x x1, b(1)", "[2 = 3]", "[2]x = [3]x|[2]x1 = [3]x1"),
        ("mprobit y x x1, b(1)", "[3]: x1", "[3]x1 = 0"),
    ],
)
def test_constraints_in_statas_names(command, definition, ours):
    fit = stata(f"{command}, constraints(4)", DATA, constraints={4: definition}, **MEMORY)
    assert "|".join(fit._results.constraints) == ours


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("constraints(1-2)", "Constraint 2 is not defined"),
        ("from(z=1)", "z is not a parameter"),
        ("from(1 2 3)", "need the option copy"),
        ("level(0.95)", "percentage"),
        ("log nolog", "cannot be combined"),
        ("cformat(wide)", "cformat"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mo.MixedordError, match=message):
        stata(f"ologit y x, {options}", DATA, constraints=["x = 1"])


def test_what_is_not_offered_is_named():
    with pytest.raises(mo.ModelError, match=r"mo.stata\(\) has no .* mean 'matrices'"):
        stata("ologit y x", DATA, matrix={})
    with pytest.raises(mo.FormulaError, match="suboptions"):
        stata("meologit y x || lev2:, startvalues(fixedonly, iterate(3))", DATA)


def test_any_kind_of_data():
    command = "ologit y x* if a > 1 in 5/l"
    for data in (DATA.lazy(), DATA.to_dict(as_series=False)):
        same(stata(command, data), stata(command, DATA))
    assert stata(command, DATA).e["cmdline"] == command


# The log likelihoods printed in the examples of Stata's manual.
@pytest.mark.parametrize(
    ("command", "file", "loglik"),
    [
        ("meologit thk prethk cc##tv || school:", "tvsfpors.csv", -2119.7428),
        ("meologit thk prethk cc##tv || school: || class:", "tvsfpors.csv", -2114.5881),
        ("meoprobit thk prethk cc##tv || school:", "tvsfpors.csv", -2121.7715),
        ("meoprobit thk prethk cc##tv || school: || class:", "tvsfpors.csv", -2116.6981),
        ("mprobit insure age male nonwhite i.site", "sysdsn1.dta", -534.52833),
    ],
)
def test_the_stata_manuals_examples(shared, command, file, loglik):
    assert stata(command, shared / "data" / file).loglik == pytest.approx(loglik, abs=1e-4)


def test_the_examples_whose_data_are_not_published():
    names = {"y": "health", "x": "age", "x1": "bmi", "flag": "exercise", "a": "multiparous"}
    names |= {"y_lower": "lnleft", "y_upper": "lnright", "lev3": "farm", "lev2": "cow"}
    data = DATA.rename(names)
    same(
        stata(". hetoprobit health age bmi i.exercise, het(age i.exercise)", data),
        mo.hetoprobit("health ~ age + bmi + exercise", data, het="age + exercise"),
    )
    same(
        stata(". meintreg lnleft lnright i.multiparous || farm: || cow:", data),
        mo.meintreg("interval(lnleft, lnright) ~ C(multiparous) + (1 | farm/cow)", data),
    )


def typed_by_the_source(case):
    return case.get("ran", "").startswith(("ologit", "oprobit", "intreg", "meologit", "meoprobit"))


@pytest.mark.parametrize("name", case_ids(typed_by_the_source))
def test_published_commands_run_as_typed(name):
    case = case_named(name)
    data = data_file(case) or data_of(case)
    check_estimates(stata(case["ran"], data), case)
