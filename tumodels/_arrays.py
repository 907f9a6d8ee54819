"""Array types. Observations run along the last axis, so that sums are contiguous."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Seed = int | np.random.Generator | np.random.SeedSequence | None
