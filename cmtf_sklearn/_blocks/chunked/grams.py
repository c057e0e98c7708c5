"""`Block.gram_product` along an axis that is cut into chunks.

It pairs rows of different chunks, so no chunk can answer by itself. Only the
SVD start asks for it.
"""

import math
from typing import Any

import dask.array
import numpy as np

from ..._utils.algebra import spans
from ..._utils.support import Array
from ..base import Factors
from ..in_memory import dense_block
from .memory import room
from .sums import plan_sums

# Chunks that are made here may be this large, however small the user's are.
_SMALL_CHUNK_BYTES = 2**22


def gram_product_across_chunks(array: Any, axis: int, basis: Array | None) -> Array:
    """Return the product for a Dask array without NaN, by the way that moves less."""
    if basis is None or basis.shape[1] > array.chunksize[axis]:
        return _by_rechunking(array, axis, basis)
    return _by_partial_sums(array, axis, basis)


def _by_partial_sums(array: Any, axis: int, basis: Array) -> Array:
    """Form ``U.T @ basis`` on the workers, and then `U` times that."""
    rows = dask.array.from_array(basis.astype(array.dtype), (array.chunks[axis], -1))
    inner = dask.array.tensordot(array, rows, (axis, 0)).persist()
    # Wait: in one round, every chunk would stay in memory until `inner` is known.
    # `distributed.wait` would deadlock a fit that itself runs on a worker.
    inner.sum().compute()
    others = [other for other in range(array.ndim) if other != axis]
    product = dask.array.tensordot(array, inner, (others, list(range(len(others)))))
    return product.compute().astype(np.float64)


def _by_rechunking(array: Any, axis: int, basis: Array | None) -> Array:
    """Join the chunks along the axis, for as much of the array at a time as fits."""

    def question(chunk: Array, _: Factors) -> list[Array]:
        return [dense_block(chunk).gram_product(axis, basis)]

    others = [other for other in range(array.ndim) if other != axis]
    layout = {axis: -1, **dict.fromkeys(others, "auto")}
    chunk_bytes = max(math.prod(array.chunksize) * array.itemsize, _SMALL_CHUNK_BYTES)
    share = min(max(room() / 2, chunk_bytes) / array.nbytes, 1)
    # A slice of an axis that is already cut needs only some of the chunks read.
    cut = max(others, key=lambda other: (array.numblocks[other], array.shape[other]))
    total: Any = 0
    for part in spans(array.shape[cut], int(share * array.shape[cut])):
        joined = array[(slice(None),) * cut + (part,)].rechunk(
            layout, block_size_limit=chunk_bytes, method="tasks"
        )
        total += plan_sums(joined, question, (), [()]).compute()[0]
    return total
