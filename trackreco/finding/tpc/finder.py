"""`--method tpc`: Gorbunov's tracker for time projection chambers."""

import numpy as np

from trackreco.detector.geometry import Detector, Geometry
from trackreco.detector.hits import Hits
from trackreco.detector.sensors import Kind
from trackreco.events import NONE, owners_of
from trackreco.finding.branches import make_trail
from trackreco.finding.found import Found, found_from
from trackreco.finding.grid import make_grid, measure_density
from trackreco.finding.search import Search, cuts_of, make_search, widened
from trackreco.finding.settings import FindSettings
from trackreco.finding.tpc import merging
from trackreco.finding.tpc.finishing import TRACK, Bench, finish
from trackreco.finding.tpc.inward import extend_inward, mark_near
from trackreco.finding.tpc.pieces import PIECE, SHORTEST_PIECE, construct, select
from trackreco.finding.tpc.rows import FEWEST_ROWS, find_rows
from trackreco.finding.tpc.tracklets import SHORTEST, TRACKLET, find_chains, find_neighbours
from trackreco.finding.tpc.walking import WALKER, Chamber
from trackreco.jit import Array, filled, records
from trackreco.particles import Species

SHORTEST_TRACK = 0.12  # of the rows, unless a setting says otherwise
MOST_INNER_HITS = 24
NEAR = 0.7  # of the inner sensors' radius, within which a track must come to be looked for there
INNER_NODES = 200
SCATTERS = 1.5  # a factor on the variance, for particles that are slower than pions


def obstacle(geometry: Geometry) -> str | None:
    if geometry.has(Kind.WIRE) or geometry.has(Kind.ORIGIN):
        return "it has wires or an origin sensor"
    if (geometry.derived(find_rows)["sector"] == NONE).all():
        return f"it has no run of {FEWEST_ROWS} close and parallel rows of pixels"
    return None


def _without_rows(geometry: Geometry, tolerance: float | None) -> Detector:
    return widened(geometry, tolerance, geometry.derived(find_rows)["sector"] != NONE)


def find_in_sectors(
    geometry: Geometry, settings: FindSettings, hits: Hits, offsets: Array
) -> Found:
    rows, (species, stated_qop) = geometry.derived(find_rows), settings.assumed(geometry)
    (grid, order), cuts = make_grid(geometry.planes, hits, offsets), cuts_of(geometry, settings, 0)
    cuts["target"], cuts["max_shared"] = geometry.target_covariance, 0
    detector = geometry.derived(_without_rows, settings.edge_tolerance)
    search = make_search(geometry, detector, grid, offsets, cuts)
    search.work[:] = settings.max_work * (np.diff(offsets) <= (settings.max_hits or np.inf))
    chamber = Chamber(geometry.planes, rows, geometry.magnet, grid, search.widest, stated_qop)
    depth = int(np.bincount(rows["sector"] + 1)[1:].max())
    passes = []
    for aims in (1, 0) if geometry.target else (0,):
        cuts["aims"] = aims
        passes.append(_pieces(search, chamber, depth))
    too_dense = search.work <= 0
    pieces, parts = (np.concatenate(columns) for columns in zip(*passes))
    shortest = settings.fewest_hits or max(int(SHORTEST_TRACK * depth), SHORTEST_PIECE)
    tracks, members = _merged(chamber, pieces, parts, shortest)
    wanted = np.abs(tracks["state"][:, 4]) * (settings.min_momentum or 0) < 1
    tracks, members = tracks[wanted], members[wanted]
    members = np.hstack([_inner_hits(search, species, tracks), members])
    return found_from(members, order, owners_of(offsets), np.full(len(members), NONE), too_dense)


def _pieces(search: Search, chamber: Chamber, depth: int) -> tuple[Array, Array]:
    """Those of one pass, sector by sector. The longest go first, and of those the straightest."""
    grid, count = search.grid, len(search.grid.taken)
    links, kinks = np.full((count, 2), NONE, np.int32), np.zeros(count, np.float32)
    find_neighbours(grid, chamber.planes, chamber.rows, search.cuts, search.work, links, kinks)
    chains = filled(
        TRACKLET, count // 3, lambda out: find_chains(grid, chamber.rows, links, kinks, out)
    )
    chains = chains[
        np.lexsort((chains["chi2"], -chains["length"], chains["sector"], chains["event"]))
    ]
    most = int(chains["length"].sum()) // SHORTEST
    pieces, members = records(PIECE, most), np.empty((most, depth), np.int32)
    total = construct(
        chamber, chains, links, grid.taken.copy(), records(WALKER, 4), pieces, members
    )
    pieces, members = pieces[:total], members[:total]
    select(np.lexsort((pieces["chi2"], -pieces["length"])), grid.taken, pieces, members)
    return pieces[pieces["length"] > 0], members[pieces["length"] > 0]


def _merged(chamber: Chamber, pieces: Array, parts: Array, shortest: int) -> tuple[Array, Array]:
    owners, room = np.full(len(chamber.grid.taken), NONE, np.int32), records(WALKER, 4)
    owners[parts[:, : merging.SEARCHED]] = np.arange(len(parts))[:, None]
    links, tried = records(merging.LINK, len(parts)), np.zeros(merging.MOST_TRIED, np.int64)
    merging.link(chamber, pieces, parts, owners, room, tried, links)
    heads, following = merging.chains_of(links)
    width, most = parts.shape[1] * 5 // 4, int(pieces["length"].sum() // shortest)
    bench = Bench(room, records(WALKER, width), np.zeros(width, np.int32), np.zeros(width + 1, int))
    tracks, members = records(TRACK, most), np.empty((most, width), np.int32)
    total = finish(chamber, heads, following, pieces, parts, shortest, bench, tracks, members)
    return tracks[:total], members[:total]


def _inner_hits(search: Search, species: Species, tracks: Array) -> Array:
    """Each track chooses freely at first. Then those with the best score take their hits first."""
    sensors, cuts = search.planes[search.detector.planes["coordinates"] > 0], search.cuts[0]
    if len(sensors) == 0:
        return np.zeros((len(tracks), 0), np.int32)
    measure_density(search.grid, search.detector.planes)
    radii = np.linalg.norm((sensors["centre"] - cuts.source) @ cuts.frame[:2].T, axis=1)
    mark_near(search, NEAR * float(np.max(radii + sensors["half"].min(axis=1))), tracks)
    members = np.full((len(tracks), MOST_INNER_HITS), NONE, np.int32)
    scores, order = np.full(len(tracks), -np.inf), np.flatnonzero(tracks["is_open"])
    model = search, species._replace(scatters=SCATTERS), make_trail(INNER_NODES), tracks
    extend_inward(*model, order, False, scores, members)
    order = np.argsort(-scores, kind="stable")[: np.isfinite(scores).sum()]
    extend_inward(*model, order, True, scores, members)
    return members
