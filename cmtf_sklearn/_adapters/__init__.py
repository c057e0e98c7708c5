"""One adapter for each foreign container. To support another, add one to `ADAPTERS`."""

from typing import Any

from .._labels.labels import Labels
from .._tables.table import Table
from . import arrays, scverse, tables, xarray
from .base import Adapter, Piece

#: The first that recognises a value takes it.
ADAPTERS: tuple[Adapter, ...] = (
    tables.PandasAdapter(),
    tables.PolarsAdapter(),
    tables.ArrowAdapter(),
    xarray.DatasetAdapter(),
    xarray.DataArrayAdapter(),
    scverse.MuDataAdapter(),
    scverse.AnnDataAdapter(),
    tables.PandasVectorAdapter(),
    arrays.SciPyAdapter(),
    arrays.PyDataSparseAdapter(),
    arrays.TorchAdapter(),
    arrays.StoredAdapter(),
    arrays.ArrayAdapter(),
)


def adapter_for(value: Any) -> Adapter:
    """Return the adapter that takes a value."""
    return next(adapter for adapter in ADAPTERS if adapter.recognises(value))


def adapter_named(name: str) -> Adapter:
    """Return the adapter that a fitted estimator has noted. All arrays are NumPy's."""
    return next(adapter for adapter in reversed(ADAPTERS) if adapter.name == name)


def unpack(name: str, value: Any, first_mode: str | None = None) -> Piece:
    """Return one block, or its mask or weights, out of any container."""
    if isinstance(value, Piece):
        return value
    return adapter_for(value).unpack(name, value, first_mode)


def read_labels(value: Any) -> Labels:
    """Return any sequence as labels."""
    return value if isinstance(value, Labels) else adapter_for(value).read_labels(value)


def read_table(name: str, value: Any) -> Table:
    """Return a table of any library."""
    if not isinstance(adapter := adapter_for(value), tables.TableAdapter):
        raise TypeError(
            f"Block {name!r} must be a pandas DataFrame, or a polars or Arrow table, "
            f"not {type(value).__name__}. Convert it, as with to_frame()."
        )
    return adapter.table(name, value)
