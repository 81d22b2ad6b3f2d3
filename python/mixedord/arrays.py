"""Names for the array types that pass between the stages."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Codes = NDArray[np.uint32]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
