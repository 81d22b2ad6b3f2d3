"""How Laplace's method is carried out over crossed effects."""

from dataclasses import dataclass

from mixedord.errors import ModelError

LEAST_PROBES = 8  # one vector of them
# Of the correction to Laplace's method, by a level's dimensions: in use, and for a check.
_CORRECTION_POINTS = {1: (11, 21), 2: (7, 11), 3: (5, 7), 4: (4, 6), 5: (4, 5)}


@dataclass(frozen=True)
class CrossedSettings:
    exact_factor: bool = True  # wherever it fits, and not only where it is faster
    probes: int = LEAST_PROBES  # the least that the iterative path takes
    finer_correction: bool = False  # whether "corrected" takes the rules that check its usual ones

    def correction_points(self, dims: list[int]) -> list[int]:
        """For each level, under intmethod="corrected"."""
        if not can_correct(dims):
            raise ModelError(
                f"intmethod='corrected' integrates over at most {max(_CORRECTION_POINTS)} effects "
                f"of a group, and a level has {max(dims)}. Drop a slope, or pass "
                "intmethod='laplace'."
            )
        return [_CORRECTION_POINTS[own][self.finer_correction] for own in dims]


def can_correct(dims: list[int]) -> bool:
    """Whether intmethod="corrected" takes levels with these numbers of effects."""
    return max(dims) in _CORRECTION_POINTS
