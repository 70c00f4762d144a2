"""Whole Kalman fits of the automaton's tracks, for the choices that triplets are too coarse for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trackreco.core.indices import LOCAL_POSITION, QOP, SLOPES, STATE_DIMENSION, W
from trackreco.event_model.fit_tables import (
    STATE_COLUMNS,
    ParticleHypothesis,
    TracksToFit,
    empty_results,
)
from trackreco.event_model.hits import Hits
from trackreco.finding.seeding.space_points import SpacePoint
from trackreco.finding.seeding.triplet_fit import TargetPoint, doublet_from_target
from trackreco.fitting.fitters.vector.engine import fit_vector
from trackreco.fitting.fitters.vector.station_table import StationTable
from trackreco.fitting.initial.triplet_curvature import Chord, kink_between
from trackreco.geometry.surfaces.planes import Plane, to_local
from trackreco.kalman.gain_matrix import Estimate
from trackreco.numerics.algebra import invert
from trackreco.numerics.arrays import FloatArray, IntArray, Real
from trackreco.numerics.formula import formula, load, scratch
from trackreco.numerics.jagged import NONE, offsets_from_counts
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import Record, RecordArray, StateMatrix, StateVector
from trackreco.propagation.material.interactions import HIGHLAND_ENERGY

# A track that misses the target pays no more than this. It is 2 ln of the odds of a primary, 6 to
# 1, times the area over which secondaries spread in units of the errors, which is some thousand.
MAX_TARGET_CHI2 = 18.0
POINTING_BEND_ERROR = 0.02  # The error of the turn since the target, as a share of it.
TAIL_DEGREES = 12.0  # The ν of Student's distribution. It is empirical, and 6 to 40 serve as well.
FIRST_COVARIANCE, CHI2 = STATE_COLUMNS.index("cov_u_u"), STATE_COLUMNS.index("chi2")


class TargetPointing(NamedTuple):
    """What it takes to tell how well a fitted track points at the target."""

    targets: RecordArray[TargetPoint]  # The target, as one record.
    planes: RecordArray[Plane]  # In the frame of the stack.
    points: RecordArray[SpacePoint]  # Indexed by hit.
    x_over_x0: FloatArray  # For each station, the material before it that scatters into its slopes.


class _FittedState(Record):
    """The result of a fit, on the plane of the first hit."""

    state: StateVector  # The track parameters.
    covariance: StateMatrix  # Their covariance.


@formula
def _target_chi2(
    target: TargetPoint, plane: Plane, first: SpacePoint, fitted: Estimate, x_over_x0: Real
) -> Real:
    """Returns the χ² between the fitted slopes at a track's first hit and those of a primary.

    A primary has the slopes t of the chord from the target, which lies at the distance h from the
    plane, plus the turn b · q/p between a chord and the tangent at its end. The residual is

        r = (du/dw, dv/dw) − t − b · q/p,    with    ∂t/∂(u, v) = 1/h.

    Its covariance is that of the fit and of the target, with the scattering on the way and the
    error of this model of the turn.
    """
    line, qop = doublet_from_target(target, first).chord, fitted.state[QOP]
    kink = kink_between(line, Chord(line.direction, 0.0, line.b_end, line.b_end))
    start = to_local(plane, target.position)
    height, chord_slopes = -start[W], (start[:W] - fitted.state[LOCAL_POSITION]) / start[W]
    direction, turn_per_qop = plane.axes @ line.direction, plane.axes @ kink.turn_per_qop
    tangent = direction + turn_per_qop * qop
    bend = (turn_per_qop[:W] - direction[:W] / direction[W] * turn_per_qop[W]) / tangent[W]
    residual = fitted.state[SLOPES] - chord_slopes - bend * qop
    jacobian = np.hstack([-np.eye(2) / height, np.eye(2), -bend[:, None]])
    starts = target.errors @ plane.axes.T
    by_start = (starts[:, :W] - np.outer(starts[:, W], chord_slopes)) / height
    covariance = (
        jacobian @ fitted.covariance @ jacobian.T
        + by_start.T @ by_start
        + np.outer(bend, bend) * (POINTING_BEND_ERROR * qop) ** 2
        + np.eye(2) * ((HIGHLAND_ENERGY * qop) ** 2 * x_over_x0)
    )
    return residual @ invert(covariance)[0] @ residual


@kernel
def _add_target_chi2(
    pointing: TargetPointing, tracks: TracksToFit, numbers: FloatArray, chi2: FloatArray
) -> None:
    """Adds the χ² of each track's pointing, up to MAX_TARGET_CHI2, from the fit's `numbers`."""
    fitted = scratch(_FittedState)
    for track in range(len(chi2)):
        column = FIRST_COVARIANCE  # The lower triangle follows, row by row.
        for i in range(STATE_DIMENSION):
            fitted.state[i] = numbers[i, track]
            for j in range(i + 1):
                fitted.covariance[i, j] = fitted.covariance[j, i] = numbers[column, track]
                column += 1
        hit = tracks.hit_rows[tracks.offsets[track]]
        first, plane = pointing.points[hit], pointing.planes[tracks.hits.plane[hit]]
        x_over_x0 = pointing.x_over_x0[first.layer % len(pointing.x_over_x0)]
        estimate = Estimate(load(fitted.state), load(fitted.covariance))
        own = _target_chi2(pointing.targets[0], plane, first, estimate, x_over_x0)
        chi2[track] += own if 0 <= own < MAX_TARGET_CHI2 else MAX_TARGET_CHI2  # Also for NaN.


class CaRefitter(NamedTuple):
    """Fits tracks with the vector engine. Each is a row with a hit or NONE for each station."""

    station_table: StationTable  # The vector engine's description of the stack.
    hits: Hits  # The hits, in the order of their space points.
    hypothesis: ParticleHypothesis  # The particle that is assumed.
    pointing: TargetPointing | None  # It is None if there is no target.

    def chi2(self, track_hits: IntArray) -> FloatArray:
        """Returns the χ² of each track."""
        return np.array(self._fit(track_hits)[1][CHI2])

    def cost(self, track_hits: IntArray) -> FloatArray:
        """Returns −2 ln L of each track, up to a constant for each number of hits.

        A slow proton or a hard scatter has more noise than the fit assumes, and its χ² would
        decide every dispute. So L is Student's, whose scale is not known exactly:

            (ndf + ν) ln(1 + χ²/ν),    with ν = TAIL_DEGREES.

        The χ² of its pointing to the target adds to that.
        """
        tracks, numbers = self._fit(track_hits)
        ndf = 2 * np.diff(tracks.offsets) - STATE_DIMENSION + (self.hypothesis.stated_qop != 0)
        # Rounding can make a χ² negative.
        cost = (ndf + TAIL_DEGREES) * np.log1p(np.abs(numbers[CHI2]) / TAIL_DEGREES)
        if self.pointing is not None:
            _add_target_chi2(self.pointing, tracks, numbers, cost)
        return np.array(cost)

    def _fit(self, track_hits: IntArray) -> tuple[TracksToFit, FloatArray]:
        """Returns the tracks, and the `numbers` of their `FitResults`.

        Those of a track that the vector engine declines are still good enough to compare.
        """
        has_hit = track_hits != NONE
        tracks = TracksToFit(
            self.hits, offsets_from_counts(has_hit.sum(axis=1)), track_hits[has_hit]
        )
        results = empty_results(tracks)
        fit_vector(self.station_table, tracks, self.hypothesis, np.arange(len(track_hits)), results)
        return tracks, results.numbers


def change_in(
    measure: Callable[[IntArray], FloatArray],
    track_hits: IntArray,
    replaced: IntArray,
    variants: IntArray,
) -> FloatArray:
    """Returns the χ² or the cost of each variant, less that of the tracks which it would replace.

    `replaced` holds indices into `track_hits`: one for each variant, or several such rows. Each of
    those tracks is fitted only once.
    """
    distinct, place = np.unique(replaced, return_inverse=True)
    values = measure(np.concatenate([track_hits[distinct], variants]))
    replaced_values = np.atleast_2d(values[place.reshape(replaced.shape)]).sum(axis=0)
    return np.array(values[len(distinct) :] - replaced_values)
