"""Numbers that carry their first and second derivatives through arithmetic."""

from dataclasses import dataclass
from math import cos, sin

from mixedord.arrays import Floats


@dataclass(frozen=True)
class Jet:
    value: float
    slope: Floats  # (parameters,)
    bend: Floats  # (parameters, parameters), or (0, 0) to save the work

    def __add__(self, other: "Jet") -> "Jet":
        return Jet(self.value + other.value, self.slope + other.slope, self.bend + other.bend)

    def __sub__(self, other: "Jet") -> "Jet":
        return Jet(self.value - other.value, self.slope - other.slope, self.bend - other.bend)

    def __mul__(self, other: "Jet") -> "Jet":
        cross = self._outer(other)
        return Jet(
            self.value * other.value,
            self.value * other.slope + other.value * self.slope,
            self.value * other.bend + other.value * self.bend + cross + cross.T,
        )

    def times(self, by: float) -> "Jet":
        return Jet(by * self.value, by * self.slope, by * self.bend)

    def power(self, exponent: float) -> "Jet":
        value = self.value**exponent
        first = exponent * value / self.value
        return self._through(value, first, (exponent - 1) * first / self.value)

    def sine(self) -> "Jet":
        return self._through(sin(self.value), cos(self.value), -sin(self.value))

    def cosine(self) -> "Jet":
        return self._through(cos(self.value), -sin(self.value), -cos(self.value))

    def _through(self, value: float, first: float, second: float) -> "Jet":
        return Jet(value, first * self.slope, first * self.bend + second * self._outer(self))

    def _outer(self, other: "Jet") -> Floats:
        return self.slope[: len(self.bend), None] * other.slope[: len(self.bend)]
