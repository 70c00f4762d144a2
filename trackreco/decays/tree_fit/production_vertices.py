"""Finds where a particle was made: at a primary vertex, or else in the target.

A primary vertex is biased towards the tracks that it was fitted from. So before a track or a mother
is compared with it, the tracks in question are subtracted from it (Gorbunov, section 1.4.4).

Here and in the whole search for decays, an `event` is the index of a collision.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import U, V
from trackreco.event_model.collisions import read_collisions
from trackreco.event_model.events import POSITION, Collection
from trackreco.event_model.track_table import FittedTrack
from trackreco.fitting.postfit.constraints import MIN_START_VARIANCE
from trackreco.geometry.detector import Detector, Geometry
from trackreco.kalman.constrained_updates import (
    Estimates,
    matvec,
    residual_chi2,
    subtract_measurement,
    transform_covariances,
    transposed,
)
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.formula import load, scratch
from trackreco.numerics.jagged import offsets_from_counts, offsets_from_parents
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import Matrix3, Record, RecordArray, Vector3, records
from trackreco.vertexing.linearisation.linearised_track import (
    LINEAR_RANGE,
    LinearisedTrack,
    compatibility_chi2,
    linearise_at,
)
from trackreco.vertexing.linearisation.track_at_vertex import IMPACT_PART, tracks_at_vertices

TARGET = -1  # The target is the last row, after the primary vertices, which are thus [:TARGET].
MIN_NDF = -0.5  # A vertex has too few tracks if its degrees of freedom round to less than 0.
STABLE_NDF = 20  # With so many degrees of freedom, losing a few tracks hardly moves a vertex.
UNSTABLE_VERTEX_SHIFT = 1.0  # [mm] A smaller vertex may then move by this much.
NEAREST_VERTEX_ITERATIONS = 2  # The second linearises a track at the vertex that the first chose.
TARGET_ITERATIONS = 3  # The iterations that find where a track passes through a long target.
UNINFORMATIVE_POSITION_ERROR = 1e6  # [mm] With this error, a track's position tells nothing.


class VertexPosition(Record):
    """A primary vertex, or the target."""

    position: Vector3  # [mm] The position in the global frame.
    covariance: Matrix3  # [mm²] Its covariance.


class UnbiasedVertices(NamedTuple):
    """The production vertex of each of some particles, free of that particle's own tracks."""

    row: IntArray  # Its row of `vertex`, or TARGET.
    estimates: Estimates  # Its position and covariance.
    is_known: BoolArray  # False if there is neither a vertex nor a target with a size.
    # Whether it is a target so long that only the particle itself tells where it was made.
    is_long_target: BoolArray


@kernel
def _choose_nearest_vertices(
    detector: Detector,
    tracks: RecordArray[FittedTrack],
    first: IntArray,
    stop: IntArray,
    rows_by_event: IntArray,
    vertices: RecordArray[VertexPosition],
    nearest_rows: IntArray,
) -> None:
    """Finds for each track the vertex to which it has the lowest χ².

    Track i chooses among the rows of `vertices` that are listed in rows_by_event[first[i]:stop[i]].
    nearest_rows[i] is both input and output: it must hold a first guess, and ends as the choice.
    The guess stays if the track is bad, has fewer than two vertices, or cannot be transported.

    Each iteration transports the track only to the vertex chosen so far, and reaches the others by
    the parabola from there. So the χ² of a distant vertex is approximate.
    """
    linearised = scratch(LinearisedTrack)
    for i, track in enumerate(tracks):
        if stop[i] - first[i] <= 1 or not track.is_good:
            continue
        for _ in range(NEAREST_VERTEX_ITERATIONS):
            min_chi2 = np.inf
            if linearise_at(detector, track, load(vertices[nearest_rows[i]].position), linearised):
                for row in rows_by_event[first[i] : stop[i]]:
                    vertex = vertices[row]
                    chi2 = compatibility_chi2(linearised, vertex.position, vertex.covariance)
                    if chi2 < min_chi2:
                        min_chi2, nearest_rows[i] = chi2, row


class ProductionVertices:
    """The primary vertices of some events and the target, as places where particles are made."""

    def __init__(
        self, track_table: Collection, tracks: RecordArray[FittedTrack], geometry: Geometry
    ) -> None:
        """Reads the vertices, if there are any. `tracks` are those that they were fitted from."""
        self.geometry, self.tracks = geometry, tracks
        self.has_target = bool(geometry.target_errors.any())
        self.collisions = read_collisions(track_table)
        table, links = (Collection(track_table.events, name) for name in ("vertex", "vertextrack"))
        self.event = self.collisions.of_rows(table) if table.columns else table.event
        # Event e has the rows of `vertex` that are in rows_by_event[offsets[e] : offsets[e + 1]].
        # The first of them is its main vertex.
        self.rows_by_event = np.argsort(self.event, kind="stable")
        self.offsets = offsets_from_parents(self.event, len(self.collisions.entry))

        # These two have a row for each vertex, and then one for the target.
        self.vertices, self.ndf = records(VertexPosition, len(table) + 1), np.zeros(len(table) + 1)
        target_covariance = geometry.target_covariance + MIN_START_VARIANCE * np.eye(3)
        self.vertices[TARGET] = geometry.source, target_covariance
        if table.columns:
            self.vertices["position"][:TARGET] = table.matrix(POSITION)
            self.vertices["covariance"][:TARGET] = table.covariances(POSITION)
            self.ndf[:TARGET] = table.numbers("ndf")

        # The links are sorted by the key: vertex row × number of tracks + track row. They end in a
        # sentinel, so that every search finds a row.
        self._link_keys, self._link_weights = np.array([np.iinfo(np.int64).max]), np.zeros(1)
        if links.columns and table.columns:
            keys = links.links("vertex", table) * len(tracks) + links.links("track", track_table)
            order = np.argsort(keys)
            self._link_keys = np.append(keys[order], self._link_keys)
            self._link_weights = np.append(links.numbers("weight")[order], 0.0)

    def nearest(self, tracks: RecordArray[FittedTrack], event: IntArray) -> IntArray:
        """Returns for each track the vertex of its event that it fits best, or TARGET if none."""
        first, stop = self.offsets[event], self.offsets[event + 1]
        # The first guess is the main vertex. `first` may point past the end for an event with none.
        rows = np.where(stop > first, np.append(self.rows_by_event, TARGET)[first], TARGET)
        _choose_nearest_vertices(
            self.geometry.detector, tracks, first, stop, self.rows_by_event, self.vertices, rows
        )
        return rows

    def nearest_positions(self, tracks: RecordArray[FittedTrack], event: IntArray) -> FloatArray:
        """Returns the position of each track's `nearest` vertex."""
        return np.array(self.vertices["position"][self.nearest(tracks, event)])

    def for_preselection(self, must_point: bool) -> tuple[RecordArray[VertexPosition], IntArray]:
        """Returns the vertices to which a rough mother must point, and their offsets by event.

        They still contain the daughters. So an event has them only if its main vertex is stable,
        and its unstable ones get wider errors. No event has any unless the mother `must_point`.
        """
        vertices, ndf = self.vertices[self.rows_by_event], self.ndf[self.rows_by_event]
        vertices["covariance"][ndf < STABLE_NDF] += UNSTABLE_VERTEX_SHIFT**2 * np.eye(3)
        main_ndf = ndf[self.offsets[self.event[self.rows_by_event]]]
        is_kept = (main_ndf >= STABLE_NDF) & must_point
        return vertices[is_kept], offsets_from_counts(is_kept)[self.offsets]

    def without_tracks(self, rows: IntArray, track_rows: IntArray) -> UnbiasedVertices:
        """Returns the vertex in each of the `rows`, less the tracks in that line of `track_rows`.

        If too few tracks are left to define a vertex, the target takes its place.
        """
        vertices, ndf = self.vertices[rows], self.ndf[rows]
        position = vertices["position"]
        unbiased = Estimates(position.copy(), vertices["covariance"].copy(), np.zeros(len(rows)))
        for track in track_rows.T:
            weight = self._track_weights(rows, track)
            ndf = ndf - 2 * weight  # A track measures two numbers.
            linked = np.flatnonzero((weight > 0) & (ndf > MIN_NDF))
            at_vertex = tracks_at_vertices(
                self.geometry.detector, self.tracks[track[linked]], position[linked]
            )
            jacobian, shift = at_vertex["position_jacobian"], (unbiased.state - position)[linked]
            residuals = at_vertex["values"][:, IMPACT_PART] - matvec(jacobian, shift)
            covariance = at_vertex["covariance"][:, IMPACT_PART, IMPACT_PART]
            reduced = subtract_measurement(
                unbiased.only(linked), jacobian, residuals, covariance, weight[linked]
            )
            unbiased = unbiased.replacing(linked, reduced._replace(chi2=np.zeros(len(linked))))

        is_vertex = (ndf > MIN_NDF) & (rows != TARGET)
        # A subtraction may leave a covariance that is not positive definite.
        is_vertex &= np.linalg.eigvalsh(np.nan_to_num(unbiased.covariance))[:, 0] > 0
        unbiased.state[~is_vertex] = self.vertices["position"][TARGET]
        unbiased.covariance[~is_vertex] = self.vertices["covariance"][TARGET]
        target_sigma = np.linalg.norm(self.geometry.target_errors, axis=1).max()
        return UnbiasedVertices(
            row=np.where(is_vertex, rows, TARGET),
            estimates=unbiased,
            is_known=is_vertex | self.has_target,
            is_long_target=~is_vertex & (target_sigma > LINEAR_RANGE),
        )

    def linearisation_points(
        self, tracks: RecordArray[FittedTrack], origin: UnbiasedVertices
    ) -> FloatArray:
        """Returns where to transport each track: to its vertex, or where it passes a long target.

        That point is the target's centre, updated by the track as a measurement with an error of
        LINEAR_RANGE, over which a track is as good as straight.
        """
        points: FloatArray = origin.estimates.state.copy()
        in_long_target = np.flatnonzero(origin.is_long_target)
        if len(in_long_target) == 0:
            return points
        centre, covariance, _ = origin.estimates.only(in_long_target)
        # Without a position of its own, a track keeps its slopes when refitted through a point.
        inflated = tracks[in_long_target]
        inflated["covariance"][:, [U, V], [U, V]] += UNINFORMATIVE_POSITION_ERROR**2
        for _ in range(TARGET_ITERATIONS):
            at_point = tracks_at_vertices(self.geometry.detector, inflated, points[in_long_target])
            jacobian = at_point["position_jacobian"]
            residuals = at_point["values"][:, IMPACT_PART] + matvec(
                jacobian, points[in_long_target] - centre
            )
            weight = np.linalg.inv(
                transform_covariances(jacobian, covariance) + LINEAR_RANGE**2 * np.eye(2)
            )
            gain = covariance @ transposed(jacobian) @ weight
            points[in_long_target] = centre + matvec(gain, residuals)
        return points

    def displacements(
        self, tracks: RecordArray[FittedTrack], track_rows: IntArray, event: IntArray
    ) -> tuple[FloatArray, FloatArray]:
        """Returns each track's χ² to its nearest unbiased vertex, and its linearisation point.

        The χ² is infinite if there is no such vertex, or if the track does not get there.
        """
        origin = self.without_tracks(self.nearest(tracks, event), track_rows[:, None])
        position, vertex_covariance, _ = origin.estimates
        points = self.linearisation_points(tracks, origin)
        at_point = tracks_at_vertices(self.geometry.detector, tracks, points)
        jacobian = at_point["position_jacobian"]
        track_covariance = at_point["covariance"][:, IMPACT_PART, IMPACT_PART]
        residuals = at_point["values"][:, IMPACT_PART] + matvec(jacobian, points - position)
        chi2 = residual_chi2(
            residuals, track_covariance + transform_covariances(jacobian, vertex_covariance)
        )
        return np.where(origin.is_known & at_point["is_reached"], chi2, np.inf), points

    def _track_weights(self, rows: IntArray, track_rows: IntArray) -> FloatArray:
        """Returns the weight of each track in the vertex of that row, or 0 if it is not in it."""
        keys = rows * len(self.tracks) + track_rows
        index = np.searchsorted(self._link_keys, keys)
        is_linked = self._link_keys[index] == keys
        return np.where(is_linked, self._link_weights[index], 0.0)
