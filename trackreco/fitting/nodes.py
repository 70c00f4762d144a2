"""What the general engine works on: a run of nodes for each track, with a node for each hit."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Vector
from trackreco.detector.sensors import Kind
from trackreco.formula import formula
from trackreco.jit import Array, Record, routine
from trackreco.transport.propagation import HOP

RUNNING = -1  # a run's status until it has ended
NO_MEMBER = -1
DIFFUSE, GLOBAL, CLASSIC, TIMTRACK = range(4)  # solvers; the last two leave the nodes' errors


def innovation_of(size: int) -> np.dtype[np.void]:
    return np.dtype(
        [("residual", "f8"), ("weight", "f8"), ("gain", "f8", size), ("response", "f8", size)]
    )


NODE = np.dtype(
    [
        # Its surface, and its hit
        ("centre", "f8", 3),
        ("axes", "f8", (3, 3)),
        ("plane", "i8"),
        ("kind", "i8"),
        ("coordinates", "i8"),
        ("member", "i8"),  # its place in Tracks.members
        ("same", "i8"),  # whether it belongs to the same crossing as the node before
        ("rivals", "i8"),  # how many hits compete from this one on, or 0 if it is not their first
        ("measured", "f8", 2),
        ("variance", "f8", 2),
        ("own_variance", "f8"),  # of a wire, before that of its time
        ("drift", "f8"),
        ("t", "f8"),
        ("amp_variance", "f8", 3),  # of a calorimeter
        # For the seed
        ("reach", "f8"),  # along v, to either side
        ("point", "f8", 3),
        ("direction", "f8", 3),
        ("b", "f8", 3),
        ("path", "f8"),
        ("sag", "f8", 3),  # of a track with q/p = 1, from its first direction
        ("turn", "f8", 3),
        ("on_curve", "f8", 2),
        ("miss", "f8"),
        ("trust", "f8"),
        # The reference track
        ("reference", "f8", 5),
        ("sense", "f8"),
        ("fallback", "f8", 5),  # the last reference that could be followed
        ("hop", HOP),  # from the node before
        ("has_hop", "i8"),  # whether that is known already, from a step in lanes
        ("bias", "f8", 5),  # the second-order correction to the hop
        ("time", "f8"),
        # Two measurements of rows·state: u and v, or the left and the right side of a wire
        ("rows", "f8", (2, 5)),
        ("values", "f8", 2),
        ("weights", "f8", 2),
        ("distance", "f8"),  # from a wire
        ("shares", "f8", 2),  # how far each of the two is believed
        ("blur", "f8", 2),  # a variance that doubt adds to each
        ("odds", "f8", 2),  # of the two sides, before annealing
        ("chi2", "f8", 2),  # against the fit without this hit and its rivals
        ("leeway", "f8", 2),  # the variance of that fit's prediction
        # The filter after this node, and the smoother
        ("first_step", innovation_of(5)),
        ("second_step", innovation_of(5)),
        ("state", "f8", 5),
        ("covariance", "f8", (5, 5)),
        ("sensitivity", "f8", (5, 5)),
        ("smoothed", "f8", 5),
        ("seen", [("state", "f8", 2), ("covariance", "f8", (2, 2))]),  # rows·smoothed
        ("errors", "f8", (5, 5)),  # the covariance of `smoothed`, where it is needed
        # For a fit with time
        ("timing", "f8", 2),  # the reference track's time and slowness
        ("read_at", "f8"),  # the time of passing for which a wire was read
        ("drift_speed", "f8"),
    ]
)
SOLUTION = np.dtype(
    [
        *[("shift", "f8", 5), ("covariance", "f8", (5, 5))],
        *[("chi2", "f8"), ("significance", "f8"), ("margin", "f8")],
    ]
)
RUN = np.dtype(
    [
        ("track", "i8"),
        ("first", "i8"),  # its range of nodes
        ("stop", "i8"),
        ("way", "f8"),  # 1 if the nodes follow the particle, and −1 if they go back
        ("status", "i8"),
        ("fault", "i8"),  # the status of the last attempt to follow the reference
        ("attempts", "i8"),
        ("started", "i8"),  # whether any attempt succeeded
        ("solved", "i8"),  # how many did, since the hits were first weighed
        ("anneals", "i8"),
        ("coarse", "i8"),  # whether the hits are yet to be weighed
        ("weighings", "i8"),  # how many more there may be
        ("has_wires", "i8"),
        ("has_energy", "i8"),
        ("has_bias", "i8"),
        ("start", "f8", (5, 5)),  # from which the search for sides starts
        ("points", "i8"),  # coordinates that the wires were condensed to, if they were
        ("more_cost", "f8"),  # in −2 ln L, beside the χ²
        ("ranges_out", "i8"),
        ("caution", "i8"),
        ("least_qop", "f8"),
        ("solver", "i8"),
        ("solution", SOLUTION),
        # For a fit with time
        ("is_timed", "i8"),  # whether the nodes have their `timing`
        ("time_step", "f8"),  # by how many σ the last solution changed that
        ("more_ndf", "f8"),
        ("has_time", "i8"),  # whether any hit measures that
        ("departure", "f8", 2),  # the time at its first node and the weight of that, if it is told
        ("is_slow", "i8"),  # whether its charges say so
        ("ties", "i8", 4),  # which of the timed solver's TIES hold
        ("reported", [("state", "f8", 7), ("covariance", "f8", (7, 7))]),
    ]
)


class Batch(NamedTuple):
    runs: Array
    nodes: Array
    free: Vector  # 1 for each parameter that is fitted


@routine
def is_solvable(run: Record) -> bool:
    return bool(run.status == RUNNING and run.fault == 0)


def solvable(batch: Batch) -> Array:
    """The same for all its runs."""
    return np.array((batch.runs["status"] == RUNNING) & (batch.runs["fault"] == 0))


@routine
def has_own_rows(node: Record) -> bool:
    """Whether it measures something other than u and v."""
    return bool(node.kind >= Kind.WIRE)


@routine
def crossing_end(nodes: Array, first: int) -> int:
    stop = first + 1
    while stop < len(nodes) and nodes[stop].same:
        stop += 1
    return stop


def carried_by(hop: Record, reference: Vector, state: Vector) -> Vector:
    return hop.parameters + hop.jacobian @ (state - reference)


@formula
def carried_to(node: Record, last: Record, state: Vector) -> Vector:
    """A state at the node before, moved as the reference track moves."""
    return carried_by(node.hop, last.reference, state)
