"""The choice of integration method, and the refusal of one that is out of reach."""

from dataclasses import dataclass

from mixedord.errors import ModelError, check_choice
from mixedord.options.checks import check_count

MOST_POINTS = 300  # per dimension
MOST_NODES = 50_000  # per group
_MOST_WORK = 2e10  # rows times nodes, some minutes a pass
_DEFAULT_POINTS = 7  # as in Stata
_LEAST_POINTS = {"mvaghermite": 3, "ghermite": 2}  # to find a variance
_ROUGH_POINTS = 4  # a start from this Laguerre rule pays if the final one is over twice as long
# What a hard integral may take without being asked: a pass of some seconds.
_UNASKED_POINTS = 100
_UNASKED_NODES = 2500
_UNASKED_WORK = 4e8
_MOST_DIMS_SPELLED = 20  # beyond this, a count of nodes is too long to print


@dataclass(frozen=True)
class Integration:
    """A quadrature rule, by its name in `intmethod=`, or "laguerre" for mprobit."""

    method: str
    points: int  # per dimension
    asked: bool = True  # whether the user chose the points

    def rough(self) -> "Integration | None":
        """A much cheaper rule whose maximum is within one Newton step of this one's, if any."""
        if self.method == "laguerre" and self.points > 2 * _ROUGH_POINTS:
            return Integration(self.method, _ROUGH_POINTS)
        return None


def choose_integration(method: str | None, points: int | None, crossed: bool) -> Integration:
    if method is None:
        method = "laplace" if crossed and points is None else "mvaghermite"
    check_choice("intmethod", method, ("mvaghermite", "mcaghermite", "ghermite", "laplace"))
    if method == "laplace":
        if points not in (None, 1):
            raise ModelError("Laplace's method has one point. Drop intpoints=, or use mcaghermite.")
        return Integration(method, 1)
    if points is None:
        return Integration(method, _DEFAULT_POINTS, asked=False)
    points = check_count("intpoints", points, 1, MOST_POINTS)
    least = _LEAST_POINTS.get(method, 1)
    if points < least:
        raise ModelError(
            f"{method} needs at least {least} points to find a variance, and intpoints={points}. "
            "Raise it, or pass intmethod='laplace'."
        )
    return Integration(method, points)


def is_affordable(points: int, dims: int, rows: int) -> bool:
    nodes = int(points**dims)
    return nodes <= MOST_NODES and nodes * rows <= _MOST_WORK


def many_points(dims: int, rows: int) -> int:
    """As many points as a hard integral may take without being asked."""
    nodes = min(_UNASKED_NODES, _UNASKED_WORK / rows)
    return int(min(_UNASKED_POINTS, nodes ** (1 / dims)))


def check_affordable(integration: Integration, dims: int, rows: int) -> None:
    points = integration.points
    if is_affordable(points, dims, rows):
        return
    fewer = [count for count in range(3, points) if is_affordable(count, dims, rows)]
    remedy = f", or intpoints={fewer[-1]}" if fewer else ""
    total = f" = {points**dims:,}" if dims < _MOST_DIMS_SPELLED else ""
    raise ModelError(
        f"{dims} dimensions at {points} points each need {points}^{dims}{total} nodes for every "
        f"one of {rows:,} rows in each pass, which is out of reach. "
        f"Pass intmethod='laplace'{remedy}."
    )
