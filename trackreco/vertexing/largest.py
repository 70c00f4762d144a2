"""Finds the vertex that has the most tracks, wherever it is."""

from trackreco.algebra import Real, Vector, difference, invert, norm
from trackreco.detector.geometry import Detector
from trackreco.formula import formula, load
from trackreco.jit import Array, Record, routine
from trackreco.vertexing.primary import Event, Rules, ball, fit_vertices, search_from

PILOTS = 8  # tracks that are enough to tell where a large vertex is
PAIRED = 10  # tracks whose pairs may start a search
SURE = 30  # tracks; so many meet in no decay


@formula
def _is_near(vertex: Record, point: Vector, area: Real) -> Real:
    offset = vertex.position - point
    return offset @ invert(vertex.covariance * 9 + ball(area))[0] @ offset <= 1


@routine
def _rank(vertex: Record, rules: Rules) -> tuple[float, float]:
    """A few tracks that meet outside the search area are more likely a decay than the collision."""
    is_credible = vertex.tracks >= rules.least_outside or _is_near(
        vertex, rules.centre, rules.search
    )
    flaw = vertex.chi2 if vertex.tracks > 2 else norm(difference(vertex.position, rules.centre))
    return vertex.tracks * is_credible, -flaw


@routine
def _try(detector: Detector, event: Event, rules: Rules, area: float, both: Array) -> None:
    """Searches with the `open` tracks. `both` are the best vertex so far, and room for another."""
    best, new = both[0], both[1]
    if not search_from(detector, event, rules, rules.centre, area, new):
        return
    if best.tracks > 2 and _is_near(best, load(new.position), 0.0):
        return
    fit_vertices(detector, event, rules, both[1:2])
    rank = _rank(new, rules)
    if rank[0] > 0 and rank > _rank(best, rules):
        both[0] = both[1]


@routine
def find_largest(detector: Detector, event: Event, rules: Rules, sure: int, both: Array) -> bool:
    """Until a vertex has most of the tracks, or is `sure`, ever more searches are tried.

    A few tracks steer the first, all of them the second, and pairs the rest.
    """
    good, both[0].tracks = 0, 0.0
    for track in event.tracks:
        good += track.good
    stride, paired = good // PILOTS, min(good, PAIRED)
    for attempt in range(-2 if stride > 2 else -1, paired * paired):
        first, second = divmod(attempt, max(paired, 1))
        if 2 * both[0].tracks > good or (attempt >= 0 and both[0].tracks >= sure):
            break
        if attempt >= 0 and second >= first:
            continue
        rank = 0
        for track, candidate in zip(event.tracks, event.candidates):
            if attempt >= 0:
                candidate.open = rank in (first, second)
            else:
                candidate.open = attempt == -1 or rank % stride == 0
            rank += track.good
        area = max(rules.search, detector.world[0].radius) if attempt >= 0 else rules.search
        _try(detector, event, rules, area, both)
    return bool(both[0].tracks > 0)
