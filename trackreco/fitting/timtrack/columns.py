"""The columns that a fit with time adds to `track`."""

import numpy as np

from trackreco.events import PARAMETERS, covariance_columns, covariance_terms
from trackreco.fitting.timtrack.hops import QOP, SLOWNESS, TIME, TIMED_PARAMETERS
from trackreco.fitting.timtrack.masses import squared_mass
from trackreco.jit import Array
from trackreco.units import SPEED_OF_LIGHT

TIMING = (
    *("t", "t_err", "beta", "beta_err", "mass", "mass2", "mass2_err", "slowness"),
    *covariance_columns(TIMED_PARAMETERS)[len(covariance_columns(PARAMETERS)) :],
)


def timing_of(runs: Array, charge: float, has_field: bool) -> Array:
    """A row for each of TIMING. What is not measured is NaN, with an infinite error."""
    state, covariance = (runs["reported"][name].copy() for name in ("state", "covariance"))
    _, speed, mass, assumed = runs["ties"].T > 0
    for k, is_unknown in (TIME, runs["has_time"] == 0), (SLOWNESS, assumed & ~speed & ~mass):
        covariance[is_unknown, k] = covariance[is_unknown, :, k] = 0
        state[is_unknown, k], covariance[is_unknown, k, k] = np.nan, np.inf
    t, slowness = state[:, TIME:].T
    t_err, error = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)[:, TIME:].clip(0)).T
    weighed = has_field & ~(speed | mass | assumed)
    mass2, mass2_err = masses = np.full((2, len(runs)), np.nan)
    pair = slice(QOP, None, SLOWNESS - QOP)
    masses[:, weighed] = squared_mass(charge, state[weighed, pair], covariance[weighed, pair, pair])
    beta = 1 / (slowness * SPEED_OF_LIGHT)
    columns = {
        **{"t": t, "t_err": t_err, "slowness": slowness, "beta": beta},
        "beta_err": np.where(error < np.inf, error * SPEED_OF_LIGHT * beta**2, np.inf),
        **{"mass": np.sign(mass2) * np.sqrt(np.abs(mass2)), "mass2": mass2, "mass2_err": mass2_err},
        **covariance_terms(TIMED_PARAMETERS, covariance),
    }
    return np.array([columns[name] for name in TIMING])
