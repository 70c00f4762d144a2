"""The columns that a fit with time adds to `track`."""

import numpy as np

from trackreco.core.indices import PARAMETER_NAMES, SLOWNESS, TIME
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.event_model.events import covariance_columns, covariance_terms
from trackreco.event_model.timed_states import TIMED_PARAMETERS
from trackreco.event_model.track_states import TimedEstimate, TrackFit
from trackreco.fitting.fitters.timtrack.tof_mass import QOP_AND_SLOWNESS, squared_mass
from trackreco.numerics.arrays import FloatArray
from trackreco.numerics.records import RecordArray, as_records

# Their names. The covariance adds the terms that involve the time or the slowness.
TIMING_COLUMNS = (
    *("t", "t_err", "beta", "beta_err", "mass", "mass2", "mass2_err", "slowness"),
    *covariance_columns(TIMED_PARAMETERS)[len(covariance_columns(PARAMETER_NAMES)) :],
)


def timing_columns(fits: RecordArray[TrackFit], charge: float, has_field: bool) -> FloatArray:
    """Returns a row for each of TIMING_COLUMNS, with a column for each fit.

    What is not measured is NaN, with an infinite error. A mass needs a field, and a slowness that
    no constraint has set. It has the sign of its square.
    """
    reported = as_records(TimedEstimate, fits["timing"]["reported"])
    parameters, covariance = reported["state"].copy(), reported["covariance"].copy()
    _, has_speed, has_mass, has_assumed_mass = fits["timing"]["constraints"].T > 0
    lacks_time, lacks_slowness = (
        fits["timing"]["has_time"] == 0,
        has_assumed_mass & ~has_speed & ~has_mass,
    )
    for k, is_unknown in (TIME, lacks_time), (SLOWNESS, lacks_slowness):
        covariance[is_unknown, k] = covariance[is_unknown, :, k] = 0
        parameters[is_unknown, k], covariance[is_unknown, k, k] = np.nan, np.inf
    t, slowness = parameters[:, TIME], parameters[:, SLOWNESS]
    t_err, slowness_err = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)[:, TIME:].clip(0)).T

    measures_mass = has_field & ~(has_speed | has_mass | has_assumed_mass)
    mass2, mass2_err = np.full((2, len(fits)), np.nan)
    mass2[measures_mass], mass2_err[measures_mass] = squared_mass(
        charge,
        parameters[measures_mass, QOP_AND_SLOWNESS],
        covariance[measures_mass, QOP_AND_SLOWNESS, QOP_AND_SLOWNESS],
    )
    beta = 1 / (slowness * SPEED_OF_LIGHT)
    beta_err = np.where(slowness_err < np.inf, slowness_err * SPEED_OF_LIGHT * beta**2, np.inf)
    columns = {
        "t": t,
        "t_err": t_err,
        "beta": beta,
        "beta_err": beta_err,
        "mass": np.sign(mass2) * np.sqrt(np.abs(mass2)),
        "mass2": mass2,
        "mass2_err": mass2_err,
        "slowness": slowness,
        **covariance_terms(TIMED_PARAMETERS, covariance),
    }
    return np.array([columns[name] for name in TIMING_COLUMNS])
