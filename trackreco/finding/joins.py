"""Merges clones that a long gap has parted, as when a track passes through the beam hole."""

from functools import partial
from typing import NamedTuple

import numpy as np

from trackreco.finding.chains import NONE, belief_of
from trackreco.finding.completion import Found, Scene, fit_of, next_station
from trackreco.finding.refits import Fitter
from trackreco.finding.triplets import Belief, disagreement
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
def _may_join(scene: Scene, found: Found, earlier: int, later: int) -> bool:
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
    return (
        ahead != NONE and fit_of(scene, rough, one[far], one[near], other[ahead]).chi2 < ROUGH_CHI2
    )


@kernel
def _list_pairs(scene: Scene, found: Found, earlier: Array, later: Array, pairs: Array) -> int:
    """Both lists are in the order of their events."""
    count = first = 0
    for one in earlier:
        event = found.tracks[one].event
        while first < len(later) and found.tracks[later[first]].event < event:
            first += 1
        for other in later[first:]:
            if found.tracks[other].event != event:
                break
            if _may_join(scene, found, one, other):
                count = append(pairs, count, Pair(one, other))
    return count


def join_pieces(scene: Scene, found: Found, fitter: Fitter) -> None:
    """Two pieces join if each is the other's best. The later one is left without hits."""
    present = found.members != NONE
    short = present.any(axis=1) & ((~present).sum(axis=1) >= 3)
    ends = (np.flatnonzero(short & ~present[:, end]) for end in (-1, 0))
    pairs = filled(PAIR, len(present), partial(_list_pairs, scene, found, *ends))
    tracks = np.array([pairs["earlier"], pairs["later"]])
    joined = found.members[tracks].max(axis=0)
    change = fitter.change(found.members, tracks, joined)
    good = np.flatnonzero(change < JOIN_CHI2)
    least = np.full(len(present), np.inf)
    np.minimum.at(least, tracks[:, good].ravel(), np.tile(change[good], 2))
    best = good[(least[tracks[:, good]] == change[good]).all(axis=0)]
    uses = np.bincount(tracks[:, best].ravel(), minlength=len(present))
    best = best[(uses[tracks[:, best]] == 1).all(axis=0)]  # in a tie, neither
    found.members[tracks[0, best]], found.members[tracks[1, best]] = joined[best], NONE
