"""Sums the normal equations of the alignment parameters, with those of the tracks eliminated.

The measurements of one track have the residuals r, and a weight matrix W in which scattering
correlates them. Let H be their derivatives by the track's own parameters, C the covariance of its
fit, and A their derivatives by the alignment parameters. After that fit, the track adds

    Aᵀ W r  to the information vector,    Aᵀ (W − W H C Hᵀ W) A  to the information matrix.

The second term of the bracket removes whatever the track's own parameters can absorb. A track
whose χ² is far too large gets a lower weight in both sums.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import chdtri

from trackreco.alignment.bodies import RigidBodies
from trackreco.alignment.derivatives import correction_derivatives
from trackreco.core.indices import STATE_DIMENSION, U
from trackreco.event_model.timed_states import TimedState
from trackreco.event_model.track_states import FitBatch, TrackState
from trackreco.fitting.fitters.global_chi2 import fits_by_length, linear_model
from trackreco.fitting.fitters.timtrack.solver import ShiftConstraints, TimTrackSolver
from trackreco.fitting.trajectory.driver import GeneralEngine
from trackreco.geometry.sensors import double_ended_strips
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import Plane
from trackreco.kalman.constrained_updates import matvec, transposed
from trackreco.kalman.lagrange import solve_constrained
from trackreco.numerics.arrays import FloatArray
from trackreco.numerics.jagged import NONE
from trackreco.numerics.records import RecordArray, as_records

# A track has the weight 1/(1 + (χ²/cut)ⁿ).
HALF_WEIGHT_PROBABILITY = 1e-3  # The χ² probability of that cut.
WEIGHT_EXPONENT = 6  # The power n.

# Track states that hold linear measurements: the states themselves, or their twins with time.
LinearisedStates: TypeAlias = RecordArray[TrackState] | RecordArray[TimedState]


class _EliminatedTracks(NamedTuple):
    """Tracks of one length after their own fits, in units in which each measurement has σ = 1."""

    weighted_residuals: FloatArray  # W r, for each track.
    reduced_weight: FloatArray  # W − W H C Hᵀ W, for each track.
    chi2: FloatArray  # rᵀ W r, for each track.
    # The fitted parameters at each state, without the kinks of scattering. On a kinked track, a
    # stretched detector would fit better.
    parameters: FloatArray


def _eliminate_tracks(
    linearised: LinearisedStates, constraints: ShiftConstraints
) -> _EliminatedTracks:
    """Fits tracks by global least squares. `linearised` has a row of states for each track."""
    model = linear_model(linearised)
    weight = np.linalg.inv(model.covariance)
    weighted_design = weight @ model.design
    information_vector = matvec(transposed(weighted_design), model.residuals)
    information_matrix = transposed(model.design) @ weighted_design
    shift, covariance = solve_constrained(information_matrix, information_vector, *constraints)
    residuals = model.residuals - matvec(model.design, shift)
    weighted_residuals = matvec(weight, residuals)
    weight -= weighted_design @ covariance @ transposed(weighted_design)
    chi2 = (weighted_residuals * residuals).sum(axis=1)
    # These are the derivatives of each state's parameters by the track's own, without the kinks.
    by_start = model.sensitivity[..., : shift.shape[1]]
    parameters = model.parameters + (by_start @ shift[:, None, :, None])[..., 0]
    return _EliminatedTracks(weighted_residuals, weight, chi2, parameters)


def _edge_strip_shifts(states: RecordArray[TrackState], planes: RecordArray[Plane]) -> FloatArray:
    """Returns a shift of u for each hit on an outermost double-ended strip, and 0 for the others.

    Strip centres span less than the tracks that fill a plane to its edges, which would shrink every
    scale. Moving the two outer ones out by a twelfth of the pitch makes up for that.
    """
    shifts, on_strip = np.zeros(states.shape), states["hit"]["kind"] == SensorKind.DOUBLE_ENDED
    strip_fields = np.asarray(planes)[double_ended_strips.STRIP_FIELDS]
    own_planes = as_records(Plane, strip_fields[states["surface"]["plane"][on_strip]])
    u = states["hit"]["position"][on_strip, U]
    first_strip, last_strip = np.zeros(len(u)), double_ended_strips.strip_count(own_planes) - 1
    for outward, strip in (-1, first_strip), (1, last_strip):
        is_on_it = np.isclose(u, double_ended_strips.strip_centre(own_planes, strip))
        shifts[on_strip] += outward * is_on_it * own_planes["pitch"] / 12
    return shifts


class AlignmentEquations:
    """The normal equations for one step of the alignment parameters, summed over tracks."""

    def __init__(self, bodies: RigidBodies, planes: RecordArray[Plane], chi2_scale: float) -> None:
        """Starts empty sums, for the planes where they now are.

        `chi2_scale` is the factor by which a typical track's χ² is expected to be too large. It
        widens the cut on χ², so that all tracks have their full weight if it is infinite.
        """
        self.bodies, self.planes, self.chi2_scale = bodies, planes, chi2_scale
        self.plane_jacobians = bodies.plane_jacobians(planes)
        size = len(bodies.scales)
        self.information_matrix, self.information_vector = np.zeros((size, size)), np.zeros(size)
        self.hit_counts = np.zeros(len(bodies.names), np.int64)  # Those of each body.
        self._chi2_ratios: list[FloatArray] = [np.zeros(0)]
        self._track_weights: list[FloatArray] = [np.zeros(0)]

    @property
    def track_weights(self) -> FloatArray:
        """Returns the weight, from 0 to 1, of each track that has been added."""
        return np.concatenate(self._track_weights)

    @property
    def typical_chi2(self) -> float:
        """Returns the median over the tracks of χ², divided by the median that its ndf gives."""
        return float(np.median(np.concatenate(self._chi2_ratios)))

    def add_batch(self, engine: GeneralEngine, batch: FitBatch) -> None:
        """Adds the tracks of a batch that have degrees of freedom. All its fits must be good."""
        fits, states, fit_mask = batch.fits, batch.states, np.array(batch.fit_mask)
        # The measured coordinates before each state, each weighted by its assignment probability.
        coordinates_before = np.append(
            0, np.cumsum(np.nan_to_num(states["assignment"]["probabilities"]).sum(axis=1))
        )
        measurements = (
            coordinates_before[fits["stop"]]
            - coordinates_before[fits["first"]]
            + fits["timing"]["extra_ndf"]
        )
        ndf = np.rint(measurements) - fit_mask.sum()
        linearised: LinearisedStates
        if isinstance(solver := engine.method.solve, TimTrackSolver):
            # It gets a copy of the fits, because it counts their degrees of freedom anew.
            timed_states = solver.linearise_states(FitBatch(fits.copy(), states, batch.fit_mask))
            linearised = timed_states
            constraints = solver.constraints(
                fits, timed_states["reference"]["parameters"][fits["first"]]
            )
        else:
            linearised = states
            constraints = ShiftConstraints(  # The parameters that are not fitted stay as they are.
                np.tile(np.diag(1 - fit_mask), (len(fits), 1, 1)),
                np.zeros((len(fits), STATE_DIMENSION)),
            )
        for chosen, state_indices in fits_by_length(batch, ndf > 0):
            self._add_tracks(
                states[state_indices],
                linearised[state_indices],
                ShiftConstraints(constraints.rows[chosen], constraints.values[chosen]),
                ndf[chosen],
            )

    def _add_tracks(
        self,
        states: RecordArray[TrackState],
        linearised: LinearisedStates,
        constraints: ShiftConstraints,
        ndf: FloatArray,
    ) -> None:
        """Adds tracks of one length. The first two arguments have a row of states for each.

        In the sums, n is a track, k and l are its states, a and b are measurements of those, and i
        and j are the free parameters of their bodies.
        """
        linearised["measurement"]["values"][..., U] += _edge_strip_shifts(states, self.planes)
        tracks = _eliminate_tracks(linearised, constraints)
        # chdtri(ndf, P) is the χ² that is exceeded with the probability P.
        chi2_cut = self.chi2_scale * chdtri(ndf, HALF_WEIGHT_PROBABILITY)
        track_weight = 1 / (1 + (tracks.chi2 / chi2_cut) ** WEIGHT_EXPONENT)

        # The chain rule leads from the measurements through the track's parameters and the plane's
        # corrections to the body's parameters.
        body = np.where(
            states["hit"]["track_hit"] >= 0, self.bodies.of_plane[states["surface"]["plane"]], NONE
        )
        # The root of its weight puts a measurement in units of its σ.
        by_track = (
            np.sqrt(linearised["measurement"]["weights"])[..., None]
            * linearised["measurement"]["rows"]
        )
        by_track = by_track * (body != NONE)[..., None, None]
        by_plane = by_track @ correction_derivatives(tracks.parameters, states, self.planes)
        by_body = by_plane @ self.plane_jacobians[states["surface"]["plane"]]
        count, length, per_state, per_body = by_body.shape
        # The places of each state's body among the alignment parameters. A state without a body
        # has NONE, which is −1, and so adds its zeros to the last body.
        index = body[..., None] * per_body + np.arange(per_body)

        weighted_residuals = tracks.weighted_residuals.reshape(count, length, per_state)
        vector_terms = np.einsum("n,nka,nkai->nki", track_weight, weighted_residuals, by_body)
        np.add.at(self.information_vector, index, vector_terms)
        weight = tracks.reduced_weight.reshape(count, length, per_state, length, per_state)
        left = np.einsum("nkai,nkalb->nkilb", by_body * track_weight[:, None, None, None], weight)
        matrix_terms = np.einsum("nkilb,nlbj->nkilj", left, by_body)
        places = index[..., None, None], index[:, None, None]
        np.add.at(self.information_matrix, places, matrix_terms)

        self.hit_counts += np.bincount(body[body != NONE], minlength=len(self.hit_counts))
        self._chi2_ratios.append(tracks.chi2 / chdtri(ndf, 0.5))
        self._track_weights.append(track_weight)
