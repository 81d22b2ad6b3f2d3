from typing import NamedTuple

OPEN: float  # the width of an interval that is open at one end
LINKS: list[str]

class InstructionSets(NamedTuple):
    chosen: str
    available: list[str]  # narrowest first

class IntervalProbabilities(NamedTuple):
    below: float
    above: float
    inside: float
    ln_inside: float

class QuadratureRule(NamedTuple):
    nodes: list[float]
    ln_weights: list[float]

def simd() -> InstructionSets: ...
def distribution(link: str, lower: float, upper: float) -> IntervalProbabilities: ...
def quadrature(points: int, alpha: float | None = None) -> QuadratureRule: ...
