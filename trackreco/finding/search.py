"""All that the kernels need in order to follow tracks through the hits of some events."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Vector
from trackreco.detector.boxes import box_tree
from trackreco.detector.geometry import Detector, Geometry
from trackreco.detector.hits import variances
from trackreco.finding.grid import Grid
from trackreco.finding.settings import FindSettings
from trackreco.fitting.helices import field_frame
from trackreco.fitting.insertion import target_metric
from trackreco.jit import Array, records, routine

NO_TIMES = np.inf, -np.inf
EDGE = 0.1  # of a sensor's smaller half width, by which it is widened unless a setting says so
WIDEST_EDGE = 3.0  # mm

# These are settings of the same names. The first rows have a limit that is infinite by default.
LIMITS = (
    *("max_inverse_pt", "max_tan_lambda", "max_d0", "max_z0", "max_chi2_per_hit"),
    *("max_time_range", "max_residual", "share_residual"),
)
VALUES = (
    *("min_hits", "min_stereo", "min_axial", "max_shared", "min_seed_amp", "low_amp_ratio"),
    *("add_chi2", "drop_chi2", "share_chi2", "vertex_chi2", "seed_similarity", "min_score"),
)
CUTS = np.dtype(
    [
        *[(name, "f8") for name in LIMITS + VALUES],
        ("chi2", "f8"),
        ("min_momentum", "f8"),
        ("source", "f8", 3),
        ("metric", "f8", (3, 3)),
        ("frame", "f8", (3, 3)),  # in which helices are cut
        ("target", "f8", (3, 3)),  # the covariance of where tracks start, if they have a target
        # What seeds expect
        ("largest_qop", "f8"),
        ("window", "f8", (3, 3)),  # the target, widened to the limits on the helix
        ("aims", "i8"),
        ("astray", "f8"),  # rad by which they may point past it, or else differ from the `axis`
        ("axis", "f8", 3),
        ("x0s", "f8"),  # of a layer
    ]
)


class Search(NamedTuple):
    detector: Detector  # with its sensors widened, so that a track at an edge still meets them
    planes: Array  # as they are
    outward: Array  # for each, the sign of the momentum along w of a track that leaves the source
    widest: Array  # and the largest variances of its hits
    grid: Grid
    durations: Array  # for each event, the time over which its hits are spread
    work: Array  # and how much more may be spent on it
    cuts: Array  # one CUTS record


def cuts_of(geometry: Geometry, settings: FindSettings, number: int) -> Array:
    """What the settings say about the pass of this number. Their last values repeat."""
    cuts = records(CUTS, 1)
    for name in LIMITS + VALUES:
        values = np.ravel(getattr(settings, name))
        value = values[min(number, len(values) - 1)]
        cuts[name] = value if value is not None else np.inf if name in LIMITS else 0
    cuts["chi2"], cuts["min_momentum"] = settings.chi2_cut, settings.min_momentum or 0
    cuts["source"], cuts["metric"] = geometry.source, target_metric(geometry)
    cuts["frame"] = field_frame(geometry)
    return cuts


def widened(geometry: Geometry, tolerance: float | None, skipped: Array | None = None) -> Detector:
    """Tracks neither meet the `skipped` planes, nor look for hits on them."""
    planes = geometry.planes.copy()
    margin = np.minimum(EDGE * planes["half"].min(axis=1), WIDEST_EDGE)
    margin = (margin if tolerance is None else tolerance) * (planes["coordinates"] > 0)
    planes["half"] += margin[:, None]
    planes["ring"] += margin[:, None] * (-1, 1)
    planes["edges"][..., 2] += margin[:, None]
    if skipped is not None:
        planes["coordinates"][skipped] = 0
    return geometry.detector._replace(planes=planes, boxes=box_tree(planes, skipped))


def outward_of(geometry: Geometry) -> Array:
    away = geometry.stack.axes[2] if geometry.stack else geometry.course
    away = geometry.planes["centre"] - geometry.source if away is None else away
    return np.array(np.sign((geometry.planes["axes"][:, 2] * away).sum(axis=1).round(6)))


def make_search(
    geometry: Geometry, detector: Detector, grid: Grid, offsets: Array, cuts: Array
) -> Search:
    hits, widest = grid.hits, geometry.planes["sigma"].copy()
    for axis, errors in enumerate((hits.sigma_u, hits.sigma_v)):
        if len(errors):
            np.maximum.at(widest[:, axis], hits.plane, errors)
    durations, filled = np.zeros(len(offsets) - 1), np.diff(offsets) > 0
    if len(hits.t):
        times, first = np.where(np.isfinite(hits.t), hits.t, np.nan), offsets[:-1][filled]
        durations[filled] = np.fmax.reduceat(times, first) - np.fmin.reduceat(times, first)
    outward, work = geometry.derived(outward_of), np.zeros(len(durations), np.int64)
    widest = widest**2 + hits.misalignment
    return Search(detector, geometry.planes, outward, widest, grid, durations, work, cuts)


@routine
def reading_of(search: Search, hit: int) -> tuple[Vector, Vector, float]:
    """Its u and v, their variances, and 1 if it measures both or else 0."""
    hits = search.grid.hits
    both = search.planes[hits.plane[hit]].coordinates - 1.0
    return (hits.u[hit], hits.v[hit]), variances(hits, search.planes, hit), both


@routine
def is_weak(search: Search, hit: int) -> bool:
    amp, least = search.grid.hits.amp, search.cuts[0].min_seed_amp
    return bool(least > 0 and len(amp) > 0 and amp[hit] < least)


@routine
def is_within(search: Search, hit: int, state: Vector, resolutions: float) -> bool:
    if resolutions == np.inf:
        return True
    (u, v), (variance_u, variance_v), both = reading_of(search, hit)
    off = max((u - state[0]) ** 2 / variance_u, both * (v - state[1]) ** 2 / variance_v)
    return bool(off < resolutions**2)


@routine
def time_of(search: Search, hit: int) -> float:
    """NaN if it has none."""
    times = search.grid.hits.t
    return float(times[hit] if len(times) and np.isfinite(times[hit]) else np.nan)


@routine
def with_time(search: Search, hit: int, span: Vector) -> Vector:
    """The earliest and the latest time of some hits, once this is among them."""
    t = time_of(search, hit)
    return t if t < span[0] else span[0], t if t > span[1] else span[1]


@routine
def is_in_time(search: Search, hit: int, span: Vector) -> bool:
    earliest, latest = with_time(search, hit, span)
    return bool(latest - earliest <= search.cuts[0].max_time_range)
