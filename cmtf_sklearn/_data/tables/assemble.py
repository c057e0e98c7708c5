"""Turn labelled tables into the parts of a CoupledDataset."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._utils import limits
from ..._utils.algebra import cell_keys
from ..._utils.checks import by_block, check_mode_names
from ..._utils.support import Array
from ..labels.joining import Axis, join
from ..labels.labels import Labels
from ..storage import SparseBlock
from .cells import Cells
from .lazy import LazyCells, LazyTable
from .long import read_long
from .wide import read_wide

# A long table turns sparse when its dense form is both large and nearly empty.
_LARGE_CELLS = 2**24
_CELLS_PER_ROW = 20


def read_frames(
    as_table: Callable[[str, Any], Any],
    frames: Any,
    *,
    modes: Any,
    values: Any,
    columns: Any,
    aggregate: Any,
    sparse: Any,
    weights: Any,
    sample_mode: str | None,
) -> dict[str, Any]:
    """Return the arguments of the CoupledDataset that joins these tables."""
    if not isinstance(frames, Mapping):
        raise TypeError(
            "frames must be a mapping from block name to DataFrame, not "
            f"{type(frames).__name__}. Pass {{'name': frame, ...}}."
        )
    frames = {name: as_table(name, frame) for name, frame in frames.items()}
    names = list(frames)
    modes = by_block("modes", modes, names)
    modes = {name: check_mode_names(name, modes.get(name)) for name in names}
    values = by_block("values", values, names)
    long = [name for name in names if values.get(name) is not None]
    columns = _for_long("columns", by_block("columns", columns, names), long)
    weights = {
        n: w for n, w in by_block("weights", weights, names).items() if w is not None
    }
    _check_weight_columns(_for_long("weights", weights, long))
    aggregate = _choices("aggregate", aggregate, (None, "sum", "mean"), names, long)
    sparse = _choices("sparse", sparse, ("auto", False, "missing", "zero"), names, long)

    tables: dict[str, Any] = {}
    for name, frame in frames.items():
        keys, value, weight = (
            columns.get(name, modes[name]),
            values.get(name),
            weights.get(name),
        )
        if isinstance(frame, LazyTable):
            _check_lazy(name, sparse.get(name))
            read = partial(
                _read_partition, as_table, name, modes[name], keys, value, weight
            )
            needed = [*keys, *(each for each in (value, weight) if each is not None)]
            tables[name] = LazyCells(frame, needed, read)
        elif name in long:
            tables[name] = read_long(frame, modes[name], keys, value, weight)
        else:
            tables[name] = read_wide(frame, modes[name])
    labels, positions = _join_tables(tables)

    blocks: dict[str, Any] = {}
    entry_weights: dict[str, Any] = {}
    for name, table in tables.items():
        own = [labels[mode] for mode in modes[name]]
        shape = tuple(map(len, own))
        if isinstance(table, LazyCells):
            cut = sample_mode or next(iter(labels))
            axis = modes[name].index(cut) if cut in modes[name] else 0
            absent = "zero" if sparse[name] == "zero" else "missing"
            build = partial(_chunk_block, name, aggregate[name], absent)
            blocks[name], entry_weights[name] = table.block(
                positions[name], own, axis, absent, build
            )
            continue
        _refuse_infinite(name, table)
        if name in long:
            blocks[name], entry_weights[name] = _long_block(
                name,
                table,
                positions[name],
                shape,
                aggregate=aggregate[name],
                sparse=sparse[name],
            )
        else:
            limits.check_dense_size(
                f"Block {name!r}, joined to the other tables,",
                shape,
                "Pass it as a long table, which can be stored sparse.",
            )
            blocks[name] = _fill(shape, np.ix_(*positions[name]), table.values)
    return {
        "blocks": blocks,
        "modes": modes,
        "labels": labels,
        "weights": entry_weights,
    }


def _check_lazy(name: str, sparse: Any) -> None:
    if sparse is None or sparse is False:
        kind = "a wide table" if sparse is None else "dense, with sparse=False"
        raise ValueError(
            f"Block {name!r} is a Dask DataFrame, which can only be a long table that "
            f"stays sparse, not {kind}. Name its value column in values and leave "
            "sparse as it is, or call compute() on it."
        )


def _read_partition(as_table: Any, name: str, *given: Any) -> Cells:
    """Read a Dask DataFrame's partition, which follows the arguments of `read_long`."""
    cells = read_long(as_table(name, given[-1]), *given[:-1])
    _refuse_infinite(name, cells)
    return cells


def _chunk_block(
    name: str, aggregate: str | None, absent: str, cells: Cells, shape: tuple[int, ...]
) -> tuple[Any, Array | None]:
    positions = list(map(np.arange, shape))
    return _long_block(
        name, cells, positions, shape, aggregate=aggregate, sparse=absent
    )


def _for_long(what: str, given: dict[str, Any], long: Sequence[str]) -> dict[str, Any]:
    if wide := [name for name in given if name not in long]:
        raise ValueError(
            f"{what} is for long tables, but block {wide[0]!r} is not named in values "
            "and so is wide. Name its value column in values, or leave it out here."
        )
    return given


def _check_weight_columns(weights: Mapping[str, Any]) -> None:
    for name, column in weights.items():
        if not isinstance(column, Hashable):
            raise TypeError(
                f"The weights of block {name!r} must be the name of a column, not "
                f"{type(column).__name__}. Add them to its table, and name them."
            )


def _choices(
    what: str,
    given: Any,
    choices: tuple[Any, ...],
    names: Sequence[str],
    long: Sequence[str],
) -> dict[str, Any]:
    """Return an option for each long table. The first choice is the default."""
    by_name = isinstance(given, Mapping)
    for choice in given.values() if by_name else [given]:
        if choice not in choices:
            raise ValueError(
                f"{what} must be one of {list(choices)}, or a mapping from block name "
                f"to one of them; got {choice!r}."
            )
    if not by_name:
        return dict.fromkeys(long, given)
    given = _for_long(what, by_block(what, given, names), long)
    return {name: given.get(name, choices[0]) for name in long}


def _join_tables(
    tables: Mapping[str, Cells],
) -> tuple[dict[str, Labels], dict[str, list[Array]]]:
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


def _refuse_infinite(name: str, table: Cells) -> None:
    if (infinite := np.isinf(table.values)).any():
        raise ValueError(
            f"Block {name!r} has an infinite value at "
            f"{table.describe(infinite.argmax())}. Make it finite, or NaN if it is "
            "missing."
        )


def _one_row_a_cell(
    name: str, table: Cells, keys: Array, aggregate: str | None
) -> Cells:
    """Combine the rows of a long table that name the same cell, or refuse them."""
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
    values, totals = _combined(table, cells, aggregate)
    codes = [each[first] for each in table.codes]
    weights = None if table.weights is None else totals
    return Cells(table.axes, values.astype(table.values.dtype), codes, weights)


def _combined(table: Cells, cells: Array, aggregate: str) -> tuple[Array, Array]:
    """Return each cell's value and weight. Weights combine as inverse variances do."""

    def inverse(numbers: Array) -> Array:
        return np.divide(1, numbers, out=np.zeros(len(numbers)), where=numbers > 0)

    known = ~np.isnan(table.values)
    values = np.where(known, table.values, 0)
    weights = (known if table.weights is None else table.weights).astype(float)
    if aggregate == "mean":
        totals = np.bincount(cells, weights)
        values = np.bincount(cells, weights * values) / np.where(totals, totals, 1)
    else:
        totals = inverse(np.bincount(cells, inverse(weights)))
        values = np.bincount(cells, (weights > 0) * values)
    return np.where(np.bincount(cells, known), values, np.nan), totals


def _long_block(
    name: str,
    table: Cells,
    positions: Sequence[Array],
    shape: tuple[int, ...],
    *,
    aggregate: str | None,
    sparse: Any,
) -> tuple[Array | SparseBlock, Array | None]:
    """Return the block of a long table, and its weights if it has any."""
    # After the join, since two spellings of a label may have become one.
    coords = tuple(map(np.take, positions, table.codes))
    combined = _one_row_a_cell(name, table, cell_keys(coords, shape), aggregate)
    if combined is not table:
        table, coords = combined, tuple(map(np.take, positions, combined.codes))
    weights = table.weights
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
        weights = None if weights is None else _fill(shape, coords, weights, 0)
        return _fill(shape, coords, table.values), weights
    empty = np.isnan(table.values)
    if sparse == "zero" and empty.any():
        raise ValueError(
            f"Block {name!r} has no value at {table.describe(empty.argmax())}, but "
            "with sparse='zero' no cell can be missing. Fill it in, or drop the row "
            "to mean zero."
        )
    block = SparseBlock(coords, table.values, shape, absent=sparse)
    block._zero_beyond = sparse == "zero"
    return block, None if weights is None else weights[~empty]


def _fill(
    shape: tuple[int, ...],
    cells: tuple[Array, ...],
    values: Array,
    rest: float = np.nan,
) -> Array:
    block = np.full(shape, rest, values.dtype)
    block[cells] = values
    return block
