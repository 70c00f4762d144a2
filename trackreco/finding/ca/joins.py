"""Merges clones that a long gap has parted, as when a track passes through the beam hole."""

from functools import partial
from typing import NamedTuple

import numpy as np

from trackreco.events import NONE
from trackreco.finding.ca.completion import Scene, absorb, fit_of, next_station
from trackreco.finding.ca.refits import Fitter
from trackreco.finding.ca.triplets import Belief, belief_of, disagreement
from trackreco.formula import append
from trackreco.jit import Array, filled, kernel, routine

JOIN_CHI2 = 25.0  # of five degrees of freedom
ROUGH_CHI2 = 25.0
ROUGH_QOP = 0.1  # the error of the triplet's model over a long gap

PAIR = np.dtype([("earlier", "i8"), ("later", "i8")])


class Pair(NamedTuple):
    earlier: int
    later: int


@routine
def _may_join(scene: Scene, earlier: int, later: int) -> bool:
    found, points = scene.found, scene.points
    one, other = found.members[earlier], found.members[later]
    qop, variance = belief_of(found.tracks[earlier])
    rough = Belief(qop, variance + (ROUGH_QOP * qop) ** 2)
    if disagreement(rough, belief_of(found.tracks[later])) > ROUGH_CHI2:
        return False
    for station in range(len(one)):
        if one[station] != NONE and other[station] != NONE:
            return False
    near = next_station(one, len(one), -1)
    far, ahead = next_station(one, near, -1), next_station(other, near, 1)
    if ahead == NONE:
        return False
    fit = fit_of(scene, rough, points[one[far]], points[one[near]], points[other[ahead]])
    return bool(fit.chi2 < ROUGH_CHI2)


@kernel
def _list_pairs(scene: Scene, earlier: Array, later: Array, pairs: Array) -> int:
    """Both lists are in the order of their events."""
    found, count, first = scene.found, 0, 0
    for one in earlier:
        event = found.tracks[one].event
        while first < len(later) and found.tracks[later[first]].event < event:
            first += 1
        for other in later[first:]:
            if found.tracks[other].event != event:
                break
            if _may_join(scene, one, other):
                count = append(pairs, count, Pair(one, other))
    return count


@kernel
def _join(scene: Scene, pairs: Array) -> None:
    for pair in pairs:
        absorb(scene, pair.earlier, pair.later)


def join_pieces(scene: Scene, fitter: Fitter) -> None:
    """Two pieces join if each is the other's best. The later one is left without hits."""
    found = scene.found
    present = found.members != NONE
    hits = np.count_nonzero(present, axis=1)
    short = np.flatnonzero((hits > 0) & (hits <= present.shape[1] - 3))
    short = short[np.argsort(found.tracks["event"][short], kind="stable")]
    ends = (short[~present[short, end]] for end in (-1, 0))
    pairs = filled(PAIR, len(present), partial(_list_pairs, scene, *ends))
    tracks = np.array([pairs["earlier"], pairs["later"]])
    joined = found.members[tracks].max(axis=0)
    change = fitter.change(found.members, tracks, joined)
    good = np.flatnonzero(change < JOIN_CHI2)
    least = np.full(len(present), np.inf)
    np.minimum.at(least, tracks[:, good].ravel(), np.tile(change[good], 2))
    best = good[(least[tracks[:, good]] == change[good]).all(axis=0)]
    uses = np.bincount(tracks[:, best].ravel(), minlength=len(present))
    best = best[(uses[tracks[:, best]] == 1).all(axis=0)]  # in a tie, neither
    _join(scene, pairs[best])
