"""Write a model file of each kind with its predictions and estimates, and one pickle;
then a posterior and a pool, each as a file and as a pickle.

    python tests/storage/write_samples.py

Run it when the format's version changes. The files of released versions stay as they are, so
that every later release is tested against them.
"""

import json
import pickle
import warnings
from pathlib import Path

import mixedord as mo
from mixedord.storage.model_file import VERSION

FOLDER = Path(__file__).parent / "samples"
SCHOOLS = "grade ~ pretest + program"


def fits():
    students, ratings = mo.datasets.students(600), mo.datasets.ratings(500)
    incomes, commutes = mo.datasets.incomes(400), mo.datasets.commutes(400)
    calls = {
        "ologit": (students, "grade ~ bs(hours, df=4) + poly(pretest, 2) + female * program", {}),
        "meologit": (students, f"{SCHOOLS} + (1 + pretest | school) + (1 | school:class)", {}),
        "meoprobit": (ratings, "rating ~ log(price) + (1 | rater) + (1 | item)", {}),
        "hetoprobit": (ratings, "rating ~ brand + offset(price / 99)", {"het": "expert"}),
        "ordinal": (
            students,
            f"{SCHOOLS} + (1 | school)",
            {"link": "cloglog", "nominal": "female"},
        ),
        "meintreg": (incomes, "interval(low, high) ~ education + sector + (1 | region)", {}),
        "intreg": (incomes, "censored(capped, lower=25, upper=65) ~ scale(age)", {"het": "age"}),
        "mprobit": (commutes, "mode ~ distance + income", {"probitparam": True}),
        "mlogit": (ratings, "rating ~ price + (1 | rater)", {"intpoints": 3}),
    }
    for name, (data, formula, options) in calls.items():
        yield name, getattr(mo, name)(formula, data, **options), data[:3]


def others():
    students = mo.datasets.students(150)
    fit = mo.meologit("grade ~ pretest + (1 | school)", students)
    yield "posterior", fit.bayes(draws=10, chains=2, seed=1, warmup=50), {"draws": 5}
    imputed = [mo.datasets.students(150, seed=seed) for seed in range(3)]
    yield "pooled", mo.pool((mo.ologit("grade ~ hours", x) for x in imputed), mcerror=True), {}


def write_others(folder):
    expected = {}
    kept = {}
    folder.mkdir(exist_ok=True)
    for name, result, options in others():
        result.save(folder / f"{name}.json", **options)
        kept[name] = mo.load(folder / f"{name}.json")
        expected[name] = result.tidy().select("name", "estimate", "std_error").rows()
    rows = {"pretest": [0.5, 0.5], "school": [1, 999]}
    predicted = kept["posterior"].predict(rows, outcome="A", se=True).rows()
    expected["predicted"] = {"rows": rows, "pr_A": predicted}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    (folder / "both.pickle").write_bytes(pickle.dumps(kept, protocol=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", mo.MixedordWarning)
    folder, expected = FOLDER / f"version{VERSION}", {}
    folder.mkdir(parents=True, exist_ok=True)
    for name, fit, rows in fits():
        fit.save(folder / f"{name}.json")
        rows = rows.select(fit.scorer("density").inputs)
        expected[name] = {
            "params": dict(fit.params),
            "rows": rows.to_dict(as_series=False),
            "density": fit.predict(rows, "density", se=True).rows(),
        }
    folder.with_suffix(".json").write_text(json.dumps(expected) + "\n")
    fit = mo.load(folder / "meologit.json")
    kept = {"fit": fit, "scorer": fit.scorer("density", se=True)}
    (folder / "meologit.pickle").write_bytes(pickle.dumps(kept, protocol=0))
    write_others(folder / "others")
