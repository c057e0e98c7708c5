"""The penalty of ``alpha="auto"``: a ridge for each row and column of a variable."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils.algebra import TINY, column_means, column_sums, total
from ..._utils.rows import RowEquations
from ..._utils.support import Array


class Say(NamedTuple):
    """One block's say in some rows. An array that all rows share has one row."""

    #: The weighted loss's curvature along each entry, at the other variables' means.
    curvature: Array
    #: What the variances of the other variables add to that.
    ridge: Array
    #: The block's weight times its noise variance.
    temperature: float
    #: For each column, the share of the block's shrinkage that is applied.
    cooling: Array
    #: Whether the block sees the rows less their mean.
    about_mean: bool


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
    def of(
        cls, says: Sequence[Say], *, length: int, pull: Array, mean_pull: Array
    ) -> "Shrinkage":
        """Return the penalty of a prior's `pull`, and of the blocks' ridges."""
        ridge = np.zeros((1, len(mean_pull)))
        for say in says:
            if say.about_mean:  # then its ridge draws rows to their mean, not to zero
                pull = pull + say.cooling * say.ridge
            else:
                ridge = ridge + say.cooling * say.ridge
        return cls(length, pull, ridge, mean_pull)

    @cached_property
    def average_pull(self) -> Array:
        """The `pull` of the average row."""
        return column_means(self.pull)

    @cached_property
    def average_ridge(self) -> Array:
        """The `ridge` of the average row."""
        return column_means(self.ridge)

    @cached_property
    def total(self) -> Array:
        """The curvature along one entry, with the mean row held."""
        return self.pull + self.ridge

    @cached_property
    def _shares(self) -> Array:
        return self.pull / (self.length * self.average_pull + self.mean_pull)

    def mean(self, rows: Array) -> Array:
        """Return the row that the others are drawn to."""
        if len(self.pull) == 1:
            return self._shares[0] * column_sums(rows)
        return np.einsum("ir,ir->r", self._shares, rows)

    def equations(self, mean: Array) -> RowEquations:
        """Return the penalty on each row, with the mean row held."""
        return RowEquations.diagonal(self.total, self.pull * mean)

    def gradient(self, rows: Array, out: Array) -> float:
        """Write the derivative to `out`. Return the value less ``rows . out / 2``."""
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
    padded = [curvature + TINY for curvature in curvatures]
    return total(map(np.multiply, padded, temperatures)) / total(padded)


def prior_pull(says: Sequence[Say], precision: Array, support: Array) -> Array:
    """Return the temperature times a prior's `precision`, for each entry.

    Cooling lowers that only as far as the data's curvature, the `support`, holds the
    entry without it.
    """
    curvatures = [say.curvature for say in says]
    temperatures = np.array([say.temperature for say in says])
    cooling = np.array([say.cooling for say in says])
    pull = mixed_temperature(curvatures, temperatures) * precision
    if (cooling == 1).all():
        return pull
    cooled = mixed_temperature(curvatures, temperatures[:, None] * cooling) * precision
    return cooled + (pull - cooled) * pull / (pull + support)
