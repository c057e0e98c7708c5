"""Check one block of input, and handle it whatever kind of array it is.

A stored block is a NumPy array, a PyTorch tensor, a Dask array or a
`SparseBlock`. The first two may come with a boolean NumPy mask, which is None
when all is observed. The last two carry what is missing themselves.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._support import Array, comes_from
from .checks import as_floats
from .limits import check_dense_size, format_shape
from .sparse import SparseBlock


def is_dask(values: Any) -> bool:
    """Tell whether a stored block is a Dask array."""
    return comes_from(values, "dask")


def to_numpy(values: Any) -> Array:
    """Return an in-memory array or tensor as a NumPy array, without a copy on CPU."""
    return values.detach().cpu().numpy() if comes_from(values, "torch") else values


def with_nan(name: str, values: Any, mask: Array | None, alternative: str) -> Any:
    """Return a stored block as a NumPy or Dask array with NaN where missing."""
    if isinstance(values, SparseBlock):
        check_dense_size(f"Block {name!r}", values.shape, alternative)
        return values.to_dense()
    values = to_numpy(values)
    return values if mask is None else np.where(mask, values, np.nan)


def take(values: Any, axis: int, positions: Array) -> Any:
    """Select along one axis of a stored block or a mask."""
    if isinstance(values, SparseBlock):
        return values._take(axis, positions)
    if isinstance(values, np.ndarray):
        return values.take(positions, axis)
    return values[(slice(None),) * axis + (positions,)]


def transpose(values: Any, order: Sequence[int]) -> Any:
    """Reorder the axes of a stored block or a mask, without a copy."""
    if list(order) == sorted(order):
        return values
    if isinstance(values, SparseBlock):
        return values._replace(
            coords=tuple(values.coords[axis] for axis in order),
            shape=tuple(values.shape[axis] for axis in order),
        )
    if comes_from(values, "torch"):
        return values.permute(*order)
    return values.transpose(*order)


def along(vector: Array, axis: int, ndim: int) -> Array:
    """Shape a vector to broadcast along one axis of a block."""
    return vector.reshape([-1 if other == axis else 1 for other in range(ndim)])


def check_block(name: str, values: Any, mask: Any) -> tuple[Any, Array | None]:
    """Return a block and its mask in stored form, or say what is wrong."""
    what = f"Block {name!r}"
    if comes_from(values, "xarray"):
        values = values.data
    elif comes_from(values, "pandas"):
        values = _frame_values(what, values)
    elif comes_from(values, "torch") and str(values.dtype) == "torch.bfloat16":
        values = values.float()  # NumPy has no such type

    if scipy.sparse.issparse(values) or isinstance(values, SparseBlock):
        return _check_sparse(what, values, mask), None
    if is_dask(values):
        return _check_lazy(what, values, mask), None

    array = as_floats(to_numpy(values), what)
    _check_shape(what, array.shape)
    observed = None if mask is None else _check_mask(what, mask, array.shape)
    if isinstance(values, list | tuple) and any(map(np.ma.is_masked, values)):
        values = np.ma.stack(values)
    if np.ma.is_masked(values):
        observed = ~values.mask if observed is None else observed & ~values.mask
    observed = find_observed(what, array, observed)
    if comes_from(values, "torch"):  # it stays on its device
        values = values.detach()
        return (
            values.float() if array.dtype == np.float32 else values.double()
        ), observed
    return array, observed


def find_observed(what: str, array: Array, mask: Array | None) -> Array | None:
    """Narrow a mask to the cells that are not NaN, and refuse infinite ones."""
    if not _surely_finite(array):
        infinite = np.isinf(array)
        if mask is not None:
            infinite &= mask
        if infinite.any():
            cell = tuple(map(int, np.unravel_index(infinite.argmax(), array.shape)))
            raise ValueError(
                f"{what} has an infinite value (inf) at {cell}. Make it finite, or "
                "mark it as missing with NaN or a mask."
            )
        finite = np.isfinite(array, out=infinite)
        mask = finite if mask is None else np.logical_and(finite, mask, out=finite)
    return None if mask is None or mask.all() else mask


def _surely_finite(array: Array) -> bool:
    """Test with one BLAS pass and no temporary, where the layout allows."""
    with np.errstate(all="ignore"):
        if array.flags.forc:
            flat = array.ravel("K")
            return bool(np.isfinite(flat @ flat))
        return bool(np.isfinite(array.sum()))


def _frame_values(what: str, frame: Any) -> Array:
    array = frame.to_numpy()
    if array.dtype != object or array.ndim != 2:
        return array
    array = frame.to_numpy(object, na_value=np.nan)
    # Column by column, so that an error can name the one at fault.
    numbers = np.empty(array.shape, order="F")
    for number, label in enumerate(frame.columns):
        numbers[:, number] = as_floats(array[:, number], f"{what}, column {label!r},")
    return numbers


def _check_shape(what: str, shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(
            f"{what} has shape {shape}, but a block needs at least two axes. "
            "Reshape a vector to one column."
        )
    if 0 in shape:
        raise ValueError(
            f"{what} has an empty axis: its shape is {format_shape(shape)}. "
            "Leave the block out."
        )


def _check_mask_shape(
    what: str, found: tuple[int, ...], shape: tuple[int, ...]
) -> None:
    if found != shape:
        raise ValueError(
            f"{what} has shape {shape} but its mask has shape {found}. "
            "Give a mask of the block's shape."
        )


def _check_mask(what: str, mask: Any, shape: tuple[int, ...]) -> Array:
    mask = np.asarray(to_numpy(mask))
    _check_mask_shape(what, mask.shape, shape)
    if mask.dtype == bool:
        return mask
    observed = mask == 1
    if (invalid := ~observed & (mask != 0)).any():
        raise ValueError(
            f"{what} has a mask with the value {mask[invalid].tolist()[0]!r}. A mask "
            "holds only 1 or True (observed) and 0 or False (missing)."
        )
    return observed


def _check_sparse(what: str, values: Any, mask: Any) -> SparseBlock:
    if mask is not None:
        raise ValueError(
            f"{what} is sparse and cannot take a mask. Store only its observed "
            "entries, in a SparseBlock with absent='missing'."
        )
    if isinstance(values, SparseBlock):
        return values
    _check_shape(what, values.shape)
    matrix = values.tocoo(copy=True)
    matrix.sum_duplicates()  # what a repeated cell means in SciPy
    try:
        return SparseBlock(matrix.coords, matrix.data, matrix.shape, absent="zero")
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from None


def _check_lazy(what: str, values: Any, mask: Any) -> Any:
    """Check what is known without computing; a fit checks the values."""
    import dask.array

    values = dask.array.asarray(values)
    _check_shape(what, values.shape)
    if np.isnan(values.shape).any():
        raise ValueError(
            f"{what} has unknown chunk sizes. Call compute_chunk_sizes() on it."
        )
    dtype = as_floats(np.empty(0, values.dtype), what).dtype
    values = values.astype(dtype)
    if np.ma.isMaskedArray(values._meta):
        values = dask.array.ma.filled(values, np.nan)
    if mask is None:
        return values
    mask = dask.array.asarray(mask)
    _check_mask_shape(what, mask.shape, values.shape)
    return values.map_blocks(
        _blank_out, mask.rechunk(values.chunks), what, meta=np.empty(0, dtype)
    )


def _blank_out(chunk: Array, mask: Array, what: str) -> Array:
    return np.where(_check_mask(what, mask, chunk.shape), chunk, np.nan)
