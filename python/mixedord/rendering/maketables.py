"""The attributes by which the package maketables reads a result, for Word, LaTeX and Typst."""

import math
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

from mixedord.errors import ModelError, warn
from mixedord.extras import import_extra
from mixedord.rendering.estimates import Estimate, EstimateColumn

# The keys that maketables uses for other packages' statistics, so that one list serves them all.
_USUAL_KEYS = {"ll": "Log likelihood", "aic": "AIC", "bic": "BIC"}
_INTERVAL_PERCENTS = (95, 90)  # those that maketables has titles for
# maketables asks for a result's estimates again for each cell of statistics. They are kept here,
# where no pickle of the result will take them along.
_READ: WeakKeyDictionary[object, tuple[EstimateColumn, Any]] = WeakKeyDictionary()


class Tabulable:
    """A result that `mo.table` and maketables can set beside others."""

    def _table_column(
        self, exponentiate: bool = False, level: float | None = None
    ) -> EstimateColumn:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> Any:
        return _read(self)[1].copy()

    @property
    def __maketables_depvar__(self) -> str:
        return _read(self)[0].outcome

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        column = _read(self)[0]
        return {"vcov_type": "Posterior" if column.credible else column.variance or "OIM"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        """Without AIC and BIC, since nothing here could say when they do not compare."""
        column = _read(self)[0]
        keys = [*column.sizes, *column.log_likelihood]
        if column.base_outcome is not None:
            keys.append("Base outcome")
        if column.variance:
            keys.append("se_type")
        if column.description:
            keys.append("Estimates")
        if column.notes:
            keys.append("Notes")
        if column.status != "converged":
            keys.append("Status")
        if column.warnings:
            keys.append("Warnings")
        return keys

    def __maketables_stat__(self, key: str) -> float | str | None:
        column = _read(self)[0]
        known: dict[str, float | str | None] = {
            **column.sizes,
            **column.log_likelihood,
            **column.criteria,
            "Base outcome": column.base_outcome,
            "Estimates": column.description or "Coefficients",
            "Status": column.status,
            "Notes": " ".join(column.notes) or None,
            "Warnings": " ".join(column.warnings) or None,
        }
        return known.get(_USUAL_KEYS.get(key, key))


def _read(result: Tabulable) -> tuple[EstimateColumn, Any]:
    """A result's column, and its estimates as the pandas frame that maketables takes."""
    if result not in _READ:
        column = result._table_column()
        # The caller may leave out the rows of statistics that would show these.
        for sentence in column.warnings:
            warn(sentence)
        _READ[result] = column, _frame(result, column)
    return _READ[result]


def _frame(result: Tabulable, column: EstimateColumn) -> Any:
    pandas = import_extra("pandas", "tables", "A table by maketables")
    sources = {"b": "estimate", "se": "std_error", "t": "statistic", "p": "p_value"}
    table = {token: _numbers(column, name) for token, name in sources.items()}
    for percent in _INTERVAL_PERCENTS:
        at_level = result._table_column(level=percent / 100)
        table[f"ci{percent}l"] = _numbers(at_level, "conf_low")
        table[f"ci{percent}u"] = _numbers(at_level, "conf_high")
    sources = {"exp_b": "estimate", "exp_ci95l": "conf_low", "exp_ci95u": "conf_high"}
    table |= {token: [math.nan] * len(column.estimates) for token in sources}
    with suppress(ModelError):  # most margins have no exponential that means anything
        ratios = result._table_column(exponentiate=True, level=0.95)
        table |= {token: _numbers(ratios, name) for token, name in sources.items()}
    names = [_name(estimate) for estimate in column.estimates]
    return pandas.DataFrame(table, index=pandas.Index(names, name="Coefficient"))


def _numbers(column: EstimateColumn, name: str) -> list[float]:
    """With NaN where there is nothing to show. A cutpoint has no test, and so gets no stars."""
    values = []
    for estimate in column.estimates:
        value = estimate.numbers[name]
        untested = estimate.role == "cut" and name in ("statistic", "p_value")
        absent = estimate.status in ("omitted", "empty")
        values.append(math.nan if value is None or untested or absent else value)
    return values


def _name(estimate: Estimate) -> str:
    """A name in the notation that maketables takes apart, to label each variable in it.

    It would garble "[bus]site[2]", so an equation or a setting is written as an interaction.
    """
    if estimate.role == "random":
        return f"{estimate.term.removesuffix(')')} | {estimate.equation})"
    if estimate.role == "cut":
        return f"{estimate.term} {estimate.gloss}"
    settings = (f"{key}[{value}]" if key else value for key, value in estimate.settings)
    return ":".join(filter(None, [estimate.equation, estimate.term, *settings]))
