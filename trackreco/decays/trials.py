"""Where some daughters roughly meet each of many further ones, with a trial in each lane."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, where
from trackreco.decays.meetings import HOPELESS, Members, with_parallel
from trackreco.decays.routes import LINES, ROUTE, doubt, nearest
from trackreco.formula import formula, load, scratch, store
from trackreco.jit import Array, Record, records, routine
from trackreco.kalman import filter as kalman
from trackreco.lanes import DOUBLE_WIDTH, first_of, in_lanes_of, positive
from trackreco.transposition import gather, scatter
from trackreco.vertexing.lines import LEAST_MARGIN, LINE, passing, with_track

ITERATIONS = 7
SETTLED = 0.3  # in σ²
OFF_ROUTE = 0.2  # rad of doubt in direction, past which a place is on no route

TRIAL = np.dtype(
    [
        ("member", "i8"),  # the further daughter
        ("start", "f8", 3),
        ("leash", "f8"),  # it gives up once it is this far from its start
        ("position", "f8", 3),
        ("chi2", "f8"),  # infinite if they do not meet
        ("covariance", "f8", (3, 3)),
    ]
)
_TRIALS = in_lanes_of(TRIAL, "start", "leash", "position", "chi2", "covariance")
_ROUTES = in_lanes_of(ROUTE, "spacing", "curvature", "points")
_NEAREST = in_lanes_of(np.dtype([("line", "f8")]))


class Bench(NamedTuple):
    trials: Array
    waiting: Array  # those that have not settled
    rows: Array  # one for each lane
    lines: Array  # in lanes, for each daughter


class _Start(NamedTuple):
    member: int
    start: Vector
    leash: Real
    position: Vector


class _Step(NamedTuple):
    position: Vector
    chi2: Real
    covariance: Matrix


def bench_for(members: int, daughters: int) -> Bench:
    most = members * LINES
    waiting, rows = (np.zeros(size, np.int64) for size in (most + DOUBLE_WIDTH, DOUBLE_WIDTH))
    return Bench(records(TRIAL, most), waiting, rows, records(in_lanes_of(LINE), daughters))


@formula
def _room_to_spare(route: Record, start: Vector, leash: Real) -> Real:
    return (leash / 2 + route.spacing) ** 2 - nearest(route, start)[1]


@routine
def add_trials(
    routes: Array, others: Array, starts: Array, leash: float, leashed: int, trials: Array
) -> int:
    """One for each of the `others` and each start that it comes near. Returns their number.

    The first starts are `leashed`, and `others` is padded with −1 to fill the lanes.
    """
    count, block = 0, scratch(_ROUTES)
    for first in range(0, len(others), DOUBLE_WIDTH):
        some = others[first:]
        gather(block, routes, some)
        for k, place in enumerate(starts):
            start, reach = load(place.position), leash if k < leashed else np.inf
            near = positive(_room_to_spare(block, start, reach))
            while near:
                lane, near = first_of(near)
                if some[lane] >= 0:
                    store(trials[count], _Start(some[lane], start, reach, start))
                    count += 1
    return count


@formula
def _begin(like: Record) -> tuple[kalman.Filter, Real]:
    return kalman.start(np.zeros(3)), 0.0


@formula
def _with_daughter(
    f: kalman.Filter, blur: Real, route: Record, line: Record, trial: Record
) -> tuple[kalman.Filter, Real]:
    """Far from a vertex, the slopes of a refit through it would mislead."""
    track, (place, direction) = passing(line, trial.position), doubt(route, line, trial.position)
    track = track._replace(rate=track.parameters[2:])
    return with_track(f, line, track, place, 1.0), blur + direction


@formula
def _step(
    f: kalman.Filter, blur: Real, trial: Record, iteration: Real, cut: Real
) -> tuple[_Step, Real]:
    """And whether it needs another."""
    fit = kalman.solve(f, np.ones(3))
    position = trial.position + fit.shift
    gone = position - trial.start
    is_sound = (fit.margin > LEAST_MARGIN) & (gone @ gone < trial.leash**2)
    is_sound &= (iteration < 1) | (fit.chi2 < HOPELESS**2 * cut)
    is_done = (fit.significance < SETTLED) | (iteration >= ITERATIONS - 1)
    chi2 = where(is_sound & is_done & (blur < OFF_ROUTE**2), fit.chi2, np.inf)
    return _Step(position, chi2, fit.covariance), where(is_sound, where(is_done, 0.0, 1.0), 0.0)


@routine
def _improve(
    members: Members, chosen: Array, converts: bool, cut: float, iteration: int, bench: Bench,
    some: Array,
) -> int:  # fmt: skip
    """One iteration of `some` trials. Returns a bit for each that needs another."""
    trial, route, found, rows = scratch(_TRIALS), scratch(_ROUTES), scratch(_NEAREST), bench.rows
    gather(trial, bench.trials, some, "start leash position")
    f, blur = _begin(trial)
    for k in range(len(chosen) + 1):
        for lane in range(DOUBLE_WIDTH):
            rows[lane] = chosen[k] if k < len(chosen) else bench.trials[max(some[lane], 0)].member
        gather(route, members.routes, rows)
        store(found.line, nearest(route, trial.position)[0])
        for lane in range(DOUBLE_WIDTH):
            rows[lane] = rows[lane] * LINES + int(found.line[lane])
        gather(bench.lines[k], members.lines, rows)
        f, blur = _with_daughter(f, blur, route, bench.lines[k], trial)
    if converts:
        f = with_parallel(f, bench.lines[0], bench.lines[1], trial.position, blur)
    step, goes_on = _step(f, blur, trial, iteration, cut)
    store(trial, step)
    scatter(trial, bench.trials, some, "position chi2 covariance")
    bits: int = positive(goes_on)
    return bits


@routine
def run_trials(
    members: Members, chosen: Array, converts: bool, cut: float, bench: Bench, count: int
) -> None:
    """Fits each of the first trials with the `chosen` daughters. Those that go on close up."""
    waiting = bench.waiting
    for k in range(count):
        waiting[k] = k
    for iteration in range(ITERATIONS):
        total, count = count, 0
        waiting[total : total + DOUBLE_WIDTH] = -1
        for first in range(0, total, DOUBLE_WIDTH):
            goes_on = _improve(members, chosen, converts, cut, iteration, bench, waiting[first:])
            for lane in range(min(DOUBLE_WIDTH, total - first)):
                waiting[count] = waiting[first + lane]
                count += (goes_on >> lane) & 1
