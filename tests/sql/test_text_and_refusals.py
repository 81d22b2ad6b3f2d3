"""Names and labels stay text, and a query refuses what it cannot give."""

import sys
from dataclasses import make_dataclass, replace

import numpy as np
import polars as pl
import pytest

import databases
import mixedord as mo
from invented import invent, sample_frame
from mixedord.design.info import Expr
from mixedord.families import FAMILIES
from mixedord.formula.tokens import quote_name
from mixedord.predict.request import PredictionRequest
from mixedord.predict.statistics import StatisticDefinition
from mixedord.sql import select
from mixedord.sql.dialects import DuckDB
from mixedord.sql.program import SqlCompiler
from mixedord.sql.query import Query
from mixedord.sql.select import to_sql

DATA = sample_frame()
FIT = invent("y ~ x + text + C(n) + (1 | school/class)", DATA, link="logit")
TEXTS = [
    *("O'Brien", "''", 'say "no"', "back\\", "\\'", "\\n", "two\nlines", "tab\there", "\r"),
    *("a; b", "-- note", "/* note */", "$$", "$1", "?", ":name", "%s", "100%", "{0}", "a|b", "a,b"),
    *("@0@", "v1", "NULL", "select", " padded ", "é", "e\u0301x", "日本", "🙂", "a.b", "\x01"),
]


def cycled(values):
    return pl.Series(values).gather(np.arange(DATA.height) % len(values))


@pytest.mark.parametrize("count", [12, len(TEXTS)], ids=["in a CASE", "in a table"])
@pytest.mark.parametrize("right", ["k", "(1 | k)"])
def test_levels_and_ids_stay_text(database, right, count):
    for start in range(0, len(TEXTS), count):
        data = DATA.with_columns(k=cycled([*TEXTS[start : start + count], ""]))
        found = database.agrees(invent(f"y ~ {right}", data), data[:40], new_groups="error")
        assert found["pr_10"].n_unique() == data["k"].drop_nulls().n_unique()


def test_outcome_labels_stay_text(database):
    labels = [*TEXTS, "Select"]
    data = DATA.with_columns(y=cycled(labels))
    fit = invent("y ~ x", data, order=labels)
    assert database.agrees(fit, data[:40]).columns == [f"pr_{label}" for label in labels]
    database.agrees(fit, data[:40], "density")
    for low, high in zip(TEXTS[::2], TEXTS[1::2], strict=True):
        two = invent("y ~ x", DATA.with_columns(y=cycled([low, high])), order=[low, high])
        found = database.agrees(two, pl.DataFrame({"x": [-99.0, 99.0]}), "class")
        assert set(found["class"]) == {low, high}


@pytest.mark.parametrize("labels", [[1, 20], [-0.5, 2.0], [False, True], ["1", "02"]], ids=str)
def test_a_class_keeps_its_type(database, labels):
    fit = invent("y ~ x", DATA.with_columns(y=cycled(labels)), order=labels)
    found = database.predict(fit, pl.DataFrame({"x": [-99.0, 99.0]}), "class")["class"]
    assert set(map(repr, found)) == set(map(repr, labels))


def test_column_and_table_names_stay_text(database):
    # The last are names that the query uses for its own values.
    names = [*TEXTS, "source", "k", "stage0", *(f"v{k}" for k in range(2, 400))]
    random = np.random.default_rng(0)
    data = DATA.select("y", g=pl.int_range(pl.len()) % 40).with_columns(
        pl.Series(name, random.normal(size=DATA.height)) for name in names
    )
    right = " + ".join(map(quote_name, names[: len(TEXTS) + 3]))
    fit = invent(f"y ~ {right} + (1 | g)", data)
    wanted = database.agrees(fit, data[:5])
    for table in ('it\'s a "table"; --', "a.b", "source", "stage0"):
        database.load(table, data[:5])
        found = database.fetch(to_sql(fit, [table], database.dialect, keep=names))
        assert found.equals(data[:5].select(names).hstack(wanted))


def test_a_table_in_a_schema(database):
    wanted = database.agrees(FIT, DATA[:3])
    database.connection.execute('CREATE SCHEMA "My data"')
    database.connection.execute('CREATE TABLE "My data".rows AS SELECT * FROM scored')
    assert database.fetch(to_sql(FIT, "My data.rows", database.dialect)).equals(wanted)


@pytest.mark.parametrize(
    "setting",
    [
        "standard_conforming_strings = off",
        "DateStyle = 'German'",
        "TimeZone = 'Asia/Tokyo'",
        "extra_float_digits = 0",
    ],
)
def test_the_settings_of_a_session_change_nothing(postgres, setting):
    days = pl.Series(range(5)).cast(pl.Date)
    instants = days.cast(pl.Datetime).dt.replace_time_zone("Europe/Paris")
    data = DATA.with_columns(k=cycled(TEXTS), day=cycled(days), instant=cycled(instants))
    postgres.connection.execute(f"SET {setting}")
    try:
        postgres.agrees(invent("y ~ x + k + C(day) + C(instant)", data), data[:40])
    finally:
        postgres.connection.execute("RESET ALL")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"text": "d"}, {}, "'text' = d, but the fit knows only .* 'a', 'b', 'c'"),
        ({"n": 2.5}, {}, "'n' = 2.5, but"),
        ({"school": 8}, {"new_groups": "error"}, "'school' = 8, a group of 'school'"),
        ({"class": "z"}, {"new_groups": "error"}, "'class' = z, a group of 'school>class'"),
        ({"x": np.inf}, {}, "(?i)'x' = inf.*, which is not finite"),
        ({"x": "1,5"}, {}, "1,5"),
    ],
)
def test_a_bad_value_stops_the_query(database, change, options, message):
    frame = DATA[:3].with_columns(pl.lit(value).alias(name) for name, value in change.items())
    with pytest.raises(database.error, match=message):
        database.predict(FIT, frame, **options)


def test_an_infinite_value_with_a_finite_prediction(database):
    fit = invent("y ~ I(x > 0) + exp(-w)", DATA)
    found = database.agrees(
        fit, pl.DataFrame({"x": [np.inf, -np.inf], "w": [1, np.inf]}, strict=False)
    )
    assert found.null_count()[0, 0] == 0


def test_new_levels_and_empty_cells(database):
    inside = (pl.col("text") == "a") & (pl.col("size") == "L")
    fit = invent("y ~ text * size", DATA.filter(~inside))
    with pytest.raises(database.error, match="a cell of text:size in which the fit had no rows"):
        database.predict(fit, DATA)
    rows = DATA.with_columns(pl.col("text").replace("c", "d"))
    found = database.agrees(fit, rows, new_levels="null")
    assert found["pr_10"].null_count() == len(rows.filter(inside | (pl.col("text") == "d")))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dialect": "sqlite"}, "duckdb"),
        ({"statistic": "stdp"}, "SQL cannot express standard errors"),
        ({"table": ""}, "must be a name"),
        ({"table": []}, "table= is empty"),
        ({"table": DATA}, "must be a name"),
        ({"table": "a\0"}, "NUL"),
        ({"keep": [1]}, "must be a name"),
        ({"keep": "pr_10"}, "Two columns would be named 'pr_10'"),
        ({"keep": "X"}, "cannot tell the columns 'X' and 'x' apart"),
        ({"keep": "é" * 32, "dialect": "postgres"}, "would cut the name"),
        ({"keep": [f"c{k}" for k in range(1600)], "dialect": "postgres"}, "allows 1,600"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(mo.ModelError, match=message):
        to_sql(FIT, **{"table": "rows", "dialect": "duckdb"} | arguments)


@pytest.mark.parametrize("dialect", ["duckdb", "postgres"])
@pytest.mark.parametrize("count", [2, 30])
def test_no_query_can_hold_a_nul(dialect, count):
    fit = invent("y ~ (1 | k)", DATA.with_columns(k=cycled([f"\0{k}" for k in range(count)])))
    with pytest.raises(mo.ModelError, match="NUL"):
        to_sql(fit, "rows", dialect)


def test_too_many_unordered_outcomes():
    fit = invent("k ~ x", DATA.with_columns(k=cycled(range(31))), "unordered")
    with pytest.raises(mo.ModelError, match="the limit is 30"):
        to_sql(fit, "rows", "duckdb")


def test_an_unknown_operation_or_link_is_refused():
    compiler = SqlCompiler(FIT.design, "error", Query(DuckDB()))
    with pytest.raises(mo.ModelError, match="cannot express the operation 'gamma'"):
        compiler.number(Expr("gamma", (Expr("col", text="x"),)))
    with pytest.raises(mo.ModelError, match="cannot express the operation 'wavelet'"):
        compiler.program.wavelet(0)
    for fit in (FIT, invent("choice ~ x", DATA, "unordered"), invent("v ~ x", DATA, "interval")):
        with pytest.raises(mo.ModelError, match="cannot express"):
            to_sql(replace(fit, link="cauchit"), "rows", "duckdb", "density")


def test_an_unknown_statistic_is_refused(monkeypatch):
    statistics = FAMILIES["ordered"].statistics
    monkeypatch.setitem(statistics, "entropy", statistics["class"])
    monkeypatch.setitem(statistics, "pr", statistics["pr"]._replace(function="tempered"))
    for name in ("entropy", "pr"):
        with pytest.raises(mo.ModelError, match=f"cannot express statistic='{name}'"):
            to_sql(FIT, "rows", "duckdb", name)


@pytest.mark.parametrize(
    ("maker", "record"), [("check_request", PredictionRequest), ("define", StatisticDefinition)]
)
def test_an_unknown_part_of_a_prediction_is_refused(monkeypatch, maker, record):
    frozen = record is PredictionRequest
    wider = make_dataclass("Wider", [("doubled", bool, False)], bases=(record,), frozen=frozen)
    make = getattr(select, maker)
    monkeypatch.setattr(select, maker, lambda *given: wider(**vars(make(*given)), doubled=True))
    with pytest.raises(mo.ModelError, match="cannot express"):
        to_sql(FIT, "rows", "duckdb")


def test_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sqlglot.expressions", None)
    with pytest.raises(mo.MixedordError, match=r"mixedord\[sql\]"):
        to_sql(FIT, "rows", "duckdb")


@pytest.mark.parametrize(("ci", "outcome"), [("true", pytest.fail), ("false", pytest.skip)])
def test_a_missing_server_is_never_passed_over_in_ci(monkeypatch, tmp_path, ci, outcome):
    monkeypatch.setenv("CI", ci)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(databases, "DEBIAN_FOLDER", tmp_path)
    with pytest.raises(outcome.Exception):
        databases.postgres_programs()
