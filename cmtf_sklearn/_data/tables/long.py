"""Read a table that has a column of labels for each mode, and one of values."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._utils.support import Array
from ..labels.joining import Axis
from .cells import Cells, refuse_no_rows
from .table import Table


def read_long(
    table: Table, modes: Sequence[str], columns: Sequence[Any], value: Any, weight: Any
) -> Cells:
    """Return the rows that have all their labels. The others must have no value."""
    name = table.name
    if isinstance(columns, str) or not len(columns) == len(modes) >= 2:
        raise ValueError(
            f"Block {name!r} needs two or more modes and a column for each; got the "
            f"modes {tuple(modes)} and the columns {columns!r}."
        )
    found = []
    if len({*columns, value}) > len(columns):
        found = [_locate(table, column) for column in (*columns, value)]
    if len({(each is table, position) for each, position in found}) <= len(columns):
        raise ValueError(
            f"Block {name!r} needs a column of its own for each of the modes "
            f"{tuple(modes)} and for the values {value!r}. Name the columns of labels "
            f"with columns={{{name!r}: ('first column', 'second column', ...)}}."
        )
    *places, (source, position) = found
    values = source.numbers(position)
    coded = [each.encode(position) for each, position in places]

    # The last item is for the code -1.
    named = [np.append(~labels.empty(), False)[codes] for codes, labels, _ in coded]
    keep = np.logical_and.reduce(named)
    if (nameless := ~keep & ~np.isnan(values)).any():
        row = int(nameless.argmax())
        column = next(c for c, has in zip(columns, named, strict=True) if not has[row])
        raise ValueError(
            f"Block {name!r} has an empty label in column {column!r}, in row "
            f"{table.index.take([row]).shown()[0]!r} (value {values[row]:g}). "
            "Fill it in or drop the row."
        )
    refuse_no_rows(name, keep)
    rows = slice(None) if keep.all() else keep
    cells = Cells([], values[rows])
    for mode, (codes, labels, ordered) in zip(modes, coded, strict=True):
        codes = codes[rows]
        used = np.bincount(codes, minlength=len(labels)) > 0
        axis = Axis(name, mode, labels.take(used).plain(), wide=False, ordered=ordered)
        cells.axes.append(axis)
        cells.codes.append(codes if used.all() else (np.cumsum(used) - 1)[codes])
    if weight is not None:
        source, position = _locate(table, weight)
        if (source is table, position) in [(s is table, p) for s, p in places]:
            raise ValueError(
                f"Block {name!r} has its labels in column {weight!r}, so that cannot "
                "hold its weights. Name another column in weights."
            )
        cells.weights = _checked_weights(name, cells, source.numbers(position)[rows])
    return cells


def _checked_weights(name: str, cells: Cells, weights: Array) -> Array:
    """Return the rows' weights. A row without a value needs none, and gets zero."""
    weights = np.where(np.isnan(cells.values), 0, weights)
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise ValueError(
            f"Block {name!r} has the weight {weights[bad][0]} at "
            f"{cells.describe(bad.argmax())}. Give each value a weight that is finite "
            "and not negative; 0 marks it as missing."
        )
    return weights


def find_column(table: Table, column: Any) -> tuple[Table, int] | None:
    """Return a column, or the level of the index that has its name."""
    for loosely in (False, True):
        for source in _sources(table):
            if (position := source.position(column, loosely)) is not None:
                return source, position
    return None


def _sources(table: Table) -> list[Table]:
    return [table] if (levels := table.levels()) is None else [table, levels]


def _locate(table: Table, column: Any) -> tuple[Table, int]:
    if place := find_column(table, column):
        return place
    found = [name for source in _sources(table) for name in source.columns.shown()]
    raise ValueError(
        f"Block {table.name!r} has no column {column!r}; its columns are {found[:12]}. "
        "Check the file's separator and header row, rename the column, or name it in "
        "columns=, values= or weights=."
    )
