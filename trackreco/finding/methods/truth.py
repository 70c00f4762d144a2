"""`--method truth`: makes a track of each simulated particle's hits, up to where it turns round."""

import numpy as np

from trackreco.event_model.hits import Hits, global_positions
from trackreco.event_model.proto_tracks import ProtoTracks
from trackreco.event_model.truth_matching import Truth
from trackreco.finding.seeding.sensor_layers import find_sensor_layers
from trackreco.finding.settings import FindSettings
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.numerics.arrays import Array, BoolArray, IntArray
from trackreco.numerics.jagged import NONE


def true_tracks(truth: Truth, hits: Hits, settings: FindSettings) -> ProtoTracks:
    """Returns a track for each particle whose first leg can be fitted and passes the settings."""
    true_hits = np.flatnonzero(truth.first_leg_hits)
    hit_counts = np.bincount(truth.particle_of_hit[true_hits], minlength=truth.particle_count)
    origin_hits = np.flatnonzero(
        (truth.sensor_kinds == SensorKind.ORIGIN) & (truth.particle_of_hit >= 0)
    )
    origin_of = np.full(truth.particle_count, NONE)
    origin_of[truth.particle_of_hit[origin_hits]] = origin_hits
    is_kept = _has_enough_coordinates(truth, hits, true_hits, origin_of != NONE, settings)
    is_kept &= (hit_counts >= (settings.lowest_min_hits or 1)) & truth.crossed_all(
        settings.required
    )

    true_hits = true_hits[is_kept[truth.particle_of_hit[true_hits]]]
    progress, particles = (
        _progress_along_track(truth, hits, true_hits),
        truth.particle_of_hit[true_hits],
    )
    order = np.lexsort((hits.u[true_hits], hits.plane[true_hits], progress, particles))
    track_hits, hit_counts = true_hits[order], hit_counts[is_kept]
    # A track's event is that of its last hit.
    events = truth.hits.event[track_hits[np.cumsum(hit_counts) - 1]]
    too_dense = np.zeros(len(truth.hits.events), bool)
    return ProtoTracks(events, hit_counts, track_hits, origin_of[is_kept], too_dense)


def _has_enough_coordinates(
    truth: Truth, hits: Hits, true_hits: IntArray, has_origin: BoolArray, settings: FindSettings
) -> BoolArray:
    """Returns whether each particle has as many coordinates as a fit has parameters.

    An origin hit counts as one. The particle must also have the stereo and axial hits that the
    loosest iteration asks for. A hit that measures both u and v counts as a stereo hit too.
    """
    geometry, particles, planes = (
        truth.geometry,
        truth.particle_of_hit[true_hits],
        hits.plane[true_hits],
    )
    coordinates = geometry.planes["coordinates"][planes]
    coordinate_counts = np.bincount(particles, coordinates, truth.particle_count) + has_origin
    has_enough: BoolArray = coordinate_counts >= geometry.measurable_parameters
    if any(settings.min_stereo + settings.min_axial):
        is_stereo = geometry.derived(find_sensor_layers).is_stereo[planes]
        stereo_counts = np.bincount(particles, is_stereo | (coordinates == 2), truth.particle_count)
        axial_counts = np.bincount(particles, ~is_stereo, truth.particle_count)
        has_enough &= stereo_counts >= min(settings.min_stereo)
        has_enough &= axial_counts >= min(settings.min_axial)
    return has_enough


def _progress_along_track(truth: Truth, hits: Hits, true_hits: IntArray) -> Array:
    """Returns a number for each hit that grows along its particle's path.

    It is the true time if all have one, or else the station, or else the distance from the source.
    """
    geometry, crossings = truth.geometry, truth.crossing_of_hit[true_hits]
    if truth.has_crossings and (crossings >= 0).all():
        # Rounding makes times tie that differ only by rounding errors, so that the plane decides.
        return truth.crossings.numbers("t")[crossings].round(9)
    if geometry.stack:
        return geometry.stack.station_of[hits.plane[true_hits]]
    offsets = global_positions(hits, geometry.planes)[true_hits] - geometry.source
    return np.array(np.linalg.norm(offsets, axis=1))
