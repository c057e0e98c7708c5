"""What Narwhals does not see in Arrow: dictionaries, views, and pandas' index."""

import json
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._utils.support import Array, comes_from
from ..labels.labels import Labels
from ..tables.table import UNNAMED_LEVEL, Table


class ArrowTable(Table):
    """A column is read as the values that it stands for, however it is encoded."""

    def _series(self, position: int) -> Any:
        return nw.from_native(_decoded(self._native.column(position)), series_only=True)

    def cells(self, position: int, rows: Array) -> Any:
        column = self._native.column(position)
        if _is_view(column.type):
            return _cast(_decoded(column).take(rows), column.type)
        return column.take(rows)

    def unordered_categories(self) -> list[int]:
        kinds = self._native.schema.types
        return [n for n, kind in enumerate(kinds) if not getattr(kind, "ordered", True)]

    def encode(self, position: int) -> tuple[Array, Labels, bool]:
        import pyarrow as pa
        import pyarrow.compute

        column = self._native.column(position)
        if not (getattr(column.type, "ordered", False) and column.num_chunks):
            return super().encode(position)
        names = pa.chunked_array([chunk.dictionary for chunk in column.chunks])
        names = _decoded(names).unique().drop_null()
        codes = pyarrow.compute.index_in(_decoded(column), names).fill_null(-1)
        return codes.to_numpy().astype(np.intp), as_table(names).labels(0), True


def is_array(value: Any) -> bool:
    """Tell whether a value is an Arrow array, in chunks or not."""
    return comes_from(value, "pyarrow") and hasattr(value, "null_count")


def as_table(array: Any) -> Table:
    """Return an array as a table of one column."""
    import pyarrow as pa

    return ArrowTable("", pa.table({"values": array}))


def is_encoded(kind: Any) -> bool:
    """Tell whether a type is a dictionary or a view, which little code can work on."""
    return hasattr(kind, "index_type") or _is_view(kind)


def _is_view(kind: Any) -> bool:
    return str(kind) == "string_view"


def _decoded(column: Any) -> Any:
    import pyarrow as pa

    if _is_view(column.type):
        return _cast(column, pa.large_string())
    if not is_encoded(column.type):
        return column
    kind = column.type.value_type
    kind = pa.large_string() if _is_view(kind) else kind
    chunks = [_cast(each.dictionary, kind).take(each.indices) for each in column.chunks]
    return pa.chunked_array(chunks, kind)


def _cast(array: Any, kind: Any) -> Any:
    import pyarrow as pa

    try:
        return array.cast(kind)
    except pa.ArrowNotImplementedError:  # older versions cannot cast views
        copy = pa.array(array.to_pylist(), kind)
        return pa.chunked_array([copy]) if hasattr(array, "chunks") else copy


def _pandas_index(table: Any) -> list[Any]:
    """Return a column's name for each level of the index, or else its range."""
    return (table.schema.pandas_metadata or {}).get("index_columns", [])


def index_columns(table: Any) -> list[str]:
    """Return the columns in which pandas has stored its index."""
    names = table.column_names
    noted = [name for name in _pandas_index(table) if name in names]
    return noted or list(filter(UNNAMED_LEVEL.fullmatch, names))


def index_of(table: Any) -> Any:
    """Return the index that pandas would restore, as a table. None is the default."""
    import pyarrow as pa

    if names := index_columns(table):
        return table.select(names)
    for level in _pandas_index(table):
        if isinstance(level, dict):
            rows = np.arange(level["start"], level["stop"], level["step"])
            default = level["name"] is None and (level["start"], level["step"]) == (
                0,
                1,
            )
            # A range of another length is that of the table before it was filtered.
            if len(rows) == len(table) and not default:
                return pa.table({str(level["name"] or "__index_level_0__"): rows})
    return None


def with_metadata(table: Any, like: Any) -> Any:
    """Return a table of new values with another's metadata, and that of its fields."""
    import pyarrow as pa

    metadata = dict(like.schema.metadata or {})
    if noted := like.schema.pandas_metadata:
        # Or pandas would cast the new values to the types of the old.
        same = {f.name for f in table.schema if f.type == like.field(f.name).type}
        noted["columns"] = [c for c in noted["columns"] if c.get("field_name") in same]
        metadata[b"pandas"] = json.dumps(noted).encode()
    fields = [like.field(field.name).with_type(field.type) for field in table.schema]
    return pa.Table.from_arrays(
        table.columns, schema=pa.schema(fields, metadata or None)
    )
