"""The secondary vertex fit of Gorbunov 3.4 and its constraints, for many vertices at once.

The state is the vertex and the momentum of each daughter there, with their full covariance. The
mother of 3.5 is a function of it. A daughter that decays brings its own state along, so that a
whole chain is one fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trackreco.algebra import Real
from trackreco.fitting.tables import normal_axes
from trackreco.jit import Array
from trackreco.kalman.extensions import (
    Estimates,
    constrained,
    measured,
    measured_through,
    sandwiched,
    times,
    unit_rows,
)
from trackreco.particles import Particle
from trackreco.units import ELECTRON_MASS

VAGUE = 1e6  # times the variance that a vertex is expected to get
MOST_ITERATIONS = 50
MASS_SETTLED = 1e-9  # GeV


@dataclass(frozen=True)
class Place:
    """Where a particle is in the state: its decay, if any, and then its momentum at production."""

    particle: Particle
    start: int = 0

    @property
    def vertex(self) -> slice:
        return slice(self.start, self.start + 3)

    @cached_property
    def daughters(self) -> tuple["Place", ...]:
        places: list[Place] = []
        for daughter in self.particle.daughters:
            places.append(Place(daughter, places[-1].momentum.stop if places else self.start + 3))
        return tuple(places)

    @property
    def momentum(self) -> slice:
        start = self.daughters[-1].momentum.stop if self.daughters else self.start
        return slice(start, start + 3)

    def decays(self) -> Iterator["Place"]:
        """Itself and all the decays below it, each before its daughters."""
        if self.daughters:
            yield self
            for daughter in self.daughters:
                yield from daughter.decays()

    def leaves(self) -> list["Place"]:
        return [leaf for daughter in self.daughters for leaf in daughter.leaves()] or [self]


def rows_of(part: slice, state: Array) -> Array:
    """The derivatives of three numbers of the state."""
    return np.tile(np.eye(state.shape[1])[part], (len(state), 1, 1))


def total_momentum(place: Place, state: Array) -> tuple[Array, Array]:
    """The mother's at its decay, and its derivatives."""
    rows = np.sum([rows_of(daughter.momentum, state) for daughter in place.daughters], axis=0)
    return times(rows, state), rows


def mass_of(place: Place, state: Array) -> tuple[Array, Array]:
    """3.33 and 3.34."""
    if not place.daughters:
        return np.full(len(state), place.particle.mass), np.zeros_like(state)
    energy, by_energy = np.zeros(len(state)), np.zeros_like(state)
    for daughter in place.daughters:
        (mass, by_mass), momentum = mass_of(daughter, state), state[:, daughter.momentum]
        own = np.sqrt(mass**2 + (momentum**2).sum(axis=1))
        energy += own
        by_energy += by_mass * (mass / own)[:, None]
        by_energy[:, daughter.momentum] += momentum / own[:, None]
    momentum, rows = total_momentum(place, state)
    threshold = sum(d.particle.mass for d in place.daughters if not d.daughters)
    mass = np.sqrt(np.maximum(energy**2 - (momentum**2).sum(axis=1), threshold**2 + 1e-12))
    by_square = by_energy * energy[:, None] - (rows * momentum[:, :, None]).sum(axis=1)
    return mass, by_square / mass[:, None]


def vague_vertex(position: Array, covariance: Array) -> Estimates:
    """A start that does not count as data, from the result of a fit of the position alone."""
    return Estimates(position, covariance * VAGUE, np.zeros(len(position)))


def with_particle(
    before: Estimates, vertex: slice, legs: Array, correlation: Array | None = None
) -> Estimates:
    """3.18 to 3.21: a particle goes through the vertex, and its momentum there joins the state.

    `correlation` is the covariance of its track's parameters with the state.
    """
    count, size = before.state.shape
    links = np.zeros((count, 5, size)) if correlation is None else legs["by_track"] @ correlation
    values, covariance = legs["values"], legs["covariance"]
    own = Estimates(values[:, 2:], covariance[:, 2:, 2:], np.zeros(count))
    both = before.joined(own, links[:, 2:])
    shift = rows_of(vertex, both.state)
    both = measured(
        both,
        legs["rows"] @ shift,
        values[:, :2] - times(legs["rows"], before.state[:, vertex] - legs["vertex"]),
        covariance[:, :2, :2],
        np.dstack([links[:, :2], covariance[:, :2, 2:]]),
    )
    onward = np.tile(np.eye(size + 3), (count, 1, 1))
    onward[:, size:, vertex] = legs["turning"]
    both.state[:, size:] += times(legs["turning"], both.state[:, vertex] - legs["vertex"])
    return both._replace(covariance=sandwiched(onward, both.covariance))


def with_mass(before: Estimates, place: Place, softness: float = 0.0) -> tuple[Estimates, Array]:
    """3.35, linearised again until it holds. It also tells where that has come about."""
    after, unsettled = before, np.arange(len(before.state))
    for _ in range(MOST_ITERATIONS):
        start, state = before.only(unsettled), after.state[unsettled]
        mass, row = mass_of(place, state)
        expected = mass + (row * (start.state - state)).sum(axis=1)
        step = constrained(start, row, place.particle.mass - expected, softness)
        change = mass_of(place, step.state)[0] - mass
        after, unsettled = (
            after.replacing(unsettled, step),
            unsettled[~(abs(change) < MASS_SETTLED)],
        )
        if len(unsettled) == 0:
            break
    return after, ~np.isin(np.arange(len(before.state)), unsettled)


def with_no_flight(before: Estimates, place: Place, production: slice) -> Estimates:
    """For a particle that already points to where it was made: it decays there too."""
    row = flight_row(place, production, before.state)
    return constrained(before, row, -(row * before.state).sum(axis=1))


def flight_row(place: Place, production: slice, state: Array) -> Array:
    """Times the state, it is the way from production to decay, along the momentum at the decay."""
    momentum, row = total_momentum(place, state)[0], np.zeros_like(state)
    row[:, place.vertex] = unit_rows(momentum)
    row[:, production] = -row[:, place.vertex]
    return row


def opening_variance(first: Real, second: Real) -> Real:
    """Of each projection of a conversion's angle. Electrons of these momenta get mc across it."""
    return (ELECTRON_MASS * (1 / first + 1 / second)) ** 2 / 2


def with_no_opening(before: Estimates, place: Place) -> Estimates:
    """A soft constraint for a conversion: across the photon, both directions are the same."""
    state, parts = before.state, [daughter.momentum for daughter in place.daughters]
    across, rows = normal_axes(total_momentum(place, state)[0])[:, :2], []
    sizes = [np.linalg.norm(state[:, part], axis=1) for part in parts]
    for part, size in zip(parts, sizes):
        rows.append(across @ rows_of(part, state) / size[:, None, None])
    variance = opening_variance(*sizes)[:, None, None] * np.eye(3)
    return measured_through(before, rows[0] - rows[1], across, np.zeros((len(state), 3)), variance)
