"""The equations that each kind of sensor adds: for its place, its time and its charge.

In a *rough* pass the track is too far off for drift times and charges to be linear. Each then
gives a loose guess at the time or the slowness.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, vector
from trackreco.detector.drift import drift_distance, drift_time
from trackreco.detector.geometry import Detector
from trackreco.detector.hits import Hits
from trackreco.detector.sensors import Kind
from trackreco.detector.wires import signal_time, wire_distance
from trackreco.fitting.measurements import belief
from trackreco.fitting.nodes import Batch
from trackreco.fitting.tables import Tracks
from trackreco.fitting.timtrack.hops import ARRIVAL, CHARGE, SIZE, SLOWNESS, TIME, fill_hops
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, kernel, routine, subroutine
from trackreco.particles import Species
from trackreco.transport import material
from trackreco.transport.deposit import deposit
from trackreco.transport.slabs import path_in
from trackreco.units import SPEED_OF_LIGHT

LEAST_IONISING = 1.05 / SPEED_OF_LIGHT  # about the slowness at which the charge is lowest
SLOWEST = 1 / (2 * material.SLOWEST * SPEED_OF_LIGHT)
PLATEAU = 1.3  # times the lowest charge, which a fast particle can leave too
CLEARLY = 3.0  # σ
OUTLIER = 3.0  # σ, past which a charge loses weight: Landau's tail is long
STEP = 1.001


class _Places(NamedTuple):
    rows: Matrix
    values: Vector
    weights: Vector


@formula
def _of_place(node: Record, speed: Real, read_at: Real) -> _Places:
    """The later the particle, the nearer it was to a wire whose drift has this speed.

    That moves the mean of its two sides only as far as one of them is preferred.
    """
    (left, right), unit = node.shares, np.eye(SIZE)
    by_time = np.ones(2) * (speed * (right - left) / (right + left + 1e-9))
    rows = node.rows @ unit[:5] + np.outer(by_time, unit[TIME])
    return _Places(
        np.vstack([rows, unit[TIME], unit[SLOWNESS]]),
        vector(node.values + by_time * read_at, 0.0, 0.0),
        vector(node.weights, 0.0, 0.0),
    )


@routine
def _read_arrival(detector: Detector, t: float, node: Record, rough: bool, out: Record) -> None:
    plane, reference = detector.planes[node.plane], load(node.reference)
    if node.kind != Kind.WIRE and plane.sigma_t > 0:
        out.values[ARRIVAL], out.weights[ARRIVAL] = t, belief(node) / plane.sigma_t**2
    elif node.kind == Kind.WIRE and rough and np.isnan(node.drift):
        relation, wire = detector.relations[plane.relation], node.measured[0]
        drift = drift_time(relation, reference[2], abs(wire_distance(reference, wire)))
        speed = drift_distance(relation, reference[2], drift)[1]
        out.values[ARRIVAL] = t - drift - signal_time(plane, wire, reference[1])
        out.weights[ARRIVAL] = (4 * speed / plane.pitch) ** 2


@formula
def qop_at(species: Species, slowness: Real) -> Real:
    """Its size, for a particle that is slower than light."""
    return species.charge / species.mass * np.sqrt((slowness * SPEED_OF_LIGHT) ** 2 - 1)


@subroutine
def _charge(plane: Record, species: Species, node: Record, slowness: float) -> tuple[float, float]:
    """Its median and its variance."""
    path = path_in(plane, node.reference[2], node.reference[3])
    left = deposit(plane.material, species, qop_at(species, slowness), path)
    return left.median, left.core + plane.amp_variance[0]


@routine
def _read_charge(
    plane: Record, species: Species, amp: float, node: Record, rough: bool, out: Record
) -> None:
    if rough:  # the charge goes about as the slowness squared
        guess = LEAST_IONISING * np.sqrt(
            max(amp / _charge(plane, species, node, LEAST_IONISING)[0], 1)
        )
        out.values[CHARGE], out.weights[CHARGE] = guess, 9 / guess**2
        return
    slowness = min(max(abs(node.timing[1]), LEAST_IONISING), SLOWEST)
    expected, variance = _charge(plane, species, node, slowness)
    rise = _charge(plane, species, node, slowness * STEP)[0] - expected
    slope = rise / (slowness * (STEP - 1))
    du, dv = node.reference[2], node.reference[3]
    by_path = expected / (1 + du**2 + dv**2)
    out.rows[CHARGE, 2], out.rows[CHARGE, 3] = by_path * du, by_path * dv
    out.rows[CHARGE, SLOWNESS] = np.copysign(1.0, node.timing[1]) * slope
    out.values[CHARGE] = amp - expected + slope * slowness + by_path * (du**2 + dv**2)
    out.weights[CHARGE] = belief(node) / max(variance, ((amp - expected) / OUTLIER) ** 2)


@routine
def _reading(column: Array, members: Array, node: Record) -> float:
    """NaN if the node has none."""
    value = column[members[node.member]] if len(column) and node.member >= 0 else np.nan
    return float(value if np.isfinite(value) else np.nan)


@routine
def _is_slow(planes: Array, species: Species, hits: Hits, members: Array, nodes: Array) -> bool:
    """Whether the charges say so. Those of a fast particle hardly depend on its speed."""
    total, count = 0.0, 0
    for node in nodes:
        amp = _reading(hits.amp, members, node)
        if not np.isnan(amp) and planes[node.plane].amp_variance[0] > 0:
            least, variance = _charge(planes[node.plane], species, node, LEAST_IONISING)
            excess = (amp - PLATEAU * least) / np.sqrt(variance)
            total, count = total + min(excess, CLEARLY + 1), count + 1
    return bool(total > CLEARLY * np.sqrt(count))


@routine
def _seed_timing(species: Species, hits: Hits, members: Array, nodes: Array) -> None:
    start, flight = 0.0, 0.0
    for k, node in enumerate(nodes):
        flight += node.hop.time if k and not node.same else 0.0
        store(node.timing, (flight, material.slowness(species, node.reference[4])))
        if not np.isnan(_reading(hits.t, members, node)):
            start = _reading(hits.t, members, node) - flight
    for node in nodes:
        node.timing[0] += start


@kernel
def fill_equations(
    detector: Detector, species: Species, tracks: Tracks, batch: Batch, timed: Array
) -> None:
    """The hops and the readings of every run."""
    hits, members = tracks.hits, tracks.members
    plain = Species(species.mass, species.charge, species.radiates)
    for run in batch.runs:
        nodes, rough = batch.nodes[run.first : run.stop], run.coarse != 0 or not run.is_timed
        if not run.is_timed:
            _seed_timing(species, hits, members, nodes)
            run.is_slow = _is_slow(detector.planes, plain, hits, members, nodes)
        run.more_ndf = 0.0
        fill_hops(species, run.way, nodes, timed[run.first : run.stop])
        for node, out in zip(nodes, timed[run.first : run.stop]):
            on_wire = node.kind == Kind.WIRE
            store(
                out,
                _of_place(
                    node, node.drift_speed if on_wire else 0.0, node.read_at if on_wire else 0.0
                ),
            )
            t, amp = _reading(hits.t, members, node), _reading(hits.amp, members, node)
            if not np.isnan(t):
                _read_arrival(detector, t, node, rough, out)
            if (
                run.is_slow
                and not np.isnan(amp)
                and detector.planes[node.plane].amp_variance[0] > 0
            ):
                _read_charge(detector.planes[node.plane], plain, amp, node, rough, out)
            run.more_ndf += belief(node) * (
                1.0 * (out.weights[ARRIVAL] > 0) + (out.weights[CHARGE] > 0)
            )
        if run.departure[1] > 0:
            first, run.more_ndf = timed[run.first], run.more_ndf + 1
            first.values[ARRIVAL], first.weights[ARRIVAL] = run.departure[0], run.departure[1]
