"""Masks so simple that a model's observed squares can be summed without forming it."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.sparse import csr_array

from .._utils.algebra import column_sums, contract, khatri_rao
from .._utils.support import Array
from .base import Factors, products_of_others

# A hole costs about as much as the residuals of 30 cells.
_FEW_HOLES = 1 / 60
# Shorter fibres than this save nothing.
_SHORTEST_FIBRE = 8


class Pattern(ABC):
    """Which cells of a block are observed."""

    @abstractmethod
    def gradients(self, factors: Factors) -> list[Array]:
        """Return the derivatives of half the model's sum of observed squares."""

    def products(self, matrices: Factors) -> list[Array] | None:
        """Return `Block.curvature_products` of the mask, if there is a short cut."""
        return None


class Whole(Pattern):
    """No cell is missing."""

    def gradients(self, factors: Factors) -> list[Array]:
        others = products_of_others([factor.T @ factor for factor in factors])
        return [factor @ gram for factor, gram in zip(factors, others, strict=True)]


class Holes(Whole):
    """A few cells are missing, whose part is taken off the whole."""

    def __init__(self, mask: Array) -> None:
        self._coords = np.unravel_index(np.flatnonzero(~mask), mask.shape)
        count = len(self._coords[0])
        self._adders = [
            csr_array((np.ones(count), (index, np.arange(count))), (size, count))
            for index, size in zip(self._coords, mask.shape, strict=True)
        ]

    def gradients(self, factors: Factors) -> list[Array]:
        rows = [f.take(i, axis=0) for f, i in zip(factors, self._coords, strict=True)]
        others = products_of_others(rows)
        model = np.einsum("er,er->e", rows[0], others[0])[:, None]
        parts = zip(super().gradients(factors), self._adders, others, strict=True)
        return [whole - adder @ (model * other) for whole, adder, other in parts]


class Fibres(Pattern):
    """The mask varies only along some `axes`, as when samples or visits are missing."""

    def __init__(self, mask: Array, axes: list[int]) -> None:
        self._axes = axes
        self._rest = [axis for axis in range(mask.ndim) if axis not in axes]
        first = tuple(slice(None) if axis in axes else 0 for axis in range(mask.ndim))
        self._present = mask[first].reshape(-1, 1).astype(float)

    def gradients(self, factors: Factors) -> list[Array]:
        side, rest = self._apart(factors)
        rows = khatri_rao(side) * self._present
        own, *others = products_of_others([each.T @ each for each in (rows, *rest)])
        return self._joined(rows @ own, side, list(map(np.matmul, rest, others)))

    def products(self, matrices: Factors) -> list[Array]:
        side, rest = self._apart(matrices)
        rows = khatri_rao(side) * self._present
        sums = [column_sums(each)[None] for each in (rows, *rest)]
        own, *others = products_of_others(sums)
        return self._joined(self._present * own, side, others)

    def _apart(self, factors: Factors) -> tuple[list[Array], list[Array]]:
        return [factors[a] for a in self._axes], [factors[a] for a in self._rest]

    def _joined(self, partial: Array, side: Factors, rest: Factors) -> list[Array]:
        results = [*(contract(partial, side, n) for n in range(len(side))), *rest]
        by_axis = dict(zip(self._axes + self._rest, results, strict=True))
        return [by_axis[axis] for axis in range(len(results))]


def pattern_of(mask: Array | None) -> Pattern | None:
    """Return the pattern of a mask, or None if it has none."""
    count = 0 if mask is None else int(np.count_nonzero(mask))
    if mask is None or count == mask.size:
        return Whole()
    axes = [axis for axis in range(mask.ndim) if _varies(mask, axis, count)]
    if axes and math.prod(mask.shape[a] for a in axes) <= mask.size / _SHORTEST_FIBRE:
        return Fibres(mask, axes)
    return Holes(mask) if mask.size - count < _FEW_HOLES * mask.size else None


def _varies(mask: Array, axis: int, count: int) -> bool:
    first = mask.take([0], axis)
    return np.count_nonzero(first) * mask.shape[axis] != count or (mask != first).any()
