"""estat, lrtest and brant."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import polars as pl

from mixedord.data.frames import column
from mixedord.dofile.after.catalogue import named_estimates
from mixedord.dofile.after.hypotheses import show_test
from mixedord.dofile.after.posted import fit_of
from mixedord.dofile.after.syntax import confidence, options_only, read_parts
from mixedord.dofile.clauses import span_of
from mixedord.dofile.skipping import check_harmless
from mixedord.dofile.state import Estimates, SkippedError, State, Statement
from mixedord.errors import ModelError
from mixedord.postestimation import hypotheses
from mixedord.rendering.numbers import general
from mixedord.rendering.render import Grid, Prose, Row, render
from mixedord.stata_syntax.calls import Context, translate

_ROW = "row id"
_TITLES = {
    "estimate": "Estimate",
    "std_error": "Std. err.",
    "conf_low": "Lower",
    "conf_high": "Upper",
}


def estat(state: State, statement: Statement) -> None:
    word, rest = statement.rest.head()
    if word.text not in ("ic", "icc", "sd", "gr", "gro", "grou", "group"):
        check_harmless("estat", rest)
        raise SkippedError("Of the estat commands, only ic, icc, sd and group are run here.")
    last = state.require_fit()
    fit = fit_of(last)
    spellings = {"icc": "Level(real)", "sd": "Level(real) VARiance"}.get(word.text, "")
    options = options_only(rest, f"estat {word.text}", spellings)
    level = confidence(options)
    if word.text == "ic":
        show_criteria(state, {".": last})
        return
    values: dict[str, float | None] = {}
    if word.text == "icc":
        frame = fit.icc(level)
        # Stata numbers the levels from the innermost, which is the second.
        for number, (estimate, error) in enumerate(frame["estimate", "std_error"].rows()[::-1], 2):
            values |= {f"icc{number}": estimate, f"se{number}": error}
        shown = frame
    elif word.text == "sd":
        frame = fit.variance_components("variance" not in options, level)
        shown = frame.drop("level", "term")
    elif fit.groups.is_empty():
        raise ModelError("The model has no groups. Add an equation such as || school:.")
    else:
        frame = shown = fit.groups
    state.set_r(values)
    notes = [f"The limits are of {100 * level:.10g}% intervals."] if "conf_low" in frame else []
    state.show(frame, _table(shown, notes))


def show_criteria(state: State, chosen: Mapping[str, Estimates]) -> None:
    rows = []
    notes = []
    for name, estimates in chosen.items():
        fit = fit_of(estimates)
        rows.append(
            (name, fit.nobs, fit.e.get("ll_0"), fit.loglik, fit.e["rank"], fit.aic, fit.bic)
        )
        if fault := fit._results.fault:
            notes.append(f"The fit {name} {fault}.")
        if fit._results.pseudolikelihood:
            notes.append(f"The fit {name} has a pseudolikelihood, so AIC and BIC are no guide.")
    schema = {"Model": pl.String, "N": pl.Int64, "ll(null)": pl.Float64, "ll(model)": pl.Float64}
    schema |= {"df": pl.Int64, "AIC": pl.Float64, "BIC": pl.Float64}
    frame = pl.DataFrame(rows, schema=schema, orient="row")
    state.set_r({"S": frame.drop("Model").cast(pl.Float64).to_numpy()})
    state.show(frame, _table(frame, notes))


def _table(frame: pl.DataFrame, notes: list[str]) -> str:
    def cell(value: float | None) -> str:
        return "." if value is None else f"{value:,}" if isinstance(value, int) else general(value)

    rows = tuple(Row(name, tuple(map(cell, values))) for name, *values in frame.rows())
    titles = tuple((_TITLES.get(name, name), 1) for name in frame.columns[1:])
    grid = Grid(frame.columns[0], titles, rows)
    return render([grid, Prose(tuple(f"Note: {note}" for note in notes))], "text")


def lrtest(state: State, statement: Statement) -> None:
    parts = read_parts(statement.rest, "lrtest", "STats")
    words = [x[1:-1] if x.text.startswith("(") else x for x in parts.body.words()]
    chosen = named_estimates(state, words)
    if len(words) == 1 and len(chosen) == 1:
        chosen.setdefault(".", state.require_fit())
    if len(chosen) != 2:
        raise statement.word.error("lrtest compares two fits, as in lrtest small big.")
    small, big = (fit_of(each)._results for each in chosen.values())
    first, second = map(_outcomes_by_row, chosen.values())
    if first.equals(second) and small.design.outcome == big.design.outcome:
        # The rows may have been sorted between the fits, which changes the checksum.
        signature = {"datasignature": small.stored.get("datasignature")}
        big = replace(big, stored={**big.stored, **signature})
    elif first[_ROW].is_in(second[_ROW].implode()).any() and not first[_ROW].equals(second[_ROW]):
        # Rows that share no id were loaded twice, and only the checksum can compare them.
        raise ModelError(
            "lrtest needs fits to the same rows, but their samples differ. Fit the larger model "
            "first, and then the smaller with if e(sample)."
        )
    result = hypotheses.lrtest(small, big)
    if "stats" in parts.options:
        show_criteria(state, chosen)
    show_test(state, result)


def _outcomes_by_row(estimates: Estimates) -> pl.DataFrame:
    fit = fit_of(estimates)
    memory = estimates.memory
    outcomes = [memory.frame[name] for name in fit.e["depvar"].split() if name in memory.frame]
    return pl.DataFrame([memory.rows.alias(_ROW), *outcomes]).filter(fit.sample).sort(_ROW)


def brant(state: State, statement: Statement) -> None:
    options = options_only(statement.rest, "brant", "Detail")
    last = state.require_fit()
    result = fit_of(last).parallel_test("brant")
    if options:
        state.say("Slopes of the binary logits, for an outcome above each category:")
        state.say(_table(_binary_logits(state, last), []))
    show_test(state, result)


def _binary_logits(state: State, last: Estimates) -> pl.DataFrame:
    """The slopes of the logit at each cutpoint, which Brant's test compares."""
    fit = fit_of(last)
    outcome = fit._results.design.outcome
    command = last.command
    first, *terms = command.variables.words()
    columns: dict[str, list[Any]] = {}
    for cut, title in enumerate(outcome.labels[:-1], 1):
        data = replace(state, memory=last.memory).dataset()
        values = column(data.variable(first))
        is_above = pl.any_horizontal(values == level for level in outcome.levels[cut:])
        name = data.add("_above", pl.when(pl.Series(fit.sample)).then(is_above.cast(pl.Int8)))
        data.declare(name)
        binary = replace(
            command,
            prefixes={key: x for key, x in command.prefixes.items() if key == "xi"},
            variables=span_of(" ".join([name, *(term.text for term in terms)])),
            clauses={key: x for key, x in command.clauses.items() if key == "weight"},
            options={key: x for key, x in command.options.items() if key == "offset"},
        )
        time = {"panel": data.panel, "time": data.time}
        logit = translate(binary, data, Context(last.typed, None, None, time)).fit()
        slopes = {key: x for key, x in logit.params.items() if key != "cut1"}
        columns |= {"Term": list(slopes), f"> {title}": list(slopes.values())}
    return pl.DataFrame(columns)
