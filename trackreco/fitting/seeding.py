"""The general engine's first reference track, from the hits alone."""

import numpy as np

from trackreco.algebra import (
    Matrix,
    Real,
    Vector,
    axes_normal_to,
    cross,
    difference,
    dot,
    norm,
    unit,
    vector,
)
from trackreco.detector.fields import field_at
from trackreco.detector.geometry import Detector
from trackreco.detector.planes import to_global, to_local
from trackreco.fitting.kinks import Chord, Estimate, chord, tangent, with_kink
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, routine
from trackreco.kalman import filter as kalman
from trackreco.transport.states import Ray, bending, to_state

SHORTEST_CHORD = 0.03  # of the track; over less, the errors of the hits would set the direction
LARGEST_QOP = 1000.0
STRIP_ROUNDS = 4
STRIP_WEIGHT = 100.0  # 1/mm²
STRIP_PRIOR = np.array([1e-8, 1e-8, 1e-2, 1e-2, 1e-2])  # weights that only keep it solvable

# The part of a node that seeding works on.
SEED_FIELDS = [
    ("plane", "i8"),
    ("measured", "f8", 2),
    ("point", "f8", 3),
    ("direction", "f8", 3),
    ("b", "f8", 3),
    ("path", "f8"),
    ("sag", "f8", 3),  # of a track with q/p = 1, from its first direction
    ("turn", "f8", 3),
    ("reference", "f8", 5),
    ("sense", "f8"),
]


@routine
def _place(detector: Detector, node: Record, v: float) -> None:
    point = to_global(detector.planes[node.plane], node.measured[0], v)
    store(node.point, point)
    store(node.b, field_at(detector.magnet, point).b)


@formula
def _bent_on(last: Record, node: Record, axis: Vector) -> tuple[Vector, Vector]:
    length = (node.point - last.point) @ axis
    turn = bending(axis, 1.0, last.b + node.b) * (length / 2)
    return last.sag + (last.turn + turn / 2) * length, last.turn + turn


@formula
def _with_coordinate(
    f: kalman.Filter, node: Record, origin: Vector, axes: Matrix, blind: Vector
) -> kalman.Filter:
    """Adds that the track meets the line through the node's point along `blind`."""
    normal, offset = unit(cross(blind, node.direction)), node.point - origin
    across, depth = axes[:2] @ normal, offset @ axes[2]
    row = vector(across, across * depth, normal @ node.sag)
    return kalman.update(f, row, across @ (axes[:2] @ offset), STRIP_WEIGHT)[0]


@formula
def _no_coordinates() -> kalman.Filter:
    return kalman.start(np.zeros(5))._replace(information=np.diag(STRIP_PRIOR))


@formula
def _on_curve(
    plane: Record, node: Record, origin: Vector, axes: Matrix, curve: Vector
) -> tuple[Real, Vector]:
    """Where along a strip the fitted curve passes, and its direction there."""
    depth = (node.point - origin) @ axes[2]
    point = origin + vector(curve[:2] + curve[2:4] * depth, depth) @ axes + node.sag * curve[4]
    direction = unit(vector(curve[2:4], 1.0) @ axes + node.turn * curve[4])
    (_, v, w), (_, tv, tw) = to_local(plane, point), plane.axes @ direction
    return v - w * tv / tw, direction


@routine
def _place_along_strips(detector: Detector, nodes: Array, free: Vector) -> None:
    """Finds where the track crosses each strip, by a least-squares fit of a shallow curve."""
    for attempt in range(STRIP_ROUNDS):
        origin = load(nodes[0].point)
        axes = axes_normal_to(unit(difference(nodes[-1].point, origin)))
        f = _no_coordinates()
        for k in range(len(nodes)):
            node, plane = nodes[k], detector.planes[nodes[k].plane]
            sag, turn = (
                _bent_on(nodes[k - 1], node, axes[2]) if k else ((0.0, 0.0, 0.0), (0.0, 0.0, 0.0))
            )
            store(node.sag, sag)
            store(node.turn, turn)
            if attempt == 0:
                store(node.direction, axes[2])
            for coordinate in range(plane.coordinates):
                f = _with_coordinate(f, node, origin, axes, load(plane.axes)[1 - coordinate])
        curve = kalman.solve(f, free).shift
        for k in range(len(nodes)):
            node, plane = nodes[k], detector.planes[nodes[k].plane]
            v, direction = _on_curve(plane, node, origin, axes, curve)
            store(node.direction, direction)
            if plane.coordinates == 1 and np.isfinite(v):
                _place(detector, node, min(max(v, -plane.half[1]), plane.half[1]))


@routine
def _chord_from(nodes: Array, first: int) -> tuple[int, Chord]:
    """The chord to the next node that is far enough from this one, and from the last."""
    shortest, last = SHORTEST_CHORD * nodes[-1].path, first + 1
    while last < len(nodes) - 1 and (
        nodes[last].path - nodes[first].path < shortest
        or nodes[-1].path - nodes[last].path < shortest
    ):
        last += 1
    return last, chord(nodes[first].point, nodes[first].b, nodes[last].point, nodes[last].b)


@routine
def _qop_from_kinks(nodes: Array) -> float:
    estimate = Estimate(0.0, 0.0)
    k, before = _chord_from(nodes, 0)
    while k < len(nodes) - 1:
        weight = nodes[k].path * (nodes[-1].path - nodes[k].path)
        k, after = _chord_from(nodes, k)
        estimate, before = with_kink(estimate, before, after, weight), after
    if not estimate.bend > 0:
        return 0.0
    return float(min(max(estimate.turn / estimate.bend, -LARGEST_QOP), LARGEST_QOP))


@routine
def seed(detector: Detector, nodes: Array, stated_qop: float, free: Vector) -> None:
    """Sets the `reference` and `sense` of each node, from its `plane` and `measured`."""
    strips = False
    for k in range(len(nodes)):
        _place(detector, nodes[k], nodes[k].measured[1])
        strips |= detector.planes[nodes[k].plane].coordinates == 1
    if strips:
        _place_along_strips(detector, nodes, free)
    nodes[0].path = 0.0
    for k in range(1, len(nodes)):
        nodes[k].path = nodes[k - 1].path + norm(difference(nodes[k].point, nodes[k - 1].point))
    qop = stated_qop if stated_qop != 0 else _qop_from_kinks(nodes)
    first = 0
    last, span = _chord_from(nodes, first)
    for k in range(len(nodes)):
        if k == last and k < len(nodes) - 1:
            first = k
            last, span = _chord_from(nodes, first)
        node = nodes[k]
        distance = dot(difference(node.point, nodes[first].point), span.direction)
        ray = Ray(load(node.point), tangent(span, qop, distance), qop)
        parameters, node.sense = to_state(detector.planes[node.plane], ray)
        store(node.reference, parameters)
