"""Tries the combinations of daughters. Each further one must meet those before it."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, invert
from trackreco.decays.meetings import (
    HOPELESS,
    Meeting,
    Members,
    is_before_hits,
    meet,
    meet_roughly,
)
from trackreco.decays.routes import LINES, ROUTE, is_near, lay_route, point_of
from trackreco.decays.screening import Screen, is_promising
from trackreco.decays.settings import DecaySettings, signature
from trackreco.detector.geometry import Detector
from trackreco.formula import append, formula, load, store
from trackreco.jit import Array, Record, filled, kernel, records, routine
from trackreco.particles import Particle
from trackreco.vertexing.lines import LINE

LATE = 3.0  # σ by which a vertex may lie after a first hit
MOST_MEETINGS = 3  # places for one combination

# A combination is one of these for each daughter.
FOUND = np.dtype([("member", "i8"), ("position", "f8", 3), ("covariance", "f8", (3, 3))])
_MEETING = np.dtype([("position", "f8", 3), ("covariance", "f8", (3, 3)), ("chi2", "f8")])


class _Found(NamedTuple):
    member: int
    position: Vector
    covariance: Matrix


class Choices(NamedTuple):
    """All that may be daughters, by event and then by their place in the decay."""

    tracks: Array  # FITTED
    masses: Array
    homes: Array  # the primary vertex nearest to each
    leaves: Array  # the rows of the tracks that each is made of, and then −1
    is_open: Array  # whether the decay may lie beyond where its track starts
    offsets: Array


class _Search(NamedTuple):
    twins: Array  # for each daughter, the last one before it that is the same, or −1
    converts: bool
    is_short: bool
    cut: float
    most_found: int
    most_work: float


class _Room(NamedTuple):
    routes: Array
    lines: Array
    exact: Array
    chosen: Array
    meetings: Array  # for each number of daughters so far
    counts: Array


@routine
def _may_join(leaves: Array, chosen: Array, twin: int) -> bool:
    """No track serves twice, and like daughters come in one order."""
    new = leaves[chosen[-1]]
    if twin >= 0 and new[0] < leaves[chosen[twin], 0]:
        return False
    for i in chosen[:-1]:
        for leaf in leaves[i]:
            for other in new:
                if leaf == other >= 0:
                    return False
    return True


@formula
def _apart(one: Record, other: Meeting) -> Real:
    offset = one.position - other.position
    return offset @ invert(other.covariance)[0] @ offset


@routine
def _note(meetings: Array, count: int, new: Meeting) -> int:
    for known in meetings[:count]:
        if _apart(known, new) < 1:
            return count
    store(meetings[min(count, len(meetings) - 1)], new)
    return min(count + 1, len(meetings))


@routine
def _meetings(
    detector: Detector, members: Members, search: _Search, room: _Room, size: int, is_open: bool
) -> int:
    """Two particles may meet anywhere along the first. More meet where all but the last did."""
    chosen, route, count = room.chosen[:size], members.routes[room.chosen[0]], 0
    for k in range(route.lines if size == 2 else room.counts[size - 1]):
        start, leash = load(room.meetings[size - 1, k % MOST_MEETINGS].position), np.inf
        if size == 2:
            start = point_of(members.lines[chosen[0], k])
            if not (search.is_short or (is_open and k == route.lines - 1)):
                leash, other = route.spacing, chosen[1]
                if not is_near(members.routes[other], members.lines[other], start, leash / 2):
                    continue
        new = meet_roughly(members, chosen, search.converts, start, leash, search.cut)
        if new.chi2 < HOPELESS * search.cut and is_before_hits(
            detector, members, chosen, new, 2 * LATE
        ):
            count = _note(room.meetings[size], count, new)
    return count


@routine
def _finish(
    detector: Detector, members: Members, search: _Search, screen: Screen, room: _Room,
    event: int, first: int, out: Array, count: int,
) -> int:  # fmt: skip
    chosen, size, found = room.chosen, len(room.chosen), 0
    for rough in room.meetings[size, : room.counts[size]]:
        start = load(rough.position)
        if not is_promising(members, chosen, rough, screen, event):
            continue
        new = meet(detector, members, chosen, search.converts, start, search.cut, room.exact)
        is_good = new.chi2 < search.cut * (1 + search.converts)  # whose χ² is still rough
        if is_good and is_before_hits(detector, members, chosen, new, LATE):
            before, found = found, _note(room.meetings[0], found, new)
            for i in chosen[: size * (found > before)]:
                count = append(out, count, _Found(first + i, new.position, new.covariance))
    return count


@kernel
def _combine(
    detector: Detector,
    choices: Choices,
    search: _Search,
    screen: Screen,
    room: _Room,
    truncated: Array,
    out: Array,
) -> int:
    """`chosen` counts through the combinations like an odometer, whose `last` wheel is turning."""
    count, size, chosen = 0, len(room.chosen), room.chosen
    for event in range(len(truncated)):
        bounds = choices.offsets[event * size : (event + 1) * size + 1]
        first, rows = bounds[0], slice(bounds[0], bounds[-1])
        members = Members(choices.tracks[rows], choices.masses[rows], room.routes, room.lines)
        for i, track in enumerate(members.tracks):
            home, is_open = choices.homes[first + i], choices.is_open[first + i]
            point = home[0], home[1], home[2]
            lay_route(
                detector, track, point, search.is_short, is_open, room.routes[i], room.lines[i]
            )
        last, work, most, chosen[0] = 0, 0, count + size * search.most_found, -1
        while last >= 0:
            chosen[last] += 1
            if chosen[last] >= bounds[last + 1] - first:
                last -= 1
                continue
            is_possible = room.routes[chosen[last]].lines > 0
            if not (
                is_possible
                and _may_join(choices.leaves[rows], chosen[: last + 1], search.twins[last])
            ):
                continue
            if work > search.most_work or count >= most:
                truncated[event] = 1
                break
            work += 1
            if last > 0:
                is_open = choices.is_open[first + chosen[0]]
                room.counts[last + 1] = _meetings(
                    detector, members, search, room, last + 1, is_open
                )
            if last == size - 1:
                count = _finish(detector, members, search, screen, room, event, first, out, count)
            elif last == 0 or room.counts[last + 1]:
                last += 1
                chosen[last] = bounds[last] - first - 1
    return count


def combine(
    detector: Detector, choices: Choices, mother: Particle, settings: DecaySettings,
    is_short: bool, origins: tuple[Array, Array], truncated: Array,
) -> Array:  # fmt: skip
    """FOUND records, a row for each combination. `is_short` if it decays near a primary vertex.

    `origins` are vertices that it must point to, and their offsets.
    Events with too many are marked in `truncated`.
    """
    size, kinds = len(mother.daughters), list(map(signature, mother.daughters))
    twins = [max((j for j in range(k) if kinds[j] == kinds[k]), default=-1) for k in range(size)]
    search = _Search(
        *(np.array(twins), mother.converts, is_short, float(settings.chi2_cut(mother))),
        *(settings.max_candidates, float(settings.max_work)),
    )
    screen = Screen(
        mass=mother.mass,
        window=float(settings.window(mother)),
        is_pair_in_flight=size == 2 and not is_short,
        charge=abs(mother.charge),
        max_pointing=float(settings.max_pointing),
        min_significance=float(settings.significance(mother)),
        vertices=origins[0],
        offsets=origins[1],
    )
    most = max(np.diff(choices.offsets[::size]).max(initial=0), 1)
    room = _Room(
        *(records(ROUTE, most), records(LINE, most * LINES).reshape(most, LINES)),
        *(records(LINE, size), np.zeros(size, np.int64)),
        records(_MEETING, (size + 1) * MOST_MEETINGS).reshape(size + 1, -1),
        np.zeros(size + 1, np.int64),
    )
    guess = 20 * size * len(choices.tracks)
    found = filled(
        FOUND, guess, lambda out: _combine(detector, choices, search, screen, room, truncated, out)
    )
    return found.reshape(-1, size)
