"""The branches that a fit writes."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.sensors import Kind
from trackreco.errors import Status
from trackreco.events import (
    Table,
    owners_of,
)
from trackreco.fitting.extrapolation import States
from trackreco.fitting.hypotheses import Outcome
from trackreco.fitting.tables import (
    NUMBERS,
    RESIDUALS,
    SHARES,
    Fits,
)
from trackreco.fitting.tracks import Membership
from trackreco.jit import Array


def tables_of(
    outcome: Outcome, geometry: Geometry, membership: Membership, residuals: bool
) -> dict[str, Table]:
    fits, offsets = outcome.fits, membership.event_offsets
    columns = _state_columns(fits, geometry)
    flipped = np.where(columns["qop"] * outcome.charge < 0, -1, 1).astype(np.int32)
    columns["q"] = outcome.charge * flipped * (fits.status == Status.GOOD)
    columns |= {"pdg": outcome.pdg * flipped, "ndf": fits.ndf, "engine": outcome.engine}
    if geometry.has(Kind.ORIGIN):
        columns["origin_weight"] = fits.origin_weight
    links = _link_columns(fits, geometry, membership, residuals)
    tables: dict[str, Table] = {
        "track": (offsets, columns),
        "trackhit": (membership.offsets[offsets], links),
    }
    if outcome.states:
        tables["state"] = _places(outcome.states, fits, geometry, offsets)
    return tables


def _state_columns(fitted: Fits | States, geometry: Geometry) -> dict[str, Array]:
    numbers = dict(zip(NUMBERS, fitted.numbers))
    numbers["dir"] = np.nan_to_num(numbers["dir"]).astype(np.int32)
    if not geometry.has_field:
        numbers["cov_qop_qop"][fitted.status == Status.GOOD] = np.inf
    ids = np.append(geometry.planes["id"], -1)
    return {"status": fitted.status, "plane": ids[fitted.plane], **numbers}


def _link_columns(
    fits: Fits, geometry: Geometry, membership: Membership, residuals: bool
) -> dict[str, Array]:
    links = dict(zip(SHARES if geometry.has(Kind.WIRE) else SHARES[:1], fits.shares))
    weighed = np.nan_to_num(fits.shares[0], nan=1.0)
    links["weight"] = weighed if fits.shares.size else np.ones(len(membership.members))
    links |= zip(RESIDUALS if residuals else (), fits.residuals)
    back = slice(None) if isinstance(membership.rows, slice) else np.argsort(membership.rows)
    return {name: values[back] for name, values in links.items()}


def _places(states: list[States], fits: Fits, geometry: Geometry, offsets: Array) -> Table:
    """A row for each track and place, the places running fastest."""
    count, stacked = len(states), (np.stack(parts, axis=-1) for parts in zip(*states))
    rows = States(*(values.reshape(*values.shape[:-2], -1) for values in stacked))
    failed = np.repeat(fits.status, count)
    track = np.arange(offsets[-1]) - offsets[owners_of(offsets)]
    columns = {
        "track": np.repeat(track, count).astype(np.int32),
        "at": np.tile(np.arange(count, dtype=np.int32), offsets[-1]),
        **_state_columns(rows._replace(status=np.where(failed, failed, rows.status)), geometry),
    }
    del columns["chi2"]
    return offsets * count, columns
