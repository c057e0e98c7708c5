"""A dense block with any mask, weights and loss, on TensorLy's backend.

The block is viewed as one matrix, as square as its axes allow, so no unfolding
is ever copied. A product with that matrix from each side is all the work on
the data that the gradients of all axes need (a dimension tree).
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import tensorly as tl

from .._core.algebra import along, contract, khatri_rao, spans, squarest_split
from .._core.losses import SQUARED, Loss
from .._core.support import Array
from .base import Block, Entrywise, Factors, fading, pair_products, unpack_pairs

# A tile has a sixteenth of the cells, to save memory, but within these bounds: large
# enough to pay for the calls, small enough for the cache.
TILE_CELLS = (2**15, 2**18)
TILE_WIDTH = 4096

#: Some rows and columns of the matrix view.
Tile = tuple[slice, slice]


class DenseBlock(Block):
    """Works through the model tile by tile, and never builds it whole.

    `tensor` is a C-ordered tensor of the current backend with zeros in its
    missing cells. `mask` is a boolean tensor like it, or None if none is missing.
    `weights` is None, or a tensor like it with zeros in the missing cells. A block
    that is to take a shift must be told how many axes that has.
    """

    def __init__(
        self,
        tensor: Any,
        mask: Any = None,
        weights: Any = None,
        shift_axes: int = 0,
        tall: bool = True,
    ) -> None:
        self.shape = tuple(tensor.shape)
        self._context, self._on_host = (
            tl.context(tensor),
            isinstance(tensor, np.ndarray),
        )
        # Tiles are faster in a tall view, whole products in a wide one.
        self._split = squarest_split(self.shape, tall)
        if shift_axes:  # a shift is then one row of the view
            self._split = len(self.shape) - shift_axes
        self._tile_cells = int(np.clip(math.prod(self.shape) // 16, *TILE_CELLS))
        self._matrix = tensor.reshape(math.prod(self.shape[: self._split]), -1)
        self._mask: Any = None if mask is None else mask.reshape(self._matrix.shape)
        self._weights: Any = None
        self._carried: Any = None
        self.dtype = tl.to_numpy(self._matrix[:1, :1]).dtype
        self.n_observed = math.prod(self.shape) if mask is None else _count(mask)
        if weights is not None:
            self._weights = weights.reshape(self._matrix.shape)
            self.mean_weight = float(weights.sum()) / max(self.n_observed, 1)

    @cached_property
    def sum_of_squares(self) -> float:  # type: ignore[override]
        if self._weights is not None:
            return self.total(lambda x, m: x * x)
        flat = self._matrix.reshape(-1)
        parts = (flat[part] for part in spans(len(flat), 2**16))
        return sum(_dot(part, part) for part in parts)

    def loss_and_gradients(
        self, factors: Factors, loss: Loss
    ) -> tuple[float, list[Array]]:
        tensors, value = self._to_backend(factors), 0.0
        sides = self._sides(tensors)

        def slopes() -> Iterator[tuple[Tile, Any]]:
            nonlocal value
            for tile, x, model in self._models(tensors, sides):
                if loss == SQUARED:
                    squares, slope = self._misfit(tile, x, model)
                    value += squares / 2
                else:
                    given = x, model, *self._parameters(tile)
                    value += float(self._observed(tile, loss.value(*given)).sum())
                    slope = self._observed(tile, loss.derivative(*given))
                yield tile, slope

        gradients = self._products(tensors, sides, slopes())
        return value, gradients

    def loss(self, factors: Factors, loss: Loss) -> float:
        if loss != SQUARED:
            return super().loss(factors, loss)
        tensors = self._to_backend(factors)
        models = self._models(tensors, self._sides(tensors))
        return sum(self._misfit(*each)[0] for each in models) / 2

    def _misfit(self, tile: Tile, x: Any, model: Any) -> tuple[float, Any]:
        """Return a tile's weighted sum of squared residuals, and its slopes."""
        model -= x  # in place: this is the hot loop of a masked fit
        if self._weights is None:
            self._observed(tile, model)
            return _dot(model, model), model
        slope = model * self._weights[tile]
        return _dot(slope, model), slope

    def normal_equations(
        self, axis: int, factors: Factors, loss: Loss
    ) -> tuple[Array, Array]:
        tensors = self._to_backend(factors)
        matrices = tensors[: len(self.shape)]
        # The axis's own pairs would be the most, and only their width is used.
        pairs = [
            pair_products(m[:1] if n == axis else m) for n, m in enumerate(matrices)
        ]
        gram = unpack_pairs(
            self._product(axis, pairs, self._curvature_tiles(tensors, loss)),
            factors[0].shape[1],
        )
        if loss == SQUARED and self._weights is None and len(matrices) == len(tensors):
            return gram, self._product(axis, matrices)
        slopes = self._term_tiles(loss.derivative, tensors)
        gradient = self._product(axis, matrices, slopes)
        return gram, np.einsum("irs,is->ir", gram, factors[axis]) - gradient

    def _curvature_products(
        self, factors: Factors, loss: Loss, matrices: Factors
    ) -> list[Array]:
        tensors, others = self._to_backend(factors), self._to_backend(matrices)
        return self._products(
            [*others, *tensors[len(others) :]],
            self._sides(others),
            self._curvature_tiles(tensors, loss),
        )

    def row_sums(self, axis: int, term: Entrywise, factors: Factors) -> Array:
        ones = [tl.ones((size, 1), **self._context) for size in self.shape]
        tiles = self._term_tiles(term, self._to_backend(factors))
        return self._product(axis, ones, tiles)[:, 0]

    def _count_rows(self) -> list[Array]:
        ones = [tl.ones((size, 1), **self._context) for size in self.shape]
        by_row, by_column = (
            self._to_backend([tl.to_numpy(self._mask.sum(axis))[:, None]])[0]
            for axis in (1, 0)
        )
        return [counts[:, 0] for counts in self._finish_all(by_row, by_column, ones)]

    def gram_product(self, axis: int, basis: Array | None) -> Array:
        size = self.shape[axis]
        across = None if basis is None else self._to_backend([basis.T])[0]
        product = self._zeros((size if across is None else len(across), size))
        for part in self._unfolding_parts(axis):
            product += (part if across is None else across @ part) @ part.T
        return _to_host(product).T

    def unfolding(self, axis: int) -> Any:
        """Return the block with one row for each index of an axis. It may be a copy."""
        return tl.unfold(self._matrix.reshape(self.shape), axis)

    def __sizeof__(self) -> int:  # Dask plans its workers' memory by this
        arrays = self._matrix, self._mask, self._weights
        return sum(int(array.nbytes) for array in arrays if array is not None)

    def project(self, bases: Factors) -> Array:
        core, shape = self._matrix, list(self.shape)
        # The axis that shrinks most goes first: only that product is large.
        for axis in np.argsort([basis.shape[1] / len(basis) for basis in bases]):
            (basis,) = self._to_backend([bases[axis]])
            if axis == len(shape) - 1:
                core = core.reshape(-1, shape[axis]) @ basis
            else:
                core = basis.T @ core.reshape(math.prod(shape[:axis]), shape[axis], -1)
            shape[axis] = basis.shape[1]
        return _to_host(core).reshape(shape)

    def map(self, function: Callable[..., Any], *arrays: Array) -> Block:
        if arrays:
            mapped = function(
                self._matrix.reshape(self.shape), *self._to_backend(arrays)
            ).reshape(self._matrix.shape)
        else:
            mapped = self._zeros(self._matrix.shape)
            for tile in self._tiles():
                mapped[tile] = function(self._matrix[tile])
        if self._mask is not None:
            mapped *= self._mask
        return self._holding(mapped)

    def carrying(self, axis: int, parameters: Array) -> Block:
        is_row, split = axis < self._split, self._split
        side = self.shape[:split] if is_row else self.shape[split:]
        spread = np.broadcast_to(
            along(parameters, axis if is_row else axis - split, len(side)), side
        )
        block = copy.copy(self)
        (block._carried,) = self._to_backend(
            [spread.reshape((-1, 1) if is_row else (1, -1)).copy()]
        )
        return block

    def _parameters(self, tile: Tile) -> list[Any]:
        if self._carried is None:
            return []
        rows, columns = tile
        is_row = self._carried.shape[0] > 1
        return [self._carried[rows] if is_row else self._carried[:, columns]]

    def faded(self, full_weight: float) -> Block:
        block = self._holding(self._matrix * fading(self._weights, full_weight))
        block._weights = block.mean_weight = None
        return block

    def _holding(self, matrix: Any) -> "DenseBlock":
        block = copy.copy(self)
        block._matrix = matrix
        vars(block).pop("sum_of_squares", None)
        return block

    def _zeros(self, shape: Sequence[int]) -> Any:
        return tl.zeros(shape, **self._context)

    def _to_backend(self, factors: Factors) -> list[Any]:
        if self._on_host:  # TensorLy would copy each
            return [factor.astype(self.dtype, copy=False) for factor in factors]
        return [tl.tensor(factor, **self._context) for factor in factors]

    def _sides(self, tensors: Sequence[Any]) -> tuple[Any, Any]:
        """Return `left` and `right` such that the CP tensor is ``left @ right.T``."""
        last = tensors[self._split : len(self.shape)]
        return khatri_rao(tensors[: self._split]), khatri_rao(last)

    def _tiles(self) -> Iterator[Tile]:
        n_rows, n_columns = self._matrix.shape
        width = min(n_columns, max(TILE_WIDTH, self._tile_cells // n_rows))
        return itertools.product(
            spans(n_rows, self._tile_cells // width), spans(n_columns, width)
        )

    def _models(
        self, tensors: Sequence[Any], sides: tuple[Any, Any]
    ) -> Iterator[tuple[Tile, Any, Any]]:
        """Yield each tile, the data in it, and the model in it."""
        left, right = sides
        for tile in self._tiles():
            model = left[tile[0]] @ right[tile[1]].T
            for shift in tensors[len(self.shape) :]:
                model += shift.reshape(-1)[tile[1]]
            yield tile, self._matrix[tile], model

    def _observed(self, tile: Tile, values: Any) -> Any:
        """Weight a tile's values and zero its missing cells, in place."""
        if self._weights is not None:
            values *= self._weights[tile]
        elif self._mask is not None:
            values *= self._mask[tile]
        return values

    def _term_tiles(
        self, term: Entrywise, tensors: Sequence[Any]
    ) -> Iterator[tuple[Tile, Any]]:
        for tile, x, model in self._models(tensors, self._sides(tensors)):
            # The result may be boolean, or `x` itself.
            model[...] = term(x, model, *self._parameters(tile))
            yield tile, self._observed(tile, model)

    def _curvature_tiles(
        self, tensors: Sequence[Any], loss: Loss
    ) -> Iterator[tuple[Tile, Any]]:
        if loss != SQUARED:
            yield from self._term_tiles(loss.curvature, tensors)
            return
        room = None  # a tile is used up before the next, and the first is the largest
        for tile in self._tiles():
            if self._weights is not None:
                yield tile, self._weights[tile]
                continue
            height, width = self._matrix[tile].shape
            room = self._zeros((height, width)) if room is None else room
            curvatures = room[:height, :width]
            curvatures[...] = 1 if self._mask is None else self._mask[tile]
            yield tile, curvatures

    def _products(
        self,
        tensors: Sequence[Any],
        sides: tuple[Any, Any],
        tiles: Iterator[tuple[Tile, Any]],
    ) -> list[Array]:
        """Return `_product` of the tiles for every axis, and their sums for a shift."""
        (left, right), order = sides, len(self.shape)
        by_row, by_column = self._zeros(left.shape), self._zeros(right.T.shape)
        sums = [self._zeros(shift.shape) for shift in tensors[order:]]
        for (rows, columns), values in tiles:
            by_row[rows] += values @ right[columns]
            by_column[:, columns] += left[rows].T @ values
            for total in sums:
                total.reshape(-1)[columns] += values.sum(0)
        products = self._finish_all(by_row, by_column.T, tensors[:order])
        return [*products, *map(_to_host, sums)]

    def _product(
        self,
        axis: int,
        tensors: Sequence[Any],
        tiles: Iterator[tuple[Tile, Any]] | None = None,
    ) -> Array:
        """Return an unfolding times the other axes' Khatri-Rao product.

        The unfolding is the data's, or that of the matrix which `tiles` make up.
        """
        first, last = tensors[: self._split], tensors[self._split :]
        (n_rows, n_columns), rank = self._matrix.shape, first[0].shape[1]
        if axis < self._split:
            right = khatri_rao(last)
            if tiles is None:
                return _finish(self._matrix @ right, first, axis)
            by_row = self._zeros((n_rows, rank))
            for (rows, columns), values in tiles:
                by_row[rows] += values @ right[columns]
            return _finish(by_row, first, axis)
        left = khatri_rao(first)
        if tiles is None:
            return _finish((left.T @ self._matrix).T, last, axis - self._split)
        by_column = self._zeros((rank, n_columns))
        for (rows, columns), values in tiles:
            by_column[:, columns] += left[rows].T @ values
        return _finish(by_column.T, last, axis - self._split)

    def _finish_all(
        self, by_row: Any, by_column: Any, tensors: Sequence[Any]
    ) -> list[Array]:
        sides = (by_row, tensors[: self._split]), (by_column, tensors[self._split :])
        return [
            _finish(partial, side, axis)
            for partial, side in sides
            for axis in range(len(side))
        ]

    def _unfolding_parts(self, axis: int) -> Iterator[Any]:
        """Yield the columns of an unfolding, a few at a time."""
        size = self.shape[axis]
        cube = self._matrix.reshape(math.prod(self.shape[:axis]), size, -1)
        before, _, after = cube.shape
        if 1 in (before, after):  # it is a view, so it need not be cut
            yield cube[0] if before == 1 else cube[:, :, 0].T
            return
        width = max(self._tile_cells // size, min(512, before * after // 16), 1)
        for outer in spans(before, width // after):
            for inner in spans(after, width):
                yield tl.transpose(cube[outer, :, inner], (1, 0, 2)).reshape(size, -1)


def _finish(partial: Any, side: Sequence[Any], axis: int) -> Array:
    return _to_host(contract(partial, side, axis))


def _to_host(tensor: Any) -> Array:
    array = tensor if isinstance(tensor, np.ndarray) else tl.to_numpy(tensor)
    return array.astype(np.float64, copy=False)


def _count(mask: Any) -> int:
    return int(tl.count_nonzero(mask))


def _dot(first: Any, second: Any) -> float:
    return float(first.reshape(-1) @ second.reshape(-1))
