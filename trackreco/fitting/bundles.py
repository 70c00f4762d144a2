"""Takes a bundle of runs through the general engine's costly steps at once, one in each lane.

The nodes stay as they are, and their numbers are copied into blocks and back. A run that is
shorter than the others goes on with nodes of zeros, which measure nothing.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, where
from trackreco.detector.geometry import Detector
from trackreco.detector.planes import PLANE
from trackreco.errors import Status
from trackreco.events import NONE
from trackreco.fitting.diffuse import add_errors, add_seen, fit_nodes
from trackreco.fitting.nodes import NODE, RUNNING, SOLUTION, Batch
from trackreco.formula import formula, load, scratch, store
from trackreco.jit import Array, Record, records, routine
from trackreco.lanes import DOUBLE_WIDTH, in_lanes_of, positive
from trackreco.particles import Species
from trackreco.transport import material
from trackreco.transport.navigation import hull_of, unobstructed
from trackreco.transport.propagation import SMALL_TURN, Hop, one_step, short_leg
from trackreco.transport.shortcut import shortcut
from trackreco.transport.slabs import after_slab, path_in, slab_with
from trackreco.transport.states import State, to_ray
from trackreco.transposition import gather, scatter

_SHARED = in_lanes_of(
    NODE,
    *("centre", "axes", "reference", "sense", "hop", "rows", "values", "weights"),
    *(
        "first_step",
        "second_step",
        "state",
        "covariance",
        "sensitivity",
        "smoothed",
        "seen",
        "errors",
    ),
)
_BLOCK = np.dtype(
    [
        *_SHARED.descr,
        *[("index", "i4", DOUBLE_WIDTH), ("planes", "i4", DOUBLE_WIDTH)],  # of its nodes, or NONE
        *[("same", "i8"), ("kind", "i8"), ("padding", "i8", 6)],  # zeros: each has a plain hit
    ]
)
_SLABS = in_lanes_of(PLANE, "half", "thickness", "material")
_SOLUTIONS = np.dtype([("solution", in_lanes_of(SOLUTION))])


class Bundle(NamedTuple):
    blocks: Array  # one for each node of the longest run
    solutions: Array  # one
    runs: Array  # the run of each lane, or NONE


def new_bundle(longest: int) -> Bundle:
    return Bundle(
        records(_BLOCK, longest), records(_SOLUTIONS, 1), np.zeros(DOUBLE_WIDTH, np.int32)
    )


@routine
def _assign(batch: Batch, bundle: Bundle) -> int:
    """Tells each block the nodes of the bundle's `runs`, and returns how many have any."""
    longest = 0
    for index in bundle.runs:
        if index != NONE:
            longest = max(longest, batch.runs[index].stop - batch.runs[index].first)
    for lane, index in enumerate(bundle.runs):
        run = batch.runs[index]
        for k, block in enumerate(bundle.blocks[:longest]):
            block.index[lane] = (
                run.first + k if index != NONE and run.first + k < run.stop else NONE
            )
    return longest


@formula
def _short_hop(
    last: Record, plane: Record, node: Record, species: Species, b: Vector
) -> tuple[Hop, Matrix, Real]:
    """Through a thin plane and on in one step, the hull of that step, and over 0 if this holds."""
    _, _, du, dv, qop = last.reference
    path = path_in(plane, du, dv)
    loss = material.thinly_slowed(plane.material, species, qop, path)
    slab = slab_with(plane, species, qop, path, loss)
    leaving = State(after_slab(last.reference, slab), last.sense)
    curvature, reach = one_step(ray := to_ray(last, leaving), node, b, 1.0, SMALL_TURN)
    holds = material.is_thin(plane.material, species, qop, path) & (plane.material.xi * path > 0)
    return (
        short_leg(last.reference, slab, shortcut(last, leaving, node, b)),
        hull_of(ray, curvature, reach),
        where(material.is_stopped(species, loss.qop), 0.0, where(holds, reach, 0.0)),
    )


@routine
def hop_in_lanes(detector: Detector, species: Species, batch: Batch, bundle: Bundle) -> None:
    """Fills the hops that are one short step in an empty detector, and marks their nodes."""
    for lane, run in enumerate(batch.runs):
        is_usual = run.status == RUNNING and not (run.least_qop or run.ranges_out)
        bundle.runs[lane] = lane if is_usual else NONE
        for node in batch.nodes[run.first : run.stop]:
            node.has_hop = False
    blocks, planes, b = (
        bundle.blocks[: _assign(batch, bundle)],
        scratch(_SLABS),
        load(detector.magnet.header[0].b),
    )
    for k, block in enumerate(blocks):
        gather(block, batch.nodes, block.index, "centre axes reference sense")
        for lane, index in enumerate(block.index):
            block.planes[lane] = NONE if index == NONE else batch.nodes[index].plane
        if k == 0:
            continue
        last = blocks[k - 1]
        gather(planes, detector.planes, last.planes)
        hops, hulls, holds = _short_hop(last, planes, block, species, b)
        store(block.hop, hops)
        scatter(block, batch.nodes, block.index, "hop")
        lanes = unobstructed(detector.boxes, hulls, positive(holds), last.planes, block.planes)
        for lane, index in enumerate(block.index):
            if index != NONE:
                batch.nodes[index].has_hop = (lanes >> lane) & 1


@routine
def solve_in_lanes(batch: Batch, bundle: Bundle) -> int:
    """Returns how many blocks it took. Settled runs are solved again, so that those hold all."""
    for lane, run in enumerate(batch.runs):
        bundle.runs[lane] = lane if run.status <= Status.GOOD.value and run.fault == 0 else NONE
    blocks = bundle.blocks[: _assign(batch, bundle)]
    for block in blocks:
        gather(block, batch.nodes, block.index, "reference hop values weights")
    if len(blocks):
        fit_nodes(blocks, batch.free, bundle.solutions[0].solution)
    scatter(bundle.solutions[0], batch.runs, bundle.runs)
    for block in blocks:
        scatter(block, batch.nodes, block.index, "smoothed")
    return len(blocks)


@routine
def add_seen_in_lanes(batch: Batch, bundle: Bundle, blocks: Array) -> None:
    add_seen(blocks, bundle.solutions[0].solution)
    for block in blocks:
        scatter(block, batch.nodes, block.index, "seen")


@routine
def add_errors_in_lanes(batch: Batch, bundle: Bundle, blocks: Array) -> None:
    for block in blocks:
        gather(block, batch.nodes, block.index, "rows")
    add_errors(blocks, bundle.solutions[0].solution)
    for block in blocks:
        scatter(block, batch.nodes, block.index, "errors")


@routine
def add_steps(batch: Batch, blocks: Array) -> None:
    for block in blocks:
        scatter(block, batch.nodes, block.index, "first_step second_step")
