"""The penalty of ``alpha="auto"``: a ridge for each row and column of a slot."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.algebra import column_means, column_sums, total
from .._core.support import Array


@dataclass(frozen=True)
class Shrinkage:
    """Half of ``pull * (row - typical) ** 2 + ridge * row ** 2``, over all rows.

    The typical row is wherever the penalty is least, and itself bears the ridge
    `anchor`. An array that all rows share has one row.
    """

    length: int
    #: What the prior on the rows costs.
    pull: Array
    #: What it costs that the other factors are uncertain.
    ridge: Array
    anchor: Array

    @classmethod
    def none(cls, rows: Array) -> "Shrinkage":
        """Return no penalty on a slot."""
        zeros = np.zeros((1, rows.shape[1]))
        return cls(len(rows), zeros, zeros, np.ones(rows.shape[1]))

    @cached_property
    def _shares(self) -> Array:
        return self.pull / (self.length * self.means[0] + self.anchor)

    @cached_property
    def means(self) -> Array:
        """The average row's `pull` and `ridge`, and the `anchor`."""
        return np.array([*map(column_means, (self.pull, self.ridge)), self.anchor])

    @cached_property
    def total(self) -> Array:
        """The curvature along one entry, with the typical row held."""
        return self.pull + self.ridge

    def typical(self, rows: Array) -> Array:
        """Return the row that the others are drawn to."""
        if len(self.pull) == 1:
            return self._shares[0] * column_sums(rows)
        return np.einsum("ir,ir->r", self._shares, rows)

    def gradient(self, rows: Array, out: Array) -> float:
        """Write the derivative; the value is the result, plus half that by the rows."""
        np.multiply(self.total, rows, out=out)
        out -= self.pull * self.typical(rows)
        return 0.0


def temperature(curvatures: Sequence[Array], temperatures: Array) -> Array:
    """Return how much weighted loss a unit of log-likelihood is worth, for each entry.

    A block's temperature is its weight times its noise variance. An entry that
    several blocks hold takes their mean, by their weighted `curvatures` along it.
    """
    first = temperatures[:1].reshape(1, -1)
    if len(curvatures) == 1 or (abs(temperatures - first) <= 1e-12 * first).all():
        return first
    padded = [curvature + 1e-100 for curvature in curvatures]
    return total(map(np.multiply, padded, temperatures)) / total(padded)


def prior_pull(
    curvatures: Sequence[Array],
    temperatures: Array,
    firmness: Array,
    precision: Array,
    support: Array,
) -> Array:
    """Return the `Shrinkage.pull` of a prior, on entries that some blocks hold.

    `firmness` has a row for each block. It eases the pull, but not on entries
    that have little `support` from the data.
    """
    pull = temperature(curvatures, temperatures) * precision
    if (firmness == 1).all():
        return pull
    eased = temperature(curvatures, temperatures[:, None] * firmness) * precision
    return eased + (pull - eased) * pull / (pull + support)
