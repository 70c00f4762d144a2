"""Reads the tracks of some events: which hits they have, and their fitted parameters."""

from typing import Annotated, NamedTuple

import numpy as np

from trackreco.core.errors import InputError, Status
from trackreco.core.indices import PARAMETER_NAMES, QOP, STATE_DIMENSION, U, V, W
from trackreco.core.particles import Species, particle_by_pdg
from trackreco.event_model.events import MOMENTUM, POSITION, Collection, Events, covariance_columns
from trackreco.event_model.hits import Hits, plane_indices
from trackreco.event_model.one_projection import unmeasured_axis
from trackreco.geometry.detector import Detector, Geometry
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import Plane
from trackreco.geometry.surfaces.shapes import are_flat, faces_track, is_flat, point_on
from trackreco.kalman.gain_matrix import Estimate
from trackreco.numerics.algebra import maximum, normalise
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray, Vector
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jagged import NONE, offsets_from_counts, offsets_from_parents
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import (
    Record,
    RecordArray,
    StateMatrix,
    StateVector,
    Vector3,
    as_records,
    stored,
)
from trackreco.propagation.own_coordinates import converted_estimate, to_flat_frame
from trackreco.propagation.parameters import (
    NO_PLANE,
    BoundParameters,
    FreeParameters,
    Surface,
    bound_to_free,
    surface_at,
    surface_near,
    surface_through,
)

# The columns of a state on a plane, and the indices at which their parts begin. A curvilinear state
# needs the position and the momentum too, which then follow.
_BOUND_COLUMNS = *PARAMETER_NAMES, "dir", *covariance_columns(PARAMETER_NAMES)
_BOUND_COLUMN_COUNT = len(_BOUND_COLUMNS)
_W_SIGN, _COVARIANCE = STATE_DIMENSION, STATE_DIMENSION + 1
_POSITION, _MOMENTUM = _BOUND_COLUMN_COUNT, _BOUND_COLUMN_COUNT + len(POSITION)
_VARIANCES = tuple(f"cov_{name}_{name}" for name in PARAMETER_NAMES)
# [mm², mm², 1, 1, e²/GeV²] What stands for the infinite variance of a parameter that is unmeasured.
_UNMEASURED_VARIANCES = 1e6, 1e6, 1.0, 1.0, 0.0


class FittedTrack(Record, aligned=True):
    """A fitted track, as the stages after the fit take it."""

    parameters: StateVector  # [mm, mm, 1, 1, e/GeV] u, v, du/dw, dv/dw and q/p.
    w_sign: float  # The sign of its momentum along w.
    covariance: StateMatrix  # Of the parameters. A q/p that is not measured has no variance.
    plane: int  # The index of the plane that they are on, or NO_PLANE if they are curvilinear.
    centre: Vector3  # [mm] For curvilinear parameters, the track's position.
    # [GeV] For curvilinear parameters, its momentum. On a line, the w of its flat frame.
    normal: Vector3
    species: Annotated[Vector, stored(len(Species._fields))]  # The fields of its `Species`.
    is_good: bool  # Whether its fit succeeded. If not, the other fields mean nothing.


class TrackHitTable(NamedTuple):
    """The collection `trackhit`, as a list of track hits for each track."""

    event_offsets: IntArray  # Where each event's tracks begin.
    offsets: IntArray  # Where each track's track hits begin.
    hit_rows: IntArray  # For each track hit, its row of `hit`.
    trackhit_rows: IntArray | slice  # For each track hit, its row of `trackhit`.


def read_track_hits(events: Events) -> TrackHitTable:
    """Returns the hits of each track, in the order in which `trackhit` lists them."""
    hits, tracks, links = (Collection(events, name) for name in ("hit", "track", "trackhit"))
    if not tracks.columns:  # Then the links alone say how many tracks there are.
        counts = np.zeros(len(events), np.int64)
        np.maximum.at(counts, links.event, links.integers("track") + 1)
        is_in_range = links.integers("track") < np.diff(links.offsets)[links.event]
        links.check(is_in_range, "track", "skips tracks")
        tracks.offsets = offsets_from_counts(counts)
    track_rows, hit_rows = links.links("track", tracks), links.links("hit", hits)
    is_sorted = (track_rows[1:] >= track_rows[:-1]).all()
    order = slice(None) if is_sorted else np.argsort(track_rows, kind="stable")
    return TrackHitTable(
        tracks.offsets, offsets_from_parents(track_rows, len(tracks)), hit_rows[order], order
    )


def read_origins(
    events: Events, geometry: Geometry, hits: Hits, track_hits: TrackHitTable
) -> IntArray:
    """Returns each track's origin hit or −1, or an empty array if there is no origin sensor.

    It refuses tracks that have a hit on an origin sensor or a calorimeter in `trackhit`.
    """
    if geometry.has(SensorKind.CALORIMETER):
        wrong = geometry.planes["kind"][hits.plane[track_hits.hit_rows]] == SensorKind.CALORIMETER
        if wrong.any():
            cause = "it is on a calorimeter, so it does not belong in trackhit"
            raise Collection(events, "hit").error(track_hits.hit_rows[wrong.argmax()], cause)
    if not geometry.has(SensorKind.ORIGIN):
        return np.zeros(0, np.int64)
    rows, tracks = Collection(events, "hit"), Collection(events, "track")
    is_origin = geometry.planes["kind"][hits.plane] == SensorKind.ORIGIN
    if (wrong := is_origin[track_hits.hit_rows]).any():
        cause = "it is on an origin sensor, so it belongs in track_origin and not in trackhit"
        raise rows.error(track_hits.hit_rows[wrong.argmax()], cause)
    if "origin" not in tracks:
        return np.full(len(track_hits.offsets) - 1, NONE)
    origins = tracks.links("origin", rows, optional=True)
    # A link of −1 finds the appended value.
    tracks.check(np.append(is_origin, True)[origins], "origin", "is not on an origin sensor")
    return origins


def read_fitted_tracks(tracks: Collection, geometry: Geometry) -> RecordArray[FittedTrack]:
    """Reads and checks the collection `track` after a fit, for vertices and decays.

    A q/p that is not measured has an infinite variance there. It gets none here, because nothing
    that follows depends on it. What a fit in one projection leaves unmeasured gets a large one.
    """
    tracks.require("chi2")
    for name, what in ("beam", "the beam spot"), ("vertex", "a point"):
        if f"{name}_weight" in tracks:
            raise InputError(
                f"these tracks were pulled to {what}, so they cannot measure a vertex; "
                f"fit them again without '--constrain {name}'"
            )
    is_good = tracks.integers("status") == Status.GOOD
    is_curvilinear = is_good & (tracks.integers("plane") == NO_PLANE)
    names = (*_BOUND_COLUMNS, *POSITION, *MOMENTUM) if is_curvilinear.any() else _BOUND_COLUMNS
    numbers = np.stack([tracks.numbers(name) for name in names])
    for name, values in zip(names, numbers):
        if name not in _VARIANCES and not np.isfinite(values.sum()):
            is_needed = is_good if name in _BOUND_COLUMNS else is_curvilinear
            tracks.check(np.isfinite(values) | ~is_needed, name, "is not finite")
    for name, variance in zip(_VARIANCES, _UNMEASURED_VARIANCES):
        values = numbers[names.index(name)]
        if name == "cov_qop_qop" or geometry.derived(unmeasured_axis) is not None:
            values[np.isinf(values)] = variance
        if name != "cov_qop_qop" and not np.isfinite(values.sum()):
            tracks.check(np.isfinite(values) | ~is_good, name, "is not finite")
    pdg = np.abs(tracks.integers("pdg"))
    planes = plane_indices(tracks, geometry, skip=~is_good | is_curvilinear)
    codes = np.unique(pdg[is_good])
    species = np.array([particle_by_pdg(int(code)).species for code in codes])
    species = species.reshape(-1, len(Species._fields))
    fitted = as_records(FittedTrack, np.empty(len(tracks), FittedTrack))
    _fill_tracks(numbers, planes, is_good, species, np.searchsorted(codes, pdg), fitted)
    if not are_flat(geometry.planes)[planes[is_good & ~is_curvilinear]].all():
        _bind_to_flat_frames(geometry.detector, fitted)
    return fitted


@kernel
def _bind_to_flat_frames(detector: Detector, tracks: RecordArray[FittedTrack]) -> None:
    """Restates each track that starts on a surface that is not flat, on its flat frame there."""
    planes = detector.planes
    for track in tracks:
        if track.is_good and track.plane != NO_PLANE and not is_flat(planes[track.plane]):
            own = BoundParameters(load(track.parameters), track.w_sign)
            point = point_on(planes[track.plane], own.parameters[U], own.parameters[V])
            b_field = field_at(detector.magnet, point).b_field
            surface, bound = to_flat_frame(planes, track.plane, own, b_field)
            estimate = converted_estimate(bound, Estimate(own.parameters, load(track.covariance)))
            store(track.parameters, estimate.state)
            store(track.covariance, estimate.covariance)
            store(track.centre, point)
            store(track.normal, surface.axes[W])
            track.w_sign = bound.w_sign


@kernel
def _fill_tracks(
    numbers: FloatArray,
    planes: IntArray,
    is_good: BoolArray,
    species: FloatArray,
    species_rows: IntArray,
    tracks: RecordArray[FittedTrack],
) -> None:
    """Copies columns into records.

    `numbers` has a column for each track. It has a row for each of _BOUND_COLUMNS and, if any track
    is curvilinear, for position and momentum. `planes` has each track's plane index. `species` has
    a row for each kind of particle, and `species_rows` says which is that of each good track.
    """
    has_curvilinear = len(numbers) > _BOUND_COLUMN_COUNT
    for n, track in enumerate(tracks):
        track.is_good, track.plane, track.w_sign = is_good[n], planes[n], numbers[_W_SIGN, n]
        row = _COVARIANCE  # The rows from here on hold the lower triangle, line by line.
        for i in range(STATE_DIMENSION):
            track.parameters[i] = numbers[i, n]
            for j in range(i + 1):
                track.covariance[i, j] = track.covariance[j, i] = numbers[row, n]
                row += 1
        for i in range(3):
            track.centre[i] = numbers[_POSITION + i, n] if has_curvilinear else 0.0
            track.normal[i] = numbers[_MOMENTUM + i, n] if has_curvilinear else 0.0
        for i in range(species.shape[1]):
            track.species[i] = species[species_rows[n], i] if is_good[n] else 0.0


@formula
def species_of(track: FittedTrack) -> Species:
    """Returns a track's species. It scatters as if |q/p| were at least the error of q/p."""
    species = Species(*track.species)
    return species._replace(min_qop=np.sqrt(maximum(track.covariance[QOP, QOP], 0.0)))


@routine
def start_surface(planes: RecordArray[Plane], track: FittedTrack) -> Surface:
    """Returns the surface on which a track's parameters are given."""
    if track.plane == NO_PLANE:
        return surface_through(load(track.centre), normalise(track.normal), NO_PLANE)
    if faces_track(planes[track.plane]):
        return surface_near(planes, track.plane, load(track.centre), load(track.normal))
    return surface_at(planes, track.plane, track.parameters[U])


@routine
def start_free_parameters(planes: RecordArray[Plane], track: FittedTrack) -> FreeParameters:
    """Returns a track's position, direction and q/p on that surface."""
    return bound_to_free(
        start_surface(planes, track), BoundParameters(load(track.parameters), track.w_sign)
    )
