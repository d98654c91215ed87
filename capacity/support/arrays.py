"""Array types, and the operations on arrays that numpy lacks."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_Array = TypeVar("_Array", bound=NDArray[Any])


def frozen(array: _Array) -> _Array:
    """Return a read-only view."""
    view = array.view()
    view.flags.writeable = False
    return view


def distinct_rows(rows: Ints, weights: Floats) -> tuple[Ints, Floats]:
    """Return the distinct rows of non-negative integers, sorted, and the total weight of each."""
    # Comparing whole rows as bytes was 14 times as fast as np.unique along an axis.
    big_endian = np.min_scalar_type(rows.max(initial=0)).newbyteorder(">")
    compact = np.ascontiguousarray(rows, dtype=big_endian)
    as_bytes = compact.view(f"V{compact.itemsize * rows.shape[1]}").ravel()
    _, first, same = np.unique(as_bytes, return_index=True, return_inverse=True)
    totals = np.bincount(same, weights, minlength=len(first))
    return rows[first].astype(np.int64), totals.astype(np.float64)
