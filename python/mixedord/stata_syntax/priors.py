"""The options of the bayes prefix as those of `Fit.bayes`."""

import re
from collections.abc import Mapping
from math import sqrt
from typing import Any

from mixedord.stata_syntax.equations import numeric_matrix
from mixedord.stata_syntax.names import Names
from mixedord.stata_syntax.spans import HIDDEN, Span, keyword
from mixedord.stata_syntax.syntax import Prefix

_COUNTS = {"mcmcsize": "draws", "burnin": "warmup", "nchains": "chains", "rseed": "seed"}
# Each distribution, and how many numbers it takes.
_DISTRIBUTIONS = {
    **dict.fromkeys(("flat", "jeffreys"), 0),
    **dict.fromkeys(("exponential", "chi2"), 1),
    **dict.fromkeys(("normal", "lognormal", "lnormal", "cauchy", "laplace", "uniform"), 2),
    **dict.fromkeys(("gamma", "igamma"), 2),
    **dict.fromkeys(("t", "iwishart"), 3),
}


def bayes_settings(prefix: Prefix, names: Names, matrices: Mapping[str, object]) -> dict[str, Any]:
    if prefix.arguments:
        raise prefix.arguments.error("Expected a comma and options, or a colon.")
    options = prefix.options
    found: dict[str, Any] = {
        ours: options[name].argument.integer() for name, ours in _COUNTS.items() if name in options
    }
    priors: dict[str, str] = {}
    if option := options.get("normalprior"):  # this one takes a standard deviation
        priors["*"] = f"normal(0, {option.argument.number()!r})"
    if option := options.get("igammaprior"):
        shapes = ", ".join(map(repr, option.argument.numbers()))
        joint = {
            i
            for i, v in enumerate(names.results.levels)
            if len(v.covariance) > 1 and "unstructured" in v.structures
        }
        for p in names.results.parameters:
            if p.is_variance and not (p.role == "random" and p.index[0] in joint):
                priors[p.name] = f"igamma({shapes})"
    for option in prefix.repeated:
        targets, distribution = option.argument.partition(",")
        if distribution is None:
            raise option.place.error("Expected a prior such as prior({y:x}, normal(0, 100)).")
        text = _distribution(distribution, matrices)
        for target in targets.split(r"(?<=\})\s*(?=\{)"):
            priors |= dict.fromkeys(_parameters(target, names), text)
    return found | ({"priors": priors} if priors else {})


def _parameters(span: Span, names: Names) -> list[str]:
    """{y:x z}, {y:}, {cut1}, {e.y:sigma2}, {U0:sigma2}, {UU1:sigma2} or {U:Sigma,m}."""
    if not re.fullmatch(rf"\{{{HIDDEN}+\}}", span.flat):
        raise span.error("Expected parameters in braces, such as {y:x}.")
    equation, terms = span[1:-1].partition(":")
    if terms is None:
        return [names.find(equation)]
    results = names.results
    effect = re.fullmatch("(U+)([0-9]{0,3})", equation.text)
    if terms.text == "sigma2" and equation.text.startswith("e."):
        found = [p.name for p in results.parameters if p.role == "residual"]
    elif effect and re.match("[Ss]igma", terms.text):
        # One U for each level from the top; 0 is the intercept, and slopes count from 1.
        depth = len(effect[1]) - 1
        found = []
        for level in results.design.levels[depth : depth + 1]:
            columns = [c.name for block in level.blocks for c in block.equation.columns]
            order = ["Intercept", *(name for name in columns if name != "Intercept")]
            chosen = [c for c in order[int(effect[2] or 0) :][:1] if c in columns]
            found = (
                [f"[{level.name}]var({c})" for c in chosen] if effect[2] else [f"[{level.name}]"]
            )
    elif not terms:
        found = [p.name for p in names.members(equation) if p.status == "free"]
    else:
        found = [name for word in terms.words() for name in names.expanded(equation, word)]
    if not found:
        raise span.error(f"{span.text} is not a parameter of this model.")
    return found


def _distribution(span: Span, matrices: Mapping[str, object]) -> str:
    word, rest = span.head()
    name = keyword(word, " ".join(_DISTRIBUTIONS), "a prior distribution")
    parts = rest[1:-1].split(",") if re.fullmatch(rf"\({HIDDEN}+\)", rest.flat) else []
    if len(parts) != _DISTRIBUTIONS[name] or (rest and not parts):
        raise span.error(f"{name} takes {_DISTRIBUTIONS[name]} arguments.")
    if name == "iwishart":  # of (dimension, df, scale matrix)
        identity = re.fullmatch(r"I\(\d+\)", parts[2].text)
        scale = [1.0] if identity else numeric_matrix(parts[2], matrices).ravel().tolist()
        values = [parts[1].number(), *scale]
    else:
        values = [part.number() for part in parts]
    if name in ("normal", "lognormal", "lnormal", "t"):  # Stata gives variances
        if values[1] <= 0:
            raise parts[1].error("A variance must be positive.")
        values = [*values[2:], values[0], sqrt(values[1])]
        name = name.replace("lnormal", "lognormal")
    elif name == "chi2":
        name, values = "gamma", [values[0] / 2, 2.0]
    return f"{name}({', '.join(map(repr, values))})" if values else name
