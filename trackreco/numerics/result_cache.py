"""Keeps the results of slow Python code from one run to the next, beside the compiled kernels.

A result is found by a digest of its input and of all of trackreco's source, so it is never stale.
As with kernels, a file that is damaged or cannot be written only costs time.
"""

import hashlib
import pickle
import platform
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from trackreco.numerics.kernel_cache import load_cached, save_cached
from trackreco.numerics.source_digests import package_digest

T = TypeVar("T")
MIN_CHARACTERS = 20_000  # A shorter input is quickly worked through, and would only fill the cache.


def cached_result(name: str, text: str, compute: Callable[[], T]) -> T:
    """Returns `compute()`, which depends on nothing but a text. It is cached if that is long."""
    return compute() if len(text) < MIN_CHARACTERS else cached_by_key(name, text, compute)


def cached_by_key(name: str, key: str, compute: Callable[[], T]) -> T:
    """Returns `compute()`, which must depend on nothing but this `name` and this `key`.

    An exception is not kept, so a wrong input is reported each time.
    """
    versions = f"{platform.python_version()} {platform.machine()} {np.__version__}\n"
    digest = hashlib.sha256((versions + key).encode(errors="surrogatepass")).hexdigest()
    path = Path(package_digest(), f"{name}-{digest}.pickle")
    if (data := load_cached(path)) is not None:
        result: T = pickle.loads(zlib.decompress(data))
    else:
        result = compute()
        save_cached(path, zlib.compress(pickle.dumps(result), level=1))
    return result
