"""Names for the types that every package uses."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
# A number for a number, and an array for an array.
Values = float | Floats
Seed = int | np.random.Generator | None
