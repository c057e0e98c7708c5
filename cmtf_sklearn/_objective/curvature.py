"""The normal matrices of average rows, which cost no pass over the data."""

import math
from collections.abc import Sequence

import numpy as np

from .._blocks.base import products_of_others
from .._core.support import Array
from .objective import Objective


class Curvature:
    """Takes the curvature in a block's cells as a product of one vector for each axis.

    That is exact where whole slices are missing or weighted, and about right where
    some are more popular than others. The vectors are measured once, near `slots`.
    """

    def __init__(self, objective: Objective, slots: Sequence[Array]) -> None:
        self._objective = objective
        ones = [np.ones((length, 1)) for length in objective.lengths]
        #: For each term and each of its `all_slots`, the curvature along a row if all
        #: other parameters were one. For an offset, that is its curvature.
        self.sums = [
            [term.weight / objective.unit * each for each in diagonals]
            for index, term in enumerate(objective.terms)
            for diagonals in [objective.diagonals(index, slots, ones)]
        ]
        self._roots = [
            [np.sqrt(s / (s.mean() or 1)) if len(s) > 1 else None for s in sums]
            for sums in self.sums
        ]
        self._levels = [
            sums[0].mean() / math.prod(term.block.shape[1:])
            for term, sums in zip(objective.terms, self.sums, strict=True)
        ]

    def normal_matrices(self, slots: Sequence[Array]) -> Array:
        """Return an array of the shape (terms, wide slots, rank, rank)."""
        objective, rank = self._objective, slots[0].shape[1]
        result = np.zeros((*objective.incidence.shape, rank, rank))
        for index, own in enumerate(objective.slots):
            pairs = zip(own, self._roots[index], strict=False)
            rows = [slots[s] if root is None else slots[s] * root for s, root in pairs]
            grams = products_of_others([each.T @ each for each in rows])
            for slot, gram in zip(own, grams, strict=True):
                result[index, slot] += self._levels[index] * gram
        return result
