"""The magnetic field and its gradient at a point.

Each kind of field is a function of the position (u, v, w) in the field's own frame. Automatic
differentiation gives the gradient, and both are then rotated into the global frame. The models of
a dipole, a solenoid and a toroid extend a one-dimensional profile into a field without divergence.
The field of a coil has a closed form, which `coils.py` gives with its derivatives.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import U, V, W, X, Y, Z
from trackreco.geometry.fields.coils import MIN_AXIS_DISTANCE, AxialField, coil_field
from trackreco.geometry.fields.kinds import FieldHeader, FieldKind, Magnet
from trackreco.geometry.surfaces.planes import EDGE_DISTANCE, EDGE_NORMAL, to_local
from trackreco.numerics.algebra import maximum, vector, where
from trackreco.numerics.arrays import FloatArray, Matrix, Real, Vector
from trackreco.numerics.autodiff import differentiate, variation
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import kernel, routine, subroutine

# [mm] A point this close to a face of a map is inside it, and one this close to an axis is on it.
POSITION_ROUNDING = 1e-9
MIN_RADIUS = (
    1e-7  # [mm] A cylindrical map is evaluated no nearer to its axis, where φ is undefined.
)
_U_AND_V = slice(U, W)  # The part of a point that is transverse to the w axis.


class FieldValue(NamedTuple):
    """The magnetic field at one point, in the global frame."""

    b_field: Vector  # [T] The field B.
    gradient: Matrix  # [T/mm] Its derivatives ∂Bᵢ/∂xⱼ.


@formula
def _uniform_field(header: FieldHeader) -> FieldValue:
    """Returns the uniform part of a field, which is zero unless the whole field is uniform."""
    return FieldValue(header.b_field, np.zeros((3, 3)))


def _in_global_frame(header: FieldHeader, b_field: Vector, gradient: Matrix) -> FieldValue:
    """Rotates a field and its gradient from the field's own frame into the global one."""
    return FieldValue(header.axes.T @ b_field, header.axes.T @ gradient @ header.axes)


def _evaluate_cubic(c: Vector, x: Real) -> tuple[Real, Real, Real]:
    """Returns c₀ + c₁ x + c₂ x² + c₃ x³ and its first two derivatives."""
    value = c[0] + x * (c[1] + x * (c[2] + x * c[3]))
    return value, c[1] + x * (2 * c[2] + 3 * x * c[3]), 2 * c[2] + 6 * x * c[3]


@formula
def _dipole_field(header: FieldHeader, point: Vector, knot: Real, cubic: Vector) -> FieldValue:
    """Returns the field of a dipole, whose profile f(w) is the `cubic` in w − `knot`.

    In the mid-plane v = 0 the field is f(w) g(u) along v, with g = 1 / (1 + u²/width²). It is
    continued to second order in v, in such a way that it has no divergence:

        B = (v f g',  f g − (v²/2) (f g'' + f'' g),  v f' g).
    """

    def field(x: Vector) -> Vector:
        u, v, w = x
        f, df, ddf = _evaluate_cubic(cubic, w - knot)
        k = header.inverse_width**2
        g = 1 / (1 + k * u**2)
        # g' = −2 k u g², and g'' = k g² (8 k u² g − 2), in which k u² g = 1 − g.
        dg, ddg = -2 * k * u * g**2, k * g**2 * (6 - 8 * g)
        return vector(v * f * dg, f * g - v**2 / 2 * (f * ddg + ddf * g), v * df * g)

    return _in_global_frame(header, *differentiate(field, point))


@formula
def _solenoid_field(header: FieldHeader, point: Vector, knot: Real, cubic: Vector) -> FieldValue:
    """Returns the field of a solenoid, whose profile f(w) is the `cubic` in w − `knot`.

    It is B = (−u f'/2, −v f'/2, f): the radial field cancels the divergence of the axial one.
    """

    def field(x: Vector) -> Vector:
        u, v, w = x
        f, df, _ = _evaluate_cubic(cubic, w - knot)
        return vector(-u / 2 * df, -v / 2 * df, f)

    return _in_global_frame(header, *differentiate(field, point))


@formula
def _axial_field(header: FieldHeader, point: Vector, field: AxialField) -> FieldValue:
    """Returns a field that is the same all around the w axis, from its polar components.

    With f = B_r/r and the transverse position x, the transverse field is f x. Its gradient is
    f I + (∂B_r/∂r − f) x xᵀ / r², in which ∂B_r/∂r − f = −2 f − ∂B_w/∂w vanishes on the axis.
    """
    x, f = point[_U_AND_V], field.radial_over_r
    r2 = maximum(x @ x, (MIN_AXIS_DISTANCE * header.high[U]) ** 2)
    transverse = np.eye(2) * f - np.outer(x, x) * ((2 * f + field.axial_slope) / r2)
    mixed = x * field.radial_slope_over_r
    gradient = np.array([*np.c_[transverse, mixed], vector(mixed, field.axial_slope)])
    return _in_global_frame(header, vector(x * f, field.axial), gradient)


@formula
def _apply_fringe(envelope: Vector, edge: Vector, r: Real, w: Real) -> Vector:
    """Multiplies a toroid's envelope by the soft step at one more edge of its outline.

    `envelope` and the result are (e, ∂e/∂r, ∂e/∂w), where e is the share of the full field. At the
    depth d inside the edge, in units of the fringe, the step is (1 + d / √(1 + d²)) / 2. `edge` is
    a row of `FieldHeader.edges`.
    """

    def product(r_and_w: Vector) -> Vector:
        depth = edge[EDGE_DISTANCE] - edge[EDGE_NORMAL] @ r_and_w
        step = (1 + depth / np.sqrt(1 + depth**2)) / 2
        # The envelope so far, to first order about this point, is e + ∂e/∂r δr + ∂e/∂w δw.
        return vector((envelope[0] + envelope[1:] @ variation(r_and_w)) * step)

    return vector(*differentiate(product, vector(r, w)))


@formula
def _toroid_field(
    header: FieldHeader,
    point: Vector,
    ripple: Vector,
    envelope: Vector,
    past_knot: Real,
    cubic: Vector,
) -> FieldValue:
    """Returns the field of a toroid, B = f(r, w) ŵ × ∇r, which has no divergence.

    In the polar coordinates ρ and φ about the w axis, and for n coils,

        r = ρ (1 + (cos nφ − 1) / n²),    ŵ × ∇r = (r/ρ) φ̂ + (sin nφ / n) ρ̂.

    The field follows the lines of constant r, which are straight between the coils. Without coils
    they are circles. Its strength f is the profile, times the envelope, times r² / (r² + fringe²)
    so that it vanishes on the axis.

    Three inputs need loops, so the caller gives their values at the point: `ripple` is
    (cos nφ, sin nφ), `envelope` is (e, ∂e/∂r, ∂e/∂w) from `_apply_fringe`, and `past_knot` is the
    distance of r from the knot of the profile's `cubic`. For the gradient, their first-order
    changes are added here. `variation(x)` is δx: the derivatives of x, with the value zero.

        δφ = (u δv − v δu) / ρ²,    δ cos nφ = −n δφ sin nφ,    δ sin nφ = n δφ cos nφ.
    """
    n = header.coils
    inverse_n = where(n > 0, 1 / n, 0.0)

    def field(x: Vector) -> Vector:
        rho2 = x[_U_AND_V] @ x[_U_AND_V]
        rho2_dphi = variation(x[V]) * point[U] - variation(x[U]) * point[V]
        n_dphi = rho2_dphi * (n / (point[_U_AND_V] @ point[_U_AND_V]))
        cosine, sine = ripple[0] - ripple[1] * n_dphi, ripple[1] + ripple[0] * n_dphi
        r_over_rho = 1 + (cosine - 1) * inverse_n**2
        dr, dw = variation(np.sqrt(rho2) * r_over_rho), variation(x[W])
        profile = _evaluate_cubic(cubic, past_knot + dr)[0]
        strength = profile * (envelope[0] + envelope[1:] @ vector(dr, dw))
        r2 = rho2 * r_over_rho**2
        strength = strength * r2 / (r2 + header.inverse_fringe**-2)
        # These are ρ φ̂ and ρ ρ̂.
        azimuthal, radial = vector(-x[V], x[U], 0.0), vector(x[U], x[V], 0.0)
        return (azimuthal * r_over_rho + radial * (sine * inverse_n)) * (strength / np.sqrt(rho2))

    return _in_global_frame(header, *differentiate(field, point))


@formula
def _trilinear_field(
    header: FieldHeader, point: Vector, low: Vector, high: Vector, corner_fields: Matrix
) -> FieldValue:
    """Interpolates the field in the cell of a map that reaches from `low` to `high`.

    `corner_fields` has the shape (2, 2, 2, 3), and holds B at the cell's eight corners. Its first
    three indices choose the low or the high side along x, y and z.
    """

    def field(x: Vector) -> Vector:
        return _interpolate(corner_fields, (x - low) / (high - low))

    return _in_global_frame(header, *differentiate(field, point))


@formula
def _cylindrical_field(
    header: FieldHeader, point: Vector, phi: Real, low: Vector, high: Vector, corner_fields: Matrix
) -> FieldValue:
    """Interpolates the field in the cell of a cylindrical map, as `_trilinear_field` does.

    `low` and `high` are in r, φ and w, and `phi` is that of the point, which must be off the axis.
    For the gradient, its change δφ = (u δv − v δu) / r² is added here.
    """
    is_polar = header.has_polar_components

    def field(x: Vector) -> Vector:
        r = np.sqrt(x[_U_AND_V] @ x[_U_AND_V])
        r2_dphi = variation(x[V]) * point[U] - variation(x[U]) * point[V]
        on_grid = vector(r, phi + r2_dphi / (point[_U_AND_V] @ point[_U_AND_V]), x[W])
        b = _interpolate(corner_fields, (on_grid - low) / (high - low))
        # Polar components are turned by φ, and Cartesian ones by 0.
        cosine, sine = 1 + is_polar * (x[U] / r - 1), is_polar * x[V] / r
        return vector(cosine * b[0] - sine * b[1], sine * b[0] + cosine * b[1], b[2])

    return _in_global_frame(header, *differentiate(field, point))


def _interpolate(corner_fields: Matrix, fractions: Vector) -> Vector:
    """Returns the field at a point that lies these fractions of the way across a cell."""
    values = corner_fields
    for fraction in fractions:  # Each turn interpolates along one axis.
        values = values[0] + (values[1] - values[0]) * fraction
    return values


@formula
def distance_outside_field(header: FieldHeader, point: Vector) -> Real:
    """Returns a lower bound on the distance from a point to the box that holds the field.

    The point is in the field's own frame. The result is negative inside the box.
    """
    beyond = [maximum(low - x, x - high) for low, x, high in zip(header.low, point, header.high)]
    return maximum(maximum(beyond[U], beyond[V]), beyond[W])


@routine
def find_interval(knots: FloatArray, first: int, count: int, x: float) -> int:
    """Returns the index of the knot that starts the interval of x, among `count` from `first` on.

    Those knots must increase, and be at least two. The result indexes all of `knots`. An x outside
    them gets the nearest interval. The search is linear, from a guess that suits an even grid.
    """
    last_interval = first + count - 2
    guess = int((x - knots[first]) / (knots[last_interval + 1] - knots[first]) * (count - 1))
    i = min(max(first + guess, first), last_interval)
    while i > first and x < knots[i]:
        i -= 1
    while i < last_interval and x > knots[i + 1]:
        i += 1
    return i


@routine
def _cell_edge_fields(table: FloatArray, row: int) -> Matrix:
    """Returns B at one grid point of a map and at the next, which is its neighbour along z."""
    return (
        (table[row, X], table[row, Y], table[row, Z]),
        (table[row + 1, X], table[row + 1, Y], table[row + 1, Z]),
    )


@routine
def _map_cell(magnet: Magnet, point: Vector) -> tuple[Vector, Vector, Matrix]:
    """Returns the lowest and the highest corner of the cell around a point, and B at all eight.

    The point is in the coordinates of the map's grid, which are called x, y and z here.
    """
    header, knots, table = magnet.header[0], magnet.knots, magnet.table
    nx, ny, nz = header.knot_counts[X], header.knot_counts[Y], header.knot_counts[Z]
    # These index `knots`, in which those of y start at nx, and those of z at nx + ny.
    i = find_interval(knots, 0, nx, point[X])
    j = find_interval(knots, nx, ny, point[Y])
    k = find_interval(knots, nx + ny, nz, point[Z])
    # The cell's lowest corner is the grid point (i, j − nx, k − nx − ny). In `table`, the next
    # point along z is 1 row on, that along y is nz rows on, and that along x is ny nz rows on.
    row = (i * ny + j - nx) * nz + k - nx - ny
    at_low_x = _cell_edge_fields(table, row), _cell_edge_fields(table, row + nz)
    at_high_x = (
        _cell_edge_fields(table, row + ny * nz),
        _cell_edge_fields(table, row + ny * nz + nz),
    )
    low, high = (knots[i], knots[j], knots[k]), (knots[i + 1], knots[j + 1], knots[k + 1])
    return low, high, (at_low_x, at_high_x)


@subroutine
def _cylindrical_field_at(magnet: Magnet, point: Vector) -> FieldValue:
    """Returns the field of a map in r, φ and w, at a point in its own frame."""
    header, knots = magnet.header[0], magnet.knots
    r = np.sqrt(point[U] ** 2 + point[V] ** 2)
    if r < MIN_RADIUS:
        r, point = MIN_RADIUS, (MIN_RADIUS, 0.0, point[W])
    radii, angles = header.knot_counts[U], header.knot_counts[V]
    first_phi, last_phi = knots[radii], knots[radii + angles - 1]
    phi = (np.arctan2(point[V], point[U]) - first_phi + POSITION_ROUNDING) % (2 * np.pi)
    phi += first_phi - POSITION_ROUNDING
    is_beyond = max(knots[0] - r, r - knots[radii - 1], phi - last_phi) > POSITION_ROUNDING
    if is_beyond:
        return _uniform_field(header)  # It is zero.
    low, high, corner_fields = _map_cell(magnet, (r, phi, point[W]))
    return _cylindrical_field(header, point, phi, low, high, corner_fields)


@subroutine
def _coil_field_at(magnet: Magnet, point: Vector) -> FieldValue:
    """Returns the field of a coil at a point in its own frame."""
    header, r = magnet.header[0], np.sqrt(point[U] ** 2 + point[V] ** 2)
    field = coil_field(header.high[U], header.high[W], magnet.table[0, 0], r, point[W])
    return _axial_field(header, point, field)


@routine
def _cubic_of(table: FloatArray, interval: int) -> Vector:
    """Returns the four coefficients of a profile's spline in one interval."""
    return table[interval, 0], table[interval, 1], table[interval, 2], table[interval, 3]


@routine
def _toroid_field_at(magnet: Magnet, point: Vector) -> FieldValue:
    """Returns the field of a toroid at a point in its own frame. `_toroid_field` has the model."""
    header, knots = magnet.header[0], magnet.knots
    rho = np.sqrt(point[U] ** 2 + point[V] ** 2)
    if rho < POSITION_ROUNDING:
        return _uniform_field(header)  # It is zero.
    # The phase exp(inφ) is much cheaper by repeated squaring than from the angle. Each turn
    # takes the lowest binary digit of `power`, and keeps phase × factor^power equal to exp(inφ).
    phase, factor, power = 1 + 0j, complex(point[U] / rho, point[V] / rho), int(header.coils)
    while power != 0:
        phase, factor, power = phase * factor if power % 2 else phase, factor * factor, power // 2
    ripple = phase.real, phase.imag
    # Without coils the numerator is 0, and `max` avoids 0/0.
    r = rho * (1 + (ripple[0] - 1) / max(header.coils, 1.0) ** 2)
    envelope = 1.0, 0.0, 0.0  # (e, ∂e/∂r, ∂e/∂w) of the full field, before any edge.
    for k in range(header.edge_count):
        edge = header.edges[k, 0], header.edges[k, 1], header.edges[k, 2]
        envelope = _apply_fringe(envelope, edge, r, point[W])
    # The profile is constant beyond its ends. It has no slope there, so the gradient is right too.
    clamped_r = min(max(r, knots[0]), knots[-1])
    i = find_interval(knots, 0, len(knots), clamped_r)
    past_knot = clamped_r - knots[i]
    return _toroid_field(header, point, ripple, envelope, past_knot, _cubic_of(magnet.table, i))


@routine
def field_at(magnet: Magnet, position: Vector) -> FieldValue:
    """Returns the field and its gradient at a global position.

    A map is zero outside its grid, and a dipole or a solenoid beyond the ends of its profile. Any
    field that is not uniform is zero at a position that is not finite.
    """
    header = magnet.header[0]
    if header.kind == FieldKind.UNIFORM:
        return _uniform_field(header)
    return _call_varying_field(magnet, position)


@subroutine
def _call_varying_field(magnet: Magnet, position: Vector) -> FieldValue:
    """Returns `_varying_field`, from one copy of its code that all callers share."""
    return _varying_field(magnet, position)


@routine
def field_without_gradient(magnet: Magnet, position: Vector) -> Vector:
    """Returns the field at a global position, without its gradient.

    Its code is copied into the caller, where the compiler drops the gradient. So it runs faster
    than `field_at`, but is slower to compile.
    """
    header = magnet.header[0]
    if header.kind == FieldKind.UNIFORM:
        return _uniform_field(header).b_field
    return _varying_field(magnet, position).b_field


@routine
def _varying_field(magnet: Magnet, position: Vector) -> FieldValue:
    """Returns the value at a global position of a field that is not uniform."""
    header = magnet.header[0]
    point = to_local(header, position)
    if not np.isfinite(point[U] + point[V] + point[W]):
        return _uniform_field(header)  # It is zero.
    if header.kind == FieldKind.COIL:
        return _coil_field_at(magnet, point)
    if distance_outside_field(header, point) > POSITION_ROUNDING:
        return _uniform_field(header)
    if header.kind == FieldKind.MAP:
        low, high, corner_fields = _map_cell(magnet, point)
        return _trilinear_field(header, point, low, high, corner_fields)
    if header.kind == FieldKind.CYLINDRICAL_MAP:
        return _cylindrical_field_at(magnet, point)
    if header.kind == FieldKind.TOROID:
        return _toroid_field_at(magnet, point)
    # A dipole and a solenoid have a profile along w.
    i = find_interval(magnet.knots, 0, header.knot_counts[W], point[W])
    cubic = _cubic_of(magnet.table, i)
    if header.kind == FieldKind.DIPOLE:
        return _dipole_field(header, point, magnet.knots[i], cubic)
    return _solenoid_field(header, point, magnet.knots[i], cubic)


@kernel
def _fill_field_values(magnet: Magnet, points: FloatArray, b_fields: FloatArray) -> None:
    """Writes the field at each row of `points` to that row of `b_fields`."""
    for i in range(len(points)):
        b_field = field_without_gradient(magnet, (points[i, X], points[i, Y], points[i, Z]))
        b_fields[i, X], b_fields[i, Y], b_fields[i, Z] = b_field


def field_values(magnet: Magnet, points: FloatArray) -> FloatArray:
    """Returns the field in T at global points of shape (..., 3)."""
    b_fields = np.empty(np.shape(points))
    if magnet.is_uniform:
        b_fields[...] = magnet.header["b_field"][0]
    else:
        rows = np.array(points, float, order="C").reshape(-1, 3)
        _fill_field_values(magnet, rows, b_fields.reshape(-1, 3))
    return b_fields
