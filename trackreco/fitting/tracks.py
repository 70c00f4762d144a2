"""The tracks of some events: their hits, and their fitted states."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import maximum, unit
from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits, plane_indices
from trackreco.detector.sensors import Kind
from trackreco.errors import InputError, Status
from trackreco.events import (
    MOMENTUM,
    PARAMETERS,
    POSITION,
    Collection,
    Events,
    covariance_columns,
    grouped,
    offsets_of,
)
from trackreco.formula import formula, load
from trackreco.jit import Array, Record, kernel, routine
from trackreco.particles import Species, by_id
from trackreco.transport.states import (
    FREE,
    Ray,
    State,
    Surface,
    surface_of,
    surface_through,
    to_ray,
)

FITTED = np.dtype(
    [
        ("parameters", "f8", 5),
        ("sense", "f8"),
        ("covariance", "f8", (5, 5)),
        ("plane", "i8"),  # or FREE, for the plane through `centre` that is normal to `normal`
        ("centre", "f8", 3),
        ("normal", "f8", 3),
        ("species", "f8", len(Species._fields)),
        ("good", "?"),
    ],
    align=True,
)
_STATE = *PARAMETERS, "dir", *covariance_columns(PARAMETERS)


class Membership(NamedTuple):
    event_offsets: Array  # of the tracks of each event
    offsets: Array  # of the hits of each track
    members: Array  # rows of `hit`
    rows: Array | slice  # for each member, its row of `trackhit`


def read_membership(events: Events) -> Membership:
    hits, tracks, links = (Collection(events, name) for name in ("hit", "track", "trackhit"))
    if not tracks.columns:  # the links alone say how many tracks there are
        counts = np.zeros(len(events), np.int64)
        np.maximum.at(counts, links.event, links.integers("track") + 1)
        links.check(
            links.integers("track") < np.diff(links.offsets)[links.event], "track", "skips tracks"
        )
        tracks.offsets = offsets_of(counts)
    owners, members = links.links("track", tracks), links.links("hit", hits)
    rows = slice(None) if (owners[1:] >= owners[:-1]).all() else np.argsort(owners, kind="stable")
    return Membership(tracks.offsets, grouped(owners, len(tracks)), members[rows], rows)


def read_origins(events: Events, geometry: Geometry, hits: Hits, membership: Membership) -> Array:
    """Each track's origin hit or −1, if the geometry has such sensors."""
    if geometry.has(Kind.CALORIMETER):
        wrong = geometry.planes["kind"][hits.plane[membership.members]] == Kind.CALORIMETER
        if wrong.any():
            cause = "it is on a calorimeter, so it does not belong in trackhit"
            raise Collection(events, "hit").error(membership.members[wrong.argmax()], cause)
    if not geometry.has(Kind.ORIGIN):
        return np.zeros(0, np.int64)
    rows, tracks = Collection(events, "hit"), Collection(events, "track")
    is_origin = geometry.planes["kind"][hits.plane] == Kind.ORIGIN
    if (wrong := is_origin[membership.members]).any():
        cause = "it is on an origin sensor, so it belongs in track_origin and not in trackhit"
        raise rows.error(membership.members[wrong.argmax()], cause)
    if "origin" not in tracks:
        return np.full(len(membership.offsets) - 1, -1)
    origins = tracks.links("origin", rows, optional=True)
    tracks.check(np.append(is_origin, True)[origins], "origin", "is not on an origin sensor")
    return origins


def read_fitted(tracks: Collection, geometry: Geometry) -> Array:
    """FITTED records. An unmeasured q/p gets no variance: nothing that follows depends on it."""
    tracks.require("chi2")
    for name, what in ("beam", "the beam spot"), ("vertex", "a point"):
        if f"{name}_weight" in tracks:
            raise InputError(
                f"these tracks were pulled to {what}, so they cannot measure a vertex; "
                f"fit them again without '--constrain {name}'"
            )
    good = tracks.integers("status") == Status.GOOD
    free = good & (tracks.integers("plane") == FREE)
    names = (*_STATE, *POSITION, *MOMENTUM) if free.any() else _STATE
    numbers = np.stack([tracks.numbers(name) for name in names])
    for name, values in zip(names, numbers):
        if name != "cov_qop_qop" and not np.isfinite(values.sum()):
            tracks.check(
                np.isfinite(values) | ~(good if name in _STATE else free), name, "is not finite"
            )
    pdg, planes = np.abs(tracks.integers("pdg")), plane_indices(tracks, geometry, skip=~good | free)
    codes = np.unique(pdg[good])
    species = np.array([by_id(int(code)).species for code in codes]).reshape(
        -1, len(Species._fields)
    )
    fitted = np.empty(len(tracks), FITTED)
    _pack(numbers, planes, good, species, np.searchsorted(codes, pdg), fitted)
    return fitted


@kernel
def _pack(
    numbers: Array, planes: Array, good: Array, species: Array, kinds: Array, out: Array
) -> None:
    for n, track in enumerate(out):
        track.good, track.plane, track.sense, row = good[n], planes[n], numbers[5, n], 6
        for i in range(5):
            track.parameters[i] = numbers[i, n]
            for j in range(i + 1):
                track.covariance[i, j] = track.covariance[j, i] = numbers[row, n]
                row += 1
        if np.isinf(track.covariance[4, 4]):
            track.covariance[4, 4] = 0.0
        for i in range(3):
            track.centre[i] = numbers[row + i, n] if row < len(numbers) else 0.0
            track.normal[i] = numbers[row + 3 + i, n] if row < len(numbers) else 0.0
        for i in range(species.shape[1]):
            track.species[i] = species[kinds[n], i] if good[n] else 0.0


@formula
def species_of(track: Record) -> Species:
    """Material takes its q/p to be no less than the error of that."""
    return Species(*track.species)._replace(least_qop=np.sqrt(maximum(track.covariance[4, 4], 0.0)))


@routine
def start_of(planes: Array, track: Record) -> Surface:
    if track.plane == FREE:
        return surface_through(load(track.centre), unit(track.normal), FREE)
    return surface_of(planes, track.plane)


@routine
def first_ray(planes: Array, track: Record) -> Ray:
    return to_ray(start_of(planes, track), State(load(track.parameters), track.sense))
