"""The estimators' refusals give a remedy that an estimator can take."""

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from mixedord.sklearn import MixedClassifier

STUDENTS = mo.datasets.students(200)
STARS = STUDENTS["grade"].to_physical().to_numpy() / 2


def test_half_stars():
    with pytest.raises(ValueError, match=r"Unknown label type: continuous.* multiply it to whole"):
        MixedClassifier("pretest").fit(STUDENTS, STARS)
    assert MixedClassifier("pretest").fit(STUDENTS, 2 * STARS).fit_.outcomes == [0, 1, 2, 3, 4]


def test_ranges_of_categories():
    with pytest.raises(ValueError, match=r"interval\(low, high\)"):
        MixedClassifier("pretest").fit(STUDENTS, np.c_[2 * STARS, 2 * STARS + 1])


def test_a_level_that_a_fold_lacks():
    training = STUDENTS.filter(pl.col("program") != "online")
    model = MixedClassifier("program").fit(training, training["grade"])
    with pytest.raises(mo.DataError, match=r"(?s)'program' = 'online'.*make it a random term"):
        model.predict(STUDENTS)
