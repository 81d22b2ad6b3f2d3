"""The test of proportional odds: whether each slope is the same at every cutpoint."""

import math
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mixedord.design.info import Term
from mixedord.errors import ModelError, listing, warn
from mixedord.estimation.pipeline import Estimation
from mixedord.families import family_of
from mixedord.formula.terms import Product, parse_formula, parse_side
from mixedord.inference import likelihood_ratio, wald
from mixedord.options.maximize import Maximize
from mixedord.options.model import ModelOptions
from mixedord.postestimation.comparable import starting_values
from mixedord.rendering.render import Element, Grid, Printable, Prose, Row
from mixedord.results import Results, Test

_OVERALL = "(all terms)"


@dataclass(frozen=True, repr=False)
class ParallelTest(Printable, Test):
    """The test of proportional odds, for all terms together. Print it for the table.

    `Fit.parallel_test` makes one, by refitting with the terms in `nominal=`. It is a `Test`, with
    the same attributes: a likelihood-ratio test under the variances "oim" and "opg", and otherwise
    a Wald test. `tidy()` adds the test of each term alone.

    Examples
    --------
    >>> import mixedord as mo
    >>> fit = mo.ologit("grade ~ pretest + hours", mo.datasets.students(500))
    >>> test = fit.parallel_test()
    >>> test.kind, test.df, round(test.p_value, 3)
    ('LR', 6, 0.612)
    """

    _terms: tuple[Test, ...] = ()

    def tidy(self) -> pl.DataFrame:
        """The test of all terms together, then that of each term alone.

        Returns
        -------
        polars.DataFrame
            A row for each test: `term`, `kind`, `statistic`, `df` and `p_value`. The statistic and
            its p-value are null where a test could not be made, and `note` says why.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest + hours", mo.datasets.students(500))
        >>> fit.parallel_test().tidy().select("term", "df").rows()
        [('(all terms)', 6), ('pretest', 3), ('hours', 3)]
        """
        tests = (replace(self, label=_OVERALL), *self._terms)
        rows = [(x.label, x.kind, x.statistic, x.df, x.p_value) for x in tests]
        names = ["term", "kind", "statistic", "df", "p_value"]
        return pl.DataFrame(rows, names, orient="row").fill_nan(None)

    def _blocks(self) -> list[Element]:
        rows = [
            Row(term, (".", str(df), ".") if p is None else (f"{value:.2f}", str(df), f"{p:.4f}"))
            for term, _, value, df, p in self.tidy().rows()
        ]
        name = "F" if self.kind == "F" else f"{self.kind} chi2"
        grid = Grid(self.label, ((name, 1), ("df", 1), ("p", 1)), tuple(rows))
        return [grid, Prose((f"Note: {self.note}",))] if self.note else [grid]


def parallel_test(estimation: Estimation) -> ParallelTest:
    """Compare the fit with ones that have its terms in `nominal=`, by likelihood ratio, or by a
    Wald test where the variance is not the model's own."""
    results = estimation.results
    if family_of(results.design).cutpoints(results.design.outcome) < 2:
        raise ModelError("parallel_test() needs an ordered outcome with three or more categories.")
    if not results.converged:
        raise ModelError("parallel_test() compares maxima, and this fit did not converge to one.")
    terms, notes = _candidates(estimation)
    testable = [term for term in terms if any(column.status == "kept" for column in term.columns)]
    if not testable:
        raise ModelError("The model has no free slope that is common to all cutpoints to test.")
    overall = _compare(estimation, terms, _OVERALL)
    each = [
        _compare(estimation, {term: terms[term]}, term.name)
        if len(testable) > 1
        else replace(overall, label=term.name)
        for term in testable
    ]
    for note in dict.fromkeys(test.note for test in (overall, *each) if test.note):
        tests = [test for test in (overall, *each) if test.note == note]
        notes.append(f"For {listing(test.label for test in tests)}: {note}")
        if math.isnan(tests[0].statistic):
            warn(notes[-1])
    whole = replace(overall, label="Test of parallel slopes", note=" ".join(notes))
    return ParallelTest(**vars(whole), _terms=tuple(each))


def _candidates(estimation: Estimation) -> tuple[dict[Term, Product], list[str]]:
    """The terms that can be freed, each as it was written, and a note on any that cannot."""
    results = estimation.results
    specification = estimation.specification
    freed = specification.options.get("nominal")
    already = [] if freed is None else list(map(set, parse_side(freed, "nominal").terms))
    written = [x for x in parse_formula(specification.formula).right.terms if set(x) not in already]
    terms = dict(zip(results.design.mean.terms, written, strict=True))
    constrained = {results.parameters[i].name for i in estimation.solver.space.matrix.nonzero()[1]}
    held = [term for term in terms if any(column.name in constrained for column in term.columns)]
    if not held:
        return terms, []
    note = f"Constraints keep {listing(term.name for term in held)} out of the test."
    return {term: x for term, x in terms.items() if term not in held}, [note]


def _compare(estimation: Estimation, terms: dict[Term, Product], label: str) -> Test:
    small = estimation.results
    names = {column.name for term in terms for column in term.columns}
    cuts = [p.name for p in small.parameters if p.role == "cut"]
    # The larger model starts from the smaller, where no row's cutpoints cross.
    start: dict[str, float] = {}
    for name, value in starting_values(small).items():
        copies = [f"[{cut}]{name}" for cut in cuts] if name in names else [name]
        start |= dict.fromkeys(copies, value)
    texts = [":".join(node.written for node in product) for product in terms.values()]
    freed = filter(None, [estimation.specification.options.get("nominal"), *texts])
    changes: ModelOptions = {"nominal": " + ".join(freed), "maximize": Maximize(start=start)}
    if small.levels:
        changes["intpoints"] = small.intpoints
        changes["intmethod"] = estimation.solved.integration.method  # type: ignore[typeddict-item]
    big = estimation.refit(**changes)
    if small.vcov_info.kind in ("oim", "opg"):
        df = _identified(big) - _identified(estimation)
        test = likelihood_ratio(small.loglik, big.results.loglik, df, label)
    else:
        test = _wald(big.results, names, label)
    if not big.results.converged:
        reason = (
            "the model with free slopes has no single maximum, as when some outcome never occurs "
            "at a level of a factor, or the scale equation does the same job."
        )
    elif test.df < 1:
        reason = "other terms already let these slopes differ, so there is nothing to test."
    else:
        return test
    return replace(test, statistic=math.nan, p_value=math.nan, note=reason)


def _identified(estimation: Estimation) -> int:
    """How many parameters the data determine. A term may also be in the scale equation."""
    return int(np.linalg.matrix_rank(estimation.estimates.inverse, hermitian=True))


def _wald(big: Results, names: set[str], label: str) -> Test:
    slopes = {
        p.index: position
        for position, p in enumerate(big.parameters)
        if p.role == "nominal" and p.term in names and p.status == "free"
    }
    pairs = [(position, slopes[column, 0]) for (column, cut), position in slopes.items() if cut]
    identity = np.eye(len(big.parameters))
    contrast = identity[[later for later, _ in pairs]] - identity[[first for _, first in pairs]]
    return wald(big.estimates, big.vcov, contrast, df=big.vcov_info.df, label=label)
