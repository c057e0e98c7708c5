"""The Gaussian prior on the rows of one slot, and how the data revises it.

*Information* is the data's curvature along an entry, over the noise variance.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._core.algebra import column_means
from .._core.support import Array

# No prior grows firmer than this many times the data, so that none is final.
_FIRMEST = 1e3
# The anchor of a mean that is free.
_FREE = 1e-30


class Spread(NamedTuple):
    """What is left uncertain in a slot. Each array has an item for each column."""

    #: The posterior variance of each entry; one row if all rows share it.
    variances: Array
    #: How many parameters the data determines.
    dof: Array
    #: The part of `dof` that is the typical row.
    typical_dof: Array
    #: Twice the log of the factor by which the data narrows the prior.
    narrowing: Array


@dataclass(frozen=True)
class Prior:
    """Rows scatter about a typical row, which scatters about zero."""

    length: int
    #: For each column, the inverse variance of the rows about the typical row.
    precision: Array
    #: For each column, the inverse variance of the typical row.
    anchor: Array

    @classmethod
    def broad(cls, length: int, squared_norms: Array) -> "Prior":
        """Return a prior that expects columns of about these squared norms."""
        return cls(length, length / squared_norms, length / squared_norms)

    @classmethod
    def about_a_free_mean(cls, offset: Array) -> "Prior":
        """Return a prior that has room for an offset, wherever its mean lies."""
        variance = offset.var(axis=0) + 0.01 / len(offset)
        return cls(len(offset), 1 / variance, np.full(1, _FREE))

    def select(self, components: Array) -> "Prior":
        """Return the prior of some columns."""
        return Prior(self.length, self.precision[components], self.anchor[components])

    def following(self, information: Array) -> "Prior":
        """Return the prior with whatever is tied to the information brought along."""
        return self

    def spread(self, information: Array) -> Spread:
        """Return the posterior's spread, given the information on each entry."""
        variances = 1 / (information + self.precision)
        heard = information * variances
        on_typical = self.precision * self._sum(heard)
        typical_variance = 1 / (self.anchor + on_typical)
        variances += (1 - heard) ** 2 * typical_variance
        narrowing = self._sum(np.log1p(information / self.precision))
        return Spread(
            variances,
            self._sum(information * variances),
            on_typical * typical_variance,
            narrowing + np.log1p(on_typical / self.anchor),
        )

    def typical(self, rows: Array) -> Array:
        """Return the likeliest typical row."""
        total = self.length * self.precision
        return column_means(rows) * total / (total + self.anchor)

    def revised(self, rows: Array, information: Array) -> "Prior":
        """Return the prior that the evidence favours, by MacKay's fixed point.

        Each variance becomes a sum of squares over the parameters it determines.
        """
        spread = self.spread(information)
        return self._given(rows, information, spread, spread.dof - spread.typical_dof)

    def _given(
        self, rows: Array, information: Array, spread: Spread, own_dof: Array
    ) -> Self:
        """Return the prior for rows whose scatter accounts for `own_dof`."""
        typical, firmest = self.typical(rows), _FIRMEST * column_means(information)
        squares = _squares(rows - typical)
        precision = _precision(own_dof, squares, self.length, self.precision, firmest)
        anchor = _precision(
            spread.typical_dof, typical**2, 1, self.anchor, self.length * firmest
        )
        anchor = np.where(self.anchor == _FREE, _FREE, anchor)
        return replace(self, precision=precision, anchor=anchor)

    def divergence(self, rows: Array, spread: Spread) -> Array:
        """Return each column's Kullback-Leibler divergence from this prior."""
        typical = self.typical(rows)
        distance = self.precision * _squares(rows - typical) + self.anchor * typical**2
        return (distance + spread.narrowing - spread.dof) / 2

    def _sum(self, by_row: Array) -> Array:
        return self.length * column_means(by_row)


def _precision(
    dof: Array, squares: Array, count: int, before: Array, firmest: Array
) -> Array:
    """Return parameters over squares, as far from `before` as is safe.

    Two dead columns of a tensor each find the other too small to matter. If both
    priors then widened at will, their product would swamp the block.
    """
    squares = squares + 1e-200
    loosest = np.minimum(before / 2, count / squares)
    return np.minimum(np.maximum(dof / squares, loosest), np.maximum(firmest, before))


def _squares(rows: Array) -> Array:
    return np.einsum("ir,ir->r", rows, rows)
