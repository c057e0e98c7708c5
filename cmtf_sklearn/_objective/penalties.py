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

from .._support import Array

# How firmly the adaptive ridge holds sizes below the block's own norm.
_SIZE_PRECISION = 3.0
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


@dataclass(frozen=True)
class Adaptive:
    """A ridge that is strong on components near the noise and weak above it.

    The logarithm spares real components the shrinkage that leaks into spare
    ones, and makes one component cheaper than two halves. It alone would let a
    component grow far beyond the block's norm, in cells that are missing or
    against a twin of the other sign; the square stops that.
    """

    strength: Array
    noise: Array

    def __call__(self, squared_sizes: Array) -> tuple[Array, Array]:
        shape = np.log1p(squared_sizes / self.noise) + _SIZE_PRECISION * squared_sizes
        slope = 1 / (self.noise + squared_sizes) + _SIZE_PRECISION
        return self.strength * shape, self.strength * slope


def ridge(alphas: Array, orders: Array) -> Power:
    """Return ``alpha / 2 * sum(norm(column) ** 2)`` over each block's columns.

    For a given size that sum is least when the norms are equal, and is taken
    there. Solvers then need not crawl toward that balance.
    """
    return Power(alphas * orders / 2, 2 / orders, 1e-3)


def adaptive_ridge(shares: Array, noise: Array, orders: Array) -> Adaptive:
    """Return the penalty of ``alpha="auto"``.

    `noise` is the squared size that one component gains by fitting noise.
    """
    # A matrix's component can turn toward the others to dodge a penalty, which
    # bends the factors. A tensor's cannot, so it bears a stronger one.
    firmness = np.where(orders > 2, 1.0, 0.3)
    return Adaptive(shares * firmness * noise / 2, np.where(noise > 0, noise, 1.0))


def lasso(strengths: Array) -> Power:
    """Return an L1 penalty on the sizes."""
    return Power(strengths, np.ones_like(strengths), LASSO_SMOOTHING)
