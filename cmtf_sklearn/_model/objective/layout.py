"""Where each variable lies in the one vector that solvers see."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..._utils.support import Array


class Layout:
    """A point `x` is a flat array: the rows of all factors, and then the offsets.

    The rank is however many columns the factors have room for.
    """

    def __init__(
        self, factor_lengths: Sequence[int], offset_lengths: Sequence[int]
    ) -> None:
        self._n_rows, self._factors = sum(factor_lengths), _slices(factor_lengths)
        self._n_offsets, self._offsets = sum(offset_lengths), _slices(offset_lengths)

    def rank(self, x: Array) -> int:
        """Return the number of components at a point."""
        return (x.size - self._n_offsets) // self._n_rows

    def split(self, x: Array) -> list[Array]:
        """Return a view of each variable's values, as a matrix."""
        boundary = x.size - self._n_offsets
        factors = x[:boundary].reshape(self._n_rows, self.rank(x))
        values = [factors[rows] for rows in self._factors]
        return values + [x[boundary:, None][rows] for rows in self._offsets]


def join(values: Sequence[Array]) -> Array:
    """Return the point at which the variables have these values."""
    return np.concatenate([each.ravel() for each in values])


def _slices(lengths: Sequence[int]) -> list[slice]:
    """Return where pieces of these lengths lie, end to end."""
    ends = itertools.accumulate(lengths, initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]
