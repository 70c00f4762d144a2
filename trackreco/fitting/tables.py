"""What both engines take and give."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, maximum, vector, where
from trackreco.detector.hits import Hits
from trackreco.events import MOMENTUM, PARAMETERS, POSITION, covariance_columns
from trackreco.formula import formula
from trackreco.jit import Array
from trackreco.particles import Species
from trackreco.transport.states import State, Surface, to_ray

NUMBERS = (*PARAMETERS, "dir", *covariance_columns(PARAMETERS), *POSITION, *MOMENTUM, "chi2")
RESIDUALS = ("res_u", "res_v", "res_u_err", "res_v_err")
DECLINED = -1  # the status of a track that no engine has fitted yet


class Tracks(NamedTuple):
    hits: Hits
    offsets: Array  # of each track's rows in `members`
    members: Array  # hits, in order along each track


class Hypothesis(NamedTuple):
    species: Species
    stated_qop: float  # 0 if q/p is to be measured


class Fits(NamedTuple):
    status: Array
    ndf: Array
    numbers: Array  # a row for each of NUMBERS
    residuals: Array  # a row for each of RESIDUALS, and a column for each member, if wanted


def unfitted(tracks: Tracks, residuals: bool = False) -> Fits:
    count = len(tracks.offsets) - 1
    return Fits(
        np.full(count, DECLINED, np.int32),
        np.zeros(count, np.int32),
        np.empty((len(NUMBERS), count)),
        np.full((len(RESIDUALS), len(tracks.members) if residuals else 0), np.nan),
    )


@formula
def free_parameters(hypothesis: Hypothesis) -> Vector:
    return vector(np.ones(4), where(abs(hypothesis.stated_qop) > 0, 0.0, 1.0))


@formula
def track_numbers(
    plane: Surface, state: State, covariance: Matrix, chi2: Real, species: Species
) -> Vector:
    """The values of NUMBERS."""
    ray = to_ray(plane, state)
    momentum = ray.direction * (species.charge / maximum(abs(ray.qop), 1e-12))
    terms = covariance[np.tril_indices(5)]
    return vector(state.parameters, state.sense, terms, ray.position, momentum, maximum(chi2, 0.0))
