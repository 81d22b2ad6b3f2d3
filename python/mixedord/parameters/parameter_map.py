"""The map from the standardized parameters to the kernel's.

Standardized parameters act on centred, orthonormal columns, so they are of size one whatever the
data's units. Undoing that gives the coefficients, with ln sigma for a residual variance. The kernel
parameters are a coefficient for each column of each design, then the entries of the Cholesky
factor.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats, Indices
from mixedord.design.build import check_parameters
from mixedord.families import family_of
from mixedord.parameters.basis import NO_COLUMNS, intercept_position
from mixedord.parameters.model import Model
from mixedord.parameters.structures import Linear


@dataclass(frozen=True)
class Submodel:
    """Which parts of a model are estimated. The comparison fits leave some out."""

    mean: bool = True  # the mean and nominal slopes
    scale: bool = True
    random: bool = True


WHOLE = Submodel()
# Beyond this cancellation in a column, its square leaves a Hessian fewer than seven digits.
_GREAT_CANCELLATION = 3e3


class ParameterMap:
    """With `recentre`, an ordered model's sigma is one at the scale columns' means while it is
    fitted, and not at zero. That is the same model in other units, and it keeps the likelihood
    nearly quadratic when a scale column is far from zero. Offsets, fixed variances and constraints
    fix the units, so they rule it out.
    """

    def __init__(self, model: Model, submodel: Submodel = WHOLE, recentre: bool = True) -> None:
        design = model.design
        self.model = model
        self.submodel = submodel
        self.family = family_of(design)
        self.mean = model.mean if submodel.mean else NO_COLUMNS
        self.nominal = model.nominal if submodel.mean else NO_COLUMNS
        self.scale = model.scale if submodel.scale else NO_COLUMNS
        self.blocks = model.blocks if submodel.random else ()
        self.equations = len(self.family.equations(design.outcome))
        self.cuts = self.family.cutpoints(design.outcome)
        self.has_scale = self.family.has_residual_variance or len(self.scale) > 0
        self.recentred = (
            recentre
            and self.cuts > 0
            and design.mean.offset is None
            and all(block.structure.scale_free for block in model.blocks)
        )
        block_sizes = [block.structure.size for block in self.blocks]
        sizes = {
            "intercept": 0 if intercept_position(design.mean) is None else self.equations,
            "mean": self.equations * len(self.mean),
            "scale": len(self.scale),
            "sigma": int(self.family.has_residual_variance),
            "cuts": self.cuts,
            "nominal": self.cuts * len(self.nominal),  # column by column
            "random": sum(block_sizes),
        }
        self.size = sum(sizes.values())
        check_parameters(self.size)
        self.slices = dict(zip(sizes, _consecutive(list(sizes.values())), strict=True))
        self.block_slices = _consecutive(block_sizes, self.slices["random"].start)
        supports = [np.nonzero(block.structure.support) for block in self.blocks]
        # For each entry of the Cholesky factor, its column of Z and its dimension.
        self.cholesky_entries = [
            (block.columns[effect], block.first + dimension)
            for block, support in zip(self.blocks, supports, strict=True)
            for effect, dimension in np.transpose(support).tolist()
        ]
        # coefficients = to_coefficients @ standardized + coefficient_shift
        self.to_coefficients, self.coefficient_shift = self._unstandardize()
        matrix, shift = self._design_coefficients()
        padding = np.zeros((len(self.cholesky_entries), self.size))
        self._jacobian = np.concatenate([matrix @ self.to_coefficients, padding])
        self._shift = np.zeros(len(self._jacobian))
        self._shift[: len(matrix)] = matrix @ self.coefficient_shift + shift
        # Most structures are linear, and then their part of the Jacobian is written once.
        self._nonlinear = []
        entries = _consecutive([len(support[0]) for support in supports], len(matrix))
        for block, own, rows, support in zip(
            self.blocks, self.block_slices, entries, supports, strict=True
        ):
            if isinstance(block.structure, Linear):
                self._jacobian[rows, own] = block.structure.basis.transpose(1, 2, 0)[support]
            else:
                self._nonlinear.append((block.structure, own, rows, support))

    @cached_property
    def imprecise(self) -> Indices:
        """The parameters of columns that are nearly collinear with earlier ones."""
        cancellation = np.zeros(self.size)
        cancellation[self.slices["mean"]] = np.tile(self.mean.cancellation, self.equations)
        cancellation[self.slices["scale"]] = self.scale.cancellation
        cancellation[self.slices["nominal"]] = self.nominal.cancellation.repeat(self.cuts)
        return np.flatnonzero(cancellation > _GREAT_CANCELLATION)

    def to_kernel(self, standardized: Floats) -> tuple[Floats, Floats]:
        """The kernel parameters, and their Jacobian (kernel, standardized)."""
        kernel_params = self._jacobian @ standardized + self._shift
        jacobian = self._jacobian.copy() if self._nonlinear else self._jacobian
        for structure, own, rows, support in self._nonlinear:
            factor, derivatives = structure.factor(standardized[own])
            kernel_params[rows] = factor[support]
            jacobian[rows, own] = derivatives.transpose(1, 2, 0)[support]
        return kernel_params, jacobian

    def second_order_term(self, standardized: Floats, gradient: Floats) -> Floats:
        """What the map's own second derivatives add to the Hessian, given the kernel's gradient."""
        total = np.zeros((self.size, self.size))
        for structure, own, rows, support in self._nonlinear:
            weights = np.zeros(structure.support.shape)
            weights[support] = gradient[rows]
            term = structure.second_order_term(standardized[own], weights)
            if term is not None:
                total[own, own] = term
        return total

    def factors(self, standardized: Floats) -> list[Floats]:
        """Each block's Cholesky factor."""
        pairs = zip(self.blocks, self.block_slices, strict=True)
        return [block.structure.factor(standardized[own])[0] for block, own in pairs]

    def carry(self, other: "ParameterMap", standardized: Floats) -> Floats:
        """Another submodel's parameters as this one's, with zeros for what it lacks."""
        carried = np.zeros(self.size)
        for name, own in self.slices.items():
            values = standardized[other.slices[name]]
            if len(values) == own.stop - own.start:
                carried[own] = values
        return carried

    def indices(self, name: str) -> Indices:
        return np.arange(self.slices[name].start, self.slices[name].stop)

    @property
    def can_cross(self) -> bool:
        """Whether the likelihood alone would let cutpoints fall out of order. Only a row that is in
        a category alone keeps its width positive, and only at that row's nominal columns."""
        return self.cuts > 1 and (len(self.nominal) > 0 or self.model.design.outcome.has_ranges)

    def width_positions(self) -> Indices:
        """The kernel parameters of the middle categories' widths: (constant and nominal columns,
        categories)."""
        shape = (1 + len(self.nominal), self.cuts + 1)
        first = (self.model.origin.mean_size if len(self.mean) else 1) + shape[0] * shape[1]
        return (first + np.arange(shape[0] * shape[1]).reshape(shape))[:, 1:-1]

    def slope_positions(self) -> tuple[Indices, Indices]:
        """The kernel parameters that are slopes, but for their sign: the mean's as (equations,
        columns), and the nominal ones as (cutpoints, columns)."""
        mean_size = self.model.origin.mean_size if len(self.mean) else 1
        mean = mean_size * np.arange(self.equations)[:, None] + self.mean.index
        anchors = mean_size + (self.cuts + 1) * np.arange(1, 1 + len(self.nominal))
        return mean, anchors + np.arange(1, 1 + self.cuts)[:, None]

    def ln_sigma_at(self, values: Floats) -> Floats:
        """The linear function of the kernel parameters that gives ln sigma, without its offset,
        where the whole model's scale columns have these values."""
        weights = np.zeros(len(self._jacobian))
        if self.has_scale:
            first = len(weights) - len(self.cholesky_entries) - len(self._scale_design())
            weights[first] = 1
            if len(self.scale):
                weights[first + self.scale.index] = values - self.scale.centres
        return weights

    def _slopes_by_equation(self) -> list[slice]:
        return _consecutive([len(self.mean)] * self.equations, self.slices["mean"].start)

    def _unstandardize(self) -> tuple[Floats, Floats]:
        origin = self.model.origin
        cuts, scale, sigma, nominal = (
            self.slices[x] for x in ("cuts", "scale", "sigma", "nominal")
        )
        matrix = np.eye(self.size)
        shift = np.zeros(self.size)
        whiten = origin.unit * self.mean.whiten
        # The columns' means are absorbed by the cutpoints or the intercept.
        absorbed = self.mean.means @ whiten
        for slopes in self._slopes_by_equation():
            matrix[slopes, slopes] = whiten
            matrix[cuts, slopes] = absorbed
        for row, slopes in zip(self.indices("intercept"), self._slopes_by_equation(), strict=False):
            matrix[row, row] = origin.unit
            matrix[row, slopes] = -absorbed
            shift[row] = origin.outcome
        matrix[scale, scale] = self.scale.whiten
        matrix[sigma, scale] = -self.scale.means @ self.scale.whiten
        mean_offset, scale_offset = self.model.statistics.offsets / self.model.statistics.count
        shift[cuts] = mean_offset
        shift[sigma] = np.log(origin.unit) - scale_offset
        if len(self.nominal):
            each_cut = np.eye(self.cuts)
            matrix[nominal, nominal] = np.kron(self.nominal.whiten, each_cut)
            matrix[cuts, nominal] = np.kron(self.nominal.means @ self.nominal.whiten, each_cut)
        return matrix, shift

    def _design_coefficients(self) -> tuple[Floats, Floats]:
        """The affine map from the coefficients to those of the row model's designs, in its order.
        Each part is built with the shift as its last column."""
        parts = [self._mean_design(equation) for equation in range(self.equations)]
        if self.cuts:
            anchors, widths = self._cutpoint_designs()
            # The columns' centres cancel against the cutpoints. Left to the kernel, that would
            # happen in its sums, and cost the Hessian twice as many digits.
            anchors[: self.cuts + 1] += parts[0][0]
            parts[0][0] = 0
            parts += [anchors, widths]
        if self.has_scale:
            parts.append(self._scale_design())
        whole = np.concatenate(parts)
        return whole[:, :-1], whole[:, -1]

    def _mean_design(self, equation: int) -> Floats:
        origin = self.model.origin
        slopes = self._slopes_by_equation()[equation]
        part = np.zeros((origin.mean_size if len(self.mean) else 1, self.size + 1))
        part[0, slopes] = self.mean.centres
        part[0, self.indices("intercept")[equation : equation + 1]] = 1
        part[0, -1] = -origin.outcome
        part[self.mean.index, np.arange(slopes.start, slopes.stop)] = 1
        return self.family.predictor_sign * part

    def _cutpoint_designs(self) -> list[Floats]:
        """Each category's anchor and width, for the constant and then for each nominal column."""
        each_cut = np.eye(self.cuts)
        bounds = np.zeros((1 + len(self.nominal), self.cuts, self.size + 1))
        bounds[0, :, self.slices["cuts"]] = each_cut
        columns = _consecutive([self.cuts] * len(self.nominal), self.slices["nominal"].start)
        for column, own in enumerate(columns):
            bounds[1 + column, :, own] = -each_cut
            bounds[0, :, own] = -self.nominal.centres[column] * each_cut
        anchors = np.concatenate([bounds[:, :1], bounds], axis=1)
        widths = np.zeros_like(anchors)
        widths[:, 1:-1] = bounds[:, 1:] - bounds[:, :-1]
        widths[0, [0, -1], -1] = _core.OPEN
        return [anchors.reshape(-1, self.size + 1), widths.reshape(-1, self.size + 1)]

    def _scale_design(self) -> Floats:
        part = np.zeros((self.model.origin.scale_size if len(self.scale) else 1, self.size + 1))
        part[0, self.slices["scale"]] = self.scale.centres
        if self.recentred:
            part[0, self.slices["scale"]] -= self.scale.means
        part[0, self.slices["sigma"]] = 1
        part[self.scale.index, self.indices("scale")] = 1
        return part


def _consecutive(sizes: list[int], start: int = 0) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=start))]
