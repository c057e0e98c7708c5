"""Penalties on the size of each component in each block.

A component's size in a block is the product of its columns' norms, as a share
of the block's own norm. A penalty on sizes does not care how a size is split
among the columns, and means the same in any units.

Each penalty is called with the squared sizes, a row for each block. It returns
its values, and their derivatives by the squared sizes. Its own arrays are
columns with a row for each block.
"""

from dataclasses import dataclass

import numpy as np

from ..._utils.support import Array

#: Below this size the L1 penalty is rounded off, so that it has a gradient.
LASSO_SMOOTHING = 1e-5


@dataclass(frozen=True)
class Power:
    """``strength * size ** power``, rounded off below a size of `smoothing`."""

    strength: Array
    power: Array
    smoothing: float

    def __call__(self, squared_sizes: Array) -> tuple[Array, Array]:
        padded = squared_sizes + self.smoothing**2
        raised = self.strength * padded ** (self.power / 2)
        at_zero = self.strength * self.smoothing**self.power
        return raised - at_zero, raised * (self.power / 2) / padded


def ridge(alphas: Array, orders: Array) -> Power:
    """Return ``alpha / 2 * sum(norm(column) ** 2)`` over each block's columns.

    For a given size that sum is least when the norms are equal, and is taken
    there. Solvers then need not crawl toward that balance.
    """
    return Power(alphas * orders / 2, 2 / orders, 1e-3)


def degeneracy(strengths: Array) -> Power:
    """Return a penalty on the squared sizes, with a strength for each component."""
    return Power(strengths, np.full((1, 1), 2.0), 1e-3)


def lasso(strengths: Array) -> Power:
    """Return an L1 penalty on the sizes."""
    return Power(strengths, np.ones_like(strengths), LASSO_SMOOTHING)


def narrowing_share(n_entries: float, rank: int) -> float:
    """Return by how many standard errors a unimodal column's entries are drawn down.

    It is one, unless an index has so few entries that this would add over a tenth to
    their squared residuals. The noise would then grow by its own penalty.
    """
    return float(np.clip((n_entries / max(rank, 1) - 1) / 10, 0, 1) ** 0.5)
