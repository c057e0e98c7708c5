"""The Gaussian prior on the rows of one variable, and its update.

*Information* is the loss's expected curvature along an entry, over the noise variance.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..._utils.algebra import TINY, column_means, column_squares
from ..._utils.support import Array

#: The precisions of a mean row that is free, and of one that is zero.
FREE, ZERO = 1e-30, 1e30
# No precision exceeds the information this many times, so that a column can revive.
_MOST_PRECISE = 1e3


class Marginals(NamedTuple):
    """A variable's posterior, apart from its means, column by column."""

    #: The variance of each entry; one row if all rows share it.
    variances: Array
    #: The degrees of freedom: how many parameters the data determines.
    dof: Array
    #: The part of `dof` that is the mean row.
    mean_dof: Array
    #: The log-determinant of the posterior's precision, less that of the prior's.
    log_det: Array


@dataclass(frozen=True)
class Prior:
    """Rows scatter about a mean row, which scatters about zero."""

    length: int
    #: For each column, the inverse variance of the rows about the mean row.
    precision: Array
    #: For each column, the inverse variance of the mean row.
    mean_precision: Array

    def select(self, components: Array) -> "Prior":
        """Return the prior of some columns."""
        return Prior(
            self.length, self.precision[components], self.mean_precision[components]
        )

    def mean(self, rows: Array) -> Array:
        """Return the likeliest mean row."""
        total = self.length * self.precision
        return column_means(rows) * total / (total + self.mean_precision)

    def marginals(self, information: Array) -> Marginals:
        """Return the posterior, given the information on each entry."""
        total = information + self.precision
        log_det = self._sum(np.log(total / self.precision))  # log1p takes far longer
        variances = 1 / total
        return self._with_mean(information, variances, information * variances, log_det)

    def _with_mean(
        self, information: Array, variances: Array, gains: Array, log_det: Array
    ) -> Marginals:
        """Integrate out the mean row. A row follows it by one less its gain."""
        on_mean = self.precision * self._sum(gains)
        mean_variance = 1 / (self.mean_precision + on_mean)
        variances = variances + (1 - gains) ** 2 * mean_variance
        return Marginals(
            variances,
            self._sum(information * variances),
            on_mean * mean_variance,
            log_det + np.log1p(on_mean / self.mean_precision),
        )

    def updated(self, rows: Array, information: Array) -> "Prior":
        """Return the prior that the evidence favours, by MacKay's fixed point."""
        marginals = self.marginals(information)
        dof = marginals.dof - marginals.mean_dof
        return self._with_dof(rows, information, dof, marginals.mean_dof)

    def _with_dof(
        self, rows: Array, information: Array, dof: Array, mean_dof: Array
    ) -> Self:
        mean = self.mean(rows)
        squares, average = column_squares(rows - mean), column_means(information)
        return self.fitted(
            mean=mean, squares=squares, information=average, dof=dof, mean_dof=mean_dof
        )

    def fitted(
        self,
        *,
        mean: Array,
        squares: Array,
        information: Array,
        dof: Array,
        mean_dof: Array,
    ) -> Self:
        """Make each precision the degrees of freedom over their sum of squares.

        The `squares` are the rows' about their `mean`, and `information` is an average.
        """
        most, length = _MOST_PRECISE * information, self.length
        precision = _precision(dof, squares, length, self.precision, most)
        learned = _precision(mean_dof, mean**2, 1, self.mean_precision, length * most)
        is_given = (self.mean_precision == FREE) | (self.mean_precision == ZERO)
        mean_precision = np.where(is_given, self.mean_precision, learned)
        return replace(self, precision=precision, mean_precision=mean_precision)

    def kl_divergence(self, rows: Array, marginals: Marginals) -> Array:
        """Return that of each column's posterior from this prior."""
        mean = self.mean(rows)
        distance = self.precision * column_squares(rows - mean)
        distance += self.mean_precision * mean**2
        return (distance + marginals.log_det - marginals.dof) / 2

    def _sum(self, by_row: Array) -> Array:
        return self.length * column_means(by_row)


def _precision(
    dof: Array, squares: Array, count: int, before: Array, most: Array
) -> Array:
    """Return degrees of freedom over squares, as far from `before` as is safe.

    Two dead columns of a tensor each find the other too small to matter. If both
    priors then widened at will, their product would swamp the block.
    """
    squares = squares + TINY
    least = np.minimum(before / 2, count / squares)
    return np.minimum(np.maximum(dof / squares, least), np.maximum(most, before))
