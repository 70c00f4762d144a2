"""Finds the combinations of daughters that meet in one point, by a depth-first search.

A decay has one slot for each of its daughters, and a combination has one particle in each slot.
Once the first slots are filled, all candidates for the next are tried at once, by the rough fit in
SIMD lanes. The search goes on only with those that meet the earlier ones. A full combination must
then pass the preselection, and a fit of its vertex with the tracks transported there.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import X, Y, Z
from trackreco.core.particles import Particle
from trackreco.decays.combinatorics.preselection import PreselectionCuts, passes_preselection
from trackreco.decays.combinatorics.simd_prefit import (
    PrefitWorkspace,
    make_prefit_workspace,
    make_trials,
    run_trials,
)
from trackreco.decays.combinatorics.track_samples import MAX_SAMPLES, SampledTrack, sample_track
from trackreco.decays.combinatorics.vertex_prefit import (
    EARLY_CUT_FACTOR,
    EventDaughters,
    PrefitVertex,
    is_before_first_hits,
    prefit_vertex,
)
from trackreco.decays.settings import DecaySettings, decay_signature
from trackreco.decays.tree_fit.production_vertices import VertexPosition
from trackreco.event_model.track_table import FittedTrack
from trackreco.geometry.detector import Detector
from trackreco.numerics.algebra import invert
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray, Real
from trackreco.numerics.formula import append, formula, load, store
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import (
    Matrix3,
    Record,
    RecordArray,
    Vector3,
    collect_records,
    records,
)
from trackreco.numerics.simd import FLOAT64_LANES
from trackreco.vertexing.linearisation.linearised_track import LinearisedTrack

MAX_SIGMAS_AFTER_HIT = 3.0  # A vertex may lie this many σ after the first hit of a daughter.
ROUGH_SIGMAS_AFTER_HIT = 6.0  # The same for a rough vertex.
MAX_VERTICES = 3  # The most vertices of one combination. Tracks that bend can meet more than once.
SAME_VERTEX_CHI2 = 1.0  # Two vertices of one combination within 1 σ are the same.
COMBINATIONS_PER_DAUGHTER = 20  # A guess, for the size of the output.


class CombinedDaughter(Record):
    """One daughter of a combination that was found. A combination has a row for each slot."""

    daughter: int  # Its row of the `DaughterTable`.
    position: Vector3  # [mm] The vertex of the combination.
    covariance: Matrix3  # [mm²] The covariance of that vertex.


class DaughterTable(NamedTuple):
    """All particles that may be daughters of one decay, sorted by event and then by slot."""

    tracks: RecordArray[FittedTrack]  # Their tracks.
    masses: FloatArray  # [GeV] The masses that they are taken to have.
    primary_positions: FloatArray  # [mm] The primary vertex nearest to each.
    track_rows: IntArray  # The rows of `track` that each is made of, padded with NONE.
    is_open_ended: BoolArray  # Whether the decay may lie beyond the start of its track.
    offsets: IntArray  # Slot s of event e starts at the row offsets[e * slots + s].


class _CombinationConfig(NamedTuple):
    """The settings of the search for one decay."""

    identical_slot: IntArray  # For each slot, the last earlier one of the same particle, or NONE.
    is_conversion: bool  # Whether the mother is a photon.
    is_short_lived: bool  # Whether it decays close to a primary vertex.
    chi2_cut: float  # The cut on the χ² of the vertex.
    max_found: int  # The most combinations to find in one event.
    max_tried: float  # The most combinations to try in one event.


class _CombinationWorkspace(NamedTuple):
    """The memory of the search in one event. Daughters are numbered from 0 within the event."""

    sampled: RecordArray[SampledTrack]  # As in `EventDaughters`.
    samples: RecordArray[LinearisedTrack]  # As in `EventDaughters`.
    combination: IntArray  # The daughter in each slot.
    partners: IntArray  # The daughters that may fill the next slot, padded with NONE.
    prefit: PrefitWorkspace  # The memory of the rough fits.
    # Where each daughter may meet those in the slots before it. One in the first slot may meet
    # others at any of its samples. The vertices of daughter i start at i * MAX_SAMPLES.
    rough_vertices: RecordArray[PrefitVertex]
    rough_counts: IntArray  # How many rough vertices each daughter has.
    linearised: RecordArray[LinearisedTrack]  # The tracks of `prefit_vertex`, one for each slot.
    fitted_vertices: RecordArray[PrefitVertex]  # Its distinct results for one combination.


@routine
def _may_combine(track_rows: IntArray, combination: IntArray, identical_slot: int) -> bool:
    """Returns whether the last daughter of a combination may join those before it.

    No track may serve twice. Identical particles are taken in only one order, that of their first
    tracks: `identical_slot` is the earlier slot with the same particle, or NONE.
    """
    new_rows = track_rows[combination[-1]]
    if identical_slot != NONE and new_rows[0] < track_rows[combination[identical_slot], 0]:
        return False
    for i in combination[:-1]:
        for row in track_rows[i]:
            for new_row in new_rows:
                if row == new_row and row != NONE:
                    return False
    return True


@formula
def _separation_chi2(known: PrefitVertex, new: PrefitVertex) -> Real:
    """Returns the χ² between two vertices, by the covariance of the new one."""
    offset = known.position - new.position
    return offset @ invert(new.covariance)[0] @ offset


@routine
def _add_if_distinct(vertices: RecordArray[PrefitVertex], count: int, new: PrefitVertex) -> int:
    """Adds a vertex to the first `count`, unless it is one of them. Returns the new count.

    If the array is full, the vertex replaces the last one.
    """
    for known in vertices[:count]:
        if _separation_chi2(known, new) < SAME_VERTEX_CHI2:
            return count
    store(vertices[min(count, len(vertices) - 1)], new)
    return min(count + 1, len(vertices))


@routine
def _sample_daughters(
    detector: Detector,
    table: DaughterTable,
    first_row: int,
    daughters: EventDaughters,
    is_short_lived: bool,
    workspace: _CombinationWorkspace,
) -> None:
    """Samples each daughter of an event, and makes the samples its rough vertices.

    Daughter i is row first_row + i of the table. Only the positions of those vertices are written,
    since they serve only as the starts of fits.
    """
    for i, track in enumerate(daughters.tracks):
        primary = table.primary_positions[first_row + i]
        sampled, first_sample = daughters.sampled[i], i * MAX_SAMPLES
        sample_track(
            detector,
            track,
            (primary[X], primary[Y], primary[Z]),
            is_short_lived,
            table.is_open_ended[first_row + i],
            sampled,
            daughters.samples[first_sample : first_sample + MAX_SAMPLES],
        )
        workspace.rough_counts[i] = sampled.sample_count
        for k, point in enumerate(load(sampled.points)):
            store(workspace.rough_vertices[first_sample + k].position, point)


@routine
def _list_partners(
    track_rows: IntArray,
    identical_slot: int,
    workspace: _CombinationWorkspace,
    combination: IntArray,
    candidates: range,
) -> int:
    """Lists in `partners` the candidates that may fill the last slot of a combination.

    It clears the rough vertices of all candidates, and returns the number of partners. It tries
    each candidate in combination[-1], which it thus overwrites.
    """
    count = 0
    for i in candidates:
        combination[-1], workspace.rough_counts[i] = i, 0
        has_samples = workspace.sampled[i].sample_count > 0
        if has_samples and _may_combine(track_rows, combination, identical_slot):
            workspace.partners[count] = i
            count += 1
    workspace.partners[count : count + FLOAT64_LANES] = NONE
    return count


@routine
def _find_rough_vertices(
    daughters: EventDaughters,
    config: _CombinationConfig,
    workspace: _CombinationWorkspace,
    combination: IntArray,
    partners: IntArray,
    is_open_ended: bool,
) -> None:
    """Writes the rough vertices that each partner has in the last slot of a combination.

    The fits start from the rough vertices of the slot before. So two particles may meet anywhere
    along the first, and more meet where all but the last did. `is_open_ended` tells whether the
    track in the first slot is. It overwrites combination[-1].
    """
    vertices, counts = workspace.rough_vertices, workspace.rough_counts
    first_rough = combination[-2] * MAX_SAMPLES
    starts = vertices[first_rough : first_rough + counts[combination[-2]]]
    # For a pair, the starts are the samples of the first track. Each covers only its own stretch,
    # so its fit may move by one spacing. There is no limit for the last sample of an open-ended
    # track, for the single sample of a short-lived decay, or for a third or later daughter.
    limited_starts = 0
    if len(combination) == 2 and not config.is_short_lived:
        limited_starts = len(starts) - 1 if is_open_ended else len(starts)
    trials, max_shift = workspace.prefit.trials, workspace.sampled[combination[0]].spacing
    count = make_trials(
        workspace.sampled,
        workspace.partners,
        len(partners),
        starts,
        max_shift,
        limited_starts,
        trials,
    )
    run_trials(
        daughters, combination[:-1], config.is_conversion, config.chi2_cut, workspace.prefit, count
    )
    for trial in trials[:count]:
        if trial.chi2 < EARLY_CUT_FACTOR * config.chi2_cut:
            combination[-1] = i = trial.daughter
            vertex = PrefitVertex(load(trial.position), load(trial.covariance), trial.chi2)
            if is_before_first_hits(daughters, combination, vertex, ROUGH_SIGMAS_AFTER_HIT):
                of_partner = vertices[i * MAX_SAMPLES : i * MAX_SAMPLES + MAX_VERTICES]
                counts[i] = _add_if_distinct(of_partner, counts[i], vertex)


@routine
def _fit_and_append(
    detector: Detector,
    daughters: EventDaughters,
    config: _CombinationConfig,
    cuts: PreselectionCuts,
    workspace: _CombinationWorkspace,
    event: int,
    first_row: int,
    output: RecordArray[CombinedDaughter],
    row_count: int,
) -> int:
    """Fits a full combination from each of its rough vertices, and appends each distinct result.

    A result takes one row of `output` for each slot, and only the first MAX_VERTICES results are
    appended. `row_count` is the number of rows so far, and it returns the new number. Rows that do
    not fit into `output` are counted but not written.
    """
    combination, vertex_count = workspace.combination, 0
    # The rough vertices of the whole combination are those of its last daughter.
    first_rough = combination[-1] * MAX_SAMPLES
    rough_count = workspace.rough_counts[combination[-1]]
    # The χ² of a conversion is still rough here, so its cut is twice as wide.
    max_chi2 = 2 * config.chi2_cut if config.is_conversion else config.chi2_cut
    for rough in workspace.rough_vertices[first_rough : first_rough + rough_count]:
        if not passes_preselection(daughters, combination, rough, cuts, event):
            continue
        vertex = prefit_vertex(
            detector,
            daughters,
            combination,
            config.is_conversion,
            load(rough.position),
            config.chi2_cut,
            workspace.linearised,
        )
        if vertex.chi2 < max_chi2 and is_before_first_hits(
            daughters, combination, vertex, MAX_SIGMAS_AFTER_HIT
        ):
            count_before = vertex_count
            vertex_count = _add_if_distinct(workspace.fitted_vertices, vertex_count, vertex)
            if vertex_count > count_before:
                for i in combination:
                    row = CombinedDaughter(first_row + i, vertex.position, vertex.covariance)
                    row_count = append(output, row_count, row)
    return row_count


@kernel
def _search_combinations(
    detector: Detector,
    table: DaughterTable,
    config: _CombinationConfig,
    cuts: PreselectionCuts,
    workspace: _CombinationWorkspace,
    is_truncated: BoolArray,
    output: RecordArray[CombinedDaughter],
) -> int:
    """Searches each event, and returns the number of rows that the output needs.

    `combination` is filled up to `slot`. Each turn of the loop puts the next candidate into that
    slot. It then goes on to the next slot, or back to the one before if no candidate is left.
    On entering a slot, it finds the rough vertices of all its candidates at once. Those hold until
    the search leaves the slot backward, since each slot has its own rows of the table.

    `is_truncated` has an element for each event. It is set, and the event's search ends, once the
    limit on combinations tried or found is reached. What was found until then is kept.
    """
    row_count, slots, combination = 0, len(workspace.combination), workspace.combination
    for event in range(len(is_truncated)):
        offsets = table.offsets[event * slots : (event + 1) * slots + 1]
        # `offsets` are rows of the table, whereas `combination` counts from the event's first row.
        first_row, rows = offsets[0], slice(offsets[0], offsets[-1])
        daughters = EventDaughters(
            table.tracks[rows], table.masses[rows], workspace.sampled, workspace.samples
        )
        _sample_daughters(detector, table, first_row, daughters, config.is_short_lived, workspace)
        tried, max_row_count = 0, row_count + slots * config.max_found
        slot, combination[0] = 0, -1  # A slot begins just before its first candidate.
        while slot >= 0:
            combination[slot] += 1
            if combination[slot] >= offsets[slot + 1] - first_row:
                slot -= 1
            elif workspace.rough_counts[combination[slot]] == 0:
                continue  # This candidate does not meet the daughters before it.
            elif tried > config.max_tried or row_count >= max_row_count:
                is_truncated[event] = True
                break
            elif slot == slots - 1:  # The combination is full.
                row_count = _fit_and_append(
                    detector,
                    daughters,
                    config,
                    cuts,
                    workspace,
                    event,
                    first_row,
                    output,
                    row_count,
                )
            else:  # Enter the next slot.
                slot += 1
                so_far, identical_slot = combination[: slot + 1], config.identical_slot[slot]
                candidates = range(offsets[slot] - first_row, offsets[slot + 1] - first_row)
                partner_count = _list_partners(
                    table.track_rows[rows], identical_slot, workspace, so_far, candidates
                )
                partners = workspace.partners[:partner_count]
                is_open_ended = table.is_open_ended[first_row + combination[0]]
                _find_rough_vertices(daughters, config, workspace, so_far, partners, is_open_ended)
                tried, combination[slot] = tried + partner_count, candidates.start - 1
    return row_count


def _make_workspace(table: DaughterTable, slots: int) -> _CombinationWorkspace:
    """Returns a workspace that is large enough for every event of the table."""
    max_daughters = max(int(np.diff(table.offsets[::slots]).max(initial=0)), 1)
    return _CombinationWorkspace(
        sampled=records(SampledTrack, max_daughters),
        samples=records(LinearisedTrack, max_daughters * MAX_SAMPLES),
        combination=np.zeros(slots, np.int64),
        partners=np.zeros(max_daughters + FLOAT64_LANES, np.int64),
        prefit=make_prefit_workspace(max_daughters, slots),
        rough_vertices=records(PrefitVertex, max_daughters * MAX_SAMPLES),
        rough_counts=np.zeros(max_daughters, np.int64),
        linearised=records(LinearisedTrack, slots),
        fitted_vertices=records(PrefitVertex, MAX_VERTICES),
    )


def find_daughter_combinations(
    detector: Detector,
    table: DaughterTable,
    mother: Particle,
    settings: DecaySettings,
    is_short_lived: bool,
    primaries: tuple[RecordArray[VertexPosition], IntArray],
    is_truncated: BoolArray,
) -> tuple[IntArray, RecordArray[CombinedDaughter]]:
    """Returns the combinations of daughters that may be a decay of this mother, event by event.

    The first result has a line for each combination, with the rows of `table` in its slots. The
    second has a record for each, with its vertex. `primaries` are the vertices to which the mother
    must point, with their offsets by event. An event that has too many combinations is marked in
    `is_truncated`.
    """
    slots, kinds = len(mother.daughters), list(map(decay_signature, mother.daughters))
    identical_slot = [
        max((earlier for earlier in range(slot) if kinds[earlier] == kinds[slot]), default=NONE)
        for slot in range(slots)
    ]
    config = _CombinationConfig(
        identical_slot=np.array(identical_slot),
        is_conversion=mother.is_conversion,
        is_short_lived=is_short_lived,
        chi2_cut=float(settings.max_chi2_for(mother)),
        max_found=settings.max_candidates,
        max_tried=float(settings.max_work),
    )
    primary_vertices, vertex_offsets = primaries
    cuts = PreselectionCuts(
        mass=mother.mass,
        mass_window=float(settings.mass_window_for(mother)),
        is_displaced_pair=slots == 2 and not is_short_lived,
        charge=abs(mother.charge),
        max_pointing_chi2=float(settings.max_pointing),
        min_significance=float(settings.min_significance_for(mother)),
        primary_vertices=primary_vertices,
        vertex_offsets=vertex_offsets,
    )
    workspace = _make_workspace(table, slots)

    def search(output: RecordArray[CombinedDaughter]) -> int:
        return _search_combinations(detector, table, config, cuts, workspace, is_truncated, output)

    found = collect_records(
        CombinedDaughter, COMBINATIONS_PER_DAUGHTER * slots * len(table.tracks), search
    )
    return found["daughter"].reshape(-1, slots), found[::slots]
