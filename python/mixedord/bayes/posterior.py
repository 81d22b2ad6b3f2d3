"""The object that `Fit.bayes` returns."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Unpack

import numpy as np
import polars as pl

from mixedord.bayes import table
from mixedord.bayes.draws import Draws, Source, summarize
from mixedord.bayes.predict import predict
from mixedord.extras import import_extra
from mixedord.options.checks import check_flag
from mixedord.predict.request import PredictOptions
from mixedord.rendering.render import Format


class Posterior:
    """Draws from the posterior of a model's parameters. Print it for the table."""

    def __init__(self, draws: Draws, source: Source | None = None) -> None:
        self._draws, self._source = draws, source
        self._names = [parameter.name for parameter in draws.model.parameters]

    def __reduce__(self) -> tuple[type["Posterior"], tuple[Draws]]:
        return Posterior, (self._draws,)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary(format="html")

    def _column(self, name: str) -> Mapping[str, float]:
        values = self.tidy()[name].to_numpy().tolist()
        return MappingProxyType(dict(zip(self._names, values, strict=True)))

    @property
    def params(self) -> Mapping[str, float]:
        """The posterior means."""
        return self._column("estimate")

    @property
    def std_errors(self) -> Mapping[str, float]:
        """The posterior standard deviations; NaN for a parameter that is omitted or fixed."""
        return self._column("std_error")

    @property
    def draws(self) -> pl.DataFrame:
        """One column for each parameter, and one row for each draw, chain after chain."""
        return pl.DataFrame(dict(zip(self._names, self._draws.flat.T.copy(), strict=True)))

    @property
    def divergences(self) -> int:
        return self._draws.divergences

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.01 and no draw diverged."""
        return self._draws.model.converged

    @property
    def notes(self) -> list[str]:
        return list(self._draws.model.notes)

    def tidy(
        self, exponentiate: bool = False, level: float | None = None, hpd: bool = False
    ) -> pl.DataFrame:
        """One row for each parameter. Intervals have equal tails, or with `hpd` are shortest."""
        exponentiate, hpd = check_flag("exponentiate", exponentiate), check_flag("hpd", hpd)
        return summarize(self._draws, exponentiate, level, hpd)

    def summary(self, format: Format = "text", **options: Unpack[table.Options]) -> str:
        """The table as text, or as "html", "markdown" or "latex"."""
        return table.summary(self._draws, format, options)

    def predict(
        self,
        data: object = None,
        statistic: str | None = None,
        *,
        draws: int = 1000,
        **options: Unpack[PredictOptions],
    ) -> pl.DataFrame:
        """The posterior means of a fit's predictions, over at most `draws` evenly spaced draws."""
        return predict(self._draws, self._source, data, statistic, draws, options)

    def to_arviz(self) -> Any:
        """The parameters that vary and the sampler's statistics, in ArviZ's container."""
        arviz = import_extra("arviz", "arviz", "to_arviz()")
        values = np.moveaxis(self._draws.values, 2, 0).copy()
        diverging, steps, sizes = np.moveaxis(self._draws.statistics, 2, 0).copy()
        pairs = zip(self._draws.model.parameters, values, strict=True)
        groups = {
            "posterior": {_variable(p.name): own for p, own in pairs if p.status == "free"},
            "sample_stats": {
                "diverging": diverging > 0,
                "n_steps": steps.astype(int),
                "step_size": sizes,
            },
        }
        # From version 1 the groups come as one mapping.
        early = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if early else arviz.from_dict(groups)


def _variable(name: str) -> str:
    """ArviZ would lose a variable that has a dimension's name, and takes a slash for a path."""
    return f"{name}_" if name in ("chain", "draw") else name.replace("/", "\N{DIVISION SIGN}")
