"""The estimators keep scikit-learn's conventions, and give the model functions' numbers."""

import doctest
import pickle
import subprocess
import sys
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.compose import ColumnTransformer
from sklearn.metrics import log_loss
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    cross_val_predict,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import estimator_checks

import mixedord as mo
from mixedord.sklearn import MixedClassifier, MixedRegressor

STUDENTS = mo.datasets.students(600)
GRADES = [*"FDCBA"]
FEATURES = STUDENTS.select("pretest", "hours", "school")
MIXED = "pretest + hours + (1 | school)"
FOLDS = list(KFold(3, shuffle=True, random_state=0).split(STUDENTS))
ESTIMATORS = [
    MixedClassifier(),
    MixedClassifier(alpha=1.0),
    MixedClassifier(model="mlogit"),
    MixedClassifier(model="mprobit"),
    MixedRegressor(),
    MixedRegressor(alpha=1.0),
]


@pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")  # the checks' data are separated
@estimator_checks.parametrize_with_checks(ESTIMATORS)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")
@pytest.mark.parametrize("estimator", [MixedClassifier(), MixedRegressor()], ids=str)
def test_scikit_learns_check_of_column_names(estimator):
    estimator_checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def held_out_log_loss(model, formula, folds):
    """By the model function alone, with each row's probability taken by its label."""
    losses = []
    for train, test in folds:
        predicted = model(formula, STUDENTS[train]).predict(STUDENTS[test])
        own = [predicted[i, f"pr_{grade}"] for i, grade in enumerate(STUDENTS["grade"][test])]
        losses.append(-np.log(own).mean())
    return np.array(losses)


def inputs(kind):
    """X, y, a formula for X, and the options that y needs."""
    text = STUDENTS["grade"].cast(pl.String)
    ordered = pd.Series(pd.Categorical(text.to_list(), GRADES, ordered=True))
    return {
        "polars": (FEATURES, STUDENTS["grade"], MIXED, None),
        "polars text": (FEATURES, text, MIXED, {"order": GRADES}),
        "pandas": (FEATURES.to_pandas(), ordered, MIXED, None),
        "pandas text": (FEATURES.to_pandas(), text.to_pandas(), MIXED, {"order": GRADES}),
        "numpy": (FEATURES.to_numpy(), np.array(text), "x0 + x1 + (1 | x2)", {"order": GRADES}),
    }[kind]


@pytest.mark.parametrize("kind", ["polars", "polars text", "pandas", "pandas text", "numpy"])
def test_log_loss_on_text_labels(kind):
    X, y, formula, options = inputs(kind)
    model = MixedClassifier(formula, options=options)
    wanted = held_out_log_loss(mo.meologit, f"grade ~ {MIXED}", FOLDS)
    assert_allclose(-cross_val_score(model, X, y, cv=FOLDS, scoring="neg_log_loss"), wanted)
    model.fit(X, y)
    assert model.classes_.tolist() == sorted(GRADES)
    everything = [(np.arange(600), np.arange(600))]
    assert_allclose(
        log_loss(y, model.predict_proba(X)),
        held_out_log_loss(mo.meologit, f"grade ~ {MIXED}", everything),
    )
    likeliest = mo.meologit(f"grade ~ {MIXED}", STUDENTS).predict(statistic="class")["class"]
    assert model.predict(X).tolist() == likeliest.to_list()


@pytest.mark.parametrize("order", [GRADES, [3, 10, 1, 7, 5]], ids=str)
def test_the_order_survives_labels_that_scikit_learn_has_numbered(order):
    y = np.array(order)[STUDENTS["grade"].to_physical()]
    model = MixedClassifier(MIXED, options={"order": order})
    predicted = cross_val_predict(model, FEATURES, y, cv=FOLDS, method="predict_proba")
    wanted = held_out_log_loss(mo.meologit, f"grade ~ {MIXED}", FOLDS).mean()
    assert_allclose(log_loss(y, predicted), wanted)


@pytest.mark.parametrize("kind", ["polars", "pandas", "numpy"])
def test_a_pipeline_in_a_grid_search(kind):
    X, y, _, options = inputs(kind)
    scaler = StandardScaler()
    formula = "x0 + x1"
    if kind != "numpy":
        scaler.set_output(transform=kind)
        formula = "pretest + hours"
    pipeline = make_pipeline(scaler, MixedClassifier(formula, options=options))
    grid = {"mixedclassifier__alpha": [0.0, 1e4], "mixedclassifier__model": ["ologit", "oprobit"]}
    search = GridSearchCV(pipeline, grid, cv=FOLDS, scoring="neg_log_loss", error_score="raise")
    losses = -search.fit(X, y).cv_results_["mean_test_score"]
    for loss, model in zip(losses, (mo.ologit, mo.oprobit), strict=False):
        assert_allclose(loss, held_out_log_loss(model, "grade ~ pretest + hours", FOLDS).mean())
    assert search.best_params_["mixedclassifier__alpha"] == 0


@pytest.mark.parametrize("kind", ["polars", "pandas", "numpy"])
def test_the_regressor_in_a_grid_search(kind):
    X = STUDENTS.select("hours", "school")
    y = STUDENTS["pretest"] + STUDENTS["hours"] + STUDENTS["school"] % 3
    wanted = []
    for train, test in FOLDS:
        fit = mo.meintreg("y ~ hours + (1 | school)", X.with_columns(y=y)[train])
        wanted.append(-((fit.predict(X[test])["eta"] - y[test]) ** 2).mean())
    formula = "x0 + (1 | x1)" if kind == "numpy" else "hours + (1 | school)"
    if kind != "polars":
        X, y = (getattr(each, f"to_{kind}")() for each in (X, y))
    grid = {"mixedregressor__alpha": [0.0, 1e3]}
    pipeline = make_pipeline(MixedRegressor(formula))
    search = GridSearchCV(pipeline, grid, cv=FOLDS, scoring="neg_mean_squared_error").fit(X, y)
    assert_allclose(search.best_score_, np.mean(wanted))


def test_every_dummy_of_an_encoder_may_be_passed():
    encoder = ColumnTransformer(
        [("program", OneHotEncoder(), ["program"])], remainder="passthrough"
    )
    X = STUDENTS.select("program", "pretest").to_pandas()
    model = make_pipeline(encoder, MixedClassifier()).fit(X, STUDENTS["grade"])
    wanted = mo.ologit("grade ~ program + pretest", STUDENTS).predict()
    assert_allclose(model.predict_proba(X), wanted.select(sorted(wanted.columns)), atol=1e-8)


def test_held_out_groups_are_integrated_out():
    folds = list(GroupKFold(3).split(FEATURES, groups=STUDENTS["school"]))
    model = MixedClassifier(MIXED)
    with pytest.warns(mo.MixedordWarning, match="all are scored as new groups"):
        y = STUDENTS["grade"]
        found = cross_val_score(model, FEATURES, y, cv=folds, scoring="neg_log_loss")
        assert_allclose(-found, held_out_log_loss(mo.meologit, f"grade ~ {MIXED}", folds))


@pytest.mark.parametrize(
    "labels",
    [
        pd.Categorical([30, 2, 100], [30, 2, 100], ordered=True),
        pd.Categorical(["10", "9", "1.0"], ["10", "9", "1.0"], ordered=True),
        pd.Categorical([1, 2, 3], [3, 1, 2]),
        pd.Categorical(["c", "a", "b"], ["c", "unused", "a", "b"], ordered=True),
        pd.array([-1, 5, 20], "Int64"),
        np.array([1.0, 2.0, 10.0]),
        np.array([1, 2, 200], np.uint8),
        np.array([False, True, True]),
        np.array(["no", "yes", "yes"]),
    ],
    ids=lambda labels: f"{list(map(str, labels))} {labels.dtype}",
)
def test_each_column_belongs_to_its_class(labels):
    rank = (STUDENTS["grade"].to_physical().to_numpy() + 1) // 2
    y = pd.Series(labels[rank])
    model = MixedClassifier("pretest").fit(FEATURES, y)
    distinct = list(dict.fromkeys(labels))
    numbered = FEATURES.with_columns(y=np.minimum(rank, len(distinct) - 1))
    wanted = mo.ologit("y ~ pretest", numbered).predict().to_numpy()
    assert model.classes_.tolist() == sorted(distinct)
    assert_allclose(model.predict_proba(FEATURES), wanted[:, np.argsort(distinct)], atol=1e-9)


@pytest.mark.parametrize(("ordered", "unordered"), [("ologit", "mlogit"), ("oprobit", "mprobit")])
def test_text_is_never_put_in_alphabetical_order(ordered, unordered):
    text = STUDENTS["grade"].cast(pl.String)
    for y in (text, pd.Series(pd.Categorical(text.to_list()))):
        with pytest.warns(mo.MixedordWarning, match=f"order is unknown, and {unordered} is fitted"):
            model = MixedClassifier("pretest", model=ordered).fit(FEATURES, y)
        wanted = getattr(mo, unordered)("grade ~ pretest", STUDENTS).predict()
        columns = sorted(wanted.columns)
        assert_allclose(model.predict_proba(FEATURES), wanted.select(columns), atol=1e-6)
        with pytest.raises(mo.DataError, match=r"order is unknown. Pass options=\{'order'"):
            MixedClassifier(MIXED).fit(FEATURES, y)


def test_a_weight_counts_copies_within_a_group():
    counts = np.random.default_rng(0).integers(0, 4, 600)
    counts[STUDENTS["grade"] == "C"] = 0
    copies = STUDENTS[np.arange(600).repeat(counts)]
    model = MixedClassifier(MIXED, alpha=5.0)
    wanted = model.fit(copies.select(FEATURES.columns), copies["grade"]).predict_proba(FEATURES)
    found = model.fit(FEATURES, STUDENTS["grade"], counts).predict_proba(FEATURES)
    assert_allclose(found, np.insert(wanted, 2, 0.0, axis=1), atol=1e-6)


def test_bounds():
    incomes = mo.datasets.incomes()
    X = incomes.select("education", "age")
    fit = mo.intreg("interval(low, high) ~ education + age", incomes)
    bounds = incomes.select("low", "high").cast(pl.Float64)
    infinite = bounds.with_columns(
        pl.col("low").fill_null(-np.inf), pl.col("high").fill_null(np.inf)
    )
    weights = np.arange(len(X)) % 3
    normal = stats.norm(fit.predict()["eta"], fit.params["var(Residual)"] ** 0.5)
    low, high = infinite.to_numpy().T
    logs = np.log(np.where(low == high, normal.pdf(low), normal.cdf(high) - normal.cdf(low)))
    for y in (bounds, bounds.to_pandas(), bounds.to_numpy(), infinite.to_numpy()):
        model = MixedRegressor().fit(X, y)
        assert_allclose(model.predict(X), fit.predict()["eta"])
        assert_allclose(model.score(X, y), fit.loglik / fit.nobs)
        assert_allclose(model.score(X, y, weights), np.average(logs, weights=weights))
    assert np.isfinite(cross_val_score(MixedRegressor(), X, bounds, cv=2)).all()


def test_the_fit_can_be_saved_updated_and_pickled(tmp_path):
    early = STUDENTS.filter(pl.col("school") > 2)
    model = MixedClassifier(MIXED).fit(early, early["grade"])
    copy = pickle.loads(pickle.dumps(model))
    assert_allclose(copy.predict_proba(STUDENTS), model.predict_proba(STUDENTS), rtol=1e-14)
    model.fit_.save(tmp_path / "model.json")
    later = STUDENTS.filter(school=1)
    found = mo.load(tmp_path / "model.json").update(later).predict(later)
    assert_allclose(found, mo.meologit(f"grade ~ {MIXED}", early).update(later).predict(later))


def test_columns_may_have_any_name_and_type():
    X = STUDENTS.select(
        pl.col("pretest").alias("y"),
        pl.col("hours").alias("a `b` + c"),
        pl.col("program").alias("sample_weight"),
        (pl.col("school") > 5).alias("1"),
    )
    weights = np.linspace(0.5, 2, 600)
    model = MixedClassifier().fit(X, STUDENTS["grade"].to_physical().to_numpy(), weights)
    data = STUDENTS.with_columns(w=weights)
    fit = mo.ologit(
        "grade ~ pretest + hours + program + I(school > 5)", data, weights=mo.iweight("w")
    )
    assert_allclose(model.predict_proba(X), fit.predict(), atol=1e-9)


def test_a_column_that_the_formula_does_not_read_may_hold_anything():
    X = FEATURES.with_columns(note=None, day=date(2020, 1, 1))
    for given in (X, X.to_pandas()):
        assert MixedClassifier("~ pretest").fit(given, STUDENTS["grade"]).fit_.nobs == 600


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (MixedClassifier(model="intreg"), "model='intreg'"),
        (MixedClassifier(alpha=-1), "alpha=-1 must be"),
        (MixedRegressor(alpha=np.nan), "alpha=nan must be"),
        (MixedRegressor(options=["het"]), "must be a dict"),
        (MixedRegressor(options={"hets": "hours"}), "no option 'hets'"),
        (MixedRegressor(options={"client": object()}), "on this machine"),
        (MixedRegressor(MIXED, alpha=1, options={"small": True}), "Use it with alpha=0"),
        (MixedRegressor("y ~ hours"), "right-hand side alone"),
        (MixedRegressor("hour"), "no column 'hour'"),
        (MixedRegressor("y"), "no column 'y'"),
        (MixedClassifier(options={"order": ["a", "b"]}), "the order lists"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_parameters(estimator, message):
    with pytest.raises(mo.MixedordError, match=message):
        estimator.fit(FEATURES, STUDENTS["grade"].to_physical().to_numpy())


def test_no_row_is_dropped_or_left_without_a_prediction():
    holed = FEATURES.with_columns(pl.when(pl.int_range(600) != 7).then("school"))
    model = MixedClassifier("log(hours + 1) + (1 | school)")
    with pytest.raises(mo.DataError, match="'school' is NaN or null in row 7"):
        model.fit(holed, STUDENTS["grade"])
    model.fit(FEATURES, STUDENTS["grade"])
    with pytest.raises(mo.DataError, match="'school' is NaN or null in row 7"):
        model.predict(holed)
    with pytest.raises(mo.DataError, match="Row 0 has no prediction"):
        model.predict(FEATURES.with_columns(hours=-5.0))


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([[0, 1], [2, 1]] * 300, "In row 1 of y, the lower bound is above"),
        ([[0, 1], [np.nan, np.inf]] * 300, "NaN or infinite in row 1"),
        ([[0, 1, 2]] * 600, "y has 3 columns"),
    ],
    ids=["reversed", "unbounded", "wide"],
)
def test_bad_bounds(y, message):
    with pytest.raises(mo.DataError, match=message):
        MixedRegressor().fit(FEATURES, y)


@pytest.mark.parametrize("estimator", [MixedClassifier, MixedRegressor])
def test_the_examples_run(estimator):
    examples = doctest.DocTestFinder().find(estimator, globs={})
    results = [doctest.DocTestRunner(verbose=False).run(each) for each in examples]
    assert sum(result.attempted > 0 for result in results) == 4
    assert not any(result.failed for result in results)


def test_the_extra_is_optional_and_named():
    script = "import sys; sys.modules['sklearn'] = None; import mixedord; import mixedord.sklearn"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "mixedord[sklearn]. Install it with: pip install scikit-learn" in done.stderr
