"""Tables. Narwhals reads them all; pandas adds an index, and labels of any type."""

import importlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._core.support import Array, comes_from, import_extra
from .._labels.labels import Labels
from .._tables.table import Table
from .._tables.wide import id_column, split_wide
from .base import FIRST_MODE, ONLY_BLOCK, Adapter, Contents, Piece, dense


class TableAdapter(Adapter):
    """A table of the library that the adapter is named after."""

    is_table = True

    def table(self, name: str, frame: Any) -> Table:
        """Return the table, to be read as long or wide."""
        return Table(name, frame)

    def unpack(self, name: str, value: Any, first_mode: str | None) -> Piece:
        table = self.table(name, value)
        rows, columns, values = split_wide(table, self._ids(table, first_mode))
        return Piece(values, [rows, columns])

    def read(self, X: Any, sample_mode: str | None) -> dict[str, Any]:
        piece = self.unpack(ONLY_BLOCK, X, FIRST_MODE)
        columns = piece.axes[1]
        # Even default numbers are labels here: the table can only be matched by them.
        unique = columns is not None and not columns.repeated()
        labels = (
            {f"{ONLY_BLOCK}_1": columns.take(slice(None))} if columns and unique else {}
        )
        return {"blocks": [piece], "labels": labels}

    def write(self, contents: Contents, like: Any = None) -> Any:
        values, (_, columns) = dense(contents.only), contents.only_axes
        names = range(values.shape[1]) if columns is None else columns.shown()
        series = dict(zip(map(str, names), np.array(values.T), strict=True))
        frame = nw.from_dict(series, backend=importlib.import_module(self.name)).select(
            nw.all().fill_nan(None)
        )
        if (
            like is None
            or (ids := self._ids(self.table(ONLY_BLOCK, like), FIRST_MODE)) is None
        ):
            return frame.to_native()
        column, order = nw.from_native(like, eager_only=True)[:, ids], frame.columns
        order.insert(ids, column.name)
        return frame.with_columns(column).select(order).to_native()

    def write_columns(self, columns: Mapping[str, Labels]) -> Any:
        """Return a long table."""
        series = {
            name: each.shown() if each.values.dtype == object else each.values
            for name, each in columns.items()
        }
        backend = importlib.import_module(self.name)
        return nw.from_dict(series, backend=backend).to_native()

    def _ids(self, table: Table, mode: str | None) -> int | None:
        return id_column(table, mode) if table.has_row_numbers else None


class PolarsAdapter(TableAdapter):
    """A polars DataFrame."""

    name = "polars"

    def recognises(self, value: Any) -> bool:
        if nw.dependencies.is_polars_lazyframe(value):
            raise TypeError("A polars LazyFrame has no rows yet. Call collect() on it.")
        return nw.dependencies.is_polars_dataframe(value)


class ArrowAdapter(TableAdapter):
    """An Arrow table."""

    name = "pyarrow"

    def recognises(self, value: Any) -> bool:
        return nw.dependencies.is_pyarrow_table(value)


class PandasAdapter(TableAdapter):
    """A pandas DataFrame."""

    name = "frame"

    def recognises(self, value: Any) -> bool:
        return comes_from(value, "pandas") and hasattr(value, "columns")

    def table(self, name: str, frame: Any) -> Table:
        return _PandasTable(name, frame)

    def write(self, contents: Contents, like: Any = None) -> Any:
        pandas = import_extra("pandas", "Returning a DataFrame")
        rows, columns = (each and to_index(each) for each in contents.only_axes)
        if like is None:
            return pandas.DataFrame(dense(contents.only), rows, columns)
        table = self.table(ONLY_BLOCK, like)
        ids, own = self._ids(table, FIRST_MODE), like.columns
        own = own if ids is None else own.delete(ids)
        if columns is not None:  # the table's own spelling and type, in this order
            own = (
                own[from_index(own).find(from_index(columns))] if own.is_unique else own
            )
        frame = pandas.DataFrame(dense(contents.only), like.index, own)
        if ids is not None:
            frame.insert(ids, like.columns[ids], like.iloc[:, ids])
        frame.attrs = dict(like.attrs)
        return frame

    def write_columns(self, columns: Mapping[str, Labels]) -> Any:
        pandas = import_extra("pandas", "Returning a DataFrame")
        return pandas.DataFrame({name: each.values for name, each in columns.items()})

    def with_row_labels(self, value: Any, labels: Labels, mode: str) -> Any:
        index = to_index(labels)
        value.index = index.rename(mode) if index.nlevels == 1 else index
        return value


class PandasVectorAdapter(Adapter):
    """A pandas Series or Index, as labels or as weights."""

    name = "array"

    def recognises(self, value: Any) -> bool:
        return comes_from(value, "pandas") and hasattr(value, "to_numpy")

    def is_plain(self, value: Any) -> bool:
        return True

    def unpack(self, name: str, value: Any, first_mode: str | None) -> Piece:
        axes = [from_index(value.index)] if hasattr(value, "index") else []
        return Piece(value.to_numpy(), axes)

    def read_labels(self, value: Any) -> Labels:
        return from_index(value).take(slice(None))


class _PandasTable(Table):
    """Narwhals has no index, and takes no repeated column: it gets one at a time."""

    @cached_property
    def columns(self) -> Labels:
        return from_index(self._native.columns)

    @cached_property
    def index(self) -> Labels:
        return from_index(self._native.index)

    @property
    def axis_names(self) -> tuple[Any, Any]:
        return self._native.index.name, self._native.columns.name

    @property
    def has_row_numbers(self) -> bool:
        index = self._native.index
        whole = index.name is None and index.dtype.kind in "iu"
        return whole and np.array_equal(np.sort(index), np.arange(len(index)))

    def levels(self) -> Table | None:
        index = self._native.index
        named = [number for number, name in enumerate(index.names) if name is not None]
        if not named:
            return None
        frame = index.to_frame(index=False, allow_duplicates=True).iloc[:, named]
        return _PandasTable(self.name, frame)

    def _series(self, position: int) -> Any:
        series = self._native.iloc[:, position].rename("values")
        if (
            series.dtype.kind in "biuf"
        ):  # Narwhals knows no sparse or half-precision type
            single = (
                series.dtype.kind == "f" and getattr(series.dtype, "itemsize", 8) == 4
            )
            series = type(series)(
                series.to_numpy(np.float32 if single else float, na_value=np.nan)
            )
        return nw.from_native(series, series_only=True)

    def labels(self, position: int) -> Labels:
        return _values_of(self._native.iloc[:, position])

    def encode(self, position: int) -> tuple[Array, Labels, bool]:
        # Hashing is several times as fast as Narwhals' ranking, and takes any objects.
        series = self._native.iloc[:, position]
        ordered = series.dtype == "category"
        codes, labels = series.factorize(sort=ordered)
        return codes, _values_of(labels), ordered

    def matrix(self, positions: list[int]) -> Array:
        frame = self._native
        frame = frame if len(positions) == frame.shape[1] else frame.iloc[:, positions]
        if all(isinstance(t, np.dtype) and t.kind in "biuf" for t in set(frame.dtypes)):
            values = frame.to_numpy()  # one type needs no copy
            return values if values.dtype.kind == "f" else values.astype(float)
        return super().matrix(positions)


def from_index(index: Any) -> Labels:
    """Return a pandas index as labels."""
    default = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (
        0,
        1,
    )
    if default and index.name is None:
        return Labels.numbers(len(index))
    names = tuple(index.names) if getattr(index, "nlevels", 1) > 1 else ()
    named = any(name is not None for name in names)
    return Labels(_values_of(index).values, names if named else ())


def _values_of(vector: Any) -> Labels:
    # With a null, NumPy would get a nullable type's whole numbers as floats.
    exact = isinstance(vector.dtype, np.dtype) or not vector.isna().any()
    return Labels.of(vector.to_numpy() if exact else vector.tolist())


def labelled_frame(values: Any, labels: Labels, mode: str) -> Any:
    """Return a matrix, or columns by name, as a DataFrame with a row for each label."""
    frame = import_extra("pandas", "Returning a DataFrame").DataFrame(values, copy=True)
    return PandasAdapter().with_row_labels(frame, labels, mode)


def to_index(labels: Labels) -> Any:
    """Return labels as an index of their own type; tuples give a MultiIndex."""
    pandas = import_extra("pandas", "Returning a DataFrame")
    if labels.numbered:
        return pandas.RangeIndex(len(labels))
    values = labels.values
    index = pandas.Index(values.tolist() if values.dtype == object else values)
    return index.set_names(labels.names) if labels.names else index
