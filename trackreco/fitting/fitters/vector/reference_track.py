"""The vector engine's reference track, about which its filter is linearised.

Its parameters are (x, y, dx/dz, dy/dz, q/p) in the frame of the stack. They are those of a plane
normal to z, and so take the usual indices. The track goes forward with one step for each gap, and
is put back onto each hit. On the way it records the Jacobians and the process noise for the
filter, and estimates the errors of its own approximations.

A lane whose track has not begun, or has ended, takes steps of zero length through no material,
which change nothing.
"""

from typing import Annotated, NamedTuple

import numpy as np

from trackreco.core.indices import LOCAL_POSITION, QOP, SLOPES, U, W, Z
from trackreco.core.particles import Species
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.fitting.fitters.vector.extrapolators import Extrapolator, slope_derivative
from trackreco.fitting.fitters.vector.packing import X_AND_Y, StationLanes, TrackStartLanes
from trackreco.geometry.materials import MaterialConstants
from trackreco.numerics.algebra import maximum, vector, where
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.autodiff import differentiate
from trackreco.numerics.formula import formula
from trackreco.numerics.records import Float32Lanes, Record, stored_in_lanes
from trackreco.propagation.covariance_transport import GAUSS_POINTS
from trackreco.propagation.material import interactions

APPROXIMATION_TOLERANCE = 0.05  # [σ] The error that each approximation may cause.
DECLINING_RATIO = 2.0  # An `error_ratio` above 1, which hands the track to the general engine.
FLOAT32_EPSILON = 1e-7  # The relative rounding error of a lane.
# A step's error in position is this, times its length, times the fourth power of its deflection.
# The factor is empirical. The same estimate serves for every extrapolator, so it leaves out the
# larger error of an analytic series that is cut at a low order.
STEP_ERROR_FACTOR = 0.01
MAX_RELATIVE_LOSS = 0.02  # The fraction of the kinetic energy that one slab may take.
MAX_QOP_CHANGE = 0.002  # After this relative change of q/p, the material's rates are renewed.
# A fraction of the track's extent. Over less, the errors of two hits would set the direction.
MIN_LEVER_FRACTION = 0.02
TINY_LENGTH = 1e-6  # [mm] It avoids 0/0 in a lane whose step has no length.
POSITION_AND_SLOPES = slice(QOP)  # It selects all parameters but q/p.


class GapJacobianLanes(Record):
    """The derivatives of the transport across a gap, from which the filter builds its Jacobian."""

    dz: Float32Lanes  # [mm] The length of the gap along z.
    deflection_by_slopes: Annotated[Matrix, stored_in_lanes(2, 2)]  # ∂(change of slopes)/∂slopes
    by_qop: Annotated[Vector, stored_in_lanes(4)]  # [mm GeV, GeV] ∂(position, slopes)/∂(q/p)


class HitCorrectionLanes(Record):
    """The change by which the reference track was put back onto a hit."""

    residual: Annotated[Vector, stored_in_lanes(2)]  # [mm] The hit less the prediction, in x and y.
    slope_gain: Float32Lanes  # [1/mm] The slopes were changed by this times the residual.


class SlabLanes(Record):
    """What a material slab does to the track."""

    slopes: Annotated[Vector, stored_in_lanes(2)]  # The track's dx/dz and dy/dz in the slab.
    scattering_variance: Float32Lanes  # [rad²] The variance of a projected scattering angle.
    qop_variance: Float32Lanes  # [1/GeV²] The variance that straggling adds to q/p.
    qop_by_qop: Float32Lanes  # The derivative of q/p after the slab by q/p before it.


class HalfGapLanes(SlabLanes):
    """Half of a gap's medium. It is a slab at a Gauss point, but is applied at the nearer end."""

    lever_arm: Float32Lanes  # [mm] The z of that end, less the z of the Gauss point.
    # [GeV] The change of the slopes over the lever arm, for each unit of q/p.
    deflection_by_qop: Annotated[Vector, stored_in_lanes(2)]


class StationStepLanes(Record):
    """What the filter needs to know of the way to a station and through it, in that order."""

    first_half: HalfGapLanes  # The first half of the medium in the gap. It is unset in a vacuum.
    gap: GapJacobianLanes  # The transport from the previous station.
    second_half: HalfGapLanes  # The second half of the medium.
    correction: HitCorrectionLanes  # The move onto this station's hit.
    plane: SlabLanes  # The material of this station's plane.


class ReferenceTrackLanes(NamedTuple):
    """The reference track at one depth."""

    parameters: Vector  # [mm, mm, 1, 1, 1/GeV] x, y, dx/dz, dy/dz and q/p.
    z: Real  # [mm] The depth at which they hold.
    b_field: Vector  # [T] The magnetic field there.
    dz_since_hit: Real  # [mm] The distance along z from the latest hit.
    step_error: Real  # [mm] The estimated error of the position, from the steps since that hit.
    # [rad²] The variance of one kink at that hit that would spread the position as much as all the
    # scattering since then.
    equivalent_kink_variance: Real
    # The worst error of an approximation so far, over its tolerance. Some enter as the square of
    # that ratio, since all that matters is whether it exceeds 1.
    error_ratio: Real


class MaterialRates(NamedTuple):
    """What each mm of a material does. The rates are costly, and hold for as long as q/p does."""

    qop: Real  # [1/GeV] The q/p for which they were computed.
    qop_change: Real  # [1/(GeV mm)] The mean change of q/p.
    qop_change_by_qop: Real  # [1/mm] The derivative of that by q/p.
    qop_variance: Real  # [1/(GeV² mm)] The variance that straggling adds to q/p.
    relative_loss: Real  # [1/mm] The mean loss, as a fraction of the kinetic energy.
    scattering_rate: Real  # [rad²/mm] A projected angle's variance, without Highland's logarithm.
    log_argument: Real  # [1/mm] z²/(β² X0), which times the path is that logarithm's argument.
    ionisation_fraction: Real  # The fraction of `qop_variance` that is not due to radiation.
    core_rate: Real  # [1/mm] Times the path, the fraction of that which is in Landau's core.


@formula
def start_reference(seed: Vector, start: TrackStartLanes) -> ReferenceTrackLanes:
    """Returns the reference track at the first hit, with the slopes and the q/p of the seed."""
    parameters = vector(start.position[X_AND_Y], seed)
    return ReferenceTrackLanes(
        parameters,
        start.position[Z],
        start.b_field,
        dz_since_hit=0.0,
        step_error=0.0,
        equivalent_kink_variance=0.0,
        error_ratio=0.0,
    )


def _dz_to(reference: ReferenceTrackLanes, lanes: StationLanes) -> Real:
    """Returns the distance along z to the station's hit, or 0 if the station is off the track."""
    return where(lanes.on_track > 0, lanes.position[Z] - reference.z, 0.0)


@formula
def extrapolate_parabola(reference: ReferenceTrackLanes, z: Real) -> tuple[Vector, Vector]:
    """Returns the rough position and direction (dx/dz, dy/dz, 1) at z, for a constant curvature."""
    parameters, dz = reference.parameters, z - reference.z
    slopes = parameters[SLOPES]
    deflection = slope_derivative(slopes, reference.b_field) * (
        CURVATURE_CONSTANT * parameters[QOP] * dz
    )
    position = vector(parameters[LOCAL_POSITION] + (slopes + deflection / 2) * dz, z)
    return position, vector(slopes + deflection, 1.0)


@formula
def mid_gap_position(reference: ReferenceTrackLanes, lanes: StationLanes) -> Vector:
    """Returns the middle of the parabola that is tangent to the track and meets the next hit.

    From x₀ with the slope t to x₁, that is x₀ + t Δz/2 + (x₁ − x₀ − t Δz)/4 = (3 x₀ + x₁ + t Δz)/4.
    """
    parameters, dz = reference.parameters, _dz_to(reference, lanes)
    middle = (
        parameters[LOCAL_POSITION] * 3 + lanes.position[X_AND_Y] + parameters[SLOPES] * dz
    ) / 4
    return vector(middle, reference.z + dz / 2)


@formula
def cross_gap(
    reference: ReferenceTrackLanes,
    lanes: StationLanes,
    b_mid_gap: Vector,
    extrapolator: Extrapolator,
) -> tuple[ReferenceTrackLanes, GapJacobianLanes]:
    """Extrapolates to the z of the station's hit. Returns the track there, and the derivatives.

    With κ = `CURVATURE_CONSTANT`, the extrapolator gives the change of the slopes for each unit of
    `bend` = κ (q/p) Δz. Its `mean_change` is the mean over the gap, which moves the position, and
    its `final_change` is that at the end. The deflection is `final_change` times `bend`.

    Let R = ∂deflection/∂slopes. A change of q/p changes the slopes in proportion to the distance,
    and R acts on that change in turn. To first order in R,

        ∂position/∂(q/p) = κ Δz² (1 + R/3) mean_change,
        ∂slopes/∂(q/p) = κ Δz (1 + R/2) final_change.

    A track that would have to step back in z is declined.
    """
    dz, parameters = _dz_to(reference, lanes), reference.parameters
    position, slopes, qop = parameters[LOCAL_POSITION], parameters[SLOPES], parameters[QOP]
    bend = qop * (CURVATURE_CONSTANT * dz)
    b_fields = np.array([reference.b_field, b_mid_gap, lanes.b_field])
    mean_change, final_change = extrapolator.across(slopes, bend, b_fields)
    deflection = final_change * bend
    # The slopes' own effect on the deflection is small, so its value at the middle will do.
    _, jacobian = differentiate(lambda t: slope_derivative(t, b_mid_gap), slopes + deflection / 2)
    by_slopes = jacobian * bend
    by_qop = vector(
        (mean_change + by_slopes @ mean_change / 3) * dz,
        final_change + by_slopes @ final_change / 2,
    ) * (CURVATURE_CONSTANT * dz)
    extrapolated = reference._replace(
        parameters=vector(position + (slopes + mean_change * bend) * dz, slopes + deflection, qop),
        z=where(lanes.on_track > 0, lanes.position[Z], reference.z),
        b_field=where(lanes.on_track > 0, lanes.b_field, reference.b_field),
        dz_since_hit=reference.dz_since_hit + dz,
        step_error=reference.step_error + STEP_ERROR_FACTOR * dz * (deflection @ deflection) ** 2,
        error_ratio=where(dz < 0, DECLINING_RATIO, reference.error_ratio),
    )
    return extrapolated, GapJacobianLanes(dz, by_slopes, by_qop)


@formula
def move_onto_hit(
    reference: ReferenceTrackLanes, lanes: StationLanes, start: TrackStartLanes
) -> tuple[ReferenceTrackLanes, HitCorrectionLanes]:
    """Puts the track onto the station's hit, if any. Returns the track and the change to it.

    The slopes change as if the track had scattered at the previous hit, which is a lever arm L
    away: by residual · L/(L² + L₀²). That is residual/L, unless L is as short as L₀, which is
    MIN_LEVER_FRACTION of the track's extent.

    Stepping and rounding have made an error e in the position since that hit. It is judged by

        error_ratio = e² / (APPROXIMATION_TOLERANCE² (σ² + θ² L²)),

    where σ is the smaller of this hit's two errors, and θ² the `equivalent_kink_variance`. The code
    has the weight 1/σ² instead, so the ratio is 0 without a hit. A hit resets L, e and θ to 0.
    """
    has_hit, lever_arm = lanes.weight[U] > 0, reference.dz_since_hit
    position = where(has_hit, lanes.position[X_AND_Y], reference.parameters[LOCAL_POSITION])
    residual = position - reference.parameters[LOCAL_POSITION]
    slope_gain = lever_arm / (lever_arm**2 + (MIN_LEVER_FRACTION * start.z_extent) ** 2)

    error2 = reference.step_error**2 + FLOAT32_EPSILON**2 * (lanes.position @ lanes.position)
    weight = maximum(*lanes.weight)
    error_ratio = (error2 * weight) / (
        APPROXIMATION_TOLERANCE**2
        * (1 + weight * reference.equivalent_kink_variance * lever_arm**2)
    )
    since_hit = vector(lever_arm, reference.step_error, reference.equivalent_kink_variance)
    dz_since_hit, step_error, kink_variance = where(has_hit, np.zeros(3), since_hit)
    slopes = reference.parameters[SLOPES] + residual * slope_gain
    corrected = reference._replace(
        parameters=vector(position, slopes, reference.parameters[QOP]),
        dz_since_hit=dz_since_hit,
        step_error=step_error,
        equivalent_kink_variance=kink_variance,
        error_ratio=maximum(reference.error_ratio, error_ratio),
    )
    return corrected, HitCorrectionLanes(residual, slope_gain)


@formula
def material_rates(material: MaterialConstants, species: Species, qop: Real) -> MaterialRates:
    """Returns the rates of energy loss, straggling and scattering in a material."""
    one_mm = 1.0
    after_one_mm = interactions.thin_energy_loss(material, species, qop, one_mm)
    inverse_x0 = material.inverse_x0
    relative_loss = (
        interactions.energy_loss_rate(material, species, qop)
        / interactions.kinematics(species, qop).kinetic_energy
    )
    scattering_rate = interactions.scattering_variance_per_x0(species, qop) * inverse_x0
    return MaterialRates(
        qop,
        after_one_mm.dqop_dpath,
        after_one_mm.dqop_dqop - 1,
        after_one_mm.variance,
        relative_loss,
        scattering_rate,
        inverse_x0 * interactions.z2_over_beta2(species, qop),
        *interactions.landau_core_terms(material, species, qop),
    )


@formula
def are_outdated(rates: MaterialRates, reference: ReferenceTrackLanes) -> Real:
    """Returns 1 in each lane whose q/p has moved too far from that of the rates, and else 0."""
    change = abs(reference.parameters[QOP] - rates.qop)
    return where(change > MAX_QOP_CHANGE * abs(rates.qop), 1.0, 0.0)


@formula
def renew_rates(
    rates: MaterialRates,
    reference: ReferenceTrackLanes,
    material: MaterialConstants,
    species: Species,
) -> MaterialRates:
    """Computes the rates anew in the outdated lanes alone, so that no track depends on another."""
    renewed: MaterialRates = where(
        are_outdated(rates, reference) > 0,
        material_rates(material, species, reference.parameters[QOP]),
        rates,
    )
    return renewed


def _cross_slab(
    reference: ReferenceTrackLanes,
    rates: MaterialRates,
    path: Real,
    whole_path: Real,
    lever_fraction: Real,
) -> tuple[ReferenceTrackLanes, SlabLanes]:
    """Applies the mean energy loss over `path`. Returns the track and the effects of the slab.

    The slab is part of an unbroken `whole_path`, which sets Highland's logarithm and the width of
    the straggling. `lever_fraction` is the lever arm of a kink here, over that of a kink at the
    latest hit.

    With the rate g = d(q/p)/ds and its derivative g′ by q/p, the path s adds g s (1 + g′ s/2) to
    q/p, to second order. The derivative of the new q/p by the old is 1 + g′ s.
    """
    change_by_qop, slopes = rates.qop_change_by_qop * path, reference.parameters[SLOPES]
    qop = reference.parameters[QOP] + rates.qop_change * path * (1 + change_by_qop / 2)
    scattering_variance = (
        rates.scattering_rate * path * interactions.highland_factor(rates.log_argument * whole_path)
    )
    core = interactions.core_factor_from_terms(
        rates.ionisation_fraction, rates.core_rate, whole_path
    )
    qop_variance = rates.qop_variance * path * core
    after_slab = reference._replace(
        parameters=vector(reference.parameters[POSITION_AND_SLOPES], qop),
        equivalent_kink_variance=reference.equivalent_kink_variance
        + scattering_variance * lever_fraction**2,
        error_ratio=maximum(reference.error_ratio, rates.relative_loss * path / MAX_RELATIVE_LOSS),
    )
    return after_slab, SlabLanes(slopes, scattering_variance, qop_variance, 1 + change_by_qop)


@formula
def cross_plane(
    reference: ReferenceTrackLanes,
    lanes: StationLanes,
    rates: MaterialRates,
    k: Real,
    start: TrackStartLanes,
) -> tuple[ReferenceTrackLanes, SlabLanes]:
    """Crosses the material of station k. Returns the track and the effects of the slab.

    The path is the thickness over the cosine of incidence. The material of a track's last station
    does not count, since no hit follows it.
    """
    direction = vector(reference.parameters[SLOPES], 1.0)
    path = lanes.thickness * np.sqrt(direction @ direction) / abs(lanes.axes[W] @ direction)
    path = where((lanes.crosses_plane > 0) & (k < start.last_station), path, 0.0)
    # Scattering at a hole is left out of `equivalent_kink_variance`, which makes the test of
    # accuracy in `move_onto_hit` only stricter.
    lever_fraction = where(lanes.weight[U] > 0, 1.0, 0.0)
    return _cross_slab(reference, rates, path, path, lever_fraction)


@formula
def gap_lengths(reference: ReferenceTrackLanes, lanes: StationLanes) -> tuple[Real, Real, Real]:
    """Returns −Δz, Δz and the length of the chord, for the gap before a station.

    −Δz is here because a kernel cannot negate lanes outside a formula. Off the track, the station's
    position means nothing, and all three are 0.
    """
    dz = _dz_to(reference, lanes)
    transverse = lanes.position[X_AND_Y] - reference.parameters[LOCAL_POSITION]
    return -dz, dz, where(dz > 0, np.sqrt(dz * dz + transverse @ transverse), 0.0)


@formula
def cross_half_gap(
    reference: ReferenceTrackLanes,
    rates: MaterialRates,
    dz_from_far_end: Real,
    gap_path: Real,
    medium_fraction: Real,
) -> tuple[ReferenceTrackLanes, HalfGapLanes]:
    """Applies half of a gap's medium to a track that is at one end of the gap.

    The medium acts at the nearer of the two Gauss-Legendre points. Kinks at those two give the
    same covariance of position and slope as continuous scattering does. `dz_from_far_end` is the
    track's z less that of the gap's other end, so it is −Δz at the entry and +Δz at the exit.
    `gap_path` is the path through the whole gap, which is `medium_fraction` of the unbroken medium.
    """
    near, far = GAUSS_POINTS
    lever_arm, slopes = dz_from_far_end * near, reference.parameters[SLOPES]
    is_at_entry = dz_from_far_end < 0
    # These are distances along z to the gap's exit.
    kink_to_exit = where(is_at_entry, far, near) * abs(dz_from_far_end)
    # At the entry, the maximum is the gap's length. At the exit it is TINY_LENGTH, which stands for
    # 0 but keeps the division below defined.
    track_to_exit = maximum(-dz_from_far_end, TINY_LENGTH)
    hit_to_exit = reference.dz_since_hit + track_to_exit
    lever_fraction = kink_to_exit / hit_to_exit
    after_slab, slab = _cross_slab(
        reference, rates, gap_path / 2, gap_path / medium_fraction, lever_fraction
    )
    deflection_by_qop = slope_derivative(slopes, reference.b_field) * (
        CURVATURE_CONSTANT * lever_arm
    )
    return after_slab, HalfGapLanes(
        slab.slopes,
        slab.scattering_variance,
        slab.qop_variance,
        slab.qop_by_qop,
        lever_arm,
        deflection_by_qop,
    )
