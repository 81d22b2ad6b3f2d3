"""A three-stage sample with every kind of design column. Run it to get the CSV that R reads."""

from functools import cache

import numpy as np
import polars as pl

import mixedord as mo

REPLICATES = [f"rep{number}" for number in range(12)]


@cache
def sample():
    data = mo.datasets.students(1200, seed=4)
    # Classes of nearly equal size, so that none is a lone unit's stratum.
    data = data.with_columns((pl.int_range(pl.len()).over("school") % 4 + 1).alias("class"))
    random = np.random.default_rng(0)
    school, stratum = pl.col("school"), pl.col("stratum")
    factors = random.uniform(0.4, 1.6, (len(REPLICATES), 25))[:, data["school"].to_numpy()]
    return data.with_columns(
        *(
            pl.col("weight").mul(pl.Series(factor)).alias(name)
            for name, factor in zip(REPLICATES, factors, strict=True)
        ),
        y=pl.col("grade").to_physical().cast(pl.Int64),
        passed=(pl.col("grade") > "C").cast(pl.Int64),
        female=pl.col("female").cast(pl.Int64),
        id=pl.int_range(pl.len()),
        schools=8 + 3 * stratum,
        classes=5 + school % 3,
        pupils=40 + 5 * pl.col("class"),
        rate=0.1 * stratum,
        twin=(school - 1) // 2,
        lonely=pl.when(school <= 2).then(10 + school).otherwise(stratum),
        # It misses whole schools, and the whole of one stratum.
        part=((pl.col("female") & (school > 5) & (stratum != 2)).cast(pl.Int64)),
        track=pl.col("program").to_physical().cast(pl.Int64),
    ).with_columns(track_size=30_000 - 9000 * pl.col("track"))


if __name__ == "__main__":
    print(sample().write_csv())
