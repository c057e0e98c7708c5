"""The penalty of ``alpha="auto"``: a ridge for each row and column of a slot."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.algebra import total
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

    @cached_property
    def _shares(self) -> Array:
        return self.pull / (self.length * self.pull.mean(axis=0) + self.anchor)

    @cached_property
    def total(self) -> Array:
        """The curvature along one entry, with the typical row held."""
        return self.pull + self.ridge

    def typical(self, rows: Array) -> Array:
        """Return the row that the others are drawn to."""
        return np.einsum("ir,ir->r", self._shares, rows)

    def gradient(self, rows: Array) -> Array:
        """Return the derivative by the rows. Times the rows, it is twice the value."""
        gradient = self.total * rows
        gradient -= self.pull * self.typical(rows)
        return gradient


def temperature(curvatures: Sequence[Array], temperatures: Array) -> Array:
    """Return how much weighted loss a unit of log-likelihood is worth, for each entry.

    A block's temperature is its weight times its noise variance. An entry that
    several blocks hold takes their mean, by their weighted `curvatures` along it.
    """
    if (np.ptp(temperatures, axis=0) <= 1e-12 * temperatures[0]).all():
        return np.reshape(temperatures[0], (1, -1))
    padded = [curvature + 1e-200 for curvature in curvatures]
    whole = total(padded)
    return total([c / whole * t for c, t in zip(padded, temperatures, strict=True)])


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
