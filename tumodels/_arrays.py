"""Array types. Observations run along the last axis, so that sums are contiguous."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Seed = int | np.random.Generator | np.random.SeedSequence | None

# glibc keeps for reuse up to twice the largest block it has freed, up to this size.
# Without it, work arrays go back to the system and return page by page, which can
# double the time of a fit. The block is never touched, so it takes no memory.
np.empty(32_000_000, np.uint8)
