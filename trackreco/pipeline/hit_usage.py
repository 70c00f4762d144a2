"""Tells how many hits `find` has put on tracks, and what may be wrong if they are few.

The hits of each plane are counted under keys of their own, which the summary line does not show.
"""

from collections import Counter

import numpy as np

from trackreco.core.errors import MAX_LISTED_CHOICES
from trackreco.event_model.events import Collection, Events
from trackreco.event_model.hits import plane_indices
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray

_ALL, _USED = "#hits:", "#used:"  # Each is followed by the index of a plane, or by nothing for all.
MAX_COUNTED_PLANES = 500  # A detector with more has too few hits on each to judge it.
# The following thresholds are empirical, and decide only what the summary mentions.
LOW_SHARE = 0.5  # With less of the hits on tracks, the causes are named.
POOR_PLANE_RATIO = 0.3  # A plane stands out if its share is below this times that of the best.
MIN_PLANE_HITS = 20  # So many hits are needed to judge a plane, or to miss them on another.
LARGE_ALIGNMENT_ERROR = 10.0  # [resolutions] From here on, it blurs the hits.


def count_hits_on_tracks(events: Events, geometry: Geometry) -> Counter[str]:
    """Counts the hits that could be on tracks and those that are, in all and for each plane."""
    hits, planes = Collection(events, "hit"), geometry.planes
    plane, is_used = plane_indices(hits, geometry), np.zeros(len(hits), bool)
    is_used[Collection(events, "trackhit").links("hit", hits)] = True
    counts = Counter[str]()
    for prefix, chosen in (_ALL, plane), (_USED, plane[is_used]):
        numbers = np.bincount(chosen, minlength=len(planes)) * _is_tracking(geometry)
        counts[prefix] = int(numbers.sum())
        if len(planes) <= MAX_COUNTED_PLANES:
            counts.update({f"{prefix}{k}": int(numbers[k]) for k in np.flatnonzero(numbers)})
    return counts


def is_hit_count(key: str) -> bool:
    """Returns whether a key is one of `count_hits_on_tracks`."""
    return key.startswith((_ALL, _USED))


def share_in_words(counts: Counter[str]) -> str:
    """Returns the part of the summary line that gives the share of the hits on tracks."""
    return (
        f", {100 * counts[_USED] / counts[_ALL]:.0f} % of the hits on tracks"
        if counts[_ALL]
        else ""
    )


def causes_in_words(counts: Counter[str], geometry: Geometry, alignment_error: float) -> str:
    """Returns the hints that end the summary line, or nothing if all looks well."""
    ids, hints = geometry.planes["id"], []
    hits, used = (
        np.array([counts[f"{prefix}{k}"] for k in range(min(len(ids), MAX_COUNTED_PLANES))])
        for prefix in (_ALL, _USED)
    )
    # The ghost hits of double strips are on no track, so those are compared among themselves.
    has_ghosts = geometry.planes["kind"][: len(hits)] == SensorKind.DOUBLE_STRIP
    is_poor = _are_poor(used, hits * has_ghosts * (hits >= MIN_PLANE_HITS), POOR_PLANE_RATIO**2)
    is_poor |= _are_poor(used, hits * ~has_ghosts * (hits >= MIN_PLANE_HITS), POOR_PLANE_RATIO)
    is_low = counts[_USED] < LOW_SHARE * counts[_ALL]
    if is_poor.any() and (is_low or not used[is_poor].any()):
        hints.append(
            f"few are on {_listed(ids[: len(hits)][is_poor])}: check position and resolution"
        )
    if not is_low:
        return "".join(f"; {hint}" for hint in hints)
    is_tracking = _is_tracking(geometry)
    is_silent = (hits == 0) & is_tracking[: len(hits)]
    if is_silent.any() and np.median(hits[hits > 0].tolist() or [0]) >= MIN_PLANE_HITS:
        hints.append(f"there are no hits on {_listed(ids[: len(hits)][is_silent])}")
    if alignment_error > LARGE_ALIGNMENT_ERROR * geometry.planes["sigma"][is_tracking, 0].min():
        hints.append("an --alignment-error so large cannot tell close hits apart: run 'align'")
    if geometry.has(SensorKind.DOUBLE_STRIP):
        hints.append("the rest may be the ghost hits of double strips")
    elif not hints:
        times = ", the unit of the times" if geometry.planes["sigma_t"].any() else ""
        hints.append(f"if more were expected, check the resolution{times} and --alignment-error")
    return "".join(f"; {hint}" for hint in hints)


def _is_tracking(geometry: Geometry) -> BoolArray:
    """Returns whether each plane gives hits that can be among those of a track."""
    planes = geometry.planes
    return np.asarray((planes["coordinates"] > 0) & (planes["kind"] != SensorKind.ORIGIN))


def _are_poor(used: FloatArray, hits: FloatArray, ratio: float) -> BoolArray:
    """Returns whether each plane that has `hits` has far less of them on tracks than the best."""
    shares = np.where(hits > 0, used / hits.clip(1), 0.0)
    return np.asarray((hits > 0) & (shares < ratio * shares.max(initial=0)))


def _listed(ids: IntArray) -> str:
    """Names some planes by their ids."""
    more = f" and {len(ids) - MAX_LISTED_CHOICES} more" if len(ids) > MAX_LISTED_CHOICES else ""
    return f"plane{'s' * (len(ids) > 1)} {', '.join(map(str, ids[:MAX_LISTED_CHOICES]))}{more}"
