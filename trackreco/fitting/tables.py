"""What both engines take and give."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, axes_normal_to, maximum, unit, vector, where
from trackreco.detector.hits import Hits
from trackreco.errors import Status
from trackreco.events import MOMENTUM, PARAMETERS, POSITION, covariance_columns
from trackreco.formula import formula, store
from trackreco.jit import Array, Record, kernel
from trackreco.kalman.filter import Solution
from trackreco.particles import Species
from trackreco.transport.states import State, to_ray

FROM_ENGINE = (*PARAMETERS, "dir", *covariance_columns(PARAMETERS), "chi2")
NUMBERS = (*FROM_ENGINE, *POSITION, *MOMENTUM)
RESIDUALS = ("res_u", "res_v", "res_u_err", "res_v_err")
KINKS = ("kink_u", "kink_v", "kink_u_err", "kink_v_err")
SHARES = ("weight", "weight_left", "weight_right", "drift")
LARGEST_ERRORS = 1e3, 1e3, 10.0, 10.0, 100.0  # past these, the hits do not measure a parameter
POORLY_MEASURED = 0.1  # an error of q/p, over q/p, past which scattering is in doubt too
DECLINED = -1  # the status of a track that no engine has fitted yet


class Tracks(NamedTuple):
    hits: Hits
    offsets: Array  # of each track's rows in `members`
    members: Array  # hits, in order along each track
    origins: Array = np.zeros(0, np.int64)  # if there are any, each track's origin hit or −1


class Hypothesis(NamedTuple):
    species: Species
    stated_qop: float  # 0 if q/p is to be measured


class Fits(NamedTuple):
    """The last four are empty unless they are wanted."""

    status: Array
    ndf: Array
    plane: Array  # on which the state is given, or −1
    numbers: Array  # a row for each of NUMBERS
    residuals: Array  # a row for each of RESIDUALS, and a column for each member
    shares: Array  # likewise for SHARES
    origin_weight: Array
    cost: Array  # −2 ln L, but for a constant


@kernel
def _first_planes(planes: Array, offsets: Array, members: Array, out: Array) -> None:
    for track in range(len(out)):
        out[track] = planes[members[offsets[track]]] if offsets[track + 1] > offsets[track] else -1


def unfitted(
    tracks: Tracks, residuals: bool = False, shares: bool = False, cost: bool = False
) -> Fits:
    count, members = len(tracks.offsets) - 1, len(tracks.members)
    _first_planes(
        tracks.hits.plane, tracks.offsets, tracks.members, plane := np.empty(count, np.int64)
    )
    return Fits(
        np.full(count, DECLINED, np.int32),
        np.zeros(count, np.int32),
        plane,
        np.empty((len(NUMBERS), count)),
        np.full((len(RESIDUALS), members * residuals), np.nan),
        np.full((len(SHARES), members * shares), np.nan),
        np.zeros(count * shares),
        np.full(count * cost, np.inf),
    )


@formula
def free_parameters(hypothesis: Hypothesis) -> Vector:
    return vector(np.ones(4), where(abs(hypothesis.stated_qop) > 0, 0.0, 1.0))


@formula
def is_determined(fit: Solution, least_margin: Real) -> Real:
    determined = fit.margin > least_margin
    for variance, error in zip(np.diag(fit.covariance), LARGEST_ERRORS):
        determined &= variance < error**2
    return determined


@formula
def knows_momentum(species: Species, qop: Real, variance: Real) -> Real:
    """Well enough for the material: by the fit, or because it is stated."""
    return (variance < (POORLY_MEASURED * qop) ** 2) | (species.most_qop <= species.least_qop)


@formula
def engine_numbers(state: State, covariance: Matrix, chi2: Real) -> Vector:
    """The values of FROM_ENGINE."""
    return vector(state.parameters, state.sense, covariance[np.tril_indices(5)], maximum(chi2, 0.0))


@formula
def in_space(plane: Record, state: State, charge: Real) -> Vector:
    ray = to_ray(plane, state)
    return vector(ray.position, ray.direction * (charge / maximum(abs(ray.qop), 1e-12)))


@kernel
def complete(planes: Array, charge: float, chosen: Array, fits: Fits) -> None:
    """Adds position and momentum to the good tracks, and blanks the numbers of the others."""
    numbers, first = fits.numbers, len(fits.numbers) - 6
    for track in chosen:
        if fits.status[track] != Status.GOOD:
            for row in range(len(numbers)):
                numbers[row, track] = np.nan
            continue
        u, v, du, dv, qop, sense = numbers[:6, track]
        plane = planes[fits.plane[track]]
        for row, value in enumerate(in_space(plane, State((u, v, du, dv, qop), sense), charge)):
            numbers[first + row, track] = value


@kernel
def _fill_axes(momenta: Array, out: Array) -> None:
    for i in range(len(out)):
        store(out[i].axes, axes_normal_to(unit((momenta[i, 0], momenta[i, 1], momenta[i, 2]))))


def normal_axes(momenta: Array) -> Array:
    """Rows u, v and w, for each state that is normal to its track."""
    out = np.zeros(len(momenta), [("axes", "f8", (3, 3))])
    _fill_axes(np.ascontiguousarray(momenta), out)
    return np.array(out["axes"])
