"""Products of factor matrices, for NumPy arrays and TensorLy tensors alike."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from .support import Array

#: Keeps a divisor off zero. Its square is still an ordinary float, and no quantity in
#: standard units that matters comes near it.
TINY = 1e-150


def spans(length: int, step: int) -> Iterator[slice]:
    """Cut a range into consecutive slices of at most `step`."""
    step = max(step, 1)
    return (slice(start, start + step) for start in range(0, length, step))


def total(arrays: Iterable[Array]) -> Array:
    """Return the sum of arrays that broadcast against each other."""
    return reduce(np.add, arrays)


def column_sums(rows: Array) -> Array:
    """Return ``rows.sum(axis=0)``, which NumPy is slow at for narrow matrices."""
    return np.add.reduce(rows) if len(rows) < 100 else np.ones(len(rows)) @ rows


def column_means(rows: Array) -> Array:
    """Return ``rows.mean(axis=0)``, likewise."""
    return rows[0] if len(rows) == 1 else column_sums(rows) / len(rows)


def column_squares(rows: Array) -> Array:
    """Return each column's sum of squares."""
    return np.einsum("ir,ir->r", rows, rows)


def times_rows(grams: Array, rows: Array) -> Array:
    """Return each row times its own symmetric matrix, or times one for all."""
    return rows @ grams[0] if len(grams) == 1 else (grams @ rows[:, :, None])[:, :, 0]


def khatri_rao(factors: Sequence[Any]) -> Any:
    """Return the column-wise Kronecker product, with rows in C order."""
    # TensorLy's checks its input on every call, which rules small problems.
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, None, :] * factor).reshape(-1, factor.shape[1])
    return product


def contract(partial: Any, side: Sequence[Any], axis: int) -> Any:
    """Sum a matrix shaped as `khatri_rao(side)` against all of `side` but one."""
    if len(side) == 1:
        return partial
    # One small matrix for each component, so that BLAS does the contraction.
    stack, rank = partial.T, partial.shape[1]
    if axis > 0:
        before = khatri_rao(side[:axis]).T
        stack = before[:, None, :] @ stack.reshape(rank, before.shape[1], -1)
    if axis < len(side) - 1:
        after = khatri_rao(side[axis + 1 :]).T
        stack = stack.reshape(rank, -1, after.shape[1]) @ after[:, :, None]
    return stack.reshape(rank, -1).T


def squarest_split(shape: Sequence[int], tall: bool = True) -> int:
    """Return how many leading axes form the rows of the squarest matrix view.

    A tie goes to the tall view, or else to the wide one.
    """
    rows = np.cumprod(shape, dtype=float)
    sides = rows[:-1] + rows[-1] / rows[:-1]
    return 1 + int(np.flatnonzero(sides == sides.min())[-1 if tall else 0])


def cp_to_dense(factors: Sequence[Array]) -> Array:
    """Return the tensor of a CP model, with no larger temporary."""
    shape = [len(factor) for factor in factors]
    split = squarest_split(shape)
    return (khatri_rao(factors[:split]) @ khatri_rao(factors[split:]).T).reshape(shape)


def cp_entries(factors: Sequence[Array], coords: Sequence[Array]) -> Array:
    """Return a CP model's entries at the given cells."""
    entries = np.empty(len(coords[0]), np.result_type(*factors))
    for span in spans(len(entries), 8192):  # the gathered rows stay in cache
        rows = (
            factors[0].take(coords[0][span], axis=0).astype(entries.dtype, copy=False)
        )
        for factor, index in zip(factors[1:], coords[1:], strict=True):
            rows *= factor.take(index[span], axis=0)
        entries[span] = rows @ np.ones(rows.shape[1], entries.dtype)
    return entries


def unit_columns(factor: Array) -> tuple[Array, Array]:
    """Return a matrix's columns at unit norm, and their norms. Zeros stay zero."""
    norms = np.sqrt(column_squares(factor))
    return factor / np.where(norms > 0, norms, 1), norms


def along(vector: Array, axis: int, ndim: int) -> Array:
    """Shape a vector to broadcast along one axis of a block."""
    return vector.reshape([-1 if other == axis else 1 for other in range(ndim)])


def cell_keys(coords: Sequence[Array], shape: Sequence[int]) -> Array:
    """Give each entry an integer that sorts as its coordinates do."""
    keys, span = coords[0].astype(np.int64), int(shape[0])
    for index, size in zip(coords[1:], shape[1:], strict=True):
        if span * int(size) >= 2**63:  # renumber before the keys overflow
            used, keys = np.unique(keys, return_inverse=True)
            span = len(used)
        keys *= size
        keys += index
        span *= int(size)
    return keys


def sorting(keys: Array) -> Array:
    """Return the stable order of some `cell_keys`."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 63:
        return np.argsort(keys, kind="stable")
    # Sorting values is several times as fast as sorting their positions.
    packed = keys << bits
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= (1 << bits) - 1
    return packed


def part_at(array: Array, place: Sequence[tuple[int, int]]) -> Array:
    """Cut an array that broadcasts against a block to a range along each axis."""
    pairs = zip(place, array.shape, strict=True)
    return array[tuple(slice(*at) if size > 1 else slice(1) for at, size in pairs)]


def at_cells(array: Array, coords: Sequence[Array]) -> Array:
    """Return some cells of an array that broadcasts against a block."""
    indices = coords[len(coords) - array.ndim :]
    return array.ravel()[np.ravel_multi_index(indices, array.shape, mode="clip")]
