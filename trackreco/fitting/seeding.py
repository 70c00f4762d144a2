"""The general engine's first reference track, from the hits alone."""

from trackreco.algebra import (
    Vector,
    along,
    difference,
    dot,
    norm,
)
from trackreco.detector.field_kinds import Magnet
from trackreco.detector.geometry import Detector
from trackreco.detector.sensors import Kind
from trackreco.fitting.arcs import LONGEST_CHORD, chord_between, with_arcs
from trackreco.fitting.curve import fit_curve, place
from trackreco.fitting.kinks import Chord, Estimate, tangent, with_kink
from trackreco.fitting.nodes import crossing_end
from trackreco.formula import load, store
from trackreco.jit import Array, routine
from trackreco.transport.states import Ray, to_state

SHORTEST_CHORD = 0.03  # of the track; over less, the errors of the hits would set the direction
SCATTERS = 10.0  # likewise, times how far the hits are from the track by their cells or rivals
LARGEST_QOP = 1000.0
ARC_ROUNDS = 3  # each samples the field along the arcs that the last one found
FEWEST_TO_DOUBT = 10  # coordinates


@routine
def _merge_crossings(detector: Detector, nodes: Array) -> float:
    """Puts the hits of each crossing at their mean. Returns how far any may be from the track."""
    first, scatter = 0, 0.0
    while first < len(nodes):
        stop, mean = crossing_end(nodes, first), (0.0, 0.0, 0.0)
        if stop == first + 1 and nodes[first].kind != Kind.WIRE:
            first = stop
            continue
        for node in nodes[first:stop]:
            mean = along(mean, node.point, 1 / (stop - first))
        for node in nodes[first:stop]:
            cell = detector.planes[node.plane].pitch / 2 if node.kind == Kind.WIRE else 0.0
            scatter = max(scatter, cell, norm(difference(node.point, mean)))
            store(node.point, mean)
        first = stop
    return scatter


@routine
def _chord_from(
    magnet: Magnet, nodes: Array, first: int, shortest: float, qop: float
) -> tuple[int, Chord]:
    """The chord to the next node that is far enough from this one, and from the last."""
    last = first + 1
    while last < len(nodes) - 1 and (
        nodes[last].path - nodes[first].path < shortest
        or nodes[-1].path - nodes[last].path < shortest
    ):
        last += 1
    return last, chord_between(magnet, nodes[first], nodes[last], qop)


@routine
def _qop_from_kinks(magnet: Magnet, nodes: Array, shortest: float, guess: float) -> float:
    """For three points in a field, this is their circle. Around a magnet, it is the kick."""
    estimate = Estimate(0.0, 0.0)
    k, before = _chord_from(magnet, nodes, 0, shortest, guess)
    while k < len(nodes) - 1:
        weight = nodes[k].path * (nodes[-1].path - nodes[k].path)
        k, after = _chord_from(magnet, nodes, k, shortest, guess)
        if guess:
            estimate = with_arcs(estimate, before, after, weight, guess)
        else:
            estimate = with_kink(estimate, before, after, weight)
        before = after
    if not estimate.bend > 0:
        return 0.0
    return float(min(max(estimate.turn / estimate.bend, -LARGEST_QOP), LARGEST_QOP))


@routine
def seed(
    detector: Detector, nodes: Array, stated_qop: float, factor: float, free: Vector, doubts: bool
) -> None:
    """Sets the `reference` and `sense` of each node, from its surface and `measured`.

    `factor` multiplies the q/p that the hits suggest. With `doubts`, some may be far off.
    """
    coordinates = 0
    for node in nodes:
        place(detector, node, node.measured[0], node.measured[1])
        coordinates += node.coordinates
    doubts = doubts and coordinates >= FEWEST_TO_DOUBT
    if doubts or coordinates < 2 * len(nodes):
        fit_curve(detector, nodes, free, doubts)
    scatter = _merge_crossings(detector, nodes)
    nodes[0].path = longest = 0.0
    for k in range(1, len(nodes)):
        gap = norm(difference(nodes[k].point, nodes[k - 1].point))
        nodes[k].path, longest = nodes[k - 1].path + gap, max(longest, gap)
    shortest, qop = max(SHORTEST_CHORD * nodes[-1].path, SCATTERS * scatter), stated_qop
    if stated_qop == 0:
        spans_magnet = longest > LONGEST_CHORD * detector.magnet.header[0].feature
        for _ in range(ARC_ROUNDS if spans_magnet else 1):
            qop = _qop_from_kinks(detector.magnet, nodes, shortest, qop)
        qop *= factor
    first = 0
    last, span = _chord_from(detector.magnet, nodes, first, shortest, qop)
    for k in range(len(nodes)):
        if k == last and k < len(nodes) - 1:
            first = k
            last, span = _chord_from(detector.magnet, nodes, first, shortest, qop)
        node = nodes[k]
        distance = dot(difference(node.point, nodes[first].point), span.direction)
        ray = Ray(load(node.point), tangent(span, qop, distance), qop)
        parameters, node.sense = to_state(node, ray)
        store(node.reference, parameters)
        if node.same:
            store(node.reference, load(nodes[k - 1].reference))
            node.sense = nodes[k - 1].sense
