"""Names for the types of arrays and plain values that pass between the stages."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Codes = NDArray[np.uint32]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

# A factor level, an outcome category or a group id. Dates and times are held as ISO text.
Scalar = bool | int | float | str
