"""Data and short cuts shared by the tests of formulas and designs."""

import numpy as np
import polars as pl

from mixedord.design.build import DesignRequest, prepare
from mixedord.errors import Notes
from mixedord.families import FAMILIES


def panel(rows=240, seed=0):
    """Numbers, factors, three outcomes, and 24 classes in 4 schools seen at 10 times."""
    rng = np.random.default_rng(seed)
    index = np.arange(rows)
    low = rng.normal(size=rows)
    return pl.DataFrame(
        {
            "y": rng.integers(1, 5, rows),
            "lo": low,
            "hi": low + rng.uniform(size=rows),
            "x": rng.normal(size=rows),
            "z": rng.uniform(1, 3, rows),
            "a": rng.choice(["p", "q", "r"], rows),
            "b": rng.choice(["u", "v"], rows),
            "c": rng.integers(0, 3, rows),
            "school": index * 4 // rows,
            "room": index // 10 % 6,
            "id": index // 10,
            "t": index % 10,
        }
    )


def build(formula, data=None, kind="ordered", **options):
    notes = Notes()
    design, rows = prepare(
        DesignRequest(formula, FAMILIES[kind], **options), panel() if data is None else data, notes
    )
    return design, rows, notes


def table(equation, matrix, count):
    """An equation's kept columns in full, by name."""
    columns = dict(matrix.dense)
    for coded in matrix.coded:
        for code, position in enumerate(coded.columns):
            columns[position] = (coded.codes == code) * (
                1.0 if coded.values is None else coded.values
            )
    return {
        column.name: np.ones(count) if column.name == "Intercept" else columns[position]
        for position, column in enumerate(equation.columns)
        if column.status == "kept"
    }


def design_columns(formula, data=None, kind="ordered", **options):
    design, rows, _ = build(formula, data, kind, **options)
    return table(design.mean, rows.mean, rows.count)
