"""The two tests that every table carries: of the slopes, and of the variances or the scale."""

from dataclasses import replace

import numpy as np

from mixedord.arrays import Floats
from mixedord.estimation.diagnosis import Estimates
from mixedord.estimation.solver import Solver
from mixedord.families.presets import PRESETS
from mixedord.inference import likelihood_ratio, wald
from mixedord.parameters.basis import intercept_position
from mixedord.parameters.parameter_map import Submodel
from mixedord.results import Test, VcovInfo


class ModelTests:
    """Each test comes with the log likelihood of its smaller model, if it has one.

    A likelihood ratio needs a true likelihood, and a smaller model that is a special case, which
    constraints may rule out. Otherwise a Wald test takes its place, except for variances.
    """

    def __init__(
        self,
        name: str,
        solver: Solver,
        estimates: Estimates,
        loglik: float,
        vcov: Floats,
        vcov_info: VcovInfo,
    ) -> None:
        self.name, self.solver, self.estimates = name, solver, estimates
        self.loglik, self.vcov, self.vcov_info = loglik, vcov, vcov_info
        self.constrained = bool(solver.space.texts)
        self.ratios = vcov_info.kind in ("oim", "opg") and not self.constrained
        self.parameter_map = solver.reported.parameter_map

    def model_test(self) -> tuple[Test | None, float | None]:
        parameter_map, design = self.parameter_map, self.solver.model.design
        has_constant = parameter_map.cuts or intercept_position(design.mean) is not None
        null = None
        nested = has_constant and not (parameter_map.blocks or self.constrained)
        null_model = PRESETS[self.name].null_model
        if null_model and nested:
            keep_scale = null_model == "constants and scale"
            df = (
                len(parameter_map.mean)
                + parameter_map.cuts * len(parameter_map.nominal)
                + (not keep_scale) * len(parameter_map.scale)
            )
            null = self.solver.null_loglik(keep_scale) if df else self.loglik
            null = None if self.solver.model.collinear else null
            if null is not None and self.ratios:
                return likelihood_ratio(null, self.loglik, df) if df else None, null
            if null is not None and not keep_scale:
                return self._wald("mean", "nominal", "scale"), null
        return self._wald("mean", "nominal"), null

    def comparison_test(self, waldhet: bool) -> tuple[Test | None, float | None]:
        parameter_map = self.parameter_map
        if parameter_map.blocks and not waldhet:
            # With a variance fixed above zero, the model without random effects is no special case.
            df = len(parameter_map.indices("random")) * all(
                b.structure.scale_free for b in parameter_map.blocks
            )
            plain = parameter_map.family.short_name(parameter_map.model.link)
            small, label = Submodel(random=False), f"LR test vs. {plain} model"
        else:
            df, small, label = (
                len(parameter_map.scale),
                Submodel(scale=False, random=False),
                "LR test of lnsigma=0",
            )
        if not df or (parameter_map.blocks and not (waldhet or self.ratios)):
            return None, None
        if waldhet or not self.ratios:
            return self._wald("scale", label="Wald test of lnsigma=0"), None
        optimum = self.solver.part(small).optimum
        if not optimum.converged:
            return None, None
        value = optimum.value
        return likelihood_ratio(
            value, self.loglik, df, label, boundary=bool(parameter_map.blocks)
        ), value

    def _wald(self, *roles: str, label: str = "") -> Test | None:
        intercept = intercept_position(self.solver.model.design.mean)
        tested = [
            position
            for position, p in enumerate(self.estimates.parameters)
            if p.role in roles
            and p.status == "free"
            and (p.role, p.index[0]) != ("mean", intercept)
        ]
        if not tested:
            return None
        values, block, each = (
            self.estimates.values[tested],
            np.ix_(tested, tested),
            np.eye(len(tested)),
        )
        test = wald(values, self.vcov[block], each, df=self.vcov_info.df, label=label)
        if not test.note:
            return test
        # Constraints lower the degrees of freedom. Too few clusters leave no test of all slopes.
        based = self.vcov_info.model_based
        df = test.df if based is None else wald(values, based[block], each).df
        if df > test.df:
            note = "The covariance matrix is singular, as with too few clusters, so there is none."
            return replace(test, statistic=np.nan, df=df, p_value=np.nan, note=note)
        return replace(test, note="") if self.constrained and np.isfinite(test.statistic) else test
