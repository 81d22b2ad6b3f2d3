"""egen's summaries of groups."""

import re
from collections.abc import Callable

import polars as pl

from mixedord.data.frames import column
from mixedord.dofile.clauses import Clauses, read_clauses
from mixedord.dofile.expressions import Expressions, selected_rows
from mixedord.dofile.memory import Memory
from mixedord.dofile.state import Handler, State, Statement
from mixedord.dofile.storage import TYPES, split_type, stored_as
from mixedord.dofile.variables import add_variable, assignment
from mixedord.stata_syntax.spans import PARENTHESES, Span


def _percentile(x: pl.Expr, percent: int) -> pl.Expr:
    """Stata's rule: the value at that share of the rows, or the mean of the two around it."""
    share = x.count().cast(pl.Int64) * percent
    ordered = x.sort(nulls_last=True)
    return (ordered.get(((share - 1) // 100).clip(0)) + ordered.get(share // 100)) / 2


_SUMMARIES: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    "count": pl.Expr.count,
    "iqr": lambda x: _percentile(x, 75) - _percentile(x, 25),
    "max": pl.Expr.max,
    "mean": pl.Expr.mean,
    "median": pl.Expr.median,
    "min": pl.Expr.min,
    "pctile": pl.Expr.median,  # unless it has the option p()
    "sd": pl.Expr.std,
    "std": lambda x: (x - x.mean()) / x.std(),
    "sum": pl.Expr.sum,
    "total": pl.Expr.sum,
}
# The functions that take each option.
_OPTIONS = {"missing": ("group", "tag", "sum", "total"), "p": ("pctile",), "label": ("group",)}
_LARGEST_WHOLE_FLOAT = 2**24


def _egen(state: State, statement: Statement) -> None:
    clauses = read_clauses(statement.rest, "egen", "if in", "by() Missing p(integer) Label")
    options = clauses.options
    left, right = assignment(clauses)
    storage, left = split_type(left)
    name = state.new_name(left)
    word, inside = right.head()
    function = word.text
    if function not in (*_SUMMARIES, "group", "tag") or not inside.matches(PARENTHESES):
        raise word.error(f"egen's functions here are group, tag, {', '.join(_SUMMARIES)}.")
    if storage.startswith("str"):
        raise left.error(f"{function}() gives numbers, not text.")
    for key in options.keys() & _OPTIONS.keys():
        if function not in _OPTIONS[key]:
            raise options[key].place.error(f"{function}() cannot take {key} here.")
    by = list(statement.by)
    if option := options.get("by"):
        if by:
            raise option.place.error("The prefix by and the option by() cannot be combined.")
        by = state.dataset().varlist(option.argument)
    if by and (clauses.rows or function in ("group", "tag")):
        raise word.error(f"{'in' if clauses.rows else function} cannot be combined with by.")

    if function in _SUMMARIES:
        values = _summarized(state, function, inside[1:-1], clauses, by)
    else:
        names = state.dataset().varlist(inside[1:-1])
        chosen = selected_rows(state, clauses)
        values = _numbered(state, function, names, chosen, "missing" in options)
        if "label" in options:
            _label_groups(state.memory, name, names, values)
    dtype = TYPES.get(storage, state.default_type)
    if function == "tag":
        dtype = pl.Int8()
    elif function == "group" and not storage and (values > _LARGEST_WHOLE_FLOAT).any():
        dtype = pl.Int32()
    add_variable(state, name, stored_as(values.cast(pl.Float64), dtype))
    state.set_r({})


def _summarized(
    state: State, function: str, argument: Span, clauses: Clauses, by: list[str]
) -> pl.Series:
    # egen sorts as it goes, and not all its functions count rows within the groups.
    texts = [argument.text, clauses.test.text if by and clauses.test else ""]
    if any(re.search(r"\b_[nN]\b|\w\[|\bsum\(", text) for text in texts):
        raise argument.error(
            "In egen, _n, _N, sum() and subscripts are unreliable. Generate first."
        )
    expressions = Expressions(state)
    selected = expressions.select(clauses)
    value = expressions.read(argument)
    if value.is_text and function == "count":
        term = value.expr.replace("", None)
    else:
        term = expressions.number(value, expressions.reader.peek())
    chosen, terms = expressions.evaluate(selected, pl.when(selected).then(term))
    summary = _SUMMARIES[function](column("x"))
    if percent := clauses.options.get("p"):
        if not 0 < percent.value < 100:
            raise percent.argument.error("p() is a percentage, from 1 to 99.")
        summary = _percentile(column("x"), percent.value)
    if "missing" in clauses.options:
        summary = pl.when(column("x").count() > 0).then(summary)
    frame = pl.DataFrame({"x": terms, "group": state.memory.groups(by), "chosen": chosen})
    values = frame.select(pl.when("chosen").then(summary.over("group"))).to_series()
    return values.cast(pl.Float64).fill_nan(None)


def _label_groups(memory: Memory, name: str, names: list[str], groups: pl.Series) -> None:
    """Each group by its values, or their labels."""
    firsts = groups.is_first_distinct() & groups.is_not_null()
    rows = zip(groups.filter(firsts), memory.frame[names].filter(firsts).rows(), strict=True)
    memory.label_sets[name] = {
        group: " ".join(map(memory.shown, names, values)) for group, values in sorted(rows)
    }
    memory.label_names[name] = name


def _numbered(
    state: State, function: str, names: list[str], chosen: pl.Series, with_missing: bool
) -> pl.Series:
    """group() numbers the combinations from 1, and tag() marks the first row of each."""
    if not with_missing:
        for name in names:
            chosen &= state.memory.frame[name].is_not_null()
    groups = state.memory.groups(names).set(~chosen, None)
    return groups.rank("dense") if function == "group" else groups.is_first_distinct() & chosen


HANDLERS = [Handler("egen", _egen, changes_data=True, takes_by=True)]
