"""Features that showed no spread in training. They tell nothing of the others."""

from collections.abc import Collection
from typing import TypedDict

import numpy as np

from ..._utils.spread import Spread
from ..._utils.support import Array
from .groups import Groups
from .spreads import expected_variances, others

# With fewer values, a feature that has not varied yet may well do so.
_FEWEST = 5
# A constant's standard deviation, as a share of its size. It allows for rounding.
_CERTAIN = 1e-6


class Constants(TypedDict):
    """Arrays with the shape of one sample, in the user's units."""

    #: What to fill with, and NaN at the features that did vary.
    values: Array
    deviations: Array
    #: True where there were too few values to know anything of a feature.
    unknown: Array
    #: True at the cells that no sample had.
    unseen: Array


def find_constants(
    X: Array,
    axes: Collection[int],
    unrelated: Collection[int],
    is_single: bool,
    groups: Groups,
) -> Constants:
    """Return the slices along some axes in which no cell varies over the samples.

    Along an axis whose indices are `unrelated`, those with hardly any value count too.
    """
    counts = np.sum(~np.isnan(X), axis=0, keepdims=True)
    low, high = (f.reduce(X, axis=0, keepdims=True) for f in (np.fmin, np.fmax))
    spread = Spread.of(X, is_single=is_single)
    has_varied, worth = spread.varies, groups.counts(X)[None]
    # Values from a few of the groups tell less of a spread than their number says.
    dof = (np.where(worth < worth.max() / 2, worth, counts) - 1).clip(0)
    constant, unknown = np.zeros((2, *counts.shape), bool)
    for axis in axes:
        over = others(axis, X.ndim)
        is_still = ~has_varied.any(over, keepdims=True)
        is_known = counts.max(over, keepdims=True) >= _FEWEST
        constant |= is_still & is_known & (counts > 0)
        if axis in unrelated:
            sums = (each.sum(over, keepdims=True) for each in (spread.squares, dof))
            unknown |= (is_still & ~is_known) | np.isinf(expected_variances(*sums))

    # All that can be said of an unknown feature is that it is no wider than the block.
    middles = (low + high) / 2
    values = np.where(counts > 0, middles, np.nanmedian(middles) if counts.any() else 0)
    reach = np.nanmax(np.fmax(abs(low), abs(high)), initial=0) or 1.0
    deviations = np.where(unknown, reach + abs(values), _CERTAIN * abs(values))
    return Constants(
        values=np.where(constant | unknown, values, np.nan)[0],
        deviations=deviations[0],
        unknown=unknown[0],
        unseen=counts[0] == 0,
    )
