"""The tracks of some events: their hits, and their fitted states."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix
from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits, plane_indices
from trackreco.detector.sensors import Kind
from trackreco.errors import InputError, Status
from trackreco.events import PARAMETERS, Collection, Events, grouped, offsets_of
from trackreco.formula import formula
from trackreco.jit import Array, Record, records
from trackreco.particles import Species, by_id

FITTED = np.dtype(
    [
        ("parameters", "f8", 5),
        ("sense", "f8"),
        ("covariance", "f8", (5, 5)),
        ("plane", "i8"),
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
    fitted["plane"] = plane_indices(tracks, geometry, skip=~good)
    for column in PARAMETERS:
        tracks.check(np.isfinite(tracks.numbers(column)) | ~good, column, "is not finite")
    fitted["parameters"], fitted["sense"] = tracks.matrix(PARAMETERS), tracks.numbers("dir")
    fitted["covariance"], pdg = tracks.covariances(PARAMETERS), np.abs(tracks.integers("pdg"))
    for code in np.unique(pdg[good]):
        fitted["species"][pdg == code] = by_id(int(code)).species
    variance: Matrix = fitted["covariance"][:, 4, 4]
    variance[np.isinf(variance)] = 0
    fitted["species"][:, Species._fields.index("least_qop")] = np.sqrt(np.fmax(variance, 0))
    return fitted


@formula
def species_of(track: Record) -> Species:
    return Species(*track.species)
