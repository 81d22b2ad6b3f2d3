"""The printed table of margins."""

from dataclasses import dataclass

import polars as pl

from mixedord.data.columns import label
from mixedord.rendering.numbers import formatter
from mixedord.rendering.render import Element, Facts, Grid, Prose, Row
from mixedord.results import Results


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


def margins_blocks(view: MarginsView, cformat: str | None = None) -> list[Element]:
    """The header, the table and the notes."""
    fit = view.results
    number = formatter("cformat", "%9.0g" if cformat is None else cformat)
    letter = "z" if fit.vcov_info.df is None else "t"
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
    if view.notes:
        blocks.append(Prose(tuple(f"Note: {note}" for note in view.notes)))
    return blocks
