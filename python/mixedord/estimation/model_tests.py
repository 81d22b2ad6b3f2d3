"""The two tests that every table carries: of the slopes, and of the variances or the scale."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mixedord.design.info import Equation
from mixedord.estimation.covariance import EstimatedCovariance
from mixedord.estimation.estimates import Estimates
from mixedord.estimation.solver import Solver
from mixedord.families.presets import PRESETS
from mixedord.inference import Covariance, likelihood_ratio, wald
from mixedord.parameters.basis import intercept_position
from mixedord.parameters.parameter_map import Submodel
from mixedord.results import Test
from mixedord.vcov.factored import FactoredCovariance


class ModelTest(NamedTuple):
    test: Test | None = None
    smaller_loglik: float | None = None  # of the model that it is tested against


@dataclass(frozen=True)
class ModelTests:
    """A likelihood ratio needs a true likelihood, and a smaller model that is a special case, which
    constraints may rule out. Otherwise a Wald test takes its place, except for variances.
    """

    name: str
    solver: Solver
    estimates: Estimates
    loglik: float
    covariance: EstimatedCovariance

    @property
    def _allows_ratios(self) -> bool:
        return self.covariance.vcov_info.kind in ("oim", "opg") and not self.solver.space.texts

    def of_slopes(self) -> ModelTest:
        parameter_map = self.solver.reported.parameter_map
        null_model = PRESETS[self.name].null_model
        has_constant = parameter_map.cuts or len(parameter_map.indices("intercept"))
        if not (null_model and has_constant) or parameter_map.blocks or self.solver.space.texts:
            return ModelTest(self._wald("mean", "nominal"))
        keep_scale = null_model == "constants and scale"
        roles = ("mean", "nominal") if keep_scale else ("mean", "nominal", "scale")
        df = sum(len(parameter_map.indices(role)) for role in roles)
        null = self.solver.null_loglik(keep_scale) if df else self.loglik
        if null is None or self.solver.model.collinear:
            return ModelTest(self._wald("mean", "nominal"))
        if not self._allows_ratios:
            return ModelTest(self._wald(*roles), null)
        return ModelTest(likelihood_ratio(null, self.loglik, df) if df else None, null)

    def comparison(self, waldhet: bool) -> ModelTest:
        """Against no random effects, or else against no scale equation."""
        parameter_map = self.solver.reported.parameter_map
        if parameter_map.blocks and not waldhet:
            # With a variance fixed above zero, the model without random effects is no special case.
            nested = all(block.structure.scale_free for block in parameter_map.blocks)
            df = len(parameter_map.indices("random"))
            if not (df and nested and self._allows_ratios):
                return ModelTest()
            plain = parameter_map.family.short_name(parameter_map.model.link)
            if parameter_map.model.design.scale != Equation():
                plain = f"heteroskedastic {plain}"
            return self._ratio(Submodel(random=False), df, f"LR test vs. {plain} model")
        df = len(parameter_map.scale)
        if not df:
            return ModelTest()
        if waldhet or not self._allows_ratios:
            return ModelTest(self._wald("scale", label="Wald test of lnsigma=0"))
        return self._ratio(Submodel(scale=False, random=False), df, "LR test of lnsigma=0")

    def _ratio(self, smaller: Submodel, df: int, label: str) -> ModelTest:
        optimum = self.solver.part(smaller).optimum
        if not optimum.converged:
            return ModelTest()
        boundary = bool(self.solver.model.blocks)
        test = likelihood_ratio(optimum.value, self.loglik, df, label, boundary)
        return ModelTest(test, optimum.value)

    def _wald(self, *roles: str, label: str = "") -> Test | None:
        intercept = ("mean", intercept_position(self.solver.model.design.mean))
        tested = [
            position
            for position, p in enumerate(self.estimates.parameters)
            if p.role in roles and p.status == "free" and (p.role, p.index[0]) != intercept
        ]
        if not tested:
            return None
        values = self.estimates.values
        contrast = np.eye(len(values))[tested]
        vcov, root, _, info, _ = self.covariance
        covariance = Covariance(vcov, root, info.df, info.is_survey, info.uncertainty)
        test = wald(values, covariance, contrast, label=label)
        if not test.note:
            return test
        # Constraints lower the degrees of freedom. Too few clusters leave no test of all slopes.
        df = test.df
        if info.model_based is not None:
            factored = FactoredCovariance(self.estimates.jacobian, self.estimates.inverse)
            model_based = Covariance(info.model_based, None if root is None else factored.root())
            df = wald(values, model_based, contrast).df
        if df > test.df:
            note = "The covariance matrix is singular, as with too few clusters, so there is none."
            return replace(test, statistic=np.nan, df=df, p_value=np.nan, note=note)
        expected = self.solver.space.texts and np.isfinite(test.statistic)
        return replace(test, note="") if expected else test
