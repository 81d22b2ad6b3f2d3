"""The map from the optimizer's parameters to the core's.

There are three vectors. `theta` is what the optimizer moves: centred, orthonormal and of size one.
`natural` has the same blocks in the data's units, with ln sigma for a residual variance. `raw` is
the core's: one coefficient for each column of each design, then the loadings.
"""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from mixedord.arrays import Floats, Indices
from mixedord.design.build import check_parameters
from mixedord.parameters.basis import NO_COLUMNS, intercept_position
from mixedord.parameters.model import Model
from mixedord.parameters.structures import Linear

_OPEN = 1e200  # the width of the lowest and the highest category


@dataclass(frozen=True)
class Submodel:
    """Which parts of a model are estimated. The comparison fits leave some out."""

    mean: bool = True  # the mean and nominal slopes
    scale: bool = True
    random: bool = True


WHOLE = Submodel()


class ParameterMap:
    """With `recentre`, an ordered model's sigma is one at the scale columns' means while it is
    fitted, and not at zero. That is the same model in other units, and it keeps a scale column far
    from zero from bending the likelihood; but offsets, fixed variances and constraints fix the
    units.
    """

    def __init__(self, model: Model, submodel: Submodel = WHOLE, recentre: bool = True) -> None:
        self.model, self.submodel = model, submodel
        design, kind = model.design, model.design.outcome.kind
        self.mean = model.mean if submodel.mean else NO_COLUMNS
        self.nominal = model.nominal if submodel.mean else NO_COLUMNS
        self.scale = model.scale if submodel.scale else NO_COLUMNS
        self.blocks = model.blocks if submodel.random else ()
        self.recentred = (
            recentre
            and kind == "ordered"
            and design.mean.offset is None
            and all(block.structure.scale_free for block in model.blocks)
        )
        outcomes = len(design.outcome.levels)
        self.equations = outcomes - 1 if kind == "unordered" else 1
        self.cuts = outcomes - 1 if kind == "ordered" else 0
        self.has_scale = kind == "interval" or len(self.scale) > 0
        sizes = {
            "intercept": self.equations * (intercept_position(design.mean) is not None),
            "mean": self.equations * len(self.mean),
            "scale": len(self.scale),
            "sigma": int(kind == "interval"),
            "cuts": self.cuts,
            "nominal": self.cuts * len(self.nominal),  # column by column
            "random": sum(block.structure.size for block in self.blocks),
        }
        self.size = sum(sizes.values())
        check_parameters(self.size)
        self.slices = dict(zip(sizes, _spans(list(sizes.values())), strict=True))
        widths = [block.structure.size for block in self.blocks]
        self.block_slices = _spans(widths, self.slices["random"].start)
        self._entries = [np.nonzero(block.structure.support) for block in self.blocks]
        self.cholesky_entries = [
            (block.columns[i], block.first + d)
            for block, (effects, dims) in zip(self.blocks, self._entries, strict=True)
            for i, d in zip(effects.tolist(), dims.tolist(), strict=True)
        ]
        self.to_natural, self.natural_shift = self._natural()
        to_raw, raw_shift = self._raw()
        self._jacobian = np.concatenate(
            [to_raw @ self.to_natural, np.zeros((len(self.cholesky_entries), self.size))]
        )
        self._shift = np.concatenate(
            [to_raw @ self.natural_shift + raw_shift, np.zeros(len(self.cholesky_entries))]
        )
        self._loading_at = _spans([len(effects) for effects, _ in self._entries], len(to_raw))
        # Most structures are linear, and then their derivatives are written once.
        self._curved = []
        for block, at, rows, entries in zip(
            self.blocks, self.block_slices, self._loading_at, self._entries, strict=True
        ):
            if isinstance(block.structure, Linear):
                self._jacobian[rows, at] = block.structure.basis.transpose(1, 2, 0)[entries]
            else:
                self._curved.append((block, at, rows, entries))

    def to_kernel(self, theta: Floats) -> tuple[Floats, Floats]:
        """The raw parameters, and their derivatives (raw, theta)."""
        kernel_params, jacobian = self._jacobian @ theta + self._shift, self._jacobian
        if self._curved:
            jacobian = jacobian.copy()
        for block, at, rows, (effects, dims) in self._curved:
            factor, slopes = block.structure.factor(theta[at])
            kernel_params[rows], jacobian[rows, at] = (
                factor[effects, dims],
                slopes[:, effects, dims].T,
            )
        return kernel_params, jacobian

    def second_order_term(self, theta: Floats, gradient: Floats) -> Floats:
        """What the chart's own curvature adds to the Hessian, given the raw gradient."""
        total = np.zeros((self.size, self.size))
        for block, at, rows, entries in self._curved:
            weights = np.zeros((len(block.effects),) * 2)
            weights[entries] = gradient[rows]
            if (own := block.structure.second_order_term(theta[at], weights)) is not None:
                total[at, at] = own
        return total

    def carry(self, other: "ParameterMap", theta: Floats) -> Floats:
        """Another submodel's parameters as this one's, with zeros for what it lacks."""
        carried = np.zeros(self.size)
        for name, at in self.slices.items():
            if at.stop - at.start == len(values := theta[other.slices[name]]):
                carried[at] = values
        return carried

    def indices(self, name: str) -> Indices:
        return np.arange(self.slices[name].start, self.slices[name].stop)

    def _natural(self) -> tuple[Floats, Floats]:
        matrix, shift, at = np.eye(self.size), np.zeros(self.size), self.slices
        unit, whiten = self.model.origin.unit, self.model.origin.unit * self.mean.whiten
        absorbed = self.mean.means @ whiten
        for equation, own in enumerate(_spans([len(self.mean)] * self.equations, at["mean"].start)):
            matrix[own, own], matrix[at["cuts"], own] = whiten, absorbed
            for row in range(self.size)[at["intercept"]][equation : equation + 1]:
                matrix[row, row], matrix[row, own], shift[row] = (
                    unit,
                    -absorbed,
                    self.model.origin.outcome,
                )
        matrix[at["scale"], at["scale"]] = self.scale.whiten
        matrix[at["sigma"], at["scale"]] = -self.scale.means @ self.scale.whiten
        offset, ln_sigma = self.model.statistics.offsets / self.model.statistics.count
        shift[at["cuts"]], shift[at["sigma"]] = offset, np.log(unit) - ln_sigma
        if len(self.nominal):
            each = np.eye(self.cuts)
            matrix[at["nominal"], at["nominal"]] = np.kron(self.nominal.whiten, each)
            matrix[at["cuts"], at["nominal"]] = np.kron(
                self.nominal.means @ self.nominal.whiten, each
            )
        return matrix, shift

    def _raw(self) -> tuple[Floats, Floats]:
        """From natural to raw, with the designs in the order of `Shard.bounded`."""
        origin, at, parts = self.model.origin, self.slices, []
        # A bounded row's position is a bound less the linear predictor.
        sign = 1.0 if self.model.design.outcome.kind == "unordered" else -1.0
        for equation, own in enumerate(_spans([len(self.mean)] * self.equations, at["mean"].start)):
            part = np.zeros((origin.mean_size if len(self.mean) else 1, self.size + 1))
            part[0, own], part[0, -1] = self.mean.centres, -origin.outcome
            part[0, at["intercept"]][equation : equation + 1] = 1
            part[self.mean.index, np.arange(own.start, own.stop)] = 1
            parts.append(sign * part)
        if self.cuts:
            # By (constant or nominal column, cutpoint), and then by category.
            bounds = np.zeros((1 + len(self.nominal), self.cuts, self.size + 1))
            bounds[0, :, at["cuts"]] = np.eye(self.cuts)
            for j, own in enumerate(_spans([self.cuts] * len(self.nominal), at["nominal"].start)):
                bounds[1 + j, :, own] = -np.eye(self.cuts)
                bounds[0, :, own] = -self.nominal.centres[j] * np.eye(self.cuts)
            anchors = np.concatenate([bounds[:, :1], bounds], axis=1)
            widths = np.zeros_like(anchors)
            widths[:, 1:-1] = bounds[:, 1:] - bounds[:, :-1]
            widths[0, 0, -1] = widths[0, -1, -1] = _OPEN
            parts += [anchors.reshape(-1, self.size + 1), widths.reshape(-1, self.size + 1)]
        if self.has_scale:
            part = np.zeros((origin.scale_size if len(self.scale) else 1, self.size + 1))
            part[0, at["scale"]] = self.scale.centres - self.recentred * self.scale.means
            part[0, at["sigma"]] = 1
            part[self.scale.index, self.indices("scale")] = 1
            parts.append(part)
        whole = np.concatenate(parts)
        return whole[:, :-1], whole[:, -1]


def _spans(sizes: list[int], start: int = 0) -> list[slice]:
    return [
        slice(end - size, end)
        for size, end in zip(sizes, list(accumulate(sizes, initial=start))[1:], strict=True)
    ]
