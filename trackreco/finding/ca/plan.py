"""The finder's passes and its material, all derived from the geometry."""

from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.stack import Stack
from trackreco.finding.ca.points import FRAME
from trackreco.finding.settings import LEAST_MOMENTUM, FindSettings
from trackreco.fitting.tables import Hypothesis
from trackreco.fitting.vector import layout
from trackreco.jit import Array, records
from trackreco.transport.material import highland_factor
from trackreco.units import CURVATURE

PION, PROTON = 0.1396, 0.9383
MOST_STATIONS = 128
LOOSE = 4.0  # the factor on χ² cuts that lets tails through
COARSE = -16.0  # the cost of a lone hit, from which its errors are large for its station
EASIEST = -5.0  # the highest limit on the cost of each hit, in any ordinary pass

TARGET = np.dtype([("position", "f8", 3), ("errors", "f8", (3, 3))])


class Pass(NamedTuple):
    largest_qop: float
    mass: float
    chi2: float
    from_target: bool
    skips: int  # how many stations a triplet may skip
    min_hits: int
    max_cost: float
    max_slope: float
    max_work: int


class Plan(NamedTuple):
    station_of: Array  # for each plane, its place among the stations of points, or -1
    x0s: Array  # for three such stations, the material that bends the kink; the last is the target
    areas: Array  # of each of them
    frames: Array  # one FRAME record
    targets: Array  # one TARGET record
    passes: list[Pass]
    hypothesis: Hypothesis | None  # for whole fits, if the vector engine can make them


def obstacle(geometry: Geometry) -> str | None:
    """Why the cellular automaton cannot take this geometry, or None if it can."""
    if (stack := geometry.stack) is None:
        return "its planes do not form a stack that particles cross in one direction"
    if not 3 <= (count := np.sum(stack.coordinates == 2)) <= MOST_STATIONS:
        return f"it needs 3 to {MOST_STATIONS} stations that measure both u and v, not {count}"
    return None


def make_plan(geometry: Geometry, settings: FindSettings) -> Plan:
    stack = geometry.stack
    assert stack is not None
    stations = np.flatnonzero(stack.coordinates == 2)
    place = np.full(len(stack.z), -1)
    place[stations] = np.arange(len(stations))
    frames, targets = records(FRAME, 1), records(TARGET, 1)
    frames[0] = stack.centre, stack.axes, stack.to_local(geometry.source)
    targets[0] = frames["target"][0], geometry.target_errors @ stack.axes.T
    x0s = _kink_material(geometry, stack, np.append(stack.z[stations], frames["target"][0, 2]))
    areas = np.bincount(stack.station_of, 4 * stack.planes["half"].prod(axis=1))[stations]
    hypothesis = None if layout.obstacle(geometry) else settings.assumed(geometry)
    return Plan(
        place[stack.station_of],
        x0s,
        areas,
        frames,
        targets,
        _passes(geometry, stack, settings),
        hypothesis,
    )


def _with_logarithm(x0s: Array) -> Array:
    return np.array(x0s * np.vectorize(highland_factor)(x0s))


def _kink_material(geometry: Geometry, stack: Stack, z: Array) -> Array:
    """A scatter at the middle point counts fully in the kink, and one at either end not at all."""
    planes = stack.planes
    each = planes["thickness"] * planes["material"]["inverse_x0"] / abs(planes["axes"][:, 2, 2])
    slabs = _with_logarithm(np.array([each[members].max() for members in stack.members]))
    medium = geometry.detector.world["medium"]["inverse_x0"][0]
    # arms[a, b]: what lies between a and b, as seen by a kink at b
    span = z[None, :] - z[:, None]
    share = (stack.z - z[:, None, None]) / np.where(span == 0, np.inf, span)[..., None]
    arms = np.where((share > 0) & (share < 1 - 1e-9), share**2, 0) @ slabs
    arms += _with_logarithm(medium * abs(span)) / 3
    middle = (abs(stack.z - z[:, None]) < 1e-9) @ slabs
    return np.ascontiguousarray(arms[:, :, None] + middle[None, :, None] + arms.T[None])


def _passes(geometry: Geometry, stack: Stack, settings: FindSettings) -> list[Pass]:
    """From the tracks that are easiest to tell from chance to the hardest."""
    z = stack.z[stack.coordinates == 2]
    shortest = settings.fewest_hits or min(4, max(3, len(z) - 1))
    long = max(shortest, min(6, len(z)))
    if settings.momentum:
        fast = slow = soft = (1.5 if geometry.has_field else 1) / settings.momentum
    else:
        soft = 1 / (settings.min_momentum or _lowest_momentum(geometry, stack, z))
        fast, slow = soft / 5, soft / 3
    cut = settings.chi2_cut
    rows: list[tuple[float, float, float, bool, int, int, float]] = [
        # largest q/p, mass, χ² cut, from the target, skips, hits, cost for each hit past two
        (fast / 3, PION, cut, True, 0, long, -11),
        (fast, PION, cut, True, 0, long, -9),
        (fast, PION, cut, True, 1, shortest, -10),
        (fast / 3, PION, cut, False, 0, long, EASIEST),
        (soft, PION, cut, True, 0, long, -6),
        (fast, PION, cut, False, 0, long, EASIEST),
        (slow, PROTON, cut, True, 1, shortest, -7),
        (soft, PION, cut, True, 1, shortest, -7),
        (slow, PROTON, cut, False, 1, shortest, -7),
        (soft, PION, cut, False, 1, shortest, -6),
        (slow, PION, cut, True, 1, settings.fewest_hits or 3, -14),
        (slow, PION, cut * LOOSE, False, 1, shortest, -6),
    ]
    if not geometry.has_field and not settings.momentum:  # nothing tells how much a track scatters
        ladder = (300, cut, long), (60, cut, long), (15, cut, long), (15, cut * LOOSE, shortest)
        rows = [(soft / k, PION, chi2, False, 1, hits, EASIEST) for k, chi2, hits in ladder] + rows
    lone = _lone_cost(stack, settings)
    if lone > (COARSE if shortest > 3 else EASIEST):  # the limits above may be out of any reach
        tries = (rows[0][0], long), (soft, long), (soft, max(shortest, long - 2))
        rows += [(qop, PION, cut, False, 1, hits, max(lone - EASIEST, 0)) for qop, hits in tries]
    if shortest == 3:  # in so short a stack, a single lost hit leaves no more than a triplet
        rows += [(qop, PION, cut, False, 1, 3, 0) for qop in (rows[0][0], soft)]
    slope = float(np.tan(settings.max_angle))
    return [
        Pass(
            qop, mass, chi2, aimed, skips, hits, float(cost * (hits - 2)), slope, settings.max_work
        )
        for qop, mass, chi2, aimed, skips, hits, cost in rows
        if geometry.target or not aimed
    ]


def _lone_cost(stack: Stack, settings: FindSettings) -> float:
    """About that of a true hit which has a station to itself."""
    planes = stack.planes[own := stack.planes["coordinates"] == 2]
    area = np.bincount(stack.station_of[own], 4 * planes["half"].prod(axis=1))
    variance = np.hypot(planes["sigma"], settings.alignment_error).prod(axis=1)
    share = 2 * np.pi * 6 * variance / area[stack.station_of[own]]  # three hits blur a prediction
    return float(2 * np.log(np.median(share)) + 2)


def _lowest_momentum(geometry: Geometry, stack: Stack, z: Array) -> float:
    across = np.cross(geometry.field(geometry.planes["centre"]), stack.axes[2])
    strength = np.median(np.linalg.norm(across, axis=1))
    return float(max(3 * CURVATURE * strength * np.median(np.diff(z)), LEAST_MOMENTUM))
