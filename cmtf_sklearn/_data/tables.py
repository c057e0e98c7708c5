"""Read one pandas table, long or wide, into labelled axes and numbers."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._support import Array

_UNNAMED = re.compile(r"Unnamed: \d+")  # what pandas calls an empty header cell


@dataclass(eq=False)
class Axis:
    """The distinct labels that one table has for one of its modes."""

    block: str
    mode: str
    labels: pd.Index
    wide: bool = True
    # Whether the user chose the order of the labels.
    ordered: bool = True
    # Whether the labels are only pandas' row numbers.
    numbered: bool = False


@dataclass
class Table:
    """A table's axes, and its values: a vector if long, a matrix if wide."""

    axes: list[Axis]
    values: Array
    # Only if long: for each axis, the position of each row's label.
    codes: list[Array] = field(default_factory=list)

    def describe(self, entry: Any) -> str:
        """Name the cell of the n-th value by its labels."""
        if self.codes:
            cell = [codes[entry] for codes in self.codes]
        else:
            cell = list(np.unravel_index(entry, self.values.shape))
        labels = (
            f"{axis.mode}={axis.labels[[position]].tolist()[0]!r}"
            for axis, position in zip(self.axes, cell, strict=True)
        )
        return f"({', '.join(labels)})"


def read_long(
    name: str, frame: Any, modes: Sequence[str], columns: Sequence[Any], value: Any
) -> Table:
    """Read a table with a column of labels for each mode and one of values."""
    if isinstance(columns, str) or not len(columns) == len(modes) >= 2:
        raise ValueError(
            f"Block {name!r} needs two or more modes and a column for each; got the "
            f"modes {tuple(modes)} and the columns {columns!r}."
        )
    if len({*columns, value}) <= len(columns):
        raise ValueError(
            f"Block {name!r} needs a column of its own for each of the modes "
            f"{tuple(modes)} and for the values {value!r}. Name the columns of labels "
            f"with columns={{{name!r}: ('first column', 'second column', ...)}}."
        )
    coded = [_encode(_column(name, frame, column)) for column in columns]
    values = _numbers(name, value, _column(name, frame, value))

    keep = np.logical_and.reduce([codes >= 0 for codes, _ in coded])
    if (nameless := ~keep & ~np.isnan(values)).any():
        row = int(nameless.argmax())
        column = next(c for c, (k, _) in zip(columns, coded, strict=True) if k[row] < 0)
        raise ValueError(
            f"Block {name!r} has an empty label in column {column!r}, in row "
            f"{frame.index[row : row + 1].tolist()[0]!r} (value {values[row]:g}). "
            "Fill it in or drop the row."
        )
    _refuse_no_rows(name, keep)
    table = Table([], values[keep])
    for mode, (codes, labels) in zip(modes, coded, strict=True):
        codes = codes[keep]
        used = np.bincount(codes, minlength=len(labels)) > 0
        ordered = isinstance(labels, pd.CategoricalIndex)
        table.axes.append(
            Axis(name, mode, _plain(labels[used]), wide=False, ordered=ordered)
        )
        table.codes.append((np.cumsum(used) - 1)[codes])
    return table


def read_wide(name: str, frame: Any, modes: Sequence[str]) -> Table:
    """Read a table whose index and columns are its two modes."""
    frame = _index_by_id(name, frame, modes)
    numbered = False
    if _is_row_numbers(frame.index):
        _refuse_id_column(name, frame, modes[0])
        numbered = isinstance(frame.index, pd.RangeIndex)
    _refuse_no_rows(name, np.ones(frame.shape, bool))
    values = _matrix(name, frame)

    filled: Any = ~np.isnan(values)
    rows = _named(name, modes[0], frame.index, filled.any(axis=1))
    columns = _named(name, modes[1], frame.columns, filled.any(axis=0))
    _refuse_no_rows(name, rows)
    _warn_of_renamed_columns(name, frame.columns)
    axes = [
        Axis(name, modes[0], _plain(frame.index[rows]), numbered=numbered),
        Axis(name, modes[1], _plain(frame.columns[columns])),
    ]
    for axis in axes:
        if not axis.labels.is_unique:
            raise ValueError(
                f"Block {name!r} has the label "
                f"{axis.labels[axis.labels.duplicated()].tolist()[0]!r} twice in mode "
                f"{axis.mode!r}. Rename one, or combine them first, as with "
                "frame.groupby(level=0).mean()."
            )
    return Table(axes, values[np.ix_(rows, columns)])


def _refuse_no_rows(name: str, kept: Array) -> None:
    if not kept.any():
        raise ValueError(f"Block {name!r} has no labelled values. Leave the table out.")


def _column(name: str, frame: Any, column: Any) -> Any:
    """Return a column, or the level of the index that has its name."""
    found = [*frame.columns, *(n for n in frame.index.names if n is not None)]
    if column not in found:
        raise ValueError(
            f"Block {name!r} has no column {column!r}; its columns are {found[:12]}. "
            "Check the file's separator and header row, rename the column, or name "
            "it in columns= or values=."
        )
    if column not in frame.columns:
        return pd.Series(frame.index.get_level_values(column))
    if frame[column].ndim > 1:
        raise ValueError(f"Block {name!r} has two columns {column!r}. Rename one.")
    return frame[column]


def _is_empty(labels: pd.Index) -> Array:
    if isinstance(labels, pd.MultiIndex):
        levels = (labels.get_level_values(n) for n in range(labels.nlevels))
        return np.logical_and.reduce([_is_empty(level) for level in levels])
    empty = np.array(labels.isna())
    if labels.dtype.kind not in "biufMm":
        empty |= np.array([_is_blank(label) for label in labels.tolist()], bool)
    return empty


def _is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _encode(column: Any) -> tuple[Array, pd.Index]:
    """Return a column's distinct labels, and each row's among them; -1 if empty."""
    codes, labels = pd.factorize(column, sort=column.dtype == "category")
    empty = np.append(_is_empty(labels), True)  # the last is for the code -1
    return np.where(empty[codes], -1, codes), labels


def _plain(labels: pd.Index) -> pd.Index:
    """Give labels a type that does not depend on how their table stored them."""
    if not isinstance(labels.dtype, np.dtype) or labels.dtype == object:
        labels = pd.Index(labels.tolist(), tupleize_cols=False)
    if labels.inferred_type == "date":
        return pd.DatetimeIndex(labels)
    # One empty row is enough for pandas to read whole numbers as floats.
    return labels.astype(np.int64) if _is_whole(labels) else labels


def _is_whole(numbers: Any) -> bool:
    if numbers.dtype.kind != "f":
        return False
    values = numbers.to_numpy(float)
    return bool(((values == values.round()) & (abs(values) < 2**53)).all())


def _numbers(name: str, label: Any, column: Any) -> Array:
    """Return a column as floats, with NaN where it is empty."""
    what = f"Column {label!r} of block {name!r}"
    if column.dtype.kind in "biuf":
        single = column.dtype.kind == "f" and column.dtype.itemsize == 4
        return column.to_numpy(np.float32 if single else float, na_value=np.nan)
    cells = column.astype(object)
    cells = cells.mask(cells.isna() | cells.map(_is_blank).astype(bool), np.nan)
    text = cells[cells.map(lambda cell: isinstance(cell, str | bytes)).astype(bool)]
    if len(text):
        # The one cell that made pandas read the whole column as text says the most.
        culprits = text[pd.to_numeric(text, errors="coerce").isna()]
        raise ValueError(
            f"{what} holds text such as "
            f"{(culprits if len(culprits) else text).iloc[0]!r}, not numbers. Convert "
            "it (pandas.read_csv takes decimal=, thousands= and na_values=), or drop "
            "the column if it is no measurement."
        )
    try:
        return np.array([float(cell) for cell in cells.tolist()])
    except TypeError:
        raise TypeError(
            f"{what} holds values such as {cells.dropna().iloc[0]!r}, not real "
            "numbers. Convert or drop it."
        ) from None


def _matrix(name: str, frame: Any) -> Array:
    if all(isinstance(t, np.dtype) and t.kind == "f" for t in set(frame.dtypes)):
        return frame.to_numpy()
    return np.column_stack([_numbers(name, *item) for item in frame.items()])


def _index_by_id(name: str, frame: Any, modes: Sequence[str]) -> Any:
    """Check that a table is wide, and move a column named as its mode to the index."""
    if len(modes) != 2 or set(modes) <= set(frame.columns):
        raise ValueError(
            f"Block {name!r} is not named in values, so it is read as a wide table, "
            f"whose index and columns are two modes; that does not fit {tuple(modes)}. "
            f"For a long table, pass values={{{name!r}: 'its value column'}}."
        )
    first, second = modes
    if first != second and (frame.index.name == second or frame.columns.name == first):
        raise ValueError(
            f"Block {name!r} has the modes {tuple(modes)}, but the names of its index "
            f"and columns are {(frame.index.name, frame.columns.name)}. Give the mode "
            "of the index first."
        )
    if first not in frame.columns:
        return frame
    return frame.drop(columns=first).set_index(pd.Index(_column(name, frame, first)))


def _is_row_numbers(index: pd.Index) -> bool:
    return (
        index.name is None
        and index.dtype.kind in "iu"
        and np.array_equal(np.sort(index), np.arange(len(index)))
    )


def _refuse_id_column(name: str, frame: Any, mode: str) -> None:
    """Raise if a table without an index starts with what looks like its ids."""
    for label, column in frame.iloc[:, :1].items():
        ids = column.dropna()
        countable = ids.dtype.kind in "iuOUM" or _is_whole(ids)
        if isinstance(label, str) and countable and len(ids) > 1 and ids.is_unique:
            raise ValueError(
                f"Block {name!r} has only row numbers for labels, and its column "
                f"{label!r} looks like ids (such as {ids.tolist()[0]!r}). Pass "
                f"frame.set_index({label!r}), or frame.rename_axis({mode!r}) if the "
                "row numbers are the labels. If it is neither, check the file's "
                "separator and header row."
            )


def _named(name: str, mode: str, labels: pd.Index, filled: Array) -> Array:
    """Tell which rows or columns have a label. The others must be empty."""
    empty = _is_empty(labels)
    empty |= np.array([bool(_UNNAMED.fullmatch(str(label))) for label in labels])
    if (nameless := empty & filled).any():
        position = int(nameless.argmax())
        raise ValueError(
            f"Block {name!r} has values under an empty label in mode {mode!r}: "
            f"{labels.tolist()[position]!r}, at position {position}. Name it or drop "
            "it, and check the file's header row."
        )
    return ~empty


def _warn_of_renamed_columns(name: str, columns: pd.Index) -> None:
    """Warn only: "B" and "B.1" may be real labels, or one that pandas renamed."""
    names = {label for label in columns if isinstance(label, str)}
    if twice := sorted(label for label in names if f"{label}.1" in names):
        warnings.warn(
            f"Block {name!r} has the columns {twice[0]!r} and '{twice[0]}.1', which is "
            "how pandas reads a header that appears twice. They are kept as two "
            "features; drop one if it is a copy.",
            UserWarning,
            stacklevel=5,
        )
