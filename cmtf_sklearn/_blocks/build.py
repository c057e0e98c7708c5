"""Choose the kind of block that suits stored data."""

import math
from typing import Any

import numpy as np

from .._data.limits import format_shape
from .._data.sparse import SparseBlock
from .._data.storage import is_dask
from .._losses import SQUARED, Loss
from .._support import Array
from .base import Block
from .in_memory import dense_block
from .sparse import EntriesBlock, ZeroFilledBlock

# Visiting one entry by its coordinates costs about as much as 30 dense cells.
_SPARSE_DENSITY = 1 / 30
# A block of so few cells is cheap however it is stored.
_SMALL = 200_000
# The most cells of a sparse block that are written out, for a loss that needs them.
_MOST_WRITTEN_OUT = 20_000_000


def make_block(name: str, values: Any, mask: Array | None, loss: Loss) -> Block:
    """Wrap one block of a `CoupledDataset`, to be fitted under a loss."""
    if isinstance(values, SparseBlock):
        return _sparse_block(name, values, loss)
    if is_dask(values):
        from .chunked import ChunkedBlock

        return ChunkedBlock(name, values)
    if (
        mask is not None
        and isinstance(values, np.ndarray)
        and mask.size > _SMALL
        and np.count_nonzero(mask) < _SPARSE_DENSITY * mask.size
    ):
        coords = np.nonzero(mask)
        return EntriesBlock(coords, values[coords], values.shape)
    return dense_block(values, mask)


def _sparse_block(name: str, block: SparseBlock, loss: Loss) -> Block:
    if block.absent == "missing":
        return EntriesBlock(block.coords, block.values, block.shape)
    if loss == SQUARED:
        return ZeroFilledBlock(block.coords, block.values, block.shape)
    if math.prod(block.shape) > _MOST_WRITTEN_OUT:
        raise ValueError(
            f"loss={loss.name!r} must visit all {format_shape(block.shape)} cells of "
            f"the sparse block {name!r}, because its absent cells are zeros. Use "
            "loss='squared' for it, or store a sample of its zeros in a SparseBlock "
            "with absent='missing'."
        )
    return dense_block(block.to_dense())
