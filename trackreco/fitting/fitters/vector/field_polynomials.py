"""Approximates the magnetic field of a stack of stations by polynomials.

A field map costs a different memory access in every SIMD lane, whereas all lanes share the
coefficients of a polynomial. There is one polynomial at each station, and one in the middle of the
gap before it. They are fitted by least squares at the points where random straight tracks pass.
All positions and fields are in the frame of the stack.
"""

from typing import Annotated, NamedTuple

import numpy as np

from trackreco.core.indices import W, Z
from trackreco.geometry.detector import Geometry
from trackreco.geometry.layers.stations import Stack
from trackreco.numerics.algebra import vector
from trackreco.numerics.arrays import FloatArray, IntArray, Matrix, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.records import Record, RecordArray, records, stored
from trackreco.propagation.field_moments import field_moments

DEGREE = 6  # The highest total power of x and y.
# The powers of x, y and z in each monomial. Those with z serve planes that are tilted or staggered.
POWERS = [(i, j, 0) for i in range(DEGREE + 1) for j in range(DEGREE + 1 - i)]
POWERS += [(0, 0, 1), (1, 0, 1), (0, 1, 1), (0, 0, 2)]
CONSTANT_TERM = 0  # Its place among the POWERS.

CHORDS_PER_GAP = 600  # The polynomials are fitted along this many straight tracks.
MAX_SLOPE = 1.0  # The largest |dx/dz| and |dy/dz| of those tracks.
ERROR_QUANTILE = 0.99  # The fraction of the chords whose error is within the stated one.
MIN_HALF_EXTENT = 1e-3  # [mm] A polynomial ignores a coordinate in which its points vary less.
MIN_SINGULAR_VALUE = 1e-5  # The fit drops singular values below this fraction of the largest.
MIN_LINE_DEPTH = 1e-6  # [mm] A line that spans less along z gives a chord at its first point.
TINY_FIELD_INTEGRAL = 1e-30  # [T mm] It avoids 0/0 where there is no field.


class FieldPolynomial(Record):
    """The field near one depth, as a polynomial in (position − centre) · scale."""

    # [mm] The centre of the bounding box of the fitted points.
    centre: Annotated[Vector, stored(3, element=np.float32)]
    # [1/mm] It maps that box onto −1 to 1, and is 0 along an axis on which the box is flat.
    scale: Annotated[Vector, stored(3, element=np.float32)]
    # [T] A row for each of POWERS, and a column for each component of the field.
    coefficients: Annotated[Matrix, stored(len(POWERS), 3, element=np.float32)]


class StackField(NamedTuple):
    """The polynomials of a whole stack, and how good they are."""

    at_station: RecordArray[FieldPolynomial]  # One for each station.
    mid_gap: RecordArray[FieldPolynomial]  # One for the gap before each. The first is unused.
    # The error of one gap's field integral, relative to the typical field. ERROR_QUANTILE of the
    # tracks are within it.
    error: float


class _GapChords(NamedTuple):
    """Straight tracks through one gap, with a row for each."""

    start: FloatArray  # [mm] Where they cross the station before the gap.
    end: FloatArray  # [mm] Where they cross the station after it.


def _monomials(point: Vector) -> list[Vector]:
    """Returns xⁱ yʲ zᵏ for each (i, j, k) of POWERS. The coordinates may be arrays."""
    powers = [[coordinate**0] for coordinate in point]
    for row, coordinate in zip(powers, point):
        for _ in range(DEGREE):
            row.append(row[-1] * coordinate)
    of_x, of_y, of_z = powers
    return [of_x[i] * of_y[j] * of_z[k] for i, j, k in POWERS]


@formula
def polynomial_field(polynomial: FieldPolynomial, point: Vector) -> Vector:
    """Returns the field at a point, in T."""
    scaled = (point - polynomial.centre) * polynomial.scale
    return vector(*_monomials(scaled)) @ polynomial.coefficients


def beam_line_field(geometry: Geometry, stack: Stack) -> StackField:
    """Returns constant polynomials, which hold the field on the beam line.

    They are exact for a uniform field. In any other field their error is not assessed.
    """
    at_station, mid_gap = (records(FieldPolynomial, len(stack.z)) for _ in range(2))
    x, y, _ = stack.to_local(geometry.source)
    mid_gap_z = (stack.z[1:] + stack.z[:-1]) / 2
    for polynomials, depths in (at_station, stack.z), (mid_gap[1:], mid_gap_z):
        points = np.array([(x, y, z) for z in depths])
        polynomials["coefficients"][:, CONSTANT_TERM] = _true_field(geometry, stack, points)
    return StackField(at_station, mid_gap, 0.0)


def fit_polynomials(geometry: Geometry, stack: Stack) -> StackField:
    """Fits the polynomials to the geometry's field, at the places that straight tracks reach."""
    at_station, mid_gap = (records(FieldPolynomial, len(stack.z)) for _ in range(2))
    rng = np.random.default_rng(0)
    gaps = [_random_chords(stack, k, rng) for k in range(1, len(stack.z))]
    for k in range(len(stack.z)):
        arriving = [gaps[k - 1].end] if k > 0 else []
        leaving = [gaps[k].start] if k < len(gaps) else []
        points = np.concatenate(arriving + leaving)
        _fit_polynomial(at_station[k], points, _true_field(geometry, stack, points))

    # The engine samples the field at three points of a gap, so Simpson's rule shows its error. That
    # gives the mean field as (start + 4 middle + end)/6, and its moment as (end − start)/6.
    errors, strengths, lengths = [], [], np.diff(stack.z)
    for k, (start, end) in enumerate(gaps, 1):
        middle = (start + end) / 2
        _fit_polynomial(mid_gap[k], middle, _true_field(geometry, stack, middle))
        b_start, b_end = _evaluate(at_station[k - 1], start), _evaluate(at_station[k], end)
        simpson = np.array([b_start + 4 * _evaluate(mid_gap[k], middle) + b_end, b_end - b_start])
        ends = stack.to_global(start), stack.to_global(end)
        exact = field_moments(geometry.magnet, *ends) @ stack.axes.T
        # Only the part of the field that is across a chord bends a track along it.
        directions = (end - start) / np.linalg.norm(end - start, axis=1)[:, None].clip(
            MIN_LINE_DEPTH
        )
        error = np.linalg.norm(np.cross(directions, simpson / 6 - exact), axis=-1).max(axis=0)
        errors.append(np.quantile(error, ERROR_QUANTILE))
        strengths.append(np.linalg.norm(np.cross(directions, exact[0]), axis=1).mean())
    relative_error = float(lengths @ errors / max(lengths @ strengths, TINY_FIELD_INTEGRAL))
    return StackField(at_station, mid_gap, relative_error)


def _true_field(geometry: Geometry, stack: Stack, points: FloatArray) -> FloatArray:
    """Returns the geometry's own field at these points, with both in the frame of the stack."""
    return np.array(geometry.field(stack.to_global(points)) @ stack.axes.T)


def _random_chords(stack: Stack, k: int, rng: np.random.Generator) -> _GapChords:
    """Draws chords of the gap before station k, on lines from a sensor before it to one after."""
    measuring = np.flatnonzero(stack.coordinates)
    sides = [measuring[measuring < k], measuring[measuring >= k]]
    if not all(map(len, sides)):  # No fit crosses this gap.
        sides = [np.array([k - 1]), np.array([k])]
    upstream, downstream = (
        _random_points(stack, rng.choice(side, CHORDS_PER_GAP), rng) for side in sides
    )
    line = downstream - upstream
    depth = np.where(np.abs(line)[:, Z:] > MIN_LINE_DEPTH, line[:, Z:], np.inf)
    start, end = (
        upstream + line * ((z - upstream[:, Z:]) / depth).clip(0, 1) for z in stack.z[k - 1 : k + 1]
    )
    # Each chord keeps one end, and is turned about it if it is steeper than a track would be.
    max_offset = MAX_SLOPE * (stack.z[k] - stack.z[k - 1])
    excess = end - start - (end - start).clip(-max_offset, max_offset)
    keeps_start = rng.random((CHORDS_PER_GAP, 1)) < 0.5
    return _GapChords(
        _project_onto_station(stack, k - 1, start + excess * ~keeps_start, rng),
        _project_onto_station(stack, k, end - excess * keeps_start, rng),
    )


def _project_onto_station(
    stack: Stack, station: int, points: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Moves each point along z onto one of a station's planes, which is chosen at random."""
    planes = stack.planes[rng.choice(stack.station_planes[station], len(points))]
    normals = planes["axes"][:, W]
    heights = np.einsum("ni,ni->n", points - planes["centre"], normals) / normals[:, Z]
    return np.array(points - np.outer(heights, [0, 0, 1]))


def _random_points(stack: Stack, stations: IntArray, rng: np.random.Generator) -> FloatArray:
    """Draws a point on a random plane of each of these stations."""
    indices = np.empty(len(stations), np.int64)
    for station in np.unique(stations):
        is_here = stations == station
        indices[is_here] = rng.choice(stack.station_planes[station], np.sum(is_here))
    planes = stack.planes[indices]
    # The arcsine distribution favours the edges, where a polynomial is at its worst.
    local = np.cos(np.pi * rng.random((len(indices), 2))) * planes["half_size"]
    return np.array(planes["centre"] + np.einsum("ni,nij->nj", local, planes["axes"][:, :W]))


def _design_matrix(polynomial: FieldPolynomial, points: FloatArray) -> FloatArray:
    """Returns the monomials at these points, with a row for each point."""
    return np.array(_monomials(((points - polynomial.centre) * polynomial.scale).T)).T


def _evaluate(polynomial: FieldPolynomial, points: FloatArray) -> FloatArray:
    """Returns the polynomial's field at many points, in T."""
    return np.array(_design_matrix(polynomial, points) @ polynomial.coefficients)


def _fit_polynomial(polynomial: FieldPolynomial, points: FloatArray, b_field: FloatArray) -> None:
    """Sets `polynomial` to the least-squares fit of the field at these points."""
    half_extent = np.ptp(points, axis=0) / 2
    polynomial.centre = points.min(axis=0) + half_extent
    polynomial.scale = np.where(
        half_extent > MIN_HALF_EXTENT, 1 / half_extent.clip(MIN_HALF_EXTENT), 0
    )
    design = _design_matrix(polynomial, points)
    polynomial.coefficients = np.linalg.lstsq(design, b_field, rcond=MIN_SINGULAR_VALUE)[0]
