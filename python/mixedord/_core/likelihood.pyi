from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixedord.arrays import Codes, Floats

class Tree:
    def __init__(self, codes: Sequence[Codes]) -> None: ...

class Design:
    def __init__(
        self,
        rows: int,
        constant: bool,
        dense: Sequence[Floats],
        coded: Sequence[tuple[Codes, Floats | None, int]],
        tree: Tree | None,
        threads: int,
    ) -> None: ...
    @property
    def size(self) -> int: ...
    def gram(self, threads: int) -> Floats: ...

class AnchoredIntervals(NamedTuple):
    anchors: Floats  # the bound nearer to the centre, measured from it
    widths: Floats  # one for a point
    sides: NDArray[np.int8]  # 1 reaches up from the anchor, -1 down, and 0 is a point

def anchor_intervals(lower: Floats, upper: Floats, centre: float) -> AnchoredIntervals: ...

class RowModel:
    def independent(self, thinning: int) -> Likelihood: ...
    def nested(
        self,
        tree: Tree,
        z: Design,
        dims: Sequence[int],
        cholesky_entries: Sequence[tuple[int, int]],
        weights: Sequence[Floats | None],
        method: str,
        rules: int | Sequence[tuple[Floats, Floats]],
    ) -> Likelihood: ...

class CumulativeLink(RowModel):
    def __init__(
        self,
        link: str,
        designs: Sequence[tuple[int, Design]],
        offsets: Sequence[Floats | None],
        sides: NDArray[np.int8],
        weights: Floats | None,
        tree: Tree | None,
    ) -> None: ...

class Multinomial(RowModel):
    def __init__(
        self,
        link: str,
        sigma: float,  # of the probit's errors
        points: int | None,  # of the probit's Laguerre rule; without them it is always accurate
        design: Design,
        chosen: Codes,  # the base is numbered last
        outcomes: int,
        offsets: Sequence[Floats],  # none, or one for each outcome but the base
        weights: Floats | None,
        tree: Tree | None,
    ) -> None: ...

class LikelihoodSums(NamedTuple):
    value: float  # minus infinity at impossible parameters
    gradient: Floats  # (parameters,); this and the next two are empty unless asked for
    hessian: Floats  # (parameters, parameters)
    scores: Floats  # (units, parameters), before the multipliers

# One level's standard effects v, by group code. u = L v adds to the linear predictor.
class GroupPosteriors(NamedTuple):
    centres: Floats  # (groups, dimensions)
    covariances: Floats  # (groups, dimensions, dimensions)

# `state` is opaque: it starts as NaN, and holds where the effects were last found.
class Likelihood:
    @property
    def size(self) -> int: ...
    @property
    def units(self) -> int: ...
    @property
    def work(self) -> int: ...
    @property
    def state_size(self) -> int: ...
    def evaluate(
        self,
        kernel_params: Floats,
        order: int,
        state: Floats,
        threads: int,
        multipliers: Floats | None = None,
        scores: tuple[int, int] | None = None,
        frozen: bool = False,
    ) -> LikelihoodSums: ...
    def modes(
        self, kernel_params: Floats, state: Floats, threads: int, rough: bool = False
    ) -> None: ...
    def posteriors(self, state: Floats) -> list[GroupPosteriors]: ...
    def probe_terms(self, state: Floats) -> tuple[Floats, Floats]: ...
    def path_factors(self, state: Floats) -> list[Floats]: ...
