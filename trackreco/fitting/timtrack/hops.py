"""A state with time, and how it moves from one node to the next."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, norm, sandwich, sign, vector, where
from trackreco.detector.planes import to_global
from trackreco.events import PARAMETERS
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, routine
from trackreco.particles import Species
from trackreco.transport.material import motion, slowness, slowness_by_qop

TIMED_PARAMETERS = *PARAMETERS, "t", "slowness"  # the last is 1/v, in ns/mm
QOP, TIME, SLOWNESS, SIZE = 4, 5, 6, 7
READINGS = 4  # of a hit: two of its place, its time, and its charge
ARRIVAL, CHARGE = 2, 3

# What a node has beside its NODE. The fields mean what they do there.
TIMED = np.dtype(
    [
        ("reference", "f8", SIZE),
        (
            "hop",
            [
                ("parameters", "f8", SIZE),
                ("jacobian", "f8", (SIZE, SIZE)),
                ("noise", "f8", (SIZE, SIZE)),
            ],
        ),
        ("rows", "f8", (READINGS, SIZE)),
        ("values", "f8", READINGS),
        ("weights", "f8", READINGS),
        ("state", "f8", SIZE),
        ("covariance", "f8", (SIZE, SIZE)),
        ("sensitivity", "f8", (SIZE, SIZE)),
    ]
)


class _Hop(NamedTuple):
    parameters: Vector
    jacobian: Matrix
    noise: Matrix


@formula
def _with_time(last: Record, node: Record, species: Species, way: Real) -> _Hop:
    """The slowness is free, but it grows in material as that of the hypothesis does."""
    hop, unit, (t, own) = node.hop, np.eye(SIZE), last.timing
    qops = last.reference[QOP], hop.parameters[QOP]
    (before, after), (by_qop_before, by_qop) = (
        [function(species, qop) for qop in qops] for function in (slowness, slowness_by_qop)
    )
    growth = where(species.radiates > 0, 1.0, by_qop * hop.jacobian[QOP, QOP] / by_qop_before)
    excess = (own - before) * where(way > 0, growth, 1.0)  # of the slowness during the flight
    path = hop.time / where(way > 0, after, before)

    # The path changes as its chord does, and its excess over that goes as the curvature squared.
    chord = to_global(node, *hop.parameters[:2]) - to_global(last, *last.reference[:2])
    length = norm(chord) + 1e-9
    by_end = chord * (own * sign(path) / length)
    per_qop = sign(qops[0]) * motion(species, qops[0]).momentum / species.charge
    by_bend = 2 * own * (path - sign(path) * length) * per_qop

    # What the five parameters at the end tell, and what those at the start add to that
    from_end = np.vstack(
        [np.eye(5), vector(node.axes[:2] @ by_end, np.zeros(3)), unit[QOP, :5] * by_qop]
    )
    from_start = np.zeros((SIZE, SIZE), dtype=object)
    from_start[SLOWNESS] = unit[SLOWNESS] * growth - unit[QOP] * (by_qop * hop.jacobian[QOP, QOP])
    from_start[TIME] = vector(-last.axes[:2] @ by_end, 0.0, 0.0, by_bend, 1.0, 0.0)
    from_end[TIME] += from_end[SLOWNESS] * where(way > 0, path, 0.0)
    from_start[TIME] += where(way > 0, from_start[SLOWNESS], unit[SLOWNESS]) * path
    return _Hop(
        vector(hop.parameters, t + hop.time + path * excess, after + (own - before) * growth),
        from_end @ hop.jacobian @ unit[:5] + from_start,
        sandwich(from_end, hop.noise),
    )


@formula
def _standing_still(last: Record) -> _Hop:
    return _Hop(last.reference, np.eye(SIZE), np.zeros((SIZE, SIZE)))


@routine
def fill_hops(species: Species, way: float, nodes: Array, timed: Array) -> None:
    """For nodes that are linearised, and have their `timing`."""
    for k, node in enumerate(nodes):
        store(timed[k].reference, (load(node.reference), load(node.timing)))
        if k == 0 or node.same:
            store(timed[k].hop, _standing_still(timed[max(k - 1, 0)]))
        else:
            store(timed[k].hop, _with_time(nodes[k - 1], node, species, way))
