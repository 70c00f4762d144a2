"""The evolution of the cellular automaton, and the selection of tracks (Gorbunov, section 4.1).

Two cells are neighbours if they share two points and agree in q/p. Going from the last station to
the first, each cell links to the neighbour that gives the chain of lowest cost, and counts the hits
of that chain. The longest chains then become tracks, those of lowest cost first, unless a track has
already taken one of their strips. Costs are defined in `seeding/triplet_fit.py`.
"""

from typing import NamedTuple

import numpy as np

from trackreco.finding.iterations.ca import CaIteration
from trackreco.finding.seeding.space_points import SpacePoint, assign_strips, is_free
from trackreco.finding.seeding.triplet_building import Cell
from trackreco.finding.seeding.triplet_fit import link_cost, qop_estimate_of, weighted_mean_qop
from trackreco.numerics.arrays import IntArray
from trackreco.numerics.formula import store
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import Int32, Record, RecordArray, as_records

END_COST = 4.0  # A chain goes on only if the link and all that follows it cost less than this.
# One integer sorts chains by event and then by cost. The event is shifted left by EVENT_SHIFT bits,
# and the cost is a fixed-point number with COST_SCALE steps for each unit.
EVENT_SHIFT, COST_SCALE = 40, 2**24


class CellChain(Record):
    """The best chain of neighbours that starts with one cell."""

    hit_count: Int32  # How many hits it has.
    next_cell: Int32  # Its second cell, or NONE.
    cost: float  # The cost of its cells and links, without the first cell's `start_cost`.
    qop: float  # [1/GeV] The weighted mean of its cells' q/p.
    variance: float  # [1/GeV²] The variance of that mean.


class CaTrack(Record):
    """What the automaton knows about a track, beside its hits."""

    event: int  # The index of its event.
    qop: float  # [1/GeV] q/p of the chain that it was made from.
    variance: float  # [1/GeV²] The variance of that q/p.


class CaTracks(NamedTuple):
    """The tracks that have been found, and the strips that they have taken."""

    tracks: RecordArray[CaTrack]  # One record for each.
    hits: IntArray  # For each track and station, a hit or NONE.
    strip_owners: IntArray  # For each strip, a track or NONE.

    def truncated(self, count: int) -> "CaTracks":
        """Returns a view of the first so many tracks."""
        return CaTracks(self.tracks[:count], self.hits[:count], self.strip_owners)


@kernel
def _keep_free_cells(
    points: RecordArray[SpacePoint],
    strip_owners: IntArray,
    cells: RecordArray[Cell],
    cell_offsets: IntArray,
) -> int:
    """Moves the cells whose points are all free to the front, and returns their number.

    The cells must be sorted by their first point. It writes `cell_offsets`, so that the kept cells
    which start with point p are `cells[cell_offsets[p] : cell_offsets[p + 1]]`.
    """
    count = offsets_written = 0
    for cell in cells:
        if (
            is_free(points[cell.first], strip_owners)
            and is_free(points[cell.middle], strip_owners)
            and is_free(points[cell.last], strip_owners)
        ):
            # The slice is empty unless this is the earliest kept cell of its first point.
            cell_offsets[offsets_written : cell.first + 1] = count
            offsets_written = cell.first + 1
            cells[count] = cell
            count += 1
    cell_offsets[offsets_written:] = count
    return count


@kernel
def _evolve(
    cells: RecordArray[Cell],
    cell_offsets: IntArray,
    iteration: CaIteration,
    chains: RecordArray[CellChain],
) -> int:
    """Writes the best chain of each cell. Returns the most hits of any that passes the cost cut.

    `chains` is indexed like `cells`, and `cell_offsets` are those of `_keep_free_cells`. Cells are
    sorted by their first point, and so by station. Going backward, the chains of a cell's
    neighbours are therefore complete before its own, and one sweep is enough.
    """
    longest = 0
    for i in range(len(cells) - 1, -1, -1):
        cell, chain, estimate = cells[i], chains[i], qop_estimate_of(cells[i])
        chain.hit_count, chain.next_cell, best_cost = 3, NONE, END_COST  # The cell on its own.
        # A neighbour starts with this cell's middle point, and goes on with its last.
        for j in range(cell_offsets[cell.middle], cell_offsets[cell.middle + 1]):
            if cells[j].middle != cell.last:
                continue
            cost = chains[j].cost + link_cost(
                estimate, qop_estimate_of(cells[j]), iteration.max_chi2, iteration.max_qop
            )
            if cost < best_cost:
                chain.hit_count, chain.next_cell, best_cost = chains[j].hit_count + 1, j, cost
        if chain.next_cell != NONE:
            estimate = weighted_mean_qop(estimate, qop_estimate_of(chains[chain.next_cell]))
        chain.cost = cell.cost + (best_cost if chain.next_cell != NONE else 0.0)
        store(chain, estimate)  # Its `qop` and `variance`.
        if cell.start_cost + chain.cost < iteration.max_cost:
            longest = max(longest, chain.hit_count)
    return longest


@kernel
def _list_candidates(
    points: RecordArray[SpacePoint],
    cells: RecordArray[Cell],
    chains: RecordArray[CellChain],
    station_count: int,
    min_hits: int,
    max_cost: float,
    first_cells: IntArray,
    sort_keys: IntArray,
) -> int:
    """Lists the chains that pass `min_hits` and `max_cost`, and returns their number.

    It writes the first cell of each, and a key that sorts it by its event and then its cost. A
    negative cost simply lowers the key, as it is added and not packed into bits.
    """
    count = 0
    for i, cell in enumerate(cells):
        cost = cell.start_cost + chains[i].cost
        if chains[i].hit_count >= min_hits and cost < max_cost:
            event = points[cell.first].layer // station_count
            first_cells[count] = i
            sort_keys[count] = (event << EVENT_SHIFT) + int(cost * COST_SCALE)
            count += 1
    return count


@routine
def _is_chain_free(
    points: RecordArray[SpacePoint],
    cells: RecordArray[Cell],
    chains: RecordArray[CellChain],
    first_cell: int,
    strip_owners: IntArray,
) -> bool:
    """Returns whether all points of the chain that starts with this cell are still free."""
    i = first_cell
    all_free = is_free(points[cells[i].first], strip_owners)
    all_free = all_free and is_free(points[cells[i].middle], strip_owners)
    while all_free and i != NONE:
        all_free = is_free(points[cells[i].last], strip_owners)  # Each cell adds one point.
        i = chains[i].next_cell
    return all_free


@kernel
def _accept_chains(
    points: RecordArray[SpacePoint],
    cells: RecordArray[Cell],
    chains: RecordArray[CellChain],
    first_cells: IntArray,
    found: CaTracks,
    track_count: int,
) -> int:
    """Makes a track of each chain, in the order of `first_cells`, whose points are still free.

    The track is added to the `track_count` in `found`, and claims the strips of its points. Returns
    the new number of tracks.
    """
    station_count = found.hits.shape[1]
    for first_cell in first_cells:
        if not _is_chain_free(points, cells, chains, first_cell, found.strip_owners):
            continue
        event, i = points[cells[first_cell].first].layer // station_count, first_cell
        found.hits[track_count] = NONE
        while i != NONE:  # Successive cells overlap, so points are written more than once.
            for index in cells[i].first, cells[i].middle, cells[i].last:
                point = points[index]
                assign_strips(point, found.strip_owners, track_count)
                station = point.layer - event * station_count
                found.hits[track_count, station] = point.hit
            i = chains[i].next_cell
        found.tracks[track_count].event = event
        store(found.tracks[track_count], qop_estimate_of(chains[first_cell]))
        track_count += 1
    return track_count


def select_tracks(
    points: RecordArray[SpacePoint],
    cells: RecordArray[Cell],
    iteration: CaIteration,
    found: CaTracks,
    track_count: int,
) -> int:
    """Adds the tracks of one iteration to the `track_count` in `found`, and returns the new count.

    The longest chains go first. The cells that they leave evolve again, because a chain that has
    lost a point may find another way on. Each round asks for at least one hit fewer, and a last one
    repeats `min_hits`. `cells` must be sorted by their first point, and is overwritten.
    """
    cell_offsets = np.empty(len(points) + 1, np.int32)
    chains = as_records(CellChain, np.empty(len(cells), CellChain.dtype))
    first_cells, sort_keys = np.empty((2, len(cells)), np.int64)
    station_count = found.hits.shape[1]
    length = station_count + 1  # So that the first round can ask for a hit on every station.
    while length >= iteration.min_hits:
        cells = cells[: _keep_free_cells(points, found.strip_owners, cells, cell_offsets)]
        if (longest := _evolve(cells, cell_offsets, iteration, chains)) < iteration.min_hits:
            break
        length = min(length - 1, longest)
        min_hits, max_cost = max(length, iteration.min_hits), iteration.max_cost
        count = _list_candidates(
            points, cells, chains, station_count, min_hits, max_cost, first_cells, sort_keys
        )
        ranked = first_cells[np.argsort(sort_keys[:count], kind="stable")]
        track_count = _accept_chains(points, cells, chains, ranked, found, track_count)
    return track_count
