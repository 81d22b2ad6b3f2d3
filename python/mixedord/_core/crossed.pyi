from collections.abc import Sequence

from mixedord.arrays import Codes

from .likelihood import CumulativeLink, Design, Likelihood, Tree

def crossed(
    rows: CumulativeLink,
    z: Design,
    codes: Sequence[Codes],
    dims: Sequence[int],
    cholesky_entries: Sequence[tuple[int, int]],
    tree: Tree | None,
    threads: int = 1,
    correction_points: Sequence[int] | None = None,
) -> Likelihood | None: ...
def crossed_iterative(
    rows: CumulativeLink,
    z: Design,
    codes: Sequence[Codes],
    dims: Sequence[int],
    cholesky_entries: Sequence[tuple[int, int]],
    tree: Tree | None,
    threads: int,
    probes: int,
) -> Likelihood: ...
def dense_work(codes: Sequence[Codes], dims: Sequence[int]) -> float: ...
def independent_blocks(codes: Sequence[Codes]) -> Codes: ...
