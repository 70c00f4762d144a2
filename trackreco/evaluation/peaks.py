"""The fit of a mass peak: a Gaussian on a straight background."""

from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from trackreco.jit import Array

WINDOW = 8.0  # typical mass errors, to either side of the known mass
BINS = 80
FEWEST_ENTRIES = 10
LEAST_GAIN = 9.0  # in −2 ln L over the background alone; with less, there is no peak


def fit_peak(
    offsets: Array, counts: Array, error: float, window: float = np.inf
) -> dict[str, Any] | None:
    """From how often candidates lie at each offset from the known mass. None without a peak.

    There are none beyond the `window`.
    """
    reach = min(WINDOW, window / error)
    seen, edges = np.histogram(offsets / error, BINS, (-reach, reach), weights=counts)
    if (total := seen.sum()) < FEWEST_ENTRIES:
        return None
    rising = (np.arange(BINS) + 0.5) / BINS

    def parts(p: Array) -> tuple[Array, Array]:
        signal, left, right, centre, width = p
        background = (left * (1 - rising) + right * rising) / BINS
        return total * signal * np.diff(ndtr((edges - centre) / width)), total * background

    def deviance(p: Array) -> float:
        expected = sum(parts(p)) + 1e-9
        return float(2 * np.sum(expected - seen * np.log(expected)))

    rest = [(0, None), (0, None), (-WINDOW / 2, WINDOW / 2), (0.3, WINDOW / 2)]
    starts = [[0.7, 0.3, 0.3, centre, 1.2] for centre in (-2.5, 0.0, 2.5)]
    best = min(
        (minimize(deviance, p, bounds=[(0, None), *rest]) for p in starts), key=lambda fit: fit.fun
    )
    flat = minimize(deviance, [0, 1, 1, 0, 1], bounds=[(0, 0), *rest])
    if flat.fun - best.fun < LEAST_GAIN:
        return None
    signal, background = parts(best.x)
    _, _, _, centre, width = best.x
    nudge = np.array([0, 0, 0, 0.01, 0])
    curvature = (deviance(best.x + nudge) + deviance(best.x - nudge) - 2 * best.fun) / nudge[3] ** 2
    near = np.abs((edges[1:] + edges[:-1]) / 2 - centre) < 3 * width
    return {
        "offset": float(centre * error),
        "mass_err": float(error * np.sqrt(2 / max(curvature, 1e-9))),
        "width": float(width * error),
        "signal": float(signal[near].sum()),
        "background": float(background[near].sum()),
    }
