"""Ask a model by label for its highest predictions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._utils.algebra import cell_keys, spans
from .._utils.nearest import check_known
from .._utils.support import Array, warn
from .adapters import write_answers
from .block_model import BlockModel
from .cells import excluded_cells, locate, rows_by_dim
from .coupled import Coupled

# So many predictions are held at once.
_CHUNK = 2**21

#: A matrix that marks cells along an axis, and its row for each row of `given`.
_Skipped = tuple[csr_array, Array]


def top(
    model: Coupled,
    values: BlockModel,
    *,
    block: str,
    mode: str,
    given: Any,
    k: int,
    exclude: Any,
) -> Any:
    """Return the table of `CoupledFactors.top`."""
    labels = rows_by_dim(model, block)
    check_known([mode], labels, "mode")
    if "prediction" in labels:
        raise ValueError("top needs the column 'prediction', so rename that mode.")
    axis, skipped = list(labels).index(mode), None
    positions = locate(model, block, given, "given", optional=mode)
    candidates, asked = positions.pop(mode, None), list(positions.values())
    if exclude is not None:
        cells = excluded_cells(model, block, exclude)
        skipped = _skipped(cells, values.shape, axis, asked)
        _warn_if_nothing_is_left(block, mode, skipped[0])
    if candidates is None:
        rows, best = _best_of_all(values, axis, asked, k, skipped)
    else:
        rows = _best_candidates(
            values, axis, asked, candidates=candidates, k=k, skipped=skipped
        )
        best = candidates[rows]
    coords = _with([index[rows] for index in asked], axis, best)
    columns = {d: (labels[d], index) for d, index in zip(labels, coords, strict=True)}
    return write_answers(given, rows, columns, prediction=values.entries(coords))


def _best_of_all(
    values: BlockModel,
    axis: int,
    asked: Sequence[Array],
    k: int,
    skipped: _Skipped | None,
) -> tuple[Array, Array]:
    """Return the query of each answer, and its position along the axis."""
    rows, best = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)]
    for part in spans(len(asked[0]), _CHUNK // values.shape[axis]):
        scores = values.fibres(axis, [index[part] for index in asked])
        if skipped is not None:
            scores[skipped[0][skipped[1][part]].nonzero()] = -np.inf
        place = max(scores.shape[1] - k, 0)
        least = np.partition(scores, place, axis=1)[:, [place]]
        row, column = np.nonzero(
            scores >= np.maximum(least, np.finfo(scores.dtype).min)
        )
        kept = _highest(row, scores[row, column], k)
        rows.append(row[kept] + part.start)
        best.append(column[kept])
    return np.concatenate(rows), np.concatenate(best)


def _best_candidates(
    values: BlockModel,
    axis: int,
    asked: Sequence[Array],
    *,
    candidates: Array,
    k: int,
    skipped: _Skipped | None,
) -> Array:
    """Return the best rows of each query. Queries come as they first appear."""
    shape = values.shape
    size = shape.pop(axis)
    _, first, query = np.unique(
        cell_keys(asked, shape), return_index=True, return_inverse=True
    )
    query = first[query]
    rows = np.unique(query * size + candidates, return_index=True)[1]
    if skipped is not None:
        row, column = skipped[0].nonzero()
        cells = skipped[1][rows] * size + candidates[rows]
        rows = rows[~np.isin(cells, row.astype(np.int64) * size + column)]
    coords = _with([index[rows] for index in asked], axis, candidates[rows])
    # Before the link, which may round different scores to one.
    scores = replace(values, link=None).entries(coords)
    return rows[_highest(query[rows], scores, k)]


def _highest(groups: Array, scores: Array, k: int) -> Array:
    """Return the `k` best items of each of some sorted groups, ties in their order."""
    order = np.lexsort((-scores, groups))
    return order[np.arange(len(groups)) - np.searchsorted(groups, groups) < k]


def _with(others: Sequence[Array], axis: int, index: Array) -> list[Array]:
    return [*others[:axis], index, *others[axis:]]


def _skipped(
    coords: list[Array], shape: list[int], axis: int, asked: Sequence[Array]
) -> _Skipped:
    """Return those of some cells that lie along an axis from the asked ones."""
    along, size = coords.pop(axis), shape.pop(axis)
    keys = cell_keys(list(map(np.concatenate, zip(asked, coords, strict=True))), shape)
    wanted, rows = np.unique(keys[: len(asked[0])], return_inverse=True)
    keys = keys[len(rows) :]
    found = np.searchsorted(wanted, keys)
    hit = np.append(wanted, -1)[found] == keys
    cells = np.ones(hit.sum(), bool), (found[hit], along[hit])
    return csr_array(cells, (len(wanted), size)), rows


def _warn_if_nothing_is_left(block: str, mode: str, skipped: csr_array) -> None:
    if count := np.count_nonzero(np.diff(skipped.indptr) == skipped.shape[1]):
        warn(
            f"exclude skips every label of mode {mode!r} in block {block!r} for "
            f"{count:,} of {skipped.shape[0]:,} queries, which get no rows. A zero in "
            "a dense block is observed, and so is skipped too. If it means unseen, "
            "make it NaN, or pass a sparse block or a table of only the cells to skip."
        )
