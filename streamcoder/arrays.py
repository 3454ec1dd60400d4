"""Names for the array types. Shape and unit are stated where an array is declared."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Counts = NDArray[np.int32]  # samples as the integers of their converter
Flags = NDArray[np.bool_]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Reals = NDArray[Any]  # float32 or float64
Singles = NDArray[np.float32]
