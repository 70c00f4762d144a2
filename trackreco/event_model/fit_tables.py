"""The tables that both fitting engines take and give, and their common tests of a result."""

from typing import NamedTuple

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import PARAMETER_NAMES, QOP, STATE_DIMENSION
from trackreco.core.particles import Species
from trackreco.event_model.events import MOMENTUM, POSITION, covariance_columns
from trackreco.event_model.hits import Hits
from trackreco.geometry.surfaces.planes import Plane
from trackreco.kalman.diffuse_filter import Solution
from trackreco.numerics.algebra import maximum, vector, where
from trackreco.numerics.arrays import FloatArray, IntArray, Matrix, Real, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import RecordArray
from trackreco.propagation.own_coordinates import own_to_free
from trackreco.propagation.parameters import (
    BoundParameters,
    FreeParameters,
)

# The columns of `track` that an engine writes, and all those that describe a fitted state.
ENGINE_COLUMNS = (*PARAMETER_NAMES, "dir", *covariance_columns(PARAMETER_NAMES), "chi2")
STATE_COLUMNS = (*ENGINE_COLUMNS, *POSITION, *MOMENTUM)
FIRST_GLOBAL_COLUMN = len(ENGINE_COLUMNS)  # Where position and momentum begin among those.
# The optional columns of `trackhit`.
RESIDUAL_COLUMNS = ("res_u", "res_v", "res_u_err", "res_v_err")
KINK_COLUMNS = ("kink_u", "kink_v", "kink_u_err", "kink_v_err")
ASSIGNMENT_COLUMNS = ("weight", "weight_left", "weight_right", "drift")

# [mm, mm, 1, 1, e/GeV] With a larger error than this, the hits do not measure a track parameter.
MAX_ERRORS = 1e3, 1e3, 10.0, 10.0, 100.0
MAX_RELATIVE_QOP_ERROR = 0.1  # With a larger one, the amount of scattering is uncertain too.
MIN_QOP = 1e-12  # [e/GeV] It keeps the momentum of a straight track finite.
DECLINED = -1  # The status of a track that no engine has fitted yet.
DEFERRED = -2  # That of one whose hits zigzag, so that another order is to be tried first.


class TracksToFit(NamedTuple):
    """The tracks to fit, as lists of hits. An entry of such a list is a track hit."""

    hits: Hits  # All hits of the events.
    offsets: IntArray  # Where each track's list begins, and where the last one ends.
    hit_rows: IntArray  # For each track hit, its row of `hits`. They are in order along the track.
    # Each track's origin hit or −1. It is empty if the detector has no origin sensor.
    origins: IntArray = np.zeros(0, np.int64)


class ParticleHypothesis(NamedTuple):
    """What a fit assumes about the particle."""

    species: Species  # Its mass and charge, and how material acts on it.
    stated_qop: float  # [e/GeV] The q/p at which the fit holds it, or 0 if q/p is fitted.


class FitResults(NamedTuple):
    """The results of fitting some tracks. The last four fields are empty unless they are wanted."""

    status: IntArray  # Each track's `Status`, or DECLINED.
    ndf: IntArray  # Its degrees of freedom.
    plane: IntArray  # The index of the plane on which its state is given, or −1.
    numbers: FloatArray  # A row for each of STATE_COLUMNS, and a column for each track.
    largest_turn: FloatArray  # [rad] That of its `TrackFit`. The vector engine leaves it at 0.
    residuals: FloatArray  # A row for each of RESIDUAL_COLUMNS, and a column for each track hit.
    # A row for each of ASSIGNMENT_COLUMNS, and a column for each track hit.
    assignments: FloatArray
    origin_weight: FloatArray  # The assignment probability of each track's origin hit.
    cost: FloatArray  # Each track's −2 ln L, up to a constant.


@kernel
def _find_first_planes(
    hit_planes: IntArray, offsets: IntArray, hit_rows: IntArray, first_planes: IntArray
) -> None:
    """Writes the plane of each track's first hit, or NONE for a track without hits."""
    for track in range(len(first_planes)):
        has_hits = offsets[track + 1] > offsets[track]
        first_planes[track] = hit_planes[hit_rows[offsets[track]]] if has_hits else NONE


def empty_results(
    tracks: TracksToFit, residuals: bool = False, assignments: bool = False, cost: bool = False
) -> FitResults:
    """Returns results in which every track is DECLINED, with the optional tables asked for."""
    count, track_hits = len(tracks.offsets) - 1, len(tracks.hit_rows)
    first_planes = np.empty(count, np.int64)
    _find_first_planes(tracks.hits.plane, tracks.offsets, tracks.hit_rows, first_planes)
    return FitResults(
        np.full(count, DECLINED, np.int32),
        np.zeros(count, np.int32),
        first_planes,
        np.empty((len(STATE_COLUMNS), count)),
        np.zeros(count),
        np.full((len(RESIDUAL_COLUMNS), track_hits if residuals else 0), np.nan),
        np.full((len(ASSIGNMENT_COLUMNS), track_hits if assignments else 0), np.nan),
        np.zeros(count if assignments else 0),
        np.full(count if cost else 0, np.inf),
    )


@formula
def fit_mask_of(hypothesis: ParticleHypothesis) -> Vector:
    """Returns 1 for each track parameter that is fitted, and 0 for a q/p that is stated."""
    return vector(np.ones(QOP), where(abs(hypothesis.stated_qop) > 0, 0.0, 1.0))


@formula
def fitted_parameter_count(fit_mask: Vector) -> Real:
    """Returns how many track parameters are fitted."""
    return fit_mask @ fit_mask


@formula
def is_determined(solution: Solution, min_pivot_ratio: Real) -> Real:
    """Returns whether the normal equations are regular, and all errors are within MAX_ERRORS."""
    determined = solution.pivot_ratio > min_pivot_ratio
    for variance, max_error in zip(np.diag(solution.covariance), MAX_ERRORS):
        determined &= variance < max_error**2
    return determined


@formula
def is_momentum_known(species: Species, qop: Real, qop_variance: Real) -> Real:
    """Returns whether q/p is known well enough for material effects, by the fit or as stated."""
    is_measured = qop_variance < (MAX_RELATIVE_QOP_ERROR * qop) ** 2
    is_stated = species.max_qop <= species.min_qop  # A stated momentum makes both limits equal.
    return is_measured | is_stated


@formula
def engine_column_values(bound: BoundParameters, covariance: Matrix, chi2: Real) -> Vector:
    """Returns the values of ENGINE_COLUMNS. A χ² that rounding has made negative becomes 0."""
    lower_triangle = covariance[np.tril_indices(STATE_DIMENSION)]
    return vector(bound.parameters, bound.w_sign, lower_triangle, maximum(chi2, 0.0))


@formula
def position_and_momentum(free: FreeParameters, charge: Real) -> Vector:
    """Returns x, y, z in mm and px, py, pz in GeV, for a particle with this size of charge.

    The momentum is `charge` / |q/p|, with |q/p| held at MIN_QOP or more.
    """
    return vector(free.position, free.direction * (charge / maximum(abs(free.qop), MIN_QOP)))


@kernel
def complete_results(
    planes: RecordArray[Plane], charge: float, chosen: IntArray, results: FitResults
) -> None:
    """Completes `results.numbers` for the tracks whose indices are `chosen`.

    A good track gets its position and momentum, from the ENGINE_COLUMNS that its fit has written.
    Any other gets NaN in all rows. `charge` is the magnitude of the particle's charge.
    """
    numbers = results.numbers
    for track in chosen:
        if results.status[track] != Status.GOOD:
            for row in range(len(numbers)):
                numbers[row, track] = np.nan
            continue
        # ENGINE_COLUMNS begin with the track parameters, and then "dir", which is the w_sign.
        u, v, du, dv, qop, w_sign = numbers[: STATE_DIMENSION + 1, track]
        own = BoundParameters((u, v, du, dv, qop), w_sign)
        free = own_to_free(planes, results.plane[track], own)
        for row, value in enumerate(position_and_momentum(free, charge)):
            numbers[FIRST_GLOBAL_COLUMN + row, track] = value
