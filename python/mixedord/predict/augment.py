"""The data with their predictions beside them, as the kind of frame that came in."""

import sys
from collections.abc import Mapping
from typing import Any

import polars as pl

from mixedord.data.frames import column_names, require_columns, rereadable
from mixedord.errors import DataError, ModelError, listing, shown
from mixedord.families import family_of
from mixedord.predict import batch
from mixedord.predict.frames import sources
from mixedord.predict.plan import PredictionPlan
from mixedord.predict.request import check_request
from mixedord.results import Results


def augment(
    results: Results, data: object, statistic: str | None = None, prefix: str = "", **options: Any
) -> Any:
    """The data are never changed. A stream that is not a table gives a polars DataFrame."""
    if not isinstance(prefix, str):
        raise ModelError(f"prefix={shown(prefix)} must be text, such as 'fit_'.")
    rows: Any = rereadable(data)
    present = column_names(rows)
    if isinstance(rows, pl.LazyFrame):
        return _augment_query(results, rows, present, statistic, prefix, options)
    predicted = batch.predict(results, rows, statistic, **options)
    added = [column.alias(prefix + column.name) for column in predicted]
    _refuse_clashes([column.name for column in added], present)
    pyarrow = sys.modules.get("pyarrow")
    if pyarrow and isinstance(data, pyarrow.Table):
        table: Any = data
        for column in added:
            table = table.append_column(column.name, column.to_arrow())
        return table
    if isinstance(rows, pl.DataFrame):
        return rows.hstack(added)
    if isinstance(rows, Mapping):
        return {**rows, **{column.name: column.to_numpy(writable=True) for column in added}}
    ordered = family_of(results.design).has_cutpoints
    return rows.assign(**{column.name: _pandas_values(column, ordered) for column in added})


def _augment_query(
    results: Results,
    query: pl.LazyFrame,
    present: list[str],
    statistic: str | None,
    prefix: str,
    options: dict[str, Any],
) -> pl.LazyFrame:
    """Mistakes in the names are refused now, and not when the query runs."""
    plan = PredictionPlan(results, check_request(results, statistic, options))
    with plan.explaining_absent_groups():
        require_columns(sources(results.design, plan.compiler.columns), present)
    names = [prefix + name for name in plan.names]
    _refuse_clashes(names, present)
    unused = "_" * (1 + max(map(len, [*present, *names])))
    predicted = batch.expr(results, statistic, **options).struct.rename_fields(names)
    return query.with_columns(predicted.alias(unused)).unnest(unused)


def _refuse_clashes(names: list[str], present: list[str]) -> None:
    if clashes := [name for name in names if name in present]:
        raise DataError(
            f"The data already have {listing(clashes)}, which the predictions would replace. "
            "Pass a prefix= for the new columns, such as prefix='fit_'."
        )


def _pandas_values(column: pl.Series, ordered: bool) -> Any:
    """An array, since pandas would align a Series by its index. This needs no pyarrow."""
    if not isinstance(column.dtype, pl.Enum):
        return column.to_numpy(writable=True)
    codes = column.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
    labels = column.dtype.categories.to_list()
    return sys.modules["pandas"].Categorical.from_codes(codes, labels, ordered=ordered)
