"""Read a table whose rows and columns are its two modes."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._utils.support import Array, warn
from ..labels.joining import Axis
from ..labels.labels import Labels, is_whole
from .cells import Cells, refuse_no_rows
from .table import AS_FLAGS, Table, TextError

_UNNAMED = re.compile(r"Unnamed: \d+")  # what pandas calls an empty header cell
_TOTAL = re.compile(r"\b(totals?|sum|all)\b", re.IGNORECASE)


def id_column(table: Table, mode: str | None) -> int | None:
    """Return where a table has its rows' ids: in a column named as their mode."""
    return None if mode is None else table.position(mode, table.is_numbered)


def split_wide(table: Table, ids: int | None) -> tuple[Labels, Labels, Array]:
    """Return the labels of the rows, those of the columns, and the values."""
    if ids is None:
        rows, columns, kept = table.index, table.columns, range(len(table.columns))
        values = table.matrix(list(kept))
    else:
        others = [other for other in range(len(table.columns)) if other != ids]
        rows, columns = table.labels(ids), table.columns.take(others)
        values = table.matrix(others)
    for position in table.unordered_categories():
        if position != ids:
            _refuse_codes(table, position)
    for what, labels, lines in (("row", rows, values), ("column", columns, values.T)):
        _warn_of_a_total(table.name, what, labels, lines)
    return rows, columns, values


def _refuse_codes(table: Table, position: int) -> None:
    """Raise if a category's levels are whole numbers. Two of them are a flag."""
    levels = np.unique(table.numbers(position))
    if len(levels := levels[~np.isnan(levels)]) > 2 and is_whole(levels):
        raise TextError(
            f"Column {table.columns.take([position]).shown()[0]!r} of block "
            f"{table.name!r} is a category without an order, so its levels, such as "
            f"{levels[:3].astype(int).tolist()}, are no amounts. Encode it, as with "
            f"{AS_FLAGS}. If they are amounts, convert it with astype(float)."
        )


def read_wide(table: Table, modes: Sequence[str]) -> Cells:
    """Return the rows and columns that have a label. The others must be empty."""
    name = table.name
    _check_is_wide(table, modes)
    ids = id_column(table, modes[0])
    if ids is None and table.has_row_numbers:
        _refuse_id_column(table, modes[0])
    refuse_no_rows(name, np.full(min(len(table.index), len(table.columns)), True))
    rows, columns, values = split_wide(table, ids)
    _warn_of_renamed_columns(name, columns)

    filled: Any = ~np.isnan(values)
    axes, kept = [], []
    for axis, (mode, labels) in enumerate(zip(modes, (rows, columns), strict=True)):
        kept.append(_named(name, mode, labels, filled.any(axis=1 - axis)))
        refuse_no_rows(name, kept[-1])
        numbered = labels.numbered and axis == 0
        labels = replace(labels.take(kept[-1]).plain(), numbered=numbered)
        if twice := labels.repeated():
            raise ValueError(
                f"Block {name!r} has the label {twice[0]!r} twice in mode {mode!r}. "
                "Rename one, or combine them first, as with "
                "frame.groupby(level=0).mean()."
            )
        axes.append(Axis(name, mode, labels))
    return Cells(axes, values[np.ix_(*kept)])


def _check_is_wide(table: Table, modes: Sequence[str]) -> None:
    name = table.name
    if len(modes) != 2 or (
        all(id_column(table, mode) is not None for mode in modes)
        and modes[0] != modes[1]
    ):
        raise ValueError(
            f"Block {name!r} is not named in values, so it is read as a wide table, "
            f"whose index and columns are two modes; that does not fit {tuple(modes)}. "
            f"For a long table, pass values={{{name!r}: 'its value column'}}."
        )
    (first, second), (of_rows, of_columns) = modes, table.axis_names
    if first != second and (of_rows == second or of_columns == first):
        raise ValueError(
            f"Block {name!r} has the modes {tuple(modes)}, but the names of its index "
            f"and columns are {table.axis_names}. Give the mode of the index first."
        )


def _refuse_id_column(table: Table, mode: str) -> None:
    """Raise if a table without an index starts with what looks like its ids."""
    for label in table.columns.take(slice(1)).shown():
        ids = table.labels(0)
        ids = ids.take(~ids.empty()).plain()
        countable = ids.values.dtype.kind in "iuOUM"
        if isinstance(label, str) and countable and len(ids) > 1 and not ids.repeated():
            raise ValueError(
                f"Block {table.name!r} has only row numbers for labels, and its column "
                f"{label!r} looks like ids (such as {ids.shown()[0]!r}). Name it "
                f"{mode!r}, or pass frame.set_index({label!r}); pass "
                f"frame.rename_axis({mode!r}) if the row numbers are the labels. If it "
                "is neither, check the file's separator and header row."
            )


def _named(name: str, mode: str, labels: Labels, filled: Array) -> Array:
    """Tell which rows or columns have a label."""
    empty = labels.empty()
    if labels.values.dtype == object:
        empty |= [bool(_UNNAMED.fullmatch(str(label))) for label in labels.values]
    if (nameless := empty & filled).any():
        position = int(nameless.argmax())
        raise ValueError(
            f"Block {name!r} has values under an empty label in mode {mode!r}: "
            f"{labels.shown()[position]!r}, at position {position}. Name it or drop "
            "it, and check the file's header row."
        )
    return ~empty


def _warn_of_renamed_columns(name: str, columns: Labels) -> None:
    """Warn only: "B" and "B.1" may be real labels, or one that pandas renamed."""
    names = {label for label in columns.shown() if isinstance(label, str)}
    if twice := sorted(label for label in names if f"{label}.1" in names):
        warn(
            f"Block {name!r} has the columns {twice[0]!r} and '{twice[0]}.1', which is "
            "how pandas reads a header that appears twice. They are kept as two "
            "features; drop one if it is a copy."
        )


def _warn_of_a_total(name: str, what: str, labels: Labels, lines: Array) -> None:
    """Warn of a line that is the sum of the others: the last, or one named as a sum."""
    if len(lines) < 3 or labels.values.dtype != object:
        return
    named = [n for n, label in enumerate(labels.values) if _TOTAL.search(str(label))]
    with np.errstate(all="ignore"):
        sums = lines.sum(axis=0, where=np.isfinite(lines), dtype=float)
    for number in dict.fromkeys([*named[:20], len(lines) - 1]):
        line = lines[number]
        known = np.isfinite(line)
        # A name makes up for few cells, and for totals of numbers that were rounded.
        least, tolerance = (1, 0.01) if number in named else (4, 1e-6)
        gaps = abs(sums - 2 * line)[known]
        if (
            np.count_nonzero(line[known]) >= least
            and gaps.sum() <= tolerance * abs(line[known]).sum()
        ):
            warn(
                f"The {what} {labels.values[number]!r} of block {name!r} is the sum of "
                f"the others, but is read as one more {what}. Drop it if it is a total."
            )
