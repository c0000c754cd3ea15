"""The arrays that hold one item for each node."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Array = TypeVar("Array", bound=NDArray[Any])


def padded(array: Array, size: int, fill: float = 0) -> Array:
    """The array with room for `size` nodes along its last axis."""
    if array.shape[-1] == size:
        return array
    wider = np.full((*array.shape[:-1], size), fill, array.dtype)
    wider[..., : array.shape[-1]] = array
    return wider  # type: ignore[return-value]
