"""The field of a real solenoid: a thin cylindrical sheet of current, of finite length.

The closed form is exact everywhere, so it has no divergence, and no curl off the sheet. It is the
difference of two half-infinite sheets, which end where the coil does. For the radius a, and for a
point at the radius r and the height h over such an end, let

    D = (a + r)² + h²,    d = (a − r)² + h²,    k = √(d/D),    γ = (a − r) / (a + r).

In units of μ₀ n I / π, for n turns per length that carry the current I, the end then gives

    B_r = a C(k, 1, 1, −1) / √D,    B_w = a h C(k, γ², 1, γ) / ((a + r) √D),

where C is Bulirsch's complete elliptic integral.
"""

from typing import NamedTuple

import numpy as np

from trackreco.numerics.jit import routine

# The arithmetic and the geometric mean converge quadratically, so C has the square of this error.
MEAN_TOLERANCE = 1e-7
MIN_AXIS_DISTANCE = 1e-6  # [radii] The formulas divide by r, so they get none that is smaller.
# [radii] Nor are they evaluated nearer to the sheet, where B_w jumps. At its rims, B_r is infinite.
MIN_SHEET_DISTANCE = 1e-10


class AxialField(NamedTuple):
    """A field without divergence and curl, which is the same all around the w axis.

    Those conditions give the other derivatives: ∂B_w/∂r = ∂B_r/∂w, and
    ∂B_r/∂r = −B_r/r − ∂B_w/∂w.
    """

    radial_over_r: float  # B_r / r, which is finite on the axis.
    axial: float  # B_w.
    radial_slope_over_r: float  # (∂B_r/∂w) / r.
    axial_slope: float  # ∂B_w/∂w.


@routine
def _elliptic_integral(k: float, root_p: float, c: float, s: float) -> float:
    """Returns Bulirsch's C(k, p, c, s) for k > 0 and p = `root_p`² > 0. From 0 to π/2, it is

        ∫ (c cos² φ + s sin² φ) / ((cos² φ + p sin² φ) √(cos² φ + k² sin² φ)) dφ.

    Each of Gauss's transformations keeps the integral, and replaces 1 and k by twice their
    arithmetic and geometric means. Once those are equal, the integral is elementary.
    """
    arithmetic, geometric, s = 1.0, k, s / root_p
    while True:
        product = arithmetic * geometric
        ratio = product / root_p
        c, s, root_p = c + s / root_p, 2 * (s + c * ratio), root_p + ratio
        is_converged = not abs(arithmetic - geometric) > MEAN_TOLERANCE * arithmetic  # Or NaN.
        arithmetic += geometric
        if is_converged:
            return np.pi / 2 * (s + c * arithmetic) / (arithmetic * (arithmetic + root_p))
        geometric = 2 * np.sqrt(product)


@routine
def _field_of_end(r: float, h: float) -> AxialField:
    """Returns what one end gives at the radius r and the height h over it, for a radius of 1.

    The derivatives by h are the field of one loop of current there. With the complete elliptic
    integrals K and E of the first and second kind, they are

        ∂B_r/∂h = h ((1 + r² + h²) E/d − K) / (2 r √D),
        ∂B_w/∂h = ((1 − r² − h²) E/d + K) / (2 √D).
    """
    inside = np.copysign(max(abs(1 - r), MIN_SHEET_DISTANCE), 1 - r)
    far2, near2, gamma = (1 + r) ** 2 + h * h, inside * inside + h * h, inside / (1 + r)
    k, far = np.sqrt(near2 / far2), np.sqrt(far2)
    of_cosine, of_sine = _elliptic_integral(k, 1.0, 1.0, 0.0), _elliptic_integral(k, 1.0, 0.0, 1.0)
    first_kind, second_kind = of_cosine + of_sine, of_cosine + k * k * of_sine
    return AxialField(
        (of_cosine - of_sine) / (r * far),
        h * _elliptic_integral(k, abs(gamma), 1.0, gamma) / ((1 + r) * far),
        h * ((1 + r * r + h * h) * second_kind / near2 - first_kind) / (2 * r * r * far),
        ((1 - r * r - h * h) * second_kind / near2 + first_kind) / (2 * far),
    )


@routine
def coil_field(radius: float, half_length: float, b: float, r: float, w: float) -> AxialField:
    """Returns the field of a coil, in T and mm, at the radius r and at w from its centre.

    `b` is the field at the centre, which is μ₀ n I times the cosine of the angle to a rim.
    """
    r = max(r / radius, MIN_AXIS_DISTANCE)
    low = _field_of_end(r, (w + half_length) / radius)
    high = _field_of_end(r, (w - half_length) / radius)
    unit = b * np.sqrt(1 + (radius / half_length) ** 2) / np.pi
    return AxialField(
        (low.radial_over_r - high.radial_over_r) * unit / radius,
        (low.axial - high.axial) * unit,
        (low.radial_slope_over_r - high.radial_slope_over_r) * unit / radius**2,
        (low.axial_slope - high.axial_slope) * unit / radius,
    )
