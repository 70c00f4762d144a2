"""Extends the tracks of a chamber into the sensors inside it."""

import numpy as np

from trackreco.finding.beliefs import loosened
from trackreco.finding.branches import Trail, begin, follow
from trackreco.finding.search import NONE, Search
from trackreco.jit import Array, kernel
from trackreco.particles import Species

LEAST_SCORE = 2.0


@kernel
def extend_inward(
    search: Search, species: Species, trail: Trail, tracks: Array, order: Array, takes: bool,
    scores: Array, members: Array,
) -> None:  # fmt: skip
    """Gives tracks the hits that lead to them, innermost first, and the score of those.

    If it `takes` them, the tracks have hits already. One that finds any taken looks again.
    """
    taken = search.grid.taken
    for index in order:
        track, own, is_lost = tracks[index], members[index], not takes
        for hit in own:
            is_lost |= hit != NONE and taken[hit]
        if is_lost:
            begin(
                trail, search.planes, track.plane, loosened(track, 1.0), search.outward[track.plane]
            )
            ending, count = follow(search, track.event, species, trail, -1.0), 0
            for k in range(ending.node if ending.score > LEAST_SCORE else 0, 0, -1):
                hit = trail.branches[k, trail.chosen[k]].hit
                if hit != NONE and count < len(own):
                    own[count], count = hit, count + 1
            own[count:], scores[index] = NONE, ending.score if count else -np.inf
        for hit in own:
            if takes and hit != NONE:
                taken[hit] = True
