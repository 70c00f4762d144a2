"""Fills the nodes of a run with its hits, and seeds it."""

from typing import NamedTuple

from trackreco.algebra import Vector
from trackreco.detector.geometry import Detector
from trackreco.detector.sensors import Kind
from trackreco.errors import Status
from trackreco.fitting.measurements import count_rivals, read_hit, read_origin
from trackreco.fitting.nodes import Batch
from trackreco.fitting.seeding import seed
from trackreco.fitting.tables import Tracks
from trackreco.formula import load, store
from trackreco.jit import Array, Record, kernel, routine

MOST_WEIGHINGS = 4
FEWEST_TO_ANNEAL = 3  # degrees of freedom; with fewer, nothing tells which hit is the wrong one


class Start(NamedTuple):
    stated_qop: float
    anneals: bool
    sides: Array


@routine
def _read_hits(detector: Detector, tracks: Tracks, sides: Array, run: Record, nodes: Array) -> int:
    """Returns how many coordinates they measure."""
    stop = tracks.offsets[run.track + 1]
    skip, coordinates = len(nodes) - (stop - tracks.offsets[run.track]), 0
    for k in range(skip, len(nodes)):
        node, member = nodes[k], stop - len(nodes) + k
        read_hit(detector, tracks.hits, tracks.members[member], member, node)
        node.same = k > skip and node.plane == nodes[k - 1].plane
        coordinates += node.coordinates
        run.has_wires |= node.kind == Kind.WIRE
        if len(sides) and node.kind == Kind.WIRE:
            store(node.shares, (1.0 * (sides[member] < 0), 1.0 * (sides[member] > 0)))
    if skip:
        onward = nodes[min(2, len(nodes) - 1)]
        read_origin(detector, tracks.hits, tracks.origins[run.track], nodes[0], onward)
    return int(coordinates + skip)


@routine
def prepare_run(
    detector: Detector, tracks: Tracks, start: Start, factor: float, free: Vector, run: Record,
    nodes: Array,
) -> None:  # fmt: skip
    """`factor` multiplies the seed's q/p."""
    ndf = _read_hits(detector, tracks, start.sides, run, nodes) - 4 - free[4]
    has_rivals = len(nodes) > 0 and count_rivals(nodes)
    if ndf < 0:
        run.status = Status.TOO_FEW_HITS.value
        return
    run.anneals = start.anneals and (ndf >= FEWEST_TO_ANNEAL or has_rivals)
    if (run.anneals or has_rivals or run.has_wires) and len(start.sides) == 0:
        run.coarse, run.weighings = 1, MOST_WEIGHINGS
    seed(detector, nodes, start.stated_qop, factor, free, start.anneals and not run.has_wires)
    for node in nodes:
        store(node.fallback, load(node.reference))
        node.fallback[4] *= 1 - free[4]


@kernel
def prepare(detector: Detector, tracks: Tracks, start: Start, factors: Array, batch: Batch) -> None:
    for run, factor in zip(batch.runs, factors):
        nodes = batch.nodes[run.first : run.stop]
        prepare_run(detector, tracks, start, factor, batch.free, run, nodes)
