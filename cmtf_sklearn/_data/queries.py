"""Ask a model by label: its predictions at some cells, and its highest ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._adapters import read_columns, write_columns
from .._adapters.xarray import dims_of
from .._core.algebra import cell_keys, spans
from .._core.nearest import check_known, nearest
from .._core.support import Array
from .._labels.labels import Labels
from .align import arrange, positions_among
from .block_model import BlockModel
from .containers import as_dataset
from .maps import Mapped

# So many predictions are held at once.
_CHUNK = 2**21


def locate(
    model: Mapped, block: str, cells: Any, what: str, but: str | None = None
) -> dict[str, Array]:
    """Return the positions that a table's labels name, for a block's axes `but` one."""
    modes = dict(zip(dims_of(model.modes[block]), model._axes[block], strict=True))
    columns = read_columns(what, cells, [dim for dim in modes if dim != but])
    positions = {}
    for dim, (codes, labels) in columns.items():
        known = model._rows(modes[dim])
        found = known.find(labels)[codes]
        if (found < 0).any():
            label = labels.take(codes[found < 0][:1]).shown()[0]
            raise ValueError(
                f"{what} has the unknown label {label!r} in mode {dim!r}; the nearest "
                f"known one is {nearest(label, known.shown())!r}. The estimator's "
                "extend method adds new labels to a model."
            )
        positions[dim] = found
    return dict(zip(positions, np.broadcast_arrays(*positions.values()), strict=True))


def top(
    model: Mapped,
    values: BlockModel,
    block: str,
    mode: str,
    given: Any,
    k: int,
    exclude: Any,
) -> Any:
    """Return the table of `CoupledFactors.top`."""
    dims = dims_of(model.modes[block])
    check_known([mode], dims, "mode")
    if "prediction" in dims:
        raise ValueError("top needs the column 'prediction', so rename that mode.")
    axis = dims.index(mode)
    asked = list(locate(model, block, given, "given", but=mode).values())
    skipped = None if exclude is None else _skipped(model, block, axis, asked, exclude)
    rows, best = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)]
    for part in spans(len(asked[0]), _CHUNK // values.shape[axis]):
        scores = values.fibres(axis, [index[part] for index in asked])
        if skipped is not None:
            scores[skipped[0][skipped[1][part]].nonzero()] = -np.inf
        row, column = _highest(scores, k)
        rows.append(row + part.start)
        best.append(column)
    coords = [index[np.concatenate(rows)] for index in asked]
    coords.insert(axis, np.concatenate(best))
    columns = {
        dim: model._rows(own).take(index)
        for dim, own, index in zip(dims, model._axes[block], coords, strict=True)
    }
    columns["prediction"] = Labels(values.entries(coords))
    return write_columns(columns, like=given)


def _highest(scores: Array, k: int) -> tuple[Array, Array]:
    """Return each row's `k` highest finite cells in order. Ties go by position."""
    place = max(scores.shape[1] - k, 0)
    least = np.partition(scores, place, axis=1)[:, [place]]
    row, column = np.nonzero(scores >= np.maximum(least, np.finfo(scores.dtype).min))
    order = np.lexsort((-scores[row, column], row))
    kept = order[np.arange(len(row)) - np.searchsorted(row, row) < k]
    return row[kept], column[kept]


def _skipped(
    model: Mapped, block: str, axis: int, asked: Sequence[Array], exclude: Any
) -> tuple[csr_array, Array]:
    """Return rows that mark what is observed along an axis, and each asked one's."""
    shape = list(map(model._size, model._axes[block]))
    coords = _observed_cells(model, block, exclude)
    along, size = coords.pop(axis), shape.pop(axis)
    keys = cell_keys(list(map(np.concatenate, zip(asked, coords, strict=True))), shape)
    wanted, rows = np.unique(keys[: len(asked[0])], return_inverse=True)
    keys = keys[len(rows) :]
    found = np.searchsorted(wanted, keys)
    hit = np.append(wanted, -1)[found] == keys
    cells = np.ones(hit.sum(), bool), (found[hit], along[hit])
    return csr_array(cells, (len(wanted), size)), rows


def _observed_cells(model: Mapped, block: str, exclude: Any) -> list[Array]:
    """Return the model's cells that a dataset has an entry in."""
    data = as_dataset(exclude)
    check_known([block], data.blocks, "block", "For exclude, top")
    if sorted(data.modes[block]) != sorted(model.modes[block]):
        raise ValueError(
            f"Block {block!r} of exclude has the modes {data.modes[block]}, but the "
            f"model's has {model.modes[block]}. Give it the same modes."
        )
    data, known = arrange(data, {block: model.modes[block]})._flat, model._labelling
    labels: Mapping[str, Labels] = data._labelling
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
    kept = np.all([index >= 0 for index in coords], axis=0)
    return [index[kept] for index in coords]
