"""Write a model file of each kind with its predictions and estimates, and one pickle.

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
    }
    for name, (data, formula, options) in calls.items():
        yield name, getattr(mo, name)(formula, data, **options), data[:3]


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
