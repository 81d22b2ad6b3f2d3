"""The free parameters, which the optimizer moves: the standardized ones, less what constraints
remove. Constraints are handled by reparameterizing, so the optimizer never sees them."""

from collections.abc import Sequence

import numpy as np

from mixedord.arrays import Flags, Floats, Indices
from mixedord.errors import ModelError, Notes
from mixedord.formula.linear import sourced_equalities
from mixedord.parameters.reported import ReportedParameters

# A quantity is fixed when the constraints leave it less than this share of its gradient, which is
# what rounding in their null space may leave.
FIXED_SHARE = 1e-11
# A constraint adds nothing when less than this share of its gradient is outside the earlier ones'.
_REDUNDANT_SHARE = 1e-9
# It contradicts them when it then misses by more than this share of its terms: by more than
# rounding, and more than a constant typed to nine digits.
_CONTRADICTION_SHARE = 1e-8
# Newton's method converges quadratically, so after a relative step this small it is exact. Towards
# a variance of zero it only halves the distance, hence the many steps.
_NEWTON_TOLERANCE = 1e-11
_MOST_NEWTON_STEPS = 200
_SINGULAR = 1e-14  # a singular value of the constraints' Jacobian, whose rows are of size one
_DIFFERENCE_STEP = 1e-5  # about the cube root of the machine's precision, for central differences


def split_space(rows: Floats) -> list[Floats]:
    """Orthonormal bases, as columns, of the span of independent rows and of their null space."""
    return np.hsplit(np.linalg.qr(rows.T, mode="complete")[0], [len(rows)])


def row_norms(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.norm(matrix, axis=-1))


def holds_in_any_unit(reported: ReportedParameters, texts: Sequence[str]) -> bool:
    """Whether the constraints leave the unit of the latent scale free, as "x = z" does."""
    if not texts:
        return True
    matrix, target, _ = sourced_equalities(texts, reported.names)
    # The powers of the unit in each constraint. A constant has none.
    powers = np.r_[reported.powers, 0]
    return all(len(set(powers[row != 0])) <= 1 for row in np.c_[matrix, target])


class FreeParameters:
    """Without constraints, the free parameters are the standardized ones."""

    def __init__(self, reported: ReportedParameters) -> None:
        self.reported = reported
        self.parameter_map = reported.parameter_map
        self.size = self.parameter_map.size
        # The constraints that bind, as written and as `matrix @ reported values = target`.
        self.texts: tuple[str, ...] = ()
        self.matrix = np.zeros((0, len(reported.names)))
        self.target = np.zeros(0)
        self.fixed: Flags = np.zeros(len(reported.names), dtype=bool)

    @property
    def imprecise(self) -> Indices:
        """Those of `ParameterMap`. Constraints may mix them into every free parameter."""
        own = self.parameter_map.imprecise
        return np.arange(self.size) if self.texts and len(own) else own

    def to_standardized(self, free: Floats) -> tuple[Floats, Floats]:
        """The standardized parameters, and their Jacobian (standardized, free)."""
        return free, np.eye(self.size)

    def from_standardized(self, standardized: Floats) -> Floats:
        """Free parameters that give these standardized ones, or the nearest that are allowed."""
        return standardized

    def to_kernel(self, free: Floats) -> tuple[Floats, Floats]:
        """The kernel parameters, and their Jacobian (kernel, free)."""
        return self.parameter_map.to_kernel(free)

    def second_order_term(self, free: Floats, gradient: Floats) -> Floats:
        """What the curvature of `to_kernel` adds to the Hessian, given the kernel's gradient."""
        return self.parameter_map.second_order_term(free, gradient)

    def values(self, free: Floats) -> tuple[Floats, Floats]:
        """The reported parameters, and their Jacobian (reported, free)."""
        standardized, inner = self.to_standardized(free)
        values, outer = self.reported.values(standardized)
        return values, outer @ inner

    def restrict(self, jacobian: Floats) -> Floats:
        """A Jacobian in only those directions that keep the constraints, with zeros for whatever
        they fix. Its rows are the reported parameters, which other quantities may follow."""
        _, null_space = split_space(self.matrix @ jacobian[: len(self.fixed)])
        restricted = jacobian @ null_space
        restricted[row_norms(restricted) <= FIXED_SHARE * row_norms(jacobian)] = 0
        return restricted


class ConstraintSubspace(FreeParameters):
    """The free parameters are coordinates in the constraints' tangent plane at one point.

    Constraints on coefficients are linear in the standardized parameters, so the plane satisfies
    them. Those on variances are not, and each point is then brought back along the normals.
    """

    def __init__(
        self, reported: ReportedParameters, texts: Sequence[str], standardized: Floats, notes: Notes
    ) -> None:
        super().__init__(reported)
        self.matrix, self.target, sources = sourced_equalities(texts, reported.names)
        kept = self._independent(sources, standardized, notes)
        self.matrix = self.matrix[kept]
        self.target = self.target[kept]
        self.texts = tuple(dict.fromkeys(sources[row] for row in kept))
        self.size -= len(kept)
        variances = [p.role in ("random", "residual") for p in reported.parameters]
        self._is_linear = not self.matrix[:, variances].any()
        self._sizes = row_norms(self.matrix @ reported.fitted_values(standardized)[1])
        self.move_to(standardized)
        moves = self.restrict(reported.fitted_values(self._centre)[1]).any(axis=1)
        self.fixed = np.array([p.status == "free" for p in reported.parameters]) & ~moves

    def move_to(self, standardized: Floats) -> None:
        """Take the tangent plane at a point near this one that satisfies the constraints."""
        self._centre = self._project(standardized, None)
        if np.isnan(self._centre).any():
            raise ModelError(
                f"No possible parameters satisfy the constraints {'; '.join(self.texts)}. A "
                "variance must be positive; to set one to zero, drop its term or use mo.fixed()."
            )
        self._normals, self._tangents = split_space(self._residuals(self._centre)[1])

    def to_standardized(self, free: Floats) -> tuple[Floats, Floats]:
        standardized = self._centre + self._tangents @ free
        if self._is_linear:
            return standardized, self._tangents
        standardized = self._project(standardized, self._normals)
        if np.isnan(standardized).any():
            return standardized, self._tangents
        # By the implicit function theorem.
        _, jacobian = self._residuals(standardized)
        across = np.linalg.solve(jacobian @ self._normals, jacobian @ self._tangents)
        return standardized, self._tangents - self._normals @ across

    def from_standardized(self, standardized: Floats) -> Floats:
        return np.asarray((standardized - self._centre) @ self._tangents)

    def to_kernel(self, free: Floats) -> tuple[Floats, Floats]:
        standardized, inner = self.to_standardized(free)
        kernel_params, outer = self.parameter_map.to_kernel(standardized)
        return kernel_params, outer @ inner

    def second_order_term(self, free: Floats, gradient: Floats) -> Floats:
        standardized, inner = self.to_standardized(free)
        term = inner.T @ self.parameter_map.second_order_term(standardized, gradient) @ inner
        if self._is_linear or not self.size:
            return np.asarray(term)
        # The constraints' own second derivatives, weighted by their Lagrange multipliers.
        normal_gradient = gradient @ self.parameter_map.to_kernel(standardized)[1] @ self._normals
        _, jacobian = self._residuals(standardized)
        multipliers = np.linalg.solve((jacobian @ self._normals).T, normal_gradient)
        differences = [
            self._residuals(standardized + step)[1] - self._residuals(standardized - step)[1]
            for step in _DIFFERENCE_STEP * inner.T
        ]
        curvature = multipliers @ np.array(differences) @ inner / (2 * _DIFFERENCE_STEP)
        return np.asarray(term - (curvature + curvature.T) / 2)

    def _residuals(self, standardized: Floats) -> tuple[Floats, Floats]:
        """How far each constraint is from holding, and the Jacobian, in rows of about size one."""
        values, jacobian = self.reported.fitted_values(standardized)
        residuals = self.matrix @ values - self.target
        return residuals / self._sizes, self.matrix @ jacobian / self._sizes[:, None]

    def _project(self, standardized: Floats, along: Floats | None) -> Floats:
        """A point that satisfies the constraints, or NaN, by Newton's method. The steps are in the
        span of `along`, or else are the shortest."""
        for _ in range(_MOST_NEWTON_STEPS):
            with np.errstate(all="ignore"):
                residuals, jacobian = self._residuals(standardized)
            if not np.isfinite(residuals.sum() + jacobian.sum()):
                break
            directions = jacobian.T if along is None else along
            system = jacobian @ directions
            if (np.linalg.svd(system, compute_uv=False) < _SINGULAR).any():
                break
            step = directions @ np.linalg.solve(system, residuals)
            relative_step = np.abs(step).max() / (1 + np.abs(standardized).max())
            if relative_step > 1 and not self._is_linear:
                step /= relative_step
            standardized = standardized - step
            if relative_step < _NEWTON_TOLERANCE:
                return standardized
        return np.full_like(standardized, np.nan)

    def _independent(self, sources: list[str], standardized: Floats, notes: Notes) -> list[int]:
        """The rows that add something to the earlier ones and to the model's own restrictions."""
        values, jacobian = self.reported.fitted_values(standardized)
        gradients = self.matrix @ jacobian
        residuals = self.matrix @ values - self.target
        gradient_sizes = np.abs(self.matrix) @ row_norms(jacobian)
        term_sizes = np.abs(self.matrix) @ np.abs(values) + np.abs(self.target)
        kept: list[int] = []
        # The kept rows made orthonormal, by Gram-Schmidt: basis = combinations @ gradients.
        basis = np.zeros_like(gradients)
        combinations = np.eye(len(sources))
        for row, text in enumerate(sources):
            rest = gradients[row]
            combination = combinations[row]
            for _ in range(2):  # the second round removes what rounding left
                projections = basis[:row] @ rest
                rest = rest - projections @ basis[:row]
                combination -= projections @ combinations[:row]
            length = np.linalg.norm(rest)
            if length > _REDUNDANT_SHARE * gradient_sizes[row]:
                basis[row] = rest / length
                combination /= length
                kept.append(row)
            elif (
                abs(combination @ residuals) > _CONTRADICTION_SHARE * abs(combination) @ term_sizes
            ):
                raise ModelError(
                    f"The constraint {text!r} contradicts the earlier ones, or a parameter that "
                    "is omitted or fixed. Remove one of them. collinear=True keeps omitted columns."
                )
            else:
                notes.add(f"The constraint {text!r} is redundant, and was dropped.")
        return kept
