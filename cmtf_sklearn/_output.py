"""Take the user's kind of container, and give the same kind back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from ._data.dataset import CoupledDataset
from ._data.sparse import SparseBlock
from ._data.storage import with_nan
from ._data.xarray_io import modes_of
from ._support import Array, comes_from, import_extra


def container_kind(X: Any) -> str:
    """Return "dataset", "xarray", "dataarray", "frame" or "array"."""
    if isinstance(X, CoupledDataset):
        return "dataset"
    if comes_from(X, "xarray") and hasattr(X, "coords"):
        return "xarray" if hasattr(X, "data_vars") else "dataarray"
    if comes_from(X, "pandas") and hasattr(X, "columns"):
        return "frame"
    return "array"


def as_dataset(X: Any, sample_mode: str | None = None) -> CoupledDataset:
    """Return any accepted input as a CoupledDataset; one array is "block0".

    `sample_mode` is a fitted one, for xarray input that does not name its own:
    the order of its dimensions is often an accident.
    """
    kind = container_kind(X)
    if kind == "dataset":
        return X
    if kind in ("xarray", "dataarray"):
        if sample_mode not in X.dims or "sample_mode" in X.attrs:
            sample_mode = X.attrs.get("sample_mode")
        if kind == "xarray":
            return CoupledDataset.from_xarray(X, sample_mode=sample_mode)
        return CoupledDataset([X], modes=[modes_of(X.dims)], sample_mode=sample_mode)
    if kind == "frame" and X.columns.is_unique:
        # Even the default numbers: pandas keeps them when columns are reordered.
        return CoupledDataset([X], labels={"block0_1": X.columns})
    if isinstance(X, Mapping) and not scipy.sparse.issparse(X):
        raise TypeError(
            "X is a mapping, which scikit-learn cannot split by sample. "
            "Pass CoupledDataset(X, modes=...)."
        )
    if isinstance(X, list | tuple):
        shapes = list(dict.fromkeys(tuple(x.shape) for x in X if hasattr(x, "shape")))
        if len(shapes) > 1:
            raise ValueError(
                f"X is a list of arrays of different shapes, such as {shapes[0]} and "
                f"{shapes[1]}. To couple several blocks, pass CoupledDataset(X)."
            )
    return CoupledDataset([X])


def as_container(data: CoupledDataset, kind: str, like: Any = None) -> Any:
    """Return data as a `container_kind`, with NaN where it is missing.

    `like` is a container of that kind and of the data's shape, whose index,
    columns, coordinates, attributes and type of array are kept.
    """
    if kind == "dataset":
        return data
    if kind == "xarray":
        if like is None:
            return data.to_xarray()
        return like.copy(data={name: _dense(data, name) for name in data.blocks})
    (name,) = data.blocks
    if kind == "dataarray":
        if like is None:
            return data.to_xarray()[name].rename(None)
        return like.copy(data=_dense(data, name))
    if kind == "frame":
        return _as_frame(data, name, like)
    return _as_array(data, name, like)


def pandas_index(labels: Array, mode: str | None = None) -> Any:
    """Return labels as an index of their own type; tuples give a MultiIndex."""
    pandas = import_extra("pandas", "Returning a DataFrame")
    index = pandas.Index(labels.tolist() if labels.dtype == object else labels)
    return index.rename(mode) if index.nlevels == 1 else index


def _dense(data: CoupledDataset, name: str) -> Any:
    alternative = "Pass a CoupledDataset that holds it as a SparseBlock."
    return with_nan(name, data.blocks[name], data._masks.get(name), alternative)


def _as_frame(data: CoupledDataset, name: str, like: Any) -> Any:
    pandas = import_extra("pandas", "Returning a DataFrame")
    if like is None:
        axes = {mode: pandas_index(labels) for mode, labels in data.labels.items()}
        index, columns = (axes.get(mode) for mode in data.modes[name])
        return pandas.DataFrame(_dense(data, name), index, columns)
    frame = pandas.DataFrame(_dense(data, name), like.index, like.columns)
    frame.attrs = dict(like.attrs)
    return frame


def _as_array(data: CoupledDataset, name: str, like: Any) -> Any:
    block = data.blocks[name]
    if isinstance(block, SparseBlock):
        if not scipy.sparse.issparse(like):
            return block
        entries = scipy.sparse.coo_array((block.values, block.coords), block.shape)
        return type(like)(entries)
    values = _dense(data, name)
    if np.ma.isMaskedArray(like):
        return np.ma.masked_invalid(values, copy=False)
    if comes_from(like, "torch") or comes_from(block, "torch"):
        import torch

        device = (like if comes_from(like, "torch") else block).device
        return torch.as_tensor(values, device=device)
    return values
