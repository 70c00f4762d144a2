"""Makes the collections `decay`, `daughter`, `decayhit` and `decaycov` from fitted candidates.

Every quantity is a function of a candidate's state vector, and its error follows from its gradient
(Gorbunov, eq. 3.82). docs/format.md describes the columns.
"""

from collections import defaultdict
from typing import TypeAlias

import numpy as np

from trackreco.decays.candidates import DecayCandidates
from trackreco.decays.settings import DecayChannel, DecaySettings
from trackreco.decays.tree_fit.mothers import mothers_as_tracks
from trackreco.event_model.events import (
    MOMENTUM,
    POSITION,
    Collection,
    Events,
    Table,
    covariance_terms,
)
from trackreco.geometry.detector import Geometry
from trackreco.kalman.constrained_updates import Estimates, transform_covariances
from trackreco.numerics.arrays import Array, FloatArray, IntArray, unit_vectors
from trackreco.numerics.jagged import NONE, offsets_from_parents
from trackreco.vertexing.fitters.secondary_fit import (
    DecayTreeNode,
    invariant_mass,
    selection_matrix,
    total_momentum,
)
from trackreco.vertexing.linearisation.track_at_vertex import MOMENTUM_PART, tracks_at_vertices

Columns: TypeAlias = dict[str, Array]  # Some columns of a collection, by name.

# The fields of `DecaySummary` that are written as they are.
_SUMMARY_COLUMNS = (
    *("status", "mass", "mass_err", "chi2", "ndf", "vertex_chi2", "pointing_chi2"),
    *("pointing_angle", "alpha", "qt", "holes", "ambiguity"),
)
_LENGTH_COLUMNS = "length", "length_err", "ctau", "ctau_err"  # They are 0 for a prompt decay.
_DECAY_LINKS = "decay", "subdecay", "parent"  # The columns that hold rows of `decay`.
_OTHER_LINKS = "vertex", "track", "hit"  # Those that hold rows of the collection of their name.


class DecayTables:
    """Collects the rows of the output, batch by batch.

    Until `finish`, decays are numbered as they come, and all indices run through all events.
    """

    def __init__(self, geometry: Geometry, settings: DecaySettings) -> None:
        """Starts with no rows."""
        self.geometry, self.settings, self.decay_count = geometry, settings, 0
        self.parts: dict[str, list[Columns]] = defaultdict(list)  # The batches of each collection.

    def add(self, channel: DecayChannel, candidates: DecayCandidates, entry: IntArray) -> None:
        """Adds candidates from these entries. Each is followed by the decays below it."""
        head, estimates, count = DecayTreeNode(channel.mother), candidates.estimates, len(entry)
        nodes = list(head.decays())
        first = self.decay_count + np.arange(count) * len(nodes)
        self.decay_count += count * len(nodes)
        decay_rows = {node: first + k for k, node in enumerate(nodes)}
        track_rows = dict(zip(head.leaves(), candidates.track_rows.T))
        parents = {daughter: node for node in nodes for daughter in node.daughters}
        no_rows = np.full(count, NONE)
        for k, node in enumerate(nodes):
            summaries = candidates.summaries[:, k]
            parent, particle = parents.get(node), node.particle
            self._append(
                "decay",
                decay=decay_rows[node],
                event=entry,
                parent=decay_rows[parent] if parent else no_rows,
                vertex=summaries["vertex"],
                **_constants(
                    count, channel=channel.descriptor_index, pdg=particle.pdg, q=particle.charge
                ),
                **_mother_columns(node, estimates, self.settings.covariance),
                **self._production_columns(node, parent, candidates),
                **{name: summaries[name] for name in _SUMMARY_COLUMNS},
            )
            for daughter in node.daughters:
                jacobian = selection_matrix(daughter.momentum, estimates.state)
                self._append(
                    "daughter",
                    decay=decay_rows[node],
                    track=track_rows.get(daughter, no_rows),
                    subdecay=decay_rows.get(daughter, no_rows),
                    **_constants(count, pdg=daughter.particle.pdg),
                    **_momentum_columns(jacobian, estimates),
                )
            hits = summaries["hits"][:, ::-1]  # They were found from the decay backward.
            is_hit = hits != NONE
            owners = decay_rows[node][np.nonzero(is_hit)[0]]
            self._append("decayhit", decay=owners, hit=hits[is_hit])
            if self.settings.covariance:
                self._append("decaycov", **_covariance_columns(node, decay_rows[node], estimates))

    def finish(self, events: Events) -> dict[str, Table]:
        """Returns the collections sorted by event, with indices that count within each event."""
        tables = {
            name: {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            for name, parts in self.parts.items()
        }
        event = np.empty(self.decay_count, np.int64)
        event[tables["decay"]["decay"]] = tables["decay"].pop("event")
        sorted_row = np.argsort(np.argsort(event, kind="stable"))
        # An index of NONE finds the last element, and so stays NONE.
        local = np.append(
            sorted_row - offsets_from_parents(event, len(events))[event], NONE
        ).astype(np.int32)
        finished: dict[str, Table] = {}
        for name, columns in tables.items():
            owner = columns.pop("decay") if name == "decay" else columns["decay"]
            order = np.argsort(sorted_row[owner], kind="stable")
            columns |= {key: local[columns[key]] for key in _DECAY_LINKS if key in columns}
            for key in _OTHER_LINKS:
                if key in columns:
                    columns[key] = Collection(events, key).local(columns[key])
            ordered = {key: values[order] for key, values in columns.items()}
            finished[name] = offsets_from_parents(event[owner], len(events)), ordered
        return finished

    def _append(self, name: str, /, **columns: Array) -> None:
        """Adds a batch of rows to the collection of this name."""
        self.parts[name].append(columns)

    def _production_columns(
        self, node: DecayTreeNode, parent: DecayTreeNode | None, candidates: DecayCandidates
    ) -> Columns:
        """Returns the columns that need a production vertex. They are NaN where there is none."""
        production = parent.vertex if parent else node.production_vertex
        columns = _flight_columns(self.geometry, node, production, candidates.estimates)
        if node.particle.is_prompt and (parent or "production" in self.settings.constrain):
            columns |= dict.fromkeys(_LENGTH_COLUMNS, np.zeros(len(candidates.event)))
        is_known = ~np.isnan(candidates.head["pointing_chi2"]) | bool(parent)
        return {name: np.where(is_known, values, np.nan) for name, values in columns.items()}


def _constants(count: int, **values: float) -> Columns:
    """Returns columns of whole numbers that are the same in all rows."""
    return {name: np.full(count, value, np.int32) for name, value in values.items()}


def _position_columns(names: tuple[str, ...], part: slice, estimates: Estimates) -> Columns:
    """Returns the position at these indices of the state vector, and its errors."""
    errors = estimates.errors(selection_matrix(part, estimates.state))
    values = zip(names, estimates.state[:, part].T)
    return dict(values) | {f"{name}_err": error for name, error in zip(names, errors.T)}


def _momentum_and_size(
    jacobian: FloatArray, state: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Returns the momentum jacobian · state, its size p, and the gradient of p."""
    momentum = (jacobian * state[:, None]).sum(axis=2)
    p = np.linalg.norm(momentum, axis=1)
    return momentum, p, (jacobian * (momentum / p[:, None])[:, :, None]).sum(axis=1)


def _momentum_columns(jacobian: FloatArray, estimates: Estimates) -> Columns:
    """Returns the momentum jacobian · state, with its size and the error of that."""
    momentum, p, gradient = _momentum_and_size(jacobian, estimates.state)
    p_err = estimates.errors(gradient[:, None])[:, 0]
    return dict(zip(MOMENTUM, momentum.T)) | {"p": p, "p_err": p_err}


def _mother_columns(node: DecayTreeNode, estimates: Estimates, with_covariance: bool) -> Columns:
    """Returns the decay vertex and the mother's momentum, and their covariance with the mass."""
    state, momentum_jacobian = estimates.state, total_momentum(node, estimates.state)[1]
    columns = _position_columns(POSITION, node.vertex, estimates)
    columns |= _momentum_columns(momentum_jacobian, estimates)
    if with_covariance:
        mass_gradient = invariant_mass(node, state)[1]
        jacobian = np.hstack(
            [selection_matrix(node.vertex, state), momentum_jacobian, mass_gradient[:, None]]
        )
        names = *POSITION, *MOMENTUM, "mass"
        columns |= covariance_terms(names, transform_covariances(jacobian, estimates.covariance))
    return columns


def _flight_columns(
    geometry: Geometry, node: DecayTreeNode, production: slice, estimates: Estimates
) -> Columns:
    """Returns the production vertex, the decay length L and cτ = L m / p, with their errors.

    L is the path along the mother's track, from its closest approach to the production vertex.
    Its error is that of the chord, which lies along the sum of the momenta at both ends.
    """
    state = estimates.state
    tracks = mothers_as_tracks(geometry, node, estimates).tracks
    at_production = tracks_at_vertices(geometry.detector, tracks, state[:, production])
    length = np.where(at_production["is_reached"], -at_production["path"], np.nan)
    momentum, p, p_gradient = _momentum_and_size(total_momentum(node, state)[1], state)
    length_gradient = np.zeros_like(state)
    length_gradient[:, node.vertex] = unit_vectors(
        momentum + at_production["values"][:, MOMENTUM_PART]
    )
    length_gradient[:, production] = -length_gradient[:, node.vertex]
    mass, mass_gradient = invariant_mass(node, state)
    mass_over_p = mass / p
    ctau_gradient = (
        length_gradient * mass_over_p[:, None]
        + (mass_gradient - p_gradient * mass_over_p[:, None]) * (length / p)[:, None]
    )
    errors = estimates.errors(np.stack([length_gradient, ctau_gradient], axis=1))
    length_err, ctau_err = errors.T
    return {
        **_position_columns(("x0", "y0", "z0"), production, estimates),
        "length": length,
        "length_err": length_err,
        "ctau": length * mass_over_p,
        "ctau_err": ctau_err,
    }


def _covariance_columns(node: DecayTreeNode, decay_rows: IntArray, estimates: Estimates) -> Columns:
    """Returns the lower triangle of the covariance of the vertex and each daughter's momentum."""
    index = np.r_[node.vertex, *(daughter.momentum for daughter in node.daughters)]
    i, j = (axis.astype(np.int32) for axis in np.tril_indices(len(index)))
    return {
        "decay": np.repeat(decay_rows, len(i)),
        "row": np.tile(i, len(decay_rows)),
        "column": np.tile(j, len(decay_rows)),
        "value": estimates.covariance[:, index[i], index[j]].ravel(),
    }
