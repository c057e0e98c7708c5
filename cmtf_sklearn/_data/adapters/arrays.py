"""Arrays without labels: NumPy and what converts to it, Dask, PyTorch, sparse ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from ..._utils.support import comes_from
from ..storage import LazySparseBlock, SparseBlock, Storage
from ..storage.base import check_shape
from .base import Adapter, Contents, Piece, dense


class ArrayAdapter(Adapter):
    """Nested lists, and anything that NumPy converts. It takes what no other does."""

    name = "array"

    def recognises(self, value: Any) -> bool:
        return True

    def is_splittable(self, value: Any) -> bool:
        return isinstance(value, np.ndarray)

    def is_plain(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return not any(hasattr(item, "shape") for item in value)
        return not (
            isinstance(value, Mapping) or np.ma.isMaskedArray(_converted(value))
        )

    def unpack(self, name: str, value: Any, first_mode: str | None) -> Piece:
        if isinstance(value, list | tuple) and any(map(np.ma.is_masked, value)):
            return Piece(np.ma.stack(value))
        return Piece(_converted(value))

    def read(self, X: Any, sample_mode: str | None) -> dict[str, Any]:
        if isinstance(X, Mapping):
            raise TypeError(
                "X is a mapping, which scikit-learn cannot split by sample. "
                "Pass CoupledDataset(X, modes=...)."
            )
        if isinstance(X, list | tuple):
            shapes = list(
                dict.fromkeys(tuple(x.shape) for x in X if hasattr(x, "shape"))
            )
            if len(shapes) > 1:
                raise ValueError(
                    f"X is a list of arrays of different shapes, such as {shapes[0]} "
                    f"and {shapes[1]}. To couple blocks, pass CoupledDataset(X)."
                )
        return super().read(X, sample_mode)

    def write(self, contents: Contents, like: Any = None) -> Any:
        if isinstance(contents.only.values, SparseBlock):
            return contents.only.values
        values = dense(contents.only)
        masked = np.ma.isMaskedArray(_converted(like))
        return np.ma.masked_invalid(values, copy=False) if masked else values


def _converted(value: Any) -> Any:
    """Return what has `__array__` as an array. A netCDF variable gives a masked one."""
    if isinstance(value, np.ndarray) or not hasattr(value, "__array__"):
        return value
    array = value.__array__()
    return array if np.ma.isMaskedArray(array) else np.asarray(array)


class StoredAdapter(ArrayAdapter):
    """A sparse block, which is stored as it is."""

    def recognises(self, value: Any) -> bool:
        return isinstance(value, SparseBlock | LazySparseBlock)

    def is_plain(self, value: Any) -> bool:
        return False

    def unpack(self, name: str, value: Any, first_mode: str | None) -> Piece:
        return Piece(value)

    def write(self, contents: Contents, like: Any = None) -> Any:
        return super().write(contents)


class TorchAdapter(StoredAdapter):
    """A PyTorch tensor. Results go to its device."""

    def recognises(self, value: Any) -> bool:
        return comes_from(value, "torch")

    def write(self, contents: Contents, like: Any = None) -> Any:
        import torch

        return torch.as_tensor(dense(contents.only), device=like.device)


class SciPyAdapter(StoredAdapter):
    """A SciPy sparse array or matrix, whose absent cells are zeros."""

    def recognises(self, value: Any) -> bool:
        return bool(scipy.sparse.issparse(value))

    def is_splittable(self, value: Any) -> bool:
        return self.is_plain(value)

    def is_plain(self, value: Any) -> bool:
        return bool(value.ndim < 3)

    def unpack(self, name: str, value: Any, first_mode: str | None) -> Piece:
        check_shape(f"Block {name!r}", value.shape)
        stored, summed = value.tocoo(), value.tocoo(copy=True)
        summed.sum_duplicates()  # what a repeated cell means in SciPy
        # That sorts too, and weights are given in the order that is stored.
        matrix = stored if summed.nnz == stored.nnz else summed
        return _entries(name, matrix.coords, matrix.data, matrix.shape, "zero")

    def read(self, X: Any, sample_mode: str | None) -> dict[str, Any]:
        return {"blocks": [X]}  # though a DOK matrix is a mapping

    def write(self, contents: Contents, like: Any = None) -> Any:
        return to_scipy(contents.only, like)


class PyDataSparseAdapter(StoredAdapter):
    """A `sparse.COO` or its kin, whose fill value tells what absent cells are."""

    def recognises(self, value: Any) -> bool:
        return comes_from(value, "sparse")

    def unpack(self, name: str, value: Any, first_mode: str | None) -> Piece:
        check_shape(f"Block {name!r}", value.shape)
        array, fill = value.asformat("coo"), value.fill_value
        if fill != 0 and not np.isnan(fill):
            raise ValueError(
                f"Block {name!r} is sparse with the fill value {fill}. Only 0 (absent "
                "cells are zeros) and NaN (they are missing) are supported. Subtract "
                "the fill value, or make the array dense."
            )
        absent = "zero" if fill == 0 else "missing"
        return _entries(name, tuple(array.coords), array.data, array.shape, absent)

    def write(self, contents: Contents, like: Any = None) -> Any:
        import sparse

        block = contents.only.values
        if isinstance(block, SparseBlock):
            fill = block.dtype.type(0 if block.absent == "zero" else np.nan)
            array = sparse.COO(
                np.array(block.coords), block.values, block.shape, fill_value=fill
            )
        else:
            array = sparse.COO.from_numpy(dense(contents.only), fill_value=np.nan)
        return array.asformat(like.format)


def to_scipy(storage: Storage, like: Any) -> Any:
    """Return a sparse block of zeros in the SciPy format of another."""
    block = storage.values
    return type(like)(scipy.sparse.coo_array((block.values, block.coords), block.shape))


def _entries(name: str, coords: Any, values: Any, shape: Any, absent: str) -> Piece:
    try:
        return Piece(SparseBlock(coords, values, shape, absent=absent))
    except ValueError as error:
        raise ValueError(f"Block {name!r}: {error}") from None
