"""Makes seeds of five strips or three pixels. Each hit narrows the window for the next."""

import numpy as np

from trackreco.algebra import (
    Matrix,
    Real,
    dot,
    norm,
)
from trackreco.detector.field_kinds import Shape
from trackreco.detector.fields import field_at
from trackreco.events import NONE
from trackreco.finding.ckf.seed_fit import (
    fit_seed,
    on_plane,
    step_to,
    surface_like,
    time_chi2,
    with_place,
)
from trackreco.finding.grid import columns_near, hits_near, hits_of
from trackreco.finding.search import NO_TIMES, Search, is_in_time, is_weak, reading_of, with_time
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, kernel, routine
from trackreco.kalman.beliefs import Estimate, mismatch, moved, window
from trackreco.particles import Species
from trackreco.transport.shortcut import shortcut
from trackreco.transport.states import Ray, State, to_ray

STEEPEST = 20.0
FIELD_ERROR = 0.05  # of q/p, from taking few samples of a field that varies
SEED_WORK = 500  # in hits that are tried


@formula
def _may_meet(plane: Record, seed: Record, ray: Ray, strength: Real) -> bool:
    """A quick test against a ball around the plane. `strength` is the curvature for q/p = 1."""
    offset, radius, c = plane.centre - ray.position, norm(plane.half), seed.covariance
    ahead = offset @ ray.direction
    far = abs(ahead) + radius
    bend = strength * (abs(ray.qop) + 3 * np.sqrt(c[4, 4])) * far / 2
    reach = (
        radius
        + 3 * np.sqrt(c[0, 0] + c[1, 1])
        + far * (3 * np.sqrt(c[2, 2] + c[3, 3]) + bend + 0.05)
    )
    meets: bool = (ahead > -radius) & (offset @ offset - ahead**2 < reach**2)
    return meets


@routine
def _push_children(
    search: Search, species: Species, seed: Record, index: int, stack: Array, top: int
) -> int:
    """A child has the state that its new hit gives, and is yet to be fitted."""
    plane, grid = search.planes[index], search.grid
    goal, patch = surface_like(plane, load(plane.centre)), grid.patches[seed.event, index]
    place, rows, blur, path = step_to(search, species, seed, goal, 1.0)
    seen, gate = on_plane(seed, place, rows, blur), search.cuts[0].chi2
    reach_u, reach_v = window(seen, search.widest[index], gate)
    if not (abs(place[1]) < plane.half[1] + reach_v and path > -norm(load(plane.half))):
        return top
    span = NO_TIMES
    for hit in seed.hits[: seed.count]:
        span = with_time(search, hit, span)
    for column in columns_near(patch, place[0], reach_u):
        for hit in hits_near(grid, patch, column, place[1], reach_v):
            search.work[seed.event] -= 1
            if grid.taken[hit] or is_weak(search, hit) or not is_in_time(search, hit, span):
                continue
            reading, about = reading_of(search, hit), load(seed.state)
            if mismatch(seen, *reading)[0] + time_chi2(search, seed.hits[0], hit, path) < gate:
                stack[top] = seed
                child, top = stack[top], top + 1
                belief = Estimate(about, load(seed.covariance))
                store(child, with_place(belief, about, place, rows, reading, blur)[0])
                child.hits[seed.count], child.count = hit, seed.count + 1
    return top


@routine
def _is_wanted(search: Search, seed: Record) -> bool:
    cuts = search.cuts[0]
    direction = to_ray(search.planes[seed.plane], State(load(seed.state), seed.sense)).direction
    along_field = dot(direction, load(cuts.frame)[2])
    across = np.sqrt(1 - along_field**2)
    qop = abs(seed.state[4]) - 2 * np.sqrt(seed.covariance[4, 4])
    return not (
        qop > cuts.max_inverse_pt * across or abs(along_field) > cuts.max_tan_lambda * across
    )


@routine
def _put_in_order(search: Search, seed: Record) -> None:
    """The two sides of a layer may come in either order. The state goes to the first."""
    planes = search.grid.hits.plane
    for k in range(1, seed.count):
        while k > 0 and seed.paths[k] < seed.paths[k - 1] - 1e-6:
            seed.paths[k], seed.paths[k - 1] = seed.paths[k - 1], seed.paths[k]
            seed.hits[k], seed.hits[k - 1] = seed.hits[k - 1], seed.hits[k]
            k -= 1
    seed.hits[seed.count :] = NONE
    if planes[seed.hits[0]] != seed.plane:
        start, state = search.planes[seed.plane], State(load(seed.state), seed.sense)
        b = field_at(search.detector.magnet, to_ray(start, state).position).b
        step = shortcut(start, state, search.planes[planes[seed.hits[0]]], b)
        store(seed, moved(seed, step.parameters, step.jacobian, _no_noise()))
        seed.plane, seed.sense = planes[seed.hits[0]], step.sense


@formula
def _no_noise() -> Matrix:
    return np.zeros((5, 5))


@kernel
def find_seeds(
    search: Search, species: Species, stated_qop: float, strength: float, depth: int,
    offsets: Array, planes: Array, stack: Array, out: Array,
) -> int:  # fmt: skip
    """Those of one strategy, whose first hit has `depth` groups before it."""
    grid, count = search.grid, 0
    for event, patches in enumerate(grid.patches):
        top = 1  # the first place is for the seed in hand
        for index in planes[: offsets[1]]:
            for hit in hits_of(grid, patches[index]):
                if not (grid.taken[hit] or is_weak(search, hit)):
                    root, top = stack[top], top + 1
                    root.plane, root.event, root.count, root.hits[0] = index, event, 1, hit
        while top > 1 and search.work[event] > 0:
            stack[0], seed, top = stack[top - 1], stack[0], top - 1
            fit_seed(search, species, stated_qop, depth, seed)
            is_steep = max(abs(seed.state[2]), abs(seed.state[3])) > STEEPEST
            if is_steep or not -seed.score < search.cuts[0].chi2 + 3 * seed.count:
                continue
            if seed.count < len(offsets) - 1:
                first = search.planes[seed.plane]
                ray = to_ray(first, State(load(seed.state), seed.sense))
                for index in planes[offsets[seed.count] : offsets[seed.count + 1]]:
                    if patches[index].hits and _may_meet(search.planes[index], seed, ray, strength):
                        top = _push_children(search, species, seed, index, stack, top)
            elif _is_wanted(search, seed):
                _put_in_order(search, seed)
                varies = search.detector.magnet.header[0].shape != Shape.UNIFORM
                seed.covariance[4, 4] += varies * (FIELD_ERROR * seed.state[4]) ** 2
                search.work[event] -= SEED_WORK
                if count < len(out):
                    out[count] = seed
                count += 1
    return count
