"""Tables. Narwhals reads them all; pandas adds an index, and labels of any type."""

import contextlib
import importlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._utils.support import Array, comes_from, import_extra
from ..labels.labels import Labels, in_common_unit
from ..tables.table import UNNAMED_LEVEL, Table
from ..tables.wide import id_column, split_wide
from . import arrow
from .arrays import ArrayAdapter
from .base import FIRST_MODE, ONLY_BLOCK, Adapter, Contents, Piece, dense


class TableAdapter(Adapter):
    """A table of the library that the adapter is named after."""

    is_table = True

    def table(self, name: str, frame: Any) -> Table:
        """Return the table, to be read as long or wide."""
        whole, stored = nw.from_native(frame, eager_only=True), self._stored(frame)
        index = whole.select(stored).to_native() if stored else None
        return Table(name, self.without_index(frame), index)

    def _stored(self, frame: Any) -> list[str]:
        """Return the columns in which pandas has stored its index."""
        return list(filter(UNNAMED_LEVEL.fullmatch, frame.columns))

    def without_index(self, value: Any) -> Any:
        return value.drop(stored) if (stored := self._stored(value)) else value

    def row_numbers(self, value: Any) -> Array | None:
        table = self.table(ONLY_BLOCK, value)
        has_no_ids = table.is_numbered and self._ids(table, FIRST_MODE) is None
        return table.index.values if has_no_ids else None

    def unpack(self, name: str, value: Any, first_mode: str | None) -> Piece:
        table = self.table(name, value)
        rows, columns, values = split_wide(table, self._ids(table, first_mode))
        return Piece(values, [rows, columns])

    def unpack_any(self, name: str, value: Any, first_mode: str) -> Piece:
        """Return the cells as they are, text included, and the rows' labels."""
        table, cells = self.table(name, value), np.asarray(self.without_index(value))
        if (ids := self._ids(table, first_mode)) is None or cells.shape[1] == 1:
            return Piece(cells, [table.index])
        return Piece(np.delete(cells, ids, axis=1), [table.labels(ids)])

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
        if like is None:
            return frame.to_native()
        whole, order = nw.from_native(like, eager_only=True), frame.columns
        for position, name in enumerate(whole.columns):
            if name not in series:  # it holds ids
                frame = frame.with_columns(whole[:, position])
                order.insert(position, name)
        return frame.select(order).to_native()

    def value_columns(self, frame: Any) -> list[Any]:
        """Return the names of the columns that hold no labels of the rows."""
        names = nw.from_native(self.without_index(frame), eager_only=True).columns
        ids = self._ids(self.table(ONLY_BLOCK, frame), FIRST_MODE)
        return [name for position, name in enumerate(names) if position != ids]

    def with_columns_shuffled(self, frame: Any, names: list[Any], order: Array) -> Any:
        """Return the table with some columns, of any type, in another order of rows."""
        whole = nw.from_native(frame, eager_only=True)
        return whole.with_columns(whole.get_column(n)[order] for n in names).to_native()

    def write_column(self, labels: Labels, rows: Array) -> Any:
        """Return some labels as a column. What it has no type for becomes text."""
        # The first label gives even an empty column its type.
        used, places = np.unique(np.append(rows, 0), return_inverse=True)
        values, points = labels.values[used], labels.take(used).as_points().values
        if points.dtype.kind in "Mm":
            values = _in_table_unit(points)
        cells = values.tolist() if values.dtype == object else values
        backend, column = importlib.import_module(self.name), None
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            column = nw.new_series("", cells, backend=backend)
        if column is None or column.dtype in (nw.Object, nw.Unknown):
            column = nw.new_series("", list(map(str, values)), backend=backend)
        return column[places[:-1]].to_native()

    def write_columns(self, columns: Mapping[str, Any]) -> Any:
        """Return a table of NumPy vectors, and of columns of its own library."""
        return importlib.import_module(self.name).DataFrame(columns)

    def _ids(self, table: Table, mode: str | None) -> int | None:
        """Return the column of the rows' ids, unless the index has other labels."""
        if table.is_numbered or table.axis_names[0] == mode:
            return id_column(table, mode)
        return None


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

    def table(self, name: str, frame: Any) -> Table:
        return arrow.ArrowTable(name, self.without_index(frame), arrow.index_of(frame))

    def _stored(self, frame: Any) -> list[str]:
        return arrow.index_columns(frame)

    def write(self, contents: Contents, like: Any = None) -> Any:
        table = super().write(contents, like)
        return table if like is None else arrow.with_metadata(table, like)

    def write_columns(self, columns: Mapping[str, Any]) -> Any:
        return importlib.import_module(self.name).table(columns)


class PandasAdapter(TableAdapter):
    """A pandas DataFrame."""

    name = "frame"

    def recognises(self, value: Any) -> bool:
        return comes_from(value, "pandas") and hasattr(value, "columns")

    def table(self, name: str, frame: Any) -> Table:
        return _PandasTable(name, frame)

    def _stored(self, frame: Any) -> list[str]:
        return []

    def is_indexed(self, value: Any) -> bool:
        return self._ids(self.table(ONLY_BLOCK, value), FIRST_MODE) is None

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

    def write_column(self, labels: Labels, rows: Array) -> Any:
        return labels.values[rows]

    def write_columns(self, columns: Mapping[str, Any]) -> Any:
        return import_extra("pandas", "Returning a DataFrame").DataFrame(columns)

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

    def row_numbers(self, value: Any) -> Array | None:
        if not hasattr(value, "index"):  # it is an Index itself
            return None
        return PandasAdapter().row_numbers(value.to_frame("values"))

    def unpack(self, name: str, value: Any, first_mode: str | None) -> Piece:
        axes = [from_index(value.index)] if hasattr(value, "index") else []
        return Piece(value.to_numpy(), axes)

    def read_labels(self, value: Any) -> Labels:
        return from_index(value).take(slice(None))


class SeriesAdapter(ArrayAdapter):
    """A polars Series or an Arrow array, whose labels are read as a table's are."""

    def recognises(self, value: Any) -> bool:
        return nw.dependencies.is_polars_series(value) or arrow.is_array(value)

    def read_labels(self, value: Any) -> Labels:
        table = (
            arrow.as_table(value)
            if arrow.is_array(value)
            else Table("", value.to_frame())
        )
        labels = table.labels(0)
        return labels.plain() if labels.values.dtype == object else labels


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
    def is_numbered(self) -> bool:
        return self._native.index.name is None and self._native.index.dtype.kind in "iu"

    def levels(self) -> Table | None:
        index = self._native.index
        named = [number for number, name in enumerate(index.names) if name is not None]
        if not named:
            return None
        # Level by level, since several may share a name.
        levels = {number: index.get_level_values(number) for number in named}
        frame = type(self._native)(levels)
        frame.columns = [index.names[number] for number in named]
        return _PandasTable(self.name, frame)

    def unordered_categories(self) -> list[int]:
        kinds = (getattr(each, "pyarrow_dtype", each) for each in self._native.dtypes)
        return [n for n, kind in enumerate(kinds) if not getattr(kind, "ordered", True)]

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

    def _in_arrow(self, position: int) -> Table | None:
        """Return a column as a table, if it has a type of Arrow's that pandas lacks."""
        series = self._native.iloc[:, position]
        kind = getattr(series.dtype, "pyarrow_dtype", None)
        if kind is None or not arrow.is_encoded(kind):
            return None
        return arrow.as_table(series.array.__arrow_array__())

    def cells(self, position: int, rows: Array) -> Any:
        array = self._native.iloc[:, position].array
        if table := self._in_arrow(position):
            return type(array)(table.cells(0, rows))
        return array.take(rows)

    def labels(self, position: int) -> Labels:
        if table := self._in_arrow(position):
            return table.labels(0)
        return _values_of(self._native.iloc[:, position])

    def encode(self, position: int) -> tuple[Array, Labels, bool]:
        if table := self._in_arrow(position):
            return table.encode(0)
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


def _in_table_unit(times: Array) -> Array:
    """Return times or durations in a unit that polars and Arrow both have."""
    if times.dtype in ("M8[Y]", "M8[M]", "M8[W]", "M8[D]"):
        return times.astype("M8[D]")
    known = np.datetime_data(times.dtype)[0] in ("ms", "us", "ns")
    return times if known else in_common_unit(times)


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
