"""How kernels are compiled, and the array types that they exchange."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Records = NDArray[Any]
Record = Any
Index = np.uint32  # unsigned indices spare Numba its check for negative ones

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. Kernels release the GIL, so plain threads run them in parallel."""
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def in_place(function: Function) -> Function:
    """A kernel that makes no arrays. It counts no references, which would otherwise slow its helpers by a tenth."""
    options: dict[str, Any] = {"_nrt": False}
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function))


def inline(function: Function) -> Function:
    """A kernel's helper, merged into its caller so that passing arrays costs no reference counting."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))
