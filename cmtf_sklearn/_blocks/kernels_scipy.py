"""Sums over stored entries, with SciPy. `kernels_numba` has the same functions.

`coords` holds one index array for each axis, and `factors` one matrix. For an
entry and an axis, `k` is the entry-wise product of the other axes' factor rows.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import coo_array, csc_array

from .._utils.algebra import cp_entries, spans
from .._utils.support import Array
from .base import Factors, pair_products, products_of_others, unpack_pairs


def products(
    coords: Sequence[Array],
    values: Array,
    factors: Factors,
    residual: bool,
    weights: Array | None = None,
) -> tuple[float, list[Array]]:
    """Return the weighted sum of ``v ** 2``, and for each axis that of ``v * k``.

    `v` is `values`, or the model minus `values` if `residual` is true.
    """
    if len(factors) == 2:
        v = entries(coords, factors) - values if residual else values
        weighted = v if weights is None else v * weights
        return float(weighted @ v), [
            times(coords, weighted, len(factors[0]), factors[1]),
            times(coords[::-1], weighted, len(factors[1]), factors[0]),
        ]
    squares, sums = 0.0, [np.zeros(factor.shape) for factor in factors]
    for part, indices, rows in _gather(coords, factors):
        others, v = products_of_others(rows), values[part]
        if residual:
            v = np.einsum("er,er->e", rows[0], others[0]) - v
        weighted = v if weights is None else v * weights[part]
        squares += float(np.einsum("e,e", weighted, v))
        for total, index, other in zip(sums, indices, others, strict=True):
            _add_by_row(total, index, weighted, other)
    return squares, sums


def entries(coords: Sequence[Array], factors: Factors) -> Array:
    """Return the model at the entries."""
    return cp_entries(factors, coords)


def normal_equations(
    coords: Sequence[Array], weights: Array, targets: Array, factors: Factors, axis: int
) -> tuple[Array, Array]:
    """Return the sums of ``weights * outer(k, k)`` and ``targets * k`` by row."""
    size, rank = factors[axis].shape
    pairs, rhs = np.zeros((size, rank * (rank + 1) // 2)), np.zeros((size, rank))
    for part, indices, rows in _gather(coords, factors):
        other = np.prod(rows[:axis] + rows[axis + 1 :], axis=0)
        _add_by_row(pairs, indices[axis], weights[part], pair_products(other))
        _add_by_row(rhs, indices[axis], targets[part], other)
    return unpack_pairs(pairs, rank), rhs


def times(coords: Sequence[Array], values: Array, size: int, basis: Array) -> Array:
    """Return the product of a sparse matrix of `size` rows with a dense one."""
    return coo_array((values, tuple(coords)), (size, len(basis))) @ basis


def gram_product(matrix: csc_array, basis: Array) -> Array:
    """Return ``matrix @ matrix.T @ basis``."""
    product = np.zeros(basis.shape)
    for columns in spans(matrix.shape[1], max(2**17, 2 * len(basis))):
        part = matrix[:, columns]
        product += part @ (part.T @ basis)
    return product


def _gather(
    coords: Sequence[Array], factors: Factors
) -> Iterator[tuple[slice, list[Array], list[Array]]]:
    """Yield some entries, their indices, and their rows of each factor."""
    # Entries are sorted by the two longest axes. A chunk touches every row
    # of the others, so it must hold enough entries to pay for that.
    for part in spans(len(coords[0]), max([8192, *sorted(map(len, factors))[:-2]])):
        indices = [index[part] for index in coords]
        yield (
            part,
            indices,
            [f.take(i, axis=0) for f, i in zip(factors, indices, strict=True)],
        )


def _add_by_row(total: Array, index: Array, weights: Array, rows: Array) -> None:
    """Do ``total[index] += weights * rows``; `numpy.add.at` is far slower."""
    low, high = index.min(), index.max() + 1
    columns = np.arange(len(index) + 1, dtype=index.dtype)
    total[low:high] += (
        csc_array((weights, index - low, columns), (high - low, len(index))) @ rows
    )
