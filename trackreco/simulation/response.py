"""The hits that sensors make of the particles that cross them, and their noise."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real
from trackreco.detector.drift import drift_time
from trackreco.detector.geometry import Detector
from trackreco.detector.planes import NO_RELATION, amp_variance
from trackreco.detector.sensors import Kind
from trackreco.detector.wires import cell_reach, signal_time, wire_distance
from trackreco.formula import append
from trackreco.jit import Array, Record, int64, routine
from trackreco.simulation.dice import choice, exponential, normals, poisson, uniform
from trackreco.simulation.production import point_on

NOISE_TIME = 25.0  # ns to either side of the collision
THRESHOLD = 4.0  # σ of the amplitude; noise hits lie a little above it
LEAST_CLUSTER = 0.1  # GeV, at which that σ is taken in a calorimeter

HIT = np.dtype(
    [
        *[("plane", "i8"), ("u", "f8"), ("v", "f8"), ("t", "f8")],
        *[("mc", "i8"), ("mchit", "i8"), ("drift", "f8"), ("amp", "f8")],
    ]
)


class Hit(NamedTuple):
    plane: int
    u: Real
    v: Real
    t: Real
    mc: int
    mchit: int
    drift: Real
    amp: Real


@routine
def _on_wire(detector: Detector, hit: Hit, slope: float, passing: float, jitter: float) -> Hit:
    """Turns a hit's drift distance into a time, if its sensor has a relation."""
    plane, relations = detector.planes[hit.plane], detector.relations
    if plane.relation == NO_RELATION:
        return hit
    t = passing + jitter + drift_time(relations[plane.relation], slope, hit.drift)
    t += signal_time(plane, hit.u, hit.v)
    return Hit(hit.plane, hit.u, hit.v, t, hit.mc, hit.mchit, np.nan, hit.amp)


@routine
def _wires_crossed(plane: Record, crossing: Record) -> range:
    u, reach = crossing.parameters[0], cell_reach(plane, crossing.parameters[2])
    edge = plane.half[0] + plane.pitch / 2
    low, high = max(u - reach, -edge) - plane.offset, min(u + reach, edge) - plane.offset
    return range(int(np.ceil(low / plane.pitch)), int(np.floor(high / plane.pitch)) + 1)


@routine
def _measured(
    dice: Record, detector: Detector, crossing: Record, index: int, cell: int, ideal: bool
) -> Hit:
    plane, (du, dv) = detector.planes[crossing.plane], normals(dice)
    u, v = crossing.parameters[0], crossing.parameters[1]
    jitter = normals(dice)[0] * plane.sigma_t if plane.sigma_t else 0.0
    t = crossing.t + jitter if plane.sigma_t else np.nan
    if plane.kind != Kind.WIRE:
        by_strip = 0.0 if ideal else plane.pitch**2 / 12  # the readout adds that
        u, v = u + du * np.sqrt(max(plane.sigma[0] ** 2 - by_strip, 0.0)), v + dv * plane.sigma[1]
        amp = crossing.amp
        if not np.isnan(amp):
            amp += normals(dice)[0] * np.sqrt(amp_variance(plane, amp))
        return Hit(crossing.plane, u, v, t, crossing.mc, index, np.nan, amp)
    wire = plane.offset + cell * plane.pitch
    drift = abs(wire_distance(crossing.parameters, wire) + du * plane.sigma[0])
    hit = Hit(crossing.plane, wire, v, t, crossing.mc, index, drift, np.nan)
    return _on_wire(detector, hit, crossing.parameters[2], crossing.t, jitter)


@routine
def _noise(dice: Record, detector: Detector, like: Record) -> Hit:
    """On the plane of a crossing, because busy sensors are the noisy ones."""
    plane, none = detector.planes[like.plane], int64(-1)
    u, v = point_on(dice, plane)
    t = NOISE_TIME * (2 * uniform(dice) - 1) if plane.sigma_t else np.nan
    if plane.kind != Kind.WIRE:
        amp = like.amp
        if not np.isnan(amp):
            amp = (THRESHOLD + exponential(dice)) * np.sqrt(amp_variance(plane, LEAST_CLUSTER))
        return Hit(like.plane, u, v, t, none, none, np.nan, amp)
    wire = plane.offset + np.rint((u - plane.offset) / plane.pitch) * plane.pitch
    slope = like.parameters[2]
    drift = uniform(dice) * cell_reach(plane, slope) / np.hypot(1.0, slope)
    hit = Hit(like.plane, wire, v, t, none, none, drift, np.nan)
    return _on_wire(detector, hit, slope, like.t, 0.0)


@routine
def respond(
    dice: Record, conditions: Record, detector: Detector, mchits: Array, hits: Array, count: int
) -> int:
    """Appends the hits of one event's crossings, and its noise."""
    signals = 0
    for index, crossing in enumerate(mchits):
        plane = detector.planes[crossing.plane]
        for cell in _wires_crossed(plane, crossing) if plane.kind == Kind.WIRE else range(1):
            signals += 1
            if uniform(dice) < conditions.efficiency:
                hit = _measured(dice, detector, crossing, index, cell, conditions.ideal != 0)
                count = append(hits, count, hit)
    for _ in range(poisson(dice, conditions.noise * signals)):
        count = append(hits, count, _noise(dice, detector, mchits[choice(dice, len(mchits))]))
    return count
