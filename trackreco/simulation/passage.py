"""The passage of each particle through the detector."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, Vector, along, difference, norm, unit
from trackreco.detector.geometry import Detector
from trackreco.detector.planes import contains, to_local
from trackreco.errors import Status
from trackreco.formula import append, load, scratch
from trackreco.jit import Array, Record, int64, kernel, routine, subroutine
from trackreco.particles import Species
from trackreco.simulation.dice import DICE, exponential, reseed
from trackreco.simulation.interactions import scattered, straggled
from trackreco.simulation.production import Birth, collide, decay
from trackreco.simulation.recipe import Recipe
from trackreco.simulation.response import respond
from trackreco.transport import material
from trackreco.transport.carried import GAUSS_POINTS
from trackreco.transport.flight import Flight, fly, medium_ahead
from trackreco.transport.slabs import slab_of
from trackreco.transport.states import FREE, NOWHERE, Ray, surface_through, to_state
from trackreco.units import SPEED_OF_LIGHT

MOST_CROSSINGS = 2000
KICK_SPACING = 100.0  # mm of medium for each pair of random kicks

MCHIT = np.dtype(
    [("mc", "i8"), ("plane", "i8"), ("parameters", "f8", 5), ("sense", "f8"), ("t", "f8")]
)


class Crossing(NamedTuple):
    mc: int
    plane: int
    parameters: Vector
    sense: Real
    t: Real


@subroutine
def _coast(detector: Detector, species: Species, ray: Ray, left: int, limit: float) -> Flight:
    nowhere = surface_through(ray.position, ray.direction, NOWHERE)
    return fly(detector, species, ray, int64(left), nowhere, limit, None)


@routine
def _to_next_plane(
    dice: Record, detector: Detector, species: Species, ray: Ray, left: int, limit: float,
    ideal: bool,
) -> Flight:  # fmt: skip
    """In a medium, a first flight only measures the gap, which sets the size of the kicks."""
    medium, flight = medium_ahead(detector, ray, 1.0), _coast(detector, species, ray, left, limit)
    gap = flight.path
    if medium.xi == 0 or gap < 1e-3:
        return flight
    pairs = int(gap / KICK_SPACING) + 1
    share, path, time = gap / (2 * pairs), 0.0, 0.0
    for kick in range(2 * pairs + 1):
        stop = 2 * share * (kick // 2 + GAUSS_POINTS[kick % 2]) if kick < 2 * pairs else limit
        flight = _coast(detector, species, ray, left if kick == 0 else FREE, stop - path)
        ray, path, time = flight.ray, path + flight.path, time + flight.time
        if flight.status != Status.GOOD or flight.plane != NOWHERE or kick == 2 * pairs:
            break
        variance = material.scattering_variance(medium, species, ray.qop, gap)
        straggling = material.straggling_rate(medium, species, ray.qop) * share
        straggling *= material.core_share(medium, species, ray.qop, gap)
        qop = straggled(dice, medium, species, ray.qop, share, straggling, ideal)
        ray = Ray(ray.position, scattered(dice, ray.direction, variance, 2 * pairs, ideal), qop)
    return Flight(flight.status, flight.plane, ray, flight.b, path, time)


@routine
def _follow_charged(
    dice: Record, detector: Detector, kind: Record, born: Birth, ideal: bool, mchits: Array,
    count: int,
) -> tuple[bool, Birth, int]:  # fmt: skip
    """Returns whether it decays, the particle at its end, and the new count of crossings."""
    species = Species(kind.mass, abs(kind.charge), 1.0 if abs(kind.pdg) == 11 else 0.0)
    ray = Ray(born.position, unit(born.momentum), kind.charge / norm(born.momentum))
    life, time, left, decays = kind.ctau * exponential(dice), born.t, int64(FREE), False
    for _ in range(MOST_CROSSINGS):
        if material.is_stopped(species, ray.qop):
            break
        boost = species.charge / abs(ray.qop) / kind.mass
        flight = _to_next_plane(dice, detector, species, ray, left, max(life * boost, 1e-12), ideal)
        ray, left = flight.ray, flight.plane
        life, time = life - flight.path / boost, time + flight.time
        if flight.status != Status.GOOD or left == NOWHERE:
            decays = flight.status == Status.GOOD
            break
        plane = detector.planes[left]
        state = to_state(plane, ray)
        if plane.coordinates:
            count = append(
                mchits, count, Crossing(born.parent, left, state.parameters, state.sense, time)
            )
        slab = slab_of(plane, species, state.parameters, 1.0)
        if material.is_stopped(species, slab.loss.qop):
            break
        if slab.path > 0:
            qop = straggled(
                dice, plane.material, species, slab.loss.qop, slab.path, slab.loss.variance, ideal
            )
            ray = Ray(
                ray.position, scattered(dice, ray.direction, slab.scattering, int64(1), ideal), qop
            )
    momentum = along((0.0, 0.0, 0.0), ray.direction, kind.charge / ray.qop)
    return decays, Birth(born.kind, born.parent, ray.position, time, momentum), count


@routine
def _note_origin(
    planes: Array, origins: Array, kind: Record, born: Birth, mchits: Array, count: int
) -> int:
    """An origin sensor's crossing is the start of a charged particle within its depth."""
    for index in origins:
        plane = planes[index]
        u, v, w = to_local(plane, born.position)
        if abs(w) <= plane.depth / 2 and contains(plane, u, v):
            ray = Ray(born.position, unit(born.momentum), kind.charge / norm(born.momentum))
            parameters, sense = to_state(plane, ray)
            count = append(mchits, count, Crossing(born.parent, index, parameters, sense, born.t))
    return count


@routine
def _after_rest(dice: Record, kind: Record, born: Birth) -> Birth:
    time = born.t + kind.ctau * exponential(dice) / SPEED_OF_LIGHT
    return Birth(born.kind, born.parent, born.position, time, born.momentum)


@routine
def _follow_neutral(dice: Record, world: Record, kind: Record, born: Birth) -> tuple[bool, Birth]:
    life = kind.ctau * exponential(dice) / kind.mass
    position = along(born.position, born.momentum, life)
    time = born.t + life * np.hypot(norm(born.momentum), kind.mass) / SPEED_OF_LIGHT
    inside = norm(difference(position, world.centre)) < world.radius
    return inside, Birth(born.kind, born.parent, position, time, born.momentum)


@kernel
def simulate_events(
    detector: Detector, recipe: Recipe, numbers: Array, mc: Array, mchits: Array, hits: Array,
    ends: Array,
) -> int:  # fmt: skip
    """Fills the three tables, and where each event `ends` in them. Returns how many fit in."""
    dice, conditions = scratch(DICE), recipe.conditions[0]
    particles = crossings = signals = 0
    for event, number in enumerate(numbers):
        reseed(dice, conditions.seed, number)
        first, first_crossing = particles, crossings
        particles = collide(dice, recipe, detector.planes, mc, particles)
        i = first
        while i < particles <= len(mc):
            row, kind = mc[i], recipe.kinds[mc[i].kind]
            born = Birth(row.kind, i - first, load(row.position), row.t, load(row.momentum))
            if norm(born.momentum) == 0:
                decays, end = True, _after_rest(dice, kind, born)
            elif kind.charge:
                ideal, planes = conditions.ideal != 0, detector.planes
                crossings = _note_origin(planes, recipe.origins, kind, born, mchits, crossings)
                decays, end, crossings = _follow_charged(
                    dice, detector, kind, born, ideal, mchits, crossings
                )
            else:
                decays, end = _follow_neutral(dice, detector.world[0], kind, born)
            if decays:
                particles = decay(dice, recipe.kinds, end, mc, particles)
            i += 1
        signals = respond(
            dice, conditions, detector, mchits[first_crossing:crossings], hits, signals
        )
        if particles > len(mc) or crossings > len(mchits) or signals > len(hits):
            return event
        ends[event, 0], ends[event, 1], ends[event, 2] = particles, crossings, signals
    return len(numbers)
