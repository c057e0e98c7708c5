"""Samples that are not independent: exact copies, and the groups that users name."""

from collections.abc import Iterable

import numpy as np
from scipy.stats import rankdata

from ..._utils.support import Array
from .spreads import deviations

# Two samples are copies if fewer such pairs than this are expected by chance.
_CHANCE = 1e-3


def groups_of_copies(blocks: Iterable[Array]) -> Array | None:
    """Return the number of each sample's group, or None if there are no copies.

    The blocks have the samples first. Samples that agree in a few flags or grades do
    so by chance, and stay apart.
    """
    X = _side_by_side(blocks)
    X = np.where(np.isnan(X), np.inf, X)
    firsts: dict[bytes, int] = {}
    groups = np.array([firsts.setdefault(row.tobytes(), n) for n, row in enumerate(X)])
    if len(firsts) == len(X):
        return None
    # The chance that another sample has a given value, and that it has them all.
    ties = rankdata(X, "max", axis=0) - rankdata(X, "min", axis=0)
    chances = ties.clip(1) / (len(X) - 1)
    log_chances = np.sum(np.log(chances), axis=1, where=np.isfinite(X))
    is_copy = log_chances < np.log(_CHANCE / len(X))
    groups = np.where(is_copy, groups, np.arange(len(X)))
    numbers, groups = np.unique(groups, return_inverse=True)
    return groups if 1 < len(numbers) < len(X) else None


def design_effect(blocks: Iterable[Array], groups: Array | None) -> float:
    """Return how many samples tell as much of a covariance as one independent sample.

    It is Kish's formula, with the square of the correlation within the groups.
    """
    if groups is None or groups.max() + 1 == len(groups):
        return 1.0
    X, order = _side_by_side(blocks), np.argsort(groups, kind="stable")
    has_next = np.diff(groups[order]) == 0
    gaps, spreads = np.diff(X[order], axis=0)[has_next], deviations(X)
    gaps = (gaps / spreads)[np.isfinite(spreads) & ~np.isnan(gaps)]
    correlation = max(1 - np.mean(gaps**2) / 2, 0) if gaps.size else 0
    return float(1 + (np.bincount(groups)[groups].mean() - 1) * correlation**2)


def _side_by_side(blocks: Iterable[Array]) -> Array:
    return np.hstack([block.reshape(len(block), -1) for block in blocks])
