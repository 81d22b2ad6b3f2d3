"""The test of proportional odds: whether each slope is the same at every cutpoint."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
import scipy

from mixedord.arrays import Floats
from mixedord.design.info import Equation, Term
from mixedord.errors import ModelError, listing, warn
from mixedord.estimation.pipeline import Estimation
from mixedord.families import family_of
from mixedord.forks import never_hanging
from mixedord.formula.terms import Product, parse_formula, parse_side
from mixedord.inference import Covariance, likelihood_ratio, wald
from mixedord.options.maximize import Maximize
from mixedord.options.model import ModelOptions
from mixedord.postestimation.comparable import starting_values
from mixedord.postestimation.departures import Departures
from mixedord.postestimation.rao_scott import design_df, second_order
from mixedord.rendering.render import Element, Grid, Printable, Prose, Row
from mixedord.results import Test
from mixedord.vcov.choice import without_replicates

_OVERALL = "(all terms)"
# With less than these, a test rejects too often: the observations that a departure from
# parallel slopes rests on, and the variance's degrees of freedom for each one that is tested.
_LEAST_COUNT = 20
_LEAST_DF_EACH = 10
_LEAST_SURVEY_DF_EACH = 2  # the adjusted F allows for there being few
_WORTH_CONFIRMING = 0.1  # a larger p-value rejects at none of the usual levels
_BY_SCORE = (
    "some cells are rare, where the likelihood ratio overstates the evidence. So the p-value is "
    "that of the score test, which is larger."
)
_CORRECTED = (
    "some cells are rare or the clusters are few, where a Wald test rejects too often. So this is "
    "the likelihood ratio over its mean design effect, with Rao and Scott's second-order p-value."
)


@dataclass(frozen=True, repr=False)
class ParallelTest(Printable, Test):
    """The test of proportional odds, for all terms together. Print it for the table.

    `Fit.parallel_test` makes one, by refitting with the terms in `nominal=`. It is a `Test`, with
    the same attributes: a likelihood-ratio test under the variances "oim" and "opg". Otherwise it
    is a Wald test or, where cells are rare or clusters few, a likelihood-ratio test that is
    corrected for the design. Where cells are rare, a likelihood ratio's p-value below 0.1 gives way
    to the score test's if that is larger. `tidy()` adds the test of each term alone.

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


@never_hanging
def parallel_test(estimation: Estimation) -> ParallelTest:
    """Compare the fit with ones that have its terms in `nominal=`, all by one kind of test."""
    results = estimation.results
    if family_of(results.design).cutpoints(results.design.outcome) < 2:
        raise ModelError("parallel_test() needs an ordered outcome with three or more categories.")
    if not (results.converged or results.at_supremum):
        raise ModelError(f"parallel_test() compares maxima, and this fit {results.fault}.")
    terms, notes = _candidates(estimation)
    testable = [term for term in terms if any(column.status == "kept" for column in term.columns)]
    if not testable:
        raise ModelError("The model has no free slope that is common to all cutpoints to test.")
    whole = _Comparison(estimation, terms)
    by_wald = whole.allows_wald()
    overall = whole.test(_OVERALL, by_wald)
    each = [
        _Comparison(estimation, {term: terms[term]}).test(term.name, by_wald)
        if len(testable) > 1
        else replace(overall, label=term.name)
        for term in testable
    ]
    for note in dict.fromkeys(test.note for test in (overall, *each) if test.note):
        tests = [test for test in (overall, *each) if test.note == note]
        notes.append(f"For {listing(test.label for test in tests)}: {note}")
        if math.isnan(tests[0].statistic):
            warn(notes[-1])
    if results.vcov_info.uncertainty is not None:
        notes.append("These tests make no allowance for few groups.")
    for sentence in results.warnings:
        notes.append(sentence)
        warn(sentence)
    overall = replace(overall, label="Test of parallel slopes", note=" ".join(notes))
    return ParallelTest(**vars(overall), _terms=tuple(each))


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


class _Comparison:
    """A fit, and the larger one in which some terms have a slope at each cutpoint."""

    def __init__(self, small: Estimation, terms: dict[Term, Product]) -> None:
        self.small = small
        results = small.results
        options = small.specification.options
        self.names = {column.name for term in terms for column in term.columns}
        self.trusts_likelihood = results.vcov_info.kind in ("oim", "opg")
        texts = [":".join(node.written for node in product) for product in terms.values()]
        freed = filter(None, [options.get("nominal"), *texts])
        # The larger model starts from the smaller, where no row's cutpoints cross.
        start = Maximize(start=self._at_each_cut(starting_values(results)))
        self.changes: ModelOptions = {"nominal": " + ".join(freed), "maximize": start}
        self.rule = small.solved.integration if results.levels else None
        spared = without_replicates(options)
        if results.vcov_info.kind == "opg":
            spared = {"vce": "oim"}  # an empty cell makes the outer product singular
        self.big = small.refit(self.rule, **(self.changes | spared))

    def allows_wald(self) -> bool:
        """Whether a Wald test is needed, and would hold its size."""
        big = self.big
        is_regular = big.results.fault is None and not len(big.solved.optimum.binding)
        if self.trusts_likelihood or not is_regular or not len(self.contrast):
            return False
        is_survey = self.small.results.vcov_info.is_survey
        least_df = self.departures.df * (_LEAST_SURVEY_DF_EACH if is_survey else _LEAST_DF_EACH)
        has_units = 0 < least_df <= design_df(self.small.results)
        return has_units and self.departures.typical_count() >= _LEAST_COUNT

    def test(self, label: str, by_wald: bool) -> Test:
        big = self.big.results
        df = len(self.contrast)
        if df and big.design.scale != Equation():
            df = self.departures.df
        test = likelihood_ratio(self.small.results.loglik, big.loglik, df, label)
        if df < 1:
            return _missing(
                test, "other terms already let these slopes differ, so there is nothing to test."
            )
        if not (self.big.solved.optimum.converged or big.at_supremum):
            return _missing(test, "the model with free slopes did not converge.")
        if self.trusts_likelihood:
            return self._confirmed(test)
        if not by_wald:
            return self._corrected(test)
        if "N_reps" in self.small.results.stored:
            big = self.small.refit(self.rule, **self.changes).results
        return wald(big.estimates, Covariance.of(big), self.contrast, label=label)

    def _confirmed(self, ratio: Test) -> Test:
        """With rare cells the likelihood ratio rejects up to twice too often, and the score test
        errs on other samples. Together they hold the size: see benches/parallel_size.py."""
        if ratio.p_value > _WORTH_CONFIRMING or self.departures.typical_count() >= _LEAST_COUNT:
            return ratio
        p_value = float(scipy.special.chdtrc(ratio.df, self.departures.score_statistic()))
        if p_value <= ratio.p_value:
            return ratio
        return replace(ratio, p_value=p_value, note=_BY_SCORE)

    def _corrected(self, ratio: Test) -> Test:
        """The likelihood ratio over its mean design effect."""
        effects = self.departures.design_effects()
        if not effects.mean > 0:
            return _missing(ratio, "the standard errors are missing.")
        statistic = ratio.statistic / effects.mean
        effective_df = ratio.df / (1 + effects.squared_variation)
        p_value, _ = second_order(statistic / ratio.df, effective_df, self.small.results)
        return replace(ratio, statistic=statistic, p_value=p_value, note=_CORRECTED)

    @cached_property
    def contrast(self) -> Floats:
        """Each freed slope at a later cutpoint, less the same at the first."""
        parameters = self.big.results.parameters
        slopes = {
            p.index: position
            for position, p in enumerate(parameters)
            if p.role == "nominal" and p.term not in self._already_free and p.status == "free"
        }
        identity = np.eye(len(parameters))
        later = [position for (_, cut), position in slopes.items() if cut]
        first = [slopes[column, 0] for column, cut in slopes if cut]
        return np.asarray(identity[later] - identity[first])

    @cached_property
    def departures(self) -> Departures:
        small = self.small.results
        names = (parameter.name for parameter in small.parameters)
        values = self._at_each_cut(dict(zip(names, small.estimates.tolist(), strict=True)))
        null = np.array([values.get(p.name, 0.0) for p in self.big.results.parameters])
        return Departures(self.small, self.big, null, self.contrast)

    @cached_property
    def _already_free(self) -> set[str]:
        parameters = self.small.results.parameters
        return {p.term for p in parameters if p.role == "nominal" and p.status != "omitted"}

    def _at_each_cut(self, values: dict[str, float]) -> dict[str, float]:
        """The smaller model's values, by the larger one's names."""
        cuts = [p.name for p in self.small.results.parameters if p.role == "cut"]
        renamed: dict[str, float] = {}
        for name, value in values.items():
            copies = [f"[{cut}]{name}" for cut in cuts] if name in self.names else [name]
            renamed |= dict.fromkeys(copies, value)
        return renamed


def _missing(test: Test, reason: str) -> Test:
    return replace(test, statistic=math.nan, p_value=math.nan, note=reason)
