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


def expected_variances(squares: Array, dof: Array) -> Array:
    """Return the posterior means of variances whose unit is not known beforehand.

    A few values can lie close together by chance, and dividing by their own spread
    would magnify new ones. This estimate shrinks them instead: it is the wider the
    fewer they are, and infinite with two degrees of freedom or fewer.
    """
    return np.where(dof > 2, squares / (dof - 2).clip(1), np.inf)


def deviations(X: Array, is_single: bool = False) -> Array:
    """Return each cell's spread over the samples. It is infinite if there is none."""
    spread = Spread.of(X, is_single=is_single)
    dof = (spread.counts - 1) * spread.varies
    return np.sqrt(expected_variances(spread.squares, dof))[0]


def units(X: Array, axes: Collection[int], thin: Collection[int]) -> Array:
    """Return a product of one vector for each of some axes, like the cells' spreads.

    Dividing by it keeps the rank, and removes the unit of each index of those axes.
    """
    spread = Spread.of(X, (0, *thin))
    dof, squares = spread.counts - spread.varies, spread.unit_squares
    variances = np.ones([1] * X.ndim)
    # Each axis takes what the others leave. Axis 0 stands for the whole block.
    sweeps = _SWEEPS if len(axes) > 1 else 1
    for axis in [*list(axes) * sweeps, 0]:
        over = others(axis, X.ndim)
        ratios = expected_variances(
            np.sum(squares / variances, over, keepdims=True),
            dof.sum(over, keepdims=True),
        )
        is_known = (ratios > 0) & (ratios < np.inf)
        typical = np.median(ratios[is_known]) if is_known.any() else 1.0
        variances = variances * np.where(is_known, ratios, typical)
    return np.sqrt(variances)
