from collections.abc import Callable, Sequence

from mixedord._core.likelihood import Likelihood
from mixedord.arrays import Floats

class Tape:
    def __init__(
        self, inputs: int, steps: Sequence[tuple[str, float, Sequence[int], Sequence[float]]]
    ) -> None: ...
    def read(self, points: Floats, nodes: Sequence[int]) -> Floats: ...
    def jacobian(self, point: Floats, nodes: Sequence[int]) -> tuple[Floats, Floats]: ...
    def hessian(self, point: Floats, nodes: Sequence[int], weights: Floats) -> Floats: ...

class Density:
    def __init__(
        self,
        likelihood: Likelihood,
        multipliers: Floats | None,
        state: Floats,
        tape: Tape,
        kernel_nodes: Sequence[int],
        prior_node: int,
    ) -> None: ...
    def evaluate(self, point: Floats, threads: int) -> tuple[float, Floats]: ...
    def sample(
        self,
        centre: Floats,
        factor: Floats,
        starts: Sequence[tuple[Floats, int]],
        schedule: tuple[int, int, float, int],
        threads: int,
        report: Callable[[int], object],
    ) -> list[tuple[Floats, Floats]]: ...
