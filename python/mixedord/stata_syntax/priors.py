"""The options of the bayes prefix as those of `Fit.bayes`."""

import re
from math import sqrt
from typing import Any

from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.names import StataNames
from mixedord.stata_syntax.options import as_keywords, keyword
from mixedord.stata_syntax.spans import HIDDEN, Span
from mixedord.stata_syntax.syntax import Prefix

# Each distribution, and how many numbers it takes.
_DISTRIBUTIONS = {
    **dict.fromkeys(("flat", "jeffreys"), 0),
    **dict.fromkeys(("exponential", "chi2"), 1),
    **dict.fromkeys(("normal", "lognormal", "lnormal", "cauchy", "laplace", "uniform"), 2),
    **dict.fromkeys(("gamma", "igamma"), 2),
    **dict.fromkeys(("t", "iwishart"), 3),
}


def bayes_settings(prefix: Prefix, names: StataNames) -> dict[str, Any]:
    if prefix.arguments:
        raise prefix.arguments.error("Expected a comma and options, or a colon.")
    options = prefix.options
    settings = as_keywords(options, "mcmcsize burnin nchains rseed")
    settings.setdefault("seed", names.data.seed)
    priors: dict[str, str] = {}
    if option := options.get("normalprior"):  # this one takes a standard deviation
        priors["*"] = f"normal(0, {option.value!r})"
    if option := options.get("igammaprior"):
        shapes = ", ".join(map(repr, option.value))
        joint = {
            i
            for i, level in enumerate(names.results.levels)
            if len(level.covariance) > 1 and "unstructured" in level.structures
        }
        for p in names.results.parameters:
            if p.is_variance and not (p.role == "random" and p.index[0] in joint):
                priors[p.name] = f"igamma({shapes})"
    for option in prefix.repeated:
        targets, distribution = option.argument.partition(",")
        if distribution is None:
            raise option.place.error("Expected a prior such as prior({y:x}, normal(0, 100)).")
        text = _distribution(distribution, names.data)
        for target in targets.split(r"(?<=\})\s*(?=\{)"):
            priors |= dict.fromkeys(_parameters(target, names), text)
    return settings | {"priors": priors} if priors else settings


def _parameters(span: Span, names: StataNames) -> list[str]:
    """{y:x z}, {y:}, {cut1}, {e.y:sigma2}, {U0:sigma2}, {UU1:sigma2} or {U:Sigma,m}."""
    if not span.matches(rf"\{{{HIDDEN}+\}}"):
        raise span.error("Expected parameters in braces, such as {y:x}.")
    equation, terms = span[1:-1].partition(":")
    if terms is None:
        return [names.find(equation)]
    effect = equation.matches("(U+)([0-9]{0,3})")
    if terms.text == "sigma2" and equation.text.startswith("e."):
        parameters = [p.name for p in names.variances("var", equation)]
    elif effect and re.match("[Ss]igma", terms.text):
        # One U for each level from the top; 0 is the intercept, and slopes count from 1.
        depth = len(effect[1]) - 1
        parameters = []
        for level in names.results.design.levels[depth : depth + 1]:
            columns = [column.name for block in level.blocks for column in block.equation.columns]
            order = ["Intercept", *(name for name in columns if name != "Intercept")]
            position = int(effect[2] or 0)
            if not effect[2]:
                parameters = [f"[{level.name}]"]
            elif position < len(order) and order[position] in columns:
                parameters = [f"[{level.name}]var({order[position]})"]
    elif not terms:
        parameters = [p.name for p in names.members(equation) if p.status == "free"]
    else:
        parameters = [name for word in terms.words() for name in names.expanded(equation, word)]
    if not parameters:
        raise span.error(f"{span.text} is not a parameter of this model.")
    return parameters


def _distribution(span: Span, data: Dataset) -> str:
    word, rest = span.head()
    name = keyword(word, " ".join(_DISTRIBUTIONS), "a prior distribution")
    parts = rest[1:-1].split(",") if rest.matches(rf"\({HIDDEN}+\)") else []
    if len(parts) != _DISTRIBUTIONS[name] or (rest and not parts):
        raise span.error(f"{name} takes {_DISTRIBUTIONS[name]} arguments.")
    if name == "iwishart":  # of (dimension, df, scale matrix)
        identity = re.fullmatch(r"I\(\d+\)", parts[2].text)
        scale = [1.0] if identity else data.numeric_matrix(parts[2]).ravel().tolist()
        values = [parts[1].number(), *scale]
    else:
        values = [part.number() for part in parts]
    if name in ("normal", "lognormal", "lnormal", "t"):  # Stata gives variances
        if values[1] <= 0:
            raise parts[1].error("A variance must be positive.")
        values = [*values[2:], values[0], sqrt(values[1])]
        name = name.replace("lnormal", "lognormal")
    elif name == "chi2":
        name = "gamma"
        values = [values[0] / 2, 2.0]
    return f"{name}({', '.join(map(repr, values))})" if values else name
