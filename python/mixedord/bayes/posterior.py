"""The object that `Fit.bayes` returns."""

from collections.abc import Mapping, Sequence
from os import PathLike
from types import MappingProxyType
from typing import Any, Literal

import polars as pl

from mixedord import pickles
from mixedord.bayes import table
from mixedord.bayes.draws import DrawSource, summarize
from mixedord.bayes.effects import with_effect_draws
from mixedord.bayes.margins import margins
from mixedord.bayes.predict import predict
from mixedord.docstrings import MARGINS_OPTIONS, shared_parameters
from mixedord.extras import import_extra
from mixedord.forks import never_hanging
from mixedord.options.checks import names_checked, without_none
from mixedord.options.prediction import (
    At,
    EffectsChoice,
    Elasticity,
    MarginsVce,
    NewGroups,
    NewLevels,
    Scores,
)
from mixedord.postestimation.margins.result import Margins
from mixedord.predict.request import Bound
from mixedord.rendering.estimates import EstimateColumn
from mixedord.rendering.maketables import Tabulable
from mixedord.rendering.render import Format
from mixedord.results import Draws
from mixedord.storage import model_file


class Posterior(Tabulable):
    """Draws from the posterior of a model's parameters, as `Fit.bayes` returns them.

    Print it for the table. A saved or pickled posterior keeps its draws, but not the training rows.

    Attributes
    ----------
    params, std_errors : mapping of str to float
        The posterior means and standard deviations, by name.
    draws : polars.DataFrame
        The draws themselves.
    converged : bool
        Whether the chains agree and no draw diverged.
    divergences : int
        The number of draws that diverged.
    notes : list of str
        The warnings and remarks that are printed under the table.

    Examples
    --------
    >>> import mixedord as mo
    >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(200))
    >>> posterior = fit.bayes(seed=1)
    >>> posterior.draws.shape
    (4000, 5)
    """

    def __init__(self, draws: Draws, source: DrawSource | None = None) -> None:
        self._draws = draws
        self._source = source
        self._names = [parameter.name for parameter in draws.model.parameters]

    def __reduce__(self) -> tuple[Any, ...]:
        return pickles.reduce("Posterior", self._draws)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary(format="html")

    def _table_column(
        self, exponentiate: bool = False, level: float | None = None
    ) -> EstimateColumn:
        return table.posterior_column(self._draws, exponentiate, level)

    def _column(self, name: str) -> Mapping[str, float]:
        values = self.tidy()[name].to_numpy().tolist()
        return MappingProxyType(dict(zip(self._names, values, strict=True)))

    @property
    def params(self) -> Mapping[str, float]:
        """The posterior means.

        Returns
        -------
        mapping of str to float
            By parameter, in the table's order.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(200))
        >>> posterior = fit.bayes(seed=1)
        >>> round(posterior.params["pretest"], 1)
        0.8
        """
        return self._column("estimate")

    @property
    def std_errors(self) -> Mapping[str, float]:
        """The posterior standard deviations.

        Returns
        -------
        mapping of str to float
            By parameter, with NaN for one that is omitted or fixed.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(200))
        >>> posterior = fit.bayes(seed=1)
        >>> round(posterior.std_errors["cut2"], 1)
        0.2
        """
        return self._column("std_error")

    @property
    def draws(self) -> pl.DataFrame:
        """The draws after the warm-up.

        Returns
        -------
        polars.DataFrame
            One column for each parameter, and one row for each draw, chain after chain.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(200))
        >>> posterior = fit.bayes(seed=1)
        >>> posterior.draws.columns
        ['pretest', 'cut1', 'cut2', 'cut3', 'cut4']
        >>> round((posterior.draws["pretest"] > 0).mean(), 2)  # a posterior probability
        1.0
        """
        return pl.DataFrame(dict(zip(self._names, self._draws.flat.T.copy(), strict=True)))

    @property
    def divergences(self) -> int:
        """The number of draws whose trajectory diverged.

        Returns
        -------
        int
            Over all chains, after the warm-up. If there are any, part of the posterior may have
            been missed: raise `target_accept`, or use more informative priors.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(200))
        >>> posterior = fit.bayes(seed=1)
        >>> posterior.divergences
        0
        """
        return self._draws.divergences

    @property
    def converged(self) -> bool:
        """Whether the chains agree and never diverged.

        Returns
        -------
        bool
            True if every R-hat is at most 1.01 and no draw diverged.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(200))
        >>> posterior = fit.bayes(seed=1)
        >>> posterior.converged
        True
        """
        return self._draws.model.converged

    @property
    def notes(self) -> list[str]:
        """The sentences that are printed under the table.

        Returns
        -------
        list of str
            Every warning about the chains or the priors, and any other remark.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(200))
        >>> posterior = fit.bayes(seed=1)
        >>> posterior.notes
        []
        """
        return list(self._draws.model.notes)

    @names_checked
    @never_hanging
    def tidy(
        self, exponentiate: bool = False, level: float | None = None, hpd: bool = False
    ) -> pl.DataFrame:
        """The posterior's summaries, with one row for each parameter.

        Parameters
        ----------
        exponentiate : bool, default False
            Summarize the exponentiated draws of the slopes, as for odds ratios.
        level : float, optional
            The probability of the credible intervals, such as 0.9. The default is the fit's.
        hpd : bool, default False
            Give the shortest intervals, of highest posterior density, in place of equal tails.

        Returns
        -------
        polars.DataFrame
            `name`, `equation` and `term`; `estimate` (the mean), `std_error` (the standard
            deviation), `conf_low`, `conf_high` and `median`; `mcse`, the Monte Carlo standard error
            of the mean; and the rank-normalized `r_hat`, `ess_bulk` and `ess_tail`.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(200))
        >>> posterior = fit.bayes(seed=1)
        >>> odds_ratio = posterior.tidy(exponentiate=True).row(0, named=True)
        >>> odds_ratio["name"], round(odds_ratio["median"], 1)
        ('pretest', 2.3)
        """
        return summarize(self._draws, exponentiate, level, hpd)

    @names_checked
    def summary(
        self,
        format: Format = "text",
        *,
        exponentiate: bool | None = None,
        level: float | None = None,
        hpd: bool | None = None,
        noheader: bool | None = None,
        nogroup: bool | None = None,
        notable: bool | None = None,
        nocnsreport: bool | None = None,
        coeflegend: bool | None = None,
        noci: bool | None = None,
        noomitted: bool | None = None,
        noemptycells: bool | None = None,
        baselevels: bool | None = None,
        allbaselevels: bool | None = None,
        vsquish: bool | None = None,
        nofvlabel: bool | None = None,
        fvwrap: int | None = None,
        fvwrapon: Literal["word", "width"] | None = None,
        nolstretch: bool | None = None,
        cformat: str | None = None,
    ) -> str:
        """The table of posterior means, intervals and diagnostics, under the priors in use.

        An option that is left out is off, unless the command given to `mo.stata` set it.

        Parameters
        ----------
        format : {"text", "html", "markdown", "latex"}, default "text"
            What the table is written in.
        exponentiate : bool, optional
            Summarize the exponentiated draws of the slopes, as for odds ratios.
        level : float, optional
            The probability of the credible intervals, such as 0.9. The default is the fit's.
        hpd : bool, optional
            Give the shortest intervals, of highest posterior density, in place of equal tails.
        noheader, nogroup, notable, nocnsreport, noci : bool, optional
            Leave out the header, its numbers of groups, the estimates, the constraints or the
            intervals.
        coeflegend : bool, optional
            Show each parameter's name in place of its summaries.
        noomitted, noemptycells, baselevels, allbaselevels, vsquish : bool, optional
            Which rows are shown, as in `Fit.summary`.
        nofvlabel, nolstretch : bool, optional
            How the rows are labelled, as in `Fit.summary`.
        fvwrap : int, optional
            The most lines on which to wrap a factor's label.
        fvwrapon : {"word", "width"}, optional
            Where to break such a label.
        cformat : str, optional
            The format of the numbers: Stata's, such as "%9.3f", or Python's, such as ".3f".

        Returns
        -------
        str
            The table, with the notes under it.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(200))
        >>> posterior = fit.bayes(seed=1)
        >>> lines = posterior.summary(hpd=True, level=0.9).splitlines()
        >>> [line for line in lines if line.startswith("Prior")]
        ['Prior: coefficients ~ normal(0, 100)', 'Prior: cutpoints ~ flat']
        """
        options = without_none(locals())
        del options["self"]
        return table.summary(self._draws, options)

    @names_checked
    def predict(
        self,
        data: object = None,
        statistic: str | None = None,
        *,
        draws: int = 1000,
        effects: EffectsChoice = "conditional",
        outcome: Any = None,
        scores: Scores = None,
        bounds: tuple[Bound, Bound] | None = None,
        original: bool = False,
        se: bool = False,
        offset: bool = True,
        new_groups: NewGroups = "marginal",
        new_levels: NewLevels | None = None,
    ) -> pl.DataFrame:
        """The posterior means of a fit's predictions.

        Parameters
        ----------
        data : data frame, mapping or path, optional
            The rows to predict for. The default is the data that were fitted.
        statistic : str, optional
            As in `Fit.predict`. "class" is the outcome with the highest mean probability, and
            "stdp" is the posterior standard deviation of "xb".
        draws : int, default 1000
            The most draws to average over. They are evenly spaced.
        effects : {"conditional", "modes", "zero", "marginal"}, default "conditional"
            The random effects at each draw: drawn anew given the data, at their modes, zero, or
            integrated out. The first two need the training rows, or draws that `save` kept.
        outcome : optional
            One category or a list of them, in place of all.
        scores : sequence or mapping of float, optional
            Each category's score, for "mean" in an ordered model.
        bounds : tuple, optional
            The two ends for "pr", "e" and "ystar" in an interval model. Each is a number, a
            column's name or None.
        original : bool, default False
            True undoes the logarithm of an interval model's outcome, as in `Fit.predict`.
        se : bool, default False
            Add each column's posterior standard deviation and credible interval.
        offset : bool, default True
            False leaves the offsets out.
        new_groups : {"marginal", "zero", "error"}, default "marginal"
            The effects of a group that the fit never saw.
        new_levels : {"error", "null"}, optional
            What a factor level that the fit never saw gives. The default is "error" for new data.

        Returns
        -------
        polars.DataFrame
            One row for each row of `data`. With `se`, each column is followed by three more, whose
            names end in `_se`, `_low` and `_high`.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(200))
        >>> posterior = fit.bayes(seed=1)
        >>> top = posterior.predict({"pretest": [0.0]}, outcome="A", se=True, draws=200)
        >>> top.columns
        ['pr_A', 'pr_A_se', 'pr_A_low', 'pr_A_high']
        >>> round(top["pr_A"][0], 1)
        0.2
        """
        options = without_none(locals())
        for name in ("self", "data", "statistic", "draws"):
            options.pop(name, None)
        return predict(self._draws, self._source, data, statistic, draws, options)

    @names_checked
    @shared_parameters(MARGINS_OPTIONS)
    def margins(
        self,
        dydx: str | Sequence[str] | None = None,
        *,
        at: At = None,
        levels: str | Sequence[str] | None = None,
        over: str | Sequence[str] | None = None,
        atmeans: bool = False,
        balanced: bool = False,
        elasticity: Elasticity | None = None,
        vce: MarginsVce = "delta",
        statistic: str | None = None,
        outcome: Any = None,
        effects: EffectsChoice = "marginal",
        scores: Scores = None,
        bounds: tuple[Bound, Bound] | None = None,
        original: bool = False,
        data: object = None,
        draws: int = 1000,
    ) -> Margins:
        """The posterior of a fit's margins, which are computed at each draw.

        Contrasts and other functions of the margins are also taken at each draw.

        Parameters
        ----------
        {shared}
        vce : {"delta", "unconditional"}, default "delta"
            Whether the covariates count as fixed, or as sampled. The second reweights the rows, or
            the top-level groups, at each draw by the Bayesian bootstrap.
        effects : {"marginal", "conditional", "modes", "zero"}, default "marginal"
            The random effects at each draw: integrated out, drawn anew given the data, at their
            modes, or zero.
        draws : int, default 1000
            The most draws to use. They are evenly spaced.

        Returns
        -------
        Margins
            As from `Fit.margins`, with posterior means, standard deviations and credible intervals
            of equal tails. It has no test statistics or p-values.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(200))
        >>> effect = fit.bayes(seed=1).margins("pretest", outcome="A", draws=200)
        >>> round(effect.tidy()["estimate"].item(), 1)
        0.1
        """
        options = without_none(locals())
        for name in ("self", "data", "draws"):
            options.pop(name, None)
        return margins(self._draws, self._source, draws, data, options)

    @names_checked
    def save(self, path: str | PathLike[str], *, draws: int = 1000) -> None:
        """Write the posterior as JSON, which `load` opens in this and every later release.

        The file holds every draw of the parameters, and no rows. A mixed model's also holds the
        groups' ids and draws of their effects, so that it predicts for known groups.

        Parameters
        ----------
        path : str or path-like
            The file. If writing fails, an older file of that name is left whole.
        draws : int, default 1000
            The most draws of the groups' effects to keep. They are those that `predict` uses for
            the same `draws`, and each takes about 20 bytes for every effect. 0 keeps none.

        Returns
        -------
        None

        Examples
        --------
        >>> import mixedord as mo
        >>> import pathlib, tempfile
        >>> posterior = mo.ologit("grade ~ pretest", mo.datasets.students(200)).bayes(seed=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     posterior.save(pathlib.Path(folder, "posterior.json"))
        ...     loaded = mo.load(pathlib.Path(folder, "posterior.json"))
        >>> loaded.draws.equals(posterior.draws)
        True
        """
        model_file.save(with_effect_draws(self._draws, self._source, draws), path)

    def to_arviz(self) -> Any:
        """The draws in ArviZ's container, for its plots. It needs the extra ``mixedord[arviz]``.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses. `posterior` has the parameters that vary, and
            `sample_stats` has `diverging`, `n_steps` and `step_size`. A parameter named "chain" or
            "draw" gets a trailing underscore, and a slash in a name becomes a division sign.

        Examples
        --------
        >>> import mixedord as mo
        >>> fit = mo.ologit("grade ~ pretest", mo.datasets.students(200))
        >>> posterior = fit.bayes(seed=1)
        >>> posterior.to_arviz().posterior["pretest"].shape
        (4, 1000)
        """
        arviz = import_extra("arviz", "arviz", "to_arviz()")
        posterior = {
            _variable(parameter.name): self._draws.values[..., position].copy()
            for position, parameter in enumerate(self._draws.model.parameters)
            if parameter.status == "free"
        }
        groups = {"posterior": posterior, "sample_stats": self._draws.sample_stats}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)


def _variable(name: str) -> str:
    """ArviZ would lose a variable that has a dimension's name, and takes a slash for a path."""
    return f"{name}_" if name in ("chain", "draw") else name.replace("/", "\N{DIVISION SIGN}")
