"""Follows a track from one hit through any detector, by a beam search over Kalman filters.

Each generation of branches has one hit more than the last, and only the best few are kept. Unlike
those of `track_following.py`, each branch has a transport of its own. So the search can start from
a single hit and a wide prior, and needs no seed.
"""

import numpy as np

from trackreco.core.indices import QOP, STATE_DIMENSION
from trackreco.finding.following.hit_likelihood import branch_on_hit, filter_hit, place_on
from trackreco.finding.following.road_search import (
    allowed_holes,
    search_road,
    wire_holes_between,
)
from trackreco.finding.following.road_transport import (
    Waypoint,
    advance,
    predict_on,
    start_road,
    stretch_limit,
    surface_ahead,
)
from trackreco.finding.following.roads import (
    CORE,
    FREE_HITS,
    HARD_SCATTER,
    RADIATION,
    BeamLimits,
    Obstacle,
    RoadBranch,
    RoadEstimate,
    RoadPrediction,
    RoadSearch,
    RoadWorkspace,
    free_parameters_of,
)
from trackreco.finding.following.track_following import EARLY_END_PENALTY
from trackreco.finding.seeding.track_priors import log_prior_density
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.surfaces.shapes import faces_track
from trackreco.measurements.hit_readings import read_near
from trackreco.numerics.algebra import difference, norm
from trackreco.numerics.arrays import IntArray
from trackreco.numerics.formula import load, scratch
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine, subroutine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.parameters import AGAINST_MOMENTUM, surface_near

MAX_SURFACES_BETWEEN = 100  # Between two hits of a branch whose transport is done again.
# The numbers below are empirical.
ESTABLISHED_SCORE = 15.0  # From this score on, a search takes the limits for following.
MAX_SCORE_DROP = 10.0  # It ends when its score has fallen so far below the best that it has had.
FLOOR_RISE = 1.2  # The least that a true track gains with each further coordinate, on average.
MAX_QOP = 50.0  # [e/GeV] A softer branch scatters so much that it could pass through any hits.
MAX_LAST_STRETCHES = 1.5  # From so many stretches before a hit, a transport heads for its surface.
# A track has many single wires to start from, so a search from one may allow only so many holes for
# each hit that it has. Noise then costs little.
FIRST_WIRE_HOLES = 0.6
MIN_CHORD_CELLS = 2.0  # A shorter step passes no wire.
MIN_TAIL_COORDINATES = 5  # Only a branch that is determined can tell that it has scattered hard.


@routine
def _linearise_again(search: RoadSearch, workspace: RoadWorkspace, child: RoadBranch) -> None:
    """Redoes the step to a child's hit about its smoothed parent, as an iterated filter does.

    If the hit is then no longer compatible, the child's rank becomes −∞.
    """
    cursor = workspace.cursor[0]
    parent = workspace.generations[cursor.depth % 2, child.parent]
    start, waypoint, prediction = scratch(RoadEstimate), scratch(Waypoint), scratch(RoadPrediction)
    reference, component = load(child.smoothed_parent), child.noise_component
    species = start_road(search, parent, reference, component, start, waypoint)
    free = free_parameters_of(child)
    goal = surface_near(search.detector.planes, child.plane, free.position, free.direction)
    is_there = False
    # A hit that is abreast of the last one is a helix step away, whichever way that leads.
    is_abreast = child.step <= search.detector.planes[child.plane].pitch
    for _ in range(0 if is_abreast else MAX_SURFACES_BETWEEN):
        # A track that turns far may cross the goal's unbounded surface before it comes to the hit.
        length, next_goal = stretch_limit(search, waypoint), goal
        is_near = waypoint.path + MAX_LAST_STRETCHES * length > child.step
        if not is_near:
            next_goal = surface_ahead(waypoint, cursor.direction * length)
        if not advance(search, cursor, species, next_goal, waypoint):
            break
        if waypoint.plane == child.plane and is_near:
            is_there = True
            break
    gain = -np.inf
    if is_there or is_abreast:
        b_field = field_at(search.detector.magnet, free.position).b_field
        predict_on(start, waypoint, goal, is_there, b_field, prediction)
        prediction.path = child.step
        reading = read_near(
            search.detector, search.hit_index.hits, child.hit, load(prediction.state)
        )
        estimate, gain, _ = filter_hit(
            search, cursor.event, prediction, child.hit, reading, child.side
        )
        place_on(prediction, estimate, child)
    child.score, child.rank = child.score + gain - child.gain, child.rank + gain - child.gain


@routine
def _add_holes_on_chord(search: RoadSearch, workspace: RoadWorkspace, child: RoadBranch) -> None:
    """Makes a child pay for the single wires that it has passed, and its parent's road has not.

    An uncertain road may run outside a chamber, while the way to a hit on it leads through.
    """
    cursor, plane, total = (
        workspace.cursor[0],
        search.detector.planes[child.plane],
        scratch(Obstacle),
    )
    parent = workspace.generations[cursor.depth % 2, child.parent]
    start, end = free_parameters_of(parent).position, free_parameters_of(child).position
    if (
        child.is_nonlinear
        and faces_track(plane)
        and norm(difference(end, start)) > MIN_CHORD_CELLS * plane.pitch
    ):
        wire_holes_between(search, workspace, start, end, total)
        if total.holes > child.step_holes:
            penalty = total.penalty * (1 - child.step_holes / total.holes)
            child.score, child.rank = child.score - penalty, child.rank - penalty
            child.penalty, child.holes = child.penalty + penalty, parent.holes + total.holes
            if total.holes > allowed_holes(cursor, parent):
                child.rank = -np.inf


@routine
def _next_generation(search: RoadSearch, workspace: RoadWorkspace) -> int:
    """Makes the children the present generation, sorts them, and returns how many are left."""
    cursor, order, count = workspace.cursor[0], workspace.order, 0
    children = workspace.generations[(cursor.depth + 1) % 2]
    for slot in range(cursor.child_count):
        child = children[slot]
        if child.is_nonlinear and child.rank > cursor.best_rank - cursor.limits.gap:
            _linearise_again(search, workspace, child)
        if abs(child.state[QOP]) > MAX_QOP:
            continue
        if child.parent != NONE and child.rank > -np.inf:
            _add_holes_on_chord(search, workspace, child)
        if not child.rank > -np.inf:
            continue
        ancestor = workspace.ancestors[cursor.depth + 1, slot]
        ancestor.hit, ancestor.parent = child.hit, child.parent
        place, count = count, count + 1
        while place > 0 and children[order[place - 1]].rank < child.rank:
            order[place] = order[place - 1]
            place -= 1
        order[place] = slot
    cursor.depth, cursor.child_count, cursor.best_rank = cursor.depth + 1, 0, -np.inf
    cursor.best_gain = -np.inf
    return count


@routine
def _set_limits(limits: BeamLimits, wanted: BeamLimits, leader: RoadBranch) -> None:
    """Sets the limits for a generation. The floor rises once the hits overdetermine a track."""
    limits.width, limits.gap, limits.max_holes = wanted.width, wanted.gap, wanted.max_holes
    limits.holes_per_hit = wanted.holes_per_hit
    rise = FLOOR_RISE * max(leader.coordinates - STATE_DIMENSION + 1, 0)
    limits.floor = min(wanted.floor + rise, 0.0)


@subroutine
def follow(
    search: RoadSearch,
    workspace: RoadWorkspace,
    prior: RoadPrediction,
    hit: int,
    noise_scale: float,
    limits: BeamLimits,
    end: RecordArray[RoadBranch],
    hits: IntArray,
) -> tuple[int, float]:
    """Follows a track from a prior on the surface of its first hit, as the cursor directs.

    Writes the best branch to `end[0]`, and its `hits` in the order in which it met them. Returns
    their number, which is 0 if the prior excludes that hit, and what the first hit has gained. That
    gain is not in the branch's score, which does include a penalty if the track ends early. Against
    the momentum, it also includes the prior density of tracks at the end, which helps to choose the
    crowded hits near the source.
    """
    cursor, root, no_cost = workspace.cursor[0], scratch(RoadBranch), scratch(Obstacle)
    root.score = root.rank = root.penalty = root.chi2 = root.holes = root.side = 0.0
    root.coordinates = root.key = 0
    root.hit, root.noise_scale, no_cost.penalty = hit, noise_scale, 0.0
    no_cost.holes = no_cost.forgone = 0.0
    cursor.depth, cursor.child_count, cursor.best_rank = -1, 0, -np.inf
    _set_limits(cursor.limits, limits, root)
    is_seeking = (
        cursor.reach == FREE_HITS and limits.max_holes < search.rules[0].following.max_holes
    )
    unused, is_established = scratch(RoadEstimate), False
    first_gain = branch_on_hit(search, workspace, root, NONE, unused, prior, hit, no_cost, CORE)
    for child in workspace.generations[0][: cursor.child_count]:
        child.score = child.rank = child.score - first_gain
    best_score, best_end_score, best_depth, best_slot = -np.inf, -np.inf, -1, 0
    while cursor.child_count > 0 and cursor.depth + 1 < cursor.max_hits:
        count = _next_generation(search, workspace)
        if count == 0:
            break
        branches = workspace.generations[cursor.depth % 2]
        leader = branches[workspace.order[0]]
        if leader.score < best_score - MAX_SCORE_DROP and best_score > 0:
            break
        is_established = is_established or leader.score > ESTABLISHED_SCORE
        _set_limits(cursor.limits, search.rules[0].following if is_established else limits, leader)
        if is_seeking and not is_established and faces_track(search.detector.planes[leader.plane]):
            most = FIRST_WIRE_HOLES * (cursor.depth + 1)
            cursor.limits.max_holes = min(cursor.limits.max_holes, most)
        for slot in workspace.order[: min(count, cursor.limits.width)]:
            branch = branches[slot]
            if branch.rank < leader.rank - cursor.limits.gap:
                break
            holes = search_road(search, workspace, slot, CORE)
            may_scatter = slot == workspace.order[0] and branch.coordinates >= MIN_TAIL_COORDINATES
            may_scatter &= branch.noise_component == CORE and holes > 0 and branch.score > 0
            if may_scatter and cursor.best_rank < branch.rank and search.rules[0].tries_tails:
                for tail in range(HARD_SCATTER, RADIATION + search.source[0].has_field):
                    search_road(search, workspace, slot, tail)
            penalty, prior_score = min(holes, EARLY_END_PENALTY), 0.0
            if cursor.direction == AGAINST_MOMENTUM:
                prior_score = log_prior_density(search, branch, branch.hit)
            if branch.score - penalty + prior_score > best_end_score:
                best_end_score, best_score = branch.score - penalty + prior_score, branch.score
                end[0], best_depth, best_slot = branch, cursor.depth, slot
                end[0].score, end[0].penalty = best_end_score, branch.penalty + penalty
                end[0].early_end = penalty
    for depth in range(best_depth, -1, -1):
        hits[depth] = workspace.ancestors[depth, best_slot].hit
        best_slot = workspace.ancestors[depth, best_slot].parent
    return best_depth + 1, first_gain
