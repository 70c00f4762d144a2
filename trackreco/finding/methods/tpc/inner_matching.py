"""Extends the tracks of a TPC into the sensors inside it.

Each track that passes near enough to the source is followed inward by the combinatorial Kalman
filter, at first without regard to the others. Then the tracks take their hits, those of the best
score first. One that finds a hit of its own taken is followed again. A score is the ln of the odds
that the hits belong to the track, and are not there by chance.
"""

import numpy as np

from trackreco.core.indices import Z
from trackreco.core.particles import Species
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.finding.following.context import SearchContext
from trackreco.finding.following.measurement_selection import MultiTrajectory, make_multi_trajectory
from trackreco.finding.following.track_following import follow_track, start_following
from trackreco.finding.hit_index import measure_density
from trackreco.finding.methods.tpc.kink_splitting import NO_INFLATION, TpcTrack
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.surfaces.planes import Plane
from trackreco.kalman.gain_matrix import inflate_covariance
from trackreco.numerics.algebra import cross, norm, normalise, where
from trackreco.numerics.arrays import FloatArray, IntArray, Real, Vector
from trackreco.numerics.formula import formula, load
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.parameters import AGAINST_MOMENTUM, BoundParameters, bound_to_free

MIN_SCORE = 0.0  # A track gets inner hits only at better than even odds.
MAX_INNER_HITS = 24  # For one track.
MAX_INNER_STATES = 200  # The most planes that it is followed through.
MAX_RADIUS_SHARE = 0.7  # A track must come within this share of the inner sensors' radius.
SCATTERING_SCALE = 1.5  # On the variance of scattering, for particles that are slower than pions.
TINY_FIELD = 1e-12  # [T] Added to each component, it gives an axis even to a field of zero.


@formula
def _transverse_impact(
    plane: Plane, bound: BoundParameters, b_field: Vector, source: Vector
) -> Real:
    """Returns the least distance between a track's circle and the source, seen along the field.

    Across the field, let d lead from the source to the track, let n be the unit normal towards
    which a positive track bends, and κ the signed curvature. The circle's centre is at d + n/κ, and
    so the distance is ||d + n/κ| − 1/|κ||. With the `power` P = κ d² + 2 d·n, that equals
    |P| / (1 + √(1 + κ P)), which stays finite for κ = 0. Without a field, the result is 0.
    """
    free, field_axis = bound_to_free(plane, bound), normalise(b_field + TINY_FIELD)
    offset, normal = free.position - source, cross(free.direction, field_axis)
    # θ is the angle between the track and the field. `offset` becomes d, and n = normal / sin θ.
    offset, sin_theta = offset - field_axis * (offset @ field_axis), norm(normal)
    curvature = CURVATURE_CONSTANT * free.qop * norm(b_field) / sin_theta
    power = curvature * (offset @ offset) + 2 * (offset @ normal) / sin_theta
    return where(b_field @ b_field > 0, abs(power) / (1 + np.sqrt(abs(1 + curvature * power))), 0.0)


@kernel
def _exclude_distant_tracks(
    search: SearchContext, max_impact: float, tracks: RecordArray[TpcTrack]
) -> None:
    """Clears `may_start_inside` of each track that stays `max_impact` or more from the source."""
    for track in tracks:
        plane, source = search.planes[track.plane], load(search.cuts[0].source)
        bound = BoundParameters(load(track.state), search.outward_w_sign[track.plane])
        b_field = field_at(search.detector.magnet, load(plane.centre)).b_field
        track.may_start_inside &= _transverse_impact(plane, bound, b_field, source) < max_impact


@routine
def _follow_inward(
    search: SearchContext,
    species: Species,
    trajectory: MultiTrajectory,
    track: TpcTrack,
    track_hits: IntArray,
) -> float:
    """Writes the inner hits that lead to a track, innermost first and padded with NONE.

    Returns their score, or −∞ if there are none.
    """
    start_following(
        trajectory,
        search.planes,
        track.plane,
        inflate_covariance(track, NO_INFLATION),
        search.outward_w_sign[track.plane],
    )
    result = follow_track(search, track.event, species, trajectory, AGAINST_MOMENTUM)
    count = 0
    if result.score > MIN_SCORE:
        for k in range(result.last_hit_state, 0, -1):
            hit = trajectory.branches[k, trajectory.chosen[k]].hit
            if hit != NONE and count < len(track_hits):
                track_hits[count] = hit
                count += 1
    track_hits[count:] = NONE
    return result.score if count else -np.inf


@kernel
def _match_tracks(
    search: SearchContext,
    species: Species,
    trajectory: MultiTrajectory,
    tracks: RecordArray[TpcTrack],
    order: IntArray,
    takes_hits: bool,
    scores: FloatArray,
    inner_hits: IntArray,
) -> None:
    """Writes the inner hits and the score of each track whose index is in `order`.

    `scores` and `inner_hits` have a row for each of the `tracks`. The first call follows every
    track, and takes no hits. The second `takes_hits`: it follows a track again only if one of the
    hits from the first call is taken by now, and then marks the track's hits as taken.
    """
    is_taken = search.hit_index.taken
    for index in order:
        track_hits, needs_following = inner_hits[index], not takes_hits
        for hit in track_hits:
            if hit != NONE and is_taken[hit]:
                needs_following = True
        if needs_following:
            scores[index] = _follow_inward(search, species, trajectory, tracks[index], track_hits)
        for hit in track_hits:
            if takes_hits and hit != NONE:
                is_taken[hit] = True


def find_inner_hits(
    search: SearchContext, species: Species, tracks: RecordArray[TpcTrack]
) -> IntArray:
    """Returns a row of inner hits for each track, innermost first and padded with NONE.

    In the detector of `search`, the pad rows must measure nothing.
    """
    sensors, cuts = search.planes[search.detector.planes["coordinates"] > 0], search.cuts[0]
    if len(sensors) == 0:
        return np.zeros((len(tracks), 0), np.int32)
    measure_density(search.hit_index, search.detector.planes)
    # The x and y of the field's frame give each sensor's distance from the axis.
    radii = np.linalg.norm((sensors["centre"] - cuts.source) @ cuts.field_frame[:Z].T, axis=1)
    outer_radius = float(np.max(radii + sensors["half_size"].min(axis=1)))
    _exclude_distant_tracks(search, MAX_RADIUS_SHARE * outer_radius, tracks)
    inner_hits = np.full((len(tracks), MAX_INNER_HITS), NONE, np.int32)
    scores, order = np.full(len(tracks), -np.inf), np.flatnonzero(tracks["may_start_inside"])
    species = species._replace(scattering_scale=SCATTERING_SCALE)
    trajectory = make_multi_trajectory(MAX_INNER_STATES)
    takes_hits = False
    _match_tracks(search, species, trajectory, tracks, order, takes_hits, scores, inner_hits)
    best_first = np.argsort(-scores, kind="stable")[: np.isfinite(scores).sum()]  # Those with hits.
    takes_hits = True
    _match_tracks(search, species, trajectory, tracks, best_first, takes_hits, scores, inner_hits)
    return inner_hits
