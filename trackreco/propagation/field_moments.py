"""Integrates a field along straight lines, in the steps that a track of infinite momentum takes."""

import numpy as np

from trackreco.core.indices import X, Y, Z
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.fields.kinds import Magnet
from trackreco.geometry.fields.step_limits import limit_step
from trackreco.numerics.algebra import difference, norm, normalise
from trackreco.numerics.arrays import FloatArray
from trackreco.numerics.jit import kernel
from trackreco.propagation.parameters import FreeParameters
from trackreco.propagation.stepper import MIN_STEP, STEP_TOLERANCE, adaptive_step

MEAN, MOMENT = range(2)  # The two parts of the result.


@kernel
def _add_moments(magnet: Magnet, starts: FloatArray, ends: FloatArray, moments: FloatArray) -> None:
    """Adds to `moments` what `field_moments` returns, by Simpson's rule in each step."""
    for i in range(len(starts)):
        start = starts[i, X], starts[i, Y], starts[i, Z]
        line = difference((ends[i, X], ends[i, Y], ends[i, Z]), start)
        free, field = FreeParameters(start, normalise(line), 0.0), field_at(magnet, start)
        total, path, length = norm(line), 0.0, np.inf
        while total - path > MIN_STEP**2:
            length = min(length, total - path)
            length = limit_step(magnet, free.position, free.direction, (0.0, 0.0, 0.0), length)
            step = adaptive_step(magnet, free, field, length, STEP_TOLERANCE)
            samples = field.b_field, step.middle_field.b_field, step.end_field.b_field
            for k, b_field in enumerate(samples):
                weight = (4 if k == 1 else 1) * step.length / (6 * total)
                lever = 2 * (path + k * step.length / 2) / total - 1
                for axis in range(3):
                    moments[MEAN, i, axis] += weight * b_field[axis]
                    moments[MOMENT, i, axis] += weight * lever * b_field[axis]
            free, field, length = step.end, step.end_field, step.next_length
            path += step.length


def field_moments(magnet: Magnet, starts: FloatArray, ends: FloatArray) -> FloatArray:
    """Returns the means of B and of (2 f − 1) B along lines, with the shape (2, lines, 3).

    f is the fraction of the way from a row of `starts` to that of `ends`. The first mean tells how
    far a stiff track turns, and the second where it does so. Both are global, and in T.
    """
    moments = np.zeros((2, len(starts), 3))
    _add_moments(magnet, np.ascontiguousarray(starts), np.ascontiguousarray(ends), moments)
    return moments
