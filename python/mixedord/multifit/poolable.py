"""Whether fits estimate the same parameters, so that they may be pooled."""

from collections.abc import Iterator, Sequence

import numpy as np

from mixedord.design.expressions import equations
from mixedord.design.info import Expr
from mixedord.errors import ModelError, Notes, listing
from mixedord.results import Results


def check_poolable(records: Sequence[Results]) -> Notes:
    """Refuse fits that differ in meaning, and give any warnings about the others."""
    for number, results in enumerate(records, 1):
        _check_fit(number, results, records[0])
    return _warnings(records)


def _check_fit(number: int, results: Results, first: Results) -> None:
    if not results.converged:
        raise ModelError(f"Fit {number} {results.fault}, so it cannot be pooled. See its notes.")
    if results.vcov_info.kind in ("bootstrap", "jackknife") and not results.stored.get("prefix"):
        raise ModelError(
            f"Fit {number} has {results.vcov_info.kind} standard errors, which are not pooled. Use "
            "the default, 'robust' or mo.cluster(...)."
        )
    for (what, remedy, ours), (_, _, theirs) in zip(
        _meaning(results), _meaning(first), strict=False
    ):
        if ours != theirs:
            shown = f"{listing(ours)} in fit {number} and {listing(theirs)} in fit 1"
            if len(ours) > 4 and set(ours) != set(theirs):
                lone = sorted(set(ours) ^ set(theirs))
                shown = f"only one of fits 1 and {number} has {listing(lone)}"
            raise ModelError(f"The fits differ in {what}: {shown}. {remedy}")
    pairs = zip(equations(results.design), equations(first.design), strict=True)
    for equation, first_equation in pairs:
        for a, b in zip(equation.columns, first_equation.columns, strict=True):
            if not _same(a.value, b.value):
                raise ModelError(
                    f"The column {a.name!r} learned other constants in fit {number} than in fit 1, "
                    "so its coefficient means something else. Write the constants out, as in "
                    "I((x - 50) / 10), or make the column before fitting."
                )


def _meaning(results: Results) -> Iterator[tuple[str, str, Sequence[str]]]:
    """All that gives the estimates their meaning: what it is, a remedy, and its value."""
    design = results.design
    outcome = design.outcome
    same = "Fit one model, with the same options, to every imputation."
    probitparam = ["probitparam"] if results.probitparam else []
    yield "their model", same, [outcome.kind, results.link, *probitparam]
    yield "their outcome", same, [outcome.name]
    merge = "Merge rare levels, so that every imputation has them all."
    yield "the outcome's levels", merge, outcome.labels
    if outcome.base is not None:
        yield "their base outcome", "Pass one base= to all.", [outcome.labels[outcome.base]]
    terms = [term for equation in equations(design) for term in equation.terms]
    yield "their terms", same, [term.name for term in terms]
    yield "their offsets", same, [x.offset_name or "none" for x in (design.mean, design.scale)]
    for factor in (factor for term in terms for factor in term.factors):
        yield f"the levels of {factor.name!r}", merge, factor.labels
        base = [] if factor.base is None else [factor.labels[factor.base]]
        yield f"the base of {factor.name!r}", "Choose it with C(..., base=).", base
    yield "their parameters", same, [p.name for p in results.parameters]
    yield "their constraints", same, results.constraints
    yield "their covariance structures", same, [s for x in results.levels for s in x.structures]
    held = [p.name for p in results.parameters if p.status not in ("free", "boundary")]
    yield "what is omitted or fixed", "Drop those terms, or merge their levels.", held
    kind = "small=True" if results.vcov_info.uncertainty else results.vcov_info.kind
    yield "their kind of standard error", same, [kind]
    yield "their weights", same, [results.stored.get("wtype") or "none"]


def _same(a: Expr | None, b: Expr | None) -> bool:
    """Up to the rounding that another order of the rows brings."""
    if a is None or b is None:
        return a is b
    shapes = [(x.op, x.text, x.label, len(x.args), len(x.numbers)) for x in (a, b)]
    return (
        shapes[0] == shapes[1]
        and np.allclose(a.numbers, b.numbers, rtol=1e-9, atol=1e-13)
        and all(map(_same, a.args, b.args))
    )


def _warnings(records: Sequence[Results]) -> Notes:
    notes = Notes()
    if doubted := [number for number, results in enumerate(records, 1) if results.warnings]:
        which = f"{'Fit' if len(doubted) == 1 else 'Fits'} {listing(doubted)} of {len(records)}"
        notes.add(f"{which} gave warnings, which hold for the pooled estimates too.")
    for results in records:
        for sentence in results.warnings:
            notes.warn(sentence)
    sizes = [results.nobs for results in records]
    if min(sizes) < max(sizes):
        notes.warn(
            f"The sample varies over the imputations, from {min(sizes):,} to {max(sizes):,} rows, "
            "which may bias the estimates. Impute every missing value, and select on none."
        )
    parameters = (p for results in records for p in results.parameters)
    if edge := list(dict.fromkeys(p.name for p in parameters if p.status == "boundary")):
        notes.warn(
            f"In some fits {listing(edge)} ended on the boundary, with no standard error, so the "
            "pooled error is too small. Consider dropping that random term."
        )
    if all(np.array_equal(results.estimates, records[0].estimates) for results in records):
        notes.warn("The fits are identical, so nothing that the model uses was imputed.")
    return notes
