import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mixedord as mo
from mixedord.cli import main

pytestmark = pytest.mark.filterwarnings("default::mixedord.MixedordWarning")

STUDENTS = mo.datasets.students(400).with_row_index("id")
COMMAND = "meologit grade pretest i.program || school:"
FIT = mo.stata(COMMAND, STUDENTS)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command among students.parquet and model.json; gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    STUDENTS.write_parquet("students.parquet")
    FIT.save("model.json")

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_the_stata_manuals_mprobit_table_from_its_stata_file(run, shared):
    command = "mprobit insure age male nonwhite i.site"
    status, table, _ = run("fit", shared / "data" / "sysdsn1.dta", command)
    words = " ".join(table.replace("|", " ").split())
    assert status == 0
    for phrase in ("Indemnity (base outcome)", "Prepaid age -0.009853", "-534.52833", "= 40.18"):
        assert phrase in words


@pytest.mark.parametrize("format", ["text", "markdown", "latex", "html"])
def test_fit_and_show_print_the_librarys_table(run, format):
    expected = (0, FIT.summary(format=format) + "\n", "")
    assert (
        run("fit", "students.parquet", COMMAND, "--save", "a.json", "--format", format) == expected
    )
    assert run("show", "a.json", "--format", format) == expected


def test_json_and_csv_hold_the_unrounded_estimates(run):
    document = json.loads(run("fit", "students.parquet", f"{COMMAND}, or", "--format", "json")[1])
    assert (document["loglik"], document["exponentiated"]) == (FIT.loglik, True)
    assert_frame_equal(pl.DataFrame(document["parameters"]).drop("status"), FIT.tidy(True))
    text = run("show", "model.json", "--format", "csv", "--exponentiate", "--level", 0.9)[1]
    assert_frame_equal(pl.read_csv(io.StringIO(text)), FIT.tidy(True, 0.9))


def test_what_stata_holds_in_memory_comes_as_flags(run):
    STUDENTS.write_csv("students.csv", separator=":")
    status, table, _ = run(
        "fit", "students.csv", "meologit grade L.pretest hours || school:, cov(fixed(M)) constr(1)",
        "--separator", ":", "--order", *"FDCBA", "--constraint", "hours = 0.25",
        "--matrix", "M=0.75", "--panel", "school", "--time", "id", "--format", "csv",
    )  # fmt: skip
    found = {row["name"]: float(row["estimate"]) for row in csv.DictReader(io.StringIO(table))}
    assert status == 0 and len(found) == 7
    assert (found["hours"], found["[school]var(Intercept)"]) == pytest.approx((0.25, 0.75))


def test_a_survey_design_comes_as_flags(run):
    flags = ("--psu", "school", "--strata", "stratum", "--weight", "weight")
    design = mo.Survey(psu="school", strata="stratum", weight="weight")
    expected = mo.ologit("grade ~ pretest", STUDENTS, survey=design)
    assert run("fit", "students.parquet", "svy: ologit grade pretest", *flags)[1] == f"{expected}\n"


@pytest.mark.parametrize("format", ["text", "json", "csv"])
def test_a_prefix_that_gives_a_frame(run, format):
    arguments = ("fit", "students.parquet", "by female: ologit grade pretest", "--format", format)
    status, table, _ = run(*arguments)
    assert status == 0 and table.count("pretest") == 4
    assert "nothing was saved" in run(*arguments, "--save", "a.json")[2]


def test_a_fit_that_does_not_converge_has_its_own_status(run):
    status, table, errors = run("fit", "students.parquet", f"{COMMAND}, iterate(1)", "--save", "a")
    assert status == 3 and table.startswith("Warning") and "mixedord: warning:" in errors
    assert "did not converge" in run("score", "a", "students.parquet", "-o", "out.csv")[2]


@pytest.mark.parametrize("suffix", ["parquet", "arrow", "csv", "tsv"])
def test_score_writes_the_librarys_predictions(run, suffix):
    STUDENTS.drop("grade").write_csv("new.csv")
    assert run("score", "model.json", "new.csv", "-o", f"out.{suffix}", "--keep", "id") == (
        0,
        "",
        "",
    )
    expected = STUDENTS.select(pl.col("id").cast(pl.Int64)).hstack(FIT.predict(STUDENTS))
    assert_frame_equal(mo.read(f"out.{suffix}"), expected)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--statistic class", {"statistic": "class"}),
        ("--outcome A F --se", {"outcome": ["A", "F"], "se": True}),
        ("--effects marginal", {"effects": "marginal"}),
        ("--new-groups zero", {"new_groups": "zero"}),
    ],
)
def test_prediction_options(run, flags, options):
    new = STUDENTS.with_columns(pl.col("school") + 1)
    new.write_parquet("new.parquet")
    assert run("score", "model.json", "new.parquet", "-o", "out.parquet", *flags.split())[0] == 0
    assert_frame_equal(pl.read_parquet("out.parquet"), FIT.predict(new, **options))


def test_bounds_and_offsets(run):
    incomes = mo.datasets.incomes(200)
    incomes.write_parquet("incomes.parquet")
    fit = mo.intreg("interval(low, high) ~ age + offset(education)", incomes)
    fit.save("a.json")
    flags = ("--statistic", "ystar", "--bounds", "-5", "capped", "--no-offset")
    run("score", "a.json", "incomes.parquet", "-o", "out.parquet", *flags)
    expected = fit.predict(incomes, "ystar", bounds=(-5, "capped"), offset=False)
    assert_frame_equal(pl.read_parquet("out.parquet"), expected)


@pytest.mark.parametrize("by_code", [True, False])
def test_a_stata_file_is_scored_by_code_or_by_label_as_it_was_fitted(run, by_code):
    coded = STUDENTS.select(pl.col("grade", "program", "female").to_physical().cast(pl.Int8) * 2)
    labels = {"program": {0: "plain", 2: "tutored", 4: "online"}, "female": {0: "No", 2: "Yes"}}
    pd.DataFrame(coded.to_dict(as_series=False)).to_stata("a.dta", value_labels=labels)
    if by_code:
        fit, data = mo.stata("ologit grade female i.program", "a.dta"), coded
    else:
        fit, data = mo.ologit("grade ~ female + program", mo.read("a.dta")), mo.read("a.dta")
    fit.save("a.json")
    assert run("score", "a.json", "a.dta", "-o", "out.arrow", "--keep", "female")[0] == 0
    assert_frame_equal(mo.read("out.arrow"), mo.read("a.dta")[["female"]].hstack(fit.predict(data)))


def test_kept_text_is_safe_in_a_spreadsheet(run):
    STUDENTS[:3].with_columns(id=pl.Series(["=1+1", "007", "-5"])).write_csv("new.csv")
    run("score", "model.json", "new.csv", "-o", "out.csv", "--keep", "id")
    assert [row[0] for row in csv.reader(Path("out.csv").read_text().splitlines())] == [
        "id", "'=1+1", "007", "-5",
    ]  # fmt: skip


def test_a_failure_leaves_the_old_output_whole(run):
    Path("out.csv").write_text("old")
    STUDENTS.with_columns(pl.col("program").cast(pl.String).replace("online", "new")).write_csv(
        "a.csv"
    )
    before = set(os.listdir())
    status, _, errors = run("score", "model.json", "a.csv", "-o", "out.csv")
    assert status == 1 and "'new'" in errors and "--new-levels" in errors
    assert errors.count("\n") == 1
    assert (Path("out.csv").read_text(), set(os.listdir())) == ("old", before)
    assert run("score", "model.json", "a.csv", "-o", "out.csv", "--new-levels", "null")[0] == 0
    assert pl.read_csv("out.csv").height == 400


def test_progress_counts_rows(run):
    assert (
        "Scoring" in run("score", "model.json", "students.parquet", "-o", "a.csv", "--progress")[2]
    )


SCORE = ("score", "model.json", "students.parquet", "-o")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ((), 2, "required"),
        (("fit", "students.parquet"), 2, "COMMAND"),
        (("fit", "students.parquet", COMMAND, "--matrix", "M=a"), 2, "not a matrix"),
        (("fit", "student.parquet", COMMAND), 1, "Did you mean 'students.parquet'"),
        (("fit", "students.parquet", "ologit grade pretst"), 1, "Did you mean 'pretest'"),
        (("fit", "students.parquet", COMMAND, "--sheet", "a"), 1, "--sheet= does not apply"),
        (("fit", "students.parquet", COMMAND, "--save", "no/a.json"), 1, "no folder"),
        (("fit", "students.parquet", COMMAND, "--save", "students.parquet"), 1, "also an input"),
        (("fit", "students.parquet", COMMAND, "--psu", "school"), 1, "'svy:'"),
        (("fit", "students.parquet", COMMAND, "--constraint", "pretest=0"), 1, "not used"),
        (("show", "students.parquet"), 1, "not a model file"),
        (("show", "model.json", "--level", "90"), 1, "such as 0.9"),
        ((*SCORE, "students.parquet"), 1, "also an input"),
        ((*SCORE, "out.xlsx"), 1, "must end in"),
        ((*SCORE, "out.csv", "--keep", "idd"), 1, "Did you mean 'id'"),
        ((*SCORE, "out.csv", "--keep", "class", "--statistic", "class"), 1, "Cannot keep 'class'"),
    ],
)
def test_an_error_is_one_message(run, arguments, status, message):
    found, output, errors = run(*arguments)
    assert (found, output, errors.count("\n")) == (status, "", 1)
    assert errors.startswith("mixedord: error:") and message in errors


def test_a_missing_input_column_is_named(run):
    STUDENTS.drop("pretest").write_csv("a.csv")
    assert "no column 'pretest'" in run("score", "model.json", "a.csv", "-o", "out.csv")[2]


@pytest.mark.parametrize("command", [(), ("fit",), ("score",), ("show",)])
def test_help(run, command):
    status, output, _ = run(*command, "--help")
    assert status == 0 and output.startswith(" ".join(["usage: mixedord", *command]))


def test_the_module_runs_in_an_ascii_locale(run):
    mo.ologit("grade ~ größe", STUDENTS.rename({"hours": "größe"})).save("a.json")
    package = str(Path(mo.__file__).parents[1])
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONPATH": package}
    command = [sys.executable, "-m", "mixedord", "show", "a.json"]
    done = subprocess.run(command, env=os.environ | plain, capture_output=True, check=True)
    assert "größe" in done.stdout.decode()


@pytest.mark.parametrize("separator", [",", ";"])
def test_kept_ids_keep_their_digits_in_a_text_file(tmp_path, capsys, separator):
    mo.ologit("grade ~ pretest", mo.datasets.students(200)).save(tmp_path / "model.json")
    text = "id;padded;pretest\n1.10; 2.50;0.5\n1.1;n/a;1.5\nNA;-3.0;0.25\n"
    text = text.replace(";", ",") if separator == "," else text.replace(".", ",")
    (tmp_path / "new.csv").write_text(text)
    model, data, out = (str(tmp_path / name) for name in ("model.json", "new.csv", "out.csv"))
    assert main(["score", model, data, "-o", out, "--keep", "id", "padded"]) == 0
    kept = pl.read_csv(out, infer_schema=False).select("id", "padded")
    assert kept.rows() == [("1.10", "2.50"), ("1.1", None), (None, "-3.0")]
    assert capsys.readouterr().err == ""


def test_do_prints_the_log(run):
    Path("a.do").write_text(f"summarize\n{COMMAND}\n")
    status, out, err = run("do", "a.do", "--data", "students.parquet", "--skip")
    assert (status, err) == (0, "")
    assert out == f"{mo.do(Path('a.do'), STUDENTS, skip=True)}\n"
    assert str(FIT) in out


def test_do_prints_the_log_up_to_an_error(run):
    Path("a.do").write_text("display 6 * 7\nsummarize\n")
    status, out, err = run("do", "a.do")
    assert status == 1
    assert "42" in out
    assert err.startswith("mixedord: error: Line 2: summarize")
    assert "With --skip" in err


def test_do_reports_a_fit_that_did_not_converge(run):
    Path("a.do").write_text("ologit grade pretest, iterate(1)\nologit grade pretest\n")
    assert run("do", "a.do", "--data", "students.parquet")[0] == 3


def test_kept_ids_are_not_merged_in_a_parquet_file(run):
    Path("new.csv").write_text("id,size,pretest\n1.10,2.50,0.5\n1.1,3.25,1.5\n")
    mo.ologit("grade ~ pretest", STUDENTS).save("a.json")
    status, _, errors = run("score", "a.json", "new.csv", "-o", "a.pq", "--keep", "id", "size")
    assert (status, "kept as text" in errors) == (0, True)
    assert pl.read_parquet("a.pq").select("id", "size").rows() == [("1.10", 2.5), ("1.1", 3.25)]


def test_fit_takes_a_formula(run):
    formula = "grade ~ pretest + (1 | school)"
    expected = mo.meoprobit(formula, STUDENTS).summary() + "\n"
    assert run("fit", "students.parquet", "meoprobit", "--formula", formula) == (0, expected, "")
    expected = mo.ologit("grade ~ pretest", STUDENTS, survey=mo.Survey(psu="school")).summary()
    arguments = ("ologit", "--formula", "grade ~ pretest", "--psu", "school")
    assert run("fit", "students.parquet", *arguments) == (0, expected + "\n", "")
    assert "the name of a model" in run("fit", "students.parquet", "read", "--formula", formula)[2]
    assert "--formula" in run("fit", "students.parquet", formula)[2]
