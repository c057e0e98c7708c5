"""Tell a value that is so far off, such as a typing error, that it sways a fit."""

import numpy as np

from .support import Array

#: Such a value holds this share of its block's sum of squares, or it does little harm.
GROSS_SHARE = 0.02
#: Among fewer values than this, a wide gap can be chance.
FEWEST_JUDGED = 20
#: It lies so many times as far from its feature's median as any other does.
FARTHER = 10


def distances_from_medians(features: Array) -> Array:
    """Return those within each column, and zero where a value is missing."""
    return np.nan_to_num(abs(features - np.nanmedian(features, axis=0)))


def has_a_lone_value(distances: Array) -> Array:
    """Tell for each column whether its largest distance is far beyond all others."""
    second, first = np.partition(distances, -2, axis=0)[-2:]
    # If all the other values are equal, the feature is a rare flag.
    return (first > FARTHER * second) & (second > 0)
