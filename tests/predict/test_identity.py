"""A group or level is the same one by every route, from every kind of file, in any company.

The expected predictions come from a fit to the same rows with plain integer ids.
"""

import gzip
import pickle
import unicodedata
import warnings
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import mixedord as mo
from mixedord.cli import main
from mixedord.design.encode import encode
from mixedord.sklearn import MixedClassifier

pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")

PARIS = ZoneInfo("Europe/Paris")
FAMILIES = {
    "decimals": ["1.1", "1.10", "1.100", "2", "2.0", "1e3", "1000", "A1", "-0", "0"],
    "zeros": ["007", "07", "7", "0", "00", "12345678901234567890123", "x"],
    "missing": ["None", "NA", ".", "n/a", "null", "NaN", "inf", ".a", "1", "2", "3 or more"],
    "booleans": ["TRUE", "FALSE", "true", "UNSURE", "1", "0"],
    "marks": ["1,5", "1.500", "a;b", 'say "no"', " padded ", "Zoe\u0308", "é", "2020-01-01"],
    "integers": [-1, 0, 1, 10, 1000, 2**31, 2**53 + 1, 2**53 + 2],
    "fractions": [0.1, 0.5, 1.0, 1.1, 1.125, -2.5, 1e-7],
    "dates": [date(2020, 1, 1) + timedelta(40 * k) for k in range(6)],
    "times": [datetime(2020, 1, 1) + timedelta(hours=12 * k) for k in range(6)],
    "zoned": [datetime(2020, 3, 27, tzinfo=PARIS) + timedelta(days=k) for k in range(6)],
    "clock": [time(8 + k, 30) for k in range(6)],
}
FORMULAS = {"group": "y ~ x + (1 | k)", "level": "y ~ x + C(k)"}


def ratings(count, seed=0):
    """Rows whose `k` is a position below `count`."""
    random = np.random.default_rng(seed)
    k = np.arange(30 * count) % count
    x = random.normal(size=len(k)).round(3)
    latent = x + np.linspace(-1.5, 1.5, count)[k] + random.logistic(size=len(k))
    return pl.DataFrame({"y": np.digitize(latent, [-1, 1]), "x": x, "k": k})


def quiet_fit(formula, data):
    with warnings.catch_warnings(action="ignore"):  # of ids that differ only by case
        return mo.ordinal(formula, data)


def in_memory(fit, frame):
    """Pr(y = 0) by each route that takes a frame."""
    score = fit.scorer()
    expr = pickle.loads(pickle.dumps(fit.expr())).struct.field("pr_0")
    return {
        "predict": fit.predict(frame)["pr_0"],
        "expr": frame.lazy().select(expr).collect(engine="streaming").to_series(),
        "lists": score(frame.to_dict(as_series=False))["pr_0"],
        "rows": [score(row)["pr_0"] for row in frame.iter_rows(named=True)],
    }


def scored(fit, path, *flags):
    """Pr(y = 0) from `mixedord score`."""
    model = path.with_name("model.json")
    output = path.with_name("scored.parquet")
    fit.save(model)
    assert main(["score", str(model), str(path), "-o", str(output), *flags]) == 0
    return pl.read_parquet(output)["pr_0"]


def files_of(frame, folder):
    """The frame in each format that can hold it, with the flags that the file needs."""
    dtype = frame["k"].dtype
    frame.write_parquet(folder / "a.parquet")
    frame.write_ipc(folder / "a.arrow")
    frame.write_csv(folder / "a.csv")
    frame.write_csv(folder / "a.tsv", separator="\t", quote_style="non_numeric")
    frame.write_csv(folder / "comma.csv", separator=";", decimal_comma=True)
    (folder / "wide.txt").write_text(frame.write_csv(), encoding="utf-16")
    found = dict.fromkeys(("a.parquet", "a.arrow", "a.csv", "a.tsv", "wide.txt"), ())
    (folder / "a.csv.gz").write_bytes(gzip.compress(frame.write_csv().encode()))
    found["a.csv.gz"] = ()
    found["comma.csv"] = ("--decimal", ",")
    if dtype in (pl.Date, pl.Time, pl.Datetime("us")):
        book = openpyxl.Workbook()
        for row in (frame.columns, *frame.rows()):
            book.active.append(row)
        book.save(folder / "a.xlsx")
        found["a.xlsx"] = ()
    if dtype in (pl.String, pl.Float64):
        table = pd.DataFrame(frame.to_dict(as_series=False))
        table.to_stata(folder / "a.dta", write_index=False, version=118)
        table.to_excel(folder / "a.xlsx", index=False)
        found["a.xlsx"] = ()
        if dtype != pl.String or not frame["k"].str.ends_with(" ").any():  # these formats trim
            pyreadstat.write_sav(table, folder / "a.sav")
            found |= {"a.dta": (), "a.sav": ()}
    return found


@pytest.mark.parametrize("role", FORMULAS)
@pytest.mark.parametrize("family", FAMILIES)
def test_all_routes_and_files_agree_on_awkward_values(family, role, tmp_path):
    values = pl.Series(FAMILIES[family])
    random = np.random.default_rng(list(f"{family} {role}".encode()))
    numbered = ratings(len(values))
    data = numbered.with_columns(k=values.gather(numbered["k"]))
    wanted = quiet_fit(FORMULAS[role], numbered).predict()["pr_0"]
    fit = quiet_fit(FORMULAS[role], data)
    with warnings.catch_warnings(action="ignore"):
        model = MixedClassifier(FORMULAS[role].removeprefix("y ~")).fit(data.drop("y"), data["y"])
    # Few values in a file are what would mislead a guess at its types.
    for size in (1, 2, len(values)):
        rows = random.choice(len(values), size, replace=False)
        batch = data[rows].drop("y")
        found = in_memory(fit, batch)
        found["pandas"] = fit.predict(pd.DataFrame(batch.to_dict(as_series=False)))["pr_0"]
        found["augment"] = fit.augment(batch.lazy()).collect()["pr_0"]
        found["scikit-learn"] = model.predict_proba(batch.to_pandas())[:, 0]
        for name, flags in files_of(batch, tmp_path).items():
            found[name] = scored(fit, tmp_path / name, *flags)
        for route, probabilities in found.items():
            assert_allclose(probabilities, wanted[rows], atol=1e-5, err_msg=f"{route}: {batch}")


@pytest.mark.parametrize("role", FORMULAS)
@pytest.mark.parametrize("family", FAMILIES)
def test_databases_agree_on_awkward_values(database, family, role):
    values = pl.Series(FAMILIES[family])
    numbered = ratings(len(values))
    data = numbered.with_columns(k=values.gather(numbered["k"]))
    wanted = quiet_fit(FORMULAS[role], numbered).predict()["pr_0"][: len(values)]
    fit = quiet_fit(FORMULAS[role], data)
    for batch in (data[: len(values)], data[: len(values)].cast({"k": pl.String})):
        assert_allclose(database.agrees(fit, batch)["pr_0"], wanted, atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_databases_take_the_same_values_for_new(database, family):
    values = pl.Series(FAMILIES[family])
    numbered = ratings(len(values) // 2)
    fit = quiet_fit(FORMULAS["level"], numbered.with_columns(k=values[::2].gather(numbered["k"])))
    for others in FAMILIES.values():
        batch = pl.DataFrame({"x": 0.0, "k": others})
        database.agrees(fit, batch, new_levels="null")


@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        ([1, 2, 30], ["1.0", "+2", "3e1"]),
        (["1.10", "2.50", "A"], [1.1, 2.5]),
        (["TRUE", "FALSE", "UNSURE"], [True, False]),
        ([True, False], ["TRUE", "false"]),
        (["Zoe\u0308", "é"], [unicodedata.normalize("NFC", "Zoe\u0308"), "e\u0301"]),
        (FAMILIES["zoned"], [x.astimezone(UTC) for x in FAMILIES["zoned"]]),
        (FAMILIES["zoned"], [str(x.astimezone(ZoneInfo("Asia/Tokyo"))) for x in FAMILIES["zoned"]]),
        (FAMILIES["times"], [x.replace(tzinfo=UTC) for x in FAMILIES["times"]]),
        (FAMILIES["dates"], [f"{x} 00:00:00.000" for x in FAMILIES["dates"]]),
        ([timedelta(1), timedelta(hours=3)], [pd.Timedelta(days=1), pd.Timedelta(hours=3)]),
        ([timedelta(hours=h) for h in (3, 13, -30.0001)],) * 2,
        ([1e-120, 1e100, 1e20], [1e-120, 1e100, 1e20]),
    ],
)
@pytest.mark.parametrize("role", FORMULAS)
def test_other_spellings_of_a_value(database, fitted, given, role):
    numbered = ratings(len(fitted))
    fit = quiet_fit(FORMULAS[role], numbered.with_columns(k=pl.Series(fitted)[numbered["k"]]))
    wanted = fit.predict()["pr_0"][: len(given)]
    batch = numbered[: len(given)].with_columns(k=pl.Series(given))
    for route, probabilities in in_memory(fit, batch).items():
        assert_allclose(probabilities, wanted, rtol=1e-12, err_msg=route)
    database.agrees(fit, batch)
    assert_allclose(fit.scorer()({"x": batch["x"], "k": given})["pr_0"], wanted, rtol=1e-12)
    if role == "level":
        at = [fit.margins(at={"k": k}).tidy()["estimate"] for k in (given[1], fitted[1])]
        assert_allclose(*at)


@pytest.mark.parametrize(
    ("fitted", "given", "message"),
    [
        (["1.1", "1.10", "A"], 1.1, "'1.1', '1.10', and is taken as '1.1'"),
        (["007", "100"], 7, "'007', and is taken as a new value"),
        ([2, 3], "02", "fitted 2, and is taken as a new value"),
        (FAMILIES["zoned"], datetime(2020, 3, 26, 23), "taken to be in UTC"),
    ],
)
def test_a_guess_is_said_once(fitted, given, message):
    numbered = ratings(len(fitted))
    fit = quiet_fit(FORMULAS["group"], numbered.with_columns(k=pl.Series(fitted)[numbered["k"]]))
    score = fit.scorer()
    row = {"x": 0.0, "k": given}
    for route in (lambda: fit.predict(pl.DataFrame([row])), lambda: [score(row), score(row)]):
        with pytest.warns(mo.MixedordWarning, match=message) as said:
            route()
        assert len(said) == 1


def test_a_stray_id_in_a_file_changes_no_other_row(tmp_path):
    numbered = ratings(4)
    fit = mo.meologit("y ~ x + (1 | k)", numbered)
    cells = ["1.0", "2", "new", "n/a", "-99.0", "3"]
    (tmp_path / "a.csv").write_text("x,k\n" + "".join(f"01,{cell}\n" for cell in cells))
    wanted = fit.predict(pl.DataFrame({"x": 1.0, "k": [1, 2, 99, None, None, 3]}))["pr_0"]
    assert_allclose(scored(fit, tmp_path / "a.csv", "--missing", "n/a", "-99"), wanted)


def test_text_panels_are_kept_apart(tmp_path):
    data = ratings(2).with_columns(
        k=pl.Series(["1.1", "1.10"] * 30), t=pl.int_range(60) // 2 + pl.col("k") * 30
    )
    fit = mo.ologit("y ~ lag(x)", data, panel="k", time="t")
    data.write_csv(tmp_path / "a.csv")
    assert_allclose(scored(fit, tmp_path / "a.csv"), fit.predict()["pr_0"])


LABELS = {
    "words": {1: "North", 2: "None", 3: "NA", 5: "Other", 8: "Other", 9: "Unused"},
    "years": {1: "2001", 2: "2002", 3: "2003", 5: "2005", 8: "13"},
}
CODES = pl.Series([1, 2, 3, 5, 8, 13], dtype=pl.Int32)  # the last has no label


def labelled_file(folder, labels, codes=CODES):
    data = ratings(len(codes))
    data = data.with_columns(k=codes[data["k"]])
    table = pd.DataFrame({name: data[name].to_numpy() for name in data.columns})
    table.to_stata(folder / "a.dta", write_index=False, value_labels={"k": labels}, version=118)
    return folder / "a.dta"


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize(
    ("by_code", "model"),
    [
        (True, "meologit y x || k:"),
        (True, "ologit y x i.k"),
        (True, "ologit y x k"),
        (False, "y ~ x + (1 | k)"),
        (False, "y ~ x + C(k)"),
    ],
)
def test_codes_and_labels_stand_for_each_other(labels, by_code, model, tmp_path):
    path = labelled_file(tmp_path, LABELS[labels])
    forms = {"labels": mo.read(path), "codes": mo.read(path, labels=False)}
    fit = mo.stata(model, path) if by_code else quiet_fit(model, forms["labels"])
    wanted = fit.predict()["pr_0"]
    margins = fit.margins(effects="conditional").tidy()["estimate"]
    fit.save(tmp_path / "saved.json")
    fit = mo.load(tmp_path / "saved.json")
    assert_allclose(scored(fit, path), wanted)
    for form, frame in forms.items():
        for route, probabilities in in_memory(fit, frame[:12]).items():
            assert_allclose(probabilities, wanted[:12], err_msg=f"{form} by {route}")
        assert_allclose(fit.margins(data=frame, effects="conditional").tidy()["estimate"], margins)
        assert encode(fit._results.design, frame).count == len(frame)
        # In a text file, a number cannot be told to be a label where quantities were fitted.
        if (labels, form, model) != ("years", "labels", "ologit y x k"):
            for rows in ([1], [2, 5], [0, 1, 2, 3, 4, 5]):
                frame[rows].write_csv(tmp_path / "some.csv")
                assert_allclose(scored(fit, tmp_path / "some.csv"), wanted[rows], err_msg=form)


@pytest.mark.parametrize("labels", [*LABELS.values(), {1: "0", 2: "1", 3: "2", 5: "3+", 9: "5"}])
def test_codes_and_labels_in_a_database(database, labels, tmp_path):
    path = labelled_file(tmp_path, labels)
    labelled = mo.read(path)
    with warnings.catch_warnings(action="ignore"):
        fits = [mo.stata(f"meologit y x {k}", path) for k in ("|| k:", "i.k", "k")]
    for fit in [*fits, quiet_fit(FORMULAS["group"], labelled)]:
        database.agrees(fit, labelled[:6])
        database.agrees(fit, mo.read(path, labels=False)[:6])


def test_a_comparison_with_a_label_takes_codes(tmp_path):
    path = labelled_file(tmp_path, LABELS["words"])
    fit = mo.ologit("y ~ x + I(k == 'North')", mo.read(path))
    codes = mo.read(path, labels=False)
    assert fit.predict(codes).equals(fit.predict())
    assert_allclose(*(fit.margins(at={"k": k}).tidy()["estimate"] for k in (1, "North")))
    columns = [encode(fit._results.design, x).mean.dense[1] for x in (codes, mo.read(path))]
    assert_allclose(*columns)


def test_labels_that_look_like_other_codes(tmp_path, capsys):
    labels = {1: "0", 2: "1", 3: "2", 4: "3+", 5: "4"}
    path = labelled_file(tmp_path, labels, pl.Series([1, 2, 3, 4], dtype=pl.Int32))
    by_code = mo.stata("meologit y x || k:", path)
    wanted = by_code.predict()["pr_0"]
    assert_allclose(by_code.predict(mo.read(path))["pr_0"], wanted)
    new = by_code.predict({"x": [0.0], "k": [99]})
    assert by_code.predict({"x": [0.0], "k": ["4"]}).equals(new)  # the label of 5, never fitted

    (tmp_path / "a.csv").write_text("x,k\n0,1\n0,3+\n")
    with warnings.catch_warnings(action="always"):
        found = scored(by_code, tmp_path / "a.csv")
    assert_allclose(found, by_code.predict({"x": [0.0, 0.0], "k": [1, 4]})["pr_0"])
    assert "read as codes" in capsys.readouterr().err

    by_label = mo.meologit("y ~ x + (1 | k)", mo.read(path))
    assert_allclose(scored(by_label, path), wanted, atol=1e-6)
    with pytest.warns(mo.MixedordWarning, match="Give that column as text"):
        by_label.predict(mo.read(path, labels=False))


def test_codes_are_not_assumed_where_two_files_differ(tmp_path):
    for codes in ([1, 2, 3], [0, 1, 2]):
        labels = dict(zip(codes, ["this", "that", "neither"], strict=True))
        frame = mo.read(labelled_file(tmp_path, labels, pl.Series(codes, dtype=pl.Int32)))
    with pytest.raises(mo.DataError, match="knows only these levels"):
        mo.ologit("y ~ k", frame).predict({"k": [1]})


@pytest.fixture(scope="module")
def students():
    data = mo.datasets.students(400)
    return data, mo.meologit("grade ~ pretest + (1 | school/class)", data)


def test_a_batch_with_no_known_group_is_warned_of(students):
    data, fit = students
    strangers = data.with_columns(pl.col("school") + 1000)
    score = fit.scorer()
    for route in (
        lambda: fit.predict(strangers),
        lambda: strangers.select(fit.expr()),
        lambda: fit.margins(data=strangers, effects="conditional"),
        lambda: [score(strangers.to_dict(as_series=False)) for _ in range(3)],
    ):
        with pytest.warns(mo.MixedordWarning, match="No row has a value of 'school'") as said:
            route()
        assert len(said) == 1
    with pytest.warns(mo.MixedordWarning, match="No row has a value of 'class'"):
        fit.predict(data.with_columns(pl.format("Class {}", "class").alias("class")))


def test_new_groups_among_known_ones_are_no_cause_for_warning(students):
    data, fit = students
    strangers = data.with_columns(pl.col("school") + 1000)
    known_last = fit.predict(pl.concat([strangers, data[:1]]))
    assert known_last[:1].equals(fit.predict(strangers[:1]))
    assert_allclose(known_last[:-1], fit.predict(strangers, effects="marginal"))
    assert fit.scorer()(strangers.row(0, named=True))["pr_A"] == pytest.approx(
        known_last[0, "pr_A"]
    )
    assert fit.predict(data.with_columns(pl.col("class") + 100)).height == len(data)
    assert fit.predict(data.with_columns(school=None))["pr_A"].null_count() == len(data)
