"""A command run under its prefixes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mixedord.errors import ModelError
from mixedord.fit import Fit
from mixedord.multifit.fractional import fp
from mixedord.multifit.pooling import pool
from mixedord.options.checks import check_column
from mixedord.stata_syntax import subsets
from mixedord.stata_syntax.calls import Call, Context, translate
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.imputations import completed
from mixedord.stata_syntax.priors import bayes_settings
from mixedord.stata_syntax.syntax import Command, Prefix, read_command

# The prefixes that decide what is returned. A command may have one.
_OUTER = ("by", "statsby", "rolling", "mi", "fp", "bayes")


def run(context: Context, data: object) -> object:
    parsed = read_command(context.typed)
    if not isinstance(context.matrices, Mapping):
        raise ModelError("matrices= takes matrices by name, such as {'m': [[1, 0], [0, 1]]}.")
    if parsed.dots is not None:
        context = replace(context, passed={"progress": parsed.dots, **context.passed})
    passed = context.passed
    panel, time = passed.get("panel"), passed.get("time")
    check_column("panel=", panel)
    check_column("time=", time)

    outer = [prefix for prefix in parsed.prefixes.values() if prefix.name in _OUTER]
    if len(outer) > 1:
        raise outer[1].place.error(f"{outer[0].name} and {outer[1].name} cannot be combined.")
    if not outer:
        return translate(parsed, Dataset(data, panel, time), context, []).fit()
    (prefix,) = outer
    if prefix.name == "mi":
        fits = _imputed(parsed, completed(prefix, data, panel, time), context)
        return pool(fits, mcerror="mcerror" in prefix.options)
    dataset = Dataset(data, panel, time)
    if prefix.name == "fp":
        settings = _fractional_settings(prefix, dataset)
        return _fractional(prefix, translate(parsed, dataset, context, []), settings)
    if prefix.name == "bayes":
        call = translate(parsed, dataset, context, [])
        settings = bayes_settings(prefix, call.names, context.matrices)
        settings |= {name: passed[name] for name in ("threads", "progress") if name in passed}
        if "hpd" in prefix.options:
            call.display["hpd"] = True
        return call.fit().bayes(**settings)
    by = subsets.group_variables(prefix, dataset)
    call = translate(parsed, dataset, context, by if prefix.name == "by" else [])
    return subsets.fit_subsets(prefix, by, call)


def _imputed(command: Command, datasets: list[Dataset], context: Context) -> list[Fit]:
    """A fit to each imputation. The first one's base outcome holds for all."""
    fits: list[Fit] = []
    for dataset in datasets:
        if fits and (outcome := fits[0]._results.design.outcome).base is not None:
            context = replace(
                context, passed={**context.passed, "base": outcome.levels[outcome.base]}
            )
        fits.append(translate(command, dataset, context, []).fit())
    return fits


def _fractional_settings(prefix: Prefix, data: Dataset) -> dict[str, Any]:
    term = prefix.arguments
    if not (term.text.startswith("<") and term.text.endswith(">")):
        raise prefix.place.error("fp names its variable in angle brackets: fp <x>: ologit y <x>")
    data.fractional = data.variable(term[1:-1])
    found: dict[str, Any] = {}
    for name, (_, _, argument) in prefix.options.items():
        if name in ("powers", "fp"):
            found["powers" if name == "powers" else "fixed"] = argument.numbers()
        elif name == "dimension":
            found["degree"] = argument.integer()
        elif name == "scale":
            found[name] = tuple(argument.numbers()) if argument else True
        elif name == "center":
            found[name] = argument.text in ("", "mean") or argument.number()
        elif name in ("zero", "catzero"):
            found[name] = True
    return found


def _fractional(prefix: Prefix, call: Call, settings: dict[str, Any]) -> Fit:
    if "fp(" not in call.formula + call.options.get("het", ""):
        raise prefix.arguments.error(f"{prefix.arguments.text} must also be a term of the model.")
    return call.labelled(fp(call.model, call.formula, call.data.frame, **settings, **call.options))
