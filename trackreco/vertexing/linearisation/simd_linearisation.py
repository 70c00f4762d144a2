"""Linearises tracks at a vertex in SIMD lanes, where one backward step takes them there.

That holds in a uniform field and a vacuum, for a charged track that bends little and passes no
other plane on the way. All other tracks are left for the general transport.
"""

from trackreco.core.particles import Species
from trackreco.event_model.track_table import FittedTrack
from trackreco.geometry.detector import Detector
from trackreco.geometry.surfaces.planes import LocalFrame, Plane
from trackreco.geometry.surfaces.shapes import is_flat
from trackreco.numerics.algebra import where
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.gather_scatter import gather, scatter
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine
from trackreco.numerics.records import LaneIndices, Record, RecordArray
from trackreco.numerics.simd import FLOAT64_LANES, positive_lanes
from trackreco.propagation.navigation import bounding_triangle, unobstructed_lanes
from trackreco.propagation.parameters import NO_PLANE, BoundParameters, Surface, bound_to_free
from trackreco.propagation.propagator import single_step_reach
from trackreco.vertexing.linearisation.linearised_track import (
    MAX_STEP_ANGLE,
    LinearisedTrack,
    LinearisedTrackLanes,
    axes_at_closest_approach,
    linearised_on,
    transport_in_one_step,
)
from trackreco.vertexing.linearisation.track_cache import VertexTrackInfo


class _FittedTrackLanes(FittedTrack, lanes=("parameters", "w_sign", "covariance", "species")):
    """A fitted track in each SIMD lane."""


class _StartPlaneLanes(Plane, lanes=("centre", "axes")):
    """The plane on which the track of each SIMD lane starts."""


class _LinearisationBatch(Record):
    """The tracks of one SIMD batch."""

    track: _FittedTrackLanes  # The fitted tracks.
    start: _StartPlaneLanes  # The planes on which they start.
    linearised: LinearisedTrackLanes  # The result.
    track_index: LaneIndices  # The track of each lane, or NONE.
    start_index: LaneIndices  # The index of its starting plane, or NONE.
    goal_index: LaneIndices  # Always NONE, since the goal is no plane of the detector.


@formula
def _linearise_by_backward_step(
    start: LocalFrame, track: FittedTrack, point: Vector, b_field: Vector
) -> tuple[LinearisedTrack, Matrix, Real]:
    """Linearises a track at its closest approach to a point, which it reaches in one step.

    Returns the linearised track, a triangle that encloses the step, and a number that is positive
    if the step is valid: the track is charged, the point lies behind it, and the bend is small.
    It is a number and not a truth value so that `positive_lanes` can take it.
    """
    surface = Surface(start.centre, start.axes, NO_PLANE)
    bound = BoundParameters(track.parameters, track.w_sign)
    free = bound_to_free(surface, bound)
    goal = Surface(point, axes_at_closest_approach(free, b_field, point), NO_PLANE)
    propagation_direction = -1.0
    # The path is negative, or NaN if one step will not do. So −path is positive only if it will.
    curvature, path = single_step_reach(free, goal, b_field, propagation_direction, MAX_STEP_ANGLE)
    transport = transport_in_one_step(surface, bound, goal, b_field)[0]
    linearised = linearised_on(goal, transport, track, b_field)
    is_behind = (point - free.position) @ free.direction < 0
    validity = where(is_behind & (Species(*track.species).charge > 0), -path, 0.0)
    return linearised, bounding_triangle(free, curvature, path), validity


@routine
def linearise_in_lanes(
    detector: Detector,
    tracks: RecordArray[FittedTrack],
    point: Vector,
    infos: RecordArray[VertexTrackInfo],
) -> None:
    """Linearises at a point those tracks that one step takes there, and writes it into `infos`.

    The detector must be a uniform field in a vacuum. `infos` has a row for each track. A track is
    skipped if it is bad, starts on no flat plane, has been tried already, or is taken by a vertex.
    Only a success changes its row, so `ensure_linearised` still tries all others.
    """
    batch, b_field = scratch(_LinearisationBatch), load(detector.magnet.header[0].b_field)
    for first in range(0, len(tracks), FLOAT64_LANES):
        wanted_lanes = 0  # This and the other sets of lanes have one bit for each lane.
        for lane in range(FLOAT64_LANES):
            batch.track_index[lane] = batch.start_index[lane] = batch.goal_index[lane] = NONE
            i = first + lane
            is_usable = i < len(tracks) and tracks[i].is_good and tracks[i].plane != NO_PLANE
            if is_usable and is_flat(detector.planes[tracks[i].plane]):
                batch.track_index[lane], batch.start_index[lane] = i, tracks[i].plane
                if not (infos[i].is_tried or infos[i].is_taken):
                    wanted_lanes |= 1 << lane
        if not wanted_lanes:
            continue
        gather(batch.track, tracks, batch.track_index)
        gather(batch.start, detector.planes, batch.start_index)
        linearised, triangles, validity = _linearise_by_backward_step(
            batch.start, batch.track, point, b_field
        )
        store(batch.linearised, linearised)
        valid_lanes = wanted_lanes & positive_lanes(validity)
        done_lanes = unobstructed_lanes(
            detector.bvh, triangles, valid_lanes, batch.start_index, batch.goal_index
        )
        for lane in range(FLOAT64_LANES):
            if (done_lanes >> lane) & 1:
                infos[first + lane].is_tried = infos[first + lane].is_linearised = True
            else:
                batch.track_index[lane] = NONE  # `scatter` then skips this lane.
        scatter(batch, infos, batch.track_index, "linearised")
