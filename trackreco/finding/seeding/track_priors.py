"""What is expected of a track at a hit, before any other hit is known.

A track comes from the source, or runs along the beam, or crosses its sensor from any side. The
general finder starts each search from one of these priors, and weighs a finished track by their
mixture.
"""

import numpy as np

from trackreco.core.indices import LOCAL_POSITION, QOP, SLOPES, TIME, U, V, W
from trackreco.core.units import CURVATURE_CONSTANT, SPEED_OF_LIGHT
from trackreco.finding.ambiguity.scoring import TYPICAL_QOP
from trackreco.finding.following.roads import RoadEstimate, RoadPrediction, RoadSearch, TrackSource
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.sensors.traits import DRIFTS
from trackreco.geometry.surfaces.planes import to_global
from trackreco.geometry.surfaces.shapes import faces_track
from trackreco.kalman.gain_matrix import Estimate, predicted_chi2
from trackreco.measurements.hit_readings import middle_of_hit
from trackreco.numerics.algebra import (
    add_scaled,
    cross,
    difference,
    norm,
    normalise,
    sign,
    transform_covariance,
    vector,
)
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.autodiff import differentiate
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import routine, subroutine
from trackreco.numerics.records import Flag, Record
from trackreco.propagation.parameters import surface_at, surface_near

FIELD_SAMPLES = 5  # On the way from the source to a hit.
FIXED_QOP_ERROR = 1e-3  # The relative error of a q/p that no field measures.
# The numbers below are empirical.
BEND_ERROR = 0.1  # The relative error of the bend between the source and a hit.
UPSTREAM_SCATTERING = 1.5e-3  # [rad GeV] The scattering on that way, in about 1 % of X0.
FLIGHT_TIME_ERROR = 0.3  # The relative error of the time of flight from the source.
MAX_START_SIGMAS = 1.5  # A start that is not trusted is put at most so far before a drift time.
UNKNOWN_TIME_ERROR = 1e6  # [ns] That of a time which only the hits tell.
# [rad] By how much tracks may point past the source or leave the beam, and the share of each kind.
POINTING_ERRORS, POINTING_SHARES = (0.002, 0.02, 0.2), (0.5, 0.2, 0.2)
ISOTROPIC_DENSITY = 0.1 / (2 * np.pi)  # [1/sr] That of all other tracks.


class TrackPrior(Record):
    """What one iteration expects of a track."""

    follows_source: Flag  # Whether it comes from the source, or else crosses its sensor anyhow.
    source: int  # The index of that source.
    angle_error: float  # [rad] By how much its direction may differ from that.
    qop_error: float  # [e/GeV] The root mean square of its q/p.
    trusts_start_time: Flag  # Whether its drift times count from the event's estimated start.


@routine
def _bend_per_qop(search: RoadSearch, source: TrackSource, point: Vector) -> Vector:
    """Returns by how much a track from the source has turned off its chord at a point, per q/p.

    That is κ ∫ (s/L) t × B ds along the chord, so the field is sampled at quantiles of s/L.
    """
    chord, total = difference(point, load(source.position)), (0.0, 0.0, 0.0)
    for sample in range(FIELD_SAMPLES if source.has_field and source.is_point else 0):
        place = add_scaled(load(source.position), chord, np.sqrt((sample + 0.5) / FIELD_SAMPLES))
        kick = cross(chord, field_at(search.detector.magnet, place).b_field)
        total = add_scaled(total, kick, CURVATURE_CONSTANT / (2 * FIELD_SAMPLES))
    return total


def _expected_direction(source: TrackSource, point: Vector, bend: Vector) -> Vector:
    """Returns the direction of a track from the source or along the beam, not normalised."""
    return normalise(point - source.position) * source.is_point + source.beam + bend


@formula
def _straight_direction(source: TrackSource, point: Vector) -> Vector:
    """Returns that direction for a track that does not bend."""
    return _expected_direction(source, point, np.zeros(3))


@formula
def _expected_slopes(
    source: TrackSource, surface: RoadEstimate, known: Vector, bend: Vector, qop_error: Real
) -> tuple[Vector, Matrix, Matrix, Real]:
    """Returns the slopes of a track from the source, given the `known` u, v and q/p.

    It also returns their derivatives by those three, their covariance, and the track's `w_sign`.
    """

    def direction(values: Vector) -> Vector:
        point = to_global(surface, values[U], values[V])
        return surface.axes @ _expected_direction(source, point, bend * values[-1])

    slopes, jacobian = differentiate(lambda x: direction(x)[:W] / direction(x)[W], known)
    offset = to_global(surface, known[U], known[V]) - source.position
    spot = source.covariance + source.relative_covariance * (offset @ offset)
    projection = (surface.axes[:W] - np.outer(slopes, surface.axes[W])) / (
        offset @ surface.axes[W] * source.is_point + (1 - source.is_point)
    )
    turn2 = bend @ bend * qop_error**2
    angle2 = (BEND_ERROR**2 + turn2**2 / 16) * turn2 + (UPSTREAM_SCATTERING * qop_error) ** 2
    covariance = transform_covariance(projection, spot) + _slope_noise(slopes, angle2)
    return slopes, jacobian, covariance, sign(direction(known)[W])


def _slope_noise(slopes: Vector, angle_variance: Real) -> Matrix:
    """Returns the covariance of the slopes for this variance of each projected angle."""
    return (np.eye(2) + np.outer(slopes, slopes)) * ((1 + slopes @ slopes) * angle_variance)


@formula
def _prior_estimate(
    known: Vector,
    errors: Vector,
    slopes: Vector,
    jacobian: Matrix,
    slope_covariance: Matrix,
    follows_source: Real,
    angle_error: Real,
    time: Vector,
) -> Estimate:
    """Returns the prior from u, v and q/p with their `errors`, and the time with its error.

    The slopes follow from those if the track `follows_source`, and are otherwise around zero.
    """
    slopes, by_known = slopes * follows_source, np.zeros((TIME + 1, 3), dtype=object)
    by_known[[U, V, QOP], [0, 1, 2]], by_known[SLOPES] = 1.0, jacobian * follows_source
    covariance = transform_covariance(by_known, np.diag(errors**2)).astype(object)
    covariance[SLOPES, SLOPES] += slope_covariance * follows_source
    covariance[SLOPES, SLOPES] += _slope_noise(slopes, angle_error**2)
    covariance[TIME, TIME] = time[1] ** 2
    return Estimate(vector(known[LOCAL_POSITION], slopes, known[-1], time[0]), covariance)


@subroutine
def write_prior(
    search: RoadSearch,
    prior: TrackPrior,
    hit: int,
    start_time: Vector,
    out: RoadPrediction,
) -> None:
    """Writes the prior of a track on the surface of a hit.

    `start_time` is the time at which the event starts with its error, for drift times. Any other
    time is taken from the hits.
    """
    hits, planes, source = (
        search.hit_index.hits,
        search.detector.planes,
        search.source[prior.source],
    )
    plane = planes[hits.plane[hit]]
    (u, v), (error_u, error_v) = middle_of_hit(plane, hits.u[hit], hits.v[hit])
    surface = surface_at(planes, hits.plane[hit], u)
    point = to_global(surface, u, v)
    if faces_track(plane) and prior.follows_source:
        surface = surface_near(planes, surface.plane, point, _straight_direction(source, point))
    store(out, surface)
    qop, qop_error = 0.0, prior.qop_error
    if not source.has_field:
        qop, qop_error = source.fixed_qop, FIXED_QOP_ERROR * source.fixed_qop
    bend = _bend_per_qop(search, source, point)
    slopes, jacobian, covariance, out.w_sign = _expected_slopes(
        source, out, (u, v, qop), bend, np.hypot(qop, qop_error)
    )
    flight = norm(difference(point, load(source.position))) / SPEED_OF_LIGHT
    time = start_time[0] + flight, np.hypot(start_time[1], FLIGHT_TIME_ERROR * flight)
    if not prior.trusts_start_time and DRIFTS[plane.kind] and np.isnan(hits.drift[hit]):
        # The track passed shortly before this hit, however far from that the event's start is.
        time = min(max(time[0], hits.t[hit] - MAX_START_SIGMAS * time[1]), hits.t[hit]), time[1]
    if start_time[1] == np.inf:
        has_time = len(hits.t) > 0 and np.isfinite(hits.t[hit])
        time = hits.t[hit] if has_time else 0.0, UNKNOWN_TIME_ERROR
    follows = 1.0 * prior.follows_source
    if not prior.follows_source and not np.isfinite(
        covariance[0][0]
    ):  # The source is in its plane.
        slopes, jacobian, covariance = (
            (0.0, 0.0),
            ((0.0, 0.0, 0.0), (0.0, 0.0, 0.0)),
            ((0.0, 0.0), (0.0, 0.0)),
        )
    errors = error_u, error_v, qop_error
    store(
        out,
        _prior_estimate(
            (u, v, qop), errors, slopes, jacobian, covariance, follows, prior.angle_error, time
        ),
    )
    out.path, out.is_rough = 0.0, False


@formula
def _pointing_chi2(
    track: RoadEstimate, slopes: Vector, jacobian: Matrix, covariance: Matrix, angle_error: Real
) -> tuple[Real, Real]:
    """Returns the χ² between a track's slopes and the expected ones, and det 2πS for it."""
    rows = np.zeros((2, TIME + 1), dtype=object)
    rows[:, SLOPES], rows[:, [U, V, QOP]] = np.eye(2), -jacobian
    total = covariance + transform_covariance(rows, track.covariance)
    total = total + _slope_noise(slopes, angle_error**2)
    return predicted_chi2(Estimate(track.state[SLOPES], total), slopes, np.zeros(2), 1.0)


@routine
def log_prior_density(search: RoadSearch, track: RoadEstimate, hit: int) -> float:
    """Returns the ln of the density of tracks at this first hit, in position, solid angle and q/p.

    In position it is that of the hits there. In q/p it is k / (2 (k + |q/p|)²), for TYPICAL_QOP k.
    """
    plane, (u, v, du, dv, qop, _) = search.detector.planes[track.plane], load(track.state)
    density, secant3 = ISOTROPIC_DENSITY, (1 + du**2 + dv**2) ** 1.5
    for source in search.source:
        bend = _bend_per_qop(search, source, to_global(track, u, v))
        slopes, jacobian, covariance, w_sign = _expected_slopes(
            source, track, (u, v, qop), bend, abs(qop)
        )
        for angle_error, share in zip(POINTING_ERRORS, POINTING_SHARES):
            chi2, determinant = _pointing_chi2(track, slopes, jacobian, covariance, angle_error)
            if w_sign == track.w_sign and chi2 >= 0 and determinant > 0:
                weight = share / len(search.source)
                density += weight * np.exp(-chi2 / 2) * secant3 / np.sqrt(determinant)
    density *= search.hit_index.density[hit]
    if plane.coordinates == 1:
        density /= 2 * plane.half_size[V]
    if search.source[0].has_field:
        density *= TYPICAL_QOP / (2 * (TYPICAL_QOP + abs(qop)) ** 2)
    return float(np.log(density))
