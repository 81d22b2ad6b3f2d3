"""Fits with invented estimates on real codings, and slow, independent predictions from them."""

from dataclasses import replace
from functools import cache
from math import pi, sqrt

import numpy as np
import polars as pl
from scipy import special

from mixedord.design.build import DesignRequest, prepare
from mixedord.design.expressions import to_polars
from mixedord.design.factors import scalars
from mixedord.design.shifts import add_shifts
from mixedord.errors import Notes
from mixedord.families import FAMILIES
from mixedord.results import Effects, LevelSummary, Parameter, Results

CDF = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda z: -np.expm1(-np.exp(np.minimum(z, 700))),
    "loglog": lambda z: np.exp(-np.exp(np.minimum(-z, 700))),
}


@cache
def hermite(points):
    """Gauss-Hermite nodes and weights, without those too light to count."""
    nodes, weights = special.roots_hermitenorm(points)
    return nodes[weights > 1e-18], weights[weights > 1e-18]


def invent(formula, data, kind="ordered", link="probit", seed=0, **request):
    """A Results whose numbers are random but moderate, with a full covariance matrix."""
    random = np.random.default_rng(seed)
    design, rows = prepare(DesignRequest(formula, FAMILIES[kind], **request), data, Notes())
    frame, outcome, found = add_shifts(data, design), design.outcome, []

    def add(role, index, value, status="free"):
        found.append((Parameter(f"{role}{index}", "", role, role, index, status), value))

    def slopes(role, equation, size, *which):
        spreads = np.nan_to_num(np.sqrt(np.nanmean(design_columns(equation, frame) ** 2, axis=0)))
        for j, (column, spread) in enumerate(zip(equation.columns, spreads, strict=True)):
            if column.status == "kept":
                add(role, (j, *which), random.normal(0, size / spread))
            else:
                add(role, (j, *which), 0.0, column.status)

    for k in range(len(outcome.levels)) if kind == "unordered" else [None]:
        if k is None or k != outcome.base:
            slopes("mean", design.mean, 0.4, *([] if k is None else [k]))
    slopes("scale", design.scale, 0.2)
    if kind == "interval":
        add("residual", (), 1.7)
    if kind == "ordered":
        for k, cut in enumerate(np.linspace(-1.5, 1.5, len(outcome.levels) - 1)):
            add("cut", (k,), cut)
            slopes("nominal", design.nominal, 0.03, k)
    levels, effects = [], []
    for at, (level, groups) in enumerate(zip(design.levels, rows.groups, strict=True)):
        size = sum(len(block.equation.columns) for block in level.blocks)
        root = random.normal(0, 0.4, (size, size + 2))
        covariance, positions = root @ root.T, np.zeros((size, size), int)
        for i, j in zip(*np.tril_indices(size), strict=True):
            positions[i, j] = positions[j, i] = len(found)
            add("random", (at, int(i), int(j)), covariance[i, j])
        count, places = groups.keys.height, tuple(map(tuple, positions.tolist()))
        levels.append(LevelSummary(count, 1, 1.0, 1, ("unstructured",), covariance, places))
        keys = tuple(tuple(scalars(column)) for column in groups.keys)
        means, modes = random.normal(0, 0.5, (2, count, size))
        effects.append(Effects(keys, means, abs(means) + 0.1, modes, abs(modes) + 0.2))
    parameters, values = zip(*found, strict=True)
    estimates = np.array(values, float)
    # To predictions the effects are exact. tests/predict/test_effect_errors.py has their errors.
    for at, own in enumerate(effects):
        exact = np.zeros((*own.means.shape, design.path_dims[at]))
        responses = np.zeros((*own.means.shape, len(estimates)))
        effects[at] = replace(own, mean_factors=exact, mode_factors=exact, responses=responses)
    free = np.array([p.status == "free" for p in parameters])
    root = random.normal(0, 0.04, (len(free), len(free))) * (free * abs(estimates))[:, None]
    return Results(
        "ordinal", formula, link, design, parameters, estimates, root @ root.T, int(free.sum()),
        -1.0, rows.count, True, levels=tuple(levels), effects=tuple(effects),
    )  # fmt: skip


def changed(results, **by_role):
    """The same fit with other estimates for whole roles."""
    estimates = results.estimates.copy()
    for role, values in by_role.items():
        estimates[[p.role == role for p in results.parameters]] = values
    return replace(results, estimates=estimates)


def values(expr, frame):
    return frame.with_columns(__value=to_polars(expr))["__value"].to_numpy()


def design_columns(equation, frame):
    columns = []
    for term in equation.terms:
        sources = [
            scalars(frame[f.source.text]) if f.source.op == "col" else values(f.source, frame)
            for f in term.factors
        ]
        for column in (c for c in term.columns if c.status != "base"):
            x = np.ones(frame.height) if column.value is None else values(column.value, frame)
            for factor, source, level in zip(term.factors, sources, column.cell, strict=True):
                x = x * (np.array(source) == factor.levels[level])
            columns.append(x)
    return np.array(columns).reshape(len(columns), frame.height).T


class Reference:
    """Predictions as functions of the parameters, from dense matrices and Gauss-Hermite nodes."""

    def __init__(self, results, frame, effects="conditional", new_groups="marginal"):
        self.results, design = results, results.design
        frame, self.rows = add_shifts(frame, design), frame.height
        named = {"mean": design.mean, "scale": design.scale, "nominal": design.nominal}
        self.designs = {role: design_columns(equation, frame) for role, equation in named.items()}
        self.offsets = {r: values(e.offset, frame) for r, e in named.items() if e.offset}
        self.zu, self.integrated = np.zeros(frame.height), []
        for level, fitted in zip(design.levels, results.effects, strict=True):
            z = np.hstack([design_columns(block.equation, frame) for block in level.blocks])
            new = np.full(frame.height, effects == "marginal")
            if effects in ("conditional", "modes"):
                u = fitted.modes if effects == "modes" else fitted.means
                known = dict(zip(zip(*fitted.keys, strict=True), u, strict=True))
                for row, key in enumerate(
                    zip(*(scalars(frame[k]) for k in level.keys), strict=True)
                ):
                    new[row] = key not in known and new_groups == "marginal"
                    self.zu[row] += z[row] @ known[key] if key in known else 0.0
            self.integrated.append(z * new[:, None])

    def part(self, params, role, *which):
        pairs = zip(self.results.parameters, params, strict=True)
        return np.array([v for p, v in pairs if p.role == role and p.index[1:] == which])

    def linear(self, params, role, *which):
        return self.designs[role] @ self.part(params, role, *which) + self.offsets.get(role, 0.0)

    def eta(self, params):
        return self.linear(params, "mean") + self.zu

    def sigma(self, params):
        return np.exp(self.linear(params, "scale")) * np.sqrt(self.part(params, "residual").prod())

    def variance(self, params):
        total = np.zeros(self.rows)
        for z, level in zip(self.integrated, self.results.levels, strict=True):
            total += np.einsum("ni,ij,nj->n", z, params[np.array(level.positions)], z)
        return total

    def cumulative(self, params):
        nodes, weights = hermite(400 if any(map(np.any, self.integrated)) else 1)
        latent = self.eta(params)[:, None] + np.sqrt(self.variance(params))[:, None] * nodes
        columns, sigma = [], self.sigma(params)[:, None]
        for k, cut in enumerate(self.part(params, "cut")):
            gap = (cut - self.linear(params, "nominal", k))[:, None] - latent
            below = CDF[self.results.link](gap / sigma)
            columns.append(below @ weights / sqrt(2 * pi))
        return np.column_stack([*columns, np.ones(self.rows)])

    def utilities(self, params):
        outcome = self.results.design.outcome
        return np.column_stack(
            [
                np.zeros(self.rows) if k == outcome.base else self.linear(params, "mean", k)
                for k in range(len(outcome.levels))
            ]
        )

    def pr(self, params):
        if self.results.design.outcome.kind == "ordered":
            return np.diff(self.cumulative(params), axis=1, prepend=0.0)
        eta = self.utilities(params) * (sqrt(2) if self.results.probitparam else 1)
        nodes, weights = hermite(80)
        columns = []
        for k in range(eta.shape[1]):
            lead = eta[:, [k]] - np.delete(eta, k, axis=1)
            columns.append(special.ndtr(lead[..., None] + nodes).prod(axis=1) @ weights)
        return np.column_stack(columns) / sqrt(2 * pi)

    def between(self, params, statistic, a, b):
        eta, s = self.eta(params), np.sqrt(self.sigma(params) ** 2 + self.variance(params))
        low, high = (a - eta) / s, (b - eta) / s
        pr = np.where(
            low > 0,
            special.ndtr(-low) - special.ndtr(-high),
            special.ndtr(high) - special.ndtr(low),
        )
        if statistic == "pr":
            return pr
        e = eta + s * (np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)) / sqrt(2 * pi) / pr
        a, b = (np.where(np.isinf(end), 0.0, end) for end in (a, b))
        return e if statistic == "e" else a * special.ndtr(low) + pr * e + b * special.ndtr(-high)


def derivative(function, at, step):
    """The five-point central difference."""
    near, far = (function(at + k * step) - function(at - k * step) for k in (1, 2))
    return (8 * near - far) / 12


def jacobian(function, results):
    """Along the last axis, the derivative in each parameter."""
    params = results.estimates
    steps = 1e-3 * np.where(params == 0, 1, abs(params))
    return np.stack([derivative(function, params, h) / h.sum() for h in np.diag(steps)], axis=-1)


def delta_errors(function, results):
    slopes = jacobian(function, results)
    return np.sqrt(np.einsum("...i,ij,...j->...", slopes, results.vcov, slopes))


def sample_frame(rows=240, seed=1):
    """Columns of every kind, with nothing to find in them."""
    random = np.random.default_rng(seed)
    y = random.normal(0, 1.5, rows)
    return pl.DataFrame(
        {
            "y": random.integers(1, 5, rows) * 10,
            "choice": random.choice(["car", "bus", "bike", "train"], rows),
            "v": y,
            "lo": np.select([y < -1, y < 0.5], [np.nan, y], np.floor(y)),
            "hi": np.select([y < -1, y < 0.5, y < 2], [-1, y, np.floor(y) + 1], np.nan),
            "x": random.normal(size=rows),
            "w": random.uniform(0.5, 2, rows),
            "n": random.integers(1, 4, rows),
            "flag": random.random(rows) < 0.4,
            "text": random.choice(["a", "b", "c"], rows),
            "size": pl.Series(random.choice(["S", "M", "L"], rows), dtype=pl.Enum(["S", "M", "L"])),
            "school": random.integers(0, 8, rows) * 1000 + 7,
            "class": random.choice(["p", "q", "r"], rows),
            "item": random.integers(0, 6, rows),
        }
    )
