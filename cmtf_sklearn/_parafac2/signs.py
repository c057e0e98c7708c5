"""Choose the signs of scores, which no small step changes: the profiles turn too."""

from collections.abc import Callable

import numpy as np

from .._utils.support import Array

# Where the data may tell no sign, a negative one needs odds of a thousand to one.
_LOG_ODDS = np.log(1000)


def best_signs(
    costs: Callable[[Array], Array], rows: Array, free: Array, noise: Array | float
) -> Array:
    """Return the signs that lower each row's `with_sign_prior`, by a greedy search.

    Each `free` column is tried alone, and then all of them together.
    """
    signs = np.ones(rows.shape)
    if not free.any():
        return signs
    least = with_sign_prior(costs(rows), rows, noise)
    for flipped in [*np.eye(len(free), dtype=bool)[free], free]:
        trial = np.where(flipped, -signs, signs)
        found = with_sign_prior(costs(rows * trial), rows * trial, noise)
        better = found < least - 1e-6 * abs(least)
        signs[better], least = trial[better], np.where(better, found, least)
    return signs


def with_sign_prior(costs: Array, rows: Array, noise: Array | float) -> Array:
    """Add to each row's squared loss a cost for its negative entries.

    `noise` is the noise variance, in the units of the `costs`.
    """
    return costs + _LOG_ODDS * noise * np.count_nonzero(rows < 0, axis=1)
