"""The two tests that every table carries: of the slopes, and of the variances or the scale."""

import numpy as np

from mixedord.arrays import Floats
from mixedord.estimation.diagnosis import Estimates
from mixedord.estimation.solver import Solver
from mixedord.inference.hypotheses import likelihood_ratio, wald
from mixedord.likelihood.basis import intercept_position
from mixedord.likelihood.layout import Submodel
from mixedord.results import Test

# The models whose header is a likelihood-ratio test, and whether their null keeps the scale.
_NULL_KEEPS_SCALE = {
    "hetoprobit": True,
    "intreg": True,
    "ologit": False,
    "oprobit": False,
    "ordinal": False,
}


class Headline:
    """Each test comes with the log likelihood of its smaller model, if it has one."""

    def __init__(
        self, name: str, solver: Solver, estimates: Estimates, loglik: float, vcov: Floats
    ) -> None:
        self.name, self.solver, self.estimates = name, solver, estimates
        self.loglik, self.vcov = loglik, vcov
        self.layout = solver.reported.layout

    def model_test(self) -> tuple[Test | None, float | None]:
        layout, coding = self.layout, self.solver.model.coding
        has_constant = layout.cuts or intercept_position(coding.mean) is not None
        if self.name in _NULL_KEEPS_SCALE and not layout.blocks and has_constant:
            keep_scale = _NULL_KEEPS_SCALE[self.name]
            df = (
                len(layout.mean)
                + layout.cuts * len(layout.nominal)
                + (not keep_scale) * len(layout.scale)
            )
            null = self.solver.null_loglik(keep_scale) if df else self.loglik
            if null is not None and not self.solver.model.collinear:
                return likelihood_ratio(null, self.loglik, df) if df else None, null
        return self._wald("mean", "nominal"), None

    def comparison_test(self, waldhet: bool) -> tuple[Test | None, float | None]:
        layout = self.layout
        if layout.blocks and not waldhet:
            # With a variance fixed above zero, the model without random effects is no special case.
            df = len(layout.indices("random")) * all(b.structure.scale_free for b in layout.blocks)
            plain = f"o{layout.model.link}" if layout.cuts else "interval"
            small, label = Submodel(random=False), f"LR test vs. {plain} model"
        else:
            df, small, label = (
                len(layout.scale),
                Submodel(scale=False, random=False),
                "LR test of lnsigma=0",
            )
        if not df:
            return None, None
        if waldhet:
            return self._wald("scale", label="Wald test of lnsigma=0"), None
        value = self.solver.part(small).optimum.value
        return likelihood_ratio(value, self.loglik, df, label, boundary=bool(layout.blocks)), value

    def _wald(self, *roles: str, label: str = "") -> Test | None:
        intercept = intercept_position(self.solver.model.coding.mean)
        tested = [
            position
            for position, p in enumerate(self.estimates.parameters)
            if p.role in roles
            and p.status == "free"
            and (p.role, p.index[0]) != ("mean", intercept)
        ]
        if not tested:
            return None
        return wald(
            self.estimates.values[tested],
            self.vcov[tested][:, tested],
            np.eye(len(tested)),
            label=label,
        )
