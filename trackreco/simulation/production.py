"""The primary particles of a collision."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, Vector, along, difference, dot, unit
from trackreco.detector.planes import contains, to_global
from trackreco.formula import append, formula, load
from trackreco.jit import Array, Record, int64, routine
from trackreco.simulation.dice import (
    choice,
    exponential,
    log_uniform,
    normals,
    on_circle,
    poisson,
    uniform,
)
from trackreco.simulation.recipe import Recipe

MOST_TRIES = 1000

MC = np.dtype(
    [("kind", "i8"), ("parent", "i8"), ("position", "f8", 3), ("t", "f8"), ("momentum", "f8", 3)]
)


class Birth(NamedTuple):
    kind: int
    parent: int
    position: Vector
    t: Real
    momentum: Vector


@routine
def point_on(dice: Record, plane: Record) -> tuple[float, float]:
    for _ in range(MOST_TRIES):
        u, v = (2 * uniform(dice) - 1) * plane.half[0], (2 * uniform(dice) - 1) * plane.half[1]
        if contains(plane, u, v):
            break
    return u, v


@routine
def polar(dice: Record, transverse: float, longitudinal: float) -> Vector:
    x, y = on_circle(dice)
    return x * transverse, y * transverse, longitudinal


@routine
def _thermal(dice: Record, source: Record, mass: float) -> Vector:
    kinetic = exponential(dice) * source.temperature
    if uniform(dice) * (mass + source.temperature) > mass:
        kinetic += exponential(dice) * source.temperature
    rapidity = source.rapidity[0] + source.rapidity[1] * normals(dice)[0]
    return polar(
        dice, np.sqrt(kinetic * (kinetic + 2 * mass)), (mass + kinetic) * np.sinh(rapidity)
    )


@routine
def _fired(dice: Record, recipe: Recipe, planes: Array, source: Record, origin: Vector) -> Vector:
    size = log_uniform(dice, source.momentum[0], source.momentum[1])
    if np.isnan(source.angle[0]):
        plane = planes[recipe.aims[choice(dice, len(recipe.aims))]]
        u, v = point_on(dice, plane)
        return along((0.0, 0.0, 0.0), unit(difference(to_global(plane, u, v), origin)), size)
    angle = source.angle[0] + (source.angle[1] - source.angle[0]) * uniform(dice)
    return dot(
        polar(dice, size * np.sin(angle), size * np.cos(angle)), recipe.conditions[0].beam_axes
    )


@formula
def _smeared(conditions: Record, offsets: Vector) -> Vector:
    return conditions.centre + conditions.sigma * offsets


@routine
def _in_target(dice: Record, conditions: Record) -> Vector:
    x, y = normals(dice)
    vertex = _smeared(conditions, (x, y, normals(dice)[0]))
    if conditions.radius or conditions.length:
        radius, height = conditions.radius * np.sqrt(uniform(dice)), uniform(dice) - 0.5
        offset = dot(polar(dice, radius, height * conditions.length), conditions.beam_axes)
        vertex = along(vertex, offset, 1.0)
    return vertex


@routine
def collide(dice: Record, recipe: Recipe, planes: Array, mc: Array, count: int) -> int:
    """Appends the primary particles of one collision."""
    conditions = recipe.conditions[0]
    vertex, spent = _in_target(dice, conditions), (0.0, 0.0, 0.0)
    size = uniform(dice) ** conditions.centrality_power
    choosing = np.nan
    for source in recipe.sources:
        if source.share[1] - source.share[0] < 1:
            choosing = uniform(dice) if np.isnan(choosing) else choosing
            if not source.share[0] <= choosing < source.share[1]:
                continue
        for _ in range(source.count + poisson(dice, source.mean * size)):
            kind, start, t = source.first_kind + choice(dice, source.kinds), vertex, 0.0
            if not np.isnan(source.time[0]):
                start = _in_target(dice, conditions)
                t = source.time[0] + (source.time[1] - source.time[0]) * uniform(dice)
            if source.area[0] or source.area[1]:
                offset = (
                    (uniform(dice) - 0.5) * source.area[0],
                    (uniform(dice) - 0.5) * source.area[1],
                )
                start = along(start, dot((offset[0], offset[1], 0.0), conditions.beam_axes), 1.0)
            if source.temperature > 0:
                momentum = dot(
                    _thermal(dice, source, recipe.kinds[kind].mass), conditions.beam_axes
                )
            elif source.recoil > 0:
                momentum = difference(dot((0.0, 0.0, source.recoil), conditions.beam_axes), spent)
                if dot(momentum, load(conditions.beam_axes)[2]) <= 0:
                    continue
            elif source.momentum[0] == 0:
                momentum = 0.0, 0.0, 0.0
            else:
                momentum = _fired(dice, recipe, planes, source, start)
            spent = along(spent, momentum, 1.0 * (t == 0))
            count = append(mc, count, Birth(kind, int64(-1), start, t, momentum))
    return count


@routine
def place(dice: Record, recipe: Recipe, generated: Array, mc: Array, count: int) -> int:
    """Appends a generator's particles, with their collision somewhere in the target."""
    vertex = _in_target(dice, recipe.conditions[0])
    for one in generated:
        start = along(vertex, one.position, 1.0)
        count = append(mc, count, Birth(one.kind, one.parent, start, one.t, load(one.momentum)))
    return count
