"""Sums over the observed cells of a block, and shifting and scaling of it.

Arrays of offsets, scales and sums have the block's number of axes, with size 1
on those that they do not vary along.
"""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from .._support import Array, comes_from
from .sparse import SparseBlock, at_cells
from .storage import with_nan


def power_sums(
    name: str,
    values: Any,
    mask: Array | None,
    *,
    keep: Collection[int],
    power: int,
    offset: Array | None = None,
) -> tuple[Array, Array]:
    """Count the observed cells and sum ``(cell - offset) ** power`` over them.

    Both results are float64, with an item for each index of the axes in `keep`.
    """
    shape = [size if axis in keep else 1 for axis, size in enumerate(values.shape)]
    if isinstance(values, SparseBlock):
        return _sparse_power_sums(values, shape, power, offset)
    cells = with_nan(name, values, mask, "").astype(float, copy=False)
    if offset is not None:
        cells = cells - offset
    axes = tuple(axis for axis in range(cells.ndim) if axis not in keep)
    with np.errstate(all="ignore"):
        counts = (~np.isnan(cells)).sum(axes, keepdims=True)
        sums = np.nansum(cells**power, axes, keepdims=True)
        # Stacked, so that Dask reads each chunk once.
        counts, sums = np.asarray(np.stack([counts, sums]))
    if not np.isfinite(sums).all():
        raise ValueError(
            f"Block {name!r} has infinite values, or values too large to square. Make "
            "them finite, or mark them as missing with NaN."
        )
    return counts, sums


def _sparse_power_sums(
    block: SparseBlock, shape: Sequence[int], power: int, offset: Array | None
) -> tuple[Array, Array]:
    entries = block.values.astype(float)
    if offset is not None:
        entries -= at_cells(offset, block.coords)
    items = np.ravel_multi_index(block.coords, tuple(shape), mode="clip")
    size = math.prod(shape)
    sums = np.bincount(items, entries**power, size).astype(float).reshape(shape)
    if block.absent == "zero":
        return np.full(shape, math.prod(block.shape) / size), sums
    return np.bincount(items, minlength=size).astype(float).reshape(shape), sums


def standardize(values: Any, offset: Array | None, scale: Array) -> Any:
    """Return ``(values - offset) / scale`` as a new block of the same storage."""
    if isinstance(values, SparseBlock):
        return _on_entries(standardize, values, offset, scale)
    with np.errstate(all="ignore"):  # masked cells may hold anything
        centred = values if offset is None else values - _like(values, offset)
        return centred / _like(values, scale)


def unstandardize(values: Any, offset: Array | None, scale: Array) -> Any:
    """Return ``values * scale + offset`` as a new block of the same storage."""
    if isinstance(values, SparseBlock):
        return _on_entries(unstandardize, values, offset, scale)
    with np.errstate(all="ignore"):
        scaled = values * _like(values, scale)
        return scaled if offset is None else scaled + _like(values, offset)


def _on_entries(function: Any, block: SparseBlock, *arrays: Array | None) -> Any:
    per_entry = (a if a is None else at_cells(a, block.coords) for a in arrays)
    return block._replace(values=function(block.values, *per_entry))


def _like(values: Any, array: Array) -> Any:
    """Give an array the precision of a block, and its device."""
    if comes_from(values, "torch"):
        return values.new_tensor(array)
    return array.astype(values.dtype, copy=False)
