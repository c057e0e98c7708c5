"""A table of any library, seen through Narwhals."""

from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._core.support import Array
from .._labels.labels import Labels
from .._labels.spelling import skeleton


class Table:
    """Columns by position. Only a subclass has an index, or labels of any type."""

    def __init__(self, name: str, frame: Any) -> None:
        self.name, self._native = name, frame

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
        return Labels.numbers(len(self._frame))

    @property
    def axis_names(self) -> tuple[Any, Any]:
        """The names of the index and of the columns, where they have one."""
        return None, None

    @property
    def has_row_numbers(self) -> bool:
        """Whether the index is only the rows' numbers, in any order."""
        return True

    def levels(self) -> "Table | None":
        """Return the named levels of the index, as the columns of a table."""
        return None

    def _series(self, position: int) -> Any:
        return self._frame[:, position]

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
            culprit = next((cell for cell in text if not _is_number(cell)), text[0])
            raise TextError(
                f"{what} holds text such as {culprit!r}, not numbers. Convert it "
                "(pandas.read_csv takes decimal=, thousands= and na_values=), or drop "
                "the column if it is no measurement."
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
