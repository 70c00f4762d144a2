"""Keeps what is derived from a large detector from one run to the next."""

import hashlib
from collections.abc import Callable
from functools import partial, wraps
from typing import TypeVar

from trackreco.geometry.detector import Geometry
from trackreco.numerics.result_cache import cached_by_key

T = TypeVar("T")
MIN_CACHED_PLANES = 5000  # With fewer, little time is saved, and the cache would only fill up.


def cached_for_large_detectors(build: Callable[[Geometry], T]) -> Callable[[Geometry], T]:
    """Makes a function of a geometry keep its result in the cache, if that has many planes.

    The result may depend on all that kernels know of the detector, and on its target and its beam.
    It must not depend on names, presets or defaults.
    """

    @wraps(build)
    def cached(geometry: Geometry) -> T:
        """Returns the result from the cache, or else builds it."""
        if len(geometry.planes) < MIN_CACHED_PLANES:
            return build(geometry)
        return cached_by_key(build.__name__, geometry.derived(_digest), partial(build, geometry))

    return cached


def _digest(geometry: Geometry) -> str:
    """Returns a digest of the planes, the volumes, the field, the target and the beam."""
    digest = hashlib.sha256(repr((geometry.target, geometry.beam, geometry.medium)).encode())
    for array in geometry.planes, geometry.volumes, geometry.drift_tables, *geometry.magnet:
        digest.update(repr(array.shape).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
