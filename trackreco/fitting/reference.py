"""The reference track: following it from node to node, and moving it until it settles."""

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, along, maximum, minimum, vector, where
from trackreco.detector.geometry import Detector
from trackreco.detector.sensors import Kind
from trackreco.errors import Status
from trackreco.fitting.measurements import measure_energy, measure_wire
from trackreco.fitting.nodes import RUNNING, Batch
from trackreco.fitting.tables import is_determined, knows_momentum
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, int64, kernel, routine
from trackreco.particles import Species
from trackreco.transport import material
from trackreco.transport.flight import medium_ahead
from trackreco.transport.propagation import Hop, propagate
from trackreco.transport.states import Ray, State, Surface, to_ray

MOST_ATTEMPTS = 30
MOST_FALSE_STARTS = 6
# The iteration ends when the next one would move the track by less than SETTLED σ and its errors
# by less than that share, or else when the last one moved it by less than LAST_MOVE σ.
SETTLED = 0.01
LAST_MOVE = 0.1
LINEAR_REACH = 100.0  # mm; a shift by this much counts as much as a change of slope by 1
NEAR_ENOUGH = 0.1  # a departure from which hits can be weighed
WEIGHED_WELL = 0.02  # and one from which they need not be weighed again
DAMPED_FROM = 6  # by then the iteration is swinging, as when a track skirts the edge of a plane
MOST_CAUTION = 3  # times that scattering is raised for a poorly measured momentum
NEARLY_STOPPED = 0.11  # βγ; for a run that ranges out, the loss grows no further below it
LEAST_MARGIN = 1e-12


@routine
def _surface(node: Record) -> Surface:
    return Surface(load(node.centre), load(node.axes), int64(node.plane))


@formula
def _standing_still(last: Record) -> Hop:
    return Hop(last.reference, last.sense, np.eye(5), np.zeros((5, 5)))


@formula
def _ray_at(node: Record) -> Ray:
    return to_ray(node, State(node.reference, node.sense))


@formula
def _with_depth(hop: Record, origin: Record, loss: Real, way: Real) -> Matrix:
    """The true start is off an origin's surface by the hit's error, with more or less material."""
    _, _, du, dv, _ = origin.reference
    change = vector(np.zeros(4), loss * np.sqrt(1 + du**2 + dv**2))
    change = (hop.jacobian @ change) * maximum(way, 0.0) + change * maximum(-way, 0.0)
    return hop.noise + np.outer(change, change) * origin.variance[1]


@routine
def _add_origin(
    detector: Detector, species: Species, origin: Record, hop: Record, way: float
) -> None:
    ray = _ray_at(origin)
    rate = material.loss_rate(medium_ahead(detector, ray, 1.0), species, ray.qop)
    store(hop.noise, _with_depth(hop, origin, rate * material.qop_per_loss(species, ray.qop), way))


@formula
def _time_from(source: Vector, node: Record, species: Species) -> Real:
    """Along an arc that has the direction of the track at its end."""
    ray = _ray_at(node)
    chord = ray.position - source
    length = np.sqrt(chord @ chord)
    path = length + (length - abs(chord @ ray.direction)) / 3
    return path * material.slowness(species, ray.qop)


@routine
def _follow(detector: Detector, species: Species, nodes: Array, way: float) -> Status:
    nodes[0].time = 0.0
    for k in range(1, len(nodes)):
        last, node = nodes[k - 1], nodes[k]
        if node.has_hop:
            continue
        if node.same:
            store(node.hop, _standing_still(last))
            node.time = last.time
            continue
        state = State(load(last.reference), last.sense)
        status, end = propagate(
            detector, species, _surface(last), state, _surface(node), way, node.hop
        )
        if status != Status.GOOD:
            return status
        store(node, end)
        node.time = last.time + node.hop.time
        origin = last if way > 0 else node
        if origin.kind == Kind.ORIGIN:
            _add_origin(detector, species, origin, node.hop, way)
    return Status.GOOD


@formula
def _wary(species: Species, run: Record) -> Species:
    """Near the end of its range, the mean loss would stop a particle that a hit shows went on."""
    slowest = where(run.ranges_out > 0, species.charge / (NEARLY_STOPPED * species.mass), np.inf)
    return species._replace(
        least_qop=maximum(run.least_qop, species.least_qop),
        most_qop=minimum(slowest, species.most_qop),
    )


@routine
def linearise_run(
    detector: Detector, species: Species, source: Vector, run: Record, nodes: Array
) -> None:
    """Fills the hops between the nodes, and reads each wire for the track as it is now."""
    run.fault = _follow(detector, _wary(species, run), nodes, run.way).value
    for node in nodes[: len(nodes) * (run.has_energy | run.has_bias)]:
        if node.kind == Kind.CALORIMETER:
            measure_energy(node, species)
        if run.has_bias and not node.same:
            store(node.hop.parameters, along(node.hop.parameters, node.bias, 1.0))
    if run.fault or not run.has_wires:
        return
    earliest = nodes[0 if run.way > 0 else -1]
    start = _time_from(source, earliest, species) - earliest.time
    for node in nodes:
        node.time = node.timing[0] if run.is_timed else node.time + start
        if node.kind == Kind.WIRE:
            measure_wire(detector, node, run.coarse != 0)


@kernel
def linearise(detector: Detector, species: Species, source: Vector, batch: Batch) -> None:
    for run in batch.runs:
        if run.status == RUNNING:
            linearise_run(detector, species, source, run, batch.nodes[run.first : run.stop])


@formula
def _departure(node: Record) -> Real:
    """How far the smoothed track is from its reference, squared. 1 is far from linear."""
    change = node.smoothed - node.reference
    slopes = (change[2:4] @ change[2:4]) * (1 + node.reference[2:4] @ node.reference[2:4])
    return slopes + change[:2] @ change[:2] / LINEAR_REACH**2


@formula
def _loosened(solution: Record, hits: Real) -> Matrix:
    """Errors that cover the true track, however far wrong hits have pulled this one."""
    return solution.covariance * (9 + maximum(solution.chi2 - 2 * hits, 0.0))


@routine
def _is_settled(nodes: Array, run: Record) -> bool:
    """What linearising leaves out is the size of the step, in σ, times its relative size."""
    departure2 = change2 = 0.0
    for node in nodes:
        departure2 = max(departure2, _departure(node))
        change2 = max(change2, (node.smoothed[4] / node.reference[4] - 1) ** 2)
    solution = run.solution
    step2, variance = solution.shift[4] ** 2, solution.covariance[4, 4]
    if run.coarse:
        if (departure2 < NEAR_ENOUGH**2 and run.time_step < np.inf) or run.solved >= DAMPED_FROM:
            run.coarse = run.solved = 0
            store(run.start, _loosened(solution, len(nodes)))
        return False
    if run.weighings:
        is_steady = (change2 < WEIGHED_WELL**2 or step2 < variance) and run.time_step < 1
        run.weighings = 0 if departure2 < WEIGHED_WELL**2 and is_steady else run.weighings - 1
    return run.time_step < LAST_MOVE and bool(
        (run.solved > 1 and solution.significance < LAST_MOVE**2)
        or (
            departure2 * max(solution.significance, 1.0) < SETTLED**2
            and change2 * (step2 / variance if step2 > variance else 1.0) < SETTLED**2
            and nodes[0].reference[4] != 0
        )
    )


@routine
def _verdict(nodes: Array, run: Record, species: Species, most_passes: int) -> int:
    run.attempts += 1
    run.ranges_out |= run.started and run.fault == Status.STOPPED.value
    if run.fault == 0:
        if not is_determined(run.solution, LEAST_MARGIN):
            return Status.UNDETERMINED.value
        run.solved, run.started = run.solved + 1, 1
        if run.solved == most_passes and not run.coarse:
            return Status.GOOD.value
        if _is_settled(nodes, run):
            qop, variance = nodes[0].smoothed[4], run.solution.covariance[4, 4]
            if run.caution == MOST_CAUTION or knows_momentum(species, qop, variance):
                return Status.GOOD.value
            # A track that comes out stiff by chance must not be taken to scatter little.
            run.least_qop = max(run.least_qop, np.sqrt(qop**2 + variance))
            run.caution += 1
    if run.attempts < (MOST_ATTEMPTS if run.started else MOST_FALSE_STARTS):
        return RUNNING
    return Status.NOT_CONVERGED.value if run.started else int(run.fault)


@formula
def _between(start: Vector, end: Vector, share: Real) -> Vector:
    return start + (end - start) * share


@routine
def advance_run(species: Species, most_passes: int, run: Record, nodes: Array) -> None:
    """The smoothed track is the next reference. One that cannot be followed is backed off from."""
    run.status = _verdict(nodes, run, species, most_passes)
    share = 1.0 if run.solved < DAMPED_FROM else 0.5
    for k, node in enumerate(nodes[: len(nodes) * (run.status == RUNNING)]):
        if run.fault:
            store(node.reference, _between(node.fallback, node.reference, 0.5))
            continue
        store(node.fallback, load(node.reference))
        store(node.reference, _between(node.reference, node.smoothed, share))
        if k > 0:
            node.sense = nodes[k - 1].sense if node.same else node.hop.sense


@kernel
def advance(species: Species, most_passes: int, batch: Batch) -> int:
    """Returns how many runs go on."""
    running = 0
    for run in batch.runs:
        if run.status == RUNNING:
            advance_run(species, most_passes, run, batch.nodes[run.first : run.stop])
            running += run.status == RUNNING
    return running
