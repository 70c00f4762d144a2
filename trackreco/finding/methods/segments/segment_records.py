"""The records with which the drift-chamber finder searches for segments."""

from typing import Annotated, NamedTuple

import numpy as np

from trackreco.geometry.layers.chambers import MAX_CHAMBER_LAYERS
from trackreco.measurements.drift_measurements import (
    LayerPrediction,
    PathPoint,
    SegmentEstimate,
    SortedHits,
)
from trackreco.numerics.arrays import IntArray
from trackreco.numerics.records import Flag, Record, RecordArray, records, stored

MAX_SEGMENT_HITS = 3 * MAX_CHAMBER_LAYERS  # An inclined track fires several cells of each layer.
UNLIMITED_HOLES = 1_000_000  # A value of `max_holes` that is never reached.


class SegmentCandidate(Record):
    """A track candidate in one chamber, and its segment there: its hits in that chamber."""

    estimate: SegmentEstimate  # On the chamber's middle layer.
    w_sign: float  # The sign of the momentum along that layer's normal.
    last_point: PathPoint  # In the last chamber that was searched for it, or else the source.
    score: float  # The ln of the odds that all its hits so far are a track and not chance.
    holes: int  # How many it has, in all its chambers so far.
    event: int  # The event that it is in.
    chamber: int  # The index of the chamber.
    parent: int  # The candidate of the previous superlayer that it continues. NONE for a seed.
    crossed_layers: int  # How many layers of the chamber it crosses.
    hit_count: int  # How many hits the segment has.
    # Those hits, in order along the track, and then NONE.
    hits: Annotated[IntArray, stored(MAX_SEGMENT_HITS, element=np.int32)]


class SearchLevel(Record):
    """One level of the depth-first search: a partial segment, and its options on the next layer."""

    estimate: SegmentEstimate  # From the hits of the layers before.
    score: float  # The candidate's score with those hits.
    cost: float  # Their χ² in this chamber, plus the costs of the holes among them.
    holes: int  # How many holes it has, in all its chambers so far.
    prediction: LayerPrediction  # On this level's layer.
    first_hit: int  # The first hit in the search window.
    stop_hit: int  # The one after the last.
    next_option: int  # Options are numbered 2 × hit + side, and 2 × `stop_hit` is the hole.
    hit: int  # The hit of the option that is being followed, or NONE for the hole.
    has_good_hit: Flag  # Whether a hit has fitted so well that the hole is not worth trying.


class SegmentCuts(NamedTuple):
    """The cuts of one iteration in one superlayer."""

    chi2_cut: float  # The largest predicted χ² of a hit that measures one coordinate.
    min_score: float  # The lowest score of a candidate that is kept.
    min_gain: float  # The least that one chamber must add to that score.
    max_holes: int  # The most holes, in all chambers so far.


class SegmentSearch(NamedTuple):
    """The hits, the cuts and the workspace of the search in one superlayer."""

    sorted_hits: SortedHits  # The hits of all events.
    cuts: SegmentCuts  # The cuts.
    work_left: IntArray  # For each event, how much more may be spent on it. An option costs 1.
    levels: RecordArray[SearchLevel]  # One for each layer, and one for the complete segment.


def make_segment_search(
    sorted_hits: SortedHits, cuts: SegmentCuts, work_left: IntArray
) -> SegmentSearch:
    """Returns a search with enough levels for any chamber."""
    return SegmentSearch(sorted_hits, cuts, work_left, records(SearchLevel, MAX_CHAMBER_LAYERS + 1))
