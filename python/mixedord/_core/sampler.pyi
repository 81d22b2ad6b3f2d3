from collections.abc import Callable, Sequence

from mixedord._core.likelihood import Likelihood
from mixedord.arrays import Floats

class Tape:
    def __init__(
        self, inputs: int, steps: Sequence[tuple[str, float, Sequence[int], Sequence[float]]]
    ) -> None: ...
    def read(self, points: Floats, nodes: Sequence[int]) -> Floats: ...

class Density:
    def __init__(
        self,
        likelihood: Likelihood,
        multipliers: Floats | None,
        state: Floats,
        tape: Tape,
        raw: Sequence[int],
        prior: int,
    ) -> None: ...
    def evaluate(self, point: Floats, threads: int) -> tuple[float, Floats]: ...
    def sample(
        self,
        centre: Floats,
        factor: Floats,
        starts: Sequence[tuple[Sequence[float], int]],
        schedule: tuple[int, int, float, int],
        threads: int,
        report: Callable[[int], object],
    ) -> list[tuple[Floats, Floats]]: ...
