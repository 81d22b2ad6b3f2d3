"""A command run under its prefixes."""

from functools import partial
from typing import Any

from mixedord.fit import Fit
from mixedord.multifit.fractional import fp
from mixedord.multifit.pooling import pool
from mixedord.stata_syntax import subsets
from mixedord.stata_syntax.calls import Call, Context, translate
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.imputations import completed
from mixedord.stata_syntax.options import (
    as_keywords,
)
from mixedord.stata_syntax.priors import bayes_settings
from mixedord.stata_syntax.syntax import Command, Prefix

# The prefixes that decide what is returned. A command may have one.
_OUTER = ("by", "statsby", "rolling", "mi", "fp", "bayes")


def run(command: Command, context: Context, data: object) -> object:
    passed = context.passed
    load = partial(Dataset, panel=passed.get("panel"), time=passed.get("time"))
    outer = [prefix for prefix in command.prefixes.values() if prefix.name in _OUTER]
    if len(outer) > 1:
        raise outer[1].place.error(f"{outer[0].name} and {outer[1].name} cannot be combined.")
    if not outer:
        return translate(command, load(data), context).fit()
    (prefix,) = outer
    if prefix.name == "mi":
        fits = _imputed(command, completed(prefix, data, load), context)
        return pool(fits, mcerror="mcerror" in prefix.options)
    dataset = load(data)
    if prefix.name == "fp":
        settings = _fractional_settings(prefix, dataset)
        return _fractional(prefix, translate(command, dataset, context), settings)
    if prefix.name == "bayes":
        call = translate(command, dataset, context)
        settings = bayes_settings(prefix, call.names, context.matrices)
        settings |= {name: passed[name] for name in ("threads", "progress") if name in passed}
        if "hpd" in prefix.options:
            call.display["hpd"] = True
        return call.fit().bayes(**settings)
    by = subsets.group_variables(prefix, dataset)
    call = translate(command, dataset, context, by if prefix.name == "by" else [])
    return subsets.fit_subsets(prefix, by, call)


def _imputed(command: Command, datasets: list[Dataset], context: Context) -> list[Fit]:
    """A fit to each imputation. The first one's base outcome holds for all."""
    fits = []
    for dataset in datasets:
        fits.append(translate(command, dataset, context).fit())
        outcome = fits[0]._results.design.outcome
        if outcome.base is not None:
            context.passed["base"] = outcome.levels[outcome.base]
    return fits


def _fractional_settings(prefix: Prefix, data: Dataset) -> dict[str, Any]:
    term = prefix.arguments
    if not term.matches("<.*>"):
        raise prefix.place.error("fp names its variable in angle brackets: fp <x>: ologit y <x>")
    data.fractional = data.variable(term[1:-1])
    settings = as_keywords(prefix.options, "powers fp dimension zero catzero")
    if scale := prefix.options.get("scale"):
        settings["scale"] = tuple(scale.argument.numbers()) if scale.argument else True
    if center := prefix.options.get("center"):
        settings["center"] = center.argument.text in ("", "mean") or center.argument.number()
    return settings


def _fractional(prefix: Prefix, call: Call, settings: dict[str, Any]) -> Fit:
    if "fp(" not in call.formula + call.options.get("het", ""):
        raise prefix.arguments.error(f"{prefix.arguments.text} must also be a term of the model.")
    return call.labelled(fp(call.model, call.formula, call.data.frame, **settings, **call.options))
