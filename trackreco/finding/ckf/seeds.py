"""Seeds (Johnson 12): five strips or three pixels, in a linear fit on the plane of the first.

A seed grows a hit at a time. What is expected of a track, such as its target and its largest
curvature, narrows the window for each further hit.
"""

import numpy as np

from trackreco.algebra import (
    Matrix,
    Real,
    Vector,
    along,
    difference,
    dot,
    maximum,
    minimum,
    norm,
    vector,
)
from trackreco.detector.field_kinds import Magnet, Shape
from trackreco.detector.fields import field_at
from trackreco.detector.planes import to_global
from trackreco.finding.beliefs import measured, mismatch, moved, with_position
from trackreco.finding.ckf.strategies import SEED_COORDINATES
from trackreco.finding.grid import columns_near, hits_near, hits_of
from trackreco.finding.search import (
    NO_TIMES,
    NONE,
    Search,
    is_in_time,
    is_weak,
    reading_of,
    with_time,
)
from trackreco.fitting.nodes import Estimate
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, int64, kernel, routine, subroutine
from trackreco.particles import Species
from trackreco.transport import material
from trackreco.transport.shortcut import Shortcut, shortcut
from trackreco.transport.states import FREE, Ray, State, Surface, bending, to_ray, to_state
from trackreco.units import SPEED_OF_LIGHT

SIGMAS = 2.5  # at which a limit lies, when it stands for a Gaussian
ANY_SLOPE = 3.0
STEEPEST = 20.0
MODEL_ERROR = 0.02  # of the sagitta, for each radian, and once more if the field varies
FIELD_ERROR = 0.05  # of q/p, from taking few samples of a field that varies
MOST_SAMPLES = 6  # of the field
STEP_WORK, SEED_WORK = 15, 500  # in hits that are tried

# A seed, and later the candidate that it grows into
SEED = np.dtype(
    [
        ("state", "f8", 5),
        ("covariance", "f8", (5, 5)),
        ("plane", "i8"),
        ("sense", "f8"),
        ("event", "i8"),
        ("score", "f8"),
        ("is_golden", "i8"),
        ("serial", "i8"),
        ("count", "i8"),
        ("hits", "i8", SEED_COORDINATES),
        ("paths", "f8", SEED_COORDINATES),  # from its plane to each
    ]
)


@formula
def _expected(plane: Record, cuts: Record, place: Vector, qop: Real) -> tuple[Estimate, Real]:
    """A track through about this place on the plane, and its sense. `qop` is 0 unless stated."""
    point = to_global(plane, *place)
    way = (point - cuts.source) * cuts.aims + cuts.axis * (1 - cuts.aims)
    parameters, sense = to_state(plane, Ray(point, way, qop))
    slopes = (ANY_SLOPE * cuts.aims + cuts.astray) * (1 + parameters[2:4] @ parameters[2:4])
    errors = vector(plane.half, slopes, slopes, cuts.largest_qop / SIGMAS)
    return Estimate(parameters, np.diag(errors**2)), sense


@formula
def _blur(
    cuts: Record, species: Species, seed: Record, step: Shortcut, b: Vector, layers: Real,
    varies: Real,
) -> Real:  # fmt: skip
    """The variance that scattering and the simple model add to a place."""
    qop = minimum(np.sqrt(seed.state[4] ** 2 + seed.covariance[4, 4]), 1e3)
    secant2 = 1 + step.parameters[2:4] @ step.parameters[2:4]
    turn = norm(bending(np.eye(3)[0], seed.state[4], vector(0.0, norm(b), 0.0))) * abs(step.path)
    angle2 = material.scattering_per_x0(species, qop) * cuts.x0s * layers * np.sqrt(secant2)
    return (angle2 + (MODEL_ERROR * turn * (turn + varies)) ** 2) * step.path**2 * secant2


@subroutine
def _carried(
    magnet: Magnet,
    cuts: Record,
    species: Species,
    plane: Record,
    seed: Record,
    goal: Surface,
    layers: float,
) -> tuple[Vector, Matrix, float, float]:
    """Where the seed crosses a surface, the derivatives and the blur of that, and the path."""
    state = State(load(seed.state), seed.sense)
    b, header = load(magnet.header[0].b), magnet.header[0]
    if header.shape != Shape.UNIFORM:  # the field early on moves the end most
        ray = to_ray(plane, state)
        length = dot(difference(goal.centre, ray.position), goal.axes[2])
        length /= dot(ray.direction, goal.axes[2])
        samples = int(min(abs(length) / header.feature * 1.5, MOST_SAMPLES - 1)) + 1
        for sample in range(samples if np.isfinite(length) else 0):
            share = 1 - np.sqrt(1 - (sample + 0.5) / samples)
            here = field_at(magnet, along(ray.position, ray.direction, share * length))
            b = along(b, here.b, 1 / samples)
    step = shortcut(plane, state, goal, b)
    varies = 1.0 * (header.shape != Shape.UNIFORM)
    blur = _blur(cuts, species, seed, step, b, layers, varies)
    return step.parameters[:2], step.jacobian[:2], blur, step.path


@routine
def _step_to(
    search: Search, species: Species, seed: Record, goal: Surface, layers: float
) -> tuple[Vector, Matrix, float, float]:
    search.work[seed.event] -= STEP_WORK
    magnet, plane = search.detector.magnet, search.planes[seed.plane]
    return _carried(magnet, search.cuts[0], species, plane, seed, goal, layers)


@formula
def _with_place(
    belief: Estimate, about: Vector, place: Vector, rows: Matrix, reading: tuple[Vector, ...],
    blur: Real,
) -> tuple[Estimate, Real]:  # fmt: skip
    """The track `about` crosses at `place`."""
    return measured(belief, rows, reading[0] - place + rows @ about, reading[1] + blur, reading[2])


@formula
def _target_reading(plane: Record, cuts: Record, state: Vector, path: Real) -> Vector:
    """The variances of where a track from the target meets a parallel plane through it."""
    shifts = plane.axes[:2] - np.outer(state[2:4], plane.axes[2])
    stray = (cuts.astray * path) ** 2 * (1 + state[2:4] ** 2)
    return np.diag(shifts @ cuts.target @ shifts.T) + stray + 1e-6


@routine
def _surface(plane: Record, centre: Vector) -> Surface:
    return Surface(centre, load(plane.axes), int64(FREE))


@formula
def _on_plane(seed: Record, place: Vector, rows: Matrix, blur: Real) -> Estimate:
    return moved(seed, place, rows, np.eye(2) * blur)


@formula
def _off_sensor(plane: Record, seen: Estimate) -> Real:
    """The χ² by which a track passes the end of a strip."""
    beyond = maximum(abs(seen.state[1]) - plane.half[1], 0.0) * (2 - plane.coordinates)
    return beyond**2 / seen.covariance[1, 1]


@routine
def _time_chi2(search: Search, first: int, hit: int, path: float) -> float:
    """It is 0 unless both sensors measure the time."""
    hits, flight = search.grid.hits, path / SPEED_OF_LIGHT
    one, other = search.planes[hits.plane[first]].sigma_t, search.planes[hits.plane[hit]].sigma_t
    if not (len(hits.t) and one * other > 0):
        return 0.0
    chi2 = (hits.t[hit] - hits.t[first] - flight) ** 2 / (one**2 + other**2 + flight**2)
    return float(chi2 if np.isfinite(chi2) else 0.0)


@routine
def _fit(search: Search, species: Species, stated_qop: float, depth: int, seed: Record) -> None:
    """About the seed as it is, if it has more than one hit. Its score is −χ²."""
    cuts, plane, first = search.cuts[0], search.planes[seed.plane], reading_of(search, seed.hits[0])
    belief, seed.sense = _expected(plane, cuts, first[0], stated_qop)
    belief, chi2, seed.paths[0] = with_position(belief, *first), 0.0, 0.0
    if seed.count == 1:
        store(seed, belief)
    about = load(seed.state)
    if cuts.aims:
        goal = _surface(plane, load(cuts.source))
        place, rows, blur, path = _step_to(search, species, seed, goal, (depth + 1) / 3)
        target = (0.0, 0.0), _target_reading(plane, cuts, about, path), 1.0
        belief, chi2 = _with_place(belief, about, place, rows, target, blur)
    for k in range(1, seed.count):
        other = search.planes[search.grid.hits.plane[seed.hits[k]]]
        goal = _surface(other, load(other.centre))
        place, rows, blur, seed.paths[k] = _step_to(search, species, seed, goal, 1.0)
        belief, more = _with_place(
            belief, about, place, rows, reading_of(search, seed.hits[k]), blur
        )
        chi2 += more + _off_sensor(other, _on_plane(seed, place, rows, blur))
        chi2 += _time_chi2(search, seed.hits[0], seed.hits[k], seed.paths[k])
    store(seed, belief)
    seed.score = -chi2 - _off_sensor(plane, belief)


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
    goal, patch = _surface(plane, load(plane.centre)), grid.patches[seed.event, index]
    place, rows, blur, path = _step_to(search, species, seed, goal, 1.0)
    seen, gate = _on_plane(seed, place, rows, blur), search.cuts[0].chi2
    reach_u = np.sqrt(gate * (seen.covariance[0][0] + search.widest[index, 0]))
    reach_v = np.sqrt(gate * (seen.covariance[1][1] + search.widest[index, 1]))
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
            if mismatch(seen, *reading)[0] + _time_chi2(search, seed.hits[0], hit, path) < gate:
                stack[top] = seed
                child, top = stack[top], top + 1
                belief = Estimate(about, load(seed.covariance))
                store(child, _with_place(belief, about, place, rows, reading, blur)[0])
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
            _fit(search, species, stated_qop, depth, seed)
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
