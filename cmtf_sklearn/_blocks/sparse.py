"""A block given by its stored entries. All work is in proportion to those."""

import copy
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, Self

import numpy as np
from scipy.sparse import csc_array, csr_array

from .._utils.algebra import (
    at_cells,
    cell_keys,
    khatri_rao,
    sorting,
    spans,
    squarest_split,
    total,
)
from .._utils.support import Array
from . import kernels_scipy
from .base import Block, Entrywise, Factors, fading, in_numpy
from .basis import Basis
from .compiling import FEWEST_ENTRIES, compiled_module
from .losses import SQUARED, Loss

# Every entry adds to every cell of a core, so a larger one costs more than it saves.
_LARGEST_CORE = 20_000
_LARGE_SLICE, _TILE_ROWS = 1000, 2048


def choose_kernels(n_entries: int) -> ModuleType:
    """Return the Numba kernels if they pay and can be had, else SciPy's."""
    return _fastest_kernels() if n_entries >= FEWEST_ENTRIES else kernels_scipy


def _fastest_kernels() -> ModuleType:
    return compiled_module("kernels_numba") or kernels_scipy


def is_small_core(bases: Factors) -> bool:
    """Tell whether projecting stored entries on some bases can pay."""
    return math.prod(basis.shape[1] for basis in bases) <= _LARGEST_CORE


class EntriesBlock(Block):
    """A block whose other cells are missing."""

    #: With a `basis`, its `Basis.of_entries`.
    _to_entries: csr_array

    def __init__(
        self,
        coords: Sequence[Array],
        values: Array,
        shape: Sequence[int],
        weights: Array | None = None,
    ) -> None:
        self.shape, self.dtype = tuple(shape), values.dtype
        self.n_observed = len(values)
        # The rows of the longest axis stream by in order, once for each tile of the
        # next longest, whose rows then stay in cache.
        first, second = np.argsort(np.negative(shape), kind="stable")[:2]
        keys = cell_keys(
            [coords[second] // _TILE_ROWS, coords[first]], [shape[second], shape[first]]
        )
        order: Any = slice(None) if (keys[1:] >= keys[:-1]).all() else sorting(keys)
        del keys
        index_type = np.int32 if max(shape) < 2**31 else np.int64
        self._coords: list[Array] = [
            np.require(index[order], index_type, ["C", "A", "W"]) for index in coords
        ]
        self._weights = None if weights is None else weights[order].astype(float)
        if self._weights is not None:
            self.mean_weight = float(self._weights.sum()) / max(len(values), 1)
        self._carried: list[Array] = []
        self._set_values(values[order])

    def _set_values(self, values: Array) -> None:
        self._values = np.require(values, np.float64, ["C", "A", "W"])
        self.sum_of_squares = float(self._values @ self._weighted(self._values))
        self._unfolded: tuple[int, csc_array] | None = None

    @property
    def _kernels(self) -> ModuleType:
        return choose_kernels(len(self._values))

    @property
    def _ones(self) -> Array:
        return np.broadcast_to(1.0, self._values.shape)

    def _weighted(self, terms: Array) -> Array:
        return terms if self._weights is None else terms * self._weights

    def loss_and_gradients(
        self, factors: Factors, loss: Loss
    ) -> tuple[float, list[Array]]:
        if loss == SQUARED and len(factors) == len(self.shape):
            squares, gradients = self._kernels.products(
                self._coords, self._values, factors, True, self._weights
            )
            return squares / 2, gradients
        values, slopes = self._entrywise(factors, loss.value, loss.derivative)
        return float(values.sum()), self._products(slopes, factors)

    def loss(self, factors: Factors, loss: Loss) -> float:
        if loss != SQUARED or len(factors) > len(self.shape):
            return float(self._entrywise(factors, loss.value)[0].sum())
        residuals = self._kernels.entries(self._coords, factors)
        residuals -= self._values
        return float(residuals @ self._weighted(residuals)) / 2

    def normal_equations(
        self, axis: int, factors: Factors, loss: Loss
    ) -> tuple[Array, Array]:
        matrices = factors[: len(self.shape)]
        equations = self._kernels.normal_equations
        if loss == SQUARED and len(factors) == len(matrices):
            terms = [self._curvatures(factors, loss), self._weighted(self._values)]
            return equations(self._coords, *terms, matrices, axis)
        terms = self._entrywise(factors, loss.curvature, loss.derivative)
        gram, gradient = equations(self._coords, *terms, matrices, axis)
        return gram, np.einsum("irs,is->ir", gram, factors[axis]) - gradient

    def _curvature_products(
        self, factors: Factors, loss: Loss, matrices: Factors
    ) -> list[Array]:
        both = [*matrices, *factors[len(self.shape) :]]
        return self._products(self._curvatures(factors, loss), both, power=2)

    def _curvatures(self, factors: Factors, loss: Loss) -> Array:
        if loss == SQUARED:
            return self._ones if self._weights is None else self._weights
        return self._entrywise(factors, loss.curvature)[0]

    def _products(self, terms: Array, factors: Factors, power: int = 1) -> list[Array]:
        """Return the gradients of a loss whose slopes at the entries are `terms`.

        For effects, they go by the `power` of the basis.
        """
        order = len(self.shape)
        matrices = factors[:order]
        _, products = self._kernels.products(self._coords, terms, matrices, False)
        for shift in factors[order:]:
            if shift.ndim < order:
                cells = np.ravel_multi_index(self._coords[-shift.ndim :], shift.shape)
                sums = np.bincount(cells, terms, shift.size).astype(float)
            elif power == 1:
                sums = terms @ self._to_entries
            else:
                sums = terms @ self._to_entries.power(power)
            products.append(sums.reshape(shift.shape))
        return products

    def with_basis(self, matrix: csr_array) -> Self:
        block = copy.copy(self)
        cells = np.ravel_multi_index(self._coords[1:], self.shape[1:])
        block.basis, n_cells = Basis(matrix), math.prod(self.shape[1:])
        block._to_entries = block.basis.of_entries(self._coords[0], cells, n_cells)
        return block

    def _subtract(self, effects: Array) -> None:
        self._set_values(self._values - self._to_entries @ effects.ravel())

    def _model(self, factors: Factors) -> Array:
        """Return the model at the entries."""
        model = self._kernels.entries(self._coords, factors[: len(self.shape)])
        for shift in factors[len(self.shape) :]:
            if shift.ndim < len(self.shape):
                model += at_cells(shift, self._coords)
            else:
                model += self._to_entries @ shift.ravel()
        return model

    def row_sums(self, axis: int, term: Entrywise, factors: Factors) -> Array:
        return self._by_row(axis, self._entrywise(factors, term)[0])

    def marginal_sums(self, term: Entrywise, factors: Factors) -> list[Array]:
        (terms,) = self._entrywise(factors, term)
        return [self._by_row(axis, terms) for axis in range(len(self.shape))]

    def _by_row(self, axis: int, terms: Array | None) -> Array:
        return np.bincount(self._coords[axis], terms, self.shape[axis]).astype(float)

    def _count_rows(self) -> list[Array]:
        return [self._by_row(axis, None) for axis in range(len(self.shape))]

    def gram_product(self, axis: int, basis: Array | None) -> Array:
        if len(self.shape) == 2 and basis is not None:  # it is its own unfolding
            return self._stored_times(axis, self._stored_times(1 - axis, basis))
        if self._unfolded is None or self._unfolded[0] != axis:
            self._unfolded = None  # a start asks for one axis several times
            self._unfolded = axis, self.fibres(axis)[1]
        unfolding = self._unfolded[1]
        if basis is None:
            return (unfolding @ unfolding.T).toarray()
        return self._kernels.gram_product(unfolding, basis)

    def times(self, axis: int, other: Array) -> Array:
        """Return the unfolding of a matrix times another matrix."""
        return self._stored_times(axis, other)

    def _stored_times(self, axis: int, other: Array) -> Array:
        coords = self._coords[axis], self._coords[1 - axis]
        return self._kernels.times(coords, self._values, self.shape[axis], other)

    def project(self, bases: Factors) -> Array | None:
        if not is_small_core(bases):
            return None
        axes, short = list(range(len(bases))), int(np.argmin(self.shape))
        if len(axes) < 3 or len(self._values) < _LARGE_SLICE * self.shape[short]:
            return self._core(bases, axes, np.arange(len(self._values)))
        # Slice by slice, an entry adds to a core of one axis fewer.
        axes.remove(short)
        size, index = self.shape[short], self._coords[short]
        order = np.argsort(index.astype(np.min_scalar_type(size)), kind="stable")
        slices = np.split(order, np.cumsum(np.bincount(index, minlength=size))[:-1])
        pairs = zip(slices, bases[short], strict=True)
        cores = (self._core(bases, axes, each)[..., None] * row for each, row in pairs)
        return np.moveaxis(total(cores), -1, short)

    def _core(self, bases: Factors, axes: list[int], entries: Array) -> Array:
        """Return some entries projected on some axes, and summed over the others."""
        widths = [bases[axis].shape[1] for axis in axes]
        split = squarest_split(widths)
        core = np.zeros((math.prod(widths[:split]), math.prod(widths[split:])))
        for part in spans(len(entries), 2**17 // max(core.shape)):
            some = entries[part]
            rows = [bases[a].take(self._coords[a][some], axis=0).T for a in axes]
            rows[-1] *= self._values[some]
            core += khatri_rao(rows[:split]) @ khatri_rao(rows[split:]).T
        return core.reshape(widths)

    @in_numpy
    def map(self, function: Callable[..., Any], *arrays: Array) -> Block:
        mapped = copy.copy(self)
        entries = (at_cells(array, self._coords) for array in arrays)
        mapped._set_values(function(self._values, *entries))
        return mapped

    def carrying(self, axis: int, parameters: Array) -> Block:
        block = copy.copy(self)
        block._carried = [parameters[self._coords[axis]]]
        return block

    @in_numpy
    def faded(self, full_weight: float) -> Block:
        faded = copy.copy(self)
        faded._weights = faded.mean_weight = None
        faded._set_values(self._values * fading(self._weights, full_weight))
        return faded

    @in_numpy
    def _entrywise(self, factors: Factors, *terms: Entrywise) -> list[Array]:
        """Return each term at the entries, weighted."""
        model = self._model(factors)
        results = [np.empty_like(model) for _ in terms]
        for part in spans(len(model), 2**16):
            for result, term in zip(results, terms, strict=True):
                result[part] = term(
                    *(each[part] for each in (self._values, model, *self._carried))
                )
        return [self._weighted(result) for result in results]

    def __sizeof__(self) -> int:  # Dask plans its workers' memory by this
        arrays = *self._coords, self._values, self._weights
        return sum(array.nbytes for array in arrays if array is not None)

    def fibres(self, axis: int) -> tuple[Array, csc_array]:
        """Return the unfolding's columns that hold an entry, after their numbers."""
        others = [other for other in range(len(self.shape)) if other != axis]
        keys = cell_keys(
            [self._coords[i] for i in others], [self.shape[i] for i in others]
        )
        order = sorting(keys)
        if not len(order):
            return keys, csc_array((self.shape[axis], 0))
        keys = keys[order]
        starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1], True])
        keys = keys[starts[:-1]]
        index = self._coords[axis]
        starts = starts.astype(index.dtype if len(order) < 2**31 else np.int64)
        return keys, csc_array(
            (self._values[order], index[order], starts),
            (self.shape[axis], len(starts) - 1),
        )
