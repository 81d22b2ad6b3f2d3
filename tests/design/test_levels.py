import numpy as np
import polars as pl
import pytest

from designs import build, panel
from mixedord import FormulaError, ModelError
from mixedord.design.levels import level_index

DATA = panel().sample(fraction=1, shuffle=True, seed=1)


@pytest.mark.parametrize(
    ("right", "expected", "crossed"),
    [
        ("(1 | school/room)", [("school", None), ("school>room", 0)], False),
        ("(1 | room:school) + (1 | school)", [("school", None), ("school>room", 0)], False),
        ("(1 | school:room)", [("school>room", None)], False),
        ("(1 | school) + (1 | id)", [("school", None), ("school>id", 0)], False),
        ("(1 | id) + (1 | school)", [("school", None), ("school>id", 0)], False),
        ("(1 | school) + (1 | room)", [("school", None), ("room", None)], True),
        (
            "(1 | id) + (1 | t) + (1 | school)",
            [("t", None), ("school", None), ("school>id", 1)],
            True,
        ),
        ("(1 | a*t)", [("a", None), ("a>t", 0), ("t", None)], True),
        ("(1 | id) + (0 + x | _all)", [("_all", None), ("id", 0)], False),
    ],
)
def test_nesting_and_crossing(right, expected, crossed):
    design, rows, _ = build(f"y ~ {right}", DATA)
    assert [(level.name, level.parent) for level in design.levels] == expected
    assert design.crossed is crossed
    for level, grouping in zip(design.levels, rows.groups, strict=True):
        if level.keys:
            assert grouping.keys.equals(DATA.select(level.keys).unique().sort(level.keys))
            assert grouping.keys[grouping.codes].equals(DATA.select(level.keys))


def test_bars_on_one_grouping_are_dense_blocks():
    design, rows, notes = build("y ~ (x | id) + (0 + C(t) || id)", DATA)
    ((first, second),) = [level.blocks for level in design.levels]
    assert [column.name for column in first.equation.columns] == ["Intercept", "x"]
    assert (first.independent, second.independent) == (False, True)
    slopes, indicators = rows.groups[0].blocks
    np.testing.assert_equal(slopes.dense, {1: DATA["x"].to_numpy()})
    np.testing.assert_equal(indicators.dense, {t: DATA["t"].to_numpy() == t for t in range(10)})
    assert not notes.sentences


def test_doubts():
    assert "'room' is constant within" in build("y ~ (room | id)", DATA)[2].warnings[0]
    assert (
        "same groups"
        in build("y ~ (1 | id) + (1 | j)", DATA.with_columns(j=-pl.col("id")))[2].warnings[0]
    )


def test_an_effect_is_given_once():
    with pytest.raises(FormulaError, match="both have the effect 'Intercept'"):
        build("y ~ (1 | id) + (x | id)")


def test_options_find_their_level():
    levels = build("y ~ (1 | school/room)")[0].levels
    names = ["school", "room", "school>room", "school:room"]
    assert [level_index(levels, name, "covariance=") for name in names] == [0, 1, 1, 1]
    with pytest.raises(ModelError, match="Did you mean 'school'"):
        level_index(levels, "schol", "covariance=")
