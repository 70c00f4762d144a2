"""Fits a mass peak as a Gaussian on a linear background, by a binned Poisson likelihood.

Masses count from the known mass, in units of a typical mass error. The five parameters are the
signal and the background's height at the left and right ends, each relative to the number of
entries, and the centre and the σ of the peak.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from trackreco.numerics.arrays import Array, FloatArray

FIT_RANGE = 8.0  # The fit covers this many typical mass errors to either side of the known mass.
BINS = 80  # The bins in that range.
MIN_ENTRIES = 10  # The fewest entries that are fitted.
MIN_GAIN = 9.0  # A peak must lower −2 ln L by this much, from that of the background alone.
MIN_WIDTH = 0.3  # The least σ of the peak, in typical mass errors.
SIGNAL_SIGMAS = 3  # The signal and the background are summed within this many σ of the peak.
CENTRE_STEP = 0.01  # The step for the second derivative by the centre, in typical mass errors.
TINY = 1e-9  # It keeps a logarithm and a quotient finite.
# The starting parameters of the fits with a peak, of which the best is kept, and of that without.
_PEAK_STARTS = [[0.7, 0.3, 0.3, centre, 1.2] for centre in (-2.5, 0.0, 2.5)]
_BACKGROUND_START = [0, 1, 1, 0, 1]


def fit_peak(
    offsets: FloatArray, counts: Array, error: float, window: float = np.inf
) -> dict[str, float] | None:
    """Returns the figures of a mass peak, or None if there is none.

    `counts` says how many candidates lie at each of the `offsets` from the known mass, and `error`
    is their typical mass error. There are no candidates beyond the `window`.
    """
    half_range = min(FIT_RANGE, window / error)
    observed, edges = np.histogram(offsets / error, BINS, (-half_range, half_range), weights=counts)
    if (total := observed.sum()) < MIN_ENTRIES:
        return None
    ramp = (np.arange(BINS) + 0.5) / BINS

    def signal_and_background(parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Returns the expected entries of each kind in each bin."""
        signal, left, right, centre, width = parameters
        background = (left * (1 - ramp) + right * ramp) / BINS
        return total * signal * np.diff(ndtr((edges - centre) / width)), total * background

    def deviance(parameters: FloatArray) -> float:
        """Returns −2 ln L, up to a constant."""
        expected = sum(signal_and_background(parameters)) + TINY
        return float(2 * np.sum(expected - observed * np.log(expected)))

    # These are the bounds of all parameters but the signal.
    bounds = [(0, None), (0, None), (-FIT_RANGE / 2, FIT_RANGE / 2), (MIN_WIDTH, FIT_RANGE / 2)]
    fits = (minimize(deviance, start, bounds=[(0, None), *bounds]) for start in _PEAK_STARTS)
    best = min(fits, key=lambda fit: fit.fun)
    background_only = minimize(deviance, _BACKGROUND_START, bounds=[(0, 0), *bounds])
    if background_only.fun - best.fun < MIN_GAIN:
        return None

    signal, background = signal_and_background(best.x)
    _, _, _, centre, width = best.x
    step = np.array([0, 0, 0, CENTRE_STEP, 0])
    curvature = (deviance(best.x + step) + deviance(best.x - step) - 2 * best.fun) / CENTRE_STEP**2
    is_near = np.abs((edges[1:] + edges[:-1]) / 2 - centre) < SIGNAL_SIGMAS * width
    return {
        "offset": float(centre * error),
        "mass_err": float(error * np.sqrt(2 / max(curvature, TINY))),
        "width": float(width * error),
        "signal": float(signal[is_near].sum()),
        "background": float(background[is_near].sum()),
    }
