"""What some Stata commands report beside the parameters."""

import polars as pl

from mixedord.inference import check_level
from mixedord.postestimation import components, hypotheses
from mixedord.rendering.numbers import formatter
from mixedord.rendering.render import Grid, Row
from mixedord.report.options import SummaryOptions
from mixedord.results import Results

_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high")


def command_grid(results: Results, options: SummaryOptions) -> Grid | None:
    """sigma_u, sigma_e and rho of the xt commands, or the constants of gologit2."""
    level = check_level(options.get("level"), results.level)
    if "rho" in results.stored:
        corner = ""
        labels = ["sigma_u", "sigma_e", "rho"]
        frames = [
            components.variance_components(results, True, level),
            components.icc(results, level),
        ]
    elif results.stored.get("cmd") == "gologit2":
        corner = "_cons"
        outcome = results.design.outcome
        labels = [f"{outcome.name} > {label}" for label in outcome.labels[:-1]]
        cuts = [p.name for p in results.parameters if p.role == "cut"]
        frames = [hypotheses.nlcom(results, f"-{name}", level) for name in cuts]
    else:
        return None
    number = formatter("cformat", options.get("cformat", "%9.0g"))
    values = pl.concat(frame.select(_COLUMNS) for frame in frames).rows()
    rows = (Row(label, tuple(map(number, row))) for label, row in zip(labels, values, strict=True))
    titles = (("Estimate", 1), ("Std. err.", 1), (f"[{100 * level:.10g}% conf. interval]", 2))
    return Grid(corner, titles, tuple(rows))
