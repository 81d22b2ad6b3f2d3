"""Weights, vce() and the prefixes that change only the standard errors."""

from dataclasses import replace
from typing import Any

import polars as pl

from mixedord.data.frames import column
from mixedord.errors import ModelError
from mixedord.options import variance, weights
from mixedord.options.survey import Survey
from mixedord.stata_syntax.conditions import add_condition, add_number
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.equations import Equations
from mixedord.stata_syntax.spans import Options, Span, keyword, read_options
from mixedord.stata_syntax.syntax import PREFIXES, Command, Prefix


def variance_settings(
    command: Command, equations: Equations, data: Dataset, survey: Survey | None
) -> dict[str, Any]:
    """The keywords weights=, vce= and survey=."""
    found: dict[str, Any] = {}
    if weighting := _weighting(command, equations, data):
        found["weights"] = weighting
    # Each way of asking for standard errors, under the place where it was asked.
    asked: list[tuple[Span, str, object]] = []
    for prefix in command.prefixes.values():
        if prefix.name in ("svy", "bootstrap") and weighting:
            raise prefix.place.error(f"Weights are not allowed with the {prefix.name} prefix.")
        if prefix.name == "svy":
            asked.append((prefix.place, "survey", _survey(prefix, survey, data)))
        elif prefix.name in ("bootstrap", "bayesboot", "jackknife"):
            _check_statistics(prefix.arguments)
            asked.append((prefix.place, "vce", _resampling(prefix.name, prefix.options, data)))
    for option in command.options.values():
        if option.name == "vce":
            asked.append((option.place, "vce", _vce(option.argument, data)))
        elif option.name == "cluster":
            asked.append((option.place, "vce", variance.cluster(data.variable(option.argument))))
        elif option.name == "robust" and "cluster" not in command.options:
            asked.append((option.place, "vce", "robust"))
    if len(asked) > 1:
        raise asked[1][0].error(
            f"{asked[0][0].text} and {asked[1][0].text} both choose the standard errors. Keep one."
        )
    return found | {name: value for _, name, value in asked}


def _weighting(command: Command, equations: Equations, data: Dataset) -> weights.Weighting | None:
    kinds = [(option.name, option.place) for _, option in equations.weights]
    rows = None
    if clause := command.clauses.get("weight"):
        word, value = clause.partition("=")
        assert value is not None
        kinds.insert(0, (_weight_kind(word), word))
        rows = add_number(data, value.text, value)
    for kind, place in kinds:
        if kind != kinds[0][0]:
            raise place.error(f"A model takes one kind of weight, and this one has {kinds[0][0]}s.")
    groups: dict[str, str] = {}
    for level, option in equations.weights:
        name = data.variable(option.argument)
        if groups.setdefault(level, name) != name:
            raise option.place.error(f"{level!r} already has the weight {groups[level]!r}.")
    return getattr(weights, kinds[0][0])(rows, groups=groups) if kinds else None


def _weight_kind(word: Span) -> str:
    """A plain `weight` is a frequency, the default of these commands."""
    kind = keyword(word, "Fweight FREQuency PWeight IWeight AWeight Weight", "a kind of weight")
    if kind == "aweight":
        raise word.error(
            "Analytic weights are not offered. Use fweight, pweight or iweight, or model the "
            "variance with het()."
        )
    return kind if kind in ("pweight", "iweight") else "fweight"


def _vce(span: Span, data: Dataset) -> object:
    body, options = span.partition(",")
    word, rest = body.head()
    kind = keyword(word, "oim opg Robust CLuster BOOTstrap JACKknife", "a kind of vce()")
    if kind != "cluster" and rest:
        raise rest.error(f"vce({kind}) takes no variable.")
    if kind in ("bootstrap", "jackknife"):
        return _resampling(kind, read_options(options, PREFIXES[kind], f"vce({kind})"), data)
    read_options(options, "", f"vce({kind})")
    return variance.cluster(data.variable(rest)) if kind == "cluster" else kind


def _check_statistics(span: Span) -> None:
    if span.text not in ("", "_b"):
        raise span.error("Only the coefficients, _b, are resampled. Use fit.lincom afterwards.")


def _resampling(kind: str, options: Options, data: Dataset) -> variance.Estimator:
    found: dict[str, Any] = {"mse": "mse" in options}
    for name, option in options.items():
        if name in ("reps", "seed", "rseed"):
            found[name.replace("rseed", "seed")] = option.argument.integer()
        elif name in ("cluster", "strata"):
            names = data.varlist(option.argument)
            found[name] = names[0] if len(names) == 1 else _combined(names, data)
    if kind == "jackknife":
        return variance.jackknife(**found)
    return variance.bootstrap(**found, bayesian=kind == "bayesboot")


def _combined(names: list[str], data: Dataset) -> str:
    """One id for each combination of several variables."""
    columns = [column(n).fill_nan(None) if data.types[n].is_float() else column(n) for n in names]
    complete = pl.all_horizontal(values.is_not_null() for values in columns)
    return data.add("#".join(names), pl.when(complete).then(pl.struct(columns).rank("dense")))


def _survey(prefix: Prefix, survey: Survey | None, data: Dataset) -> Survey:
    if not isinstance(survey, Survey):
        raise ModelError("The svy prefix needs the design: pass survey=mo.Survey(...), as svyset.")
    changes: dict[str, Any] = {}
    word, rest = prefix.arguments.head()
    if word and word.text != "_b":
        methods = "LINEARized BOOTstrap brr JACKknife sdr"
        changes["method"] = keyword(word, methods, "a survey variance estimator")
        if changes["method"] != survey.method:  # what the design says of another method
            changes |= {"replicates": None, "multipliers": None, "fay": 0.0, "mse": False}
    _check_statistics(rest)
    for name, option in prefix.options.items():
        if name == "mse":
            changes["mse"] = True
        elif name == "fay":
            changes["fay"] = option.argument.number()
        elif name == "dof":
            changes["df"] = option.argument.integer()
        elif name == "subpop":
            changes["subpop"] = _subpopulation(option.argument, data)
    return replace(survey, **changes)


def _subpopulation(span: Span, data: Dataset) -> str:
    """subpop([variable] [if test]) as one column."""
    word, test = span.partition(r"\bif\b")
    if test is None:
        return data.variable(word)
    holds = add_condition(data, test, None, [])
    if not word:
        return holds
    return data.add(span.text, column(add_number(data, word.text, word)) * column(holds))
