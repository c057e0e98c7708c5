"""How a block's numbers are held. No other code asks which way that is."""

from typing import Any

from .._core.support import comes_from
from .base import Storage
from .lazy import DaskStorage
from .memory import ArrayStorage, TorchStorage
from .sparse import SparseStorage
from .sparse_block import SparseBlock

__all__ = ["SparseBlock", "Storage", "storage_type"]


def storage_type(values: Any) -> type[Storage]:
    """Return the kind of storage that holds some values."""
    if isinstance(values, SparseBlock):
        return SparseStorage
    if comes_from(values, "dask"):
        return DaskStorage
    return TorchStorage if comes_from(values, "torch") else ArrayStorage
