"""How a block's numbers are held. No other code asks which way that is."""

from typing import Any

from ..._utils.support import comes_from
from .base import Storage
from .lazy import DaskStorage
from .lazy_sparse import LazySparseStorage
from .lazy_sparse_block import LazySparseBlock
from .memory import ArrayStorage, TorchStorage
from .sparse import SparseStorage
from .sparse_block import SparseBlock

__all__ = ["LazySparseBlock", "SparseBlock", "Storage", "in_chunks", "storage_type"]


def storage_type(values: Any) -> type[Storage]:
    """Return the kind of storage that holds some values."""
    if isinstance(values, SparseBlock):
        return SparseStorage
    if isinstance(values, LazySparseBlock):
        return LazySparseStorage
    if comes_from(values, "dask"):
        return DaskStorage
    return TorchStorage if comes_from(values, "torch") else ArrayStorage


def in_chunks(storage: Storage, axis: int, sizes: tuple[int, ...]) -> Any:
    """Return any storage on Dask, with chunks of these sizes along an axis."""
    import dask.array

    if isinstance(storage, DaskStorage | LazySparseStorage):
        return storage.cut(axis, sizes)
    if isinstance(storage, SparseStorage):
        return LazySparseStorage.of(storage).cut(axis, sizes)
    chunks = [sizes if n == axis else -1 for n in range(len(storage.shape))]
    values = dask.array.from_array(storage.with_nan(), tuple(chunks), name=False)
    return DaskStorage(storage.name, values, weights=storage.weights)
