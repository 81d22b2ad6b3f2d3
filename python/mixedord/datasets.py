"""Seeded simulators for examples. Each docstring gives the model that made the data."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import polars as pl

from mixedord.arrays import Floats, Indices
from mixedord.errors import DataError
from mixedord.forks import never_hanging

__all__ = ["commutes", "incomes", "ratings", "students"]


@never_hanging
def students(rows: int = 2000, *, seed: int = 0) -> pl.DataFrame:
    """Grades of students in classes in schools, about 50 to a school.

    `grade` (F < D < C < B < A) is an ordered logit with cutpoints -1.2, 0.2, 1.6 and 3 and

        0.8 pretest + 0.15 hours + 0.3 female + 0.6 program[tutoring] + 0.2 program[online]

    Schools have an intercept of variance 0.5 and a `pretest` slope of variance 0.16, with
    covariance 0.1. Classes have an intercept of variance 0.25; `class` restarts in each school.

    Schools lie in a `stratum` and have a `school_weight`. `student_weight` is the weight within
    the school and `weight` is their product. The weights are unrelated to the grades.

    Parameters
    ----------
    rows : int, default 2000
        The number of rows.
    seed : int, default 0
        The same seed gives the same data.

    Returns
    -------
    polars.DataFrame
        A row for each student.

    Examples
    --------
    >>> import mixedord as mo
    >>> mo.datasets.students().select("school", "class", "grade", "pretest", "program").row(0)
    (1, 3, 'C', -0.66, 'tutoring')
    """
    random = _generator(rows, seed)
    schools = max(rows // 50, 8)
    school = np.sort(_assign(random, rows, schools))
    classroom = random.integers(0, 4, rows)
    pretest = random.normal(size=rows).round(2)
    hours = random.gamma(4.0, 1.25, rows).round(1)
    female = random.random(rows) < 0.5
    program = random.choice(3, rows, p=[0.5, 0.3, 0.2])
    by_school = random.normal(size=(schools, 2)) @ np.linalg.cholesky([[0.5, 0.1], [0.1, 0.16]]).T
    latent = (
        (0.8 + by_school[school, 1]) * pretest
        + 0.15 * hours
        + 0.3 * female
        + np.array([0.0, 0.6, 0.2])[program]
        + by_school[school, 0]
        + random.normal(0.0, 0.5, (schools, 4))[school, classroom]
        + random.logistic(size=rows)
    )
    stratum = school % 4
    school_weight = (10.0 + 5.0 * stratum) * random.uniform(0.7, 1.3, schools)[school]
    student_weight = random.uniform(1.0, 3.0, rows)
    return pl.DataFrame(
        {
            "school": school + 1,
            "class": classroom + 1,
            "grade": _enum(np.searchsorted([-1.2, 0.2, 1.6, 3.0], latent), "FDCBA"),
            "pretest": pretest,
            "hours": hours,
            "female": female,
            "program": _enum(program, ["standard", "tutoring", "online"]),
            "stratum": stratum + 1,
            "school_weight": school_weight.round(1),
            "student_weight": student_weight.round(1),
        }
    ).with_columns(weight=pl.col("school_weight") * pl.col("student_weight"))


@never_hanging
def ratings(rows: int = 3000, *, seed: int = 0) -> pl.DataFrame:
    """Ratings from 1 to 7, by raters (about 25 ratings each) crossed with items (about 50 each).

    `rating` is an ordered probit with cutpoints -1.8, -1.1, -0.4, 0.3, 1 and 1.7 and

        mean                      -0.02 price + 0.5 brand[premium] - 0.3 brand[budget] + 0.2 expert
        log standard deviation    -0.4 expert

    Raters have an intercept of variance 0.25 and items one of variance 0.36.

    Parameters
    ----------
    rows : int, default 3000
        The number of rows.
    seed : int, default 0
        The same seed gives the same data.

    Returns
    -------
    polars.DataFrame
        A row for each rating.

    Examples
    --------
    >>> import mixedord as mo
    >>> mo.datasets.ratings().columns
    ['rater', 'item', 'rating', 'price', 'brand', 'expert']
    """
    random = _generator(rows, seed)
    raters = max(rows // 25, 8)
    items = max(rows // 50, 6)
    rater = _assign(random, rows, raters)
    item = _assign(random, rows, items)
    expert = rater % 3 == 0
    brand = item % 3
    price = (random.uniform(8.0, 30.0, items)[item] * random.uniform(0.7, 1.3, rows)).round(2)
    latent = (
        -0.02 * price
        + np.array([0.0, 0.5, -0.3])[brand]
        + 0.2 * expert
        + random.normal(0.0, 0.5, raters)[rater]
        + random.normal(0.0, 0.6, items)[item]
        + np.exp(-0.4 * expert) * random.normal(size=rows)
    )
    return pl.DataFrame(
        {
            "rater": rater + 1,
            "item": item + 1,
            "rating": np.searchsorted([-1.8, -1.1, -0.4, 0.3, 1.0, 1.7], latent) + 1,
            "price": price,
            "brand": _enum(brand, ["regular", "premium", "budget"]),
            "expert": expert,
        }
    )


@never_hanging
def incomes(rows: int = 2000, *, seed: int = 0) -> pl.DataFrame:
    """Incomes, in thousands, of people in regions of about 50.

    Income is normal with residual variance 100 and a region intercept of variance 25, about

        5 + 2 education + 0.3 age + 4 sector[public] - 3 sector[self-employed]

    A third of the people give the amount, so that `low` equals `high`. The others give a bracket
    with edges 25, 35, 45, 55 and 65: `low` is null in the lowest and `high` in the highest.
    `capped` is everyone's amount, raised to 25 or lowered to 65 where it is beyond them.

    Parameters
    ----------
    rows : int, default 2000
        The number of rows.
    seed : int, default 0
        The same seed gives the same data.

    Returns
    -------
    polars.DataFrame
        A row for each person.

    Examples
    --------
    >>> import mixedord as mo
    >>> mo.datasets.incomes().columns
    ['region', 'low', 'high', 'capped', 'education', 'age', 'sector']
    """
    random = _generator(rows, seed)
    regions = max(rows // 50, 8)
    region = _assign(random, rows, regions)
    education = random.integers(8, 21, rows)
    age = random.integers(20, 66, rows)
    sector = random.choice(3, rows, p=[0.6, 0.25, 0.15])
    income = (
        5.0
        + 2.0 * education
        + 0.3 * age
        + np.array([0.0, 4.0, -3.0])[sector]
        + random.normal(0.0, 5.0, regions)[region]
        + random.normal(0.0, 10.0, rows)
    ).round(3)
    edges = np.array([np.nan, 25.0, 35.0, 45.0, 55.0, 65.0, np.nan])
    bracket = np.searchsorted(edges[1:-1], income)
    exact = random.random(rows) < 1 / 3
    return pl.DataFrame(
        {
            "region": region + 1,
            "low": np.where(exact, income, edges[bracket]),
            "high": np.where(exact, income, edges[bracket + 1]),
            "capped": income.clip(25.0, 65.0),
            "education": education,
            "age": age,
            "sector": _enum(sector, ["private", "public", "self-employed"]),
        },
        nan_to_null=True,
    )


@never_hanging
def commutes(rows: int = 1500, *, seed: int = 0) -> pl.DataFrame:
    """How people travel to work: `mode` is the choice of highest utility.

    Each utility has its own standard normal error. That of "car" is otherwise zero, and

        bus     -0.2 + 0.02 distance - 0.015 income + 0.8 area[city] - 0.6 area[rural]
        bike     0.3 - 0.15 distance - 0.005 income + 0.6 area[city] - 0.3 area[rural]
        train   -1.8 + 0.08 distance + 0.005 income + 0.4 area[city] - 0.5 area[rural]

    `age` has no effect.

    Parameters
    ----------
    rows : int, default 1500
        The number of rows.
    seed : int, default 0
        The same seed gives the same data.

    Returns
    -------
    polars.DataFrame
        A row for each person.

    Examples
    --------
    >>> import mixedord as mo
    >>> mo.datasets.commutes().columns
    ['mode', 'distance', 'income', 'area', 'age']
    """
    random = _generator(rows, seed)
    distance = random.gamma(2.0, 4.5, rows).round(1)
    income = random.lognormal(3.7, 0.4, rows).round(1)
    area = random.choice(3, rows, p=[0.4, 0.4, 0.2])
    design: Floats = np.column_stack([np.ones(rows), distance, income, area == 1, area == 2])
    slopes = np.array(
        [
            [0.0, 0.0, 0.0, 0.0, 0.0],
            [-0.2, 0.02, -0.015, 0.8, -0.6],
            [0.3, -0.15, -0.005, 0.6, -0.3],
            [-1.8, 0.08, 0.005, 0.4, -0.5],
        ]
    )
    utility = design @ slopes.T + random.normal(size=(rows, 4))
    return pl.DataFrame(
        {
            "mode": _enum(utility.argmax(axis=1), ["car", "bus", "bike", "train"]),
            "distance": distance,
            "income": income,
            "area": _enum(area, ["suburb", "city", "rural"]),
            "age": random.integers(18, 68, rows),
        }
    )


def _generator(rows: object, seed: object) -> "np.random.Generator":
    if not isinstance(rows, Integral) or int(rows) < 1:
        raise DataError(f"rows={rows!r} must be a whole number of at least 1.")
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise DataError(f"seed={seed!r} must be a whole number of at least 0.")
    return np.random.default_rng(int(seed))


def _assign(random: "np.random.Generator", rows: int, groups: int) -> Indices:
    """A group for each row, so that the groups are of uneven size."""
    share = random.uniform(0.5, 1.5, groups)
    return random.choice(groups, rows, p=share / share.sum())


def _enum(codes: Indices, labels: Sequence[str]) -> pl.Series:
    return pl.Series(list(labels), dtype=pl.Enum(list(labels))).gather(codes)
