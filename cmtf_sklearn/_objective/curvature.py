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
        ones = [np.ones((length, 1)) for length in objective.lengths]
        # For each term and each of its `all_slots`, the curvature along a row if all
        # other parameters were one. For an offset, that is its curvature.
        sums = [
            [term.weight / objective.unit * each for each in diagonals]
            for index, term in enumerate(objective.terms)
            for diagonals in [objective.diagonals(index, slots, ones)]
        ]
        self._shares = [list(map(_relative, each)) for each in sums]
        self._levels = [
            _mean(each[0]) / math.prod(term.block.shape[1:])
            for term, each in zip(objective.terms, sums, strict=True)
        ]
        held = [total(sums[i][at] for i, at in users) for users in objective.users]
        #: For each slot, the mean of those sums, and each row's over that.
        self.means = list(map(_mean, held))
        self.coverage = [_relative(each, least=1e-6) for each in held]
        #: For each slot that is both, how well each row is observed in each term.
        self.uneven_and_shared: dict[int, Array] = {}
        for slot, uses in enumerate(objective.incidence.T):
            if np.count_nonzero(uses) > 1 and len(self.coverage[slot]) > 1:
                by_term = np.zeros((len(ones[slot]), len(uses)))
                for index, place in objective.users[slot]:
                    by_term[:, index] += self._shares[index][place][:, 0] / uses[index]
                self.uneven_and_shared[slot] = by_term

    def normal_matrices(self, slots: Sequence[Array]) -> Array:
        """Return an array of the shape (terms, wide slots, rank, rank)."""
        objective, rank = self._objective, slots[0].shape[1]
        result = np.zeros((*objective.incidence.shape, rank, rank))
        for index, own in enumerate(objective.slots):
            grams = [
                (slots[s] if share is _EVEN else slots[s] * share).T @ slots[s]
                for s, share in zip(own, self._shares[index], strict=False)
            ]
            for slot, gram in zip(own, products_of_others(grams), strict=True):
                result[index, slot] += self._levels[index] * gram
        return result


def _mean(column: Array) -> float:
    return float(column.sum()) / len(column) + 1e-200


def _relative(column: Array, least: float = 0.0) -> Array:
    """Return a column over its mean, or a single one if its rows are alike."""
    if len(column) == 1 or column.max() <= (1 + 1e-5) * column.min():
        return _EVEN
    return column / _mean(column) + least
