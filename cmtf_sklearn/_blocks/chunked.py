"""A Dask array as a block: the sum of its chunks, each a dense block on a worker.

Only rows of factors go out, and only partial sums come back. Dask schedules
the work, and recomputes what a lost worker held.
"""

import copy
import weakref
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import dask
import numpy as np

from .._data.storage import find_observed
from .._losses import SQUARED, Loss
from .._support import Array
from .base import Block, Entrywise, Factors, in_numpy, products_of_others
from .chunk_grams import gram_product_across_chunks
from .chunk_memory import check_reachable, room, send_data_once
from .chunk_sums import Question, plan_sums
from .dense import DenseBlock
from .in_memory import dense_block

# The bytes that live blocks keep in memory. They share the room: `score` alone
# holds five blocks for each of the data's.
_kept: weakref.WeakKeyDictionary[Block, int] = weakref.WeakKeyDictionary()


class ChunkedBlock(Block):
    """Answers each question with one round of tasks, one task for each chunk."""

    def __init__(self, name: str, array: Any) -> None:
        check_reachable(name, array)
        self.shape, self.dtype = tuple(map(int, array.shape)), array.dtype
        array = array.rechunk(tuple(tuple(filter(None, each)) for each in array.chunks))
        # `_chunks` is a Dask array in name only: each chunk is a `DenseBlock`.
        if array.nbytes + sum(_kept.copy().values()) <= room():
            self._chunks = _map(_wrap, array, name).persist()
            _kept[self] = array.nbytes
        else:  # it is read from its source in every round
            # An optimized graph names futures but does not keep them alive.
            self._source = send_data_once(array)
            (self._chunks,) = dask.optimize(_map(_wrap, self._source, name))
        self._summarize()

    def _summarize(self) -> None:
        self.n_observed, self.sum_of_squares, *self._counts = self._sums(
            _summary, (), [None, None, *range(len(self.shape))]
        )

    def _count_rows(self) -> list[Array]:
        return self._counts

    def _sums(
        self, question: Question, factors: Factors, axes: Sequence[int | None]
    ) -> list[Any]:
        return plan_sums(self._chunks, question, factors, axes).compute()

    def _sum(
        self,
        question: Callable[[Block, Factors], Any],
        factors: Factors = (),
        axis: int | None = None,
    ) -> Any:
        return self._sums(lambda *given: [question(*given)], factors, [axis])[0]

    def plan_loss_and_gradients(self, factors: Factors, loss: Loss) -> Any:
        def question(block: Block, rows: Factors) -> list[Any]:
            value, gradients = block.loss_and_gradients(rows, loss)
            return [value, *gradients]

        axes = [None, *range(len(self.shape))]
        return plan_sums(self._chunks, question, factors, axes, _first_and_rest)

    def loss_and_gradients(
        self, factors: Factors, loss: Loss
    ) -> tuple[float, list[Array]]:
        return self.plan_loss_and_gradients(factors, loss).compute()

    def plan_loss(self, factors: Factors, loss: Loss) -> Any:
        def question(block: Block, rows: Factors) -> list[float]:
            return [block.loss(rows, loss)]

        return plan_sums(self._chunks, question, factors, [None], itemgetter(0))

    def loss(self, factors: Factors, loss: Loss) -> float:
        return self.plan_loss(factors, loss).compute()

    def normal_equations(
        self, axis: int, factors: Factors, loss: Loss
    ) -> tuple[Array, Array]:
        def equations(block: Block, rows: Factors) -> tuple[Array, Array]:
            return block.normal_equations(axis, rows, loss)

        if loss == SQUARED and self.density == 1:  # one Gram matrix serves all rows
            gram = products_of_others([factor.T @ factor for factor in factors])[axis]
            return gram[None], self._sum(lambda *x: equations(*x)[1], factors, axis)
        gram, rhs = self._sums(equations, factors, [axis, axis])
        return gram, rhs

    def row_sums(self, axis: int, term: Entrywise, factors: Factors) -> Array:
        return self._sum(
            lambda block, rows: block.row_sums(axis, term, rows), factors, axis
        )

    def project(self, bases: Factors) -> Array:
        return self._sum(lambda block, rows: block.project(rows), bases)

    def gram_product(self, axis: int, basis: Array | None) -> Array:
        if self._chunks.numblocks[axis] == 1:
            return self._sum(lambda block, _: block.gram_product(axis, basis))
        return gram_product_across_chunks(_map(_unwrap, self._chunks), axis, basis)

    def map(self, function: Callable[[Any], Any]) -> Block:
        mapped = copy.copy(self)
        mapped._chunks = _map(_apply, self._chunks, function)
        mapped._summarize()
        return mapped


def _map(function: Callable[..., Any], array: Any, *arguments: Any) -> Any:
    # Given `meta`, Dask does not try the function on an empty array.
    meta = np.empty((0,) * array.ndim, array.dtype)
    return array.map_blocks(function, *arguments, meta=meta)


@in_numpy
def _wrap(chunk: Any, name: str, block_info: Any = None) -> DenseBlock:
    corner = tuple(int(start) for start, _ in block_info[0]["array-location"])
    what, values = f"Block {name!r}, in its chunk from {corner},", np.asarray(chunk)
    return dense_block(values, find_observed(what, values, None))


@in_numpy
def _unwrap(block: DenseBlock) -> Array:
    return block.unfolding(0).reshape(block.shape)


@in_numpy
def _apply(block: Block, function: Callable[[Any], Any]) -> Block:
    return block.map(function)


def _summary(block: Block, _: Factors) -> list[Any]:
    return [block.n_observed, block.sum_of_squares, *block.row_counts]


def _first_and_rest(items: list[Any]) -> tuple[Any, list[Any]]:
    return items[0], items[1:]
