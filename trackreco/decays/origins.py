"""Where particles were made: the primary vertices, or else the target."""

from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Detector, Geometry
from trackreco.events import POSITION, Collection, grouped, offsets_of
from trackreco.fitting.collisions import read_collisions
from trackreco.fitting.constraints import LEAST_VARIANCE
from trackreco.formula import load, scratch
from trackreco.jit import Array, kernel, records
from trackreco.kalman.extensions import (
    Estimates,
    chi2_of,
    sandwiched,
    subtracted,
    times,
    transposed,
)
from trackreco.vertexing.legs import legs_at
from trackreco.vertexing.lines import LINE, approach
from trackreco.vertexing.primary import chi2_to

TARGET = -1
NEAR, BLURRED = 1.0, 1e6  # mm; a track is as good as straight over the first
FIRM_NDF = 20
LOOSE_VERTEX = 1.0  # mm, by which a smaller vertex may move

_VERTEX = np.dtype([("position", "f8", 3), ("covariance", "f8", (3, 3))])


class Origin(NamedTuple):
    row: Array  # of `vertex`, or TARGET
    estimates: Estimates
    is_known: Array
    is_long: Array  # whether it is a target along which only the particle itself tells the place


@kernel
def _choose(
    detector: Detector, tracks: Array, first: Array, stop: Array, order: Array, vertices: Array,
    rows: Array,
) -> None:  # fmt: skip
    line = scratch(LINE)
    for i, track in enumerate(tracks):
        for _ in range(2 if stop[i] - first[i] > 1 and track.good else 0):
            least = np.inf
            if approach(detector, track, load(vertices[rows[i]].position), line):
                for k in order[first[i] : stop[i]]:
                    chi2 = chi2_to(line, vertices[k].position, vertices[k].covariance)
                    if chi2 < least:
                        least, rows[i] = chi2, k


class Origins:
    """`tracks` are the FITTED records from which the vertices were made.

    Here and in the whole search, an `event` is one of the `collisions`.
    """

    def __init__(self, rows: Collection, tracks: Array, geometry: Geometry) -> None:
        self.geometry, self.tracks = geometry, tracks
        self.rows, links = (Collection(rows.events, name) for name in ("vertex", "vertextrack"))
        self.vertices, self.ndf = records(_VERTEX, len(self.rows) + 1), np.zeros(len(self.rows) + 1)
        self.collisions = read_collisions(rows)
        self.event = self.collisions.of_rows(self.rows) if self.rows.columns else self.rows.event
        self.order = np.argsort(self.event, kind="stable")
        self.offsets = grouped(self.event, len(self.collisions.entry))
        self.has_target = bool(geometry.target_errors.any())
        spread = geometry.target_covariance + LEAST_VARIANCE * np.eye(3)
        self.vertices[TARGET] = geometry.source, spread
        if self.rows.columns:
            self.vertices["position"][:-1] = self.rows.matrix(POSITION)
            self.vertices["covariance"][:-1] = self.rows.covariances(POSITION)
            self.ndf[:-1] = self.rows.numbers("ndf")
        self.keys, self.weights = np.array([np.iinfo(np.int64).max]), np.zeros(1)
        if links.columns and self.rows.columns:
            keys = links.links("vertex", self.rows) * len(tracks) + links.links("track", rows)
            order = np.argsort(keys)
            self.keys = np.append(keys[order], self.keys)
            self.weights = np.append(links.numbers("weight")[order], 0.0)

    def nearest(self, tracks: Array, event: Array) -> Array:
        """For each FITTED track, the vertex of its event that it fits best, or TARGET."""
        first, stop = self.offsets[event], self.offsets[event + 1]
        rows = np.where(stop > first, np.append(self.order, TARGET)[first], TARGET)
        _choose(self.geometry.detector, tracks, first, stop, self.order, self.vertices, rows)
        return rows

    def certain(self, are_wanted: bool) -> tuple[Array, Array]:
        """The vertices of the events in which losing a few tracks hardly moves the main one."""
        vertices, ndf = self.vertices[self.order], self.ndf[self.order]
        vertices["covariance"][ndf < FIRM_NDF] += LOOSE_VERTEX**2 * np.eye(3)
        is_kept = (ndf[self.offsets[self.event[self.order]]] >= FIRM_NDF) & are_wanted
        return vertices[is_kept], offsets_of(is_kept)[self.offsets]

    def homes(self, tracks: Array, event: Array) -> Array:
        return np.array(self.vertices["position"][self.nearest(tracks, event)])

    def without(self, rows: Array, members: Array) -> Origin:
        """Each vertex with a row of tracks taken out (1.4.4). If too few are left, the target."""
        vertices, ndf = self.vertices[rows], self.ndf[rows]
        position = vertices["position"]
        left = Estimates(position.copy(), vertices["covariance"].copy(), np.zeros(len(rows)))
        for tracks in members.T:
            place = np.searchsorted(self.keys, keys := rows * len(self.tracks) + tracks)
            weight = self.weights[place] * (self.keys[place] == keys)
            ndf = ndf - 2 * weight
            inside = np.flatnonzero((weight > 0) & (ndf > -0.5))
            legs = legs_at(self.geometry.detector, self.tracks[tracks[inside]], position[inside])
            miss = legs["values"][:, :2] - times(legs["rows"], (left.state - position)[inside])
            variance = legs["covariance"][:, :2, :2]
            fewer = subtracted(left.only(inside), legs["rows"], miss, variance, weight[inside])
            left = left.replacing(inside, fewer._replace(chi2=np.zeros(len(inside))))
        is_left = (ndf > -0.5) & (rows != TARGET)
        is_left &= np.linalg.eigvalsh(np.nan_to_num(left.covariance))[:, 0] > 0
        left.state[~is_left], left.covariance[~is_left] = self.vertices[TARGET].item()
        is_long = ~is_left & (np.linalg.norm(self.geometry.target_errors, axis=1).max() > NEAR)
        return Origin(np.where(is_left, rows, TARGET), left, is_left | self.has_target, is_long)

    def starts(self, tracks: Array, origin: Origin) -> Array:
        """Where to carry FITTED tracks: to their vertex, or where they pass a long target."""
        points, chosen = origin.estimates.state.copy(), np.flatnonzero(origin.is_long)
        centre, covariance, _ = origin.estimates.only(chosen)
        blurred = tracks[chosen]  # so that a miss does not change their slopes
        blurred["covariance"][:, [0, 1], [0, 1]] += BLURRED**2
        for _ in range(3 if len(chosen) else 0):
            legs = legs_at(self.geometry.detector, blurred, points[chosen])
            miss = legs["values"][:, :2] + times(legs["rows"], points[chosen] - centre)
            weight = np.linalg.inv(sandwiched(legs["rows"], covariance) + NEAR**2 * np.eye(2))
            gain = covariance @ transposed(legs["rows"]) @ weight
            points[chosen] = centre + times(gain, miss)
        return points

    def displacements(self, tracks: Array, rows: Array, event: Array) -> tuple[Array, Array]:
        """For tracks of these rows, the χ² to the others' nearest vertex, and its position."""
        origin = self.without(self.nearest(tracks, event), rows[:, None])
        (position, covariance, _), starts = origin.estimates, self.starts(tracks, origin)
        legs = legs_at(self.geometry.detector, tracks, starts)
        variance = legs["covariance"][:, :2, :2] + sandwiched(legs["rows"], covariance)
        chi2 = chi2_of(legs["values"][:, :2] + times(legs["rows"], starts - position), variance)
        return np.where(origin.is_known & legs["reached"], chi2, np.inf), starts
