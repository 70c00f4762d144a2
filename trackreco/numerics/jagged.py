"""Lists of different lengths, kept as one flat array and the offsets at which the lists start.

List k holds the rows from offsets[k] up to offsets[k + 1]. As in Awkward Array, the *parent* of a
row is the index of the list that holds it.
"""

import numpy as np
from numpy.typing import NDArray

from trackreco.numerics.arrays import Array, IntArray

NONE = -1  # An index that points to nothing.


def offsets_from_counts(counts: Array) -> IntArray:
    """Returns the offsets of lists that have these lengths."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def parents_from_offsets(offsets: IntArray) -> IntArray:
    """Returns the parent of each row."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def offsets_from_parents(parents: IntArray, count: int) -> IntArray:
    """Returns the offsets of `count` lists, once the rows are sorted by their parents."""
    return offsets_from_counts(np.bincount(parents, minlength=count))


def lexicographic_keys(first: Array, second: Array | float) -> NDArray[np.complex128]:
    """Returns keys that NumPy sorts and searches by the first number, and then by the second."""
    keys = np.empty(np.broadcast(first, second).shape, np.complex128)
    keys.real, keys.imag = first, second
    return keys


def concatenate_ranges(first: IntArray, stop: IntArray) -> tuple[IntArray, IntArray]:
    """Returns the indices in these ranges, one range after another, and the range of each."""
    offsets = offsets_from_counts(stop - first)
    parents = parents_from_offsets(offsets)
    return first[parents] + np.arange(len(parents)) - offsets[parents], parents


def split_lists(offsets: IntArray, rows: int) -> list[tuple[int, int]]:
    """Divides the lists into ranges that each hold about so many rows. There is at least one."""
    cuts = (np.flatnonzero(np.diff(offsets[:-1] // rows)) + 1).tolist()
    return list(zip([0, *cuts], [*cuts, len(offsets) - 1]))
