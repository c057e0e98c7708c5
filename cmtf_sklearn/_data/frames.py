"""Turn labelled tables into the parts of a CoupledDataset.

This module and those it reads tables with need pandas: import it on use.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._support import Array
from . import layout, limits
from .joining import join
from .sparse import SparseBlock, cell_keys
from .tables import Axis, Table, read_long, read_wide

# A long table turns sparse when its dense form is both large and nearly empty.
_LARGE_CELLS = 2**24
_CELLS_PER_ROW = 20


def read_frames(
    frames: Any, modes: Any, values: Any, columns: Any, aggregate: Any, sparse: Any
) -> dict[str, Any]:
    """Return the arguments of the CoupledDataset that joins these tables."""
    _check_frames(frames)
    names = list(frames)
    modes = layout.by_block("modes", modes, names)
    modes = {name: layout.check_mode_names(name, modes.get(name)) for name in names}
    values = layout.by_block("values", values, names)
    long = [name for name in names if values.get(name) is not None]
    columns = _for_long("columns", layout.by_block("columns", columns, names), long)
    aggregate = _choices("aggregate", aggregate, (None, "sum", "mean"), names, long)
    sparse = _choices("sparse", sparse, ("auto", False, "missing", "zero"), names, long)

    tables = {}
    for name, frame in frames.items():
        if name in long:
            label_columns = columns.get(name, modes[name])
            tables[name] = read_long(
                name, frame, modes[name], label_columns, values[name]
            )
        else:
            tables[name] = read_wide(name, frame, modes[name])
    labels, positions = _join_tables(tables)

    blocks: dict[str, Any] = {}
    for name, table in tables.items():
        _refuse_infinite(name, table)
        shape = tuple(len(labels[mode]) for mode in modes[name])
        if name in long:
            table = _one_row_a_cell(name, table, aggregate[name])
            blocks[name] = _long_block(
                name, table, positions[name], shape, sparse[name]
            )
        else:
            limits.check_dense_size(
                f"Block {name!r}, joined to the other tables,",
                shape,
                "Pass it as a long table, which can be stored sparse.",
            )
            blocks[name] = _fill(shape, np.ix_(*positions[name]), table.values)
    return {"blocks": blocks, "modes": modes, "labels": labels}


def _check_frames(frames: Any) -> None:
    if not isinstance(frames, Mapping):
        raise TypeError(
            "frames must be a mapping from block name to DataFrame, not "
            f"{type(frames).__name__}. Pass {{'name': frame, ...}}."
        )
    for name, frame in frames.items():
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(
                f"Block {name!r} must be a pandas DataFrame, not "
                f"{type(frame).__name__}. Convert it, as with to_frame() or "
                "to_pandas()."
            )


def _for_long(what: str, given: dict[str, Any], long: Sequence[str]) -> dict[str, Any]:
    if wide := [name for name in given if name not in long]:
        raise ValueError(
            f"{what} is for long tables, but block {wide[0]!r} is not named in values "
            "and so is wide. Name its value column in values, or leave it out here."
        )
    return given


def _choices(
    what: str,
    given: Any,
    choices: tuple[Any, ...],
    names: Sequence[str],
    long: Sequence[str],
) -> dict[str, Any]:
    """Return an option for each long table. The first choice is the default."""
    by_block = isinstance(given, Mapping)
    for choice in given.values() if by_block else [given]:
        if choice not in choices:
            raise ValueError(
                f"{what} must be one of {list(choices)}, or a mapping from block name "
                f"to one of them; got {choice!r}."
            )
    if not by_block:
        return dict.fromkeys(long, given)
    given = _for_long(what, layout.by_block(what, given, names), long)
    return {name: given.get(name, choices[0]) for name in long}


def _join_tables(
    tables: Mapping[str, Table],
) -> tuple[dict[str, pd.Index], dict[str, list[Array]]]:
    """Return the labels by mode, and by block where its own labels are among them."""
    axes = [axis for table in tables.values() for axis in table.axes]
    labels = {}
    found: dict[Axis, Array] = {}
    for mode in dict.fromkeys(axis.mode for axis in axes):
        of_mode = [axis for axis in axes if axis.mode == mode]
        labels[mode], positions = join(of_mode)
        found.update(zip(of_mode, positions, strict=True))
    return labels, {
        name: [found[axis] for axis in table.axes] for name, table in tables.items()
    }


def _refuse_infinite(name: str, table: Table) -> None:
    if (infinite := np.isinf(table.values)).any():
        raise ValueError(
            f"Block {name!r} has an infinite value at "
            f"{table.describe(infinite.argmax())}. Make it finite, or NaN if it is "
            "missing."
        )


def _one_row_a_cell(name: str, table: Table, aggregate: str | None) -> Table:
    """Combine the rows of a long table that have the same labels, or refuse them."""
    keys = cell_keys(table.codes, [len(axis.labels) for axis in table.axes])
    ordered = np.sort(keys)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if not repeated.size:
        return table
    if aggregate is None:
        rows = np.flatnonzero(keys == repeated[0])
        raise ValueError(
            f"Block {name!r} has the cell {table.describe(rows[0])} more than once, "
            f"with the values {table.values[rows[:4]].tolist()}. Pass aggregate='mean' "
            "or aggregate='sum' to combine repeated cells, or add the column that "
            "tells them apart as a mode."
        )
    _, first, cells = np.unique(keys, return_index=True, return_inverse=True)
    groups = pd.Series(table.values).groupby(cells)
    values = groups.mean() if aggregate == "mean" else groups.sum(min_count=1)
    return Table(table.axes, values.to_numpy(), [codes[first] for codes in table.codes])


def _long_block(
    name: str,
    table: Table,
    positions: Sequence[Array],
    shape: tuple[int, ...],
    sparse: Any,
) -> Array | SparseBlock:
    coords = tuple(p[codes] for p, codes in zip(positions, table.codes, strict=True))
    if sparse == "auto":
        cells = math.prod(shape)
        thin = cells > max(_LARGE_CELLS, _CELLS_PER_ROW * len(table.values))
        sparse = "missing" if thin or 8 * cells > limits.dense_limit() else False
    if not sparse:
        limits.check_dense_size(
            f"Block {name!r}",
            shape,
            "Pass sparse='missing' or sparse='zero' to store only the table's rows.",
        )
        return _fill(shape, coords, table.values)
    if sparse == "zero" and (empty := np.isnan(table.values)).any():
        raise ValueError(
            f"Block {name!r} has no value at {table.describe(empty.argmax())}, but "
            "with sparse='zero' no cell can be missing. Fill it in, or drop the row "
            "to mean zero."
        )
    return SparseBlock(coords, table.values, shape, absent=sparse)


def _fill(shape: tuple[int, ...], cells: tuple[Array, ...], values: Array) -> Array:
    block = np.full(shape, np.nan, values.dtype)
    block[cells] = values
    return block
