"""The parameters that are searched: all of a layout's, or those that its constraints leave free."""

from collections.abc import Sequence

import numpy as np

from mixedord.arrays import Flags, Floats
from mixedord.errors import ModelError, Notes
from mixedord.formula.linear import sourced_equalities
from mixedord.parameters.reported import ReportedParameters


class FreeParameters:
    """A chart for the optimizer, which also knows the reported values of its points."""

    def __init__(self, reported: ReportedParameters) -> None:
        self.reported, self.parameter_map, self.size = (
            reported,
            reported.parameter_map,
            reported.parameter_map.size,
        )
        self.texts: tuple[str, ...] = ()  # the constraints that bind
        self.matrix, self.target = np.zeros((0, len(reported.names))), np.zeros(0)
        self.fixed: Flags = np.zeros(len(reported.names), dtype=bool)

    def to_standardized(self, point: Floats) -> tuple[Floats, Floats]:
        """The layout's theta, and its derivatives (theta, point)."""
        return point, np.eye(self.size)

    def from_standardized(self, theta: Floats) -> Floats:
        """A point whose theta is this one, or is near it."""
        return theta

    def to_kernel(self, point: Floats) -> tuple[Floats, Floats]:
        return self.parameter_map.to_kernel(point)

    def second_order_term(self, point: Floats, gradient: Floats) -> Floats:
        return self.parameter_map.second_order_term(point, gradient)

    def values(self, point: Floats) -> tuple[Floats, Floats]:
        """The reported estimates, and their derivatives (parameters, point)."""
        theta, slopes = self.to_standardized(point)
        values, jacobian = self.reported.values(theta)
        return values, jacobian @ slopes


class ConstraintSubspace(FreeParameters):
    """The surface `matrix @ values = target`, charted over its tangent plane at one point.

    Constraints on coefficients make it flat. Those on variances bend it, and each point is then
    brought back to it along the normals.
    """

    def __init__(
        self, reported: ReportedParameters, texts: Sequence[str], theta: Floats, notes: Notes
    ) -> None:
        super().__init__(reported)
        matrix, target, sources = sourced_equalities(texts, reported.names)
        kept = self._independent(matrix, target, sources, theta, notes)
        self.matrix, self.target = matrix[kept], target[kept]
        self.texts = tuple(dict.fromkeys(sources[row] for row in kept))
        self.size -= len(kept)
        variances = [p.role in ("random", "residual") for p in reported.parameters]
        self._flat = not self.matrix[:, variances].any()
        self._sizes = np.linalg.norm(self._gap(theta)[1], axis=1)
        self.move_to(theta)
        jacobian = reported.values(self._centre)[1]
        whole, left = (np.linalg.norm(x, axis=1) for x in (jacobian, jacobian @ self._tangents))
        moves = np.array([p.status == "free" for p in reported.parameters])
        self.fixed = moves & (left <= 1e-11 * whole)

    def move_to(self, theta: Floats) -> None:
        """Centre the chart at the point of the surface near `theta`."""
        self._centre = self._project(theta, None)
        if np.isnan(self._centre).any():
            raise ModelError(
                f"No possible parameters satisfy the constraints {'; '.join(self.texts)}. A "
                "variance must be positive; to set one to zero, drop its term or use mo.fixed()."
            )
        slopes = self._gap(self._centre)[1] / self._sizes[:, None]
        basis = np.linalg.qr(slopes.T, mode="complete")[0]
        self._normals, self._tangents = basis[:, : len(slopes)], basis[:, len(slopes) :]

    def to_standardized(self, point: Floats) -> tuple[Floats, Floats]:
        theta = self._centre + self._tangents @ point
        if self._flat:
            return theta, self._tangents
        theta = self._project(theta, self._normals)
        if np.isnan(theta).any():
            return theta, self._tangents
        slopes = self._gap(theta)[1]
        across = np.linalg.solve(slopes @ self._normals, slopes @ self._tangents)
        return theta, self._tangents - self._normals @ across

    def from_standardized(self, theta: Floats) -> Floats:
        return np.asarray((theta - self._centre) @ self._tangents)

    def to_kernel(self, point: Floats) -> tuple[Floats, Floats]:
        theta, slopes = self.to_standardized(point)
        kernel_params, jacobian = self.parameter_map.to_kernel(theta)
        return kernel_params, jacobian @ slopes

    def second_order_term(self, point: Floats, gradient: Floats) -> Floats:
        theta, slopes = self.to_standardized(point)
        bent = slopes.T @ self.parameter_map.second_order_term(theta, gradient) @ slopes
        if self._flat or not self.size:
            return np.asarray(bent)
        # The constraints' own curvature, weighted by their Lagrange multipliers.
        pull = gradient @ self.parameter_map.to_kernel(theta)[1] @ self._normals
        multipliers = np.linalg.solve((self._gap(theta)[1] @ self._normals).T, pull)
        changes = [
            self._gap(theta + step)[1] - self._gap(theta - step)[1] for step in 1e-5 * slopes.T
        ]
        own = multipliers @ np.array(changes) @ slopes / 2e-5
        return np.asarray(bent - (own + own.T) / 2)

    def _gap(self, theta: Floats) -> tuple[Floats, Floats]:
        values, jacobian = self.reported.values(theta)
        return self.matrix @ values - self.target, self.matrix @ jacobian

    def _project(self, theta: Floats, along: Floats | None) -> Floats:
        """By Newton's method; NaN where it does not reach the surface."""
        for _ in range(200):
            with np.errstate(all="ignore"):
                gap, slopes = self._gap(theta)
                gap, slopes = gap / self._sizes, slopes / self._sizes[:, None]
            if not np.isfinite(gap.sum() + slopes.sum()):
                break
            directions = slopes.T if along is None else along
            if len(gap) and np.linalg.svd(slopes @ directions, compute_uv=False)[-1] < 1e-14:
                break
            step = directions @ np.linalg.solve(slopes @ directions, gap)
            longest = np.abs(step).max(initial=0.0)
            theta = theta - step / (
                1.0 if self._flat else max(1.0, longest / (1 + np.abs(theta).max()))
            )
            if longest < 1e-11 * (1 + np.abs(theta).max()):
                return theta
        return np.full_like(theta, np.nan)

    def _independent(
        self, matrix: Floats, target: Floats, sources: list[str], theta: Floats, notes: Notes
    ) -> list[int]:
        """The rows that add something to the earlier ones and to the model's own restrictions."""
        values, jacobian = self.reported.values(theta)
        slopes, gaps = matrix @ jacobian, matrix @ values - target
        sizes = np.abs(matrix) @ np.linalg.norm(jacobian, axis=1)
        magnitudes = np.abs(matrix) @ np.abs(values) + np.abs(target)
        kept: list[int] = []
        # The kept rows made orthonormal, by Gram-Schmidt: basis = recipes @ slopes[kept].
        most = min(slopes.shape)
        basis, recipes = np.zeros((most, slopes.shape[1])), np.zeros((most, most))
        for row, text in enumerate(sources):
            count, rest = len(kept), slopes[row]
            shares = np.zeros(count)
            for _ in range(2):  # the second round removes what rounding left
                along = basis[:count] @ rest
                rest = rest - along @ basis[:count]
                shares += along @ recipes[:count, :count]
            if (length := np.linalg.norm(rest)) > 1e-9 * sizes[row]:
                basis[count] = rest / length
                recipes[count, : count + 1] = np.r_[-shares, 1] / length
                kept.append(row)
            elif abs(gaps[row] - shares @ gaps[kept]) > 1e-8 * (
                magnitudes[row] + np.abs(shares) @ magnitudes[kept]
            ):
                raise ModelError(
                    f"The constraint {text!r} contradicts the earlier ones, or a parameter that "
                    "is omitted or fixed. Remove one of them. collinear=True keeps omitted columns."
                )
            else:
                notes.add(f"The constraint {text!r} is redundant, and was dropped.")
        return kept
