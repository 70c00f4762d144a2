"""The vertex stage, which finds and fits the primary vertices of some events.

In each collision it finds the vertex with the most tracks, and then any pile-up vertices along the
beam line. It writes the vertices, and the weight of each track in each of them.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.errors import InputError
from trackreco.event_model.collisions import Collisions, read_collisions
from trackreco.event_model.events import (
    MOMENTUM,
    POSITION,
    Collection,
    Events,
    covariance_terms,
    with_branches,
    without_collections_from,
)
from trackreco.event_model.one_projection import depends_on, unmeasured_axis
from trackreco.event_model.track_table import FittedTrack, read_fitted_tracks
from trackreco.fitting.postfit.constraints import MIN_START_VARIANCE
from trackreco.geometry.detector import Detector, Geometry
from trackreco.kalman.constrained_updates import Estimates, update_with_best_estimator
from trackreco.numerics.arrays import Array, FloatArray, IntArray, Vector
from trackreco.numerics.formula import append, load
from trackreco.numerics.jagged import offsets_from_parents
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import Matrix3, Record, RecordArray, Vector3, as_records, records
from trackreco.numerics.simd import FLOAT64_LANES
from trackreco.vertexing.finders.iterative_finder import PileupConfig, find_pileup_vertices
from trackreco.vertexing.finders.seed_finder import find_largest_vertex
from trackreco.vertexing.fitters.primary_fit import (
    VertexCandidate,
    VertexEquations,
    VertexFitConfig,
    VertexingEvent,
    assign_track,
)
from trackreco.vertexing.fitters.secondary_fit import (
    add_particle,
    selection_matrix,
    uninformative_vertex,
)
from trackreco.vertexing.linearisation.track_at_vertex import tracks_at_vertices
from trackreco.vertexing.linearisation.track_cache import VertexTrackInfo
from trackreco.vertexing.settings import VertexSettings

LONG_TARGET_SIGMA = 2.0  # [mm] From this σ on, collisions in one target can be told apart.
SEARCH_SIGMAS = 5.0  # The search radius is this many of the target's largest σ,
SEARCH_MARGIN = 1.0  # [mm] and this much more.
# The fewest tracks of a vertex outside the search region. If the target has a size, they are more
# than a cascade decay has.
MIN_TRACKS_OUTSIDE_TARGET, MIN_TRACKS_OUTSIDE_POINT = 6.0, 3.0
# The search for the largest vertex may end at one with this many tracks, which no decay has.
ENOUGH_TRACKS = 30
ENOUGH_TRACKS_WITH_PILEUP = 5  # The same, if the search for pile-up vertices follows.
MIN_PILEUP_TRACKS = 3  # The default for a pile-up vertex. The beam spot counts as one track.
# This fraction of the largest vertex's tracks may stray from it, and seem to form another.
OUTLIER_FRACTION = 0.02
MAX_VERTICES = 1000  # The most vertices in one collision.
DEFAULT_BEAM_WIDTH = 0.1  # [mm] The beam's σ, if the geometry does not give it.
MIN_TRACK_WEIGHT = 1e-3  # A track is listed for a vertex if it has more than this weight there.


class PrimaryVertex(Record):
    """A fitted primary vertex."""

    # The index of its collision, which is the group of tracks that it was sought in.
    collision: int
    position: Vector3  # [mm] The position in the global frame.
    covariance: Matrix3  # [mm²] Its covariance.
    chi2: float  # The χ² of the fit.
    weight_sum: float  # The sum of the weights of its tracks.


class VertexTrackLink(Record):
    """The assignment of a track to a primary vertex. Its indices run through all events."""

    vertex: int  # The index of the vertex.
    track: int  # The index of the track.
    weight: float  # The probability that the track belongs to this vertex.


class _VertexingWorkspace(NamedTuple):
    """The memory that the kernel reuses for each collision."""

    infos: RecordArray[VertexTrackInfo]  # One for each track of the largest collision.
    lane_equations: RecordArray[VertexEquations]  # One for each SIMD lane.
    vertices: RecordArray[VertexCandidate]  # As many as a collision may have. 1 means no pile-up.
    trial: RecordArray[VertexCandidate]  # The one vertex that the seed finder is trying.


def check(geometry: Geometry, settings: VertexSettings) -> None:
    """Raises an InputError if the settings ask for a beam spot that the geometry lacks."""
    if settings.beam_spot and not geometry.target_errors.any():
        raise InputError(f"'{geometry.name}' has no target with a size, for a beam spot")


@kernel
def _find_vertices(
    detector: Detector,
    tracks: RecordArray[FittedTrack],
    offsets: IntArray,
    config: VertexFitConfig,
    pileup: PileupConfig,
    workspace: _VertexingWorkspace,
    found: RecordArray[PrimaryVertex],
    links: RecordArray[VertexTrackLink],
) -> tuple[int, int]:
    """Finds the vertices of each collision, and the weight of each track in them.

    Collision c has the tracks[offsets[c] : offsets[c + 1]]. Pile-up is sought only if the workspace
    has room for more than one vertex. It fills `found` and `links` as far as they reach, and
    returns how many rows each needs. If that is more than they have, the caller must run it again.
    """
    vertices, has_pileup = workspace.vertices, len(workspace.vertices) > 1
    enough_tracks = ENOUGH_TRACKS_WITH_PILEUP if has_pileup else ENOUGH_TRACKS
    found_count = link_count = 0
    for collision in range(len(offsets) - 1):
        first, stop = offsets[collision], offsets[collision + 1]
        infos = workspace.infos[: stop - first]
        event = VertexingEvent(tracks[first:stop], infos, workspace.lane_equations)
        for info in infos:
            info.is_tried = info.is_linearised = info.is_taken = False
        if not find_largest_vertex(
            detector, event, config, enough_tracks, vertices[:1], workspace.trial
        ):
            continue
        count = find_pileup_vertices(detector, event, config, pileup, vertices) if has_pileup else 1
        if count == 0:
            continue
        # The vertices are appended after their links, so vertex k will be row found_count + k.
        for i in range(stop - first):
            if assign_track(detector, event.tracks[i], infos[i], config.chi2_cut, vertices[:count]):
                for k, one in enumerate(vertices[:count]):
                    if one.track_weight > MIN_TRACK_WEIGHT:
                        link = VertexTrackLink(found_count + k, first + i, one.track_weight)
                        link_count = append(links, link_count, link)
        for one in vertices[:count]:
            position, covariance = load(one.position), load(one.covariance)
            row = PrimaryVertex(collision, position, covariance, one.chi2, one.weight_sum)
            found_count = append(found, found_count, row)
    return found_count, link_count


def _as_tuples(array: Vector) -> Vector:
    """Returns a vector or matrix as nested tuples of floats, as kernels take them."""
    return tuple(map(_as_tuples, array)) if np.ndim(array) else float(array)


def _kernel_settings(
    geometry: Geometry, settings: VertexSettings
) -> tuple[VertexFitConfig, PileupConfig, int]:
    """Returns the settings of the fit and of the pile-up search, and the most vertices to find."""
    sigmas, covariance = np.linalg.norm(geometry.target_errors, axis=1), geometry.target_covariance
    has_size, is_long = bool(sigmas.any()), sigmas.max() >= LONG_TARGET_SIGMA
    if geometry.target:
        default_radius = SEARCH_MARGIN + SEARCH_SIGMAS * sigmas.max()
    else:
        default_radius = geometry.detector.volumes["radius"][0]
    information_matrix = np.linalg.inv(covariance + MIN_START_VARIANCE * np.eye(3))
    # The factor `beam_spot` is 0 or 1. An information of zero leaves the spot out of every fit.
    config = VertexFitConfig(
        target_centre=_as_tuples(geometry.source),
        beam_spot_information=_as_tuples(information_matrix * settings.beam_spot),
        search_radius=float(settings.search or default_radius),
        chi2_cut=float(settings.chi2_cut),
        min_tracks_outside=MIN_TRACKS_OUTSIDE_TARGET if has_size else MIN_TRACKS_OUTSIDE_POINT,
    )

    axis = geometry.target_errors[sigmas.argmax()] / sigmas.max() if is_long else geometry.beam_axis
    if has_size:  # The beam is as wide as the target is across the axis.
        transverse = np.eye(3) - np.outer(axis, axis)
        beam_covariance = transverse @ covariance @ transverse
    else:
        beam_covariance = DEFAULT_BEAM_WIDTH**2 * np.eye(3)
    pileup = PileupConfig(
        has_beam_point=has_size,
        beam_point=config.target_centre,
        beam_axis=_as_tuples(axis),
        beam_covariance=_as_tuples(beam_covariance),
        min_tracks=float(settings.min_tracks or MIN_PILEUP_TRACKS - int(settings.beam_spot)),
        min_track_fraction=0.0 if settings.min_tracks else OUTLIER_FRACTION,
    )
    max_vertices = settings.max_vertices or (MAX_VERTICES if is_long else 1)
    return config, pileup, min(max_vertices, MAX_VERTICES)


def find_vertices(
    geometry: Geometry,
    settings: VertexSettings,
    tracks: RecordArray[FittedTrack],
    offsets: IntArray,
) -> tuple[RecordArray[PrimaryVertex], RecordArray[VertexTrackLink]]:
    """Returns the vertices of each collision, whose tracks start at `offsets`, and their links."""
    config, pileup, max_vertices = geometry.derived(_kernel_settings, settings)
    workspace = _VertexingWorkspace(
        infos=records(VertexTrackInfo, np.diff(offsets).max(initial=0)),
        lane_equations=records(VertexEquations, FLOAT64_LANES),
        vertices=records(VertexCandidate, max_vertices),
        trial=records(VertexCandidate, 1),
    )
    # These are guesses. If either is too low, the kernel runs again with the sizes that it needs.
    found_count = len(offsets) if max_vertices == 1 else len(tracks) // 2
    link_count = len(tracks) * min(max_vertices, 2)
    while True:
        found = as_records(PrimaryVertex, np.empty(found_count, PrimaryVertex.dtype))
        links = as_records(VertexTrackLink, np.empty(link_count, VertexTrackLink.dtype))
        found_count, link_count = _find_vertices(
            geometry.detector, tracks, offsets, config, pileup, workspace, found, links
        )
        if found_count <= len(found) and link_count <= len(links):
            return found[:found_count], links[:link_count]


def _vertices_by_collision(
    geometry: Geometry,
    settings: VertexSettings,
    tracks: RecordArray[FittedTrack],
    collisions: Collisions,
) -> tuple[RecordArray[PrimaryVertex], RecordArray[VertexTrackLink]]:
    """Returns the vertices and their links, for tracks whose collisions come in any order.

    Within an entry, the collisions are sorted by their largest vertex, and the vertices of each
    collision by their number of tracks. The largest comes first.
    """
    offsets = offsets_from_parents(collisions.of_track, len(collisions.entry))
    if (np.diff(collisions.of_track) >= 0).all():
        found, links = find_vertices(geometry, settings, tracks, offsets)
    else:
        order = np.argsort(collisions.of_track, kind="stable")
        found, links = find_vertices(geometry, settings, tracks[order], offsets)
        links["track"] = order[links["track"]]
    collision, size = found["collision"], found["weight_sum"]
    entry = collisions.entry[collision]
    if (np.diff(entry) == 0).any():  # Some entry has more than one vertex.
        largest = np.zeros(len(collisions.entry))
        np.maximum.at(largest, collision, size)
        order = np.lexsort((-size, collision, -largest[collision], entry))
        found, links["vertex"] = found[order], np.argsort(order)[links["vertex"]]
        links = links[np.argsort(links["vertex"], kind="stable")]
    return found, links


def vertex(events: Events, geometry: Geometry, settings: VertexSettings) -> Events:
    """Returns the events with the collections `vertex` and `vertextrack`."""
    check(geometry, settings)
    track_table = Collection(events, "track")
    tracks = read_fitted_tracks(track_table, geometry)
    collisions = read_collisions(track_table)
    found, links = _vertices_by_collision(geometry, settings, tracks, collisions)
    entry = collisions.entry[found["collision"]]
    offsets, link_entry = offsets_from_parents(entry, len(events)), entry[links["vertex"]]
    # Each track measures two numbers. The beam spot measures three, as many as are fitted.
    ndf = 2 * found["weight_sum"] - (0 if settings.beam_spot else 3)
    unmeasured = np.zeros(0, np.int64)
    if (axis := geometry.derived(unmeasured_axis)) is not None and not settings.beam_spot:
        # In one projection each track measures one number, and two coordinates are fitted.
        ndf, unmeasured = found["weight_sum"] - 2, np.flatnonzero(depends_on(np.eye(3), axis))
    elif axis is not None:
        ndf = found["weight_sum"]
    covariance = found["covariance"].copy()
    covariance[:, unmeasured, unmeasured] = np.inf
    vertex_columns: dict[str, Array] = {
        **dict(zip(POSITION, found["position"].T)),
        **covariance_terms(POSITION, covariance),
        "chi2": found["chi2"],
        "ndf": np.rint(ndf).astype(np.int32),
        "ntracks": np.rint(found["weight_sum"]).astype(np.int32),
    }
    if "collision" in track_table:
        vertex_columns["collision"] = collisions.number[found["collision"]].astype(np.int32)
    link_columns: dict[str, Array] = {
        "vertex": (links["vertex"] - offsets[link_entry]).astype(np.int32),
        "track": track_table.local(links["track"]),
        "weight": links["weight"],
    }
    if settings.refit:
        link_columns |= _momenta_at_vertex(geometry, tracks[links["track"]], found[links["vertex"]])
    return with_branches(
        without_collections_from(events, "vertex"),
        vertex=(offsets, vertex_columns),
        vertextrack=(offsets_from_parents(link_entry, len(events)), link_columns),
    )


def _momenta_at_vertex(
    geometry: Geometry, tracks: RecordArray[FittedTrack], vertices: RecordArray[PrimaryVertex]
) -> dict[str, FloatArray]:
    """Refits each track to its vertex, and returns the columns of its momentum and covariance.

    The vertex already contains the track. So it is no independent measurement, but the best
    estimator of where the track starts (Gorbunov, eq. 3.81).
    """
    position, covariance = vertices["position"], vertices["covariance"]
    vertex_part, momentum_part = slice(0, 3), slice(3, 6)  # The parts of the state vector.
    at_vertex = tracks_at_vertices(geometry.detector, tracks, position)
    track_alone = add_particle(uninformative_vertex(position, covariance), vertex_part, at_vertex)
    best = Estimates(position - track_alone.state[:, vertex_part], covariance, track_alone.chi2)
    state, state_covariance, _ = update_with_best_estimator(
        track_alone, selection_matrix(vertex_part, track_alone.state), best
    )
    is_lost = ~at_vertex["is_reached"]
    state[is_lost] = state_covariance[is_lost] = np.nan
    terms = covariance_terms((*POSITION, *MOMENTUM), state_covariance)
    # Keep the terms that involve px, py or pz. The others are those of the vertex itself.
    momentum_terms = {name: values for name, values in terms.items() if "_p" in name}
    return dict(zip(MOMENTUM, state[:, momentum_part].T)) | momentum_terms
