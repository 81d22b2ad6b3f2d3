"""The options of marginsplot that change how its figure looks."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from mixedord.dofile.after.syntax import phrases
from mixedord.errors import FormulaError
from mixedord.rendering.drawing import REFERENCE, import_plotting, literal
from mixedord.stata_syntax.options import Option, by_full_name
from mixedord.stata_syntax.spans import Span

LOOKS = """TItle() XTItle() YTItle() XLIne() YLIne() XLABel() YLABel() LEGend() NOCI recast()
    RECASTCI() HORizontal GRAPHRegion() PLOTRegion() BGColor()"""
_NUMBERED = " ".join(f"{kind}{k}opts()" for kind in ("plot", "ci") for k in range(1, 13))
# With skip=True, the figure is drawn without these.
NOT_OFFERED = f"""SCHeme() PLOTOPts() CIOPts() BYOPts() SUBtitle() note() CAPtion() XSCale()
    YSCale() XSIZe() YSIZe() ASPECTratio() saving() nodraw text() addplot() ALLXlabels NOLABels
    ALLSIMplelabels NOSIMplelabels unique csort {_NUMBERED}"""
_WHITE = r"((f|l|if|il)?c(olor)?\(white\)\s*)+|white"  # which the figure always is
_BAND_OPACITY = 0.15


class Looks:
    def __init__(self, axes: Any) -> None:
        self.figure = axes.figure
        self.panels = self.figure.axes
        self.is_sideways = bool(axes.yaxis_inverted())  # as several effects are drawn
        self.is_turned = self.is_sideways  # so that Stata's x axis is our y axis

    def apply(self, options: Iterable[Option]) -> list[str]:
        """Give the names of the options, or parts of them, that could not be applied."""
        given = sorted(options, key=lambda option: option.name != "horizontal")
        left_out = [x.name for x in given if x.name in by_full_name(NOT_OFFERED)]
        for option in given:
            if option.name not in by_full_name(LOOKS):
                continue
            value, suboptions = option.argument.partition(",")
            if (value or not suboptions) and not self._apply(option.name, value):
                left_out.append(option.place.text)
            elif suboptions:
                left_out.append(f"{option.name}(, {suboptions.text})")
        return left_out

    def _apply(self, name: str, value: Span) -> bool:
        if name[0] in "xy":
            axis = "xy"[(name[0] == "y") != self.is_turned]
            return self._axis(axis, name[1:], value)
        if name == "title":
            # A title that is there has the settings, and any warning about the fit.
            lines = (_text(value), self.figure.get_suptitle())
            self.figure.suptitle("\n".join(filter(None, lines)))
        elif name == "horizontal":
            self.is_turned = False
            return self.is_sideways
        elif name == "legend" and value.text == "off":
            legends = [*self.figure.legends, *(panel.get_legend() for panel in self.panels)]
            for legend in filter(None, legends):
                legend.remove()
        elif name == "noci":
            for panel in self.panels:
                for intervals in list(panel.collections):
                    intervals.remove()
        elif name == "recast" and value.text in ("line", "connected", "scatter"):
            self._recast(value.text)
        elif name == "recastci" and value.text in ("rarea", "rspike") and not self.is_sideways:
            self._recast_intervals(value.text)
        else:
            is_colour = name in ("graphregion", "plotregion", "bgcolor")
            return is_colour and bool(re.fullmatch(_WHITE, value.text))
        return True

    def _axis(self, axis: str, part: str, value: Span) -> bool:
        if part == "title":
            for panel in self.panels:
                if getattr(panel, f"get_{axis}label")():
                    getattr(panel, f"set_{axis}label")(_text(value))
            if getattr(self.figure, f"get_sup{axis}label")():
                getattr(self.figure, f"sup{axis}label")(_text(value))
            return True
        try:
            numbers = value.numbers()
        except FormulaError:  # ticks with texts, or a rule such as #5
            return False
        # Categories stand at 0, 1, 2 and so on, whatever their codes.
        plain = import_plotting("matplotlib.ticker").ScalarFormatter
        formatters = [getattr(x, f"{axis}axis").get_major_formatter() for x in self.panels]
        if not all(isinstance(formatter, plain) for formatter in formatters):
            return False
        for panel in self.panels:
            if part == "label":
                getattr(panel, f"set_{axis}ticks")(numbers)
            for number in numbers if part == "line" else ():
                (panel.axvline if axis == "x" else panel.axhline)(number, **REFERENCE)
        return True

    def _recast(self, kind: str) -> None:
        for panel in self.panels:
            for line in (x for x in panel.lines if x.get_zorder() != REFERENCE["zorder"]):
                if kind == "scatter":
                    line.set(linestyle="", markevery=None)
                elif line.get_linestyle() == "None":
                    line.set_linestyle("-")
                if kind == "line":
                    line.set_marker("")

    def _recast_intervals(self, kind: str) -> None:
        for panel in self.panels:
            series = [x for x in panel.lines if x.get_zorder() != REFERENCE["zorder"]]
            for line, intervals in zip(series, list(panel.collections), strict=False):
                corners = [path.vertices for path in intervals.get_paths()]
                x, y = np.concatenate([np.empty((0, 2)), *corners]).T
                places = np.unique(x[np.isfinite(y)])
                low = [np.nanmin(y[x == place]) for place in places]
                high = [np.nanmax(y[x == place]) for place in places]
                colour = line.get_color()
                intervals.remove()
                if kind == "rarea":
                    panel.fill_between(places, low, high, color=colour, alpha=_BAND_OPACITY, lw=0)
                else:
                    panel.vlines(places, low, high, color=colour)


def _text(value: Span) -> str:
    return "\n".join(map(literal, phrases(value)))
