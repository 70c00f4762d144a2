"""Samples a daughter's track at a few points, from the primary vertex up to its first hit.

Each sample is a linearised track. The nearest one describes the track well enough at any point on
the way to tell roughly where it meets another. So trying a combination needs no transport, and
assumes no shape of the field.
"""

from typing import Annotated

import numpy as np

from trackreco.core.indices import LOCAL_POSITION, QOP, W, X, Y, Z
from trackreco.event_model.track_table import FittedTrack, species_of, start_free_parameters
from trackreco.geometry.detector import Detector
from trackreco.numerics.algebra import add_scaled, norm, vector, where
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Record, RecordArray, Vector3, stored
from trackreco.propagation.propagator import TransportResult
from trackreco.vertexing.linearisation.linearised_track import (
    LinearisedTrack,
    distance_from_plane,
    linearise_at,
    transport_to_point,
)

# The values below are empirical.
MAX_SAMPLES = 6  # The most samples of one track.
MIN_SPACING = 25.0  # [mm] Samples are about this far apart, or farther.
# [mm, rad] An imported track has no first hit to end at. It is sampled in steps of at most these.
OPEN_ENDED_SPACING, OPEN_ENDED_TURN = 100.0, 0.3
FIELD_ERROR = 0.1  # The relative error of the bend between a sample and a point near it.
SCATTERING_ANGLE = 2e-3  # [rad] What material between the two may add to the errors.


class SampledTrack(Record):
    """Where the samples of a track are. The samples themselves are kept in an array beside it."""

    sample_count: int  # How many samples it has. With none, the track is not used.
    spacing: float  # [mm] The distance between them, but at least MIN_SPACING.
    curvature: float  # [1/mm] The largest curvature at any of them.
    # [mm] The position of each sample. The last one is repeated to fill the rows.
    points: Annotated[Matrix, stored(MAX_SAMPLES, 3)]
    start_position: Vector3  # [mm] Where the fitted track starts, which is at its first hit.
    start_direction: Vector3  # Its direction there.


@formula
def _position_of(sample: LinearisedTrack) -> Vector:
    """Returns the global position at which the track crosses the plane of a sample."""
    return sample.centre + sample.parameters[LOCAL_POSITION] @ sample.axes[:W]


@formula
def _curvature_of(sample: LinearisedTrack) -> Real:
    """Returns the curvature of the track at a sample, in 1/mm."""
    return norm(sample.slope_rate) * abs(sample.parameters[QOP])


@routine
def _add_samples(
    detector: Detector,
    track: FittedTrack,
    length: float,
    sampled: SampledTrack,
    samples: RecordArray[LinearisedTrack],
) -> None:
    """Adds evenly spaced samples over this path length ahead of samples[0], as far as it gets.

    Each is linearised one step along the tangent of the one before. It updates the `sample_count`,
    `spacing` and `curvature` of `sampled`.
    """
    # The number of steps is rounded to the nearest. With none, samples[0] stays the only sample.
    steps = int(min(length / MIN_SPACING + 0.5, MAX_SAMPLES - 1))
    for k in range(steps):
        next_point = add_scaled(_position_of(samples[k]), load(samples[k].axes)[W], length / steps)
        if not linearise_at(detector, track, next_point, samples[k + 1]):
            break
        # The samples 0 to k + 1 now exist.
        sampled.sample_count, sampled.spacing = k + 2, max(length / steps, MIN_SPACING)
        sampled.curvature = max(sampled.curvature, _curvature_of(samples[k + 1]))


@routine
def sample_track(
    detector: Detector,
    track: FittedTrack,
    primary_position: Vector,
    is_short_lived: bool,
    is_open_ended: bool,
    sampled: SampledTrack,
    samples: RecordArray[LinearisedTrack],
) -> None:
    """Writes the samples of a track, from its closest approach to the primary vertex to its start.

    If the mother `is_short_lived`, the first sample is enough. If the track `is_open_ended`, the
    samples go on past its start. A track that does not lead back to the primary vertex gets one
    sample, at its start, or none if that fails too. It writes all of `sampled`, and the front of
    `samples`, which must have MAX_SAMPLES rows.
    """
    start = start_free_parameters(detector.planes, track)
    store(sampled.start_position, start.position)
    store(sampled.start_direction, start.direction)
    is_reached, path = transport_to_point(
        detector, track, primary_position, scratch(TransportResult), samples[0]
    )
    # A displaced decay lies between the primary vertex and the first hit, so the path is backward.
    leads_to_primary = is_reached and (is_short_lived or is_open_ended or path < 0)
    has_sample = leads_to_primary or linearise_at(detector, track, start.position, samples[0])
    sampled.sample_count = 1 if has_sample else 0
    sampled.spacing, sampled.curvature = MIN_SPACING, _curvature_of(samples[0])
    if leads_to_primary and not is_short_lived:
        length = abs(path)
        if is_open_ended and species_of(track).charge != 0:
            step = min(OPEN_ENDED_SPACING, OPEN_ENDED_TURN / sampled.curvature)
            length = max(length, (MAX_SAMPLES - 1) * step)
        _add_samples(detector, track, length, sampled, samples)
    for k, point in enumerate(sampled.points):
        # The last sample fills the remaining points. With no sample at all, they are never used.
        sample = samples[max(min(k, sampled.sample_count - 1), 0)]
        point[X], point[Y], point[Z] = _position_of(sample)


@formula
def nearest_sample(sampled: SampledTrack, point: Vector) -> tuple[Real, Real]:
    """Returns the index of the sample nearest to a point, as a float, and its squared distance.

    A tie goes to the lower index, so the repeats of the last sample are never chosen.
    """
    best, min_square = 0.0, np.inf
    for k, offset in enumerate(sampled.points - point):
        best, min_square = where(
            offset @ offset < min_square, vector(k, offset @ offset), vector(best, min_square)
        )
    return best, min_square


@formula
def extrapolation_variances(
    sampled: SampledTrack, sample: LinearisedTrack, point: Vector
) -> tuple[Real, Real]:
    """Returns the variances of position and direction to add when a sample is moved to a point.

    Over the distance d the track bends by φ = d × its largest curvature. The error of the direction
    is σ = FIELD_ERROR φ + φ²/2: the first term because the field varies, and the second because the
    track is no parabola. That of the position is d (σ + SCATTERING_ANGLE). The model is empirical.
    """
    distance = abs(distance_from_plane(sample, point))
    bend = sampled.curvature * distance
    angle_error = bend * (FIELD_ERROR + bend / 2)
    return (distance * (angle_error + SCATTERING_ANGLE)) ** 2, angle_error**2
