"""The field of a stack as polynomials: one at each station, and one half-way to the last."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Vector, vector
from trackreco.detector.geometry import Geometry
from trackreco.detector.stack import Stack
from trackreco.formula import formula
from trackreco.jit import Array, Record, records

DEGREE = 6
# Powers of x, y and z. The terms in z serve planes that are tilted or staggered.
POWERS = [(i, j, 0) for i in range(DEGREE + 1) for j in range(DEGREE + 1 - i)]
POWERS += [(0, 0, 1), (1, 0, 1), (0, 1, 1), (0, 0, 2)]
CHORDS = 600  # the polynomials are fitted along this many straight tracks
STEEPEST = 1.0
QUADRATURE = 6

POLYNOMIAL = np.dtype(
    [("centre", "f4", 3), ("scale", "f4", 3), ("coefficients", "f4", (len(POWERS), 3))]
)


class StackField(NamedTuple):
    at: Array  # a POLYNOMIAL for each station
    before: Array
    error: float  # of one gap's field integral, relative to the typical field; 99 % are within it


def _terms(point: Vector) -> list[Vector]:
    powers = [[x**0] for x in point]
    for row, x in zip(powers, point):
        for _ in range(DEGREE):
            row.append(row[-1] * x)
    return [powers[0][i] * powers[1][j] * powers[2][k] for i, j, k in POWERS]


@formula
def field_from(polynomial: Record, point: Vector) -> Vector:
    return vector(*_terms((point - polynomial.centre) * polynomial.scale)) @ polynomial.coefficients


def on_beam_line(geometry: Geometry, stack: Stack) -> StackField:
    """Constants, which are exact for a uniform field. In any other, their error is not assessed."""
    at, before = (records(POLYNOMIAL, len(stack.z)) for _ in range(2))
    x, y, _ = stack.to_local(geometry.source)
    for polynomials, depths in (at, stack.z), (before[1:], (stack.z[1:] + stack.z[:-1]) / 2):
        points = stack.to_global(np.array([(x, y, z) for z in depths]))
        polynomials["coefficients"][:, 0] = geometry.field(points) @ stack.axes.T
    return StackField(at, before, 0.0)


def fit_polynomials(geometry: Geometry, stack: Stack) -> StackField:
    """Fits them to whatever field the geometry has, where straight tracks can be."""
    at, before = (records(POLYNOMIAL, len(stack.z)) for _ in range(2))

    def true_field(points: Array) -> Array:
        return np.array(geometry.field(stack.to_global(points)) @ stack.axes.T)

    random = np.random.default_rng(0)
    gaps = [_gap_chords(stack, k, random) for k in range(1, len(stack.z))]
    for k in range(len(stack.z)):
        ends = [gap[1 - i] for i in range(2) for gap in gaps[max(k - 1 + i, 0) : k + i]]
        _fit(at[k], points := np.concatenate(ends), true_field(points))
    nodes, weights = np.polynomial.legendre.leggauss(QUADRATURE)
    errors, strengths, lengths = [], [], np.diff(stack.z)
    for k, (start, end) in enumerate(gaps, 1):
        _fit(before[k], middle := (start + end) / 2, true_field(middle))
        simpson = (
            _values(at[k - 1], start) + 4 * _values(before[k], middle) + _values(at[k], end)
        ) / 6
        exact = np.tensordot(
            weights / 2, true_field(middle + nodes[:, None, None] * (end - middle)), 1
        )
        errors.append(np.quantile(np.linalg.norm((simpson - exact)[:, :2], axis=1), 0.99))
        strengths.append(np.linalg.norm(exact[:, :2], axis=1).mean())
    return StackField(at, before, float(lengths @ errors / max(lengths @ strengths, 1e-30)))


def _gap_chords(stack: Stack, k: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Where tracks between any sensor before a gap and any after it enter and leave the gap."""
    sensors = np.flatnonzero(stack.coordinates)
    sides = [sensors[sensors < k], sensors[sensors >= k]]
    if not all(map(len, sides)):  # no fit crosses this gap
        sides = [np.array([k - 1]), np.array([k])]
    a, b = (_points_on(stack, random.choice(side, CHORDS), random) for side in sides)
    depth = np.where(np.abs(b - a)[:, 2:] > 1e-6, (b - a)[:, 2:], np.inf)
    start, end = (a + (b - a) * ((z - a[:, 2:]) / depth).clip(0, 1) for z in stack.z[k - 1 : k + 1])
    # Each chord keeps one end, and is turned about it if it is steeper than a track would be.
    widest = STEEPEST * (stack.z[k] - stack.z[k - 1])
    excess, keeps_start = (
        end - start - (end - start).clip(-widest, widest),
        random.random((CHORDS, 1)) < 0.5,
    )
    return _onto(stack, k - 1, start + excess * ~keeps_start, random), _onto(
        stack, k, end - excess * keeps_start, random
    )


def _onto(stack: Stack, station: int, points: Array, random: np.random.Generator) -> Array:
    """Moves each point along z, onto one of a station's planes."""
    planes = stack.planes[random.choice(stack.members[station], len(points))]
    normals = planes["axes"][:, 2]
    heights = np.einsum("ni,ni->n", points - planes["centre"], normals) / normals[:, 2]
    return np.array(points - np.outer(heights, [0, 0, 1]))


def _points_on(stack: Stack, stations: Array, random: np.random.Generator) -> Array:
    planes = np.empty(len(stations), np.int64)
    for station in np.unique(stations):
        planes[stations == station] = random.choice(
            stack.members[station], np.sum(stations == station)
        )
    chosen = stack.planes[planes]
    # The arcsine distribution favours the edges, where a polynomial is at its worst.
    local = np.cos(np.pi * random.random((len(planes), 2))) * chosen["half"]
    return np.array(chosen["centre"] + np.einsum("ni,nij->nj", local, chosen["axes"][:, :2]))


def _design(polynomial: Record, points: Array) -> Array:
    return np.array(_terms(((points - polynomial.centre) * polynomial.scale).T)).T


def _values(polynomial: Record, points: Array) -> Array:
    return np.array(_design(polynomial, points) @ polynomial.coefficients)


def _fit(polynomial: Record, points: Array, b: Array) -> None:
    half = np.ptp(points, axis=0) / 2
    polynomial.centre = points.min(axis=0) + half
    polynomial.scale = np.where(half > 1e-3, 1 / half.clip(1e-3), 0)
    polynomial.coefficients = np.linalg.lstsq(_design(polynomial, points), b, rcond=1e-5)[0]
