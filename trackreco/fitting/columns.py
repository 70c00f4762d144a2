"""The branches that a fit writes."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.sensors import Kind
from trackreco.errors import Status
from trackreco.events import Collection, Table, covariance_columns, owners_of
from trackreco.fitting.extrapolation import States
from trackreco.fitting.extras import CONSTRAINTS, Extras
from trackreco.fitting.helices import CONVENTIONS, helix_columns
from trackreco.fitting.hypotheses import Outcome
from trackreco.fitting.tables import (
    KINKS,
    NUMBERS,
    RESIDUALS,
    SHARES,
    Fits,
)
from trackreco.fitting.timtrack.columns import TIMING
from trackreco.fitting.tracks import Membership
from trackreco.jit import Array


def optional_branches() -> list[str]:
    """Those of `track` and `trackhit` that a fit writes only with some settings."""
    helices = [
        f"{name}_{key}"
        for name, convention in CONVENTIONS.items()
        for key in (*convention.names, *covariance_columns(convention.names))
    ]
    constraints = [f"{name}_{part}" for name in CONSTRAINTS for part in ("chi2", "weight")]
    of_tracks = [*helices, *constraints, "cluster", *TIMING]
    of_links = RESIDUALS + SHARES + KINKS
    return [f"track_{name}" for name in of_tracks] + [f"trackhit_{name}" for name in of_links]


def tables_of(
    outcome: Outcome, geometry: Geometry, membership: Membership, hits: Collection
) -> dict[str, Table]:
    fits, extras, offsets = outcome.fits, outcome.extras, membership.event_offsets
    places = len(extras.settings.at)
    columns = _state_columns(fits, geometry)
    flipped = np.where(columns["qop"] * outcome.charge < 0, -1, 1).astype(np.int32)
    columns["q"] = outcome.charge * flipped * (fits.status == Status.GOOD)
    columns |= {"pdg": outcome.pdg * flipped, "ndf": fits.ndf, "engine": outcome.engine}
    if geometry.has(Kind.ORIGIN):
        columns["origin_weight"] = fits.origin_weight
    columns |= _constraint_columns(extras, hits)
    if extras.settings.is_timed:
        columns |= zip(TIMING, np.where(fits.status == Status.GOOD, extras.timing, np.nan))
    for name, states in zip(extras.settings.helix, extras.states[places:]):
        numbers = np.where(fits.status == Status.GOOD, states.numbers, np.nan)
        columns |= helix_columns(name, geometry, numbers)
    links = _link_columns(fits, extras, geometry, membership)
    tables: dict[str, Table] = {
        "track": (offsets, columns),
        "trackhit": (membership.offsets[offsets], links),
    }
    if places:
        tables["state"] = _places(extras.states[:places], fits, geometry, offsets)
    return tables


def _state_columns(fitted: Fits | States, geometry: Geometry) -> dict[str, Array]:
    numbers = dict(zip(NUMBERS, fitted.numbers))
    numbers["dir"] = np.nan_to_num(numbers["dir"]).astype(np.int32)
    if not geometry.has_field:
        numbers["cov_qop_qop"][fitted.status == Status.GOOD] = np.inf
    ids = np.append(geometry.planes["id"], -1)
    return {"status": fitted.status, "plane": ids[fitted.plane], **numbers}


def _constraint_columns(extras: Extras, hits: Collection) -> dict[str, Array]:
    (*rises, cluster), columns = extras.constraints, dict[str, Array]()
    for name, rise in zip(CONSTRAINTS, rises):
        if name in extras.settings.constrain:
            weight = 1.0 * (rise < extras.settings.constraint_chi2)
            columns |= {f"{name}_chi2": rise, f"{name}_weight": weight}
    if "energy" in extras.settings.constrain:
        columns["cluster"] = hits.local(np.nan_to_num(cluster, nan=-1).astype(np.int64))
    return columns


def _link_columns(
    fits: Fits, extras: Extras, geometry: Geometry, membership: Membership
) -> dict[str, Array]:
    links = dict(zip(SHARES if geometry.has(Kind.WIRE) else SHARES[:1], fits.shares))
    weighed = np.nan_to_num(fits.shares[0], nan=1.0)
    links["weight"] = weighed if fits.shares.size else np.ones(len(membership.members))
    links |= zip(RESIDUALS if extras.settings.residuals else (), fits.residuals)
    links |= zip(KINKS if extras.settings.kinks else (), extras.kinks)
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
