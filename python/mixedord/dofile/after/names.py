"""Stata's names for the coefficients of a fit, as its e(b) lists them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from mixedord.arrays import Scalar
from mixedord.data.columns import label
from mixedord.design.info import Column, Equation, Term
from mixedord.formula.linear import loose
from mixedord.report.stored import stored_results
from mixedord.results import Parameter, Results

ANCILLARY = "/"  # the equation of cutpoints and variances
_SHIFTS = {"lag": "L", "lead": "F", "diff": "D", "sdiff": "S"}

# A variable as a formula writes it, and its code if it is a factor.
Part = tuple[str, Scalar | None]


@dataclass(frozen=True)
class Coefficient:
    equation: str
    name: str
    ours: str  # an expression in our names
    status: str = "free"  # that of a parameter, or "base"
    parts: tuple[Part, ...] = ()
    aliases: tuple[str, ...] = ()
    has_ratio: bool = False  # whether its exponential is an odds ratio or the like

    @property
    def is_zero(self) -> bool:
        return self.status in ("base", "omitted", "empty")


def equations_of(results: Results, command: str) -> dict[str, list[str]]:
    """Each equation of coefficients in order, with its other names."""
    outcome = results.design.outcome
    named = [
        (as_name(text), [code_text(code), text, text.replace(" ", "_")])
        for code, text in zip(outcome.levels, outcome.labels, strict=True)
    ]
    if len(dict(named)) < len(named):  # labels that differ only in their signs
        named = [(others[0], others) for _, others in named]
    if outcome.base is not None:
        return dict(named)
    if command == "gologit2":
        return {name: [*others, f"eq{k}"] for k, (name, others) in enumerate(named[:-1], 1)}
    first = depvar(results)
    main = {"model": [first]} if command == "intreg" else {first: ["model"]}
    has_scale = results.design.scale != Equation()
    return main | ({"lnsigma": []} if has_scale else {})


def as_name(text: str) -> str:
    """An outcome's label as the name of its equation. A number stays as it is."""
    return text if re.fullmatch(r"-?[\d.]+", text) else re.sub(r"\W", "_", text)


def depvar(results: Results) -> str:
    return str(stored_results(results)["depvar"]).split()[0]


def coefficients_of(results: Results, command: str) -> Iterator[Coefficient]:
    design = results.design
    equations = list(equations_of(results, command))
    by_place: dict[tuple[str, tuple[int, ...]], Parameter]
    by_place = {(p.role, p.index): p for p in results.parameters}

    def slopes(name: str, equation: Equation, role: str, *rest: int) -> list[Coefficient]:
        found = []
        position = 0
        for term in equation.terms:
            for column in term.columns:
                parameter = None
                if column.status != "base":
                    parameter = by_place.get((role, (position, *rest)))
                    position += 1
                parts = _parts(term, column)
                ours, status = (parameter.name, parameter.status) if parameter else ("0", "base")
                found.append(
                    Coefficient(name, written(parts), ours, status, parts, (), role != "scale")
                )
        return sorted(found, key=lambda each: each.name == "_cons")

    if design.outcome.base is not None:
        for k, name in enumerate(equations):
            yield from slopes(name, design.mean, "mean", k)
    elif command == "gologit2":
        for k, name in enumerate(equations):
            yield from slopes(name, design.mean, "mean")
            yield from slopes(name, design.nominal, "nominal", k)
            cut = by_place["cut", (k,)]
            yield Coefficient(name, "_cons", f"-{cut.name}", cut.status, has_ratio=True)
        return
    else:
        yield from slopes(equations[0], design.mean, "mean")
        yield from slopes("lnsigma", design.scale, "scale")
    for role in ("cut", "random", "residual"):
        for parameter in results.parameters:
            if parameter.role == role:
                yield _ancillary(results, parameter, command)


def _ancillary(results: Results, parameter: Parameter, command: str) -> Coefficient:
    ours = parameter.name
    equation = ANCILLARY
    names = [ours]
    if command in ("xttobit", "xtintreg"):
        names = ["sigma_u" if parameter.role == "random" else "sigma_e"]
        ours = f"sqrt({ours})"
    elif command == "intreg":
        has_scale = results.design.scale != Equation()
        equation, names = ("lnsigma", ["_cons"]) if has_scale else (equation, ["lnsigma"])
        ours = f"ln({ours}) / 2"
    elif parameter.role == "residual":
        names = [f"var(e.{depvar(results)})"]
    elif parameter.role == "random":
        names = _variance_names(results, parameter, command)
    return Coefficient(equation, names[0], ours, parameter.status, aliases=tuple(names[1:]))


def _variance_names(results: Results, parameter: Parameter, command: str) -> list[str]:
    index, i, j = parameter.index
    effects = effect_names(results, index)
    if command == "xtmlogit":
        outcome = results.design.outcome
        effects = [f"u{code_text(x)}" for k, x in enumerate(outcome.levels) if k != outcome.base]
        i, j = j, i
    if i != j:
        # Stata has the slopes in order, and the constant last.
        first, second = (effects[k] for k in ((i, j) if "_cons" in effects[j] else sorted((i, j))))
        return [f"cov({first},{second})", f"cov({second},{first})"]
    name = f"var({effects[i]})"
    if command in ("xtologit", "xtoprobit"):
        return ["sigma2_u", name]
    return [name, name.replace("[", "[_all>")]


def effect_names(results: Results, index: int) -> list[str]:
    """Those of a level's random effects in our order, such as x[school]."""
    level = results.design.levels[index]
    return [
        f"{column.equation + ':' if column.equation else ''}{written(_parts(term, column))}"
        f"[{level.name}]"
        for block in level.blocks
        for term in block.equation.terms
        for column in term.columns
        if column.status != "base"
    ]


def _parts(term: Term, column: Column) -> tuple[Part, ...]:
    if column.value is None and not column.cell:
        return ()
    # A label may hold any character, so each factor's place is marked before the name is split.
    text = column.plain_name
    factors: dict[str, Part] = {}
    for factor, level in zip(term.factors, column.cell, strict=True):
        mark = f"\0{len(factors)}"
        text = text.replace(f"{factor.name}[{factor.labels[level]}]", mark, 1)
        factors[mark] = (loose(factor.name), factor.levels[level])
    parts: list[Part] = []
    for piece in map(loose, text.split(":")):
        if power := re.fullmatch(r"I\((.*)\*\*(\d+)\)", piece):
            parts += [(power[1], None)] * int(power[2])
        else:
            parts.append(factors.get(piece, (piece, None)))
    return tuple(parts)


def code_text(level: Scalar) -> str:
    """A level as it stands in a name. Stata has 0 and 1 for False and True."""
    return label(int(level) if isinstance(level, bool) else level)


def written(parts: tuple[Part, ...]) -> str:
    """As Stata writes a coefficient: x, 2.a#c.x or _cons."""
    marker = "c." if len(parts) > 1 else ""
    texts = (f"{marker if x is None else code_text(x) + '.'}{_operated(name)}" for name, x in parts)
    return "#".join(texts) or "_cons"


def _operated(series: str) -> str:
    """lag(x,2) as L2.x."""
    shift = re.fullmatch(r"(lag|lead|diff|sdiff)\((.*),(\d+)\)", series)
    if shift is None:
        return series
    return f"{_SHIFTS[shift[1]]}{shift[3] if shift[3] != '1' else ''}.{_operated(shift[2])}"
