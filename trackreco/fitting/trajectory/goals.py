"""Propagates states to surfaces on which the track has no hit, and so no known place.

The flat frame of a cylinder or a line depends on where the track arrives. It is first taken where
the track's tangent does, and is then moved until it stays.

Each fit of a batch here is a *pair* of states: the start, and the goal. If the goal's
`surface.plane` is a plane of the detector, the rest of its surface is set here.
"""

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import W
from trackreco.core.particles import Species
from trackreco.event_model.track_states import RUNNING, FitBatch
from trackreco.fitting.trajectory.reference import NO_SOURCE, free_reference, linearise
from trackreco.geometry.detector import Detector
from trackreco.geometry.surfaces.planes import Plane
from trackreco.geometry.surfaces.shapes import faces_track, is_flat, path_along_tangent
from trackreco.numerics.algebra import add_scaled, difference, norm
from trackreco.numerics.formula import load, store
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import RecordArray
from trackreco.propagation.parameters import BoundParameters, bound_to_free, surface_near

MAX_MOVES = 12  # A track whose frame has not settled by then passes by the surface.
MAX_SETTLED_TURN = 1e-5  # [rad] A frame that would turn by less has settled.


@kernel
def _aim_along_tangents(planes: RecordArray[Plane], pairs: FitBatch) -> None:
    """Puts each goal where the start's tangent meets it, or else nearest to the start."""
    for fit in pairs.fits:
        free, end = free_reference(pairs.states[fit.first]), pairs.states[fit.first + 1]
        goal = end.surface
        if fit.status == RUNNING and goal.plane >= 0 and not end.hit.same_crossing:
            plane, sense = planes[goal.plane], fit.propagation_direction
            path = path_along_tangent(plane, free.position, free.direction, sense)
            point = add_scaled(free.position, free.direction, path if np.isfinite(path) else 0.0)
            store(goal, surface_near(planes, goal.plane, point, free.direction))
            goal.faces_track = faces_track(plane)


@kernel
def _move_to_arrivals(planes: RecordArray[Plane], pairs: FitBatch) -> int:
    """Moves each goal to where its track has arrived, and returns how many fits go on RUNNING."""
    running = 0
    for fit in pairs.fits:
        if fit.status != RUNNING:
            continue
        fit.status, state = fit.iteration.propagation_status, pairs.states[fit.first + 1]
        goal, transport = state.surface, state.reference.transport
        if fit.status == Status.GOOD.value and goal.plane >= 0 and not is_flat(planes[goal.plane]):
            free = bound_to_free(
                goal, BoundParameters(load(transport.parameters), transport.w_sign)
            )
            moved = surface_near(planes, goal.plane, free.position, free.direction)
            if not norm(difference(moved.axes[W], load(goal.axes)[W])) < MAX_SETTLED_TURN:
                store(goal, moved)
                fit.status = RUNNING
                running += 1
    return running


def propagate_pairs(detector: Detector, species: Species, pairs: FitBatch) -> None:
    """Fills the transport to the goal of each RUNNING pair.

    Its `status` and its `propagation_status` then say whether it has arrived.
    """
    fits = pairs.fits
    _aim_along_tangents(detector.planes, pairs)
    for _ in range(MAX_MOVES):
        linearise(detector, species, NO_SOURCE, pairs)
        if not _move_to_arrivals(detector.planes, pairs):
            return
    is_lost = fits["status"] == RUNNING
    fits["status"][is_lost] = fits["iteration"]["propagation_status"][is_lost] = Status.UNREACHABLE
