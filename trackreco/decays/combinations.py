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
)
from trackreco.decays.routes import LINES, ROUTE, lay_route
from trackreco.decays.screening import Screen, is_promising
from trackreco.decays.settings import DecaySettings, signature
from trackreco.decays.trials import Bench, add_trials, bench_for, run_trials
from trackreco.detector.geometry import Detector
from trackreco.formula import append, formula, load, store
from trackreco.jit import Array, Record, filled, kernel, records, routine
from trackreco.lanes import DOUBLE_WIDTH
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
    others: Array
    bench: Bench
    meetings: Array  # for each member, where it meets those before it, or the points of its route
    counts: Array
    finished: Array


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
def _list_others(leaves: Array, twin: int, room: _Room, chosen: Array, members: range) -> int:
    """Those of the members that may be the last of the `chosen`. The list ends in −1."""
    count = 0
    for i in members:
        chosen[-1], room.counts[i] = i, 0
        if room.routes[i].lines > 0 and _may_join(leaves, chosen, twin):
            room.others[count] = i
            count += 1
    room.others[count : count + DOUBLE_WIDTH] = -1
    return count


@routine
def _meet_others(
    members: Members, search: _Search, room: _Room, chosen: Array, others: Array, is_open: bool
) -> None:
    """Two particles may meet anywhere along the first. More meet where all but the last did."""
    starts = room.meetings[chosen[-2], : room.counts[chosen[-2]]]
    trials, leash = room.bench.trials, room.routes[chosen[0]].spacing
    leashed = len(starts) - is_open if len(chosen) == 2 and not search.is_short else 0
    count = add_trials(room.routes, others, starts, leash, leashed, trials)
    run_trials(members, chosen[:-1], search.converts, search.cut, room.bench, count)
    for trial in trials[:count]:
        if trial.chi2 < HOPELESS * search.cut:
            chosen[-1] = i = trial.member
            new = Meeting(load(trial.position), load(trial.covariance), trial.chi2)
            if is_before_hits(members, chosen, new, 2 * LATE):
                room.counts[i] = _note(room.meetings[i, :MOST_MEETINGS], room.counts[i], new)


@routine
def _finish(
    detector: Detector, members: Members, search: _Search, screen: Screen, room: _Room,
    event: int, first: int, out: Array, count: int,
) -> int:  # fmt: skip
    chosen, size, found = room.chosen, len(room.chosen), 0
    for rough in room.meetings[chosen[-1], : room.counts[chosen[-1]]]:
        start = load(rough.position)
        if not is_promising(members, chosen, rough, screen, event):
            continue
        new = meet(detector, members, chosen, search.converts, start, search.cut, room.exact)
        is_good = new.chi2 < search.cut * (1 + search.converts)  # whose χ² is still rough
        if is_good and is_before_hits(members, chosen, new, LATE):
            before, found = found, _note(room.finished, found, new)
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
            room.counts[i] = room.routes[i].lines
            for k, point in enumerate(load(room.routes[i].points)):
                store(room.meetings[i, k].position, point)
        last, work, most, chosen[0] = 0, 0, count + size * search.most_found, -1
        while last >= 0:
            chosen[last] += 1
            if chosen[last] >= bounds[last + 1] - first:
                last -= 1
            elif room.counts[chosen[last]] == 0:
                continue
            elif work > search.most_work or count >= most:
                truncated[event] = 1
                break
            elif last == size - 1:
                count = _finish(detector, members, search, screen, room, event, first, out, count)
            else:
                last += 1
                some, row = (
                    chosen[: last + 1],
                    range(bounds[last] - first, bounds[last + 1] - first),
                )
                others = _list_others(choices.leaves[rows], search.twins[last], room, some, row)
                is_open = choices.is_open[first + chosen[0]]
                _meet_others(members, search, room, some, room.others[:others], is_open)
                work, chosen[last] = work + others, row.start - 1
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
        routes=records(ROUTE, most),
        lines=records(LINE, most * LINES).reshape(most, LINES),
        exact=records(LINE, size),
        chosen=np.zeros(size, np.int64),
        others=np.zeros(most + DOUBLE_WIDTH, np.int64),
        bench=bench_for(most, size),
        meetings=records(_MEETING, most * LINES).reshape(most, LINES),
        counts=np.zeros(most, np.int64),
        finished=records(_MEETING, MOST_MEETINGS),
    )
    guess = 20 * size * len(choices.tracks)
    found = filled(
        FOUND, guess, lambda out: _combine(detector, choices, search, screen, room, truncated, out)
    )
    return found.reshape(-1, size)
