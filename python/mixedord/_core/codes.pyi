from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixedord.arrays import Codes

class RankedCodes(NamedTuple):
    values: NDArray[np.int64]  # those that occur, ascending
    codes: Codes  # each row's position among them

def rank(
    values: NDArray[np.int64 | np.uint32 | np.float64],
) -> RankedCodes | None: ...
def tally(codes: Codes, size: int) -> NDArray[np.uintp]: ...
