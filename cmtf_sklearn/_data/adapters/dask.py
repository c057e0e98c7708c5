"""Dask arrays, whose chunks may be dense or sparse."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ..._utils.checks import as_floats
from ..._utils.support import comes_from
from ..storage import LazySparseBlock, SparseBlock, Storage, storage_type
from .arrays import PyDataSparseAdapter, SciPyAdapter, StoredAdapter
from .base import ONLY_BLOCK, Contents, Piece, dense


class DaskAdapter(StoredAdapter):
    """A Dask array. Chunks of SciPy or pydata sparse stay sparse."""

    def recognises(self, value: Any) -> bool:
        return comes_from(value, "dask")

    def unpack(self, name: str, value: Any, first_mode: str | None) -> Piece:
        if not hasattr(value, "chunks"):
            raise TypeError(
                f"Block {name!r} is a Dask {type(value).__name__}, whose size is not "
                "known before it is read. Read a long table with "
                "CoupledDataset.from_frames. Convert a wide one with "
                "to_dask_array(lengths=True), or compute() it to keep its labels."
            )
        if (absent := _absent_in_chunks(value)) is None:
            return Piece(value)
        dtype = as_floats(np.empty(0, value.dtype), f"Block {name!r}").dtype
        convert = partial(_sparse_chunk, name=name, absent=absent, dtype=dtype)
        meta = np.empty((0,) * value.ndim, dtype)
        return Piece(LazySparseBlock(value.map_blocks(convert, meta=meta), absent))

    def write(self, contents: Contents, like: Any = None) -> Any:
        return to_dask(contents.only, like)


def _absent_in_chunks(array: Any) -> str | None:
    """Return what sparse chunks mean by an absent cell; None for dense chunks."""
    meta = getattr(array, "_meta", None)
    if not hasattr(array, "chunks") or np.isnan(array.shape).any():
        return None
    if not comes_from(meta, "sparse"):
        return "zero" if scipy.sparse.issparse(meta) else None
    # Dask's own note of a fill value is often that of an empty array.
    fill = array.to_delayed().flat[0].fill_value.compute()
    return "zero" if fill == 0 else "missing" if np.isnan(fill) else None


def _sparse_chunk(chunk: Any, name: str, absent: str, dtype: Any) -> SparseBlock:
    if comes_from(chunk, "sparse"):
        entries, fill = chunk.asformat("coo"), chunk.fill_value
        if not (fill == 0 if absent == "zero" else np.isnan(fill)):
            raise ValueError(
                f"The chunks of block {name!r} differ in their fill value."
            )
    else:
        entries = scipy.sparse.coo_array(chunk)
        if not getattr(chunk, "has_canonical_format", False):
            entries = entries.copy()
            entries.sum_duplicates()
    values = entries.data.astype(dtype, copy=False)
    if np.isinf(values).any():
        raise ValueError(f"Block {name!r} has an infinite value. Make it finite.")
    kept = ~np.isnan(values) if absent == "missing" else slice(None)
    index_type = np.int32 if max(chunk.shape) < 2**31 else np.int64
    coords = tuple(
        index[kept].astype(index_type, copy=False) for index in entries.coords
    )
    # Not through the constructor, whose checks would take longer than a fit's pass.
    empty = SparseBlock([[]] * len(coords), [], [1] * len(coords), absent=absent)
    return empty._replace(coords=coords, values=values[kept], shape=chunk.shape)


def to_dask(storage: Storage, like: Any) -> Any:
    """Return a block as a Dask array, with the sparse chunks of another if it can."""
    block, meta = storage.values, getattr(like, "_meta", None)
    if not isinstance(block, LazySparseBlock) or meta is None or storage.mask:
        return dense(storage)
    adapter = SciPyAdapter() if scipy.sparse.issparse(meta) else PyDataSparseAdapter()

    def write(chunk: SparseBlock) -> Any:
        only = {ONLY_BLOCK: storage_type(chunk)(ONLY_BLOCK, chunk)}
        return adapter.write(Contents(only, {}), meta)

    return block._map(write, meta.astype(block.dtype))
