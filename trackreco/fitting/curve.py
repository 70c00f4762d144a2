"""A shallow curve through a track's hits. It places them along their strips, and finds strays."""

import numpy as np

from trackreco.algebra import (
    Matrix,
    Vector,
    axes_normal_to,
    cross,
    difference,
    norm,
    unit,
    vector,
)
from trackreco.detector.fields import field_at
from trackreco.detector.geometry import Detector
from trackreco.detector.planes import to_global, to_local
from trackreco.fitting.arcs import chord_between
from trackreco.fitting.kinks import Chord
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, routine
from trackreco.kalman import filter as kalman
from trackreco.transport.states import bending

ROUNDS = 4
DOUBTING_ROUNDS = 10
WEIGHT = 100.0  # 1/mm²
PRIOR = np.array([1e-8, 1e-8, 1e-2, 1e-2, 1e-2])  # weights that only keep it solvable
STRAY = 8.0  # times the median miss of the curve,
LEAST_STRAY = 0.01  # and at least this share of the track's length


@routine
def place(detector: Detector, node: Record, u: float, v: float) -> None:
    point = to_global(node, u, v)
    store(node.point, point)
    store(node.b, field_at(detector.magnet, point).b)


@formula
def _bent_on(last: Record, node: Record, c: Chord, axis: Vector) -> tuple[Vector, Vector]:
    length = (node.point - last.point) @ axis
    turn = bending(axis, 1.0, c.b_start + c.b_end) * (length / 2)
    sag = bending(axis, 1.0, c.b_start * 2 + c.b_end) * (length**2 / 6)
    return last.sag + last.turn * length + sag, last.turn + turn


@formula
def _with_coordinate(
    f: kalman.Filter, node: Record, origin: Vector, axes: Matrix, blind: Vector
) -> kalman.Filter:
    """Adds that the track meets the line through the node's point along `blind`."""
    normal, offset = unit(cross(blind, node.direction)), node.point - origin
    across, depth = axes[:2] @ normal, offset @ axes[2]
    row = vector(across, across * depth, normal @ node.sag)
    return kalman.update(f, row, across @ (axes[:2] @ offset), WEIGHT * node.trust)[0]


@formula
def _no_coordinates() -> kalman.Filter:
    return kalman.start(np.zeros(5))._replace(information=np.diag(PRIOR))


@formula
def _on_curve(node: Record, origin: Vector, axes: Matrix, curve: Vector) -> tuple[Vector, Vector]:
    """Where the fitted curve crosses a node's surface, and its direction there."""
    depth = (node.point - origin) @ axes[2]
    point = origin + vector(curve[:2] + curve[2:4] * depth, depth) @ axes + node.sag * curve[4]
    direction = unit(vector(curve[2:4], 1.0) @ axes + node.turn * curve[4])
    local, heading = to_local(node, point), node.axes @ direction
    return local[:2] - heading[:2] * (local[2] / heading[2]), direction


@routine
def _median_miss(nodes: Array) -> float:
    for node in nodes:
        lower = higher = 0
        for other in nodes:
            lower, higher = lower + (other.miss < node.miss), higher + (other.miss > node.miss)
        if max(lower, higher) <= len(nodes) // 2:
            return float(node.miss)
    return np.inf


@routine
def _fit_once(detector: Detector, nodes: Array, free: Vector, is_first: bool) -> None:
    origin = load(nodes[0].point)
    axes = axes_normal_to(unit(difference(nodes[-1].point, origin)))
    f = _no_coordinates()
    for k, node in enumerate(nodes):
        sag = turn = 0.0, 0.0, 0.0
        if k > 0:
            span = chord_between(detector.magnet, nodes[k - 1], node, 0.0)
            sag, turn = _bent_on(nodes[k - 1], node, span, axes[2])
        store(node.sag, sag)
        store(node.turn, turn)
        if is_first:
            store(node.direction, axes[2])
            node.trust = 1.0
        for coordinate in range(node.coordinates):
            f = _with_coordinate(f, node, origin, axes, load(node.axes)[1 - coordinate])
    curve = kalman.solve(f, free).shift
    for node in nodes:
        (u, v), direction = _on_curve(node, origin, axes, curve)
        store(node.direction, direction)
        store(node.on_curve, (u, v))
        node.miss = np.hypot(u - node.measured[0], (v - node.measured[1]) * (node.coordinates - 1))
        if node.coordinates == 1 and np.isfinite(v):
            place(detector, node, node.measured[0], min(max(v, -node.reach), node.reach))


@routine
def fit_curve(detector: Detector, nodes: Array, free: Vector, doubts: bool) -> None:
    """If it `doubts` the hits, a stray one is put on the curve, and has no weight at first."""
    for attempt in range(DOUBTING_ROUNDS if doubts else ROUNDS):
        _fit_once(detector, nodes, free, attempt == 0)
        if doubts:
            scale = _median_miss(nodes) + 1e-3
            for node in nodes:
                node.trust = 1 / (1 + (node.miss / scale) ** 2)
    if doubts:
        length = norm(difference(nodes[-1].point, nodes[0].point))
        limit = max(STRAY * _median_miss(nodes), LEAST_STRAY * length)
        for node in nodes:
            if node.miss > limit:
                place(detector, node, node.on_curve[0], node.on_curve[1])
                store(node.weights, (0.0, 0.0))
