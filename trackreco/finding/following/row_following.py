"""A light Kalman filter that follows a track across pad rows, and takes the best hit on each.

Each transport is one helix step in the field at its start, and sees no planes in between. The mean
energy loss is left out, and process noise in q/p stands for it. Whichever way the filter goes, its
parameters are those of a track that runs outward.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import DU, DV, QOP, SLOPES, STATE_DIMENSION, U, V
from trackreco.event_model.hits import position_variances
from trackreco.finding.following.context import MEASURES_V
from trackreco.finding.hit_index import HitIndex, columns_near, hits_near
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.fields.kinds import Magnet
from trackreco.geometry.layers.sectors import PadRow
from trackreco.geometry.surfaces.planes import Plane, distance_outside_bounds, to_global
from trackreco.kalman.gain_matrix import (
    Estimate,
    predict,
    predicted_chi2,
    search_window,
    update_with_position,
)
from trackreco.numerics.algebra import maximum, minimum, vector
from trackreco.numerics.arrays import FloatArray, IntArray, Real, Vector
from trackreco.numerics.formula import formula, store
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine, subroutine
from trackreco.numerics.records import Record, RecordArray, StateMatrix, StateVector
from trackreco.propagation.helix_step import helix_step
from trackreco.propagation.material.interactions import HIGHLAND_ENERGY
from trackreco.propagation.material.surface_material import slope_process_noise
from trackreco.propagation.parameters import BoundParameters, FreeParameters, free_to_bound

# [GeV] Nothing tells the particle, and all but slow protons scatter less than one of this mass.
ASSUMED_MASS = 0.6
MAX_QOP2 = 1e4  # [1/GeV²] The process noise takes no larger (q/p)².
MAX_QOP2_FOR_BETA = 40.0  # [1/GeV²] And 1/β² takes none larger than this.
HIGHLAND_LOG_FACTOR = 0.7  # It stands for (1 + 0.038 ln(x/X₀))² in Highland's formula.
BETHE_BRACKET = 16.0  # dE/dx is taken as this times ξ/β².
LOSS_LENGTH = 2000.0  # [mm] Over this path, the process noise in q/p equals the mean energy loss.
INVERSE_WEAK_FIELD2 = 1e6  # [1/T²] 1/B² for 1 mT, below which that process noise fades out.
MAX_HIT_CHI2 = 15.0  # The cut on the predicted χ² of a hit.
# In a large window, a hit may well be there by chance. So it is taken only if the product of the
# window's half widths is below this times the sum of the row's `max_variances` in u and v.
MAX_WINDOW_AREA = 8 * MAX_HIT_CHI2
MAX_SLOPE = 6.0  # A track is lost if du/dw or dv/dw gets steeper than this.
MAX_HOLES = 5  # Following ends after so many holes since the last hit.
MAX_ROWS_OUTSIDE = 10  # Following within a sector ends after passing beside more rows than this.
# The starting errors: of u and v in units of the hit's, of the slopes t in units of 1 + t², and of
# q/p in 1/GeV.
START_ERRORS = 3.0, 3.0, 0.2, 0.2, 3.0
STATED_QOP_SCALE = 1e9  # [GeV] Any q/p that is stated is larger than the inverse of this.
CHORD_HITS = 6  # The starting direction points from the first hit to the one so many further on.


class RowEstimate(Record):
    """The filter's estimate of a track on one pad row."""

    state: StateVector  # [mm, mm, 1, 1, 1/GeV] The parameters u, v, du/dw, dv/dw and q/p.
    covariance: StateMatrix  # Their covariance matrix.
    plane: int  # The plane of the row.


class RowWorkspace(Record):
    """The estimates that following one track needs."""

    current: RowEstimate  # On the row that has been reached.
    at_last_hit: RowEstimate  # On the row of the last hit that was taken.
    ahead: RowEstimate  # Predicted on the next row.
    across_border: RowEstimate  # Predicted on the row beside that, in another sector.


class TpcContext(NamedTuple):
    """The detector and the hits, as the kernels of the TPC tracker need them."""

    planes: RecordArray[Plane]  # All planes of the detector.
    rows: RecordArray[PadRow]  # One for each plane.
    magnet: Magnet  # The magnetic field.
    hit_index: HitIndex  # The hits, and which of them are taken.
    max_variances: FloatArray  # [mm²] For each plane, the largest variances of its hits in u and v.
    stated_qop: float  # [1/GeV] The q/p that the settings state, or 0 if it is to be measured.


@formula
def _predict(
    estimate: RowEstimate, start: Plane, row: PadRow, goal: Plane, b_field: Vector
) -> Estimate:
    """Returns the estimate on the `goal` plane. `row` belongs to the `start` plane.

    Let s be the path, and Q the mean square of q/p, its error included, up to MAX_QOP2. Then
    1/β² = 1 + m² Q, in which Q is at most MAX_QOP2_FOR_BETA. The process noise is:

    - in the direction, Highland's θ² = 0.7 (13.6 MeV)² Q (x/X₀) / β², for the gas and the `start`;
    - in q/p, (Q (dE/dx) / β)² · LOSS_LENGTH · |s|, in which the first factor is |d(q/p)/ds|², and
      dE/dx = BETHE_BRACKET ξ/β². Below a field B of 1 mT, it is multiplied by (B / 1 mT)².
    """
    step = helix_step(start, BoundParameters(estimate.state, row.w_sign), goal, b_field)
    # A formula is traced, so the elements that are written here are expressions and not floats.
    process_noise = np.zeros((STATE_DIMENSION, STATE_DIMENSION), dtype=object)
    qop2 = minimum(estimate.state[QOP] ** 2 + estimate.covariance[QOP, QOP], MAX_QOP2)
    inverse_beta2 = 1 + ASSUMED_MASS**2 * minimum(qop2, MAX_QOP2_FOR_BETA)
    x_over_x0 = abs(step.path) * row.inverse_x0 + start.thickness * start.material.inverse_x0
    angle_variance = HIGHLAND_LOG_FACTOR * HIGHLAND_ENERGY**2 * qop2 * inverse_beta2 * x_over_x0
    process_noise[SLOPES, SLOPES] = slope_process_noise(step.parameters[SLOPES], angle_variance)
    qop2_loss_rate = BETHE_BRACKET * row.xi * inverse_beta2 * qop2  # Q dE/dx.
    qop_variance = qop2_loss_rate**2 * inverse_beta2 * LOSS_LENGTH * abs(step.path)
    process_noise[QOP, QOP] = qop_variance * minimum(b_field @ b_field * INVERSE_WEAK_FIELD2, 1.0)
    return predict(estimate, step.parameters, step.jacobian, process_noise)


@subroutine
def _store_prediction(
    magnet: Magnet,
    start: Plane,
    row: PadRow,
    goal: Plane,
    estimate: RowEstimate,
    prediction: RowEstimate,
) -> None:
    """Looks up the field, and writes the parameters and covariance on the `goal` plane."""
    b_field = field_at(magnet, to_global(start, estimate.state[U], estimate.state[V])).b_field
    store(prediction, _predict(estimate, start, row, goal, b_field))


@routine
def predict_on_row(
    tpc: TpcContext, estimate: RowEstimate, plane: int, prediction: RowEstimate
) -> bool:
    """Writes the estimate on another plane to `prediction`, which may be the estimate itself.

    Returns whether the track gets there, with slopes that are not too steep. If it does not get
    there, the slopes are NaN, and fail that test. The `prediction` is overwritten in any case.
    """
    planes, start = tpc.planes, estimate.plane
    _store_prediction(
        tpc.magnet, planes[start], tpc.rows[start], planes[plane], estimate, prediction
    )
    prediction.plane = plane
    return bool(abs(prediction.state[DU]) < MAX_SLOPE and abs(prediction.state[DV]) < MAX_SLOPE)


@routine
def hit_chi2(tpc: TpcContext, prediction: RowEstimate, hit: int) -> tuple[float, float]:
    """Returns the predicted χ² of a hit on this row, and det 2πR for its residual covariance."""
    hits = tpc.hit_index.hits
    position, hit_variances = (hits.u[hit], hits.v[hit]), position_variances(hits, tpc.planes, hit)
    return predicted_chi2(prediction, position, hit_variances, MEASURES_V)


@routine
def update_with_hit(tpc: TpcContext, estimate: RowEstimate, hit: int) -> None:
    """Updates an estimate in place, with a hit on its row."""
    hits = tpc.hit_index.hits
    position, hit_variances = (hits.u[hit], hits.v[hit]), position_variances(hits, tpc.planes, hit)
    store(estimate, update_with_position(estimate, position, hit_variances, MEASURES_V))


@formula
def _estimate_along_chord(
    plane: Plane, end_plane: Plane, position: Vector, end: Vector, hit_variances: Vector, qop: Real
) -> Estimate:
    """Returns a track at a hit that points to a second hit, with the wide START_ERRORS.

    `position` and `end` are the u and v of the two hits, each on its plane. A stated q/p, which is
    any but 0, gets no error.
    """
    point = to_global(plane, *position)
    free = FreeParameters(point, to_global(end_plane, *end) - point, qop)
    parameters = free_to_bound(plane, free).parameters
    slope_units = 1 + parameters[SLOPES] ** 2
    qop_unit = maximum(1 - STATED_QOP_SCALE * abs(qop), 0.0)  # 1 if `qop` is 0, and else 0.
    error_units = vector(np.sqrt(hit_variances), slope_units, qop_unit)
    return Estimate(parameters, np.diag((error_units * START_ERRORS) ** 2))


@routine
def start_estimate(tpc: TpcContext, track_hits: IntArray, estimate: RowEstimate) -> None:
    """Starts an estimate on the first of two or more hits, and along them. It filters none yet."""
    hits, planes = tpc.hit_index.hits, tpc.planes
    first, other = track_hits[0], track_hits[min(CHORD_HITS, len(track_hits) - 1)]
    estimate.plane = hits.plane[first]
    started = _estimate_along_chord(
        planes[estimate.plane],
        planes[hits.plane[other]],
        (hits.u[first], hits.v[first]),
        (hits.u[other], hits.v[other]),
        position_variances(hits, planes, first),
        tpc.stated_qop,
    )
    store(estimate, started)


@routine
def filter_hit(tpc: TpcContext, estimate: RowEstimate, hit: int) -> float:
    """Moves an estimate to a hit's row, and updates it with the hit, however badly that fits.

    Returns the predicted χ², or ∞ if the track is lost. The estimate is then of no use.
    """
    plane = tpc.hit_index.hits.plane[hit]
    if plane != estimate.plane and not predict_on_row(tpc, estimate, plane, estimate):
        return np.inf
    chi2 = hit_chi2(tpc, estimate, hit)[0]
    update_with_hit(tpc, estimate, hit)
    return float(chi2 if chi2 < np.inf else np.inf)  # NaN counts as lost.


@routine
def window_half_widths(tpc: TpcContext, prediction: RowEstimate) -> tuple[float, float]:
    """Returns how far in u and v a hit can be from the prediction, and still pass the χ² cut."""
    return search_window(prediction, tpc.max_variances[prediction.plane], MAX_HIT_CHI2)


@routine
def _best_hit(
    tpc: TpcContext, event: int, prediction: RowEstimate, only_free: bool
) -> tuple[int, float]:
    """Returns the hit of lowest χ² on the prediction's row and that χ², or NONE and the cut."""
    hit_index, best, lowest_chi2 = tpc.hit_index, NONE, MAX_HIT_CHI2
    patch = hit_index.patches[event, prediction.plane]
    half_u, half_v = window_half_widths(tpc, prediction)
    for column in columns_near(patch, prediction.state[U], half_u):
        for hit in hits_near(hit_index, patch, column, prediction.state[V], half_v):
            is_near = abs(hit_index.hits.v[hit] - prediction.state[V]) < half_v
            if is_near and not (only_free and hit_index.taken[hit]):
                chi2 = hit_chi2(tpc, prediction, hit)[0]
                if chi2 < lowest_chi2:
                    best, lowest_chi2 = hit, chi2
    return int(best), lowest_chi2


@routine
def distance_outside_row(tpc: TpcContext, estimate: RowEstimate) -> float:
    """Returns about how many mm a track passes outside its row. Inside, that is negative."""
    return float(
        distance_outside_bounds(tpc.planes[estimate.plane], estimate.state[U], estimate.state[V])
    )


@routine
def row_across_border(tpc: TpcContext, prediction: RowEstimate, axis: int) -> int:
    """Returns the row of the next sector along U or V if the window reaches that edge, or NONE."""
    to_edge = tpc.planes[prediction.plane].half_size[axis] - abs(prediction.state[axis])
    reaches_edge = to_edge < window_half_widths(tpc, prediction)[axis]
    edge = 1 if prediction.state[axis] > 0 else 0  # The high edge, or the low one.
    return int(tpc.rows[prediction.plane].across_border[axis, edge] if reaches_edge else NONE)


@routine
def _best_hit_of_any_sector(
    tpc: TpcContext, event: int, workspace: RowWorkspace, hit: int, chi2: float
) -> int:
    """Returns the best of this hit, which may be NONE, and the free hits across the borders.

    `hit` and `chi2` are what `_best_hit` gave for `workspace.ahead`. That prediction moves to the
    row of the best hit, or if there is none, to the row that the track passes furthest inside.
    """
    ahead, across = workspace.ahead, workspace.across_border
    only_free = True
    for axis in range(2):  # U and V.
        plane = row_across_border(tpc, ahead, axis)
        if plane != NONE and predict_on_row(tpc, workspace.current, plane, across):
            other_hit, other_chi2 = _best_hit(tpc, event, across, only_free)
            if other_chi2 < chi2 or (
                hit == NONE and distance_outside_row(tpc, across) < distance_outside_row(tpc, ahead)
            ):
                workspace.ahead, hit, chi2 = across, other_hit, other_chi2
    return hit


@routine
def follow_rows(
    tpc: TpcContext,
    event: int,
    direction: int,
    crosses_borders: bool,
    workspace: RowWorkspace,
    track_hits: IntArray,
    hit_count: int,
) -> tuple[int, bool]:
    """Follows `workspace.current` INWARD or OUTWARD, and appends the hits that it finds.

    `track_hits` holds `hit_count` hits at first. The track may use any hit of its own sector, or if
    it `crosses_borders`, the free hits of all sectors. It marks none as taken.
    `workspace.at_last_hit` ends on the last hit. Returns the new number of hits, and whether the
    track ended for lack of rows, and not by holes, by being lost, or by filling `track_hits`.
    """
    current, ahead = workspace.current, workspace.ahead
    workspace.at_last_hit = current
    holes, rows_outside = 0, 0  # The rows since the last hit that it has passed inside, and beside.
    only_free = crosses_borders
    while hit_count < len(track_hits) and holes < MAX_HOLES:
        plane = tpc.rows[current.plane].next_row[direction]
        if plane == NONE or (rows_outside > MAX_ROWS_OUTSIDE and not crosses_borders):
            return hit_count, True
        if not predict_on_row(tpc, current, plane, ahead):
            break
        hit, chi2 = _best_hit(tpc, event, ahead, only_free)
        if crosses_borders:
            hit = _best_hit_of_any_sector(tpc, event, workspace, hit, chi2)
        workspace.current = ahead  # This copies the record, which `current` is a view of.
        half_u, half_v = window_half_widths(tpc, current)
        if (
            hit != NONE
            and half_u * half_v < MAX_WINDOW_AREA * tpc.max_variances[current.plane].sum()
        ):
            update_with_hit(tpc, current, hit)
            workspace.at_last_hit, track_hits[hit_count] = current, hit
            hit_count, holes, rows_outside = hit_count + 1, 0, 0
        elif distance_outside_row(tpc, current) < 0:
            holes += 1
        else:
            rows_outside += 1
    return hit_count, False
