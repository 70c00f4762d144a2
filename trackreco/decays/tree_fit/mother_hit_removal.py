"""Takes a charged mother's last hit off the track of its daughter.

A track finder may give that hit to a daughter, which then draws the decay vertex onto it.
"""

import numpy as np

from trackreco.decays.candidates import DecayCandidates
from trackreco.decays.combinatorics.daughters import DaughterSelector
from trackreco.decays.tree_fit.decay_tree_fit import DecayTreeFitter
from trackreco.event_model.events import MOMENTUM, POSITION, Collection
from trackreco.kalman.constrained_updates import Estimates
from trackreco.numerics.arrays import BoolArray, IntArray, unit_vectors
from trackreco.vertexing.fitters.secondary_fit import DecayTreeNode, selection_matrix

MIN_SIGMAS_AFTER_VERTEX = 3.0  # A first hit that is fewer σ after the vertex may be the mother's.
RELINEARISATIONS = 3  # The fits that move the vertex seed, once such a hit is gone.


def _starts_at_vertex(
    track_table: Collection, rows: IntArray, decays: Estimates, node: DecayTreeNode
) -> BoolArray:
    """Returns whether the first hit of each track is not clearly after its decay vertex."""
    direction = unit_vectors(track_table.matrix(MOMENTUM)[rows])
    offset = track_table.matrix(POSITION)[rows] - decays.state[:, node.vertex]
    distance = (offset * direction).sum(axis=1)
    error = decays.errors(direction[:, None] @ selection_matrix(node.vertex, decays.state))[:, 0]
    return np.array(distance < MIN_SIGMAS_AFTER_VERTEX * error)


def remove_mother_hits(
    candidates: DecayCandidates,
    node: DecayTreeNode,
    selector: DaughterSelector,
    fitter: DecayTreeFitter,
) -> DecayCandidates:
    """Refits each daughter whose first hit is at the vertex without it, and then the vertex.

    It returns the refitted candidates, and changes the tracks and seeds of those that it is given.
    """
    is_changed = np.zeros(len(candidates.event), bool)
    for k, leaf in enumerate(node.leaves()):
        rows = candidates.track_rows[:, k]
        is_suspect = _starts_at_vertex(selector.track_table, rows, candidates.estimates, node)
        if leaf in node.daughters and is_suspect.any():
            shortened = selector.without_first_hit(leaf.particle, rows[is_suspect])
            candidates.final_tracks[is_suspect, k] = shortened
            is_changed |= is_suspect
    if not is_changed.any():
        return candidates
    changed = candidates.select(is_changed)
    for _ in range(RELINEARISATIONS):
        changed = fitter.fit_decay_vertex(changed, node)
        changed.head["seed_position"] = np.nan_to_num(changed.estimates.state[:, node.vertex])
    candidates.head["seed_position"][is_changed] = changed.head["seed_position"]
    return fitter.fit_decay_vertex(candidates, node)
