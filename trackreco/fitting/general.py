"""The general engine: filter and smoother in float64, iterated about a reference track."""

import numpy as np

from trackreco.algebra import Real, Vector, invert, maximum, vector, where
from trackreco.detector.geometry import Detector
from trackreco.detector.hits import variances
from trackreco.errors import Status
from trackreco.fitting.seeding import SEED_FIELDS, seed
from trackreco.fitting.tables import (
    Fits,
    Hypothesis,
    Tracks,
    engine_numbers,
    free_parameters,
    is_determined,
    knows_momentum,
)
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, kernel, records, routine
from trackreco.kalman import filter as kalman
from trackreco.kalman import smoother
from trackreco.particles import Species
from trackreco.transport.propagation import HOP, propagate
from trackreco.transport.states import State, surface_of

MOST_ITERATIONS = 30
# The iteration ends when the next one would move the track by less than SETTLED σ and its errors
# by less than that share, or else when the last one moved it by less than LAST_MOVE σ.
SETTLED = 0.01
LAST_MOVE = 0.1
LINEAR_REACH = 100.0  # mm; a shift by this much counts as much as a change of slope by 1
DAMPED_FROM = 6  # by then the iteration is swinging, as when a track skirts the edge of a plane
MOST_CAUTION = 3  # times that scattering is raised for a poorly measured momentum
LEAST_MARGIN = 1e-12
U_ROW, V_ROW = np.eye(5)[:2]

_INNOVATION = np.dtype(
    [("residual", "f8"), ("weight", "f8"), ("gain", "f8", 5), ("response", "f8", 5)]
)
NODE = np.dtype(
    [
        *SEED_FIELDS,
        ("weight", "f8", 2),  # 0 for a coordinate that is not measured
        ("fallback", "f8", 5),  # the last reference that could be followed
        ("hop", HOP),  # from the node before
        ("u_step", _INNOVATION),
        ("v_step", _INNOVATION),
        ("state", "f8", 5),  # these three are the filter's, after this node's hit
        ("covariance", "f8", (5, 5)),
        ("sensitivity", "f8", (5, 5)),
        ("smoothed", "f8", 5),
    ]
)


@formula
def _predicted(f: kalman.Filter, last: Record, hop: Record) -> kalman.Filter:
    state = hop.parameters + hop.jacobian @ (f.state - last.reference)
    return kalman.predict(f, state, hop.jacobian, hop.noise)


@formula
def _updated(
    f: kalman.Filter, node: Record
) -> tuple[kalman.Filter, kalman.Innovation, kalman.Innovation]:
    f, u_step = kalman.update(f, U_ROW, node.measured[0], node.weight[0])
    f, v_step = kalman.update(f, V_ROW, node.measured[1], node.weight[1])
    return f, u_step, v_step


@formula
def _force_before(force: Vector, node: Record, shift: Vector) -> Vector:
    force = smoother.force_before_update(force, V_ROW, node.v_step, shift)
    force = smoother.force_before_update(force, U_ROW, node.u_step, shift)
    return smoother.force_before_prediction(force, node.hop.jacobian)


@formula
def _stiffness_before(later: smoother.Stiffness, node: Record) -> smoother.Stiffness:
    later = smoother.stiffness_before_update(later, V_ROW, node.v_step)
    later = smoother.stiffness_before_update(later, U_ROW, node.u_step)
    return smoother.stiffness_before_prediction(later, node.hop.jacobian)


@formula
def _unbiased_residuals(node: Record, later: smoother.Stiffness, fit: kalman.Solution) -> Vector:
    """The values of RESIDUALS. NaN where the other hits do not determine them."""
    covariance = smoother.smoothed_covariance(node, later, fit)[:2, :2]
    has_v = node.weight[1] > 0
    kept = vector(1.0, where(has_v, 1.0, 0.0))
    variance = vector(1 / node.weight[0], where(has_v, 1 / node.weight[1], 1.0))
    residual, spread = smoother.without_measurement(
        (node.measured - node.smoothed[:2]) * kept, covariance * np.outer(kept, kept), variance
    )
    ratio = np.diag(spread) / variance
    known = (invert(spread)[1] > 0) & (ratio[0] < 1e10) & (ratio[1] < 1e10)
    mask = vector(where(known, 1.0, np.nan), where(known & has_v, 1.0, np.nan))
    return vector(residual * mask, np.sqrt(abs(np.diag(spread))) * mask)


@formula
def _between(start: Vector, end: Vector, share: Real) -> Vector:
    return start + (end - start) * share


@routine
def _filter(
    detector: Detector, species: Species, nodes: Array, free: Vector
) -> tuple[Status, kalman.Solution]:
    f, status = kalman.start(nodes[0].reference), Status.GOOD
    for k in range(len(nodes)):
        node = nodes[k]
        if k > 0:
            last = nodes[k - 1]
            start, goal = (
                surface_of(detector.planes, last.plane),
                surface_of(detector.planes, node.plane),
            )
            state = State(load(last.reference), last.sense)
            status = propagate(detector, species, start, state, goal, 1.0, node.hop)[0]
            if status != Status.GOOD:
                break
            f = _predicted(f, last, node.hop)
        f, u_step, v_step = _updated(f, node)
        store(node.u_step, u_step)
        store(node.v_step, v_step)
        store(node.state, f.state)
        store(node.covariance, f.covariance)
        store(node.sensitivity, f.sensitivity)
    return status, kalman.solve(f, free)


@routine
def _smooth(nodes: Array, shift: Vector) -> None:
    force = 0.0, 0.0, 0.0, 0.0, 0.0
    for k in range(len(nodes) - 1, -1, -1):
        store(nodes[k].smoothed, smoother.smoothed_state(nodes[k], force, shift))
        if k > 0:
            force = _force_before(force, nodes[k], shift)


@formula
def _departure(node: Record) -> Real:
    """How far the smoothed track is from its reference, where 1 is far from linear."""
    change = node.smoothed - node.reference
    slopes = (change[2:4] @ change[2:4]) * (1 + node.reference[2:4] @ node.reference[2:4])
    return slopes + change[:2] @ change[:2] / LINEAR_REACH**2


@routine
def _is_settled(nodes: Array, solution: kalman.Solution) -> bool:
    """What linearising leaves out is the size of the step, in σ, times its relative size."""
    departure2 = change2 = 0.0
    for node in nodes:
        departure2 = max(departure2, _departure(node))
        change2 = max(change2, (node.smoothed[4] / node.reference[4] - 1) ** 2)
    step2, variance = solution.shift[4] ** 2, solution.covariance[4][4]
    return bool(
        departure2 * max(solution.significance, 1.0) < SETTLED**2
        and change2 * (step2 / variance if step2 > variance else 1.0) < SETTLED**2
        and nodes[0].reference[4] != 0
    )


@formula
def _cautious(species: Species, qop: Real, variance: Real) -> Species:
    """A track that comes out stiff by chance must not be taken to scatter little."""
    return species._replace(least_qop=maximum(np.sqrt(qop**2 + variance), species.least_qop))


@routine
def _iterate(
    detector: Detector, species: Species, nodes: Array, free: Vector
) -> tuple[Status, kalman.Solution]:
    """Each smoothed track is the next reference. One that cannot be followed is backed off from."""
    for k in range(len(nodes)):
        store(nodes[k].fallback, load(nodes[k].reference))
        nodes[k].fallback[4] *= 1 - free[4]
    solved, iteration, caution, share = 0, 0, 0, 1.0
    while True:
        iteration += 1
        status, solution = _filter(detector, species, nodes, free)
        if status == Status.GOOD:
            if not is_determined(solution, LEAST_MARGIN):
                return Status.UNDETERMINED, solution
            _smooth(nodes, solution.shift)
            solved += 1
            qop, variance = nodes[0].smoothed[4], solution.covariance[4][4]
            if _is_settled(nodes, solution) or (
                solved > 1 and solution.significance < LAST_MOVE**2
            ):
                if caution == MOST_CAUTION or knows_momentum(species, qop, variance):
                    return Status.GOOD, solution
                species, caution = _cautious(species, qop, variance), caution + 1
            share = 1.0 if solved < DAMPED_FROM else 0.5
        if iteration == MOST_ITERATIONS:
            return Status.NOT_CONVERGED if solved else status, solution
        for k in range(len(nodes)):
            node = nodes[k]
            if status != Status.GOOD:
                store(node.reference, _between(node.fallback, node.reference, 0.5))
                continue
            store(node.fallback, load(node.reference))
            store(node.reference, _between(node.reference, node.smoothed, share))
            if k > 0:
                node.sense = node.hop.sense


@routine
def _write_residuals(nodes: Array, solution: kalman.Solution, out: Array, first: int) -> None:
    later = smoother.no_stiffness(solution.shift)
    for k in range(len(nodes) - 1, -1, -1):
        for row, value in enumerate(_unbiased_residuals(nodes[k], later, solution)):
            out[row, first + k] = value
        if k > 0:
            later = _stiffness_before(later, nodes[k])


@routine
def _read_hits(detector: Detector, tracks: Tracks, first: int, nodes: Array) -> int:
    """Returns how many coordinates they measure."""
    hits, coordinates = tracks.hits, 0
    for k in range(len(nodes)):
        node, hit = nodes[k], tracks.members[first + k]
        node.plane = hits.plane[hit]
        measures = detector.planes[node.plane].coordinates
        variance_u, variance_v = variances(hits, detector.planes, hit)
        store(node.measured, (hits.u[hit], hits.v[hit]))
        store(node.weight, (1 / variance_u, 1 / variance_v if measures == 2 else 0.0))
        coordinates += measures
    return coordinates


@kernel
def _fit_tracks(
    detector: Detector, tracks: Tracks, hypothesis: Hypothesis, chosen: Array, space: Array,
    fits: Fits,
) -> None:  # fmt: skip
    free, species = free_parameters(hypothesis), hypothesis.species
    for track in chosen:
        first = tracks.offsets[track]
        nodes = space[: tracks.offsets[track + 1] - first]
        fits.ndf[track] = _read_hits(detector, tracks, first, nodes) - 4 - int(free[4])
        if fits.ndf[track] < 0:
            fits.status[track] = Status.TOO_FEW_HITS.value
            continue
        seed(detector, nodes, hypothesis.stated_qop, free)
        status, solution = _iterate(detector, species, nodes, free)
        fits.status[track] = status.value
        if status == Status.GOOD:
            state = State(load(nodes[0].smoothed), nodes[0].sense)
            numbers = engine_numbers(state, solution.covariance, solution.chi2)
            for row, value in enumerate(numbers):
                fits.numbers[row, track] = value
            if fits.residuals.size:
                _write_residuals(nodes, solution, fits.residuals, first)


def fit_general(
    detector: Detector, tracks: Tracks, hypothesis: Hypothesis, chosen: Array, fits: Fits
) -> None:
    """Fits the `chosen` tracks into `fits`, each with a status."""
    if len(chosen):
        space = records(NODE, np.diff(tracks.offsets).max())
        _fit_tracks(detector, tracks, hypothesis, chosen, space, fits)
