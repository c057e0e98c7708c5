"""One adapter for each foreign container. To support another, add one to `ADAPTERS`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._utils.nearest import nearest
from ..._utils.support import Array, comes_from
from ..labels.labels import Labels
from ..tables.lazy import LazyTable
from ..tables.long import find_column
from ..tables.table import Table
from . import arrays, dask, runs, scverse, tables, xarray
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
    tables.SeriesAdapter(),
    arrays.SciPyAdapter(),
    arrays.PyDataSparseAdapter(),
    arrays.TorchAdapter(),
    dask.DaskAdapter(),
    arrays.StoredAdapter(),
    runs.RunsAdapter(lambda name, run: unpack(name, run)),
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


def unpack_outcome(name: str, value: Any, sample_mode: str) -> Piece:
    """Return values of any type, with the labels of their rows if they have any."""
    value = value.compute() if comes_from(value, "dask") else value
    adapter = adapter_for(value)
    if isinstance(adapter, tables.TableAdapter):
        return adapter.unpack_any(name, value, sample_mode)
    values = value if np.ma.isMaskedArray(value) else np.asarray(value)
    return Piece(values, adapter.unpack(name, value, None).axes if values.ndim else ())


def read_labels(value: Any) -> Labels:
    """Return any sequence as labels."""
    return value if isinstance(value, Labels) else adapter_for(value).read_labels(value)


def read_frame(name: str, value: Any) -> Table | LazyTable:
    """Return a table of any library, or a Dask DataFrame unread."""
    if comes_from(value, "dask") and hasattr(value, "columns"):
        return LazyTable(name, value)
    return read_table(name, value)


def read_table(name: str, value: Any) -> Table:
    """Return a table of any library."""
    if not isinstance(adapter := adapter_for(value), tables.TableAdapter):
        raise TypeError(
            f"Block {name!r} must be a pandas DataFrame, or a polars or Arrow table, "
            f"not {type(value).__name__}. Convert it, as with to_frame()."
        )
    return adapter.table(name, value)


def has_columns(value: Any) -> bool:
    """Tell whether a value is a table, or a mapping that is no other container."""
    adapter = adapter_for(value)
    return adapter.is_table or (adapter is ADAPTERS[-1] and isinstance(value, Mapping))


def read_columns(
    what: str, value: Any, names: Sequence[str], optional: str | None = None
) -> dict[str, tuple[Array, Labels]]:
    """Return some columns of a table or mapping, each as codes and their labels.

    A table's null has the code -1. In a mapping, a column of one label stands for
    all rows. The `optional` one of the names may be lacking.
    """
    adapter, columns = adapter_for(value), {}
    needed = [name for name in names if name != optional]
    if isinstance(adapter, tables.TableAdapter):
        table = adapter.table(what, value)
        known = table.columns.shown()
        for name in names:
            if found := find_column(table, name):
                codes, labels, _ = found[0].encode(found[1])
                columns[name] = codes, labels.plain()
    elif isinstance(value, Mapping):
        known = list(value)
        for name in filter(value.__contains__, names):
            given = value[name]
            many = isinstance(given, Iterable) and not isinstance(given, str | bytes)
            labels = read_labels(given if many else [given])
            columns[name] = np.arange(len(labels)), labels
    else:
        raise TypeError(
            f"{what} must be a table or a mapping with the columns {needed}, "
            f"not {type(value).__name__}."
        )
    if lacking := [name for name in needed if name not in columns]:
        hint = f" Its nearest is {nearest(lacking[0], known)!r}." if known else ""
        raise ValueError(f"{what} needs a column for mode {lacking[0]!r}.{hint}")
    lengths = {name: len(codes) for name, (codes, _) in columns.items()}
    if len(set(lengths.values()) - {1}) > 1:
        raise ValueError(f"The columns of {what} differ in length: {lengths}.")
    return columns


def write_answers(
    given: Any, rows: Array, cells: Mapping[str, tuple[Labels, Array]], **values: Array
) -> Any:
    """Return a long table that answers some rows of another, or of a mapping.

    `cells` has each column's labels, and the positions among them. A column that the
    table has is copied from it, so that the two can be joined. A mapping gives pandas.
    """
    adapter, table = adapter_for(given), None
    if isinstance(adapter, tables.TableAdapter):
        table = adapter.table("given", given)
    else:
        adapter = tables.PandasAdapter()
    columns = {
        name: found[0].cells(found[1], rows)
        if table and (found := find_column(table, name))
        else adapter.write_column(labels, positions)
        for name, (labels, positions) in cells.items()
    }
    return adapter.write_columns(columns | values)
