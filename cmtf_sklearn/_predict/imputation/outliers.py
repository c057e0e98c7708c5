"""Find a value that is so far off, such as a typing error, that it sways all fills."""

import numpy as np

from ..._utils.support import Array

# Such a value lies so many times as far from its feature's median as any other does,
_FARTHER = 10
# and holds this share of its block's sum of squares, so that the others depend on it.
_SHARE = 0.02
# Among fewer values than this, a wide gap can be chance.
_FEWEST = 20


def gross_outlier(X: Array) -> tuple[int, ...] | None:
    """Return its place in a standardized block that has the samples first, if any."""
    features = X.reshape(len(X), -1)
    judged = np.flatnonzero(np.sum(~np.isnan(features), axis=0) >= _FEWEST)
    if not judged.size:
        return None
    features = features[:, judged]
    distances = np.nan_to_num(abs(features - np.nanmedian(features, axis=0)))
    second, first = np.partition(distances, -2, axis=0)[-2:]
    # If all the other values are equal, the feature is a rare flag.
    is_apart = (first > _FARTHER * second) & (second > 0)
    is_gross = is_apart & (first**2 > _SHARE * np.sum(distances**2))
    if not is_gross.any():
        return None
    worst = np.argmax(first * is_gross)
    cell = np.unravel_index(judged[worst], X.shape[1:])
    return int(distances[:, worst].argmax()), *map(int, cell)
