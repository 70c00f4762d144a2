"""What the hits of one layer say about a track candidate of the drift-chamber finder.

A candidate has the five track parameters on the middle layer of a chamber, and 1/β as a sixth. That
is fitted too, because the drift times of a slow particle all start late. The Kalman filter stays on
the middle layer, and the hits of the other layers measure the candidate's projection onto them.

A wire hit is a measurement of u on one side of its wire. For a drift distance d and a slope t,

    u = wire ∓ d √(1 + t²),    with − for the side LEFT and + for RIGHT.
"""

from typing import Annotated, NamedTuple

import numpy as np

from trackreco.core.indices import DU, QOP, STATE_DIMENSION, U, V, W
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.event_model.hits import Hits, position_variances
from trackreco.geometry.detector import Detector
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.sensors.wires import cell_half_span, drift_reading
from trackreco.geometry.surfaces.planes import Plane, to_global, to_local
from trackreco.numerics.algebra import symmetric, vector
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray, Matrix, Real, Vector
from trackreco.numerics.autodiff import differentiate
from trackreco.numerics.formula import formula, load
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Matrix3, Record, StateMatrix, StateVector, Vector3, stored
from trackreco.propagation.parameters import BoundParameters, bound_to_free, parabolic_step

INVERSE_BETA = STATE_DIMENSION  # The index of 1/β among a candidate's parameters.
SEGMENT_DIMENSION = STATE_DIMENSION + 1  # The number of those parameters.
WINDOW_SIGMAS = 3.5  # The half width of a search window, in errors. It is empirical.

_UNIT_ROWS = np.eye(SEGMENT_DIMENSION)  # Row k measures parameter k.


class SortedHits(NamedTuple):
    """The hits of some events, sorted for a binary search, and what the finder notes about each."""

    hits: Hits  # They are sorted by key, and then by u.
    keys: IntArray  # For each hit, its event times the number of planes, plus its plane.
    taken: BoolArray  # Whether a track has the hit. The other hits are free.
    density: FloatArray  # [1/mm, or 1/mm² for pixels] Of chance residuals, around each hit.


class SegmentEstimate(Record, state_size=SEGMENT_DIMENSION):
    """The estimate of a candidate on the middle layer of a chamber."""

    parameters: StateVector  # u, v, du/dw, dv/dw, q/p and 1/β.
    covariance: StateMatrix  # Their covariance C.


class LayerPrediction(Record):
    """The projection of a candidate onto one layer of its chamber."""

    parameters: Vector3  # u, v and du/dw in the frame of that layer.
    jacobian: Annotated[Matrix, stored(3, SEGMENT_DIMENSION)]  # H, their derivatives.
    cross_covariance: Annotated[Matrix, stored(3, SEGMENT_DIMENSION)]  # H C.
    covariance: Matrix3  # H C Hᵀ.


class PathPoint(Record):
    """A point that a candidate has passed, from which times of flight are continued."""

    position: Vector3  # [mm] In the global frame.
    path: float  # [mm] The path length from the source to it.


class HitResiduals(NamedTuple):
    """A hit, compared with a candidate's prediction."""

    residuals: Vector  # [mm] Those of u and v, or for a wire those of u on its LEFT and RIGHT.
    variances: Vector  # [mm²] The hit's own variance for each.
    shift_per_inverse_beta: Real  # [mm] How far the measured u moves towards the wire, per 1/β.


class SegmentUpdate(NamedTuple):
    """The result of a Kalman update of a candidate."""

    estimate: SegmentEstimate  # The updated estimate.
    chi2: Real  # The χ² of the predicted residual.
    variance: Real  # That residual's variance. For a pixel it is 2π times the determinant.


@routine
def load_estimate(record: SegmentEstimate) -> SegmentEstimate:
    """Returns a copy of the estimate that a record holds."""
    return SegmentEstimate(load(record.parameters), load(record.covariance))


@routine
def load_prediction(record: LayerPrediction) -> LayerPrediction:
    """Returns a copy of the prediction that a record holds."""
    return LayerPrediction(
        load(record.parameters),
        load(record.jacobian),
        load(record.cross_covariance),
        load(record.covariance),
    )


@formula
def predict_on_layer(
    middle: Plane, layer: Plane, estimate: SegmentEstimate, w_sign: Real, b_field: Vector
) -> LayerPrediction:
    """Projects an estimate from a chamber's middle layer onto another, by one parabolic step."""

    def project(parameters: Vector) -> Vector:
        """Returns u, v and du/dw on the layer."""
        free = bound_to_free(middle, BoundParameters(parameters[:STATE_DIMENSION], w_sign))
        # The step's length is that of a straight line to the layer's plane.
        cosine = free.direction @ layer.axes[W]
        free = parabolic_step(
            free, b_field, (layer.centre - free.position) @ layer.axes[W] / cosine
        )
        (u, v, _), (tu, _, tw) = to_local(layer, free.position), layer.axes @ free.direction
        return vector(u, v, tu / tw)

    projected, jacobian = differentiate(project, estimate.parameters)
    cross_covariance = jacobian @ symmetric(estimate.covariance)
    covariance = symmetric(cross_covariance @ jacobian.T)
    return LayerPrediction(projected, jacobian, cross_covariance, covariance)


@routine
def hits_in_window(
    sorted_hits: SortedHits, key: int, layer: Plane, prediction: LayerPrediction
) -> tuple[int, int]:
    """Returns the first and the stop of the hits with this key that the candidate may have made.

    The window covers the cells that it crosses, and WINDOW_SIGMAS errors more. That error adds the
    prediction's and twice the layer's resolution in quadrature.
    """
    u, _, slope = prediction.parameters
    cells = cell_half_span(layer, slope) if layer.kind == SensorKind.WIRE else 0.0
    reach = cells + WINDOW_SIGMAS * np.sqrt(prediction.covariance[U][U] + 4 * layer.sigma[U] ** 2)
    return _lower_bound(sorted_hits, key, u - reach), _lower_bound(sorted_hits, key, u + reach)


@routine
def _lower_bound(sorted_hits: SortedHits, key: int, u: float) -> int:
    """Returns the first hit that is not sorted before this key and u, by a binary search."""
    keys, low, high = sorted_hits.keys, 0, len(sorted_hits.keys)
    while low < high:
        middle = (low + high) // 2
        if keys[middle] < key or (keys[middle] == key and sorted_hits.hits.u[middle] < u):
            low = middle + 1
        else:
            high = middle
    return low


@routine
def hit_residuals(
    detector: Detector,
    hits: Hits,
    hit: int,
    prediction: LayerPrediction,
    inverse_beta: float,
    last_point: PathPoint,
) -> HitResiduals:
    """Returns the residuals of a hit, for a candidate with this prediction and 1/β.

    A wire's time, less the time of flight from the source, gives the drift distance d, unless the
    hit has that itself. For the drift speed s, the errors σd and σT of the hit's distance and time,
    and the error σ of the slope t, the variance of u is

        (σd² + s² σT²) (1 + t²) + d² σ² (t² + σ²/2) / (1 + t²).

    The second term is derived here, from d √(1 + t²) to second order in the error of t. Its part
    σ²/2 is exact only at t = 0, which is where it matters. A larger 1/β lengthens the flight by
    the time that light takes, and shortens d by s times that, which gives `shift_per_inverse_beta`.
    """
    layer, (u, v, _) = detector.planes[hits.plane[hit]], prediction.parameters
    variance_u, variance_v = position_variances(hits, detector.planes, hit)
    if layer.kind != SensorKind.WIRE:
        return HitResiduals((hits.u[hit] - u, hits.v[hit] - v), (variance_u, variance_v), 0.0)
    wire = hits.u[hit]
    in_cell, slope_variance, path = _constrain_to_cell(layer, prediction, wire, last_point.position)
    light_time = (last_point.path + path) / SPEED_OF_LIGHT
    time = hits.t[hit] - inverse_beta * light_time
    distance, speed = drift_reading(
        detector.drift_tables, layer, wire, hits.drift[hit], time, in_cell
    )
    secant2 = 1 + in_cell[DU] ** 2
    variance = (variance_u + (speed * layer.sigma_t) ** 2) * secant2
    variance += distance**2 * slope_variance * (in_cell[DU] ** 2 + slope_variance / 2) / secant2
    to_wire, along_u = wire - u, distance * np.sqrt(secant2)
    shift = speed * light_time * np.sqrt(secant2)
    return HitResiduals((to_wire - along_u, to_wire + along_u), (variance, variance), shift)


@formula
def _constrain_to_cell(
    layer: Plane, prediction: LayerPrediction, wire: Real, start: Vector
) -> tuple[Vector, Real, Real]:
    """Returns u, v and du/dw of a track that is in this wire's cell, and the variance of du/dw.

    It is a Kalman update with the wire as a measurement of u whose error is the pitch. The third
    result is the distance in mm from `start` to the track's place on the wire.
    """
    covariance = prediction.covariance
    gain = covariance[U] / (covariance[U, U] + layer.pitch**2)
    parameters = prediction.parameters + gain * (wire - prediction.parameters[U])
    chord = to_global(layer, wire, parameters[V]) - start
    # Rounding can make the difference negative.
    slope_variance = abs(covariance[DU, DU] - gain[DU] * covariance[U, DU])
    return parameters, slope_variance, np.sqrt(chord @ chord)


@routine
def update_with_hit(
    estimate: SegmentEstimate,
    layer: Plane,
    prediction: LayerPrediction,
    hit: HitResiduals,
    side: int,
) -> SegmentUpdate:
    """Updates an estimate with a hit. `side` is LEFT or RIGHT for a wire, and LEFT otherwise."""
    if layer.coordinates == 2:
        return _update_with_pixel(estimate, prediction, hit)
    # A larger 1/β moves the measured u towards the wire, which is as if the prediction moved the
    # other way. So the factor is −1 for LEFT (0), and +1 for RIGHT (1). Their variances are equal.
    shift = hit.shift_per_inverse_beta * (2 * side - 1)
    return _update_with_u(estimate, prediction, hit.residuals[side], hit.variances[U], shift)


def _update_scalar(
    estimate: SegmentEstimate, row: Vector, cross_covariance: Vector, residual: Real, variance: Real
) -> SegmentUpdate:
    """Updates an estimate with one measurement of row·parameters, within a formula.

    The caller has `cross_covariance` = C·row already. For the residual r and the measurement's
    variance V, the residual's variance is S = V + row·C·row, and the gain is K = C·row / S. The
    parameters then change by K r, and C by −K (C·row)ᵀ.
    """
    residual_variance = variance + row @ cross_covariance
    gain = cross_covariance / residual_variance
    covariance = symmetric(estimate.covariance - np.outer(gain, cross_covariance))
    updated = SegmentEstimate(estimate.parameters + gain * residual, covariance)
    return SegmentUpdate(updated, residual**2 / residual_variance, residual_variance)


@formula
def _update_with_u(
    estimate: SegmentEstimate,
    prediction: LayerPrediction,
    residual: Real,
    variance: Real,
    shift: Real,
) -> SegmentUpdate:
    """Updates an estimate with a strip or one side of a wire, which measures u + shift·(1/β).

    The residual is that at the estimate's own 1/β, so `shift` enters only the derivatives.
    """
    cross_covariance = (
        prediction.cross_covariance[U] + symmetric(estimate.covariance)[INVERSE_BETA] * shift
    )
    row = prediction.jacobian[U] + _UNIT_ROWS[INVERSE_BETA] * shift
    return _update_scalar(estimate, row, cross_covariance, residual, variance)


@formula
def _update_with_pixel(
    estimate: SegmentEstimate, prediction: LayerPrediction, hit: HitResiduals
) -> SegmentUpdate:
    """Updates an estimate with u, and then with v."""
    row_u, row_v, _ = prediction.jacobian
    after_u, chi2_u, variance_u = _update_scalar(
        estimate, row_u, prediction.cross_covariance[U], hit.residuals[U], hit.variances[U]
    )
    # The update with u has moved the predicted v, to first order by this row of H.
    residual_v = hit.residuals[V] - row_v @ (after_u.parameters - estimate.parameters)
    after_v, chi2_v, variance_v = _update_scalar(
        after_u, row_v, after_u.covariance @ row_v, residual_v, hit.variances[V]
    )
    return SegmentUpdate(after_v, chi2_u + chi2_v, 2 * np.pi * variance_u * variance_v)


@formula
def update_with_qop(estimate: SegmentEstimate, qop: Real, variance: Real) -> SegmentUpdate:
    """Updates an estimate as if q/p had been measured, with this variance."""
    cross_covariance = symmetric(estimate.covariance)[QOP]
    residual = qop - estimate.parameters[QOP]
    return _update_scalar(estimate, _UNIT_ROWS[QOP], cross_covariance, residual, variance)


@routine
def hit_score(result: SegmentUpdate, density: float) -> float:
    """Returns the ln of the odds that a hit comes from the track and not from chance.

    That is the Gaussian density of its residual over the `density` ρ of chance residuals:
    −½ [χ² + ln(2π S ρ²)], for the residual's variance S. For a pixel, `result.variance` is
    2π det S, with which the same expression is the density in two dimensions.
    """
    return float(-(result.chi2 + np.log(2 * np.pi * result.variance * density**2)) / 2)
