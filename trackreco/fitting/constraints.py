"""Constraints on fitted tracks: their start, their speed, and their energy (Johnson 16).

Most are one more node, which measures something. A track keeps it if its χ² does not grow too much.
"""

from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits
from trackreco.detector.sensors import Kind
from trackreco.errors import Status
from trackreco.events import grouped, owners_of, ranges_of
from trackreco.fitting.extrapolation import States, extrapolate
from trackreco.fitting.general import Engine
from trackreco.fitting.insertion import spot_metric, target_metric, with_copies, with_goals
from trackreco.fitting.nodes import NO_MEMBER, RUNNING, Batch
from trackreco.fitting.tables import NUMBERS
from trackreco.fitting.timtrack.solver import ASSUMED, VERTEX
from trackreco.jit import Array
from trackreco.kalman.beliefs import Estimate, mismatch
from trackreco.transport.states import NEAREST

LEAST_VARIANCE = 1e-8  # mm² or ns², of where or when tracks start


class Clusters(NamedTuple):
    """The hits on calorimeters that have an energy."""

    rows: Array  # of `hit`
    first: Array  # for each track, the range of those in its event
    stop: Array


def clusters_of(geometry: Geometry, hits: Hits, hit_events: Array, tracks: Array) -> Clusters:
    """`tracks` are the offsets of each event's."""
    on_it = geometry.planes["kind"][hits.plane] == Kind.CALORIMETER
    rows = np.flatnonzero(on_it & (hits.amp > 0) & (hits.amp < np.inf) if on_it.any() else on_it)
    offsets, event = grouped(hit_events[rows], len(tracks) - 1), owners_of(tracks)
    return Clusters(rows, offsets[event], offsets[event + 1])


def _kept_if_compatible(
    engine: Engine, batch: Batch, longer: Batch, cut: float
) -> tuple[Batch, Array]:
    """Fits the RUNNING runs of the longer batch. Returns the rise of each χ², or NaN."""
    tried = longer.runs["status"] == RUNNING
    engine.settle(longer)
    rise = (longer.runs["solution"]["chi2"] - batch.runs["solution"]["chi2"]).clip(0)
    rise[~tried | (longer.runs["status"] != Status.GOOD)] = np.nan
    runs = batch.runs.copy()
    runs["first"] += len(longer.nodes)
    runs["stop"] += len(longer.nodes)
    runs[rise < cut] = longer.runs[rise < cut]
    nodes = np.concatenate([longer.nodes, batch.nodes], dtype=batch.nodes.dtype)
    return batch._replace(runs=runs, nodes=nodes), rise


def with_tie(engine: Engine, batch: Batch, tie: int, cut: float) -> tuple[Batch, Array]:
    """One of the constraints that the timed solver has."""
    again = with_copies(batch, *np.zeros((2, len(batch.runs)), bool))[0]
    again.runs["status"], again.runs["ties"][:, tie] = RUNNING, 1
    return _kept_if_compatible(engine, batch, again, cut)


def with_start(engine: Engine, batch: Batch, starts: Array, cut: float) -> tuple[Batch, Array]:
    """`starts` has a time at the target for each run, and its variance."""
    geometry, count = engine.geometry, len(batch.runs)
    wanted = batch.nodes["member"][batch.runs["first"]] != NO_MEMBER
    goals, metric = np.full(count, NEAREST), target_metric(geometry)
    longer, _, _ = with_goals(engine, batch, np.zeros(count, int), wanted, goals, metric)
    runs, first = longer.runs, longer.nodes[longer.runs["first"]]
    # A track that starts off the plane of that node passes it earlier or later.
    depth2 = ((first["axes"][:, 2] @ geometry.target_errors.T) ** 2).sum(axis=1)
    spread = (
        depth2 * (1 + (first["reference"][:, 2:4] ** 2).sum(axis=1)) * first["timing"][:, 1] ** 2
    )
    is_spread = (first["kind"] != Kind.ORIGIN) & (runs["ties"][:, VERTEX] == 0)
    variance = starts[1] + is_spread * spread + LEAST_VARIANCE
    runs["departure"], runs["ties"][:, ASSUMED] = np.c_[starts[0], 1 / variance], 0
    runs["status"][~wanted] = RUNNING
    runs["status"][np.isnan(starts[0])] = Status.GOOD
    return _kept_if_compatible(engine, batch, longer, cut)


def through_spot(
    engine: Engine, batch: Batch, point: Array, errors: Array, cut: float
) -> tuple[Batch, Array]:
    """The three rows of `errors` are as those of a target, and are zero for a known vertex."""
    count, metric = len(batch.runs), spot_metric(errors)
    wanted = batch.nodes["kind"][batch.runs["first"]] != Kind.ORIGIN
    longer, new, _ = with_goals(
        engine, batch, np.zeros(count, int), wanted, np.full(count, NEAREST), metric, point
    )
    longer.runs["ties"][:, VERTEX] = not errors.any()
    spots = longer.nodes[new]
    # Where the track meets the spot's plane, if it starts one σ away in each of three ways
    local = spots["axes"] @ errors.T
    shifts = local[:, :2] - spots["reference"][:, 2:4, None] * local[:, 2:]
    variances, ways = np.linalg.eigh(np.nan_to_num(shifts @ shifts.swapaxes(1, 2)))
    spots["kind"], spots["shares"], spots["values"], spots["rows"] = Kind.BEAM_SPOT, 1, 0, 0
    spots["rows"][..., :2], spots["variance"] = ways.swapaxes(1, 2), variances + LEAST_VARIANCE
    spots["weights"] = 1 / spots["variance"]
    longer.nodes[new] = spots
    return _kept_if_compatible(engine, batch, longer, cut)


def _nearest_clusters(
    engine: Engine, tracks: Array, clusters: Clusters, faces: States, cut: float
) -> Array:
    """For each of these tracks, a row of `hit` or −1."""
    hits, planes = engine.tracks.hits, engine.geometry.planes
    places, owner = ranges_of(clusters.first[tracks], clusters.stop[tracks])
    track, hit = tracks[owner], clusters.rows[places]
    u, v, uu, uv, vv = (
        faces.numbers[NUMBERS.index(name), track]
        for name in ("u", "v", "cov_u_u", "cov_v_u", "cov_v_v")
    )
    variances = planes["sigma"][hits.plane[hit]] ** 2
    for axis, errors in enumerate((hits.sigma_u, hits.sigma_v)):
        if len(errors):
            variances[:, axis] = errors[hit] ** 2
    expected = Estimate(np.array([u, v]), np.array([[uu, uv], [uv, vv]]))
    place = np.array([hits.u[hit], hits.v[hit]])
    chi2 = mismatch(expected, place, variances.T + hits.misalignment, 1.0)[0]
    near = np.flatnonzero((chi2 < cut) & (faces.plane[track] == hits.plane[hit]))
    near = near[np.argsort(-chi2[near], kind="stable")]
    nearest = np.full(len(tracks), -1)
    nearest[owner[near]] = hit[near]  # the last to be written is the best
    return nearest


def with_energy(
    engine: Engine, batch: Batch, clusters: Clusters, faces: States, cut: float
) -> tuple[Batch, Array, Array]:
    """It also returns each run's cluster. `faces` is room for the states on the calorimeters."""
    hits, planes = engine.tracks.hits, engine.geometry.planes
    extrapolate(engine, batch, np.flatnonzero(planes["kind"] == Kind.CALORIMETER), faces)
    cluster = _nearest_clusters(engine, batch.runs["track"], clusters, faces, cut)
    goals, rises = hits.plane[cluster].astype(np.int64), np.full(len(cluster), np.nan)
    for corrected in np.unique(planes["corrected"][goals[cluster >= 0]]):
        wanted = (cluster >= 0) & (planes["corrected"][goals] == corrected)
        first, stop = batch.runs["first"], batch.runs["stop"]
        if corrected:  # then it is the energy at the first hit
            places = (batch.nodes["member"][first] < 0).astype(int)
            longer, new = with_copies(batch, places + batch.nodes["rivals"][first + places], wanted)
            longer.nodes["same"][new], longer.runs["status"][wanted] = 1, RUNNING
        else:
            longer, new, _ = with_goals(engine, batch, stop - first, wanted, goals, np.eye(3))
        nodes, longer.runs["has_energy"] = longer.nodes, longer.runs["has_energy"] | wanted
        nodes["kind"][new], nodes["shares"][new] = Kind.CALORIMETER, (1, 0)
        nodes["measured"][new, 0] = hits.amp[cluster[wanted]]
        nodes["amp_variance"][new] = planes["amp_variance"][goals[wanted]]
        batch, rise = _kept_if_compatible(engine, batch, longer, cut)
        rises[wanted] = rise[wanted]
    return batch, rises, cluster
