"""Garzón's algebra of states: transport, compatibility and merging."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import plane_indices
from trackreco.errors import InputError, Status
from trackreco.events import PARAMETERS, Collection
from trackreco.fitting.nodes import NODE, RUN, RUNNING, Batch
from trackreco.fitting.reference import linearise
from trackreco.fitting.timtrack.hops import (
    QOP,
    SIZE,
    SLOWNESS,
    TIME,
    TIMED,
    TIMED_PARAMETERS,
    fill_hops,
)
from trackreco.fitting.timtrack.masses import expected_slowness
from trackreco.jit import Array, kernel, records
from trackreco.kalman.extensions import Estimates, chi2_of, measured, sandwiched
from trackreco.particles import Species, by_id

BATCH = 2000  # states that are carried at once
VAGUE = 1e8  # times the variance of a parameter, for the same one in a state that lacks it


@kernel
def _fill_hops(species: Species, batch: Batch, timed: Array) -> None:
    for run in batch.runs:
        fill_hops(species, run.way, batch.nodes[run.first : run.stop], timed[run.first : run.stop])


@dataclass(frozen=True, eq=False)
class States:
    """Track states, one in each row. `trackreco.states` makes them, and they index as arrays do.

    A parameter that is not measured has an infinite variance. A state that is lost is all NaN.
    """

    geometry: Geometry
    plane: Array  # its id
    parameters: Array  # u, v, du, dv, qop, t and slowness
    covariance: Array
    dir: Array
    pdg: Array

    def __len__(self) -> int:
        return len(self.plane)

    def __getitem__(self, chosen: Array | slice | int) -> Self:
        rows = np.atleast_1d(np.arange(len(self))[chosen])
        parts = self.plane, self.parameters, self.covariance, self.dir, self.pdg
        return type(self)(self.geometry, *(part[rows] for part in parts))

    def transported(self, plane: int | Array) -> Self:
        """To the plane of this id, or each to its own, forward or back through all between."""
        ids = np.broadcast_to(plane, len(self))
        moved = replace(self[:], plane=ids.copy(), parameters=np.full((len(self), SIZE), np.nan))
        moved.covariance[:], goals = np.nan, _indices(self.geometry, ids)
        for code in np.unique(self.pdg[is_good := np.isfinite(self.parameters[:, 0])]):
            rows = np.flatnonzero(is_good & (self.pdg == code))
            for some in np.array_split(rows, len(rows) // BATCH + 1):
                parts = self[some]._carried(by_id(int(code)).species, goals[some])
                moved.parameters[some], moved.covariance[some], moved.dir[some] = parts
        return moved

    def distance(self, other: Self) -> Array:
        """Mahalanobis's, in what both measure. Its square is a χ² if they are independent."""
        both = self._measured & self._beside(other)._measured
        variance = np.where(
            both[:, None] & both[..., None], self.covariance + other.covariance, np.eye(SIZE)
        )
        distance = np.sqrt(chi2_of(np.where(both, self.parameters - other.parameters, 0), variance))
        return np.where(both[:, 0], np.where(self.dir == other.dir, distance, np.inf), np.nan)

    def merged(self, other: Self) -> Self:
        """The best state that two independent ones give."""
        either = self._measured | self._beside(other)._measured
        (mine, own), (theirs, their) = self._filled_from(other), other._filled_from(self)
        unit = np.broadcast_to(np.eye(SIZE), own.shape)
        both = measured(Estimates(mine, own, np.zeros(len(self))), unit, theirs - mine, their)
        parameters = np.where(either, both.state, self.parameters)
        is_lost = np.isnan(self.parameters + other.parameters)[:, 0] | (self.dir != other.dir)
        parameters[is_lost] = both.covariance[is_lost] = np.nan
        return replace(
            self,
            parameters=parameters,
            covariance=_marked(both.covariance, either | is_lost[:, None]),
        )

    @property
    def _variances(self) -> Array:
        return np.diagonal(self.covariance, axis1=1, axis2=2)

    @property
    def _measured(self) -> Array:
        return np.array(self._variances < np.inf)

    @property
    def _finite_covariance(self) -> Array:
        return np.where(self._measured[:, None] & self._measured[..., None], self.covariance, 0)

    def _beside(self, other: Self) -> Self:
        if len(other) != len(self):
            raise InputError(f"{len(self):,} states cannot be paired with {len(other):,}")
        if ((self.plane != other.plane) & self._measured[:, 0] & other._measured[:, 0]).any():
            raise InputError("the states of a pair are on different planes; transport one first")
        return other

    def _filled_from(self, other: Self) -> tuple[Array, Array]:
        """What only the other one measures becomes a vague copy of that."""
        vague = np.where(self._measured, 0, np.where(other._measured, VAGUE * other._variances, 1))
        parameters = np.where(
            self._measured, self.parameters, np.where(other._measured, other.parameters, 0)
        )
        return parameters, self._finite_covariance + vague[:, None] * np.eye(SIZE)

    def _carried(self, species: Species, goals: Array) -> tuple[Array, Array, Array]:
        planes, count = self.geometry.planes, len(self)
        runs, nodes = records(RUN, count), records(NODE, 2 * count)
        start, end = nodes[::2], nodes[1::2]
        for some, index in (start, _indices(self.geometry, self.plane)), (end, goals):
            some["plane"], some["centre"], some["axes"] = (
                index,
                planes["centre"][index],
                planes["axes"][index],
            )
        start["reference"], start["sense"] = self.parameters[:, :5], self.dir
        usual = np.c_[np.zeros(count), expected_slowness(species, self.parameters[:, QOP])[0]]
        start["timing"] = np.where(self._measured[:, TIME:], self.parameters[:, TIME:], usual)
        end["same"], end["reference"] = start["plane"] == goals, start["reference"]
        point = start["centre"] + np.einsum(
            "ni,nij->nj", self.parameters[:, :2], start["axes"][:, :2]
        )
        heading = np.einsum(
            "ni,nij->nj", np.c_[self.parameters[:, 2:4], np.ones(count)], start["axes"]
        )
        ahead = ((end["centre"] - point) * end["axes"][:, 2]).sum(1) * (
            heading * end["axes"][:, 2]
        ).sum(1)
        runs["first"], runs["stop"] = 2 * np.arange(count), 2 * np.arange(count) + 2
        runs["way"], runs["status"] = np.where(ahead * self.dir < 0, -1, 1), RUNNING
        batch, timed = Batch(runs, nodes, (1.0,) * 5), np.empty(2 * count, TIMED)
        for _ in range(2):  # a straight line may point the wrong way round a bend
            linearise(self.geometry.detector, species, (0.0, 0.0, 0.0), batch)
            runs["way"][is_lost := runs["fault"] != Status.GOOD] *= -1
            runs["status"][~is_lost] = Status.GOOD
        _fill_hops(species, batch, timed)
        hop, known = timed["hop"][1::2], self._measured
        known[:, TIME] &= known[:, SLOWNESS] | (end["same"] > 0)  # a flight takes an unknown time
        parameters = np.where(known | (np.arange(SIZE) < TIME), hop["parameters"], np.nan)
        covariance = _marked(
            sandwiched(hop["jacobian"], self._finite_covariance) + hop["noise"], known
        )
        parameters[is_lost] = covariance[is_lost] = np.nan
        return parameters, covariance, np.where(is_lost, 0, end["hop"]["sense"])


def _marked(covariance: Array, known: Array) -> Array:
    blank = np.where(np.eye(SIZE, dtype=bool), np.inf, 0)
    return np.where(known[:, None] & known[..., None], covariance, blank)


def _indices(geometry: Geometry, ids: Array) -> Array:
    distinct, place = np.unique(ids, return_inverse=True)
    return np.array([geometry.planes_called(str(one))[0] for one in distinct], np.int64)[place]


def states_of(tracks: Collection, geometry: Geometry) -> States:
    """Those of a fit without time do not measure the last two parameters."""
    tracks.require("chi2")
    is_good = tracks.integers("status") == Status.GOOD
    plane_indices(tracks, geometry, skip=~is_good)
    names = TIMED_PARAMETERS if "slowness" in tracks else PARAMETERS
    parameters, covariance = (
        np.full((len(tracks), SIZE), np.nan),
        np.zeros((len(tracks), SIZE, SIZE)),
    )
    covariance[:, [TIME, SLOWNESS], [TIME, SLOWNESS]] = np.inf
    parameters[:, : len(names)], covariance[:, : len(names), : len(names)] = (
        tracks.matrix(names),
        tracks.covariances(names),
    )
    covariance[~is_good] = np.nan
    return States(
        geometry,
        tracks.integers("plane"),
        parameters,
        covariance,
        tracks.integers("dir"),
        tracks.integers("pdg"),
    )
