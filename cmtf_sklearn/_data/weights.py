"""Weights on the entries of a block.

Stored weights have as many axes as their block, with size 1 on those that they
do not vary along. One weight for each entry of a sparse block is stored as a
`SparseBlock` of the same cells, so that slicing keeps the two in step.
"""

from typing import Any

import numpy as np
import scipy.sparse

from .._support import Array
from .checks import as_floats
from .sparse import SparseBlock, at_cells, cell_keys
from .storage import is_dask, to_numpy


def attach_weights(
    name: str, given: Any, values: Any, mask: Array | None, weights: Any
) -> tuple[Any, Array | None, Any]:
    """Return a stored block, its mask and its weights; a weight of zero is missing.

    `given` is the block as the user passed it.
    """
    what = f"Block {name!r}"
    if scipy.sparse.issparse(weights) or isinstance(weights, SparseBlock):
        raise TypeError(
            f"{what} has sparse weights. Pass an array that broadcasts against it, or "
            "one weight for each stored entry of a sparse block."
        )
    if not (is_dask(weights) and is_dask(values)):
        weights = as_floats(np.ma.filled(to_numpy(weights), 0), f"weights[{name!r}]")
        check_weights(what, weights)
    if isinstance(values, SparseBlock):
        return _attach_to_entries(what, given, values, weights)
    weights = _with_axes(what, weights, values)
    if is_dask(values):
        return np.where(weights != 0, values, values.dtype.type(np.nan)), None, weights
    if not weights.all():
        counted = np.broadcast_to(weights > 0, tuple(values.shape))
        mask = counted.copy() if mask is None else mask & counted
    return values, mask, weights


def check_weights(what: str, weights: Array) -> None:
    """Raise unless all weights are finite and not negative."""
    if (bad := ~((weights >= 0) & np.isfinite(weights))).any():
        raise ValueError(
            f"{what} has the weight {weights[bad].flat[0]}. Weights must be finite "
            "and not negative; 0 marks an entry as missing."
        )


def _with_axes(what: str, weights: Any, values: Any) -> Any:
    shape = tuple(values.shape)
    padded = (1,) * (len(shape) - weights.ndim) + tuple(weights.shape)
    if len(padded) > len(shape) or any(
        size not in (1, full) for size, full in zip(padded, shape, strict=True)
    ):
        other = ""
        if isinstance(values, SparseBlock):
            other = f", or one for each of its {values.nnz:,} stored entries"
        raise ValueError(
            f"{what} has shape {shape} but its weights have shape {weights.shape}. "
            f"Give weights that broadcast against it{other}."
        )
    return weights.reshape(padded)


def _attach_to_entries(
    what: str, given: Any, block: SparseBlock, weights: Array
) -> tuple[SparseBlock, None, Any]:
    if weights.shape == (given.nnz,):
        if scipy.sparse.issparse(given):
            weights = _in_stored_order(what, given.tocoo(), block, weights)
    elif block.absent == "zero":
        return block, None, _with_axes(what, weights, block)
    else:
        weights = at_cells(_with_axes(what, weights, block), block.coords)
    if block.absent == "missing" and not weights.all():
        kept = weights > 0
        coords = tuple(index[kept] for index in block.coords)
        block = block._replace(coords=coords, values=block.values[kept])
        weights = weights[kept]
    return block, None, block._replace(values=weights)


def _in_stored_order(
    what: str, matrix: Any, block: SparseBlock, weights: Array
) -> Array:
    """Return a SciPy matrix's weights in the order of the block made from it."""
    if not len(weights) == matrix.nnz == block.nnz:
        raise ValueError(
            f"{what} stores a cell twice, or pads its entries, so its weights do not "
            "fit them one to one. Convert it to CSR, and weight the entries of that."
        )
    theirs, ours = (
        np.argsort(cell_keys(each.coords, block.shape)) for each in (matrix, block)
    )
    ordered = np.empty_like(weights)
    ordered[ours] = weights[theirs]
    return ordered
