"""The secondary vertex fit of Gorbunov, section 3.4, and its constraints.

The state vector is the vertex and the momentum of each daughter there, with their full covariance.
The mother of section 3.5 is a function of it. A daughter that decays brings its own state vector
along, so that a whole decay tree is one fit.

The functions are plain NumPy, and fit many candidates at once: the first axis of every array. A
gradient or a Jacobian holds derivatives by the state vector, along its last axis.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trackreco.core.indices import STATE_DIMENSION, W
from trackreco.core.particles import Particle
from trackreco.core.units import ELECTRON_MASS
from trackreco.kalman.constrained_updates import (
    Estimates,
    apply_constraint,
    matvec,
    transform_covariances,
    update_estimates,
    update_with_extended_model,
)
from trackreco.numerics.arrays import BoolArray, FloatArray, Real, unit_vectors
from trackreco.numerics.records import RecordArray
from trackreco.propagation.curvilinear import curvilinear_frames
from trackreco.vertexing.linearisation.track_at_vertex import (
    IMPACT_PART,
    MOMENTUM_PART,
    TrackAtVertex,
)

SEED_INFLATION = 1e6  # The factor on the expected covariance of a vertex, when a fit starts.
MAX_MASS_ITERATIONS = 50  # The most linearisations of a mass constraint.
MASS_TOLERANCE = 1e-9  # [GeV] A mass constraint has converged once the mass changes by less.
MIN_MASS_SQUARED = 1e-12  # [GeV²] It keeps a mass above zero, since its gradient divides by it.


@dataclass(frozen=True)
class DecayTreeNode:
    """A particle of a decay tree, and where its numbers are in the state vector.

    A particle that decays has its decay vertex, then the numbers of each daughter in turn, and
    last its own momentum at production. A particle that does not decay has only that momentum.
    """

    particle: Particle  # The particle, with its daughters.
    first: int = 0  # The index of its first number in the state vector.

    @property
    def vertex(self) -> slice:
        """Returns the indices of its decay vertex."""
        return slice(self.first, self.first + 3)

    @cached_property
    def daughters(self) -> tuple["DecayTreeNode", ...]:
        """Returns the nodes of its daughters."""
        nodes: list[DecayTreeNode] = []
        for daughter in self.particle.daughters:
            first = nodes[-1].momentum.stop if nodes else self.vertex.stop
            nodes.append(DecayTreeNode(daughter, first))
        return tuple(nodes)

    @property
    def after_decay(self) -> slice:
        """Returns the indices of the three numbers that follow those of its decay."""
        first = self.daughters[-1].momentum.stop if self.daughters else self.first
        return slice(first, first + 3)

    @property
    def momentum(self) -> slice:
        """Returns the indices of its momentum at production, if it is a daughter."""
        return self.after_decay

    @property
    def production_vertex(self) -> slice:
        """Returns the indices of its production vertex, if it is the head of the tree."""
        return self.after_decay

    def decays(self) -> Iterator["DecayTreeNode"]:
        """Yields every node from this one down that decays, each before its daughters."""
        if self.daughters:
            yield self
            for daughter in self.daughters:
                yield from daughter.decays()

    def leaves(self) -> list["DecayTreeNode"]:
        """Returns the final-state particles, which leave the tracks."""
        return [leaf for daughter in self.daughters for leaf in daughter.leaves()] or [self]


def selection_matrix(part: slice, state: FloatArray) -> FloatArray:
    """Returns the Jacobian of a part of the state vector, which is some rows of the identity."""
    return np.tile(np.eye(state.shape[1])[part], (len(state), 1, 1))


def total_momentum(node: DecayTreeNode, state: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Returns the mother's momentum at its decay (Gorbunov, eq. 3.23), and its Jacobian."""
    parts = [selection_matrix(daughter.momentum, state) for daughter in node.daughters]
    jacobian = np.sum(parts, axis=0)
    return matvec(jacobian, state), jacobian


def invariant_mass(node: DecayTreeNode, state: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Returns the mass of a particle and its gradient (Gorbunov, eqs. 3.33 and 3.34).

    M² = E² − p², where E and p are summed over the daughters, so that dM = (E dE − p·dp) / M.
    M is kept just above the sum of the masses of those daughters that do not decay, but the
    gradient ignores that limit. A particle that does not decay has its known mass.
    """
    if not node.daughters:
        return np.full(len(state), node.particle.mass), np.zeros_like(state)
    energy, energy_gradient = np.zeros(len(state)), np.zeros_like(state)
    for daughter in node.daughters:
        mass, mass_gradient = invariant_mass(daughter, state)
        momentum = state[:, daughter.momentum]
        daughter_energy = np.sqrt(mass**2 + (momentum**2).sum(axis=1))
        energy += daughter_energy
        # For each daughter, dE = (m dm + p·dp) / E.
        energy_gradient += mass_gradient * (mass / daughter_energy)[:, None]
        energy_gradient[:, daughter.momentum] += momentum / daughter_energy[:, None]
    momentum, jacobian = total_momentum(node, state)
    threshold = sum(one.particle.mass for one in node.daughters if not one.daughters)
    mass_squared = energy**2 - (momentum**2).sum(axis=1)
    mass = np.sqrt(np.maximum(mass_squared, threshold**2 + MIN_MASS_SQUARED))
    p_dp = (jacobian * momentum[:, :, None]).sum(axis=1)
    return mass, (energy_gradient * energy[:, None] - p_dp) / mass[:, None]


def uninformative_vertex(position: FloatArray, covariance: FloatArray) -> Estimates:
    """Returns the start of a fit from an earlier vertex, inflated so as not to count as data."""
    return Estimates(position, covariance * SEED_INFLATION, np.zeros(len(position)))


def add_particle(
    prior: Estimates,
    vertex: slice,
    at_vertex: RecordArray[TrackAtVertex],
    track_state_covariance: FloatArray | None = None,
) -> Estimates:
    """Constrains a particle to pass through a vertex, and appends its momentum to the state vector.

    The momentum is first copied into the state vector (Gorbunov, eq. 3.18). The impact parameters
    then measure the vertex, as a measurement that is correlated with the state (eqs. 3.19 to 3.21).
    Last, the momentum is turned in the field, from the linearisation point to the fitted vertex.

    `vertex` gives the indices of the vertex. `track_state_covariance` is the covariance between the
    particle's track parameters and the state vector, if its own decay is a part of that.
    """
    count, size = prior.state.shape
    if track_state_covariance is None:
        with_state = np.zeros((count, STATE_DIMENSION, size))
    else:
        with_state = at_vertex["values_by_track"] @ track_state_covariance
    values, covariance = at_vertex["values"], at_vertex["covariance"]
    momentum = Estimates(
        values[:, MOMENTUM_PART], covariance[:, MOMENTUM_PART, MOMENTUM_PART], np.zeros(count)
    )
    fit = prior.joined(momentum, with_state[:, MOMENTUM_PART])

    # The impact parameters r at the linearisation point measure H (vertex − point). The last
    # argument is their covariance with the state vector, which by now ends with the momentum.
    by_vertex, point = at_vertex["position_jacobian"], at_vertex["vertex"]
    fit = update_estimates(
        fit,
        by_vertex @ selection_matrix(vertex, fit.state),
        values[:, IMPACT_PART] - matvec(by_vertex, prior.state[:, vertex] - point),
        covariance[:, IMPACT_PART, IMPACT_PART],
        np.dstack([with_state[:, IMPACT_PART], covariance[:, IMPACT_PART, MOMENTUM_PART]]),
    )

    # The momentum, which starts at the index `size`, becomes p + (∂p/∂vertex) (vertex − point).
    jacobian = np.tile(np.eye(size + 3), (count, 1, 1))
    jacobian[:, size:, vertex] = at_vertex["momentum_by_vertex"]
    fit.state[:, size:] += matvec(at_vertex["momentum_by_vertex"], fit.state[:, vertex] - point)
    return fit._replace(covariance=transform_covariances(jacobian, fit.covariance))


def constrain_mass(
    prior: Estimates, node: DecayTreeNode, sigma: float = 0.0
) -> tuple[Estimates, BoolArray]:
    """Constrains a mother to its known mass, within `sigma` in GeV (Gorbunov, eq. 3.35).

    Each iteration applies the constraint to the prior, linearised about the latest result. Returns
    the estimates, and for each candidate whether it has converged.
    """
    result, pending = prior, np.arange(len(prior.state))
    for _ in range(MAX_MASS_ITERATIONS):
        pending_prior, reference = prior.only(pending), result.state[pending]
        mass, gradient = invariant_mass(node, reference)
        predicted_mass = mass + (gradient * (pending_prior.state - reference)).sum(axis=1)
        updated = apply_constraint(
            pending_prior, gradient, node.particle.mass - predicted_mass, sigma
        )
        change = invariant_mass(node, updated.state)[0] - mass
        result = result.replacing(pending, updated)
        pending = pending[~(abs(change) < MASS_TOLERANCE)]  # A NaN never converges.
        if len(pending) == 0:
            break
    return result, ~np.isin(np.arange(len(prior.state)), pending)


def decay_length_gradient(node: DecayTreeNode, production: slice, state: FloatArray) -> FloatArray:
    """Returns the gradient g of the straight decay length, which is itself g · state.

    That length is (decay vertex − production vertex) · n, for the mother's direction n at its
    decay, which is held fixed. `production` gives the indices of the production vertex.
    """
    momentum, gradient = total_momentum(node, state)[0], np.zeros_like(state)
    gradient[:, node.vertex] = unit_vectors(momentum)
    gradient[:, production] = -gradient[:, node.vertex]
    return gradient


def constrain_zero_decay_length(
    prior: Estimates, node: DecayTreeNode, production: slice
) -> Estimates:
    """Constrains a particle that already points to its production vertex to decay there too."""
    gradient = decay_length_gradient(node, production, prior.state)
    return apply_constraint(prior, gradient, -(gradient * prior.state).sum(axis=1))


def conversion_opening_variance(p_first: Real, p_second: Real) -> Real:
    """Returns the variance of each projection of a photon conversion's opening angle, in rad².

    Each electron gets a momentum of about its mass m across the photon. The angle between them is
    then m (1/p₁ + 1/p₂), and each of its two projections has half of its square.
    """
    return (ELECTRON_MASS * (1 / p_first + 1 / p_second)) ** 2 / 2


def constrain_zero_opening_angle(prior: Estimates, node: DecayTreeNode) -> Estimates:
    """Constrains the two daughters of a photon conversion softly to have the same direction."""
    state, parts = prior.state, [daughter.momentum for daughter in node.daughters]
    transverse_axes = curvilinear_frames(total_momentum(node, state)[0])[:, :W]
    momenta = [np.linalg.norm(state[:, part], axis=1) for part in parts]
    # These are the Jacobians of each daughter's direction across the photon.
    first, second = (
        transverse_axes @ selection_matrix(part, state) / p[:, None, None]
        for part, p in zip(parts, momenta)
    )
    covariance = conversion_opening_variance(*momenta)[:, None, None] * np.eye(3)
    no_opening = np.zeros((len(state), 3))
    return update_with_extended_model(
        prior, first - second, transverse_axes, no_opening, covariance
    )
