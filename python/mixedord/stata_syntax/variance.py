"""Weights, vce() and the prefixes that change only the standard errors."""

from dataclasses import replace
from typing import Any

import polars as pl

from mixedord.data.frames import column
from mixedord.errors import ModelError
from mixedord.options import variance, weights
from mixedord.options.survey import Survey
from mixedord.stata_syntax.aliases import PANEL_POINTS
from mixedord.stata_syntax.conditions import add_condition, add_number
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.equations import Equations
from mixedord.stata_syntax.options import CommandOptions, as_keywords, keyword, read_options
from mixedord.stata_syntax.spans import Span
from mixedord.stata_syntax.syntax import PREFIXES, Command, Prefix


def variance_settings(
    command: Command, equations: Equations, data: Dataset, survey: Survey | None
) -> dict[str, Any]:
    """The keywords weights=, vce= and survey=."""
    settings: dict[str, Any] = {}
    if weighting := _weighting(command, equations, data):
        settings["weights"] = weighting
    asked = []  # the places that choose the standard errors
    for prefix in command.prefixes.values():
        if prefix.name in ("svy", "bootstrap") and weighting:
            raise prefix.place.error(f"Weights are not allowed with the {prefix.name} prefix.")
        if prefix.name == "svy":
            settings["survey"] = _survey(prefix, survey, data)
        elif prefix.name in ("bootstrap", "bayesboot", "jackknife"):
            _check_statistics(prefix.arguments)
            settings["vce"] = _resampling(prefix.name, prefix.options, data)
        else:
            continue
        asked.append(prefix.place)
    for name, option in command.options.items():
        if name == "vce":
            settings["vce"] = _vce(option.argument, data)
        elif name == "cluster":
            settings["vce"] = variance.cluster(data.variable(option.argument))
        elif name == "robust" and "cluster" not in command.options:
            settings["vce"] = "robust"
        else:
            continue
        asked.append(option.place)
    if len(asked) > 1:
        raise asked[1].error(
            f"{asked[0].text} and {asked[1].text} both choose the standard errors. Keep one."
        )
    return settings


def _weighting(command: Command, equations: Equations, data: Dataset) -> weights.Weighting | None:
    kinds = [(option.name, option.place) for _, option in equations.weights]
    rows = None
    if clause := command.clauses.get("weight"):
        word, value = clause.partition("=")
        assert value is not None
        kinds.insert(0, (_weight_kind(word), word))
        rows = add_number(data, value)
    for kind, place in kinds:
        if kind != kinds[0][0]:
            raise place.error(f"A model takes one kind of weight, and this one has {kinds[0][0]}s.")
    groups: dict[str, str] = {}
    if rows and command.name in PANEL_POINTS:  # whose weights are those of the panels
        groups = dict.fromkeys(equations.structures, rows)
        rows = None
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


def _resampling(kind: str, options: CommandOptions, data: Dataset) -> variance.Estimator:
    settings = as_keywords(options, "mse reps seed rseed")
    for name, option in options.items():
        if name in ("cluster", "strata"):
            names = data.varlist(option.argument)
            settings[name] = names[0] if len(names) == 1 else _combined(names, data)
    if kind == "jackknife":
        return variance.jackknife(**settings)
    settings.setdefault("seed", data.seed)
    return variance.bootstrap(**settings, bayesian=kind == "bayesboot")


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
    changes |= as_keywords(prefix.options, "mse fay dof")
    if subpop := prefix.options.get("subpop"):
        changes["subpop"] = subpopulation(subpop.argument, data)
    return replace(survey, **changes)


def subpopulation(span: Span, data: Dataset) -> str:
    """subpop([variable] [if test]) as one column."""
    word, test = span.partition(r"\bif\b")
    if test is None:
        return data.variable(word)
    holds = add_condition(data, test)
    if not word:
        return holds
    return data.add(span.text, column(add_number(data, word)) * column(holds))
