"""Score a Parquet file of any size into another, in bounded memory.

    python examples/score_parquet.py model.json new.parquet scored.parquet

With no arguments it makes a model and a file to score in a temporary folder.
"""

import sys
import tempfile
from pathlib import Path

import polars as pl

import mixedord as mo


def score(model: Path, source: Path, target: Path) -> None:
    fit = mo.load(model)
    query = pl.scan_parquet(source).with_columns(fit.expr(new_levels="null"))
    query.unnest("prediction").sink_parquet(target)


def demonstrate(folder: Path) -> None:
    model, source, target = folder / "model.json", folder / "new.parquet", folder / "scored.parquet"
    formula = "grade ~ pretest + hours + program + (1 | school/class)"
    mo.meologit(formula, mo.datasets.students(2000)).save(model)
    mo.datasets.students(50_000, seed=1).drop("grade").write_parquet(source)
    score(model, source, target)
    print(pl.read_parquet(target).select("school", "class", "pretest", "^pr_.*$"))


if __name__ == "__main__":
    if len(sys.argv) == 4:
        score(*map(Path, sys.argv[1:]))
    elif len(sys.argv) == 1:
        with tempfile.TemporaryDirectory() as scratch:
            demonstrate(Path(scratch))
    else:
        sys.exit(__doc__)
