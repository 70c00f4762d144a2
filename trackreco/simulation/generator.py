"""Generates the primary particles of a collision, from a preset's sources or from a generator.

A function that appends to a table takes the count of its rows, and returns the new count. That
may exceed the room in the table, and the rows beyond its end are then not written.
"""

import numpy as np

from trackreco.core.indices import U, V, W
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.geometry.surfaces.planes import Plane, contains, to_global
from trackreco.numerics.algebra import add_scaled, difference, dot, normalise
from trackreco.numerics.arrays import IntArray, Vector, int64
from trackreco.numerics.formula import append, formula, load
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Record, RecordArray, Vector3
from trackreco.propagation.parameters import surface_at
from trackreco.simulation.external_events import GeneratedParticle
from trackreco.simulation.preset_tables import (
    RECOIL,
    STOPPED,
    THERMAL,
    SimulationConditions,
    SimulationTables,
    SourceParameters,
)
from trackreco.simulation.random import (
    RandomStream,
    exponential,
    log_uniform,
    normal_pair,
    poisson,
    random_azimuth,
    random_index,
    uniform,
)

MAX_POINT_TRIES = 1000  # After so many points outside a plane's bounds, the last one is taken.


class SimulatedParticle(Record):
    """A particle at one moment of its life. In the table of particles, that is its birth."""

    type_index: int  # Its index in `SimulationTables.types`.
    parent: int  # The index of its mother within the event, or −1 for a primary.
    position: Vector3  # [mm] Where it is.
    t: float  # [ns] When it is there.
    momentum: Vector3  # [GeV] Its momentum there.


@routine
def random_point_on(rng: RandomStream, plane: Plane) -> tuple[float, float]:
    """Draws u and v evenly within the bounds of a plane."""
    for _ in range(MAX_POINT_TRIES):
        u, v = (
            (2 * uniform(rng) - 1) * plane.half_size[U],
            (2 * uniform(rng) - 1) * plane.half_size[V],
        )
        if contains(plane, u, v):
            break
    return u, v


@routine
def at_random_azimuth(rng: RandomStream, transverse: float, longitudinal: float) -> Vector:
    """Returns a vector with these components across and along z, at a random azimuth."""
    cosine, sine = random_azimuth(rng)
    return cosine * transverse, sine * transverse, longitudinal


@routine
def _thermal_momentum(rng: RandomStream, source: SourceParameters, mass: float) -> Vector:
    """Draws a momentum in the axes of the beam, with dN/dmT ∝ mT exp(−mT/T).

    For K = mT − m, that density is (m + K) exp(−K/T). So K is one exponential number with the
    probability m/(m + T), and otherwise the sum of two. The rapidity y is Gaussian, and then
    pT = √(K (K + 2m)) and pz = mT sinh y.
    """
    kinetic = exponential(rng) * source.temperature
    if uniform(rng) * (mass + source.temperature) > mass:
        kinetic += exponential(rng) * source.temperature
    rapidity = source.mean_rapidity + source.rapidity_width * normal_pair(rng)[0]
    return at_random_azimuth(
        rng, np.sqrt(kinetic * (kinetic + 2 * mass)), (mass + kinetic) * np.sinh(rapidity)
    )


@routine
def _gun_momentum(
    rng: RandomStream,
    tables: SimulationTables,
    planes: RecordArray[Plane],
    source: SourceParameters,
    start: Vector,
) -> Vector:
    """Draws a gun's momentum, towards a random point on a sensor or at a random polar angle."""
    momentum = log_uniform(rng, source.momentum_range[0], source.momentum_range[1])
    if source.aims_at_sensors:
        plane = int(tables.aimed_planes[random_index(rng, len(tables.aimed_planes))])
        u, v = random_point_on(rng, planes[plane])
        aim = to_global(surface_at(planes, plane, u), u, v)
        return add_scaled((0.0, 0.0, 0.0), normalise(difference(aim, start)), momentum)
    angle = source.angle_range[0] + (source.angle_range[1] - source.angle_range[0]) * uniform(rng)
    in_source_axes = at_random_azimuth(rng, momentum * np.sin(angle), momentum * np.cos(angle))
    return dot(in_source_axes, source.axes)


@formula
def _in_gaussian_spot(conditions: SimulationConditions, deviates: Vector) -> Vector:
    """Returns the point that lies so many σ from the target's centre in x, y and z."""
    return conditions.target_centre + conditions.target_sigma * deviates


@routine
def _random_vertex(rng: RandomStream, conditions: SimulationConditions) -> Vector:
    """Draws the position of a collision: the Gaussian spot, plus a point of the cylinder."""
    x, y = normal_pair(rng)
    vertex = _in_gaussian_spot(conditions, (x, y, normal_pair(rng)[0]))
    if conditions.target_radius or conditions.target_length:
        # The root of a uniform number fills the disc evenly.
        radius, height = conditions.target_radius * np.sqrt(uniform(rng)), uniform(rng) - 0.5
        in_beam_axes = at_random_azimuth(rng, radius, height * conditions.target_length)
        vertex = add_scaled(vertex, dot(in_beam_axes, conditions.beam_axes), 1.0)
    return vertex


@routine
def _random_start(
    rng: RandomStream, conditions: SimulationConditions, source: SourceParameters, vertex: Vector
) -> tuple[Vector, float]:
    """Returns where and when a particle of this source starts, for a collision at `vertex`."""
    start, t = vertex, 0.0
    if source.is_background:
        start = _random_vertex(rng, conditions)
        t = source.time_range[0] + (source.time_range[1] - source.time_range[0]) * uniform(rng)
    if source.area[U] or source.area[V]:
        u, v = (uniform(rng) - 0.5) * source.area[U], (uniform(rng) - 0.5) * source.area[V]
        start = add_scaled(start, dot((u, v, 0.0), source.axes), 1.0)
    return start, t


@routine
def generate_collision(
    rng: RandomStream,
    tables: SimulationTables,
    planes: RecordArray[Plane],
    particles: RecordArray[SimulatedParticle],
    count: int,
) -> int:
    """Appends the primary particles that the sources make in one collision."""
    conditions = tables.conditions[0]
    vertex, total_momentum = _random_vertex(rng, conditions), (0.0, 0.0, 0.0)
    centrality = uniform(rng) ** conditions.centrality_power
    # One number chooses among the sources that exclude each other. It is drawn only if needed: a
    # source whose range is the whole of 0 to 1 is always active.
    selector, has_selector = 0.0, False
    for source in tables.sources:
        if source.selection_range[1] - source.selection_range[0] < 1:
            if not has_selector:
                selector, has_selector = uniform(rng), True
            if not source.selection_range[0] <= selector < source.selection_range[1]:
                continue
        for _ in range(source.fixed_count + poisson(rng, source.poisson_mean * centrality)):
            type_index = source.first_type + random_index(rng, source.type_count)
            (start, t), t_before = _random_start(rng, conditions, source, vertex), 0.0
            if source.spectrum == THERMAL:
                in_beam_axes = _thermal_momentum(rng, source, tables.types[type_index].mass)
                momentum = dot(in_beam_axes, conditions.beam_axes)
            elif source.spectrum == RECOIL:
                beam = dot((0.0, 0.0, source.beam_momentum), conditions.beam_axes)
                momentum = difference(beam, total_momentum)
                if dot(momentum, load(conditions.beam_axes)[W]) <= 0:
                    continue  # The others have used up the beam's momentum.
            elif source.spectrum == STOPPED:
                momentum = 0.0, 0.0, 0.0
            else:  # GUN
                momentum = _gun_momentum(rng, tables, planes, source, start)
                start = add_scaled(start, normalise(momentum), -source.distance)
                t_before = source.distance / SPEED_OF_LIGHT
            # Background from another time takes nothing from this collision's beam particle, so
            # its momentum is added with the factor 0.
            total_momentum = add_scaled(total_momentum, momentum, 1.0 if t == 0 else 0.0)
            primary = SimulatedParticle(type_index, int64(NONE), start, t - t_before, momentum)
            count = append(particles, count, primary)
    return count


@routine
def place_generated(
    rng: RandomStream,
    conditions: SimulationConditions,
    generated: RecordArray[GeneratedParticle],
    type_indices: IntArray,
    particles: RecordArray[SimulatedParticle],
    count: int,
) -> int:
    """Appends one event of a generator, with its collision at a random place in the target.

    `type_indices` has the index in `SimulationTables.types` of each generated particle.
    """
    vertex = _random_vertex(rng, conditions)
    for given, type_index in zip(generated, type_indices):
        start = add_scaled(vertex, given.position, 1.0)
        particle = SimulatedParticle(type_index, given.parent, start, given.t, load(given.momentum))
        count = append(particles, count, particle)
    return count
