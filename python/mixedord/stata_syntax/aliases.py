"""The same models under Stata's other names: the xt commands, tobit, meglm, oglm and gologit2."""

from dataclasses import replace
from math import sqrt
from typing import Any

from mixedord.postestimation import components, hypotheses
from mixedord.results import Results
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.options import keyword
from mixedord.stata_syntax.spans import Span
from mixedord.stata_syntax.syntax import Command, RandomEquation

# Stata's default number of integration points, for each panel command.
PANEL_POINTS = {"xtologit": 12, "xtoprobit": 12, "xtintreg": 12, "xttobit": 12, "xtmlogit": 7}
# These commands model Pr(Y > k), and we Pr(Y <= k), so the two asymmetric links change names.
_LINKS = {"logit": "logit", "probit": "probit", "cloglog": "loglog", "loglog": "cloglog"}
_SHORT_LINKS = {"l": "logit", "p": "probit", "c": "cloglog", "ll": "loglog"}


def with_panel(command: Command, data: Dataset) -> Command:
    """A panel command with its random intercept as an equation."""
    if command.name not in PANEL_POINTS:
        return command
    options = dict(command.options)
    if fixed := options.get("fe"):
        raise fixed.place.error("Fixed effects, by conditional likelihood, are not offered.")
    if named := options.pop("i", None):
        level = named.argument
    elif data.panel is None:
        raise command.place.error(
            f"{command.name} needs the panel variable: xtset it, add i(variable), or pass panel=."
        )
    else:
        level = Span(data.panel, 0, len(data.panel))
    own = {"covariance": options.pop("covariance")} if "covariance" in options else {}
    return replace(command, options=options, equations=[RandomEquation(level, level[:0], own)])


def alias_settings(command: Command) -> dict[str, Any]:
    """The keywords that a command's name implies."""
    settings: dict[str, Any] = {}
    if command.name in PANEL_POINTS and "intpoints" not in command.options:
        method = command.options.get("intmethod")
        if not (method and method.argument.text.startswith("lap")):
            settings["intpoints"] = PANEL_POINTS[command.name]
    if command.model == "ordinal" and (link := command.options.get("link")):
        word = link.argument
        name = _SHORT_LINKS.get(word.text) or keyword(word, " ".join(_LINKS), "an offered link")
        settings["link"] = _LINKS[name]
    return settings


def as_reported(results: Results, command: Command) -> Results:
    """A fit with the tests and stored results of the command that asked for it."""
    name = command.name
    if name == command.model:
        return results
    is_meglm = name in ("meglm", "metobit", "xtologit", "xtoprobit")
    stored: dict[str, Any] = {"cmd": "meglm", "cmd2": name} if is_meglm else {"cmd": name}
    if name in ("xttobit", "xtintreg"):
        panel, residual = (x for x, p in _by_parameter(results) if p.is_variance)
        rho = components.icc(results)["estimate"].item()
        stored |= {"sigma_u": sqrt(panel), "sigma_e": sqrt(residual), "rho": rho}
    elif name in ("xtologit", "xtoprobit"):
        (panel,) = (x for x, p in _by_parameter(results) if p.is_variance)
        stored["sigma_u"] = sqrt(panel)
    elif name == "tobit":
        results = _with_t_statistics(results)
        if results.null_loglik and not results.vcov_info.is_survey:
            stored["r2_p"] = 1 - results.loglik / results.null_loglik
    elif name == "gologit2" and results.design.mean.columns and "lrforce" not in command.options:
        # There, parallel slopes are constraints, under which the model test is Wald's.
        results = _with_wald_test(results)
    return replace(results, stored={**results.stored, **stored})


def _by_parameter(results: Results) -> list[tuple[float, Any]]:
    return list(zip(results.estimates.tolist(), results.parameters, strict=True))


def _with_t_statistics(results: Results) -> Results:
    """tobit has t and F, on the observations less the slopes."""
    info = results.vcov_info
    if info.kind not in ("oim", "opg", "robust", "cluster") or info.df is not None:
        return results
    slopes = results.model_test.df if results.model_test else 0
    results = replace(results, vcov_info=replace(info, df=results.nobs - slopes))
    is_wald = results.model_test and results.model_test.kind == "Wald"
    return _with_wald_test(results) if is_wald else results


def _with_wald_test(results: Results) -> Results:
    old = results.model_test
    slopes = [
        p.name
        for p in results.parameters
        if p.role in ("mean", "nominal") and p.status == "free" and p.term != "Intercept"
    ]
    if not slopes or old is None or old.note:
        return results
    test = hypotheses.test(results, [f"{name} = 0" for name in slopes])
    return replace(results, model_test=replace(test, label=old.label, note=""))
