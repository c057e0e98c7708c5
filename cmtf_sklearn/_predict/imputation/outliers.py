"""Find a value that is so far off, such as a typing error, that it sways all fills."""

import numpy as np

from ..._utils.gross import (
    FEWEST_JUDGED,
    GROSS_SHARE,
    distances_from_medians,
    has_a_lone_value,
)
from ..._utils.support import Array


def gross_outlier(X: Array) -> tuple[int, ...] | None:
    """Return its place in a standardized block that has the samples first, if any."""
    features = X.reshape(len(X), -1)
    judged = np.flatnonzero(np.sum(~np.isnan(features), axis=0) >= FEWEST_JUDGED)
    if not judged.size:
        return None
    distances = distances_from_medians(features[:, judged])
    first = distances.max(axis=0)
    is_large = first**2 > GROSS_SHARE * np.sum(distances**2)
    is_gross = has_a_lone_value(distances) & is_large
    if not is_gross.any():
        return None
    worst = np.argmax(first * is_gross)
    cell = np.unravel_index(judged[worst], X.shape[1:])
    return int(distances[:, worst].argmax()), *map(int, cell)
