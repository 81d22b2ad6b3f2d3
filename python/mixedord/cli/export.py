"""A fit, or any frame of results, as text for people or for other programs."""

import json
import math
from typing import Any, Literal

import polars as pl

from mixedord.fit import Fit
from mixedord.inference import check_level
from mixedord.postestimation.intervals import tidy
from mixedord.rendering import render
from mixedord.rendering.numbers import general
from mixedord.report.stored import glance, groups
from mixedord.results import Results

OutputFormat = render.Format | Literal["json", "csv"]
FORMATS = (*render.FORMATS, "json", "csv")


def export(result: Any, format: OutputFormat, **options: Any) -> str:
    """Whatever a command returned, with `summary`'s options."""
    if isinstance(result, pl.DataFrame):
        return _frame(result, format)
    if format in render.FORMATS:
        return str(result.summary(format=format, **options))
    if isinstance(result, Fit):
        return _estimates(result._results, format, options)
    return _frame(result.tidy(**options), format)


def _estimates(results: Results, format: OutputFormat, options: dict[str, Any]) -> str:
    """CSV is `tidy`; JSON adds the rest of the table."""
    options = {**results.stored.get("display", {}), **options}
    exponentiate = options.get("exponentiate", False)
    level = check_level(options.get("level"), results.level)
    parameters = tidy(results, exponentiate, level, options.get("interval", "normal"))
    if format == "csv":
        return _frame(parameters, format)
    statuses = pl.Series("status", [parameter.status for parameter in results.parameters])
    document = {
        "command": results.command,
        **_records(glance(results))[0],
        "level": level,
        "exponentiated": exponentiate,
        "parameters": _records(parameters.with_columns(statuses)),
        "groups": _records(groups(results)),
        "constraints": results.constraints,
        "notes": results.notes,
        "warnings": results.warnings,
    }
    return json.dumps(document, indent=2)


def _frame(frame: pl.DataFrame, format: OutputFormat) -> str:
    if format == "json":
        return json.dumps(_records(frame), indent=2, default=str)
    if format == "csv":
        return render.spreadsheet_safe(frame.lazy()).collect().write_csv().removesuffix("\n")

    def cell(value: object) -> str:
        if value is None:
            return ""
        return general(value) if isinstance(value, float) else str(value)

    rows = tuple(render.Row(cell(row[0]), tuple(map(cell, row[1:]))) for row in frame.rows())
    titles = tuple((name, 1) for name in frame.columns[1:])
    return render.render([render.Grid(frame.columns[0], titles, rows)], format)


def _records(frame: pl.DataFrame) -> list[dict[str, Any]]:
    """JSON has no NaN and no infinity, so they become null."""
    return [
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
        for row in frame.iter_rows(named=True)
    ]
