"""What some margins are called, in the header of their table and on the axis of their figure."""

from dataclasses import dataclass, replace

from mixedord.predict.request import PredictionRequest, rule_of
from mixedord.results import Results

# The statistics that have margins.
QUANTITIES = {
    "pr": "Probability",
    "cumulative": "Cumulative probability",
    "mean": "Mean",
    "median": "Median",
    "xb": "Linear prediction, fixed part",
    "eta": "Linear prediction",
    "sigma": "Standard deviation of the error",
    "e": "Truncated mean",
    "ystar": "Censored mean",
}
_EFFECTS = {
    "marginal": ", random effects integrated out",
    "zero": ", random effects at zero",
    "conditional": ", random effects at their posterior means",
    "modes": ", random effects at their posterior modes",
}
# By `elasticity`: the title of the estimates, and the words before the quantity on an axis.
_SLOPES = {
    None: ("dy/dx", "Effect on"),
    "eyex": ("ey/ex", "Elasticity of"),
    "dyex": ("dy/ex", "Semi-elasticity of"),
    "eydx": ("ey/dx", "Semi-elasticity of"),
}
_MOST_SCORES_SHOWN = 12


@dataclass(frozen=True)
class MarginTitles:
    """What the margins are. The fields up to `details` are those of `MarginsView`."""

    heading: str
    quantity: str
    estimate_title: str
    axis_title: str
    null_value: float | None
    details: tuple[str, ...] = ()
    are_contrasts: bool = False
    are_ratios: bool = False

    def of_contrasts(self, compared: list[str], method: str, ratio: bool) -> "MarginTitles":
        word = "Ratio" if ratio else "Contrast"
        return replace(
            self,
            heading=f"{word}s of {_lowered(self.heading)}",
            estimate_title=word,
            axis_title=f"{word} of {_lowered(self.axis_title)}",
            null_value=float(ratio),
            details=(*self.details, f"Compared: {', '.join(compared)} ({method})"),
            are_contrasts=True,
            are_ratios=ratio,
        )

    def exponentiated(self) -> "MarginTitles":
        return replace(
            self,
            estimate_title=f"exp({self.estimate_title})",
            axis_title=f"Exponential of {_lowered(self.axis_title)}",
            null_value=None if self.null_value is None else 1.0,
        )


def titles(
    results: Results,
    request: PredictionRequest,
    changes: bool,
    atmeans: bool,
    elasticity: str | None,
    details: list[str],
) -> MarginTitles:
    heading = "Average marginal effects" if changes else "Predictive margins"
    if atmeans:
        heading = "Marginal effects at the means" if changes else "Predictions at the means"
    if results.design.levels and request.statistic not in ("xb", "sigma"):
        heading += _EFFECTS[request.effects]
    quantity = QUANTITIES[request.statistic]
    if rule_of(results.design, request).at == "bounds":
        lower, upper = (end if isinstance(end, str) else f"{end:g}" for end in request.bounds)
        quantity += f" between {lower} and {upper}"
    if request.original:
        quantity += ", in the original units"
    if request.scores:
        quantity += " score"
        scores = [f"{score:g}" for score in request.scores]
        if len(scores) > _MOST_SCORES_SHOWN:
            scores[_MOST_SCORES_SHOWN - 2 : -1] = ["..."]
        details = [f"Scores: {', '.join(scores)}", *details]
    if not changes:
        return MarginTitles(heading, quantity, "Margin", quantity, None, tuple(details))
    title, words = _SLOPES[elasticity]
    axis_title = f"{words} {_lowered(quantity)}"
    return MarginTitles(heading, quantity, title, axis_title, 0.0, tuple(details))


def _lowered(title: str) -> str:
    return title[0].lower() + title[1:]
