"""The passage of each particle through the detector."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, Vector, along, difference, norm, unit
from trackreco.detector.geometry import Detector
from trackreco.detector.planes import contains, outside, to_local
from trackreco.detector.sensors import Kind
from trackreco.detector.volumes import whole_path
from trackreco.errors import Status
from trackreco.formula import append, formula, load, scratch
from trackreco.jit import Array, Record, int64, kernel, routine, subroutine
from trackreco.particles import Species
from trackreco.simulation.decays import decay
from trackreco.simulation.dice import DICE, exponential, log_uniform, poisson, reseed
from trackreco.simulation.interactions import deposited, scattered, straggled
from trackreco.simulation.production import Birth, collide, place
from trackreco.simulation.recipe import Recipe
from trackreco.simulation.response import respond
from trackreco.transport import material
from trackreco.transport.carried import GAUSS_POINTS
from trackreco.transport.flight import PEEK, Flight, fly, medium_ahead
from trackreco.transport.slabs import path_in, slab_of
from trackreco.transport.states import FREE, NOWHERE, Ray, surface_through, to_state
from trackreco.units import SPEED_OF_LIGHT

MOST_CROSSINGS = 2000
KICK_SPACING = 100.0  # mm of medium for each pair of random kicks
BESIDE = 1.0  # mm; a flight that grazes a plane can end this far outside it, and more
CONVERSION_LENGTH = 9 / 7  # radiation lengths
LEAST_PHOTON = 0.01  # GeV; softer ones convert far less, and here not at all

MCHIT = np.dtype(
    [
        *[("mc", "i8"), ("plane", "i8"), ("parameters", "f8", 5)],
        *[("sense", "f8"), ("t", "f8"), ("amp", "f8")],
    ]
)


class Crossing(NamedTuple):
    mc: int
    plane: int
    parameters: Vector
    sense: Real
    t: Real
    amp: Real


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
    whole = whole_path(detector.planes, left, flight.plane, flight.ray.direction, gap)
    share, path, time = gap / (2 * pairs), 0.0, 0.0
    for kick in range(2 * pairs + 1):
        stop = 2 * share * (kick // 2 + GAUSS_POINTS[kick % 2]) if kick < 2 * pairs else limit
        flight = _coast(detector, species, ray, left if kick == 0 else FREE, stop - path)
        ray, path, time = flight.ray, path + flight.path, time + flight.time
        if flight.status != Status.GOOD or flight.plane != NOWHERE or kick == 2 * pairs:
            break
        variance = material.scattering_variance(medium, species, ray.qop, whole)
        straggling = material.straggling_rate(medium, species, ray.qop) * share
        straggling *= material.core_share(medium, species, ray.qop, whole)
        qop = straggled(dice, medium, species, ray.qop, share, straggling, ideal)
        ray = Ray(ray.position, scattered(dice, ray.direction, variance, whole / share, ideal), qop)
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
    first_qop = np.nan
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
        slab, amp = slab_of(plane, species, state.parameters, 1.0), np.nan
        if np.isnan(first_qop) and plane.kind != Kind.PASSIVE:
            first_qop = ray.qop
        if plane.kind == Kind.CALORIMETER:
            amp = material.motion(species, first_qop if plane.corrected else ray.qop).kinetic
        elif plane.amp_variance[0] > 0:
            amp = deposited(dice, plane.material, species, ray.qop, slab.path, ideal)
        beside = outside(plane, state.parameters[0], state.parameters[1]) > BESIDE
        if plane.kind != Kind.PASSIVE and not beside:
            crossing = Crossing(born.parent, left, state.parameters, state.sense, time, amp)
            count = append(mchits, count, crossing)
        if plane.kind == Kind.CALORIMETER or material.is_stopped(species, slab.loss.qop):
            break
        if slab.path > 0:
            qop = straggled(
                dice, plane.material, species, slab.loss.qop, slab.path, slab.loss.variance, ideal
            )
            ray = Ray(
                ray.position, scattered(dice, ray.direction, slab.scattering, 1.0, ideal), qop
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
            crossing = Crossing(born.parent, index, parameters, sense, born.t, np.nan)
            count = append(mchits, count, crossing)
    return count


@routine
def _after_rest(dice: Record, kind: Record, born: Birth) -> Birth:
    time = born.t + kind.ctau * exponential(dice) / SPEED_OF_LIGHT
    return Birth(born.kind, born.parent, born.position, time, born.momentum)


@routine
def _follow_neutral(
    dice: Record, world: Record, ctau: float, mass: float, born: Birth
) -> tuple[bool, Birth]:
    life = ctau * exponential(dice) / mass
    position = along(born.position, born.momentum, life)
    time = born.t + life * np.hypot(norm(born.momentum), mass) / SPEED_OF_LIGHT
    inside = norm(difference(position, world.centre)) < world.radius
    return inside, Birth(born.kind, born.parent, position, time, born.momentum)


@routine
def _follow_photon(dice: Record, detector: Detector, born: Birth) -> tuple[bool, Birth]:
    """Returns whether it converts, and where. A pair from a plane starts just behind it."""
    ray, left, path = Ray(born.position, unit(born.momentum), 0.0), int64(FREE), 0.0
    x0s, converts = exponential(dice) * CONVERSION_LENGTH, False
    for _ in range(MOST_CROSSINGS if norm(born.momentum) > LEAST_PHOTON else 0):
        per_mm = medium_ahead(detector, ray, 1.0).inverse_x0
        flight = _coast(detector, _light(), ray, left, x0s / per_mm)
        ray, left, path = flight.ray, flight.plane, path + flight.path
        if flight.status != Status.GOOD or left == NOWHERE:
            converts = flight.status == Status.GOOD
            break
        plane = detector.planes[left]
        _, _, du, dv, _ = to_state(plane, ray).parameters
        x0s -= flight.path * per_mm + path_in(plane, du, dv) * plane.material.inverse_x0
        if x0s <= 0 or plane.kind == Kind.CALORIMETER:
            converts = plane.kind != Kind.CALORIMETER
            break
    position, time = along(ray.position, ray.direction, PEEK), born.t + path / SPEED_OF_LIGHT
    return converts, Birth(born.kind, born.parent, position, time, born.momentum)


@formula
def _light() -> Species:
    """With a q/p of 0 it flies straight, and material does nothing to it."""
    return Species(1.0, 1.0, 0.0, scatters=0.0, slows=0.0)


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
        offsets, generated = recipe.generated.offsets, recipe.generated.particles
        if len(offsets) > 1:
            generated = generated[offsets[event] : offsets[event + 1]]
            particles = place(dice, recipe, generated, mc, particles)
        else:
            for _ in range(1 + (poisson(dice, conditions.pileup) if conditions.pileup else 0)):
                particles = collide(dice, recipe, detector.planes, mc, particles)
        i = first
        while i < particles <= len(mc):
            row, kind = mc[i], recipe.kinds[mc[i].kind]
            born = Birth(row.kind, i - first, load(row.position), row.t, load(row.momentum))
            mass = kind.mass
            if kind.heaviest > mass:
                mass = log_uniform(dice, mass, kind.heaviest)
            if i - first < len(generated) and generated[i - first].is_over:
                decays, end = False, born
            elif kind.converts:
                decays, end = _follow_photon(dice, detector, born)
            elif norm(born.momentum) == 0:
                decays, end = True, _after_rest(dice, kind, born)
            elif kind.charge:
                ideal, planes = conditions.ideal != 0, detector.planes
                crossings = _note_origin(planes, recipe.origins, kind, born, mchits, crossings)
                decays, end, crossings = _follow_charged(
                    dice, detector, kind, born, ideal, mchits, crossings
                )
            else:
                decays, end = _follow_neutral(dice, detector.world[0], kind.ctau, mass, born)
            if decays:
                particles = decay(dice, recipe.kinds, end, mass, mc, particles)
            i += 1
        signals = respond(
            dice, conditions, detector, mchits[first_crossing:crossings], hits, signals
        )
        ends[event, 0], ends[event, 1], ends[event, 2] = particles, crossings, signals
        if particles > len(mc) or crossings > len(mchits) or signals > len(hits):
            return event
    return len(numbers)
