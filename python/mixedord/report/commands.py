"""What some Stata commands report beside the parameters."""

import polars as pl
import scipy

from mixedord.inference import check_level, critical_value
from mixedord.postestimation import components, hypotheses
from mixedord.rendering.numbers import formatter
from mixedord.rendering.render import Grid, Row
from mixedord.report.options import SummaryOptions
from mixedord.results import Results

_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high")


def command_grid(results: Results, options: SummaryOptions) -> Grid | None:
    level = check_level(options.get("level"), results.level)
    frame = command_estimates(results, level)
    if frame is None:
        return None
    number = formatter("cformat", options.get("cformat", "%9.0g"))
    rows = (Row(label, tuple(map(number, row))) for label, *row in frame.rows())
    titles = (("Estimate", 1), ("Std. err.", 1), (f"[{100 * level:.10g}% conf. interval]", 2))
    return Grid("" if "rho" in results.stored else "_cons", titles, tuple(rows))


def command_estimates(results: Results, level: float) -> pl.DataFrame | None:
    """sigma_u, sigma_e and rho of the xt commands, or the constants of gologit2."""
    if "rho" in results.stored:
        labels = ["sigma_u", "sigma_e", "rho"]
        frames = [
            components.variance_components(results, True, level),
            _rho(results, level),
        ]
    elif results.stored.get("cmd") == "gologit2":
        outcome = results.design.outcome
        labels = [f"{outcome.name} > {label}" for label in outcome.labels[:-1]]
        cuts = [p.name for p in results.parameters if p.role == "cut"]
        frames = [hypotheses.nlcom(results, f"-{name}", level) for name in cuts]
    else:
        return None
    numbers = pl.concat(frame.select(_COLUMNS) for frame in frames)
    return pl.DataFrame({"name": labels}).hstack(numbers)


def _rho(results: Results, level: float) -> pl.DataFrame:
    """The intraclass correlation, with the interval that xttobit finds on the probit scale."""
    frame = components.icc(results, level)
    estimate, error = frame["estimate"].item(), frame["std_error"].item()
    if error is None:
        return frame
    centre = scipy.special.ndtri(estimate)
    df = frame["df"].item() if "df" in frame else results.vcov_info.df
    reach = critical_value(level, df) * error / scipy.stats.norm.pdf(centre)
    low, high = scipy.special.ndtr([centre - reach, centre + reach]).tolist()
    return frame.with_columns(conf_low=low, conf_high=high)
