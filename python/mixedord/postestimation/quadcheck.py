"""Whether a fit's estimates hold under other numbers of integration points."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mixedord.errors import ModelError
from mixedord.estimation.pipeline import Estimation
from mixedord.estimation.verdict.points import following
from mixedord.forks import never_hanging
from mixedord.inference import standard_errors
from mixedord.likelihood.crossed import nested_form
from mixedord.likelihood.integration import MOST_POINTS, Integration, is_affordable
from mixedord.likelihood.model_data import ModelData
from mixedord.options.checks import check_count
from mixedord.options.maximize import Maximize
from mixedord.postestimation.comparable import starting_values
from mixedord.rendering.numbers import general
from mixedord.rendering.render import Element, Grid, Printable, Prose, Row
from mixedord.results import Results
from mixedord.vcov.choice import without_replicates

_STABLE = 0.05  # standard errors: a shift this small changes no conclusion
_PASSES = 20  # about as many as a refit takes


@dataclass(frozen=True, repr=False)
class QuadCheck(Printable):
    """A fit beside its refits with other numbers of integration points.

    `Fit.quadcheck` makes one. Print it for the table and the verdict.

    Examples
    --------
    >>> import mixedord as mo
    >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students(500))
    >>> check = fit.quadcheck()
    >>> check.stable, check.tidy()["intpoints"].unique().sort().to_list()
    (True, [11, 15])
    """

    _fits: tuple[Results, ...]  # the original first

    @property
    def stable(self) -> bool:
        """Whether the estimates hold.

        Returns
        -------
        bool
            True if every fit converged and no refit moved an estimate by 0.05 standard errors.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.meologit("grade ~ pretest + (1 | school)", mo.datasets.students(500))
        >>> fit.quadcheck(15).stable
        True
        """
        return all(fit.converged for fit in self._fits) and self._largest()[1] < _STABLE

    def tidy(self) -> pl.DataFrame:
        """How far each refit moved each estimate.

        Returns
        -------
        polars.DataFrame
            A row for each refit and parameter: the refit's `intmethod`, `intpoints` and `loglik`,
            the parameter's `name`, its `fitted` value and new `estimate`, their `difference`, and
            that in standard errors as `shift`.

        Examples
        --------
        >>> import mixedord as mo
        >>> formula = "grade ~ pretest + (1 | school:class)"
        >>> fit = mo.meologit(formula, mo.datasets.students(500), intmethod="laplace")
        >>> round(fit.quadcheck(9).tidy()["shift"].abs().max(), 2)
        0.04
        """
        fitted, *refits = self._fits
        own = standard_errors(fitted.vcov.diagonal())
        frames = []
        for refit in refits:
            errors = np.where(own > 0, own, standard_errors(refit.vcov.diagonal()))
            difference = refit.estimates - fitted.estimates
            columns = {
                "intmethod": refit.intmethod,
                "intpoints": refit.intpoints,
                "loglik": refit.loglik,
                "name": [parameter.name for parameter in fitted.parameters],
                "fitted": fitted.estimates,
                "estimate": refit.estimates,
                "difference": difference,
                "shift": difference / errors,
            }
            frames.append(pl.DataFrame(columns, schema_overrides={"intmethod": pl.String}))
        return pl.concat(frames).with_columns(pl.col("shift").fill_nan(None))

    def _largest(self) -> tuple[str, float]:
        table = self.tidy()
        shifts = table["shift"].abs().fill_null(0).to_numpy()
        return table["name"][int(shifts.argmax())], float(shifts.max())

    def _blocks(self) -> list[Element]:
        fits = self._fits
        name, shift = self._largest()
        rows = [Row("Log likelihood", tuple(general(x.loglik, 10) for x in fits)), Row(kind="rule")]
        for i, parameter in enumerate(fits[0].parameters):
            rows.append(Row(parameter.name, tuple(general(x.estimates[i]) for x in fits)))
        titles = tuple((_title(fit), 1) for fit in fits)
        moved = f"{name} moves most, by {shift:.2g} standard errors."
        if failed := [str(x.intpoints) for x in fits if not x.converged]:
            verdict = f"No verdict: with {' or '.join(failed)} points the fit did not converge."
        elif self.stable:
            verdict = f"The estimates hold: {moved}"
        else:
            verdict = f"The estimates do not hold: {moved} Use adaptive points, and more of them."
        above = tuple(x.intmethod or "" for x in fits)
        notes = [f"Note: {warning}" for warning in fits[0].warnings]
        return [Grid("Quadrature check", titles, tuple(rows), above), Prose((verdict, *notes))]


def _title(fit: Results) -> str:
    if fit.intrule:
        return fit.intrule.rpartition(", ")[2]  # its size, without its name
    return "1 point" if fit.intpoints == 1 else f"{fit.intpoints} points"


@never_hanging
def quadcheck(estimation: Estimation, intpoints: int | Iterable[int] | None = None) -> QuadCheck:
    """Refit adaptively with each of `intpoints`; by default about 1.5 and 2 times the fit's."""
    results = estimation.results
    if results.intpoints is None:
        raise ModelError("The model has no random effects, so there is no quadrature to check.")
    if not results.converged:
        raise ModelError("quadcheck() compares maxima, and this fit did not converge to one.")
    if intpoints is None and results.intrule:
        return _with_finer_rules(estimation)
    if intpoints is None:
        counts = _default_counts(estimation, results.intpoints)
    else:
        given = intpoints if isinstance(intpoints, Iterable) else [intpoints]
        counts = [check_count("intpoints", count, 1, MOST_POINTS) for count in given]
        repeats = results.intmethod != "ghermite" and not results.intrule
        if (repeats and set(counts) <= {results.intpoints}) or not counts:
            raise ModelError(f"intpoints={intpoints!r} has no count that the fit did not use.")
    start = starting_values(results)
    fits = [results]
    for count in dict.fromkeys(counts):
        changes = without_replicates(estimation.specification.options)
        changes |= {"intpoints": count, "maximize": Maximize(start=start)}
        if results.levels:
            by_mode = results.intmethod == "mcaghermite" or count < 3
            changes["intmethod"] = "mcaghermite" if by_mode else "mvaghermite"
        fits.append(estimation.refit(**changes).results)
    return QuadCheck(tuple(fits))


def _with_finer_rules(estimation: Estimation) -> QuadCheck:
    """For a tailored rule: the next two of its kind, or failing those the one that checked it."""
    solver = estimation.solver
    used = estimation.solved.integration
    rules: list[Integration | None] = []
    rule: Integration | None = used
    while rule and len(rules) < 2:
        rule = following(solver, estimation.solved, rule)
        rules.append(rule)
    reference = used.reference(solver.integrated_dims, solver.model.statistics.count)
    others = rules if any(rules) else [reference]
    changes = without_replicates(estimation.specification.options)
    changes["maximize"] = Maximize(start=starting_values(estimation.results))
    method = "mcaghermite" if used.method == "mcaghermite" else "mvaghermite"
    refits = [estimation.refit(replace(x, method=method), **changes).results for x in others if x]
    if not refits:
        raise _nothing_to_compare(solver.integrated_dims)
    return QuadCheck((estimation.results, *refits))


def _nothing_to_compare(dims: int) -> ModelError:
    return ModelError(
        f"Quadrature over this model's {dims:,} dimensions is out of reach with any other "
        "number of points, so there is nothing to compare. Check a smaller model instead."
    )


def _default_counts(estimation: Estimation, used: int) -> list[int]:
    model = estimation.solver.model
    data = estimation.solver.data
    dims = sum(model.dims)
    if model.design.crossed and isinstance(data, ModelData):
        dims = sum(nested_form(data.design.levels, data.rows.groups, model.dims).dims)
    wanted = [max(used + used // 2 + 1, 5), max(2 * used + 1, 9)]
    counts = range(3, min(wanted[1], MOST_POINTS) + 1)
    within = [n for n in counts if is_affordable(n, dims, _PASSES * model.statistics.count)]
    # Where no finer rule is in reach, agreeing with a coarser one is the next best evidence.
    others = [n for n in within if n != used]
    if not others:
        raise _nothing_to_compare(dims)
    return [min(count, others[-1]) for count in wanted]
