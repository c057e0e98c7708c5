"""Sparse chunks as a block. Their size in memory is known only once they are read."""

from typing import Any

import dask
import numpy as np
from scipy.sparse import csr_array

from ..._utils.algebra import spans
from ..._utils.support import Array
from ..base import Block, Factors, in_numpy
from ..sparse import EntriesBlock, is_small_core
from .block import ChunkedBlock

# No task joins more fibres than those of so many chunks.
_FAN_IN = 4


class SparseChunkedBlock(ChunkedBlock):
    """`chunks` is a Dask array in name only: each chunk is a `Block`."""

    def __init__(self, chunks: Any) -> None:
        self.shape, self.dtype = tuple(map(int, chunks.shape)), chunks.dtype
        self._stream(lambda same: same, [chunks])
        self._summarize()
        if self._has_room(self.nbytes):
            self._keep(self._chunks, self.nbytes)

    def project(self, bases: Factors) -> Any:
        return super().project(bases) if is_small_core(bases) else None

    def _gram_product_across_chunks(self, axis: int, basis: Array | None) -> Array:
        basis = np.eye(self.shape[axis]) if basis is None else basis
        if len(self.shape) == 2:
            return self._times(axis, self._times(1 - axis, basis))
        # Chunks that lie in a line along the axis share their fibres.
        lines = np.moveaxis(self._chunks.to_delayed(), axis, -1)
        bases = np.split(basis, np.cumsum(self._chunks.chunks[axis])[:-1])
        product = np.zeros(basis.shape)
        for line in lines.reshape(-1, len(bases)):
            sums = [_inner(*pair, axis) for pair in zip(line, bases, strict=True)]
            while len(sums) > 1:
                sums = [_added(*sums[some]) for some in spans(len(sums), _FAN_IN)]
            inner = sums[0].persist()
            # Wait, or every chunk would stay in memory until the sum is known.
            dask.delayed(len)(inner).compute()
            product += np.vstack(dask.compute(*(_outer(c, inner, axis) for c in line)))
        return product

    def _times(self, axis: int, other: Array) -> Array:
        """Return a matrix's unfolding times another."""
        factors = [other, other]
        factors[axis] = np.zeros((self.shape[axis], 0))
        return self._sum(
            lambda block, rows: block.times(axis, rows[1 - axis]), factors, axis
        )


def _fibres(block: Any, axis: int) -> tuple[Array, Any]:
    """Return the numbers of the fibres that hold an entry, and those as columns."""
    if isinstance(block, EntriesBlock):
        return block.fibres(axis)
    unfolding = in_numpy(block.unfolding)(axis)
    return np.arange(unfolding.shape[1]), unfolding


@dask.delayed
def _inner(block: Block, basis: Array, axis: int) -> tuple[Array, Array]:
    numbers, columns = _fibres(block, axis)
    return numbers, columns.T @ basis


@dask.delayed
def _added(*parts: tuple[Array, Array]) -> tuple[Array, Array]:
    every, rows = map(np.concatenate, zip(*parts, strict=True))
    numbers, places = np.unique(every, return_inverse=True)
    cells, shape = (places, np.arange(len(every))), (len(numbers), len(every))
    return numbers, csr_array((np.ones(len(every)), cells), shape) @ rows


@dask.delayed
def _outer(block: Block, inner: tuple[Array, Array], axis: int) -> Array:
    numbers, columns = _fibres(block, axis)
    return columns @ inner[1][np.searchsorted(inner[0], numbers)]
