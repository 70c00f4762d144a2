"""Lists the particles that may fill each slot of a decay, and makes candidates of combinations."""

from typing import NamedTuple

import numpy as np

from trackreco.core.particles import Particle
from trackreco.decays.candidates import (
    DecayCandidates,
    DecaySummary,
    initial_summaries,
)
from trackreco.decays.combinatorics.combinations import CombinedDaughter, DaughterTable
from trackreco.decays.combinatorics.daughters import DaughterSelector
from trackreco.event_model.track_table import FittedTrack
from trackreco.numerics.arrays import Array, FloatArray, IntArray
from trackreco.numerics.jagged import NONE, offsets_from_parents
from trackreco.numerics.records import RecordArray, as_records
from trackreco.propagation.parameters import NO_PLANE
from trackreco.vertexing.fitters.secondary_fit import uninformative_vertex


class DaughterList(NamedTuple):
    """The particles that may fill one slot of a decay: tracks, or mothers of other decays."""

    tracks: RecordArray[FittedTrack]  # The track of each particle itself.
    primary_positions: FloatArray  # [mm] The primary vertex nearest to each.
    event: IntArray  # As in `DecayCandidates`.
    track_rows: IntArray  # As in `DecayCandidates`. A track is its own final state.
    final_tracks: RecordArray[FittedTrack]  # As in `DecayCandidates`.
    summaries: RecordArray[DecaySummary]  # As in `DecayCandidates`. A track has none.


def list_of_tracks(
    selector: DaughterSelector, particle: Particle, min_displacement: float
) -> DaughterList:
    """Returns the tracks that may be this particle, with at least this χ² to the primary vertex."""
    rows, tracks, primary_positions = selector.select(particle, min_displacement)
    no_summaries = as_records(DecaySummary, np.zeros((len(rows), 0), DecaySummary.dtype))
    event, final_tracks = selector.event[rows], tracks[:, None]
    return DaughterList(tracks, primary_positions, event, rows[:, None], final_tracks, no_summaries)


def concatenate_columns(parts: list[tuple[Array, ...]]) -> list[Array]:
    """Returns each column of some tables, concatenated. Records keep their padding."""
    return [np.concatenate(column, dtype=column[0].dtype) for column in zip(*parts)]


def make_daughter_table(
    lists: list[DaughterList], mother: Particle, event_count: int
) -> tuple[DaughterTable, IntArray]:
    """Returns the lists of all slots as one table, and for each of its rows the row in its list."""
    width = max(one.track_rows.shape[1] for one in lists)
    parts: list[tuple[Array, ...]] = []
    for slot, (one, daughter) in enumerate(zip(lists, mother.daughters)):
        count, padding = len(one.event), width - one.track_rows.shape[1]
        masses = np.full(count, daughter.mass)
        track_rows = np.pad(one.track_rows, ((0, 0), (0, padding)), constant_values=NONE)
        # An imported track starts on no plane, and so has no first hit that the decay must precede.
        is_open_ended = (one.tracks["plane"] == NO_PLANE) & (not daughter.daughters)
        columns = one.tracks, masses, one.primary_positions, track_rows, is_open_ended
        parts.append((*columns, one.event * len(lists) + slot, np.arange(count)))
    *unsorted, keys, list_rows = concatenate_columns(parts)
    order = np.argsort(keys, kind="stable")
    offsets = offsets_from_parents(keys, event_count * len(lists))
    return DaughterTable._make([*(column[order] for column in unsorted), offsets]), list_rows[order]


def unfitted_candidates(
    lists: list[DaughterList], list_rows: IntArray, vertices: RecordArray[CombinedDaughter]
) -> DecayCandidates:
    """Returns the candidates for some combinations, which have a row of each list and a vertex."""
    slots = list(zip(lists, list_rows.T))
    position, covariance = vertices["position"], vertices["covariance"]
    final_tracks = [one.final_tracks[rows] for one, rows in slots]
    subdecays = [one.summaries[rows] for one, rows in slots]
    return DecayCandidates(
        estimates=uninformative_vertex(position, covariance),
        event=lists[0].event[list_rows[:, 0]],
        track_rows=np.hstack([one.track_rows[rows] for one, rows in slots]),
        final_tracks=as_records(FittedTrack, np.hstack(final_tracks, dtype=final_tracks[0].dtype)),
        summaries=as_records(
            DecaySummary, np.hstack([initial_summaries(position, covariance), *subdecays])
        ),
    )
