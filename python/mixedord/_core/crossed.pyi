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
) -> Likelihood: ...
