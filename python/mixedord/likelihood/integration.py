"""The choice of integration method, and the refusal of one that is out of reach."""

from dataclasses import dataclass

from mixedord.errors import ModelError, check_choice
from mixedord.options.checks import check_count

MOST_POINTS = 300
MOST_NODES = 50_000  # per group
_MOST_WORK = 2e10  # rows times nodes, some minutes a pass


@dataclass(frozen=True)
class Integration:
    method: str
    points: int  # per dimension
    asked: bool = True  # whether the user chose the points

    def rough(self) -> "Integration | None":
        """A much cheaper rule whose maximum is within one Newton step of this one's, if any."""
        return (
            Integration(self.method, 4) if self.method == "laguerre" and self.points > 8 else None
        )


def choose_integration(method: str | None, points: int | None, crossed: bool) -> Integration:
    if method is None:
        method = "laplace" if crossed and points is None else "mvaghermite"
    check_choice("intmethod", method, ("mvaghermite", "mcaghermite", "ghermite", "laplace"))
    if method == "laplace":
        if points not in (None, 1):
            raise ModelError("Laplace's method has one point. Drop intpoints=, or use mcaghermite.")
        return Integration(method, 1)
    if points is None:
        return Integration(method, 7, asked=False)
    points = check_count("intpoints", points, 1, MOST_POINTS)
    if points < (least := {"mvaghermite": 3, "ghermite": 2}.get(method, 1)):
        raise ModelError(
            f"{method} needs at least {least} points to find a variance, and intpoints={points}. "
            "Raise it, or pass intmethod='laplace'."
        )
    return Integration(method, points)


def is_affordable(points: int, dims: int, rows: int) -> bool:
    nodes = int(points**dims)
    return nodes <= MOST_NODES and nodes * rows <= _MOST_WORK


def many_points(dims: int, rows: int) -> int:
    """As many points as a hard integral may take without being asked: a pass of some seconds."""
    return int(min(100, min(2500, 0.02 * _MOST_WORK / rows) ** (1 / dims)))


def check_affordable(integration: Integration, dims: int, rows: int) -> None:
    points = integration.points
    if is_affordable(points, dims, rows):
        return
    fewer = max(
        (count for count in range(3, points) if is_affordable(count, dims, rows)), default=0
    )
    nodes = f"{points}^{dims}" + (f" = {points**dims:,}" if dims < 20 else "")
    raise ModelError(
        f"{dims} dimensions at {points} points each need {nodes} nodes for every one of {rows:,} "
        f"rows in each pass, which is out of reach. Pass intmethod='laplace'"
        + (f", or intpoints={fewer}." if fewer else ".")
    )
