"""A table of any library, seen through Narwhals."""

import re
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._utils.support import Array
from ..labels.labels import Labels
from ..labels.spelling import skeleton

#: What pandas calls a level of its index that has no name, when it stores it.
UNNAMED_LEVEL = re.compile(r"__index_level_\d+__")
#: How to encode a category. `get_dummies` alone would turn its holes into zeros.
AS_FLAGS = "pandas.get_dummies(column, dtype=float).mask(column.isna())"


class Table:
    """Columns by position. Only a subclass has labels of any type.

    `index` is a table of the same library, with a column for each level.
    """

    def __init__(self, name: str, frame: Any, index: Any = None) -> None:
        self.name, self._native = name, frame
        self._index = None if index is None else type(self)(name, index)

    @cached_property
    def _frame(self) -> Any:
        return nw.from_native(self._native, eager_only=True)

    @cached_property
    def columns(self) -> Labels:
        """The labels of the columns."""
        return Labels.of(self._frame.columns)

    @cached_property
    def index(self) -> Labels:
        """The labels of the rows."""
        if self._index is None:
            return Labels.numbers(len(self._frame))
        levels = list(map(self._index.labels, range(len(self._level_names))))
        if len(levels) == 1:
            return levels[0]
        names = self._level_names if any(self._level_names) else ()
        return Labels.of(zip(*(each.shown() for each in levels), strict=True), names)

    @property
    def _level_names(self) -> tuple[Any, ...]:
        names = [] if self._index is None else self._index.columns.shown()
        return tuple(None if UNNAMED_LEVEL.fullmatch(name) else name for name in names)

    @property
    def axis_names(self) -> tuple[Any, Any]:
        """The names of the index and of the columns, where they have one."""
        return self._level_names[0] if len(self._level_names) == 1 else None, None

    @property
    def is_numbered(self) -> bool:
        """Whether the index may be what filtering has left of the rows' numbers."""
        return self.axis_names[0] is None and self.index.values.dtype.kind in "iu"

    @property
    def has_row_numbers(self) -> bool:
        """Whether the index is only the rows' numbers, all of them, in any order."""
        return self.is_numbered and np.array_equal(
            np.sort(self.index.values), np.arange(len(self.index))
        )

    def levels(self) -> "Table | None":
        """Return the named levels of the index, as the columns of a table."""
        named = [number for number, name in enumerate(self._level_names) if name]
        if self._index is None or not named:
            return None
        return type(self)(self.name, self._index._frame[:, named].to_native())

    def _series(self, position: int) -> Any:
        return self._frame[:, position]

    def cells(self, position: int, rows: Array) -> Any:
        """Return some rows of a column, in its own library and type."""
        return self._frame[:, position].to_native().gather(rows)

    def position(self, column: Any, loosely: bool = True) -> int | None:
        """Return where a column is, if anywhere. Case and spaces count if they must."""
        names = self.columns.shown()
        found = [n for n, name in enumerate(names) if name in {column}]
        if loosely and not found:
            wanted = skeleton(column)
            found = [n for n, name in enumerate(names) if skeleton(name) == wanted]
        if len(found) > 1:
            shown = " and ".join(dict.fromkeys(repr(names[n]) for n in found))
            raise ValueError(
                f"Block {self.name!r} has two columns {shown}, so it is not clear "
                f"which is {column!r}. Rename one."
            )
        return found[0] if found else None

    def unordered_categories(self) -> list[int]:
        """Return the columns whose type says that their values have no order."""
        return []  # polars has only text in those

    def labels(self, position: int) -> Labels:
        """Return a column as labels, one for each row."""
        return _as_labels(self._series(position))

    def encode(self, position: int) -> tuple[Array, Labels, bool]:
        """Return each row's place among a column's distinct labels, and those labels.

        A null has the place -1. The flag tells whether the user chose their order.
        """
        series = self._series(position)
        if isinstance(series.dtype, nw.Enum):
            names = list(series.dtype.categories)
            codes = series.cast(nw.String).replace_strict(
                names, list(range(len(names)))
            )
            return (
                codes.fill_null(-1).to_numpy().astype(np.intp),
                Labels.of(names),
                True,
            )
        if series.null_count() == len(series):
            return np.full(len(series), -1), Labels.of([]), False
        series = series.cast(nw.String) if series.dtype == nw.Categorical else series
        codes = series.rank("dense").fill_null(0).to_numpy().astype(np.intp) - 1
        rows = np.zeros(codes.max() + 2, np.intp)
        rows[codes] = np.arange(len(codes))
        return codes, _as_labels(series[rows[:-1]]), False

    def numbers(self, position: int) -> Array:
        """Return a column as floats, with NaN where it is empty."""
        series = self._series(position)
        if series.dtype.is_numeric() or series.dtype == nw.Boolean:
            single = series.dtype == nw.Float32
            floats = series.cast(nw.Float32 if single else nw.Float64)
            return np.asarray(floats.to_numpy(), np.float32 if single else np.float64)
        cells = Labels.of(series.to_list())
        numbers, filled = np.full(len(cells), np.nan), ~cells.empty()
        numbers[filled] = self._floats(position, cells.values[filled].tolist())
        return numbers

    def matrix(self, positions: list[int]) -> Array:
        """Return some columns as `numbers`, side by side."""
        if not positions:
            return np.empty((len(self.index), 0))
        return np.array([self.numbers(position) for position in positions]).T

    def _floats(self, position: int, cells: list[Any]) -> list[float]:
        label = self.columns.take([position]).shown()[0]
        what = f"Column {label!r} of block {self.name!r}"
        if text := [cell for cell in cells if isinstance(cell, str | bytes)]:
            # The one cell that made the whole column be read as text says the most.
            culprit = min(
                text, key=lambda cell: (_is_number(cell), cell == cell.strip())
            )
            remedy = (
                "Strip the spaces around its numbers, and convert it (as with "
                ".str.strip(), or pandas.read_csv(..., skipinitialspace=True))."
                if _is_number(culprit) and culprit != culprit.strip()
                else "Convert it (pandas.read_csv takes decimal=, thousands= and "
                f"na_values=), encode it if it is a category (as with {AS_FLAGS}), or "
                "drop it if it is no measurement."
            )
            raise TextError(
                f"{what} holds text such as {culprit!r}, not numbers. {remedy}"
            )
        try:
            return [float(cell) for cell in cells]
        except TypeError:
            raise TypeError(
                f"{what} holds values such as {cells[0]!r}, not real numbers. Convert "
                "or drop it."
            ) from None


class TextError(TypeError, ValueError):
    """Text where numbers belong. Callers have caught it as either."""


def _as_labels(series: Any) -> Labels:
    dtype = series.dtype
    typed = dtype.is_integer() or dtype.is_float() or dtype == nw.Duration
    typed = typed or (isinstance(dtype, nw.Datetime) and dtype.time_zone is None)
    # With a null, NumPy would get whole numbers as floats.
    exact = typed and not series.null_count()
    return Labels.of(np.asarray(series.to_numpy()) if exact else series.to_list())


def _is_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
