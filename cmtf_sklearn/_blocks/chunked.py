"""A Dask array as a block: the sum of its chunks, each a dense block on a worker.

Only rows of factors go out, and only partial sums come back. Dask schedules
the work, and recomputes what a lost worker held.
"""

import copy
import itertools
import math
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import dask
import numpy as np

from .._data.limits import dense_limit
from .._data.storage import find_observed
from .._losses import Loss
from .._support import Array
from .base import Block, Entrywise, Factors, in_numpy
from .in_memory import dense_block

#: The indices that a chunk covers on each axis.
Place = tuple[range, ...]


class ChunkedBlock(Block):
    """Answers each question with one round of tasks, one task for each chunk."""

    def __init__(self, name: str, array: Any) -> None:
        self.shape, self.dtype = tuple(map(int, array.shape)), array.dtype
        edges = [np.cumsum([0, *sizes]).tolist() for sizes in array.chunks]
        places = itertools.product(
            *([range(*pair) for pair in itertools.pairwise(e)] for e in edges)
        )
        self._chunks = {
            place: dask.delayed(_wrap)(name, place, chunk)
            for place, chunk in zip(places, array.to_delayed().flat, strict=True)
            if all(place)
        }
        # Larger data is read from its source in every round.
        if array.nbytes <= _room():
            (self._chunks,) = dask.persist(self._chunks)
        self._summarize()

    def _summarize(self) -> None:
        summaries = self._compute(self._tasks(_summary))
        self.n_observed = sum(count for count, _, _ in summaries.values())
        self.sum_of_squares = sum(squares for _, squares, _ in summaries.values())
        self._counts = [
            _add_rows(
                self.shape,
                axis,
                {place: each[2][axis] for place, each in summaries.items()},
            )
            for axis in range(len(self.shape))
        ]

    def _count_rows(self) -> list[Array]:
        return self._counts

    def _tasks(
        self, work: Callable[..., Any], factors: Factors = ()
    ) -> dict[Place, Any]:
        """Plan ``work(chunk, its rows of the factors)`` for every chunk."""
        run = dask.delayed(_run)
        return {
            place: run(
                work,
                chunk,
                *(_rows(f, rows) for f, rows in zip(factors, place, strict=False)),
            )
            for place, chunk in self._chunks.items()
        }

    @staticmethod
    def _compute(tasks: dict[Any, Any]) -> dict[Any, Any]:
        return dict(zip(tasks, dask.compute(*tasks.values()), strict=True))

    def plan_loss_and_gradients(self, factors: Factors, loss: Loss) -> Any:
        tasks = self._tasks(
            lambda block, rows: block.loss_and_gradients(rows, loss), factors
        )
        places, shape = list(tasks), self.shape

        def add(*results: tuple[float, list[Array]]) -> tuple[float, list[Array]]:
            values, gradients = zip(*results, strict=True)
            return sum(values), [
                _add_rows(shape, axis, dict(zip(places, parts, strict=True)))
                for axis, parts in enumerate(zip(*gradients, strict=True))
            ]

        return dask.delayed(add)(*tasks.values())

    def loss_and_gradients(
        self, factors: Factors, loss: Loss
    ) -> tuple[float, list[Array]]:
        return self.plan_loss_and_gradients(factors, loss).compute()

    def loss(self, factors: Factors, loss: Loss) -> float:
        tasks = self._tasks(lambda block, rows: block.loss(rows, loss), factors)
        return sum(self._compute(tasks).values())

    def normal_equations(
        self, axis: int, factors: Factors, loss: Loss
    ) -> tuple[Array, Array]:
        tasks = self._tasks(
            lambda block, rows: block.normal_equations(axis, rows, loss), factors
        )
        results = self._compute(tasks)
        gram, rhs = (
            {place: pair[i] for place, pair in results.items()} for i in (0, 1)
        )
        return _add_rows(self.shape, axis, gram), _add_rows(self.shape, axis, rhs)

    def row_sums(self, axis: int, term: Entrywise, factors: Factors) -> Array:
        tasks = self._tasks(
            lambda block, rows: block.row_sums(axis, term, rows), factors
        )
        return _add_rows(self.shape, axis, self._compute(tasks))

    def project(self, bases: Factors) -> Array:
        return sum(
            self._compute(
                self._tasks(lambda block, rows: block.project(rows), bases)
            ).values()
        )

    def gram_product(self, axis: int, basis: Array | None) -> Array:
        if all(len(place[axis]) == self.shape[axis] for place in self._chunks):
            run, shared = dask.delayed(_run), dask.delayed(basis, traverse=False)
            parts = [
                run(
                    lambda block, given: block.gram_product(axis, *given), chunk, shared
                )
                for chunk in self._chunks.values()
            ]
            return _tree_sum(parts).compute()
        if basis is not None:
            return self._gram_product_across_chunks(axis, basis)
        # A few columns at a time, or the partial sums would be as large as the data.
        columns = np.array_split(
            np.eye(self.shape[axis]), min(8, self.shape[axis]), axis=1
        )
        return np.hstack(
            [self._gram_product_across_chunks(axis, part) for part in columns]
        )

    def _gram_product_across_chunks(self, axis: int, basis: Array) -> Array:
        run = dask.delayed(_run)
        lines = defaultdict(list)  # the chunks that differ in this axis alone
        for place in self._chunks:
            lines[place[:axis] + place[axis + 1 :]].append(place)
        inner = {
            line: _tree_sum(
                [
                    run(
                        lambda block, given: given[0].T @ block.unfolding(axis),
                        self._chunks[place],
                        _rows(basis, place[axis]),
                    )
                    for place in places
                ]
            )
            for line, places in lines.items()
        }
        # Two rounds: in one, every chunk would wait in memory for its line's sum.
        (inner,) = dask.persist(inner)
        tasks = {
            place: run(
                lambda block, given: block.unfolding(axis) @ given[0].T,
                self._chunks[place],
                inner[line],
            )
            for line, places in lines.items()
            for place in places
        }
        _wait(list(inner.values()))
        return _add_rows(self.shape, axis, self._compute(tasks))

    def map(self, function: Callable[[Any], Any]) -> Block:
        mapped = copy.copy(self)
        mapped._chunks = self._tasks(lambda block, _: block.map(function))
        mapped._summarize()
        return mapped


@in_numpy
def _wrap(name: str, place: Place, chunk: Any) -> Block:
    corner = tuple(rows.start for rows in place)
    chunk = np.asarray(chunk)
    return dense_block(
        chunk,
        find_observed(f"Block {name!r}, in its chunk from {corner},", chunk, None),
    )


@in_numpy
def _run(work: Callable[..., Any], block: Block, *arguments: Any) -> Any:
    return work(block, arguments)


def _summary(block: Block, _: Any) -> tuple[int, float, list[Array]]:
    return block.n_observed, block.sum_of_squares, block.row_counts


def _rows(matrix: Array, rows: range) -> Array:
    return matrix[rows.start : rows.stop]


def _add_rows(shape: Sequence[int], axis: int, parts: dict[Place, Array]) -> Array:
    """Add the chunks' results, each into its own indices of an axis."""
    total = np.zeros((shape[axis], *next(iter(parts.values())).shape[1:]))
    for place, part in parts.items():
        _rows(total, place[axis])[:] += part
    return total


def _tree_sum(parts: list[Any]) -> Any:
    while len(parts) > 1:
        parts = [dask.delayed(sum)(parts[i : i + 4]) for i in range(0, len(parts), 4)]
    return parts[0]


def _client() -> Any:
    """Return the cluster's client, or None under one of Dask's local schedulers."""
    distributed = sys.modules.get("distributed")
    try:
        return distributed and distributed.get_client()
    except ValueError:
        return None


def _wait(persisted: list[Any]) -> None:
    if _client():
        sys.modules["distributed"].wait(persisted)


def _room() -> float:
    """Return how many bytes of chunks may be kept in memory between rounds."""
    if not (client := _client()):
        return dense_limit()
    limits = client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit)
    return sum(limit or math.inf for limit in limits.values()) / 4
