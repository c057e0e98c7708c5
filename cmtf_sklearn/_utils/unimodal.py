"""The least-squares fit of sequences that rise and then fall, and are not negative."""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import isotonic_regression

from .algebra import TINY
from .support import Array

# The peak is tried at the highest mean of so many neighbours. An exact search needs the
# error of every prefix, which SciPy does not give, and which would be slow in Python.
_WIDTHS = 1, 5, 25


def unimodal_regression(
    values: Array, lengths: Array, weights: Array | None = None
) -> Array:
    """Return the fit of several sequences of some `lengths`, which lie end to end."""
    starts, places = np.cumsum(lengths) - lengths, np.arange(len(values))
    sequences = np.arange(len(lengths)).repeat(lengths)
    weights = np.ones(len(values)) if weights is None else weights
    best, least, tried = values, np.full(len(lengths), np.inf), np.zeros(0, int)
    for width in _WIDTHS:
        means = uniform_filter1d(weights * values, width) / uniform_filter1d(
            weights, width
        )
        means = values if width == 1 else means
        is_highest = means == np.maximum.reduceat(means, starts)[sequences]
        peaks = np.maximum.reduceat(places * is_highest, starts)
        if np.array_equal(peaks, tried):
            continue
        fit = _with_peaks(values, weights, starts, sequences, places > peaks[sequences])
        errors = np.add.reduceat(weights * (fit - values) ** 2, starts)
        best = np.where((errors < least)[sequences], fit, best)
        least, tried = np.minimum(errors, least), peaks
    return best


def _with_peaks(
    values: Array, weights: Array, starts: Array, sequences: Array, is_falling: Array
) -> Array:
    """Fit all rising and all falling parts by one isotonic regression."""
    sizes = np.maximum.reduceat(abs(values), starts)[sequences] + TINY
    # Each part is raised above the one before it, so that no pool spans two.
    rising = np.where(is_falling, -values, values) / sizes + 3 * (
        2 * sequences + is_falling
    )
    pools = isotonic_regression(rising, weights=weights).blocks
    sums, totals = (
        np.add.reduceat(each, pools[:-1]) for each in (weights * values, weights)
    )
    return np.maximum(sums / totals, 0).repeat(np.diff(pools))
