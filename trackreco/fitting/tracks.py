"""The tracks of some events: their hits, and their fitted states."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, maximum, unit
from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits, plane_indices
from trackreco.detector.sensors import Kind
from trackreco.errors import InputError, Status
from trackreco.events import MOMENTUM, PARAMETERS, POSITION, Collection, Events, grouped, offsets_of
from trackreco.formula import formula, load
from trackreco.jit import Array, Record, records, routine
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
    if "beam_weight" in tracks:
        raise InputError(
            "these tracks were pulled to the beam spot, so they cannot measure a vertex; "
            "fit them again without '--constrain beam'"
        )
    fitted = records(FITTED, len(tracks))
    fitted["good"] = good = tracks.integers("status") == Status.GOOD
    free = good & (tracks.integers("plane") == FREE)
    fitted["plane"] = plane_indices(tracks, geometry, skip=~good | free)
    if free.any():
        for column in (*POSITION, *MOMENTUM):
            tracks.check(np.isfinite(tracks.numbers(column)) | ~free, column, "is not finite")
        fitted["centre"], fitted["normal"] = tracks.matrix(POSITION), tracks.matrix(MOMENTUM)
    for column in PARAMETERS:
        tracks.check(np.isfinite(tracks.numbers(column)) | ~good, column, "is not finite")
    fitted["parameters"], fitted["sense"] = tracks.matrix(PARAMETERS), tracks.numbers("dir")
    fitted["covariance"], pdg = tracks.covariances(PARAMETERS), np.abs(tracks.integers("pdg"))
    for code in np.unique(pdg[good]):
        fitted["species"][pdg == code] = by_id(int(code)).species
    variance: Matrix = fitted["covariance"][:, 4, 4]
    variance[np.isinf(variance)] = 0
    return fitted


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
