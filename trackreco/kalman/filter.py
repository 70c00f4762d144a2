"""A Kalman filter that needs no starting covariance (de Jong's diffuse filter).

The true start differs from the seed by an unknown δ. The filter runs as if δ were zero, from a
covariance of zero, and carries along how its state would move with δ. Each measurement then adds
to the normal equations of δ, and solving them gives the start and its covariance. Nothing large
is ever subtracted, so float32 survives, and the seed is never counted as data.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, invert, sandwich, symmetric
from trackreco.formula import formula
from trackreco.kalman.information import Parabola


class Filter(NamedTuple):
    state: Vector  # for δ = 0
    covariance: Matrix  # for a known δ
    sensitivity: Matrix  # ∂state/∂δ
    information: Matrix  # χ²(δ) = chi2 − 2 pull·δ + δ·information·δ
    pull: Vector
    chi2: Real


class Innovation(NamedTuple):
    """What one measurement did. The smoother undoes it from these."""

    residual: Real  # for δ = 0
    weight: Real  # 1 over the residual's variance
    gain: Vector
    response: Vector  # ∂prediction/∂δ


class Solution(NamedTuple):
    shift: Vector  # δ
    covariance: Matrix
    chi2: Real
    significance: Real  # δ·information·δ: how far off the seed was, in σ²
    margin: Real  # how far the normal equations are from singular


@formula
def start(seed: Vector) -> Filter:
    size = len(seed)
    nothing = np.zeros((size, size))
    return Filter(seed, nothing, np.eye(size), nothing, np.zeros(size), 0.0)


@formula
def predict(f: Filter, state: Vector, jacobian: Matrix, noise: Matrix) -> Filter:
    """Gorbunov 1.10. The caller moves the state, and so chooses where to linearise."""
    return f._replace(
        state=state,
        covariance=symmetric(sandwich(jacobian, f.covariance) + noise),
        sensitivity=jacobian @ f.sensitivity,
    )


@formula
def update(f: Filter, row: Vector, value: Real, weight: Real) -> tuple[Filter, Innovation]:
    """Gorbunov 1.11, for a measurement of row·state with variance 1/weight. Weight 0 skips it."""
    spread = symmetric(f.covariance) @ row
    weight = weight / (1 + weight * (row @ spread))
    residual, gain, response = value - row @ f.state, spread * weight, row @ f.sensitivity
    weighted = response * weight
    updated = Filter(
        f.state + gain * residual,
        symmetric(f.covariance - np.outer(gain, spread)),
        f.sensitivity - np.outer(gain, response),
        symmetric(f.information + np.outer(weighted, response)),
        f.pull + weighted * residual,
        f.chi2 + weight * residual * residual,
    )
    return updated, Innovation(residual, weight, gain, response)


@formula
def solve(f: Filter | Parabola, free: Vector) -> Solution:
    """The best δ. Its elements for which `free` is 0 stay zero, with no variance."""
    mask = np.outer(free, free)
    inverse, margin = invert(f.information * mask + np.diag(1 - free))
    covariance = symmetric(inverse * mask)
    shift = covariance @ f.pull
    significance = shift @ f.pull
    return Solution(shift, covariance, f.chi2 - significance, significance, margin)
