"""Arrays with a lane for each of several resamples. Their arithmetic, which numba may refuse, is in `_lanes_type`."""

import numpy as np

from ._types import Array

WIDTH = 16


def rows_of_lanes(count: int) -> Array:
    """Zeros, placed so that no vector lies across two lines of the processor's cache."""
    flat = np.zeros((count + 1) * WIDTH)
    start = -flat.ctypes.data % 64 // flat.itemsize
    return flat[start : start + count * WIDTH].reshape(count, WIDTH)
