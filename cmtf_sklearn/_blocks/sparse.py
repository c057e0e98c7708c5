"""Blocks given by their stored entries. All work is in proportion to those."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from .._algebra import cp_entries, khatri_rao, spans, squarest_split
from .._data.sparse import cell_keys
from .._losses import SQUARED, Loss
from .._support import Array
from . import kernels_scipy
from .base import (
    Block,
    Entrywise,
    Factors,
    in_numpy,
    products_of_others,
    squared_loss_from_products,
)

# With fewer entries, a whole fit takes less time than loading Numba.
_FEWEST_FOR_NUMBA = 20_000
# Every entry adds to every cell of a core, so a larger one costs more than it saves.
_LARGEST_CORE = 20_000
_TILE_ROWS = 1024


def choose_kernels(n_entries: int) -> ModuleType:
    """Return the Numba kernels if they pay and can be had, else SciPy's."""
    return _fastest_kernels() if n_entries >= _FEWEST_FOR_NUMBA else kernels_scipy


@cache  # or a failing import would be tried in every evaluation
def _fastest_kernels() -> ModuleType:
    try:
        from . import kernels_numba
    except ImportError:
        return kernels_scipy
    return kernels_numba


class EntriesBlock(Block):
    """A block whose other cells are missing."""

    def __init__(
        self, coords: Sequence[Array], values: Array, shape: Sequence[int]
    ) -> None:
        self.shape, self.dtype = tuple(shape), values.dtype
        self.n_observed = len(values)
        # Sorted into tiles of the two longest axes, whose rows then stay in cache.
        longest = np.argsort(np.negative(shape), kind="stable")[:2]
        tiles = [coords[axis] // _TILE_ROWS for axis in longest]
        order = np.argsort(
            cell_keys(tiles, [shape[axis] for axis in longest]), kind="stable"
        )
        index_type = np.int32 if max(shape) < 2**31 else np.int64
        self._coords: list[Array] = [
            index[order].astype(index_type, copy=False) for index in coords
        ]
        self._set_values(values[order])

    def _set_values(self, values: Array) -> None:
        self._values = values.astype(np.float64, copy=False)
        self.sum_of_squares = float(self._values @ self._values)
        self._unfolded: tuple[int, list[csc_array]] = (-1, [])

    @property
    def _kernels(self) -> ModuleType:
        return choose_kernels(len(self._values))

    def loss_and_gradients(
        self, factors: Factors, loss: Loss
    ) -> tuple[float, list[Array]]:
        if loss == SQUARED:
            squares, gradients = self._kernels.products(
                self._coords, self._values, factors, True
            )
            return squares / 2, gradients
        values, slopes = self._entrywise(factors, loss.value, loss.derivative)
        return float(values.sum()), self._kernels.products(
            self._coords, slopes, factors, False
        )[1]

    def normal_equations(
        self, axis: int, factors: Factors, loss: Loss
    ) -> tuple[Array, Array]:
        if loss == SQUARED:
            weights, targets = np.ones(len(self._values)), self._values
        else:
            weights, targets = self._entrywise(
                factors, loss.curvature, loss.newton_target
            )
        return self._kernels.normal_equations(
            self._coords, weights, targets, factors, axis
        )

    def row_sums(self, axis: int, term: Entrywise, factors: Factors) -> Array:
        (terms,) = self._entrywise(factors, term)
        return np.bincount(self._coords[axis], terms, self.shape[axis]).astype(float)

    def _count_rows(self) -> list[Array]:
        return [
            np.bincount(index, minlength=size).astype(float)
            for index, size in zip(self._coords, self.shape, strict=True)
        ]

    def gram_product(self, axis: int, basis: Array | None) -> Array:
        if self._unfolded[0] != axis:  # a start asks for one axis several times
            self._unfolded = axis, self._unfold(axis)
        parts = self._unfolded[1]
        if basis is None:
            return sum((part @ part.T).toarray() for part in parts)
        return sum(part @ (part.T @ basis) for part in parts)

    def project(self, bases: Factors) -> Array | None:
        widths = [basis.shape[1] for basis in bases]
        if math.prod(widths) > _LARGEST_CORE:
            return None
        split = squarest_split(widths)
        core = np.zeros((math.prod(widths[:split]), math.prod(widths[split:])))
        for part in spans(len(self._values), 2**19 // max(core.shape)):
            rows = [
                b.take(i[part], axis=0).T
                for b, i in zip(bases, self._coords, strict=True)
            ]
            rows[-1] *= self._values[part]
            core += khatri_rao(rows[:split]) @ khatri_rao(rows[split:]).T
        return core.reshape(widths)

    @in_numpy
    def map(self, function: Callable[[Any], Any]) -> Block:
        mapped = copy.copy(self)
        mapped._set_values(function(self._values))
        return mapped

    @in_numpy
    def _entrywise(self, factors: Factors, *terms: Entrywise) -> list[Array]:
        model = cp_entries(factors, self._coords)
        results = [np.empty_like(model) for _ in terms]
        for part in spans(len(model), 2**16):
            for result, term in zip(results, terms, strict=True):
                result[part] = term(self._values[part], model[part])
        return results

    def _unfold(self, axis: int) -> list[csc_array]:
        """Return the unfolding's columns that hold an entry, in a few parts."""
        others = [other for other in range(len(self.shape)) if other != axis]
        keys = cell_keys(
            [self._coords[i] for i in others], [self.shape[i] for i in others]
        )
        order = np.argsort(keys)
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
        if len(starts) < 2:
            return [csc_array((self.shape[axis], 1))]
        unfolding = csc_array(
            (self._values[order], self._coords[axis][order], starts),
            (self.shape[axis], len(starts) - 1),
        )
        width = max(2**18, 2 * self.shape[axis])
        return [unfolding[:, part] for part in spans(unfolding.shape[1], width)]


class ZeroFilledBlock(EntriesBlock):
    """A block whose other cells are zero.

    It takes only the squared loss, and a `map` that leaves zero as it is.
    `make_block` writes the zeros out for any other loss.
    """

    def __init__(
        self, coords: Sequence[Array], values: Array, shape: Sequence[int]
    ) -> None:
        super().__init__(coords, values, shape)
        self.n_observed = math.prod(self.shape)

    def loss_and_gradients(
        self, factors: Factors, loss: Loss
    ) -> tuple[float, list[Array]]:
        value, gradients = squared_loss_from_products(
            self.sum_of_squares, factors, self._products(factors)
        )
        return max(value, 0.0), gradients  # an exact fit can round below zero

    def loss(self, factors: Factors, loss: Loss) -> float:
        return self.loss_and_gradients(factors, loss)[0]

    def normal_equations(
        self, axis: int, factors: Factors, loss: Loss
    ) -> tuple[Array, Array]:
        gram = products_of_others([factor.T @ factor for factor in factors])[axis]
        return gram[None], self._products(factors)[axis]

    @in_numpy
    def row_sums(self, axis: int, term: Entrywise, factors: Factors) -> Array:
        """Sum a term that is ``c * m ** 2`` where the data is zero, as ours all are."""
        stored = super().row_sums(
            axis, lambda x, m: term(x, m) - 1.0 * term(0 * x, m), factors
        )
        gram = products_of_others([factor.T @ factor for factor in factors])[axis]
        squares = np.einsum("ir,ir->i", factors[axis] @ gram, factors[axis])
        return stored + term(np.zeros(1), np.ones(1)) * squares

    def _products(self, factors: Factors) -> list[Array]:
        return self._kernels.products(self._coords, self._values, factors, False)[1]
