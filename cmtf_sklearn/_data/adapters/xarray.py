"""xarray's DataArray and Dataset: dimensions are modes, and coordinates are labels.

The dimensions of a variable must differ, so each further axis of a repeated
mode takes a prime: ``("customer", "customer'")``.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..._utils.support import comes_from, import_extra, warn
from ..labels.labels import Labels
from .arrays import PyDataSparseAdapter
from .base import ONLY_BLOCK, Adapter, Contents, Piece
from .dask import DaskAdapter, to_dask
from .tables import from_index, to_index

_SPARSE, _DASK = PyDataSparseAdapter(), DaskAdapter()


class DatasetAdapter(Adapter):
    """An `xarray.Dataset`: a block for each variable."""

    name = "xarray"

    def recognises(self, value: Any) -> bool:
        return comes_from(value, "xarray") and hasattr(value, "data_vars")

    def read(self, X: Any, sample_mode: str | None) -> dict[str, Any]:
        blocks = dict(X.data_vars)
        for name, variable in blocks.items():
            if variable.ndim < 2:
                raise ValueError(
                    f"Block {name!r} has the dimensions {variable.dims}, but a block "
                    "needs at least two. If it describes the samples, use "
                    f"dataset.set_coords({name!r}); or else give it a second one."
                )
        modes = {name: _modes_of(variable.dims) for name, variable in blocks.items()}
        used = dict.fromkeys(mode for each in modes.values() for mode in each)
        labels = {dim: _labels(X, dim) for dim in X.indexes if dim in used}
        for mode, each in labels.items():
            if (empty := each.empty()).any():
                raise ValueError(
                    f"Mode {mode!r} has an empty label at position {empty.argmax()}. "
                    "Name it, or drop it from the Dataset."
                )
        sample_mode = _sample_mode(X, sample_mode)
        return {
            "blocks": blocks,
            "modes": modes,
            "labels": labels,
            "sample_mode": sample_mode,
        }

    def write(self, contents: Contents, like: Any = None) -> Any:
        if like is not None:
            return like.assign(
                {n: _holding(like[n], contents, n) for n in contents.storages}
            )
        xarray = import_extra("xarray", "CoupledDataset.to_xarray")
        taken = set().union(*contents.modes.values())
        variables, indexes = {}, {}
        for name, modes in contents.modes.items():
            if name in taken:
                raise ValueError(
                    f"Block {name!r} has the name of a mode, which xarray would take "
                    "for that mode's labels. Rename the block or the mode."
                )
            dims = dims_of(modes)
            variables[name] = dims, contents.storages[name].with_nan("Use data.blocks.")
            for dim, mode in zip(dims, modes, strict=True):
                if mode in contents.labels and not contents.labels[mode].numbered:
                    indexes[dim] = contents.labels[mode]
        dataset = xarray.Dataset(variables, attrs={"sample_mode": contents.sample_mode})
        return with_coordinates(dataset, indexes)


class DataArrayAdapter(Adapter):
    """An `xarray.DataArray`: one block."""

    name = "dataarray"

    def recognises(self, value: Any) -> bool:
        return comes_from(value, "xarray") and hasattr(value, "dims")

    def unpack(self, name: str, value: Any, first_mode: str | None) -> Piece:
        indexes = getattr(value, "indexes", ())
        axes = [_labels(value, dim) if dim in indexes else None for dim in value.dims]
        values = value.data
        for adapter in _SPARSE, _DASK:
            if adapter.recognises(values):
                values = adapter.unpack(name, values, None).values
        return Piece(values, axes, _modes_of(value.dims))

    def read(self, X: Any, sample_mode: str | None) -> dict[str, Any]:
        mode = _sample_mode(X, sample_mode)
        if sample_mode is None and mode in X.dims[1:]:
            warn(
                f"The sample mode {mode!r} is not the first dimension of X, along "
                "which scikit-learn splits an array. For cross-validation or a search, "
                "transpose it, or pass CoupledDataset.from_xarray("
                f"X.to_dataset(name=...), sample_mode={mode!r})."
            )
        return {"blocks": [X], "modes": [_modes_of(X.dims)], "sample_mode": mode}

    def write(self, contents: Contents, like: Any = None) -> Any:
        if like is None:
            return DatasetAdapter().write(contents)[ONLY_BLOCK].rename(None)
        return _holding(like, contents, ONLY_BLOCK)


def dims_of(modes: Sequence[str]) -> tuple[str, ...]:
    """Return the dimensions that stand for a block's modes."""
    return tuple(
        mode + "'" * modes[:axis].count(mode) for axis, mode in enumerate(modes)
    )


def with_coordinates(dataset: Any, labels: dict[str, Labels]) -> Any:
    """Return a Dataset with labels for some of its dimensions."""
    import xarray

    for dim, each in labels.items():
        primes = "'" * (len(dim) - len(dim.rstrip("'")))
        names = tuple(f"{name}{primes}" for name in each.names if name is not None)
        free = not set(names) & {*dataset.dims, *dataset.variables}
        if names and len(names) == len(each.names) and free:
            index = to_index(replace(each, names=names))
            coordinates = xarray.Coordinates.from_pandas_multiindex(index, dim)
        else:  # xarray needs a name of its own for each level
            flat = each.values.dtype != object or isinstance(each.values[0], tuple)
            coordinates = {dim: (dim, each.values) if flat else to_index(each)}
        dataset = dataset.assign_coords(coordinates)
    return dataset


def _modes_of(dims: Sequence[Any]) -> tuple[str, ...]:
    return tuple(
        dim.rstrip("'") if isinstance(dim, str) and dim.rstrip("'") in dims else dim
        for dim in dims
    )


def _labels(container: Any, dim: Any) -> Labels:
    labels = from_index(container.indexes[dim])
    return Labels(labels.values, tuple(str(name).rstrip("'") for name in labels.names))


def _sample_mode(X: Any, fitted: str | None) -> str | None:
    """Take the container's word, or the fit's: the order of dimensions is chance."""
    return X.attrs.get("sample_mode", fitted if fitted in X.dims else None)


def _holding(variable: Any, contents: Contents, name: str) -> Any:
    """Return a DataArray with other values."""
    storage = contents.storages[name]
    if _SPARSE.recognises(variable.data):
        values = _SPARSE.write(Contents({name: storage}, {}), variable.data)
    else:
        values = to_dask(storage, variable.data)
    variable = variable.copy(data=values)
    variable.encoding = {}  # how the old values were packed in a file
    return variable
