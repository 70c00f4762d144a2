"""The collections that the decay stage writes."""

from collections import defaultdict
from typing import TypeAlias

import numpy as np

from trackreco.decays.candidates import Candidates
from trackreco.decays.mothers import as_tracks
from trackreco.decays.settings import Channel, DecaySettings
from trackreco.detector.geometry import Geometry
from trackreco.events import (
    MOMENTUM,
    POSITION,
    Collection,
    Events,
    Table,
    covariance_terms,
    grouped,
)
from trackreco.jit import Array
from trackreco.kalman.extensions import Estimates, sandwiched, unit_rows
from trackreco.vertexing.legs import legs_at
from trackreco.vertexing.secondary import Place, mass_of, rows_of, total_momentum

Columns: TypeAlias = dict[str, Array]

_NOTED = (
    *("status", "mass", "mass_err", "chi2", "ndf", "vertex_chi2", "pointing_chi2"),
    *("pointing_angle", "alpha", "qt", "holes", "ambiguity"),
)
_TO_DECAYS = "decay", "subdecay", "parent"
_TO_OTHERS = "vertex", "track", "hit"


class Tables:
    """Until the end, `decay` rows are numbered as they come, and indices run through all events."""

    def __init__(self, geometry: Geometry, settings: DecaySettings) -> None:
        self.geometry, self.settings, self.count = geometry, settings, 0
        self.parts: dict[str, list[Columns]] = defaultdict(list)

    def add(self, channel: Channel, found: Candidates) -> None:
        """Each candidate is followed by the decays below it."""
        places = list((top := Place(channel.mother)).decays())
        first = self.count + np.arange(len(found.event)) * len(places)
        rows = {place: first + k for k, place in enumerate(places)}
        parents = {daughter: place for place in places for daughter in place.daughters}
        leaves = dict(zip(top.leaves(), found.leaves.T))
        self.count += len(first) * len(places)
        none, is_made = np.full(len(first), -1), ~np.isnan(found.own["pointing_chi2"])
        for place, notes in zip(places, found.notes.T):
            parent, particle = parents.get(place), place.particle
            production = parent.vertex if parent else top.momentum
            flight = _flight(self.geometry, place, production, found.estimates)
            if particle.is_prompt and (parent or "production" in self.settings.constrain):
                flight |= dict.fromkeys(("length", "length_err", "ctau", "ctau_err"), 0.0 * first)
            self._append(
                "decay",
                decay=rows[place],
                event=found.event,
                parent=rows[parent] if parent else none,
                vertex=notes["vertex"],
                **_constants(first, channel=channel.number, pdg=particle.pdg, q=particle.charge),
                **_mother(place, found.estimates, self.settings.covariance),
                **{name: np.where(is_made | bool(parent), x, np.nan) for name, x in flight.items()},
                **{name: notes[name] for name in _NOTED},
            )
            for daughter in place.daughters:
                self._append(
                    "daughter",
                    decay=rows[place],
                    track=leaves.get(daughter, none),
                    subdecay=rows.get(daughter, none),
                    **_constants(first, pdg=daughter.particle.pdg),
                    **_momentum(rows_of(daughter.momentum, found.estimates.state), found.estimates),
                )
            hits = notes["hits"][:, ::-1]
            self._append(
                "decayhit", decay=rows[place][np.nonzero(hits >= 0)[0]], hit=hits[hits >= 0]
            )
            if self.settings.covariance:
                self._append("decaycov", **_full_covariance(place, rows[place], found.estimates))

    def _append(self, name: str, /, **columns: Array) -> None:
        self.parts[name].append(columns)

    def finished(self, events: Events) -> dict[str, Table]:
        tables = {
            name: {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            for name, parts in self.parts.items()
        }
        event = np.empty(self.count, np.int64)
        event[tables["decay"]["decay"]] = tables["decay"].pop("event")
        rank = np.argsort(np.argsort(event, kind="stable"))
        local = np.append(rank - grouped(event, len(events))[event], -1).astype(np.int32)
        finished: dict[str, Table] = {}
        for name, columns in tables.items():
            owner = columns.pop("decay") if name == "decay" else columns["decay"]
            order = np.argsort(rank[owner], kind="stable")
            columns |= {key: local[columns[key]] for key in _TO_DECAYS if key in columns}
            for key in filter(columns.__contains__, _TO_OTHERS):
                columns[key] = Collection(events, key).local(columns[key])
            ordered = {key: values[order] for key, values in columns.items()}
            finished[name] = grouped(event[owner], len(events)), ordered
        return finished


def _constants(like: Array, **values: float) -> Columns:
    return {name: np.full(len(like), value, np.int32) for name, value in values.items()}


def _point(names: tuple[str, ...], part: slice, estimates: Estimates) -> Columns:
    errors = estimates.errors(rows_of(part, estimates.state))
    values = zip(names, estimates.state[:, part].T)
    return dict(values) | {f"{name}_err": error for name, error in zip(names, errors.T)}


def _size(rows: Array, state: Array) -> tuple[Array, Array, Array]:
    """From the derivatives of a momentum: itself, its size, and the derivatives of that."""
    momentum = (rows * state[:, None]).sum(axis=2)
    size = np.linalg.norm(momentum, axis=1)
    return momentum, size, (rows * (momentum / size[:, None])[:, :, None]).sum(axis=1)


def _momentum(rows: Array, estimates: Estimates) -> Columns:
    momentum, size, row = _size(rows, estimates.state)
    return dict(zip(MOMENTUM, momentum.T)) | {
        "p": size,
        "p_err": estimates.errors(row[:, None])[:, 0],
    }


def _mother(place: Place, estimates: Estimates, covariance: bool) -> Columns:
    state, by_momentum = estimates.state, total_momentum(place, estimates.state)[1]
    columns = _point(POSITION, place.vertex, estimates) | _momentum(by_momentum, estimates)
    if covariance:
        rows = np.hstack(
            [rows_of(place.vertex, state), by_momentum, mass_of(place, state)[1][:, None]]
        )
        names = *POSITION, *MOMENTUM, "mass"
        columns |= covariance_terms(names, sandwiched(rows, estimates.covariance))
    return columns


def _flight(geometry: Geometry, place: Place, production: slice, estimates: Estimates) -> Columns:
    """3.82. The length is that of the mother's track, back to where it is nearest to its origin."""
    state = estimates.state
    tracks = as_tracks(geometry, place, estimates).tracks
    legs = legs_at(geometry.detector, tracks, state[:, production])
    length = np.where(legs["reached"], -legs["path"], np.nan)
    momentum, size, by_size = _size(total_momentum(place, state)[1], state)
    chord, by_length = momentum + legs["values"][:, 2:], np.zeros_like(state)
    by_length[:, place.vertex] = unit_rows(chord)
    by_length[:, production] = -by_length[:, place.vertex]
    mass, by_mass = mass_of(place, state)
    per_mm = mass / size
    by_ctau = (
        by_length * per_mm[:, None]
        + (by_mass - by_size * per_mm[:, None]) * (length / size)[:, None]
    )
    errors = estimates.errors(np.stack([by_length, by_ctau], axis=1))
    return {
        **_point(("x0", "y0", "z0"), production, estimates),
        **{"length": length, "length_err": errors[:, 0]},
        **{"ctau": length * per_mm, "ctau_err": errors[:, 1]},
    }


def _full_covariance(place: Place, rows: Array, estimates: Estimates) -> Columns:
    """The lower triangle, for the vertex and the momentum of each daughter."""
    index = np.r_[place.vertex, *(daughter.momentum for daughter in place.daughters)]
    i, j = (axis.astype(np.int32) for axis in np.tril_indices(len(index)))
    return {
        "decay": np.repeat(rows, len(i)),
        "row": np.tile(i, len(rows)),
        "column": np.tile(j, len(rows)),
        "value": estimates.covariance[:, index[i], index[j]].ravel(),
    }
