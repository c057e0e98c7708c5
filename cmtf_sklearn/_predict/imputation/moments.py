"""The mean and the variance of each cell of a standardized block."""

from collections.abc import Collection

import numpy as np

from ..._utils.algebra import TINY
from ..._utils.support import Array
from ..features.spreads import others

# A cell's variance counts the block's as so many entries of its own.
_PSEUDO_ENTRIES = 10


def means(X: Array, thin: Collection[int]) -> Array:
    """Return each cell's mean, shrunk toward a sum of effects of its indices."""
    counts = np.sum(~np.isnan(X), 0, keepdims=True)
    sums = np.nansum(X, 0, keepdims=True)
    additive = np.zeros([1] * X.ndim)
    for axis in [0, *(a for a in range(1, X.ndim) if a not in thin)] * 3:
        over = others(axis, X.ndim)
        left = np.sum(sums - counts * additive, over, keepdims=True)
        additive = additive + left / counts.sum(over, keepdims=True).clip(1)
    if len(thin) == X.ndim - 1 or not (spare := np.sum(counts.clip(1) - 1)):
        return additive
    departures = (sums - counts * additive) / counts.clip(1)
    within = np.nansum((X - additive - departures) ** 2) / spare
    between = np.sum(counts * departures**2 - within * (counts > 0)) / counts.sum()
    between = max(between, 0) * counts
    return additive + departures * between / (between + within + TINY)


def variances(deviations: Array, by_cell: bool) -> Array:
    """Return each cell's mean square, shrunk toward the block's; or only that."""
    over = 0 if by_cell else None
    counts = np.sum(~np.isnan(deviations), over, keepdims=True)
    squares = np.nansum(deviations**2, over, keepdims=True)
    pooled = squares.sum() / max(counts.sum(), 1) + 1e-30
    return (squares + _PSEUDO_ENTRIES * pooled) / (counts + _PSEUDO_ENTRIES)
