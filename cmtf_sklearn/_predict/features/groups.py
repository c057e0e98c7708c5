"""Samples that are not independent: exact copies, and the groups that users name."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.stats import rankdata

from ..._utils.support import Array
from .spreads import deviations

# Two samples are copies if fewer such pairs than this are expected by chance.
_CHANCE = 1e-3


class Groups(NamedTuple):
    """The groups of some samples. Independent samples each have their own."""

    #: The number of each sample's group.
    numbers: Array
    #: That between two samples of one group, over all features.
    correlation: float

    @property
    def shared(self) -> Array | None:
        """The `numbers`, or None if all samples are independent."""
        return self.numbers if self.numbers.max() + 1 < len(self.numbers) else None

    @property
    def design_effect(self) -> float:
        """How many samples tell as much of a covariance as one independent sample."""
        size = np.bincount(self.numbers)[self.numbers].mean()
        return float(1 + (size - 1) * self.correlation**2)

    def counts(self, X: Array) -> Array:
        """Return how many independent samples each cell's values are worth."""
        seen = ~np.isnan(X)
        counts = seen.sum(axis=0)
        if self.shared is None:
            return counts
        by_group = _membership(self.numbers) @ (1.0 * seen.reshape(len(X), -1))
        sizes = np.sum(by_group**2, axis=0).reshape(counts.shape) / counts.clip(1)
        return counts / (1 + (sizes - 1).clip(0) * self.correlation)


def find_groups(blocks: Iterable[Array], given: Array | None) -> Groups:
    """Return the user's groups, joined wherever they have exact copies in common.

    The blocks have the samples first.
    """
    X = _side_by_side(blocks)
    numbers = copies = _copies(X)
    if given is not None:
        links = _membership(given) @ _membership(copies).T
        count, joined = connected_components(links @ links.T)
        # One group would leave nothing to hold out, and copies do the greater harm.
        numbers = joined[given] if count > 1 else copies
    return Groups(numbers, _correlation(X, numbers))


def _copies(X: Array) -> Array:
    """Return a number for each row, which only its copies share.

    Rows that agree in a few flags or grades do so by chance, and stay apart.
    """
    X, apart = np.where(np.isnan(X), np.inf, X), np.arange(len(X))
    firsts: dict[bytes, int] = {}
    numbers = np.array([firsts.setdefault(row.tobytes(), n) for n, row in enumerate(X)])
    if len(firsts) in (1, len(X)):
        return apart
    # The chance that another sample has a given value, and that it has them all.
    ties = rankdata(X, "max", axis=0) - rankdata(X, "min", axis=0)
    chances = ties.clip(1) / (len(X) - 1)
    log_chances = np.sum(np.log(chances), axis=1, where=np.isfinite(X))
    is_copy = log_chances < np.log(_CHANCE / len(X))
    return np.unique(np.where(is_copy, numbers, apart), return_inverse=True)[1]


def _correlation(X: Array, numbers: Array) -> float:
    order = np.argsort(numbers, kind="stable")
    if not (has_next := np.diff(numbers[order]) == 0).any():
        return 0.0
    gaps, spreads = np.diff(X[order], axis=0)[has_next], deviations(X)
    gaps = (gaps / spreads)[np.isfinite(spreads) & ~np.isnan(gaps)]
    return max(1 - float(np.mean(gaps**2)) / 2, 0.0) if gaps.size else 0.0


def _membership(numbers: Array) -> csr_array:
    """Return a row for each group, with ones at its samples."""
    return csr_array((np.ones(len(numbers)), (numbers, np.arange(len(numbers)))))


def _side_by_side(blocks: Iterable[Array]) -> Array:
    return np.hstack([block.reshape(len(block), -1) for block in blocks])
