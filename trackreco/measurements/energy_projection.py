"""What a calorimeter measures: the kinetic energy, and so q/p."""

import numpy as np

from trackreco.core.indices import QOP, STATE_DIMENSION
from trackreco.core.particles import Species
from trackreco.event_model.track_states import TrackState
from trackreco.geometry.surfaces.planes import amplitude_variance
from trackreco.measurements.linear_equations import Projection, measurement_weights, set_projection
from trackreco.numerics.algebra import vector
from trackreco.numerics.arrays import Vector
from trackreco.numerics.formula import formula, store
from trackreco.numerics.jit import routine
from trackreco.propagation.material.interactions import kinematics, qop_per_energy_loss


@formula
def _energy_projection(state: TrackState, species: Species) -> tuple[Projection, Vector]:
    """Returns a calorimeter's kinetic energy as a measurement of q/p, and the variance of that.

    It is the energy that has a Gaussian error, and that error is the one at the true energy. So
    both are converted at the reference's energy, and not at the measured one. For the reference's
    q/p₀ and kinetic energy T₀, the measured T, and g = d(q/p)/dT at T₀,

        m = q/p₀ + (T − T₀) g        V = σ²(T₀) g²

    The second measurement repeats the first, and its assignment probability is 0.
    """
    qop = state.reference.parameters[QOP]
    kinetic, qop_per_energy = (
        kinematics(species, qop).kinetic_energy,
        -qop_per_energy_loss(species, qop),
    )
    value = qop + (state.hit.energy - kinetic) * qop_per_energy
    variance = amplitude_variance(state.hit, kinetic) * qop_per_energy**2
    rows = np.eye(STATE_DIMENSION)[[QOP, QOP]]
    return Projection(rows, vector(value, value)), vector(variance, variance)


@routine
def linearise_energy(state: TrackState, species: Species) -> None:
    """Sets a calorimeter's measurement for the present reference trajectory."""
    projection, variance = _energy_projection(state, species)
    set_projection(state, projection)
    store(state.measurement.variance, variance)
    store(state.measurement.weights, measurement_weights(state))
