"""The penalty of ``alpha="auto"``: a ridge for each row and column of a slot."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils.algebra import column_means, column_sums, total
from ..._utils.support import Array


@dataclass(frozen=True)
class Shrinkage:
    """Half of ``pull * (row - mean) ** 2 + ridge * row ** 2``, over all rows.

    The mean row is wherever the penalty is least, and is itself drawn to zero by the
    `mean_pull`. An array that all rows share has one row.
    """

    length: int
    #: What the prior on the rows costs.
    pull: Array
    #: What it costs that the other factors are uncertain.
    ridge: Array
    mean_pull: Array

    @classmethod
    def none(cls, rows: Array) -> "Shrinkage":
        """Return no penalty on a slot."""
        zeros = np.zeros((1, rows.shape[1]))
        return cls(len(rows), zeros, zeros, np.ones(rows.shape[1]))

    @cached_property
    def _shares(self) -> Array:
        return self.pull / (self.length * self.averages[0] + self.mean_pull)

    @cached_property
    def averages(self) -> Array:
        """The average row's `pull` and `ridge`, and the `mean_pull`."""
        return np.array([*map(column_means, (self.pull, self.ridge)), self.mean_pull])

    @cached_property
    def total(self) -> Array:
        """The curvature along one entry, with the mean row held."""
        return self.pull + self.ridge

    def mean(self, rows: Array) -> Array:
        """Return the row that the others are drawn to."""
        if len(self.pull) == 1:
            return self._shares[0] * column_sums(rows)
        return np.einsum("ir,ir->r", self._shares, rows)

    def gradient(self, rows: Array, out: Array) -> float:
        """Write the derivative; the value is the result, plus half that by the rows."""
        np.multiply(self.total, rows, out=out)
        out -= self.pull * self.mean(rows)
        return 0.0


def mixed_temperature(curvatures: Sequence[Array], temperatures: Array) -> Array:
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
    cooling: Array,
    precision: Array,
    support: Array,
) -> Array:
    """Return the `Shrinkage.pull` of a prior, on entries that some blocks hold.

    `cooling` has a row for each block. It lowers the temperature, but not of entries
    that have little `support` from the data.
    """
    pull = mixed_temperature(curvatures, temperatures) * precision
    if (cooling == 1).all():
        return pull
    cooled = mixed_temperature(curvatures, temperatures[:, None] * cooling) * precision
    return cooled + (pull - cooled) * pull / (pull + support)
