"""The magnetic field and its gradient at a point."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, maximum, vector, where
from trackreco.detector.field_kinds import Magnet, Shape
from trackreco.detector.planes import to_local
from trackreco.duals import differentiate, variation
from trackreco.formula import formula
from trackreco.jit import Array, Record, kernel, routine, subroutine

ROUNDING = 1e-9  # mm; a point this close to a face of a map is inside it


class FieldValue(NamedTuple):
    b: Vector
    gradient: Matrix  # ∂b_i/∂x_j


@formula
def _uniform(header: Record) -> FieldValue:
    return FieldValue(header.b, np.zeros((3, 3)))


def _turned_back(header: Record, b: Vector, gradient: Matrix) -> FieldValue:
    return FieldValue(header.axes.T @ b, header.axes.T @ gradient @ header.axes)


def _cubic(c: Vector, w: Real) -> tuple[Real, Real, Real]:
    """A cubic and its first two derivatives."""
    value = c[0] + w * (c[1] + w * (c[2] + w * c[3]))
    return value, c[1] + w * (2 * c[2] + 3 * w * c[3]), 2 * c[2] + 6 * w * c[3]


@formula
def _dipole(header: Record, point: Vector, knot: Real, cubic: Vector) -> FieldValue:
    """The mid-plane field f(w) g(u), continued to second order in v. It has no divergence."""

    def field(x: Vector) -> Vector:
        f, df, ddf = _cubic(cubic, x[2] - knot)
        k = header.inverse_width**2
        g = 1 / (1 + k * x[0] ** 2)
        dg, ddg = -2 * k * x[0] * g**2, k * g**2 * (6 - 8 * g)
        return vector(x[1] * f * dg, f * g - x[1] ** 2 / 2 * (f * ddg + ddf * g), x[1] * df * g)

    return _turned_back(header, *differentiate(field, point))


@formula
def _solenoid(header: Record, point: Vector, knot: Real, cubic: Vector) -> FieldValue:
    """The axial field f(w), and the radial field that cancels its divergence."""

    def field(x: Vector) -> Vector:
        f, df, _ = _cubic(cubic, x[2] - knot)
        return vector(-x[0] / 2 * df, -x[1] / 2 * df, f)

    return _turned_back(header, *differentiate(field, point))


@formula
def _softened(inside: Vector, edge: Vector, r: Real, w: Real) -> Vector:
    """A share of the field and its gradient in (r, w), times the soft step at one more edge."""

    def share(x: Vector) -> Vector:
        depth = edge[2] - edge[:2] @ x
        step = (1 + depth / np.sqrt(1 + depth**2)) / 2
        return vector((inside[0] + inside[1:] @ variation(x)) * step)

    return vector(*differentiate(share, vector(r, w)))


@formula
def _toroid(
    header: Record, point: Vector, ripple: Vector, inside: Vector, past_knot: Real, cubic: Vector
) -> FieldValue:
    """f(r, w) ŵ × ∇r, which has no divergence. Lines of one r are straight between the coils.

    `ripple` has cos nφ and sin nφ for n coils.
    """
    n = header.coils
    inverse = where(n > 0, 1 / n, 0.0)

    def field(x: Vector) -> Vector:
        radius2 = x[:2] @ x[:2]
        turn = variation(x[1]) * point[0] - variation(x[0]) * point[1]
        turn = turn * (n / (point[:2] @ point[:2]))
        cosine, sine = ripple[0] - ripple[1] * turn, ripple[1] + ripple[0] * turn
        stretch = 1 + (cosine - 1) * inverse**2
        shift = vector(variation(np.sqrt(radius2) * stretch), variation(x[2]))
        strength = _cubic(cubic, past_knot + shift[0])[0] * (inside[0] + inside[1:] @ shift)
        r2 = radius2 * stretch**2
        strength = strength * r2 / (r2 + header.inverse_width**-2)  # it vanishes on the axis
        around, outward = vector(-x[1], x[0], 0.0), vector(x[0], x[1], 0.0)
        return (around * stretch + outward * (sine * inverse)) * (strength / np.sqrt(radius2))

    return _turned_back(header, *differentiate(field, point))


@formula
def _trilinear(
    header: Record, point: Vector, low: Vector, high: Vector, nodes: Matrix
) -> FieldValue:
    def field(x: Vector) -> Vector:
        values = nodes
        for fraction in (x - low) / (high - low):
            values = values[0] + (values[1] - values[0]) * fraction
        return values

    return _turned_back(header, *differentiate(field, point))


@formula
def distance_outside(header: Record, point: Vector) -> Real:
    """At least how far a point, in the field's axes, is from the region that has a field."""
    beyond = [maximum(low - x, x - high) for low, x, high in zip(header.low, point, header.high)]
    return maximum(maximum(beyond[0], beyond[1]), beyond[2])


@routine
def _interval(knots: Array, first: int, count: int, x: float) -> int:
    """The knot that starts the interval of x. The first guess is right on an even grid."""
    last = first + count - 2
    guess = int((x - knots[first]) / (knots[last + 1] - knots[first]) * (count - 1))
    i = min(max(first + guess, first), last)
    while i > first and x < knots[i]:
        i -= 1
    while i < last and x > knots[i + 1]:
        i += 1
    return i


@routine
def _edge(table: Array, i: int) -> Matrix:
    return (
        (table[i, 0], table[i, 1], table[i, 2]),
        (table[i + 1, 0], table[i + 1, 1], table[i + 1, 2]),
    )


@routine
def _mapped(magnet: Magnet, point: Vector) -> FieldValue:
    header, knots, table = magnet.header[0], magnet.knots, magnet.table
    nx, ny, nz = header.counts[0], header.counts[1], header.counts[2]
    i = _interval(knots, 0, nx, point[0])
    j = _interval(knots, nx, ny, point[1])
    k = _interval(knots, nx + ny, nz, point[2])
    node = (i * ny + j - nx) * nz + k - nx - ny
    near = _edge(table, node), _edge(table, node + nz)
    far = _edge(table, node + ny * nz), _edge(table, node + ny * nz + nz)
    low, high = (knots[i], knots[j], knots[k]), (knots[i + 1], knots[j + 1], knots[k + 1])
    return _trilinear(header, point, low, high, (near, far))


@routine
def _cubic_of(table: Array, i: int) -> Vector:
    return table[i, 0], table[i, 1], table[i, 2], table[i, 3]


@routine
def _toroidal(magnet: Magnet, point: Vector) -> FieldValue:
    header, knots = magnet.header[0], magnet.knots
    radius = np.sqrt(point[0] ** 2 + point[1] ** 2)
    if radius < ROUNDING:
        return _uniform(header)
    phase, turn, power = 1 + 0j, complex(point[0] / radius, point[1] / radius), int(header.coils)
    while power:  # exp(inφ), which is much cheaper by squaring than by its angle
        phase, turn, power = phase * turn if power % 2 else phase, turn * turn, power // 2
    ripple = phase.real, phase.imag
    r = radius * (1 + (ripple[0] - 1) / max(header.coils, 1.0) ** 2)
    inside = 1.0, 0.0, 0.0
    for k in range(header.counts[0]):
        edge = header.edges[k, 0], header.edges[k, 1], header.edges[k, 2]
        inside = _softened(inside, edge, r, point[2])
    level = min(max(r, knots[0]), knots[-1])  # a profile has no slope at its ends
    i = _interval(knots, 0, len(knots), level)
    return _toroid(header, point, ripple, inside, level - knots[i], _cubic_of(magnet.table, i))


@routine
def field_at(magnet: Magnet, position: Vector) -> FieldValue:
    """Outside its map or profile, and at a position that is not finite, a field is zero."""
    header = magnet.header[0]
    return _uniform(header) if header.shape == Shape.UNIFORM else _varying(magnet, position)


@subroutine
def _varying(magnet: Magnet, position: Vector) -> FieldValue:
    return _evaluated(magnet, position)


@routine
def field_alone(magnet: Magnet, position: Vector) -> Vector:
    """Faster than `field_at`, since the gradient is never worked out, but slower to compile."""
    header = magnet.header[0]
    return _uniform(header).b if header.shape == Shape.UNIFORM else _evaluated(magnet, position).b


@routine
def _evaluated(magnet: Magnet, position: Vector) -> FieldValue:
    header = magnet.header[0]
    point = to_local(header, position)
    if (
        not np.isfinite(point[0] + point[1] + point[2])
        or distance_outside(header, point) > ROUNDING
    ):
        return _uniform(header)
    if header.shape == Shape.MAP:
        return _mapped(magnet, point)
    if header.shape == Shape.TOROID:
        return _toroidal(magnet, point)
    i = _interval(magnet.knots, 0, header.counts[2], point[2])
    cubic = _cubic_of(magnet.table, i)
    if header.shape == Shape.DIPOLE:
        return _dipole(header, point, magnet.knots[i], cubic)
    return _solenoid(header, point, magnet.knots[i], cubic)


@kernel
def _sample(magnet: Magnet, points: Array, out: Array) -> None:
    for i in range(len(points)):
        b = field_alone(magnet, (points[i, 0], points[i, 1], points[i, 2]))
        out[i, 0], out[i, 1], out[i, 2] = b


def field_values(magnet: Magnet, points: Array) -> Array:
    """The field at points of shape (..., 3)."""
    out = np.empty(np.shape(points))
    if magnet.is_uniform:
        out[...] = magnet.header["b"][0]
    else:
        _sample(magnet, np.array(points, float, order="C").reshape(-1, 3), out.reshape(-1, 3))
    return out
