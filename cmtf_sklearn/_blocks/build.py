"""Choose the kind of block that suits stored data."""

import math
from typing import Any

import numpy as np

from .._data.limits import format_shape
from .._data.sparse import SparseBlock, at_cells
from .._data.storage import is_dask
from .._losses import SQUARED, Loss
from .._support import Array
from .base import Block
from .in_memory import dense_block
from .sparse import EntriesBlock
from .zero_filled import ZeroFilledBlock

# Visiting one entry by its coordinates costs about as much as 30 dense cells.
_SPARSE_DENSITY = 1 / 30
# A block of so few cells is cheap however it is stored.
_SMALL = 200_000
# The most cells of a sparse block that are written out, where they must all be visited.
_MOST_WRITTEN_OUT = 20_000_000


def make_block(
    name: str,
    values: Any,
    mask: Array | None,
    loss: Loss,
    weights: Any = None,
    shift_axes: int = 0,
) -> Block:
    """Wrap one block of a `CoupledDataset`, to be fitted under a loss.

    `shift_axes` is the number of axes of the shift that its models will have.
    """
    if isinstance(values, SparseBlock):
        return _sparse_block(name, values, loss, weights, shift_axes)
    if is_dask(values):
        from .chunked import ChunkedBlock

        return ChunkedBlock(name, values, weights, shift_axes)
    if (
        mask is not None
        and isinstance(values, np.ndarray)
        and mask.size > _SMALL
        and np.count_nonzero(mask) < _SPARSE_DENSITY * mask.size
    ):
        coords = np.nonzero(mask)
        weights = None if weights is None else at_cells(weights, coords)
        return EntriesBlock(coords, values[coords], values.shape, weights)
    return dense_block(values, mask, weights, shift_axes)


def _sparse_block(
    name: str, block: SparseBlock, loss: Loss, weights: Any, shift_axes: int
) -> Block:
    by_entry = weights.values if isinstance(weights, SparseBlock) else None
    if block.absent == "missing":
        return EntriesBlock(block.coords, block.values, block.shape, by_entry)
    if loss != SQUARED:
        need, other = f"loss={loss.name!r}", "loss='squared'"
    elif shift_axes:
        need, other = "offsets='features'", "offsets='modes'"
    elif weights is not None and by_entry is None:
        need, other = "An array of weights", "one weight for each stored entry"
    else:
        return ZeroFilledBlock(block.coords, block.values, block.shape, by_entry)
    if math.prod(block.shape) > _MOST_WRITTEN_OUT:
        raise ValueError(
            f"{need} must visit all {format_shape(block.shape)} cells of the sparse "
            f"block {name!r}, because its absent cells are zeros. Use {other} for it, "
            "or store a sample of its zeros in a SparseBlock with absent='missing'."
        )
    if by_entry is not None:
        weights = np.ones(block.shape)
        weights[block.coords] = by_entry
    mask = None
    if weights is not None and not weights.all():
        mask = np.broadcast_to(weights > 0, block.shape)
    return dense_block(block.to_dense(), mask, weights, shift_axes)
