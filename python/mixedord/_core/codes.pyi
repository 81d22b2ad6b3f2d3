import numpy as np
from numpy.typing import NDArray

from mixedord.arrays import Codes

def rank(
    values: NDArray[np.int64 | np.uint32 | np.float64],
) -> tuple[NDArray[np.int64], Codes] | None: ...
def tally(codes: Codes, size: int) -> NDArray[np.uintp]: ...
