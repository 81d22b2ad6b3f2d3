"""The printed table of margins."""

from dataclasses import dataclass, replace

import polars as pl

from mixedord.data.columns import label
from mixedord.postestimation.columns import base_levels, column_of
from mixedord.rendering.estimates import AT_BOUNDARY, NUMBERS, Estimate, EstimateColumn, row_name
from mixedord.rendering.numbers import formatter
from mixedord.rendering.render import Element, Facts, Grid, Prose, Row
from mixedord.results import Results

_PLAIN_TITLES = ("Margin", "dy/dx", "Contrast", "Ratio")  # which add nothing to the heading


@dataclass(frozen=True)
class MarginsView:
    """All that the tables and figures of some margins show."""

    results: Results  # of the fit
    keys: pl.DataFrame  # term, level, outcome, and then the settings
    numbers: pl.DataFrame  # estimate, std_error, statistic, p_value, conf_low, conf_high
    level: float
    heading: str  # "Average marginal effects"
    quantity: str  # "Probability"
    estimate_title: str  # "dy/dx"
    axis_title: str  # "Effect on probability"
    null_value: float | None  # what no effect would be, or None for margins that are not effects
    nobs: int
    notes: tuple[str, ...]
    details: tuple[str, ...] = ()  # more lines for the header
    credible: bool = False  # whether the numbers summarize a posterior
    factors: tuple[str, ...] = ()  # the keys that levels= made
    contrast: str | None = None  # the key that says what is compared, as in "drug - placebo"


def margins_blocks(view: MarginsView, cformat: str | None = None) -> list[Element]:
    """The header, the table and the notes."""
    fit = view.results
    number = formatter("cformat", "%9.0g" if cformat is None else cformat)
    letter = "z" if fit.vcov_info.df is None and "df" not in view.numbers else "t"
    formats = {"estimate": number, "std_error": number}
    titles = [view.estimate_title, "Std. dev." if view.credible else "Std. err."]
    if not view.credible:
        formats["statistic"] = formatter("sformat", ".2f")
        formats["p_value"] = formatter("pformat", ".3f")
        titles += [letter, f"P>|{letter}|"]
    formats |= {"conf_low": number, "conf_high": number}
    interval = f"[{100 * view.level:.10g}% {'cred.' if view.credible else 'conf.'} interval]"

    shown = [key for key in view.keys if key.null_count() < len(key)]
    rows = []
    for row, record in enumerate(view.numbers.iter_rows(named=True)):
        keys = ["" if key[row] is None else label(key[row]) for key in shown]
        if record["estimate"] is None:
            rows.append(Row(f"m{row}", (*keys, "(not estimable)"), "remark"))
        else:
            cells = (show(record[name]) for name, show in formats.items())
            rows.append(Row(f"m{row}", (*keys, *cells)))
    singles = [(title, 1) for title in (*(key.name for key in shown), *titles)]

    lines = [view.heading, f"Expression: {view.quantity}", *view.details]
    if not view.credible:
        lines.append(f"Model VCE: {fit.vcov_info.kind}")
    blocks: list[Element] = [
        Facts(tuple(lines), (("Number of rows", f"{view.nobs:,}"),)),
        Grid("", (*singles, (interval, 2)), tuple(rows)),
    ]
    if fit.fault:
        blocks.insert(0, Prose((f"Warning: the fit {fit.fault}. See the notes.",), strong=True))
    notes = [*view.notes, *([AT_BOUNDARY] if fit.status == "boundary" else [])]
    if notes:
        blocks.append(Prose(tuple(f"Note: {note}" for note in notes)))
    return blocks


def margins_column(view: MarginsView) -> EstimateColumn:
    """A row is named by its term and the settings that vary. The rest describe the column."""
    shown_as = {"outcome": view.results.design.outcome.name, view.contrast: ""}
    settings = [key for key in view.keys.drop("term", "level") if key.null_count() < len(key)]
    varying = [key for key in settings if key.n_unique() > 1 or key.name == view.contrast]
    varying.sort(key=lambda key: key.name != view.contrast)
    if not varying and view.keys["term"].has_nulls():
        varying = settings  # a lone margin has no other name
    held = [key for key in settings if key.name not in {each.name for each in varying}]

    def pairs(keys: list[pl.Series], row: int) -> tuple[tuple[str, str], ...]:
        names = (shown_as.get(key.name, key.name) for key in keys)
        named = zip(names, (key[row] for key in keys), strict=True)
        return tuple((name, label(value)) for name, value in named if value is not None)

    estimates: dict[str, Estimate] = {}
    for row, record in enumerate(view.keys.hstack(view.numbers).iter_rows(named=True)):
        term = record["term"] or ""
        if record["level"] is not None:
            term += f"[{record['level']}]"
        own = pairs(varying, row)
        if not (term or own):
            term = view.estimate_title
        if row_name(term, "", own) in estimates:  # a setting was given twice
            own += (("row", f"m{row}"),)
        name = row_name(term, "", own)
        numbers = {key: record.get(key) for key in NUMBERS}
        status = "not estimable" if record["estimate"] is None else "free"
        estimates[name] = Estimate(name, term, numbers, settings=own, status=status)

    column = column_of(view.results, estimates.values(), view.level, {"N": view.nobs})
    constants = ", ".join(f"{name} = {value}" for name, value in pairs(held, 0))
    scale = "" if view.estimate_title in _PLAIN_TITLES else view.estimate_title
    parts = [view.heading, view.quantity, scale, *view.details, constants]
    effects = set(view.keys["term"])
    return replace(
        column,
        base_levels={name: x for name, x in base_levels(view.results).items() if name in effects},
        description="; ".join(filter(None, parts)),
        notes=(*(note for note in view.notes if note not in column.warnings), *column.notes),
        credible=view.credible,
    )
