from collections.abc import Sequence

from mixedord.arrays import Codes

from .likelihood import Bounded, Design, Likelihood, Tree

def crossed(
    rows: Bounded,
    z: Design,
    codes: Sequence[Codes],
    dims: Sequence[int],
    loadings: Sequence[tuple[int, int]],
    tree: Tree | None,
    threads: int = 1,
) -> Likelihood: ...
