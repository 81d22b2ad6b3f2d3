from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mixedord.arrays import Codes, Floats

class Tree:
    def __init__(self, codes: Sequence[Codes]) -> None: ...
    def positions(self) -> list[NDArray[np.uintp]]: ...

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

def anchor_intervals(
    lower: Floats, upper: Floats, centre: float
) -> tuple[Floats, Floats, NDArray[np.int8]]: ...

class Bounded:
    def __init__(
        self,
        link: str,
        designs: Sequence[tuple[int, Design]],
        offsets: Sequence[Floats | None],
        sides: NDArray[np.int8],
        weights: Floats | None,
        tree: Tree | None,
    ) -> None: ...
    def independent(self, thinning: int) -> Likelihood: ...
    def nested(
        self,
        tree: Tree,
        z: Design,
        dims: Sequence[int],
        loadings: Sequence[tuple[int, int]],
        weights: Sequence[Floats | None],
        method: str,
        points: int,
    ) -> Likelihood: ...

class Likelihood:
    @staticmethod
    def mprobit(
        design: Design, chosen: Codes, outcomes: int, points: int, thinning: int
    ) -> Likelihood: ...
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
        theta: Floats,
        order: int,
        state: Floats,
        threads: int,
        multipliers: Floats | None = None,
        scores: tuple[int, int] | None = None,
        frozen: bool = False,
    ) -> tuple[float, Floats, Floats, Floats]: ...
    def modes(self, theta: Floats, state: Floats, threads: int, rough: bool = False) -> None: ...
