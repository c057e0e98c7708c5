"""Find the cells of a model's block that a table names, or that some data has."""

from typing import Any

import numpy as np

from .._utils.nearest import check_known, nearest
from .._utils.support import Array, warn
from .adapters import has_columns, read_columns, read_table
from .adapters.base import ONLY_BLOCK
from .adapters.xarray import dims_of
from .align import arrange, positions_among
from .containers import adapter_of, as_dataset
from .coupled import Coupled
from .dataset import CoupledDataset
from .labels.labels import Labels
from .tables.long import find_column


def locate(
    model: Coupled, block: str, cells: Any, what: str, optional: str | None = None
) -> dict[str, Array]:
    """Return the positions that a table's labels name, for each axis of a block.

    The column of the `optional` one may be lacking.
    """
    rows, positions = rows_by_dim(model, block), {}
    for dim, (codes, labels) in read_columns(what, cells, list(rows), optional).items():
        if (codes < 0).any():
            raise ValueError(f"{what} has an empty label in column {dim!r}.")
        found = _find(rows[dim], labels)[codes]
        if (found < 0).any():
            label = labels.take(codes[found < 0][:1]).shown()[0]
            raise ValueError(
                f"{what} has the unknown label {label!r} in mode {dim!r}; the nearest "
                f"known one is {nearest(label, rows[dim].shown())!r}. The estimator's "
                "extend method adds new labels to a model."
            )
        positions[dim] = found
    return dict(zip(positions, np.broadcast_arrays(*positions.values()), strict=True))


def rows_by_dim(model: Coupled, block: str) -> dict[str, Labels]:
    """Return the labels or positions of a block's axes, by their columns' names."""
    dims = dims_of(model.modes[block])
    return dict(zip(dims, map(model._rows, model._axes[block]), strict=True))


def _find(known: Labels, labels: Labels) -> Array:
    """Look labels up. A period is also found by its start, as `top` may write it."""
    found = known.find(labels)
    return found if (found >= 0).any() else known.as_points().find(labels)


def excluded_cells(model: Coupled, block: str, exclude: Any) -> list[Array]:
    """Return the model's cells that a long table names, or that data has entries in."""
    rows = rows_by_dim(model, block)
    if has_columns(exclude) and not _is_wide(model, block, exclude):
        columns = read_columns("exclude", exclude, list(rows))
        coords = [
            np.append(_find(rows[dim], labels), -1)[codes]
            for dim, (codes, labels) in columns.items()
        ]
        coords = list(np.broadcast_arrays(*coords))
    elif adapter_of(exclude).is_table and block != ONLY_BLOCK:
        data = CoupledDataset({block: exclude}, modes={block: model.modes[block]})
        coords = _observed_cells(model, block, data)
    else:
        coords = _observed_cells(model, block, as_dataset(exclude))
    for (dim, known), index in zip(rows.items(), coords, strict=True):
        if index.size and index.max() < 0:
            warn(
                f"exclude skips nothing of block {block!r}: the model knows none of "
                f"its labels of mode {dim!r}. Give them the type and spelling of the "
                f"model's, such as {known.take([0]).shown()[0]!r}."
            )
    kept = np.all([index >= 0 for index in coords], axis=0)
    return [index[kept] for index in coords]


def _is_wide(model: Coupled, block: str, exclude: Any) -> bool:
    """Tell whether a table's columns are the indices of a matrix's second mode."""
    if len(model.modes[block]) > 2 or not adapter_of(exclude).is_table:
        return False
    table, axis = read_table("exclude", exclude), model._axes[block][1]
    if find_column(table, dims_of(model.modes[block])[1]):
        return False
    return (
        axis not in model.labels
        or model._labels(axis).find(table.columns).max(initial=-1) >= 0
    )


def _observed_cells(model: Coupled, block: str, data: CoupledDataset) -> list[Array]:
    """Return where a dataset's entries are in the model, with -1 for unknown labels."""
    check_known([block], data.blocks, "block", "For exclude, top")
    if sorted(data.modes[block]) != sorted(model.modes[block]):
        raise ValueError(
            f"Block {block!r} of exclude has the modes {data.modes[block]}, but the "
            f"model's has {model.modes[block]}. Give it the same modes."
        )
    data = arrange(data, {block: model.modes[block]})._flat
    labels, known = data._labelling, model._labelling
    coords = list(data._storage(block).entries())
    for axis, (own, mode) in enumerate(
        zip(data.modes[block], model._axes[block], strict=True)
    ):
        places = positions_among(labels.get(own), known.get(mode))
        if places is not None:
            coords[axis] = places[coords[axis]]
        elif (size := data._sizes[own]) != len(model._rows(mode)):
            raise ValueError(
                f"Mode {mode!r} has size {size} in exclude but {len(model._rows(mode))}"
                " in the model. Label it in both, or give it the model's size."
            )
    return coords
