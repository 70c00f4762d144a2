"""What the hits of one layer say about a track candidate.

A candidate is five parameters on the middle layer of a chamber, and its slowness 1/β. That is
free, because the drift times of a slow particle all start late.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, symmetric, vector
from trackreco.detector.geometry import Detector
from trackreco.detector.hits import Hits, variances
from trackreco.detector.planes import to_global, to_local
from trackreco.detector.sensors import Kind
from trackreco.detector.wires import cell_reach, reading
from trackreco.duals import differentiate
from trackreco.formula import formula
from trackreco.jit import Array, Record, routine
from trackreco.transport.states import State, drifted, to_ray
from trackreco.units import SPEED_OF_LIGHT

SLOWNESS = np.eye(6)[5]
GATE = 3.5  # σ


class Signals(NamedTuple):
    """The hits of some events, sorted by event, plane and u."""

    hits: Hits
    keys: Array  # event × planes + plane
    taken: Array  # whether a track has it
    density: Array  # of chance hits, for each mm or mm² of a residual


class Sight(NamedTuple):
    """A candidate as one layer sees it."""

    parameters: Vector  # u, v and du/dw
    rows: Matrix  # their derivatives
    spreads: Matrix  # rows·covariance
    errors: Matrix  # their covariance


class Belief(NamedTuple):
    state: Vector
    covariance: Matrix


class Try(NamedTuple):
    """A hit against a candidate. For a wire, the residuals are those of its two sides."""

    residuals: Vector
    variance: Vector
    delay: Real  # mm by which the track seems to move towards the wire, for each unit of slowness
    v: Real


@formula
def sight(surface: Record, layer: Record, belief: Belief, sense: Real, b: Vector) -> Sight:
    def seen(state: Vector) -> Vector:
        ray = to_ray(surface, State(state[:5], sense))
        rise = ray.direction @ layer.axes[2]
        ray = drifted(ray, b, (layer.centre - ray.position) @ layer.axes[2] / rise)
        (u, v, _), (tu, _, tw) = to_local(layer, ray.position), layer.axes @ ray.direction
        return vector(u, v, tu / tw)

    parameters, rows = differentiate(seen, belief.state)
    spreads = rows @ symmetric(belief.covariance)
    return Sight(parameters, rows, spreads, symmetric(spreads @ rows.T))


@routine
def hits_near(signals: Signals, key: int, u: float, reach: float) -> tuple[int, int]:
    """The range of one plane's hits within `reach` of u."""
    return _first_after(signals, key, u - reach), _first_after(signals, key, u + reach)


@routine
def _first_after(signals: Signals, key: int, u: float) -> int:
    low, high = 0, len(signals.keys)
    while low < high:
        middle = (low + high) // 2
        if signals.keys[middle] < key or (
            signals.keys[middle] == key and signals.hits.u[middle] < u
        ):
            low = middle + 1
        else:
            high = middle
    return low


@routine
def window(layer: Record, seen: Sight) -> float:
    """How far in u a hit of the candidate can be."""
    reach = cell_reach(layer, seen.parameters[2]) if layer.kind == Kind.WIRE else 0.0
    return float(reach + GATE * np.sqrt(seen.errors[0][0] + 4 * layer.sigma[0] ** 2))


@formula
def _in_cell(layer: Record, seen: Sight, wire: Real, start: Vector) -> tuple[Vector, Real, Real]:
    """If the track is in this cell: its parameters, its slope's variance, and its path so far."""
    gain = seen.errors[0] / (seen.errors[0, 0] + layer.pitch**2)
    parameters = seen.parameters + gain * (wire - seen.parameters[0])
    way = to_global(layer, wire, parameters[1]) - start
    return parameters, abs(seen.errors[2, 2] - gain[2] * seen.errors[0, 2]), np.sqrt(way @ way)


@routine
def try_hit(
    detector: Detector, hits: Hits, hit: int, seen: Sight, slowness: float, parent: Record
) -> Try:
    layer, (u, v, _) = detector.planes[hits.plane[hit]], seen.parameters
    variance_u, variance_v = variances(hits, detector.planes, hit)
    if layer.kind != Kind.WIRE:
        return Try((hits.u[hit] - u, hits.v[hit] - v), (variance_u, variance_v), 0.0, v)
    inside, slope_variance, path = _in_cell(layer, seen, hits.u[hit], parent.point)
    flight = (parent.path + path) / SPEED_OF_LIGHT
    time = hits.t[hit] - slowness * flight
    distance, speed = reading(detector.relations, layer, hits.u[hit], hits.drift[hit], time, inside)
    secant2 = 1 + inside[2] ** 2
    variance = (variance_u + (speed * layer.sigma_t) ** 2) * secant2
    variance += distance**2 * slope_variance * (inside[2] ** 2 + slope_variance / 2) / secant2
    offset, along_u = hits.u[hit] - u, distance * np.sqrt(secant2)
    delay = speed * flight * np.sqrt(secant2)
    return Try((offset - along_u, offset + along_u), (variance, variance), delay, inside[1])


def _updated(
    belief: Belief, row: Vector, spread: Vector, residual: Real, variance: Real
) -> tuple[Belief, Real, Real]:
    variance = variance + row @ spread
    gain = spread / variance
    covariance = symmetric(belief.covariance - np.outer(gain, spread))
    return Belief(belief.state + gain * residual, covariance), residual**2 / variance, variance


@formula
def with_coordinate(
    belief: Belief, seen: Sight, residual: Real, variance: Real, delay: Real
) -> tuple[Belief, Real, Real]:
    """For a strip or one side of a wire: the new belief, the χ², and the residual's variance."""
    spread = seen.spreads[0] + symmetric(belief.covariance)[5] * delay
    return _updated(belief, seen.rows[0] + SLOWNESS * delay, spread, residual, variance)


@formula
def with_point(belief: Belief, seen: Sight, tried: Try) -> tuple[Belief, Real, Real]:
    """The same for u and v, with 2π times the determinant for the variance."""
    first, chi2, size = _updated(
        belief, seen.rows[0], seen.spreads[0], tried.residuals[0], tried.variance[0]
    )
    residual = tried.residuals[1] - seen.rows[1] @ (first.state - belief.state)
    second, more, across = _updated(
        first, seen.rows[1], first.covariance @ seen.rows[1], residual, tried.variance[1]
    )
    return second, chi2 + more, 2 * np.pi * size * across


@formula
def with_qop(belief: Belief, qop: Real, variance: Real) -> tuple[Belief, Real, Real]:
    return _updated(
        belief, np.eye(6)[4], symmetric(belief.covariance)[4], qop - belief.state[4], variance
    )


@routine
def with_hit(
    belief: Belief, layer: Record, seen: Sight, tried: Try, side: int
) -> tuple[Belief, float, float]:
    """`side` is 0 for the left of a wire, or 1 for its right."""
    if layer.coordinates == 2:
        return with_point(belief, seen, tried)
    return with_coordinate(
        belief, seen, tried.residuals[side], tried.variance[0], tried.delay * (2 * side - 1)
    )


@routine
def evidence(chi2: float, variance: float, density: float) -> float:
    """The ln of the odds that a hit comes from the track and not from chance."""
    return float(-(chi2 + np.log(2 * np.pi * variance * density**2)) / 2)
