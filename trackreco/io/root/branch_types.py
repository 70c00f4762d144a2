"""The types of branches: which can be written, and which conversions keep every digit."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from trackreco.core.errors import InputError
from trackreco.numerics.arrays import Array, IntArray

Branch: TypeAlias = Any  # An ak.Array with an element for each entry.


def leaf_type(branch: Branch) -> np.dtype[Any] | None:
    """Returns the type of a branch's numbers, or None if it holds something else, such as text."""
    kind = branch.type
    while hasattr(kind, "content"):
        kind = kind.content
    return np.dtype(kind.primitive) if hasattr(kind, "primitive") and not kind.parameters else None


def is_writable(branch: Branch) -> bool:
    """Tells whether an entry is a text, or numbers that are nested in at most one outer list."""
    kind = str(branch.type.content)
    if kind == "string":
        return True
    is_nested = "var" in kind.removeprefix("var") or "?" in kind or "option" in kind
    return not is_nested and (dtype := leaf_type(branch)) is not None and dtype.kind in "biuf"


def exact_integers(values: Array, name: str, place: Callable[[int], str]) -> IntArray:
    """Returns a column that names things, such as events, as int64. `place` says where a row is.

    It refuses a floating-point number so large that its neighbours would have been rounded to it.
    """
    is_whole = is_exact = np.ones(len(values), bool)
    if values.dtype.kind == "f":
        is_whole = np.isfinite(values) & (values == np.floor(values))
        is_exact = np.abs(values) < 2.0 ** (np.finfo(values.dtype).nmant + 1)
    elif values.dtype == np.uint64:
        is_whole = values < 2**63
    for is_good, cause in (
        (is_whole, "is not a 64-bit whole number"),
        (is_exact, f"may have lost digits as a {values.dtype}; store it as an integer"),
    ):
        if not is_good.all():
            row = int(is_good.argmin())
            raise InputError(f"{place(row)}: {name} = {values[row]} {cause}")
    return values.astype(np.int64)
