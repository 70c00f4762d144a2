"""`--method ckf`: the combinatorial Kalman finder, for strips and pixels anywhere."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits
from trackreco.detector.sensors import Kind
from trackreco.events import NONE, owners_of
from trackreco.finding.branches import make_trail
from trackreco.finding.ckf import strategies
from trackreco.finding.ckf.growing import Garden, grow
from trackreco.finding.ckf.judging import fill_worth
from trackreco.finding.ckf.layers import find_layers
from trackreco.finding.ckf.passes import Pass, make_passes, strength_of
from trackreco.finding.ckf.seed_fit import SEED
from trackreco.finding.ckf.seeds import find_seeds
from trackreco.finding.found import Found, found_from
from trackreco.finding.grid import make_grid, measure_density
from trackreco.finding.search import Search, make_search, widened
from trackreco.finding.selection import Rules, best_of
from trackreco.finding.settings import FindSettings
from trackreco.fitting.tables import free_parameters
from trackreco.jit import Array, filled
from trackreco.particles import Species

SPARE_NODES = 100  # for passive planes, and for sensors that a track only nearly crosses


def obstacle(geometry: Geometry) -> str | None:
    if geometry.has(Kind.WIRE) or geometry.has(Kind.ORIGIN):
        return "it has wires or an origin sensor"
    if not geometry.derived(strategies.derived):
        return "no straight line from the source crosses enough sensors to check a track"
    return None


def find_by_following(
    geometry: Geometry, settings: FindSettings, hits: Hits, offsets: Array
) -> Found:
    layers, passes = geometry.derived(find_layers), geometry.derived(make_passes, settings)
    (grid, order), hypothesis = (
        make_grid(geometry.planes, hits, offsets),
        settings.assumed(geometry),
    )
    detector = geometry.derived(widened, settings.edge_tolerance)
    search = make_search(geometry, detector, grid, offsets, passes[0].cuts)
    width = 2 * int(np.bincount(layers.crossings["probe"]).max()) + 2
    trails = make_trail(2 * width + SPARE_NODES), make_trail(2 * width + SPARE_NODES)
    free = tuple(free_parameters(hypothesis).tolist())
    claims = np.zeros(len(order), np.int64), np.zeros(len(order)), np.zeros(len(order), bool)
    garden = Garden(hypothesis.species, free, layers.is_stereo, *trails, *claims)
    too_dense, parts = np.diff(offsets) > (settings.max_hits or np.inf), []
    for one in passes:
        search.work[:] = settings.max_work * ~too_dense
        garden.claimant[:], garden.claim[:], garden.is_golden[:] = NONE, 0, False
        measure_density(grid, geometry.planes)
        search, garden = search._replace(cuts=one.cuts), garden._replace(species=one.species)
        parts += _one_pass(geometry, search, garden, one, hypothesis.stated_qop, width)
        too_dense |= search.work <= 0
    members = np.vstack(parts)
    return found_from(members, order, owners_of(offsets), np.full(len(members), NONE), too_dense)


def _one_pass(
    geometry: Geometry, search: Search, garden: Garden, one: Pass, stated_qop: float, width: int
) -> list[Array]:
    """The hits of its tracks. A golden candidate that is the best for all its hits takes them."""
    stack, serial = np.empty(len(search.grid.taken) + 2, SEED), 0
    tracks, waiting, their_hits = [], [], []
    for strategy in one.strategies:
        seeds = _seeds(geometry, search, one.species, stated_qop, strategy, stack)
        seeds["serial"], serial = serial + np.arange(len(seeds)), serial + len(seeds)
        grown, members = _grown(search, garden, seeds, seeds["hits"], width, owned=False)
        is_best = (garden.claimant[members] == grown["serial"][:, None]) | (members == NONE)
        final = (grown["is_golden"] != 0) & is_best.all(axis=1)
        search.grid.taken[members[final][members[final] != NONE]] = True
        tracks.append(members[final])
        waiting.append(grown[~final])
        their_hits.append(members[~final])
    return [*tracks, _settled(search, garden, np.concatenate(waiting), np.vstack(their_hits))]


def _seeds(
    geometry: Geometry, search: Search, species: Species, stated_qop: float,
    strategy: strategies.Strategy, stack: Array,
) -> Array:  # fmt: skip
    """In each event, those that are nearest to what is expected come first."""
    strength, work = geometry.derived(strength_of), search.work.copy()

    def fill(out: Array) -> int:
        search.work[:] = work
        return find_seeds(search, species, stated_qop, strength, *strategy[1:], stack, out)

    seeds = filled(SEED, 2 * len(stack), fill)
    return np.array(seeds[np.lexsort((-seeds["score"], seeds["event"]))], copy=None)


def _grown(
    search: Search, garden: Garden, seeds: Array, hits: Array, width: int, owned: bool
) -> tuple[Array, Array]:
    out, members = np.empty_like(seeds), np.full((len(seeds) + 2, width), NONE, np.int32)
    members[:-2, : hits.shape[1]] = hits
    count = grow(search, garden, seeds, owned, out, members) if len(seeds) else 0
    return out[:count], members[:count]


def _settled(search: Search, garden: Garden, candidates: Array, members: Array) -> Array:
    """The best take their hits first. One that loses any is followed again, and may share them."""
    taken, width, worth = search.grid.taken, members.shape[1], np.zeros(len(search.grid.taken))
    fill_worth(search, members[members != NONE], worth)
    rules = Rules(np.array([width]), np.zeros(1, int), worth, search.cuts["min_score"][0])
    labels = NONE - 1 - np.arange(len(members), dtype=np.int32)  # negative, so they are no hits
    kept = best_of(np.c_[members, labels], np.array(candidates["score"]), rules, taken)
    rows, kept = NONE - 1 - kept[:, -1], kept[:, :-1]
    lost = (kept != members[rows]).any(axis=1)
    hits = np.take_along_axis(kept[lost], np.argsort(kept[lost] == NONE, 1, kind="stable"), 1)
    return np.vstack(
        [kept[~lost], _grown(search, garden, candidates[rows[lost]], hits, width, owned=True)[1]]
    )
