"""The normal matrices of average rows, which cost no pass over the data."""

import math
from collections.abc import Sequence

import numpy as np

from .._blocks.base import products_of_others
from .._core.algebra import total
from .._core.support import Array
from .objective import Objective

_EVEN = np.ones((1, 1))


class Curvature:
    """Takes the curvature in a block's cells as a product of one vector for each axis.

    That is exact where whole slices are missing or weighted, and about right where
    some are more popular than others. The vectors are measured once, near `slots`.
    """

    def __init__(self, objective: Objective, slots: Sequence[Array]) -> None:
        self._objective = objective
        # For each term and all that it sees, the curvature along a row if all other
        # parameters were one. For an offset, that is its curvature.
        sums = []
        for index, term in enumerate(objective.terms):
            seen = objective.seen(index, slots)
            ones = [np.ones((len(each), 1)) for each in seen]
            weight = term.weight / objective.unit
            sums.append([weight * each for each in term.diagonals(seen, ones)])
        self._shares = [list(map(_relative, each)) for each in sums]
        self._levels = [
            _mean(each[0]) / math.prod(term.block.shape[1:])
            for term, each in zip(objective.terms, sums, strict=True)
        ]
        pulled = [
            t.unmapped(each, 2) for t, each in zip(objective.terms, sums, strict=True)
        ]
        #: For each term, how a map changes the mean curvature along each slot.
        self._gains = [
            {axis: _mean(after[axis]) / _mean(before[axis]) for axis in term.maps}
            for term, before, after in zip(objective.terms, sums, pulled, strict=True)
        ]
        held = [total(pulled[i][at] for i, at in users) for users in objective.users]
        #: For each slot, the mean of those sums, and each row's over that.
        self.means = list(map(_mean, held))
        self.coverage = [_relative(each, least=1e-6) for each in held]
        #: For each slot that is both, how well each row is observed in each term.
        self.uneven_and_shared: dict[int, Array] = {}
        for slot, uses in enumerate(objective.incidence.T):
            if np.count_nonzero(uses) > 1 and len(self.coverage[slot]) > 1:
                by_term = np.zeros((len(slots[slot]), len(uses)))
                for index, place in objective.users[slot]:
                    by_term[:, index] += (
                        _relative(pulled[index][place])[:, 0] / uses[index]
                    )
                self.uneven_and_shared[slot] = by_term

    def normal_matrices(self, slots: Sequence[Array]) -> Array:
        """Return an array of the shape (terms, wide slots, rank, rank)."""
        objective, rank = self._objective, slots[0].shape[1]
        result = np.zeros((*objective.incidence.shape, rank, rank))
        for index, own in enumerate(objective.slots):
            seen = objective.seen(index, slots)[: len(own)]
            grams = [
                (rows if share is _EVEN else rows * share).T @ rows
                for rows, share in zip(seen, self._shares[index], strict=False)
            ]
            for place, gram in enumerate(products_of_others(grams)):
                gain = self._gains[index].get(place, 1)
                result[index, own[place]] += self._levels[index] * gain * gram
        return result


def _mean(column: Array) -> float:
    return float(column.sum()) / len(column) + 1e-200


def _relative(column: Array, least: float = 0.0) -> Array:
    """Return a column over its mean, or a single one if its rows are alike."""
    if len(column) == 1 or column.max() <= (1 + 1e-5) * column.min():
        return _EVEN
    return column / _mean(column) + least
