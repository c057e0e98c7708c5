"""The range of each feature's values, and the gross errors that lie far beyond it."""

from collections.abc import Collection, Mapping
from typing import TypedDict

import numpy as np

from ..._utils.gross import FARTHER
from ..._utils.support import Array

# Among fewer values, a wide gap can be chance.
_FEWEST = 8
# More far values than this are a group of samples, and no errors.
_MOST_ERRORS = 3


class Range(TypedDict):
    """Arrays that broadcast against a block with the samples first."""

    medians: Array
    #: The largest distance from the median, apart from the farthest value and any
    #: errors. It is infinite where it cannot be told, as for a constant or a rare flag.
    reaches: Array


def fit_range(X: Array, pooled: Collection[int]) -> Range:
    """Return a block's, over the samples and the `pooled` axes, such as their days."""
    axes = [0, *sorted(pooled)]
    shape = [1 if axis in axes else size for axis, size in enumerate(X.shape)]
    columns = np.moveaxis(X, axes, range(len(axes))).reshape(-1, np.prod(shape))
    counts = np.sum(~np.isnan(columns), axis=0)
    medians = _smallest(columns, (counts - 1) // 2)
    sizes, rounding = abs(columns - medians), 1e-6 * abs(medians)
    ranks = (counts - np.c_[1 : _MOST_ERRORS + 2]).clip(0)
    farthest = np.take_along_axis(np.sort(sizes, axis=0), ranks, 0)
    # A sample that is large in many of its cells leaves a gap too, but has no error.
    usual = np.where(farthest[-1] > rounding, farthest[-1], np.nan)
    sizes /= np.fmax(_upper_quartiles((sizes / usual).T), 1)[:, None]
    suspects, reaches = np.take_along_axis(np.sort(sizes, 0), ranks, 0), farthest[1]
    for n_errors in range(2, _MOST_ERRORS + 1):  # which would hide each other
        inner = farthest[n_errors]
        is_gap = (suspects[n_errors - 1] > FARTHER * inner) & (inner > rounding)
        reaches = np.where(is_gap & (counts >= n_errors * _FEWEST), inner, reaches)
    reaches = np.where((counts >= _FEWEST) & (reaches > rounding), reaches, np.inf)
    return Range(medians=medians.reshape(shape), reaches=reaches.reshape(shape))


def _smallest(columns: Array, ranks: Array) -> Array:
    """Return the value of a given rank in each column. NaN comes last."""
    # np.nanquantile loops over the columns in Python.
    return np.take_along_axis(np.sort(columns, axis=0), ranks.clip(0)[None], 0)[0]


def _upper_quartiles(columns: Array) -> Array:
    return _smallest(columns, 3 * (np.sum(~np.isnan(columns), axis=0) - 1) // 4)


def distances(X: Array, known: Range) -> Array:
    """Return how many reaches each value lies from its median, or NaN if unknown."""
    reaches = np.where(np.isinf(known["reaches"]), np.nan, known["reaches"])
    return abs(X - known["medians"]) / reaches


def gross_errors(found: Mapping[str, Array]) -> dict[str, Array]:
    """Return True at the values that are far out for their feature and their sample.

    `found` has the `distances` by block. A sample that is large in many of its cells,
    as a large country is, has no error.
    """
    are_far = {name: each > FARTHER for name, each in found.items()}
    by_sample = [each.reshape(len(each), -1).any(axis=1) for each in are_far.values()]
    if not np.any(by_sample):
        return are_far
    rows = np.flatnonzero(np.any(by_sample, axis=0))
    cells = np.hstack([each[rows].reshape(len(rows), -1) for each in found.values()]).T
    upper_quartiles = _upper_quartiles(cells)
    for name, each in found.items():
        are_far[name][rows] &= (FARTHER * upper_quartiles < each[rows].T).T
    return are_far
