"""A dense block with any mask, weights and loss, on TensorLy's backend.

The block is viewed as one matrix, as square as its axes allow, so no unfolding
is ever copied. A product with that matrix from each side is all the work on
the data that the gradients of all axes need (a dimension tree).
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import tensorly as tl

from .._utils.algebra import along, contract, khatri_rao, spans, squarest_split
from .._utils.support import Array
from .base import Block, Entrywise, Factors, fading, pair_products, unpack_pairs
from .losses import SQUARED, Loss
from .threads import each_tile

# A tile has a sixteenth of the cells, to save memory, but within these bounds: large
# enough to pay for the calls, small enough for the cache.
TILE_CELLS = (2**15, 2**16)
TILE_WIDTH = 1024

#: Some rows and columns of the matrix view.
Tile = tuple[slice, slice]
#: What works out something of one tile.
ByTile = Callable[[Tile], Any]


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
        self._constants: dict[Loss, float] = {}
        self.dtype = tl.to_numpy(self._matrix[:1, :1]).dtype
        self.n_observed = math.prod(self.shape) if mask is None else _count(mask)
        if weights is not None:
            self._weights = weights.reshape(self._matrix.shape)
            self.mean_weight = float(weights.sum()) / max(self.n_observed, 1)

    @cached_property
    def sum_of_squares(self) -> float:  # type: ignore[override]
        if self._weights is not None:
            return self.total(lambda x, *_: x * x)
        flat = self._matrix.reshape(-1)
        parts = (flat[part] for part in spans(len(flat), 2**16))
        return sum(_dot(part, part) for part in parts)

    def loss_and_gradients(
        self, factors: Factors, loss: Loss
    ) -> tuple[float, list[Array]]:
        tensors = self._to_backend(factors)
        sides = self._sides(tensors)
        slopes = partial(self._evaluated, loss, self._model(tensors, sides))
        value, gradients = self._products(tensors, sides, slopes)
        return value + self._constant(loss), gradients

    def loss(self, factors: Factors, loss: Loss) -> float:
        model = self._model(self._to_backend(factors))
        value = sum(self._each(lambda tile: self._evaluated(loss, model, tile)[0]))
        return value + self._constant(loss)

    def _constant(self, loss: Loss) -> float:
        """Return the sum of `Loss.constant`, which is worked out once."""

        def of(tile: Tile) -> float:
            constants = loss.constant(self._matrix[tile], *self._parameters(tile))
            return _sum(self._observed(tile, constants))

        if loss.link and loss not in self._constants:
            self._constants[loss] = sum(self._each(of))
        return self._constants.get(loss, 0.0)

    def _evaluated(self, loss: Loss, models: ByTile, tile: Tile) -> tuple[float, Any]:
        """Return a tile's loss less its `Loss.constant`, and its slopes."""
        x, model = self._matrix[tile], models(tile)
        if loss != SQUARED:
            weights = self._mask if self._weights is None else self._weights
            weights = None if weights is None else weights[tile]
            return loss.weighted(x, model, weights, *self._parameters(tile))
        model -= x  # in place: this is the hot loop of a masked fit
        if self._weights is None:
            self._observed(tile, model)
            return _dot(model, model) / 2, model
        slopes = model * self._weights[tile]
        return _dot(slopes, model) / 2, slopes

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
            self._product(axis, pairs, self._curvatures(tensors, loss)),
            factors[0].shape[1],
        )
        if loss == SQUARED and self._weights is None and len(matrices) == len(tensors):
            return gram, self._product(axis, matrices)
        slopes = self._terms(loss.derivative, tensors)
        gradient = self._product(axis, matrices, slopes)
        return gram, np.einsum("irs,is->ir", gram, factors[axis]) - gradient

    def _curvature_products(
        self, factors: Factors, loss: Loss, matrices: Factors
    ) -> list[Array]:
        tensors, others = self._to_backend(factors), self._to_backend(matrices)
        curvatures = self._curvatures(tensors, loss)
        return self._products(
            [*others, *tensors[len(others) :]],
            self._sides(others),
            lambda tile: (0.0, curvatures(tile)),
            power=2,
        )[1]

    def row_sums(self, axis: int, term: Entrywise, factors: Factors) -> Array:
        ones = [tl.ones((size, 1), **self._context) for size in self.shape]
        terms = self._terms(term, self._to_backend(factors))
        return self._product(axis, ones, terms)[:, 0]

    def marginal_sums(self, term: Entrywise, factors: Factors) -> list[Array]:
        ones = [tl.ones((size, 1), **self._context) for size in self.shape]
        terms = self._terms(term, self._to_backend(factors))
        _, sums = self._products(ones, self._sides(ones), lambda at: (0.0, terms(at)))
        return [each[:, 0] for each in sums]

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

    def times(self, axis: int, other: Array) -> Array:
        """Return the unfolding of a matrix times another matrix."""
        return _to_host(self.unfolding(axis) @ self._to_backend([other])[0])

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

    def _subtract(self, effects: Array) -> None:
        (shift,) = self._to_backend([effects])
        for tile in self._tiles():
            values = self._shift_in(tile, shift)
            self._matrix[tile] -= values * (self._mask is None or self._mask[tile])

    def carrying(self, axis: int, parameters: Array) -> Block:
        is_row, split = axis < self._split, self._split
        side = self.shape[:split] if is_row else self.shape[split:]
        spread = np.broadcast_to(
            along(parameters, axis if is_row else axis - split, len(side)), side
        )
        block = self._holding(self._matrix)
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
        block._matrix, block._constants = matrix, {}
        for cached in "sum_of_squares", "_level_sums":
            vars(block).pop(cached, None)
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
        width = math.ceil(n_columns / math.ceil(n_columns / width))  # all about alike
        return itertools.product(
            spans(n_rows, self._tile_cells // width), spans(n_columns, width)
        )

    def _each(self, work: ByTile) -> Iterator[Any]:
        """Yield the result for each of the `_tiles`."""
        return (
            each_tile(work, self._tiles())
            if self._on_host
            else map(work, self._tiles())
        )

    def _model(
        self, tensors: Sequence[Any], sides: tuple[Any, Any] | None = None
    ) -> ByTile:
        left, right = sides or self._sides(tensors)

        def model_in(tile: Tile) -> Any:
            model = left[tile[0]] @ right[tile[1]].T
            for shift in tensors[len(self.shape) :]:
                model += self._shift_in(tile, shift)
            return model

        return model_in

    def _shift_in(self, tile: Tile, shift: Any) -> Any:
        rows, columns = tile
        if shift.ndim < len(self.shape):
            return shift.reshape(-1)[columns]
        levels, basis = self.basis.part(rows)
        effects = _to_host(shift.reshape(len(shift), -1)[levels, columns])
        return self._to_backend([basis.matrix @ effects])[0]

    def _by_shift(
        self, sums: Any, tile: Tile, values: Any, power: int
    ) -> tuple[Any, Any]:
        """Return where a tile bears on a shift, and its sums there."""
        rows, columns = tile
        if sums.ndim < len(self.shape):
            return (0, columns), values.sum(0)
        levels, basis = self.basis.part(rows)
        by_level = (basis if power == 1 else basis.squared).transposed @ _to_host(
            values
        )
        return (levels, columns), self._to_backend([by_level])[0]

    def _observed(self, tile: Tile, values: Any) -> Any:
        """Weight a tile's values and zero its missing cells, in place."""
        if self._weights is not None:
            values *= self._weights[tile]
        elif self._mask is not None:
            values *= self._mask[tile]
        return values

    def _terms(self, term: Entrywise, tensors: Sequence[Any]) -> ByTile:
        models = self._model(tensors)

        def terms_in(tile: Tile) -> Any:
            # The result may be boolean, or the data itself.
            model = models(tile)
            model[...] = term(self._matrix[tile], model, *self._parameters(tile))
            return self._observed(tile, model)

        return terms_in

    def _curvatures(self, tensors: Sequence[Any], loss: Loss) -> ByTile:
        if loss != SQUARED:
            return self._terms(loss.curvature, tensors)
        if self._weights is not None:
            return self._weights.__getitem__

        def mask_in(tile: Tile) -> Any:
            curvatures = self._zeros(self._matrix[tile].shape)
            curvatures[...] = 1 if self._mask is None else self._mask[tile]
            return curvatures

        return mask_in

    def _products(
        self,
        tensors: Sequence[Any],
        sides: tuple[Any, Any],
        pairs: ByTile,
        power: int = 1,
    ) -> tuple[float, list[Array]]:
        """Sum a number and a matrix from each tile.

        Of the matrix, return `_product` for every axis, and the sums for a shift. For
        effects, these go by the `power` of the basis.
        """
        (left, right), order = sides, len(self.shape)
        by_row, by_column = self._zeros(left.shape), self._zeros(right.T.shape)
        total, sums = 0.0, [self._zeros(shift.shape) for shift in tensors[order:]]

        def of(tile: Tile) -> tuple[Any, ...]:
            (number, values), (rows, columns) = pairs(tile), tile
            of_shifts = [self._by_shift(each, tile, values, power) for each in sums]
            return (
                tile,
                number,
                values @ right[columns],
                left[rows].T @ values,
                of_shifts,
            )

        for (rows, columns), number, of_rows, of_columns, of_shifts in self._each(of):
            total += number
            by_row[rows] += of_rows
            by_column[:, columns] += of_columns
            for each, (place, part) in zip(sums, of_shifts, strict=True):
                each.reshape(-1, self._matrix.shape[1])[place] += part
        products = self._finish_all(by_row, by_column.T, tensors[:order])
        return total, [*products, *map(_to_host, sums)]

    def _product(
        self, axis: int, tensors: Sequence[Any], values: ByTile | None = None
    ) -> Array:
        """Return an unfolding times the other axes' Khatri-Rao product.

        The unfolding is the data's, or that of a matrix of other `values`.
        """
        first, last = tensors[: self._split], tensors[self._split :]
        is_row, (n_rows, n_columns) = axis < self._split, self._matrix.shape
        other = khatri_rao(last if is_row else first)

        def times(matrix: Any, part: Any) -> Any:
            return matrix @ part if is_row else (part.T @ matrix).T

        if values is None:
            product = times(self._matrix, other)
        else:
            product = self._zeros((n_rows if is_row else n_columns, other.shape[1]))
            parts = self._each(lambda tile: times(values(tile), other[tile[is_row]]))
            for tile, part in zip(self._tiles(), parts, strict=True):
                product[tile[not is_row]] += part
        if is_row:
            return _finish(product, first, axis)
        return _finish(product, last, axis - self._split)

    def _finish_all(
        self, by_row: Any, by_column: Any, tensors: Sequence[Any]
    ) -> list[Array]:
        sides = (by_row, tensors[: self._split]), (by_column, tensors[self._split :])
        return [
            _finish(product, side, axis)
            for product, side in sides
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


def _finish(product: Any, side: Sequence[Any], axis: int) -> Array:
    return _to_host(contract(product, side, axis))


def _to_host(tensor: Any) -> Array:
    array = tensor if isinstance(tensor, np.ndarray) else tl.to_numpy(tensor)
    return array.astype(np.float64, copy=False)


def _count(mask: Any) -> int:
    return int(tl.count_nonzero(mask))


def _sum(values: Any) -> float:
    """Return a sum in float64: much of it may cancel against a `Loss.constant`."""
    return float(values.sum(dtype=float))


def _dot(first: Any, second: Any) -> float:
    return float(first.reshape(-1) @ second.reshape(-1))
