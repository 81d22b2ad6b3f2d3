import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from mixedord import DataError, datasets

SIMULATORS = [getattr(datasets, name) for name in datasets.__all__]


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_the_seed_settles_the_data(simulate):
    assert_frame_equal(simulate(300), simulate(300))
    assert not simulate(300).equals(simulate(300, seed=1))
    assert [simulate(rows).height for rows in (1, 300)] == [1, 300]


@pytest.mark.parametrize("simulate", SIMULATORS)
@pytest.mark.parametrize("arguments", [{"rows": 0}, {"rows": 2.5}, {"seed": -1}, {"seed": "a"}])
def test_bad_arguments_are_named(simulate, arguments):
    with pytest.raises(DataError, match=next(iter(arguments))):
        simulate(**arguments)


def test_students_can_be_a_survey():
    schools = datasets.students().unique(["school", "stratum", "school_weight"])
    assert schools["school"].is_unique().all()
    assert np.bincount(schools["stratum"])[1:].min() >= 2


def test_incomes_hold_every_kind_of_row():
    low, high = pl.col("low"), pl.col("high")
    kinds = [low == high, low < high, low.is_null(), high.is_null()]
    counts = [datasets.incomes().filter(kind).height for kind in kinds]
    assert min(counts) > 50
    assert sum(counts) == 2000
