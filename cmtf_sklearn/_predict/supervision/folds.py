"""Folds for a fit to validate itself on."""

import numpy as np

from ..._utils.support import Array


def deal(keys: Array, groups: Array | None, n_folds: int) -> list[Array]:
    """Return True at each fold's samples. Those of one group stay together.

    The groups are sorted by their mean key and dealt out in turn. Unlike scikit-learn's
    splitters, that balances rare classes too, whatever the order of the samples.
    """
    groups = np.arange(len(keys)) if groups is None else groups
    means = np.bincount(groups, keys) / np.bincount(groups)
    places = np.argsort(np.argsort(means, kind="stable"))
    return [places[groups] % n_folds == n for n in range(min(n_folds, len(means)))]
