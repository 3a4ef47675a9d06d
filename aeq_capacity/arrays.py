"""The types of the arrays that the layers exchange, and their inner product."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def dot(first: Floats, second: Floats) -> float:
    """Return the inner product. BLAS would share a long one among threads, and round it differently on each machine."""
    return float((first * second).sum())
