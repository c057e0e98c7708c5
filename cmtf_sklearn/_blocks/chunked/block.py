"""A Dask array as a block: the sum of its chunks, each a dense block on a worker.

Only rows of factors go out, and only partial sums come back. Dask schedules
the work, and recomputes what a lost worker held.
"""

import copy
import math
import sys
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import dask.array
import numpy as np
from scipy.sparse import csr_array

from ..._utils.algebra import part_at
from ..._utils.checks import check_weights, find_observed
from ..._utils.support import Array
from ..base import Block, Entrywise, Factors, in_numpy, shared_gram
from ..basis import Basis
from ..dense import DenseBlock
from ..in_memory import dense_block
from ..losses import SQUARED, Loss
from .grams import gram_product_across_chunks
from .memory import room, send_data_once
from .sums import Along, Question, axes_of, plan_sums

# The bytes that live blocks keep in memory. They share the room: `score` alone
# holds five blocks for each of the data's.
_kept: weakref.WeakKeyDictionary[Block, int] = weakref.WeakKeyDictionary()
# So many numbers pass through the client in about the time that a round takes anyway.
_SMALL = 2**20


class ChunkedBlock(Block):
    """Answers each question with one round of tasks, one task for each chunk."""

    def __init__(
        self, name: str, array: Any, weights: Any = None, shift_axes: int = 0
    ) -> None:
        self.shape, self.dtype = tuple(map(int, array.shape)), array.dtype
        array = array.rechunk(tuple(tuple(filter(None, each)) for each in array.chunks))
        sources = [array]
        if weights is not None:
            pairs = zip(array.chunks, weights.shape, strict=True)
            chunks = tuple(sizes if length > 1 else (1,) for sizes, length in pairs)
            sources.append(dask.array.asarray(weights).rechunk(chunks))
        wrap = partial(_wrap, name=name, shift_axes=shift_axes)
        if self._has_room(size := len(sources) * array.nbytes):
            self._keep(_map(wrap, *sources), size)
        else:
            self._stream(partial(_map, wrap), sources)
        self._summarize()

    def _has_room(self, size: float) -> bool:
        return size + sum(_kept.copy().values()) <= room()

    def _keep(self, chunks: Any, size: int) -> None:
        # `_chunks` is a Dask array in name only: each chunk is a `Block`.
        self._chunks, _kept[self] = chunks.persist(), size

    def _stream(self, wrap: Callable[..., Any], sources: list[Any]) -> None:
        """Read the chunks from their source in every round."""
        # An optimized graph names futures but does not keep them alive.
        self._sources = [send_data_once(source) for source in sources]
        (self._chunks,) = dask.optimize(wrap(*self._sources))

    def _summarize(self, count_rows: bool = True) -> None:
        """Set the block's sums, and the bytes of its chunks."""
        axes = [(axis,) for axis in range(len(self.shape) * count_rows)]
        self.n_observed, self.sum_of_squares, weight, weighted, size, *counts = (
            self._sums(partial(_summary, count_rows=count_rows), (), [()] * 5 + axes)
        )
        self.mean_weight = weight / max(self.n_observed, 1) if weighted else None
        self._counts: list[Array] = counts or self._counts
        self.nbytes: int = size

    @property
    def chunks(self) -> Any:
        return self._chunks

    def _count_rows(self) -> list[Array]:
        return self._counts

    def _sums(
        self, question: Question, factors: Factors, axes: Sequence[Along]
    ) -> list[Any]:
        return plan_sums(self._chunks, question, factors, axes).compute()

    def _sum(
        self,
        question: Callable[[Any, Factors], Any],
        factors: Factors = (),
        *axes: int,
    ) -> Any:
        return self._sums(lambda block, rows: [question(block, rows)], factors, [axes])[
            0
        ]

    def plan_loss_and_gradients(self, factors: Factors, loss: Loss) -> Any:
        def question(block: Block, rows: Factors) -> list[Any]:
            value, gradients = block.loss_and_gradients(rows, loss)
            return [value, *gradients]

        axes = [(), *axes_of(factors, len(self.shape))]
        return plan_sums(self._chunks, question, factors, axes, _first_and_rest)

    def loss_and_gradients(
        self, factors: Factors, loss: Loss
    ) -> tuple[float, list[Array]]:
        return self.plan_loss_and_gradients(factors, loss).compute()

    def column_slopes(self, factors: Factors, loss: Loss) -> Array:
        return self._sum(lambda block, rows: block.column_slopes(rows, loss), factors)

    def plan_loss(self, factors: Factors, loss: Loss) -> Any:
        def question(block: Block, rows: Factors) -> list[float]:
            return [block.loss(rows, loss)]

        return plan_sums(self._chunks, question, factors, [()], itemgetter(0))

    def loss(self, factors: Factors, loss: Loss) -> float:
        return self.plan_loss(factors, loss).compute()

    def normal_equations(
        self, axis: int, factors: Factors, loss: Loss
    ) -> tuple[Array, Array]:
        def equations(block: Block, rows: Factors) -> tuple[Array, Array]:
            return block.normal_equations(axis, rows, loss)

        if loss == SQUARED and self.is_even:  # one Gram matrix serves all rows
            gram = shared_gram(factors[: len(self.shape)], axis)
            return gram[None], self._sum(lambda *x: equations(*x)[1], factors, axis)
        gram, rhs = self._sums(equations, factors, [(axis,), (axis,)])
        return gram, rhs

    def _curvature_products(
        self, factors: Factors, loss: Loss, matrices: Factors
    ) -> list[Array]:
        order, rank = len(self.shape), factors[0].shape[1]

        def question(block: Block, both: Factors) -> list[Array]:
            rows = [*(each[:, :rank] for each in both[:order]), *both[order:]]
            others = [each[:, rank:] for each in both[:order]]
            return block.curvature_products(rows, loss, others)

        both = [*map(np.hstack, zip(factors, matrices, strict=False)), *factors[order:]]
        return self._sums(question, both, axes_of(factors, order))

    def row_sums(self, axis: int, term: Entrywise, factors: Factors) -> Array:
        return self._sum(
            lambda block, rows: block.row_sums(axis, term, rows), factors, axis
        )

    def marginal_sums(self, term: Entrywise, factors: Factors) -> list[Array]:
        axes = [(axis,) for axis in range(len(self.shape))]
        return self._sums(
            lambda block, rows: block.marginal_sums(term, rows), factors, axes
        )

    def total(self, term: Entrywise, factors: Factors | None = None) -> float:
        return self._sum(
            lambda block, rows: block.total(term, rows or None), factors or ()
        )

    def project(self, bases: Factors) -> Array:
        return self._sum(lambda block, rows: block.project(rows), bases)

    def gram_product(self, axis: int, basis: Array | None) -> Array:
        if self._chunks.numblocks[axis] == 1:
            return self._sum(lambda block, _: block.gram_product(axis, basis))
        return self._gram_product_across_chunks(axis, basis)

    def _gram_product_across_chunks(self, axis: int, basis: Array | None) -> Array:
        if basis is None or not self._has_small_inner_product(axis, basis.shape[1]):
            return gram_product_across_chunks(_map(_unwrap, self._chunks), axis, basis)
        bases = [
            basis if n == axis else np.zeros((size, 0))
            for n, size in enumerate(self.shape)
        ]
        inner = self._sum(
            lambda block, rows: (
                rows[axis].astype(block.dtype).T @ block.unfolding(axis)
            ),
            bases,
        )
        return self._sum(lambda block, _: block.unfolding(axis) @ inner.T, (), axis)

    def _has_small_inner_product(self, axis: int, width: int) -> bool:
        """Tell whether ``U.T @ basis`` may come to the client and go out again."""
        is_cut_elsewhere = self._chunks.npartitions > self._chunks.numblocks[axis]
        size = math.prod(self.shape) // self.shape[axis] * width
        most = min(_SMALL, math.prod(self._chunks.chunksize) // 20)
        return size <= most and not is_cut_elsewhere

    def map(self, function: Callable[..., Any], *arrays: Array) -> Block:
        return self._changed(partial(_apply, function=function, arrays=arrays))

    def carrying(self, axis: int, parameters: Array) -> Block:
        block = copy.copy(self)
        carry = partial(_carry, axis=axis, parameters=parameters)
        block._chunks = _map(carry, self._chunks)
        return block

    def with_basis(self, matrix: csr_array) -> Block:
        block = self._changed(partial(_with_basis, matrix=matrix))
        block.basis = Basis(matrix)
        return block

    def less(self, offsets: Sequence[Array], effects: Array | None = None) -> Block:
        return self._changed(partial(_less, offsets=offsets, effects=effects))

    def faded(self, full_weight: float) -> Block:
        return self._changed(partial(_fade, full_weight=full_weight))

    def _changed(self, change: Callable[..., Block]) -> Block:
        block = copy.copy(self)
        block._chunks = _map(change, self._chunks)
        if self in _kept and self._has_room(_kept[self]):
            block._keep(block._chunks, _kept[self])
        block._summarize(count_rows=False)
        return block


def _map(function: Callable[..., Any], array: Any, *arguments: Any) -> Any:
    # Given `meta`, Dask does not try the function on an empty array.
    meta = np.empty((0,) * array.ndim, array.dtype)
    return array.map_blocks(function, *arguments, meta=meta)


@in_numpy
def _wrap(
    chunk: Any,
    weights: Any = None,
    *,
    name: str,
    shift_axes: int,
    block_info: Any = None,
) -> DenseBlock:
    corner = tuple(int(start) for start, _ in block_info[0]["array-location"])
    what, values = f"Block {name!r}, in its chunk from {corner},", np.asarray(chunk)
    if weights is not None:
        check_weights(what, weights)
    return dense_block(values, find_observed(what, values, None), weights, shift_axes)


@in_numpy
def _unwrap(block: DenseBlock) -> Array:
    return block.unfolding(0).reshape(block.shape)


@in_numpy
def _apply(
    block: Block,
    function: Callable[..., Any],
    arrays: Sequence[Array],
    block_info: Any = None,
) -> Block:
    place = block_info[0]["array-location"]
    return block.map(function, *(part_at(array, place) for array in arrays))


@in_numpy
def _carry(block: Block, axis: int, parameters: Array, block_info: Any = None) -> Block:
    return block.carrying(
        axis, parameters[slice(*block_info[0]["array-location"][axis])]
    )


@in_numpy
def _with_basis(block: Block, matrix: csr_array, block_info: Any = None) -> Block:
    return block.with_basis(matrix[slice(*block_info[0]["array-location"][0])])


@in_numpy
def _less(
    block: Block,
    offsets: Sequence[Array],
    effects: Array | None,
    block_info: Any = None,
) -> Block:
    place = block_info[0]["array-location"]
    if effects is not None:
        effects = part_at(effects, [(0, len(effects)), *place[1:]])
    return block.less([part_at(offset, place) for offset in offsets], effects)


@in_numpy
def _fade(block: Block, full_weight: float) -> Block:
    return block if block.mean_weight is None else block.faded(full_weight)


def _summary(block: Block, _: Factors, count_rows: bool) -> list[Any]:
    weighted = int(block.mean_weight is not None)
    weight = block.n_observed * (block.mean_weight or 1.0)
    sums = (
        block.n_observed,
        block.sum_of_squares,
        weight,
        weighted,
        sys.getsizeof(block),
    )
    return [*sums, *(block.row_counts if count_rows else ())]


def _first_and_rest(items: list[Any]) -> tuple[Any, list[Any]]:
    return items[0], items[1:]
