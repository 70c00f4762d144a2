"""Garzón's algebra of state vectors: transport, compatibility and merging.

These are the public operations of `trackreco.states`, which docs/methods/timtrack.md describes. A
state always has seven parameters here. One that is not measured has an infinite variance.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from trackreco.core.errors import InputError, Status
from trackreco.core.indices import (
    PARAMETER_NAMES,
    QOP,
    SLOWNESS,
    STATE_DIMENSION,
    TIME,
    U,
    W,
)
from trackreco.core.particles import Species, particle_by_pdg
from trackreco.event_model.events import Collection
from trackreco.event_model.hits import plane_indices
from trackreco.event_model.timed_states import (
    TIMED_DIMENSION,
    TIMED_PARAMETERS,
    TimedState,
    TimedTransport,
    fill_timed_transports,
)
from trackreco.event_model.track_states import NO_TRACK_HIT, RUNNING, FitBatch, TrackFit, TrackState
from trackreco.fitting.fitters.timtrack.tof_mass import expected_slowness
from trackreco.fitting.trajectory.goals import propagate_pairs
from trackreco.geometry.detector import Detector, Geometry
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.surfaces.shapes import coordinates_near, frame_near, path_along_tangent
from trackreco.kalman.constrained_updates import (
    Estimates,
    residual_chi2,
    transform_covariances,
    update_estimates,
)
from trackreco.numerics.algebra import dot
from trackreco.numerics.arrays import Array, BoolArray, FloatArray, IntArray
from trackreco.numerics.formula import load, store
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import RecordArray, as_records, records
from trackreco.propagation.own_coordinates import own_to_free, to_flat_frame, to_own_coordinates
from trackreco.propagation.parameters import (
    AGAINST_MOMENTUM,
    ALONG_MOMENTUM,
    BoundParameters,
    Conversion,
    bound_to_free,
)

TRANSPORTS_PER_BATCH = 2000  # So many states are transported at once, which bounds the memory.
# In merging, a state that lacks a parameter gets the other's, with so many times its variance.
UNMEASURED_INFLATION = 1e8


@dataclass(frozen=True, eq=False)
class States:
    """Track states, one in each row. `trackreco.states` makes them, and they index as arrays do.

    A parameter that is not measured has an infinite variance. A state that is lost is all NaN.
    """

    geometry: Geometry  # The detector whose planes they are on.
    plane: IntArray  # The id of each state's plane.
    parameters: FloatArray  # [mm, mm, 1, 1, 1/GeV, ns, ns/mm] u, v, du, dv, qop, t and slowness.
    covariance: FloatArray  # The 7 × 7 covariance of each state.
    dir: IntArray  # The sign of the momentum along the plane's normal w.
    pdg: IntArray  # The PDG code of the particle that each track was fitted as.

    def __len__(self) -> int:
        return len(self.plane)

    def __getitem__(self, chosen: IntArray | BoolArray | slice | int) -> Self:
        """Returns a copy of the chosen rows. A single index gives states of one row."""
        rows = np.atleast_1d(np.arange(len(self))[chosen])
        return type(self)(
            self.geometry,
            self.plane[rows],
            self.parameters[rows],
            self.covariance[rows],
            self.dir[rows],
            self.pdg[rows],
        )

    def transported(self, plane: int | IntArray) -> Self:
        """Returns the states on the plane of this id, or each on its own if several are given.

        They go forward or back, through all field and material between. A state that cannot get
        there is lost.
        """
        ids = np.broadcast_to(plane, len(self))
        all_lost = np.full((len(self), TIMED_DIMENSION), np.nan)
        result = replace(self[:], plane=ids.copy(), parameters=all_lost)
        result.covariance[:], targets = np.nan, _indices_of_ids(self.geometry, ids)
        is_good = np.isfinite(self.parameters[:, U])
        for pdg in np.unique(self.pdg[is_good]):
            of_species = np.flatnonzero(is_good & (self.pdg == pdg))
            for rows in np.array_split(of_species, len(of_species) // TRANSPORTS_PER_BATCH + 1):
                arrived = self[rows]._transport(particle_by_pdg(int(pdg)).species, targets[rows])
                result.parameters[rows], result.covariance[rows], result.dir[rows] = arrived
        return result

    def distance(self, other: Self) -> FloatArray:
        """Returns the Mahalanobis distance of each pair, in the parameters that both measure.

        It is √(Δᵀ (C₁ + C₂)⁻¹ Δ) for their difference Δ, so its square is a χ² if they are
        independent. It is infinite if they cross the plane in opposite directions, and NaN if one
        is lost.
        """
        self._check_pairs(other)
        both = self._is_measured & other._is_measured
        covariance = np.where(
            _both_marked(both), self.covariance + other.covariance, np.eye(TIMED_DIMENSION)
        )
        residual = np.where(both, self.parameters - other.parameters, 0)
        distance = np.sqrt(residual_chi2(residual, covariance))
        return np.where(both[:, U], np.where(self.dir == other.dir, distance, np.inf), np.nan)

    def merged(self, other: Self) -> Self:
        """Returns the weighted mean of each pair of independent states.

        It is a Kalman update of this state, with the other as the measurement. A pair is lost if
        either state is, or if they cross the plane in opposite directions.
        """
        self._check_pairs(other)
        either = self._is_measured | other._is_measured
        own_parameters, own_covariance = self._completed_from(other)
        other_parameters, other_covariance = other._completed_from(self)
        mean = update_estimates(
            Estimates(own_parameters, own_covariance, np.zeros(len(self))),
            np.broadcast_to(np.eye(TIMED_DIMENSION), own_covariance.shape),
            other_parameters - own_parameters,
            other_covariance,
        )
        parameters = np.where(either, mean.state, self.parameters)
        is_lost = np.isnan(self.parameters + other.parameters)[:, U] | (self.dir != other.dir)
        parameters[is_lost] = mean.covariance[is_lost] = np.nan
        covariance = _mark_unmeasured(mean.covariance, either | is_lost[:, None])
        return replace(self, parameters=parameters, covariance=covariance)

    @property
    def _variances(self) -> FloatArray:
        """Returns the variance of each parameter of each state."""
        return np.diagonal(self.covariance, axis1=1, axis2=2)

    @property
    def _is_measured(self) -> BoolArray:
        """Returns whether each parameter of each state is measured. None is in a lost state."""
        return np.array(self._variances < np.inf)

    @property
    def _finite_covariance(self) -> FloatArray:
        """Returns the covariances, with zeros in the rows and columns that are not measured."""
        return np.where(_both_marked(self._is_measured), self.covariance, 0)

    def _check_pairs(self, other: Self) -> None:
        """Raises an `InputError` unless the rows pair up, with each pair on one plane."""
        if len(other) != len(self):
            raise InputError(f"{len(self):,} states cannot be paired with {len(other):,}")
        both_exist = self._is_measured[:, U] & other._is_measured[:, U]
        if ((self.plane != other.plane) & both_exist).any():
            raise InputError("the states of a pair are on different planes; transport one first")

    def _completed_from(self, other: Self) -> tuple[FloatArray, FloatArray]:
        """Returns parameters and covariances that are finite throughout, for merging.

        What only `other` measures is copied from it, with a variance so large that it adds nothing.
        What neither measures is 0, with a variance of 1.
        """
        inflated = np.where(other._is_measured, UNMEASURED_INFLATION * other._variances, 1)
        added_variance = np.where(self._is_measured, 0, inflated)
        copied = np.where(other._is_measured, other.parameters, 0)
        parameters = np.where(self._is_measured, self.parameters, copied)
        added_covariance = added_variance[:, None] * np.eye(TIMED_DIMENSION)
        return parameters, self._finite_covariance + added_covariance

    def _transport(
        self, species: Species, targets: IntArray
    ) -> tuple[FloatArray, FloatArray, Array]:
        """Returns the parameters, covariances and signs `dir` on the planes of these indices."""
        detector, batch = self.geometry.detector, self._as_batch(species, targets)
        fits, end = batch.fits, batch.states[1::2]
        at_start, at_end = np.tile(np.eye(TIMED_DIMENSION), (2, len(self), 1, 1))
        _start_pairs(detector, batch, at_start)
        for _ in range(2):  # A straight line may point the wrong way round a bend, so try both.
            propagate_pairs(detector, species, batch)
            is_lost = fits["status"] != Status.GOOD
            fits["propagation_direction"][is_lost] *= -1
            fits["status"][is_lost] = RUNNING
        timed_states = as_records(TimedState, np.empty(len(batch.states), TimedState.dtype))
        _fill_transports(species, batch, timed_states)
        transport = as_records(TimedTransport, timed_states["reference"]["transport"][1::2])

        is_measured = self._is_measured
        # Without a slowness the time of flight is unknown, unless the state stays on its plane.
        is_measured[:, TIME] &= is_measured[:, SLOWNESS] | (end["hit"]["same_crossing"] > 0)
        # The five track parameters keep their values even if they are not measured.
        has_value = is_measured | (np.arange(TIMED_DIMENSION) < STATE_DIMENSION)
        parameters = np.where(has_value, transport["parameters"], np.nan)
        w_sign = np.zeros(len(self))
        _end_pairs(detector, batch, parameters, w_sign, at_end)
        covariance = transform_covariances(
            transport["jacobian"] @ at_start, self._finite_covariance
        )
        covariance = transform_covariances(at_end, covariance + transport["process_noise"])
        covariance = _mark_unmeasured(covariance, is_measured)
        parameters[is_lost] = covariance[is_lost] = np.nan
        return parameters, covariance, w_sign

    def _as_batch(self, species: Species, targets: IntArray) -> FitBatch:
        """Returns each state as a fit of two track states: itself, and one on its target plane.

        They are the even and the odd states of the batch, which `_start_pairs` must complete.
        """
        count = len(self)
        fits, states = records(TrackFit, count), records(TrackState, 2 * count)
        start, end = states[::2], states[1::2]
        start["surface"]["plane"], end["surface"]["plane"] = (
            _indices_of_ids(self.geometry, self.plane),
            targets,
        )
        start["reference"]["parameters"], start["reference"]["w_sign"] = (
            self.parameters[:, :STATE_DIMENSION],
            self.dir,
        )
        slowness, _ = expected_slowness(species, self.parameters[:, QOP])
        start["timing"]["reference"] = np.where(
            self._is_measured[:, TIME:], self.parameters[:, TIME:], np.c_[np.zeros(count), slowness]
        )
        end["hit"]["same_crossing"] = start["surface"]["plane"] == targets
        fits["first"], fits["stop"] = 2 * np.arange(count), 2 * np.arange(count) + 2
        fits["status"], states["hit"]["track_hit"] = RUNNING, NO_TRACK_HIT
        all_fitted = (1.0,) * STATE_DIMENSION
        return FitBatch(fits, states, all_fitted)


@routine
def _write_jacobian(conversion: Conversion, jacobian: FloatArray) -> None:
    """Writes that of a conversion into one of seven parameters. Time and slowness stay the same."""
    for i, row in enumerate(conversion.jacobian):
        for j, value in enumerate(row):
            jacobian[i, j] = value


@kernel
def _start_pairs(detector: Detector, pairs: FitBatch, jacobians: FloatArray) -> None:
    """Restates the start of each pair on its flat frame, and chooses the way to its goal.

    That is back if the start's tangent meets the goal only behind it, and else forward.
    """
    planes = detector.planes
    for k, fit in enumerate(pairs.fits):
        start, end = pairs.states[fit.first], pairs.states[fit.first + 1]
        own = BoundParameters(load(start.reference.parameters), start.reference.w_sign)
        position, direction, _ = own_to_free(planes, start.surface.plane, own)
        b_field = field_at(detector.magnet, position).b_field
        surface, bound = to_flat_frame(planes, start.surface.plane, own, b_field)
        _write_jacobian(bound, jacobians[k])
        store(start.surface, surface)
        start.reference.w_sign = bound.w_sign
        store(start.reference.parameters, bound.parameters)
        store(end.reference.parameters, bound.parameters)
        goal = planes[end.surface.plane]
        path = path_along_tangent(goal, position, direction, ALONG_MOMENTUM)
        if not np.isfinite(path):  # The tangent misses it, so go the way in which it comes nearer.
            height = coordinates_near(goal, position, direction)[W]
            path = -height * dot(frame_near(goal, position, direction)[1][W], direction)
        fit.propagation_direction = AGAINST_MOMENTUM if path < 0 else ALONG_MOMENTUM
        if end.hit.same_crossing:
            store(end.surface, surface)


@kernel
def _end_pairs(
    detector: Detector,
    pairs: FitBatch,
    parameters: FloatArray,
    w_signs: FloatArray,
    jacobians: FloatArray,
) -> None:
    """Writes the track parameters of each pair that has arrived, in its goal's own coordinates."""
    for k, fit in enumerate(pairs.fits):
        if fit.status == Status.GOOD.value:
            end = pairs.states[fit.first + 1]
            transport = end.reference.transport
            bound = BoundParameters(load(transport.parameters), transport.w_sign)
            b_field = field_at(detector.magnet, bound_to_free(end.surface, bound).position).b_field
            own = to_own_coordinates(
                detector.planes[end.surface.plane], end.surface, bound, b_field
            )
            _write_jacobian(own, jacobians[k])
            w_signs[k] = own.w_sign
            for i, value in enumerate(own.parameters):
                parameters[k, i] = value


@kernel
def _fill_transports(
    species: Species, batch: FitBatch, timed_states: RecordArray[TimedState]
) -> None:
    """Extends the transports of every fit of a linearised batch by the time and the slowness.

    It writes them to `timed_states`, which is indexed as `batch.states` is.
    """
    for fit in batch.fits:
        states = batch.states[fit.first : fit.stop]
        fill_timed_transports(
            species, fit.propagation_direction, states, timed_states[fit.first : fit.stop]
        )


def _both_marked(is_marked: BoolArray) -> BoolArray:
    """Returns a mask for each covariance: the terms whose row and column are both marked."""
    return is_marked[:, None] & is_marked[..., None]


def _mark_unmeasured(covariance: FloatArray, is_measured: BoolArray) -> FloatArray:
    """Returns the covariances, with infinite variances and no correlations for the unmeasured."""
    unmeasured = np.where(np.eye(TIMED_DIMENSION, dtype=bool), np.inf, 0)
    return np.where(_both_marked(is_measured), covariance, unmeasured)


def _indices_of_ids(geometry: Geometry, ids: IntArray) -> IntArray:
    """Returns the index of the plane that has each of these ids."""
    distinct, inverse = np.unique(ids, return_inverse=True)
    indices = [geometry.planes_called(str(plane_id))[0] for plane_id in distinct]
    return np.array(indices, np.int64)[inverse]


def states_from_tracks(tracks: Collection, geometry: Geometry) -> States:
    """Returns the states of fitted tracks. A track whose fit failed gives a lost one.

    After a fit without time, the time and the slowness are not measured.
    """
    tracks.require("chi2")
    is_good = tracks.integers("status") == Status.GOOD
    plane_indices(tracks, geometry, skip=~is_good)  # This raises an error for an unknown plane.
    names = TIMED_PARAMETERS if "slowness" in tracks else PARAMETER_NAMES
    parameters = np.full((len(tracks), TIMED_DIMENSION), np.nan)
    covariance = np.zeros((len(tracks), TIMED_DIMENSION, TIMED_DIMENSION))
    covariance[:, [TIME, SLOWNESS], [TIME, SLOWNESS]] = np.inf
    parameters[:, : len(names)] = tracks.matrix(names)
    covariance[:, : len(names), : len(names)] = tracks.covariances(names)
    covariance[~is_good] = np.nan
    return States(
        geometry,
        tracks.integers("plane"),
        parameters,
        covariance,
        tracks.integers("dir"),
        tracks.integers("pdg"),
    )
