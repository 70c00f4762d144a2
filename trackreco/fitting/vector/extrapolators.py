"""Ways to cross the gap between two stations in one step. Gorbunov 2.2.2.

Each is a type without fields, so the vector engine is compiled for just the one that is used.
Its `across` takes the slopes, `bend` = κ·q/p·Δz, and the field at the gap's start, middle and end.
It returns by how much the slopes change for each unit of `bend`: on average, and in the end.
"""

from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, vector
from trackreco.duals import differentiate

X, Y, Z = range(3)
Term: TypeAlias = tuple[int, ...]  # the components of the field that act, the latest first


def slope_change(slopes: Vector, b: Vector) -> Vector:
    """d²x/dz² and d²y/dz², for κ·q/p = 1. Equation 2.12."""
    tx, ty = slopes
    along = tx * b[Y] - ty * b[X]
    force = vector(ty * b[Z] - b[Y] - tx * along, b[X] - tx * b[Z] - ty * along)
    return force * np.sqrt(1 + slopes @ slopes)


class RungeKutta(NamedTuple):
    def across(self, slopes: Vector, bend: Real, fields: Matrix) -> tuple[Vector, Vector]:
        k1 = slope_change(slopes, fields[0])
        k2 = slope_change(slopes + k1 * (bend / 2), fields[1])
        k3 = slope_change(slopes + k2 * (bend / 2), fields[1])
        k4 = slope_change(slopes + k3 * bend, fields[2])
        return (k1 + (k2 + k3)) / 6, (k1 + (k2 + k3) * 2 + k4) / 6


def _coefficient(term: Term, slopes: Vector) -> Vector:
    """Substituting 2.12 into itself differentiates a term along the push of each earlier field."""
    push = slope_change(slopes, np.eye(3)[term[-1]])
    if len(term) == 1:
        return push
    return differentiate(lambda t: _coefficient(term[:-1], t), slopes)[1] @ push


def _integral(term: Term, parabolas: Matrix) -> Vector:
    """The nested field integral of 2.14, as a polynomial in the share of the gap."""
    inner = _integral(term[1:], parabolas) if len(term) > 1 else vector(1.0)
    integrand = np.zeros(len(inner) + 2, dtype=object)
    for power, factor in enumerate(parabolas[:, term[0]]):
        integrand[power : power + len(inner)] += inner * factor
    return vector(0.0, integrand / np.arange(1, len(integrand) + 1))


def _series(terms: list[Term], slopes: Vector, bend: Real, fields: Matrix) -> tuple[Vector, Vector]:
    """Equation 2.14, in a field that is a parabola along the track."""
    parabolas = np.array([[1, 0, 0], [-3, 4, -1], [2, -4, 2]]) @ fields
    total = np.zeros((2, 2))
    for order in range(1, len(terms[-1]) + 1):
        sums = np.zeros((2, 2))
        for term in (term for term in terms if len(term) == order):
            integral = _integral(term, parabolas)
            moments = vector(integral @ (1 / np.arange(1, len(integral) + 1)), integral.sum())
            sums = sums + np.outer(moments, _coefficient(term, slopes))
        total = total + sums * bend ** (order - 1)
    return total[0], total[1]


def _up_to(order: int) -> list[Term]:
    return [term for n in range(1, order + 1) for term in product((X, Y, Z), repeat=n)]


class Order1(NamedTuple):
    def across(self, slopes: Vector, bend: Real, fields: Matrix) -> tuple[Vector, Vector]:
        return _series(_up_to(1), slopes, bend, fields)


class Order2(NamedTuple):
    def across(self, slopes: Vector, bend: Real, fields: Matrix) -> tuple[Vector, Vector]:
        return _series(_up_to(2), slopes, bend, fields)


class Order3(NamedTuple):
    def across(self, slopes: Vector, bend: Real, fields: Matrix) -> tuple[Vector, Vector]:
        return _series(_up_to(3), slopes, bend, fields)


class Light(NamedTuple):
    """The six terms that matter where the field is mainly along y."""

    def across(self, slopes: Vector, bend: Real, fields: Matrix) -> tuple[Vector, Vector]:
        return _series([*_up_to(1), (Y, Y), (Z, Y), (Y, Y, Y)], slopes, bend, fields)


Extrapolator: TypeAlias = RungeKutta | Order1 | Order2 | Order3 | Light
EXTRAPOLATORS: dict[str, Extrapolator] = {
    "runge-kutta": RungeKutta(),
    "analytic-1": Order1(),
    "analytic-2": Order2(),
    "analytic-3": Order3(),
    "analytic-light": Light(),
    "analytic-central": Light(),  # in the field of the beam line
}
