"""Margins and other derived estimates, under the names that Stata gives them."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import polars as pl

from mixedord.dofile.state import Estimates, State
from mixedord.errors import ModelError
from mixedord.fit import Fit
from mixedord.postestimation.margins.estimates import DeltaEstimates
from mixedord.postestimation.margins.result import Margins
from mixedord.postestimation.margins.table import margins_blocks
from mixedord.rendering.estimates import NUMBERS
from mixedord.rendering.render import Element, Grid, Prose, Row
from mixedord.results import Test


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class NamedMargins(Margins):
    """Margins whose printed rows have Stata's names, such as ``x:2._predict``."""

    _stata_names: tuple[str, ...]
    _tests: tuple[Test, ...] = ()  # of contrasts, jointly
    _exponentiate: bool = False
    _cformat: str | None = None
    _posted: tuple[str, Fit] | None = None  # by which command, and in the place of which fit

    def _blocks(self) -> list[Element]:
        blocks = margins_blocks(self._view(None, self._exponentiate), self._cformat)
        place = next(i for i, block in enumerate(blocks) if isinstance(block, Grid))
        grid = blocks[place]
        assert isinstance(grid, Grid)
        rows = (
            replace(x, label=name) for x, name in zip(grid.rows, self._stata_names, strict=True)
        )
        blocks[place] = replace(grid, rows=tuple(rows))
        if self._tests:
            notes = [f"Note on {x.label}: {x.note}" for x in self._tests if x.note]
            blocks[place:place] = [
                _test_grid(self._tests),
                *([Prose(tuple(notes))] if notes else []),
            ]
        return blocks

    def contrast(self, *arguments: Any, **options: Any) -> Margins:
        """As `Margins.contrast`. The contrasts have no names in Stata."""
        plain = Margins(*(getattr(self, field.name) for field in fields(Margins)))
        return plain.contrast(*arguments, **options)


def named(margins: Margins, names: list[str], **changes: Any) -> NamedMargins:
    own = {field.name: getattr(margins, field.name) for field in fields(Margins)}
    return NamedMargins(**own | changes, _stata_names=tuple(names))


def delta_estimates(margins: Margins) -> DeltaEstimates:
    assert isinstance(margins._estimates, DeltaEstimates)
    return margins._estimates


def _test_grid(tests: tuple[Test, ...]) -> Grid:
    name = "F" if tests[0].kind == "F" else "chi2"
    rows = (Row(x.label, (str(x.df), f"{x.statistic:.2f}", f"{x.p_value:.4f}")) for x in tests)
    return Grid("", (("df", 1), (name, 1), (f"P>{name}", 1)), tuple(rows))


def matrices(margins: Margins) -> dict[str, Any]:
    """r(b), r(V), r(table) and r(N)."""
    table = margins.tidy().select(pl.col(*NUMBERS).cast(pl.Float64)).to_numpy().T
    return {"N": margins.nobs, "b": np.array(table[:1]), "V": margins.vcov, "table": table}


def post(state: State, margins: NamedMargins, command: str) -> None:
    """Make the margins the last estimates, as the option post does."""
    last = state.require_fit()
    state.set_fit(replace(last, result=replace(margins, _posted=(command, fit_behind(last)))))


def fit_behind(estimates: Estimates) -> Fit:
    """The fit itself, or the one whose margins were posted."""
    result = estimates.result
    if isinstance(result, NamedMargins) and result._posted:
        return result._posted[1]
    return fit_of(estimates)


def fit_of(estimates: Estimates) -> Fit:
    result = estimates.result
    if isinstance(result, Fit):
        return result
    if isinstance(result, NamedMargins):
        raise ModelError(
            "The option post has replaced the fit. Fit the model again, or use estimates restore."
        )
    prefixes = " and ".join(estimates.command.prefixes)
    raise ModelError(
        f"This is not offered in a do-file after the prefix {prefixes}. In Python, use the methods "
        "of that command's entry in results."
    )
