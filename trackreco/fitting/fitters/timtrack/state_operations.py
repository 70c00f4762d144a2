"""Garzón's algebra of state vectors: transport, compatibility and merging.

These are the public operations of `trackreco.states`, which docs/methods/timtrack.md describes. A
state always has seven parameters here. One that is not measured has an infinite variance.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from trackreco.core.errors import InputError, Status
from trackreco.core.indices import (
    LOCAL_POSITION,
    PARAMETER_NAMES,
    QOP,
    SLOPES,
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
from trackreco.event_model.track_states import RUNNING, FitBatch, TrackFit, TrackState
from trackreco.fitting.fitters.timtrack.tof_mass import expected_slowness
from trackreco.fitting.trajectory.reference import linearise
from trackreco.geometry.detector import Geometry
from trackreco.kalman.constrained_updates import (
    Estimates,
    residual_chi2,
    transform_covariances,
    update_estimates,
)
from trackreco.numerics.arrays import Array, BoolArray, FloatArray, IntArray
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import RecordArray, as_records, records
from trackreco.propagation.propagator import TransportResult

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
        batch = self._as_batch(species, targets)
        fits, end = batch.fits, batch.states[1::2]
        source = 0.0, 0.0, 0.0  # It sets only the times of wires' hits, and here there are none.
        for _ in range(2):  # A straight line may point the wrong way round a bend, so try both.
            linearise(self.geometry.detector, species, source, batch)
            is_lost = fits["iteration"]["propagation_status"] != Status.GOOD
            fits["propagation_direction"][is_lost] *= -1
            fits["status"][~is_lost] = Status.GOOD  # The second attempt skips these.
        timed_states = as_records(TimedState, np.empty(len(batch.states), TimedState.dtype))
        _fill_transports(species, batch, timed_states)
        transport = as_records(TimedTransport, timed_states["reference"]["transport"][1::2])

        is_measured = self._is_measured
        # Without a slowness the time of flight is unknown, unless the state stays on its plane.
        is_measured[:, TIME] &= is_measured[:, SLOWNESS] | (end["hit"]["same_crossing"] > 0)
        # The five track parameters keep their values even if they are not measured.
        has_value = is_measured | (np.arange(TIMED_DIMENSION) < STATE_DIMENSION)
        parameters = np.where(has_value, transport["parameters"], np.nan)
        covariance = (
            transform_covariances(transport["jacobian"], self._finite_covariance)
            + transport["process_noise"]
        )
        covariance = _mark_unmeasured(covariance, is_measured)
        parameters[is_lost] = covariance[is_lost] = np.nan
        w_sign = as_records(TransportResult, end["reference"]["transport"])["w_sign"]
        return parameters, covariance, np.where(is_lost, 0, w_sign)

    def _as_batch(self, species: Species, targets: IntArray) -> FitBatch:
        """Returns each state as a fit of two track states: itself, and one on its target plane.

        They are the even and the odd states of the batch. The general engine's linearisation then
        does the transport.
        """
        planes, count = self.geometry.planes, len(self)
        fits, states = records(TrackFit, count), records(TrackState, 2 * count)
        start, end = states[::2], states[1::2]
        start["surface"]["plane"], end["surface"]["plane"] = (
            _indices_of_ids(self.geometry, self.plane),
            targets,
        )
        if any(planes[name][states["surface"]["plane"]].any() for name in ("radius", "is_line")):
            raise InputError(
                "states are transported between flat planes; 'fit --at' takes cylinders"
            )
        states["surface"]["centre"] = planes["centre"][states["surface"]["plane"]]
        states["surface"]["axes"] = planes["axes"][states["surface"]["plane"]]
        start["reference"]["parameters"], start["reference"]["w_sign"] = (
            self.parameters[:, :STATE_DIMENSION],
            self.dir,
        )
        slowness, _ = expected_slowness(species, self.parameters[:, QOP])
        start["timing"]["reference"] = np.where(
            self._is_measured[:, TIME:], self.parameters[:, TIME:], np.c_[np.zeros(count), slowness]
        )
        end["hit"]["same_crossing"], end["reference"]["parameters"] = (
            start["surface"]["plane"] == targets,
            start["reference"]["parameters"],
        )

        # Each goes forward if its straight continuation meets the target plane, and else back.
        position = start["surface"]["centre"] + np.einsum(
            "ni,nij->nj", self.parameters[:, LOCAL_POSITION], start["surface"]["axes"][:, :W]
        )
        tangent = np.einsum(
            "ni,nij->nj",
            np.c_[self.parameters[:, SLOPES], np.ones(count)],
            start["surface"]["axes"],
        )
        # The line meets the plane after (distance · normal)/(tangent · normal) tangents. `approach`
        # has the sign of that, and the momentum is along `dir` times the tangent.
        normal = end["surface"]["axes"][:, W]
        approach = ((end["surface"]["centre"] - position) * normal).sum(1) * (tangent * normal).sum(
            1
        )
        fits["first"], fits["stop"] = 2 * np.arange(count), 2 * np.arange(count) + 2
        fits["propagation_direction"], fits["status"] = (
            np.where(approach * self.dir < 0, -1, 1),
            RUNNING,
        )
        all_fitted = (1.0,) * STATE_DIMENSION
        return FitBatch(fits, states, all_fitted)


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
