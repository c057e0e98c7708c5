"""How widely each feature varies, which is its unit."""

from collections.abc import Collection

import numpy as np

from ..._utils.spread import Spread
from ..._utils.support import Array

# An axis is thin if its median index has fewer samples, so that it has no own moments.
_FEWEST = 5
_SWEEPS = 30


def others(axis: int, ndim: int) -> tuple[int, ...]:
    """Return the axes but one and the samples'."""
    return tuple(other for other in range(1, ndim) if other != axis)


def thin_axes(X: Array) -> list[int]:
    """Return the axes of a tensor whose indices are seen in few samples each."""
    seen = ~np.isnan(X)
    return [
        axis
        for axis in range(1, X.ndim if X.ndim > 2 else 0)
        if np.median(seen.any(others(axis, X.ndim)).sum(axis=0)) < _FEWEST
    ]


def units(X: Array, axes: Collection[int], thin: Collection[int]) -> Array:
    """Return a product of one vector for each of some axes, like the cells' spreads.

    Dividing by it keeps the rank, and removes the unit of each index of those axes.
    """
    spread = Spread.of(X, (0, *thin))
    counts, squares = spread.counts, spread.unit_squares
    variances = np.ones([1] * X.ndim)
    # Each axis takes what the others leave. Axis 0 stands for the whole block.
    sweeps = _SWEEPS if len(axes) > 1 else 1
    for axis in [*list(axes) * sweeps, 0]:
        over = others(axis, X.ndim)
        ratios = np.sum(squares / variances, over, keepdims=True)
        ratios /= counts.sum(over, keepdims=True).clip(1)
        typical = np.median(ratios[ratios > 0]) if ratios.any() else 1.0
        variances = variances * np.where(ratios > 0, ratios, typical)
    return np.sqrt(variances)
