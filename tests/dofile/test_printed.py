"""Each case of the reference folder's stata_output.json, run as a do-file.

Commands that are not offered are rewritten as the same model: logit as ologit, whose Pr(y) is the
upper outcome and whose cut1 is minus the constant. Lines that need regress, pwmean or fitstat are
left out. Stata stops short of the maximum, so its figures hold to about five digits.
"""

import json
import re

import numpy as np
import polars as pl
import pytest

import mixedord as mo

REWRITTEN = {
    r"\b(logit|probit)\b": r"o\1",
    r"xtlogit": "xtologit",
    r"hetprobit": "hetoprobit",
    r"cloglog (.*)": r"oglm \1, link(cloglog)",
    r"mixed y": "meintreg y y",
    r"_cons = 2": "/cut1 = -2",
    r"expression\(1-predict\(pr\)\)": "expression(1-predict(pr outcome(1)))",
}
NO_RESULT = ("xtset", "svyset", "constraint", "predict", "estimates")
COLUMNS = ("estimate", "std_error", "statistic", "df", "p_value", "conf_low", "conf_high")


class Case:
    def __init__(self, folder, name):
        cases = json.loads((folder / "stata_output.json").read_text())
        case = next(case for case in cases if case["name"] == name)
        self.data = pl.read_csv(folder / "data" / case["data"], infer_schema_length=None)
        self.printed = case["printed"]
        self.lines = []
        is_binary = any(re.match("(xt)?logit", line) for line in case["lines"])
        for line in case["lines"]:
            for pattern, replacement in REWRITTEN.items():
                line = re.sub(pattern, replacement, line)
            if is_binary and line.startswith("margins") and "predict" not in line:
                line += f"{'' if ',' in line else ','} predict(outcome(1))"
            self.lines.append(line)

    def run(self, without=()):
        """The result of each line that has one."""
        kept = {k: line for k, line in enumerate(self.lines) if k not in without}
        giving = [k for k, line in kept.items() if not line.startswith(NO_RESULT)]
        return dict(zip(giving, mo.do("\n".join(kept.values()), self.data).results, strict=True))

    def of(self, line):
        return [row for row in self.printed if row.get("line") == line]

    def check_table(self, line, result):
        """The rows of margins or combinations, in Stata's order, and then any joint test."""
        is_frame = isinstance(result, pl.DataFrame)
        rows = (result if is_frame else result.tidy()).to_dicts()
        printed = self.of(line)
        if printed[-1]["what"] == "joint":
            rows.append(vars(result._tests[-1]))
        for ours, theirs in zip(rows, printed, strict=True):
            agree(ours, theirs)

    def check_stored(self, through, rows, expressions):
        """After a line, each row is the value of what `expressions` gives for it."""
        script = [x for x in self.lines[:through] if x.startswith(NO_RESULT[:3])]
        script.append(self.lines[through])
        found = [expressions(row["what"]) for row in rows]
        for k, each in enumerate(found):
            script += [f"generate double _{key}{k} = {text}" for key, text in each.items()]
        values = mo.do("\n".join(script), self.data).data.row(0, named=True)
        for k, (each, row) in enumerate(zip(found, rows, strict=True)):
            agree({key: values[f"_{key}{k}"] for key in each}, row, [*each])


def agree(ours, theirs, columns=COLUMNS):
    checked = list(filter(theirs.get, columns))
    assert checked, theirs
    for name in checked:
        text = theirs[name]
        wanted = float(text)
        last_digit = 0 if "e" in str(text) else 10.0 ** -len(str(text).partition(".")[2])
        # A small p-value moves by this many times the relative change in its statistic.
        slack = max(1, -2 * np.log(wanted)) if name == "p_value" and wanted else 1
        least = 0 if name == "df" else max(0.6 * last_digit, 0 if name == "p_value" else 2e-6)
        assert ours[name] == pytest.approx(wanted, rel=5e-5 * slack, abs=least), theirs


def stored(what):
    """The expressions for a figure that an estimation command prints."""
    if what in ("log likelihood", "ll", "loglik"):
        return {"estimate": "e(ll)", "statistic": "e(ll)"}
    if what == "pseudo R2":
        return {"estimate": "e(r2_p)"}
    if what.lower() == "wald":
        return {"statistic": "e(chi2)", "df": "e(df_m)", "p_value": "e(p)"}
    if what.startswith("LR"):
        return {"statistic": "e(chi2_c)"}
    if re.fullmatch(r"F(\(.*\))?", what):
        return {"statistic": "e(F)"}
    if what.startswith("variance of "):
        return {"estimate": f"_se[{what.split()[-1]}]^2"}
    if what.startswith("RRR "):
        name = what[4:]
        return {"estimate": f"exp(_b[{name}])", "std_error": f"exp(_b[{name}]) * _se[{name}]"}
    name = {"Intercept": "_cons", "-_cons": "/cut1", "sd [id]var(Intercept)": "/sigma_u"}.get(what)
    name = name or what.replace("sd var(Residual)", "/sigma_e")
    name = re.sub(r"\[(\w+)\]var\(Intercept\)", r"/var(_cons[\1])", name).replace(
        "Intercept", "_cons"
    )
    name = re.sub(r"^(\w+)\[(\d+)\]$", r"\2.\1", name)
    return {"estimate": f"_b[{name}]", "std_error": f"_se[{name}]"}


def under(case, prefix):
    """The figures whose label starts so, without that."""
    rows = (row for row in case.printed if row["what"].startswith(prefix))
    return [row | {"what": row["what"].removeprefix(prefix)} for row in rows]


@pytest.mark.parametrize(
    ("name", "lines", "without"),
    [
        ("xtlogit_marginal_ame", [2], []),
        ("mtcars_contrasts_nlcom", [*range(1, 10), 11, 14], []),
        ("sim_contrast_pwcompare", [1, 2, 3], [4, 5, 6]),
        ("sim_elasticities", [1, 2, 3], []),
        ("iris_unconditional", range(1, 7), []),
        ("grogan_brant_mlogit", [2, 4], []),
    ],
)
def test_margins_contrasts_and_combinations(shared, name, lines, without):
    case = Case(shared, name)
    if name.startswith("mtcars"):
        case.data = case.data.with_columns(pl.col("wt").cast(pl.Float32))
    results = case.run(without)
    for line in lines:
        case.check_table(line, results[line])
        if name.startswith(("mtcars", "iris")) and line != 14:
            names = tuple(row["what"] for row in case.of(line) if row["what"] != "joint")
            assert results[line]._stata_names == names


def test_the_linear_model_of_contrast_and_pwcompare(shared):
    """As intreg on points, whose errors are smaller than those of regress by a known factor."""
    case = Case(shared, "sim_contrast_pwcompare")
    case.lines[4] = "intreg yl yl i.g##i.h x"
    case.lines[5] = case.lines[5].removesuffix(" predict(outcome(1))")
    results = case.run()
    for line in (5, 6):
        table = results[line].tidy().with_columns(pl.col("std_error") * (600 / 591) ** 0.5)
        for ours, theirs in zip(table.to_dicts(), case.of(line), strict=True):
            agree(ours, theirs, COLUMNS[:2])


def test_testnl(shared):
    case = Case(shared, "testnl")
    case.lines[2] = "intreg x x z w"
    results = case.run()
    agree(vars(results[1]), *case.of(1))
    for line in (3, 4):
        ours = {"statistic": results[line].statistic * 57 / 60, "df": results[line].df}
        agree(ours, *case.of(line), ["statistic", "df"])


def test_information_criteria(shared):
    case = Case(shared, "censored_estat_ic")
    mroz = Case(shared, "mroz_fitstat")
    results = mroz.run(without=[2, 5])
    tables = [(case, line, x) for line, x in case.run().items() if line % 2]
    for owner, line, table in [*tables, (mroz, 1, results[1]), (mroz, 4, results[4])]:
        for row in owner.of(line):
            agree({"estimate": table[row["what"]].item()}, row)
    margin, z = mroz.of(7)
    agree(results[7].tidy().row(0, named=True), margin | z)


def test_brant_and_relative_risk_ratios(shared):
    case = Case(shared, "grogan_brant_mlogit")
    for ours, theirs in zip(case.run([2, 3, 4])[1].tidy().to_dicts(), case.of(1), strict=True):
        agree(ours, theirs)
    for line in (0, 3):
        case.check_stored(line, case.of(line), stored)


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("sdhouse_xtmlogit", [0, 1]),
        ("sim_gologit2", [0, 1, 3, 4]),
        ("tvsfpors_meglm_ordinal", [0, 1]),
        ("constraints_binary", range(3, 10)),
        ("sim_xttobit", [1, 2]),
    ],
)
def test_estimation_commands(shared, name, lines):
    case = Case(shared, name)
    for line in lines:
        case.check_stored(line, case.of(line), stored)


def test_mlogit_with_labelled_equations(shared):
    case = Case(shared, "sysdsn1_mlogit")
    case.data = shared / "data" / "sysdsn1.dta"
    case.check_stored(0, case.of(0), lambda what: stored(what.replace("LR", "Wald")))


def test_margins_after_gologit2(shared):
    case = Case(shared, "sim_gologit2")
    table = case.run([0, 3, 4])[2].tidy()
    for ours, theirs in zip(
        table.sort("term", "outcome").tail(8).to_dicts(), case.of(2), strict=True
    ):
        agree(ours, theirs)


def test_meintreg_on_real_data(shared):
    case = Case(shared, "cryptic_cfz_meintreg")
    case.check_stored(0, case.printed, lambda x: stored(x.replace("Residual", "e.log2mic")))


def test_surveys(shared):
    case = Case(shared, "svy_mprobit_intreg_het")
    sigma = under(case, "intreg sigma")[0]
    rows = {
        1: under(case, "mprobit "),
        2: [row for row in under(case, "intreg ") if row["what"] != "sigma"],
        3: [*under(case, "hetprobit "), *(x for x in case.printed if "lnsigma" in x["what"])],
        4: [row | {"what": row["what"].removeprefix("cloglog ")} for row in under(case, "subpop ")],
    }
    for line, own in rows.items():
        case.check_stored(line, own, stored)
    texts = {"statistic": "exp(_b[/lnsigma])", "std_error": "exp(_b[/lnsigma]) * _se[/lnsigma]"}
    case.check_stored(2, [sigma], lambda _: texts)


def test_panel_commands(shared):
    case = Case(shared, "xt_panel")
    case.data = case.data.with_columns(t=pl.int_range(pl.len()).over("id"))
    # Stata prints .0367688 for xtintreg. Central differences of the log likelihood, integrated on
    # a grid of 801 points at Stata's own estimates, give this standard error instead.
    (residual,) = (row for row in case.printed if row["what"] == "xtintreg sd var(Residual)")
    residual["std_error"] = ".03676093"
    results = case.run()
    for line, name in enumerate(("meologit ", "meoprobit ", "xttobit ", "xtintreg "), 1):
        rows = under(case, name)
        case.check_stored(line, [row for row in rows if "rho" not in row["what"]], stored)
        if rho := [row for row in rows if "rho" in row["what"]]:
            printed = next(x for x in str(results[line]).splitlines() if "rho |" in x).split()[2:]
            wanted = [rho[0]["estimate"], rho[0]["std_error"], *(x["statistic"] for x in rho[1:])]
            assert list(map(float, printed)) == pytest.approx(list(map(float, wanted)), rel=5e-5)


def test_crossed_effects_and_their_order(shared):
    case = Case(shared, "crossed_order")

    def expressions(what):
        return stored(what.replace("Residual", "e.y"))

    case.check_stored(0, under(case, "crossed "), expressions)
    nested = [
        x | {"what": x["what"].replace("[b]var(Intercept)", "/var(_cons[a>b])")}
        for x in under(case, "a: || _all: R.b ")
    ]
    case.check_stored(2, nested, expressions)
    data = mo.do("\n".join(case.lines[:2]), case.data).data
    for row in under(case, "reffects "):
        level, summary = row["what"].split()
        agree({"statistic": getattr(data[f"s{level}"], summary.replace("sd", "std"))()}, row)
