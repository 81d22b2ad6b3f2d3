"""Results records built from figures printed in Stata's manual, for tests that need no fit.

Stata's manual prints standard errors only, so the covariance matrices are diagonal.
"""

import itertools
from dataclasses import replace

import numpy as np

from mixedord.design.info import (
    Block,
    Column,
    DesignInfo,
    Equation,
    Expr,
    Factor,
    Level,
    Outcome,
    Term,
)
from mixedord.results import LevelSummary, Parameter, Results, Test

INTERCEPT = Term("Intercept", (), (Column("Intercept"),))


def col(name):
    return Expr("col", text=name)


def number(name):
    return Term(name, (), (Column(name, value=col(name)),))


def factor(name, levels, labels=None):
    return Factor(name, col(name), tuple(levels), tuple(map(str, labels or levels)), 0)


def cells(*factors):
    columns = tuple(
        Column(
            ":".join(f"{f.name}[{f.labels[i]}]" for f, i in zip(factors, cell, strict=True)),
            cell,
            status="base" if 0 in cell else "kept",
        )
        for cell in itertools.product(*(range(len(f.levels)) for f in factors))
    )
    return Term(":".join(f.name for f in factors), factors, columns)


def parameter(equation, term, role, *index):
    return Parameter(f"[{equation}]{term}" if equation else term, equation, term, role, index)


def slopes(equation, name="", role="mean", *rest):
    return [parameter(name, c.name, role, i, *rest) for i, c in enumerate(equation.columns)]


def cuts(count):
    return [parameter("", f"cut{k + 1}", "cut", k) for k in range(count)]


def nested(names, sizes, variances, first):
    """Random intercepts, outermost first: the levels, their summaries and their parameters."""
    levels, summaries, parameters = [], [], []
    for i, (size, variance) in enumerate(zip(sizes, variances, strict=True)):
        keys = tuple(names[: i + 1])
        block = Block(Equation((INTERCEPT,)))
        levels.append(Level(">".join(keys), keys, (block,), i - 1 if i else None))
        summaries.append(
            LevelSummary(*size, ("identity",), np.array([[variance]]), ((first + i,),))
        )
        parameters.append(parameter(levels[-1].name, "var(Intercept)", "random", i, 0, 0))
    return tuple(levels), tuple(summaries), parameters


def record(model, link, design, parameters, figures, loglik, nobs, **more):
    estimates, errors = np.array(figures).T
    return Results(
        model, "as typed", link, design, tuple(parameters), estimates, np.diag(errors**2),
        len(parameters), loglik, nobs, True, **more,
    )  # fmt: skip


def with_status(results, name, status, value=0.0):
    """The record with one parameter no longer free."""
    at = [p.name for p in results.parameters].index(name)
    parameters, estimates = list(results.parameters), results.estimates.copy()
    parameters[at], estimates[at] = replace(parameters[at], status=status), value
    vcov = results.vcov.copy()
    vcov[at] = vcov[:, at] = 0.0
    levels = tuple(replace(s, covariance=estimates[np.array(s.positions)]) for s in results.levels)
    return replace(
        results, parameters=tuple(parameters), estimates=estimates, vcov=vcov, levels=levels,
        rank=results.rank - 1,
    )  # fmt: skip


def _schools(figures, sizes, loglik, model_test, comparison_test):
    cc, tv = factor("cc", [0, 1]), factor("tv", [0, 1])
    mean = Equation((number("prethk"), cells(cc), cells(tv), cells(cc, tv)))
    levels, summaries, random = nested(["school", "class"], sizes, [f[0] for f in figures[7:]], 7)
    outcome = Outcome("ordered", "thk", col("thk"), (1, 2, 3, 4), ("1", "2", "3", "4"))
    return record(
        "meologit", "logit", DesignInfo(outcome, mean, levels=levels),
        slopes(mean) + cuts(3) + random, figures, loglik, 1600,
        levels=summaries, intmethod="mvaghermite", intpoints=7,
        model_test=model_test, comparison_test=comparison_test, comparison_loglik=-2125.1032,
    )  # fmt: skip


def two_level():
    """[ME] meologit, example 1."""
    figures = [
        (0.4032892, 0.03886), (0.9237904, 0.204074), (0.2749937, 0.1977424),
        (-0.4659256, 0.2845963), (-0.0884493, 0.1641062), (1.153364, 0.165616),
        (2.33195, 0.1734199), (0.0735112, 0.0383106),
    ]  # fmt: skip
    footer = Test("chibar2", 10.72, 1, 0.0005, label="LR test vs. ologit model")
    return _schools(
        figures, [(28, 18, 1600 / 28, 137)], -2119.7428, Test("Wald", 128.06, 4, 0), footer
    )


def three_level():
    """[ME] meologit, example 2."""
    figures = [
        (0.4085273, 0.039616), (0.8844369, 0.2099124), (0.236448, 0.2049065),
        (-0.3717699, 0.2958887), (-0.0959459, 0.1688988), (1.177478, 0.1704946),
        (2.383672, 0.1786736), (0.0448735, 0.0425387), (0.1482157, 0.0637521),
    ]  # fmt: skip
    footer = Test("LR", 21.03, 2, 0.0, label="LR test vs. ologit model", note="Conservative.")
    sizes = [(28, 18, 1600 / 28, 137), (135, 1, 1600 / 135, 28)]
    return _schools(figures, sizes, -2114.5881, Test("Wald", 124.39, 4, 0.0), footer)


def mastitis():
    """[ME] meintreg, example 1."""
    figures = [
        (5.644119, 0.1896383), (-0.5689113, 0.1923729), (0.0246795, 0.0258621),
        (0.2481394, 0.0497735), (0.2626232, 0.0257671),
    ]  # fmt: skip
    mean = Equation((INTERCEPT, cells(factor("multiparous", [0, 1]))))
    sizes = [(10, 40, 40.0, 40), (100, 4, 4.0, 4)]
    levels, summaries, random = nested(["farm", "cow"], sizes, [0.0246795, 0.2481394], 2)
    outcome = Outcome("interval", "interval(lo, hi)", lower=col("lo"), upper=col("hi"))
    parameters = [*slopes(mean), *random, parameter("", "var(Residual)", "residual")]
    return record(
        "meintreg", "probit", DesignInfo(outcome, mean, levels=levels), parameters, figures,
        -846.24426, 400, levels=summaries, intmethod="mvaghermite", intpoints=7,
        censoring=(0, 5, 82, 313), model_test=Test("Wald", 8.75, 1, 0.0031),
        comparison_test=Test("LR", 110.47, 2, 0.0, label="LR test vs. interval model"),
    )  # fmt: skip


def health(yes="Yes"):
    """[R] hetoprobit, example 1."""
    figures = [
        (-0.0083348, 0.0015969), (-0.0564072, 0.0057392), (0.6493794, 0.0732137),
        (0.0041401, 0.0011611), (-0.0773166, 0.0423038), (-3.903773, 0.2913163),
        (-2.776111, 0.2262442), (-1.576396, 0.174352), (-0.4189882, 0.1524084),
    ]  # fmt: skip
    exercise = cells(factor("exercise", [0, 1], ["No", yes]))
    mean = Equation((number("age"), number("bmi"), exercise))
    scale = Equation((number("age"), exercise))
    outcome = Outcome("ordered", "health", col("health"), (1, 2, 3, 4, 5), tuple("12345"))
    return record(
        "hetoprobit", "probit", DesignInfo(outcome, mean, scale),
        slopes(mean) + slopes(scale, "lnsigma", "scale") + cuts(4), figures, -2708.5491, 2009,
        model_test=Test("LR", 366.91, 3, 0.0), comparison_loglik=-2716.9679,
        comparison_test=Test("LR", 16.84, 2, 0.0002, label="LR test of lnsigma=0"),
    )  # fmt: skip


def insurance():
    """[R] mprobit, example 1."""
    figures = [
        (0.22315, 0.2792424), (-0.0098536, 0.0052688), (0.4774678, 0.1718316),
        (0.8245003, 0.1977582), (0.0973956, 0.1794546), (-0.495892, 0.1904984),
        (-0.9855917, 0.3891873), (-0.0050814, 0.0075327), (0.3332637, 0.2432986),
        (0.2485859, 0.2767734), (-0.6899485, 0.2804497), (-0.1788447, 0.2479898),
    ]  # fmt: skip
    terms = map(number, ["age", "male", "nonwhite"])
    mean = Equation((INTERCEPT, *terms, cells(factor("site", [1, 2, 3]))))
    labels = ("Indemnity", "Prepaid", "Uninsure")
    outcome = Outcome("unordered", "insure", col("insure"), (1, 2, 3), labels, 0)
    parameters = slopes(mean, "Prepaid", "mean", 1) + slopes(mean, "Uninsure", "mean", 2)
    return record(
        "mprobit", "probit", DesignInfo(outcome, mean), parameters, figures, -534.52833, 615,
        intpoints=15, model_test=Test("Wald", 40.18, 10, 0.0),
    )  # fmt: skip
