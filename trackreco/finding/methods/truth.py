"""`--method truth`: makes a track of each simulated particle's hits, up to where it turns round."""

import numpy as np

from trackreco.event_model.hits import Hits
from trackreco.event_model.one_projection import measured_parameters
from trackreco.event_model.proto_tracks import ProtoTracks
from trackreco.event_model.truth_matching import Truth
from trackreco.finding.seeding.sensor_layers import find_sensor_layers
from trackreco.finding.settings import FindSettings
from trackreco.fitting.initial.hit_order import order_along_tracks
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.numerics.arrays import BoolArray, IntArray
from trackreco.numerics.jagged import NONE, offsets_from_counts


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
    track_hits, hit_counts = _in_order(truth, hits, true_hits), hit_counts[is_kept]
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
    has_enough: BoolArray = coordinate_counts >= len(measured_parameters(geometry))
    if any(settings.min_stereo + settings.min_axial):
        is_stereo = geometry.derived(find_sensor_layers).is_stereo[planes]
        stereo_counts = np.bincount(particles, is_stereo | (coordinates == 2), truth.particle_count)
        axial_counts = np.bincount(particles, ~is_stereo, truth.particle_count)
        has_enough &= stereo_counts >= min(settings.min_stereo)
        has_enough &= axial_counts >= min(settings.min_axial)
    return has_enough


def _in_order(truth: Truth, hits: Hits, true_hits: IntArray) -> IntArray:
    """Returns the hits of one particle after another, in order along each one's path.

    The true times give that order if all of a particle's hits have one, and else their positions.
    """
    particles, crossings = truth.particle_of_hit[true_hits], truth.crossing_of_hit[true_hits]
    times = np.zeros(len(true_hits))
    if truth.has_crossings:
        # Rounding makes times tie that differ only by rounding errors, so that the plane decides.
        times = np.append(truth.crossings.numbers("t"), 0.0)[crossings].round(9)
    order = np.lexsort((hits.u[true_hits], hits.plane[true_hits], times, particles))
    true_hits, lacks_times = true_hits[order], np.isin(particles[order], particles[crossings < 0])
    rows = true_hits[lacks_times]
    offsets = offsets_from_counts(np.unique(truth.particle_of_hit[rows], return_counts=True)[1])
    true_hits[lacks_times] = rows[order_along_tracks(truth.geometry, hits.select(rows), offsets)]
    return true_hits
