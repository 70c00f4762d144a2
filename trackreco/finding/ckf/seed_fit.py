"""The linear fit of a seed (Johnson 12), on the plane of its first hit.

What is expected of a track, such as its target and its largest curvature, counts as measured.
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
from trackreco.finding.ckf.strategies import SEED_COORDINATES
from trackreco.finding.search import (
    Search,
    reading_of,
)
from trackreco.formula import formula, load, store
from trackreco.jit import Record, int64, routine, subroutine
from trackreco.kalman.beliefs import Estimate, measured, moved, with_position
from trackreco.particles import Species
from trackreco.transport import material
from trackreco.transport.shortcut import Shortcut, shortcut
from trackreco.transport.states import FREE, Ray, State, Surface, bending, to_ray, to_state
from trackreco.units import SPEED_OF_LIGHT

SIGMAS = 2.5  # at which a limit lies, when it stands for a Gaussian
ANY_SLOPE = 3.0
MODEL_ERROR = 0.02  # of the sagitta, for each radian, and once more if the field varies
MOST_SAMPLES = 6  # of the field
STEP_WORK = 15  # in hits that are tried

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
def step_to(
    search: Search, species: Species, seed: Record, goal: Surface, layers: float
) -> tuple[Vector, Matrix, float, float]:
    search.work[seed.event] -= STEP_WORK
    magnet, plane = search.detector.magnet, search.planes[seed.plane]
    return _carried(magnet, search.cuts[0], species, plane, seed, goal, layers)


@formula
def with_place(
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
    return np.diag(shifts @ cuts.window @ shifts.T) + stray + 1e-6


@routine
def surface_like(plane: Record, centre: Vector) -> Surface:
    return Surface(centre, load(plane.axes), int64(FREE))


@formula
def on_plane(seed: Record, place: Vector, rows: Matrix, blur: Real) -> Estimate:
    return moved(seed, place, rows, np.eye(2) * blur)


@formula
def _off_sensor(plane: Record, seen: Estimate) -> Real:
    """The χ² by which a track passes the end of a strip."""
    beyond = maximum(abs(seen.state[1]) - plane.half[1], 0.0) * (2 - plane.coordinates)
    return beyond**2 / seen.covariance[1, 1]


@routine
def time_chi2(search: Search, first: int, hit: int, path: float) -> float:
    """It is 0 unless both sensors measure the time."""
    hits, flight = search.grid.hits, path / SPEED_OF_LIGHT
    one, other = search.planes[hits.plane[first]].sigma_t, search.planes[hits.plane[hit]].sigma_t
    if not (len(hits.t) and one * other > 0):
        return 0.0
    chi2 = (hits.t[hit] - hits.t[first] - flight) ** 2 / (one**2 + other**2 + flight**2)
    return float(chi2 if np.isfinite(chi2) else 0.0)


@routine
def fit_seed(search: Search, species: Species, stated_qop: float, depth: int, seed: Record) -> None:
    """About the seed as it is, if it has more than one hit. Its score is −χ²."""
    cuts, plane, first = search.cuts[0], search.planes[seed.plane], reading_of(search, seed.hits[0])
    belief, seed.sense = _expected(plane, cuts, first[0], stated_qop)
    belief, chi2, seed.paths[0] = with_position(belief, *first), 0.0, 0.0
    if seed.count == 1:
        store(seed, belief)
    about = load(seed.state)
    if cuts.aims:
        goal = surface_like(plane, load(cuts.source))
        place, rows, blur, path = step_to(search, species, seed, goal, (depth + 1) / 3)
        target = (0.0, 0.0), _target_reading(plane, cuts, about, path), 1.0
        belief, chi2 = with_place(belief, about, place, rows, target, blur)
    for k in range(1, seed.count):
        other = search.planes[search.grid.hits.plane[seed.hits[k]]]
        goal = surface_like(other, load(other.centre))
        place, rows, blur, seed.paths[k] = step_to(search, species, seed, goal, 1.0)
        belief, more = with_place(
            belief, about, place, rows, reading_of(search, seed.hits[k]), blur
        )
        chi2 += more + _off_sensor(other, on_plane(seed, place, rows, blur))
        chi2 += time_chi2(search, seed.hits[0], seed.hits[k], seed.paths[k])
    store(seed, belief)
    seed.score = -chi2 - _off_sensor(plane, belief)
