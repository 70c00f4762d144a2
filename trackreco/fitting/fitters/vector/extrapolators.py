"""Extrapolators, which cross the gap between two stations in one step. Gorbunov, section 2.2.2.

Each extrapolator is a type without fields, so the vector engine is compiled for just the one that
is used. Its method takes these arguments:

- `slopes` are (tx, ty) = (dx/dz, dy/dz) at the start of the gap.
- `bend` is κ·(q/p)·Δz, in 1/T. Δz is the gap's length, and κ is `CURVATURE_CONSTANT`.
- `b_fields` has three rows: the field at the start, the middle and the end of the gap, in T.

It returns the change of the slopes for each unit of `bend`, twice: the mean over the gap, which
gives the position at the end, and the value at the end.
"""

from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from trackreco.core.indices import X, Y, Z
from trackreco.numerics.algebra import vector
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.autodiff import differentiate

# A term of Gorbunov's series 2.14, as the components (i₁ … iₖ) of the field that it multiplies.
# The first is that of the outermost integral, which acts last along the track.
Term: TypeAlias = tuple[int, ...]

START, MIDDLE, END = range(3)  # The rows of `b_fields`.
# Turns those three values into the coefficients of 1, s and s², where s runs from 0 to 1.
TO_PARABOLA = np.array([[1, 0, 0], [-3, 4, -1], [2, -4, 2]])


def slope_derivative(slopes: Vector, b_field: Vector) -> Vector:
    """Returns (dtx/dz, dty/dz) for κ·q/p = 1. This is the equation of motion, Gorbunov 2.12.

    dtx/dz = √(1 + tx² + ty²) · (tx ty Bx − (1 + tx²) By + ty Bz)
    dty/dz = √(1 + tx² + ty²) · ((1 + ty²) Bx − tx ty By − tx Bz)
    """
    tx, ty = slopes
    force_z = tx * b_field[Y] - ty * b_field[X]  # The z component of (tx, ty, 1) × B.
    force = vector(
        ty * b_field[Z] - b_field[Y] - tx * force_z, b_field[X] - tx * b_field[Z] - ty * force_z
    )
    return force * np.sqrt(1 + slopes @ slopes)


class RungeKutta(NamedTuple):
    """The classical Runge-Kutta method of fourth order.

    The position's four stages are the slopes at which k1 to k4 are taken. With the usual weights
    (1, 2, 2, 1)/6, their mean exceeds the first by `bend` · (k1 + k2 + k3)/6.
    """

    def across(self, slopes: Vector, bend: Real, b_fields: Matrix) -> tuple[Vector, Vector]:
        """Returns the mean and the final change of the slopes, for each unit of `bend`."""
        k1 = slope_derivative(slopes, b_fields[START])
        k2 = slope_derivative(slopes + k1 * (bend / 2), b_fields[MIDDLE])
        k3 = slope_derivative(slopes + k2 * (bend / 2), b_fields[MIDDLE])
        k4 = slope_derivative(slopes + k3 * bend, b_fields[END])
        return (k1 + (k2 + k3)) / 6, (k1 + (k2 + k3) * 2 + k4) / 6


def _coefficient(term: Term, slopes: Vector) -> Vector:
    """Returns the coefficients of a term of Gorbunov 2.14, for tx and for ty.

    The thesis does not print them. Substituting 2.12 into itself gives the recursion

        t(i₁ … iₖ) = ∂t(i₁ … iₖ₋₁)/∂slopes · t(iₖ),

    where t(i) is the derivative of the slopes in a unit field along the axis i.
    """
    in_unit_field = slope_derivative(slopes, np.eye(3)[term[-1]])
    if len(term) == 1:
        return in_unit_field
    _, jacobian = differentiate(lambda t: _coefficient(term[:-1], t), slopes)
    return jacobian @ in_unit_field


def _field_integral(term: Term, parabolas: Matrix) -> Vector:
    """Returns a term's nested integral ∫ B_i₁ … ∫ B_iₖ ds … ds of Gorbunov 2.14.

    The result holds the coefficients of a polynomial in s, the fraction of the gap that has been
    crossed. `parabolas` holds those of the field, with a column for each component.
    """
    inner = _field_integral(term[1:], parabolas) if len(term) > 1 else vector(1.0)
    # This is the parabola times `inner`, so two degrees higher. The array will hold symbols.
    integrand = np.zeros(len(inner) + 2, dtype=object)
    for power, factor in enumerate(parabolas[:, term[0]]):
        integrand[power : power + len(inner)] += inner * factor
    # The integral of sⁿ is sⁿ⁺¹/(n + 1).
    return vector(0.0, integrand / np.arange(1, len(integrand) + 1))


def _analytic_series(
    terms: list[Term], slopes: Vector, bend: Real, b_fields: Matrix
) -> tuple[Vector, Vector]:
    """Sums these terms of Gorbunov 2.14, in a field that is a parabola along the track.

    The terms must be sorted by their order, which is their length k. Each adds bendᵏ times its
    field integral times its coefficient. It returns the mean and the final change of the slopes,
    for each unit of `bend`.
    """
    parabolas = TO_PARABOLA @ b_fields
    total = np.zeros((2, 2))
    for order in range(1, len(terms[-1]) + 1):
        of_order = np.zeros((2, 2))
        for term in (term for term in terms if len(term) == order):
            integral = _field_integral(term, parabolas)
            # From 0 to 1, sⁿ has the mean 1/(n + 1) and ends at 1.
            mean_and_end = vector(integral @ (1 / np.arange(1, len(integral) + 1)), integral.sum())
            of_order = of_order + np.outer(mean_and_end, _coefficient(term, slopes))
        total = total + of_order * bend ** (order - 1)
    mean_change, final_change = total
    return mean_change, final_change


def _terms_up_to(order: int) -> list[Term]:
    """Returns all terms of the series up to this order, the lowest first."""
    return [term for n in range(1, order + 1) for term in product((X, Y, Z), repeat=n)]


class Analytic1(NamedTuple):
    """Gorbunov's analytic formula, to the first order in the field."""

    def across(self, slopes: Vector, bend: Real, b_fields: Matrix) -> tuple[Vector, Vector]:
        """Returns the mean and the final change of the slopes, for each unit of `bend`."""
        return _analytic_series(_terms_up_to(1), slopes, bend, b_fields)


class Analytic2(NamedTuple):
    """Gorbunov's analytic formula, to the second order in the field."""

    def across(self, slopes: Vector, bend: Real, b_fields: Matrix) -> tuple[Vector, Vector]:
        """Returns the mean and the final change of the slopes, for each unit of `bend`."""
        return _analytic_series(_terms_up_to(2), slopes, bend, b_fields)


class Analytic3(NamedTuple):
    """Gorbunov's analytic formula, to the third order in the field."""

    def across(self, slopes: Vector, bend: Real, b_fields: Matrix) -> tuple[Vector, Vector]:
        """Returns the mean and the final change of the slopes, for each unit of `bend`."""
        return _analytic_series(_terms_up_to(3), slopes, bend, b_fields)


class AnalyticLight(NamedTuple):
    """The six terms that matter where the field is mainly along y. Gorbunov, table 2.3."""

    def across(self, slopes: Vector, bend: Real, b_fields: Matrix) -> tuple[Vector, Vector]:
        """Returns the mean and the final change of the slopes, for each unit of `bend`."""
        terms = [*_terms_up_to(1), (Y, Y), (Z, Y), (Y, Y, Y)]
        return _analytic_series(terms, slopes, bend, b_fields)


Extrapolator: TypeAlias = RungeKutta | Analytic1 | Analytic2 | Analytic3 | AnalyticLight
# The extrapolator for each value of the setting `extrapolator`.
EXTRAPOLATORS: dict[str, Extrapolator] = {
    "runge-kutta": RungeKutta(),
    "analytic-1": Analytic1(),
    "analytic-2": Analytic2(),
    "analytic-3": Analytic3(),
    "analytic-light": AnalyticLight(),
    "analytic-central": AnalyticLight(),  # The station table gives it the field of the beam line.
}
