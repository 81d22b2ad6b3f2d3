"""`predict` as a SELECT: the same request, linear predictors and statistic, written in SQL."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import fields
from itertools import pairwise
from typing import Any

from mixedord.arrays import Scalar
from mixedord.errors import ModelError, check_choice, shown
from mixedord.predict.linear_predictors import LinearPredictors
from mixedord.predict.plan import output_columns
from mixedord.predict.request import PredictionRequest, as_list, check_request
from mixedord.predict.statistics import define
from mixedord.results import Results
from mixedord.sql.dialects import DIALECTS, Dialect
from mixedord.sql.program import SqlCompiler
from mixedord.sql.query import DOUBLE, Query, inexpressible, number
from mixedord.sql.statistics import FIRST_CUT, FUNCTIONS, VARIANCE, WITH_CUTPOINTS, Row, mean_score

# All that is translated. Whatever else a prediction may ask for is refused, and never ignored.
_STATISTICS = {
    *("pr", "cumulative", "class", "mean", "median", "xb", "eta", "sigma"),
    *("density", "distribution", "e", "ystar"),
}
_OPTIONS = {
    *("statistic", "outcomes", "scores", "bounds", "original"),
    *("effects", "offset", "new_groups", "new_levels"),
}
_DEFINITION = {"function", "predictors", "scale", "limits", "bounds", "observed", "scores"}


def to_sql(
    results: Results,
    table: str | Sequence[str],
    dialect: str,
    statistic: str | None = None,
    keep: str | Sequence[str] = (),
    **options: Any,
) -> str:
    check_choice("dialect", dialect, DIALECTS)
    parts = _names("table", table.split(".") if isinstance(table, str) else table)
    if not parts:
        raise ModelError("table= is empty. Pass the name of a table or a view.")
    request = check_request(results, statistic, options)
    query = Query(DIALECTS[dialect]())
    outputs = [(name, query.column(name)) for name in _names("keep", keep)]
    outputs += _predictions(results, request, query)
    _check_outputs([name for name, _ in outputs], query.dialect)
    return query.select(dict(outputs), parts)


def _predictions(
    results: Results, request: PredictionRequest, query: Query
) -> list[tuple[str, str]]:
    """The name and the SQL of each of `predict`'s columns."""
    if request.se or request.statistic == "stdp":
        raise inexpressible("standard errors")
    if unknown := _other_fields(request, _OPTIONS):
        raise inexpressible(f"{unknown[0]}=")
    compiler = SqlCompiler(results.design, request.new_levels, query)
    predictors = LinearPredictors(results, request, compiler)
    definition = define(predictors)
    refusal = inexpressible(f"statistic={request.statistic!r} of {results.model}")
    is_known = request.statistic in _STATISTICS and definition.function in FUNCTIONS
    if not is_known or _other_fields(definition, _DEFINITION):
        raise refusal
    program = compiler.sql
    sums = [program.linear(predictors.compile(x), predictors.values) for x in definition.predictors]
    conditions = [f"{x} IS NOT NULL" for x in sums]
    is_mixed = False
    if definition.function in WITH_CUTPOINTS:
        conditions += [f"{low} <= {high}" for low, high in pairwise(sums[FIRST_CUT:])]
        is_mixed = bool(definition.predictors[VARIANCE])
    has_result = program.has_result(" AND ".join(conditions))
    lower, upper = map(program.column, definition.bounds)
    outcomes = len(results.design.outcome.levels)
    row = Row(query, sums, results.link, outcomes, is_mixed, (lower, upper))
    values = FUNCTIONS[definition.function](row)
    if definition.scores is not None:
        values = [mean_score(query, values, definition.scores)]
    classes, picks = output_columns(results, request, definition)
    columns = []
    for name, rule, which in picks:
        if rule == "statistic":
            value = values[which]
        elif rule == "observed":
            cases = " ".join(f"WHEN {k} THEN {value}" for k, value in enumerate(values))
            value = f"CASE {program.column(which)} {cases} END"
        elif rule == "largest" and classes is not None:
            value = _category(query, f"GREATEST({', '.join(values)})", values, classes)
        else:
            raise refusal
        columns.append((name, f"CASE WHEN {has_result} THEN {value} END"))
    return columns


def _other_fields(record: Any, known: Collection[str]) -> list[str]:
    """The fields of a dataclass that are not `known`, and are not at their defaults."""
    others = [field for field in fields(record) if field.name not in known]
    return [field.name for field in others if getattr(record, field.name) is not field.default]


def _names(option: str, given: object) -> list[str]:
    names = as_list(given)
    if not all(isinstance(name, str) and name for name in names):
        raise ModelError(f"{option}={shown(given)} must be a name, or a list of names.")
    return names


def _category(query: Query, wanted: str, values: list[str], classes: Sequence[Scalar]) -> str:
    """The first of the categories whose value is the one wanted."""
    if any(isinstance(label, str) for label in classes):
        labels = [query.text(str(label)) for label in classes]
    elif any(isinstance(label, float) for label in classes):
        labels = [f"CAST({number(float(label))} AS {DOUBLE})" for label in classes]
    else:
        labels = [str(label) for label in classes]
    cases = " ".join(f"WHEN {x} THEN {label}" for x, label in zip(values, labels, strict=True))
    return f"CASE {wanted} {cases} END"


def _check_outputs(names: list[str], dialect: Dialect) -> None:
    name, copies = Counter(names).most_common(1)[0]
    if copies > 1:
        raise ModelError(f"Two columns would be named {name!r}. Leave one out of keep=.")
    for name in names:
        if dialect.longest_name is not None and len(name.encode()) > dialect.longest_name:
            raise ModelError(
                f"{dialect.name} would cut the name {name!r} to {dialect.longest_name} bytes. "
                "Shorten it: C(y, labels={...}) relabels an outcome."
            )
