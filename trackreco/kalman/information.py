"""The information filter, which runs backward and so ends with the first state.

It holds the χ² of all later measurements as a parabola in δ, the offset of the state from a
reference. It starts from nothing, so no seed counts as data, and it is cheap where the reference
goes through the measurements. `filter.solve` finds its minimum.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, sandwich, symmetric


class Parabola(NamedTuple):
    information: Matrix  # χ²(δ) = chi2 − 2 pull·δ + δ·information·δ
    pull: Vector
    chi2: Real


def flat(size: int) -> Parabola:
    return Parabola(np.zeros((size, size)), np.zeros(size), 0.0)


def measured(p: Parabola, row: Vector, weight: Real) -> Parabola:
    """For a measurement that row·δ is zero."""
    return p._replace(information=symmetric(p.information + np.outer(row * weight, row)))


def before_shift(p: Parabola, shift: Vector) -> Parabola:
    """Before δ becomes δ + shift."""
    pull = p.pull - symmetric(p.information) @ shift
    return Parabola(p.information, pull, p.chi2 - shift @ (p.pull + pull))


def before_step(p: Parabola, jacobian: Matrix) -> Parabola:
    """Before δ becomes jacobian·δ."""
    return Parabola(sandwich(jacobian.T, p.information), p.pull @ jacobian, p.chi2)


def before_kick(p: Parabola, way: Vector, variance: Real) -> tuple[Parabola, Real]:
    """Before a random multiple of `way` adds to δ. And by what factor that loosens it there."""
    grip, force = symmetric(p.information) @ way, p.pull @ way
    factor = 1 + variance * (way @ grip)
    give = variance / factor
    loosened = Parabola(
        symmetric(p.information - np.outer(grip * give, grip)),
        p.pull - grip * give * force,
        p.chi2 - force * give * force,
    )
    return loosened, factor
