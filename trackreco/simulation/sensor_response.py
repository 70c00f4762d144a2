"""What each kind of sensor reads when a particle crosses it, or when it is noisy.

This is the simulation's one switch between the kinds of sensor. Which crossings give a hit, and
where noise falls, is left to digitisation.py.
"""

import numpy as np

from trackreco.core.indices import DU, U, V
from trackreco.geometry.detector import Detector
from trackreco.geometry.sensors.drift import drift_time
from trackreco.geometry.sensors.fan_strips import arc_of_strip
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.sensors.wires import cell_half_span, signal_propagation_time, wire_distance
from trackreco.geometry.surfaces.planes import NO_DRIFT_TABLE, Plane, amplitude_variance
from trackreco.numerics.arrays import Vector, int64
from trackreco.numerics.formula import load
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Record, RecordArray, StateVector
from trackreco.simulation.random import (
    RandomStream,
    exponential,
    normal_pair,
    uniform,
)

NOISE_HALF_WINDOW = 25.0  # [ns] Noise hits are spread over this time to each side of the collision.
AMPLITUDE_THRESHOLD = 4.0  # [σ] The amplitudes of noise hits lie a little above it.
MIN_CLUSTER_ENERGY = 0.1  # [GeV] The σ of that threshold is the resolution at this energy.
# [ns] For how long after a hit a channel reports no other.
DEAD_TIME = {
    SensorKind.WIRE: 500.0,
    SensorKind.DOUBLE_ENDED: 50.0,
}


class SimulatedCrossing(Record):
    """The true passage of a particle through a sensor. It becomes a row of `mchit`."""

    mc: int  # The index of the particle within its event.
    plane: int  # The index of the sensor's plane.
    parameters: StateVector  # [mm, mm, 1, 1, 1/GeV] The track parameters as the particle enters.
    w_sign: float  # The sign of its momentum along the plane's normal.
    t: float  # [ns] When it crosses.
    amp: float  # [GeV] The energy that the sensor collects, or NaN if it measures none.


class SimulatedHit(Record):
    """A hit, with its links to the truth. What its sensor does not measure is NaN."""

    plane: int  # The index of the sensor's plane.
    u: float  # [mm] The measured u, or that of the wire.
    v: float  # [mm] The measured v. It is the true one if the sensor has no second coordinate.
    t: float  # [ns] The measured time, which includes the drift to a wire.
    mc: int  # The index of the particle within its event, or −1 for noise and ghosts.
    mchit: int  # The index of the crossing within its event, or −1 likewise.
    drift: float  # [mm] The drift distance to a wire, if the sensor does not give it as a time.
    amp: float  # [GeV] The measured amplitude.


def single_wires(planes: RecordArray[Plane]) -> range:
    """Returns the indices of the wires that are given by their ends, which follow each other."""
    first = int(planes["is_line"].argmax())
    return range(first, first + np.count_nonzero(planes["is_line"]))


@routine
def _drift_to_time(
    detector: Detector, hit: SimulatedHit, slope: float, crossing_time: float, jitter: float
) -> SimulatedHit:
    """Turns a wire hit's drift distance into a time, if its sensor has a drift relation.

    `slope` is the particle's du/dw, and `jitter` is the drawn error of the measured time, in ns.
    The new hit's time includes the signal's way along the wire, and its `drift` is NaN.
    """
    plane, drift_tables = detector.planes[hit.plane], detector.drift_tables
    if plane.drift_table == NO_DRIFT_TABLE:
        return hit
    t = crossing_time + jitter + drift_time(drift_tables[plane.drift_table], slope, hit.drift)
    t += signal_propagation_time(plane, hit.u, hit.v)
    return SimulatedHit(hit.plane, hit.u, hit.v, t, hit.mc, hit.mchit, np.nan, hit.amp)


@routine
def _measured_u(plane: Plane, u: float, v: float) -> float:
    """Returns the u that a perfect sensor reads for a point of its surface."""
    return arc_of_strip(plane, u, v) if plane.kind == SensorKind.FAN_STRIP else u


@routine
def _as_wires_see_it(plane: Plane, crossing: SimulatedCrossing) -> Vector:
    """Returns a crossing's parameters. A line faces the particle, so there its du counts as 0."""
    u, v, du, dv, qop = load(crossing.parameters)
    return u, v, 0.0 if plane.is_line else du, dv, qop


@routine
def cells_fired(plane: Plane, crossing: SimulatedCrossing) -> range:
    """Returns the numbers n of the cells in which a particle gives a signal.

    In a plane of wires, wire n is at u = offset + n·pitch, and at most half a pitch beyond the
    edge. Any other sensor is one cell.
    """
    if plane.kind != SensorKind.WIRE or plane.is_line:
        return range(1)
    u, half_span = crossing.parameters[U], cell_half_span(plane, crossing.parameters[DU])
    edge = plane.half_size[U] + plane.pitch / 2
    low, high = max(u - half_span, -edge) - plane.offset, min(u + half_span, edge) - plane.offset
    return range(int(np.ceil(low / plane.pitch)), int(np.floor(high / plane.pitch)) + 1)


@routine
def signal_hit(
    rng: RandomStream,
    detector: Detector,
    crossing: SimulatedCrossing,
    crossing_index: int,
    cell: int,
    ideal: bool,
) -> SimulatedHit:
    """Returns the hit of a crossing, smeared by the sensor's resolutions. Only wires use `cell`."""
    plane, (deviate_u, deviate_v) = detector.planes[crossing.plane], normal_pair(rng)
    u, v = crossing.parameters[U], crossing.parameters[V]
    u = _measured_u(plane, u, v)
    # A `sigma_t` of 0 means that the sensor measures no time.
    jitter = normal_pair(rng)[0] * plane.sigma_t if plane.sigma_t else 0.0
    t = crossing.t + jitter if plane.sigma_t else np.nan
    if plane.kind != SensorKind.WIRE:
        # The readout adds this variance when it rounds u to the centre of a strip, so it is left
        # out of the smearing. Only double-ended strips have a pitch here.
        strip_variance = 0.0 if ideal else plane.pitch**2 / 12
        u = u + deviate_u * np.sqrt(max(plane.sigma[U] ** 2 - strip_variance, 0.0))
        v = v + deviate_v * plane.sigma[V]
        amp = crossing.amp
        if not np.isnan(amp):
            amp += normal_pair(rng)[0] * np.sqrt(amplitude_variance(plane, amp))
        return SimulatedHit(crossing.plane, u, v, t, crossing.mc, crossing_index, np.nan, amp)
    wire_u, parameters = plane.offset + cell * plane.pitch, _as_wires_see_it(plane, crossing)
    drift = abs(wire_distance(parameters, wire_u) + deviate_u * plane.sigma[U])
    hit = SimulatedHit(crossing.plane, wire_u, v, t, crossing.mc, crossing_index, drift, np.nan)
    return _drift_to_time(detector, hit, parameters[DU], crossing.t, jitter)


@routine
def noise_hit(
    rng: RandomStream, detector: Detector, crossing: SimulatedCrossing, u: float, v: float
) -> SimulatedHit:
    """Draws a noise hit at the point (u, v) on the plane of a crossing.

    It has an amplitude if the crossing has one. A wire with a drift relation takes the crossing's
    time and slope, and so its noise is not spread over NOISE_HALF_WINDOW.
    """
    plane, no_truth = detector.planes[crossing.plane], int64(NONE)
    u = _measured_u(plane, u, v)
    t = NOISE_HALF_WINDOW * (2 * uniform(rng) - 1) if plane.sigma_t else np.nan
    if plane.kind != SensorKind.WIRE:
        amp = crossing.amp
        if not np.isnan(amp):
            significance = AMPLITUDE_THRESHOLD + exponential(rng)
            amp = significance * np.sqrt(amplitude_variance(plane, MIN_CLUSTER_ENERGY))
        return SimulatedHit(crossing.plane, u, v, t, no_truth, no_truth, np.nan, amp)
    wire_u = plane.offset + np.rint((u - plane.offset) / plane.pitch) * plane.pitch
    slope = _as_wires_see_it(plane, crossing)[DU]
    # It is uniform up to the furthest from the wire that a track of this slope crosses the cell.
    drift = uniform(rng) * cell_half_span(plane, slope) / np.hypot(1.0, slope)
    hit = SimulatedHit(crossing.plane, wire_u, v, t, no_truth, no_truth, drift, np.nan)
    no_jitter = 0.0
    return _drift_to_time(detector, hit, slope, crossing.t, no_jitter)
