"""The types of the numbers and arrays that kernels work on."""

from collections.abc import Callable
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

# One formula serves several representations, so mypy cannot check these three. A `Real` is a
# float or SIMD lanes. A `Vector` or a `Matrix` is a small NumPy array in a formula, and a tuple
# or a field of a record in a kernel.
Real: TypeAlias = Any
Vector: TypeAlias = Any
Matrix: TypeAlias = Any

FloatArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.integer[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]  # Numbers of any type, such as a branch that is only copied.

# A literal within a tuple has a type of its own in numba. These give it the ordinary one.
int64 = cast(Callable[[int], int], np.int64)
uint64 = cast(Callable[[int], int], np.uint64)

PAIRS_AT_ONCE = 2_000_000  # A product of every row with every other takes so many at a time.


def unit_vectors(vectors: FloatArray) -> FloatArray:
    """Returns each row divided by its length. A row of zeros stays as it is."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.array(vectors / np.where(lengths > 0, lengths, 1.0))
