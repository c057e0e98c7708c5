"""The functions of `kernels_scipy`, each fused into one loop and threaded."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
from scipy.sparse import csc_array

from .._utils.algebra import spans
from .._utils.support import Array
from . import simd
from .base import Factors
from .compiling import compiled

# So many entries' rows stay in the first-level cache.
_BATCH = 32


def products(
    coords: Sequence[Array],
    values: Array,
    factors: Factors,
    residual: bool,
    weights: Array | None = None,
) -> tuple[float, list[Array]]:
    """Return the weighted sum of ``v ** 2``, and for each axis that of ``v * k``."""
    matrices, rank = tuple(map(simd.padded, factors)), factors[0].shape[1]

    def work(part: slice) -> list[Any]:
        sums = tuple(simd.zeros(*matrix.shape) for matrix in matrices)
        indices = tuple(index[part] for index in coords)
        some = None if weights is None else weights[part]
        squares = _products(indices, values[part], some, matrices, residual, sums)
        return [squares, *sums]

    squares, *sums = _sum_over_threads(work, len(values), sum(map(len, factors)))
    return squares, [each[:, :rank] for each in sums]


def entries(coords: Sequence[Array], factors: Factors) -> Array:
    """Return the model at the entries."""
    model = np.empty(len(coords[0]))
    _entries(tuple(coords), tuple(map(simd.padded, factors)), model)
    return model


def normal_equations(
    coords: Sequence[Array], weights: Array, targets: Array, factors: Factors, axis: int
) -> tuple[Array, Array]:
    """Return the sums of ``weights * outer(k, k)`` and ``targets * k`` by row."""
    size, rank = factors[axis].shape
    others = [other for other in range(len(factors)) if other != axis]
    matrices = tuple(simd.padded(factors[other]) for other in others)

    def work(part: slice) -> list[Any]:
        gram, rhs = simd.zeros(size * rank, rank), simd.zeros(size, rank)
        indices = tuple(coords[other][part] for other in others)
        _normal_equations(
            coords[axis][part],
            indices,
            weights[part],
            targets[part],
            matrices,
            gram,
            rhs,
        )
        return [gram, rhs]

    gram, rhs = _sum_over_threads(work, len(targets), size)
    return gram.reshape(size, rank, -1)[:, :, :rank], rhs[:, :rank]


def times(coords: Sequence[Array], values: Array, size: int, basis: Array) -> Array:
    """Return the product of a sparse matrix of `size` rows with a dense one."""
    (rows, columns), rank, basis = coords, basis.shape[1], simd.padded(basis)

    def work(part: slice) -> list[Any]:
        product = simd.zeros(size, rank)
        _times(rows[part], columns[part], values[part], basis, product)
        return [product]

    return _sum_over_threads(work, len(values), size)[0][:, :rank]


def gram_product(matrix: csc_array, basis: Array) -> Array:
    """Return ``matrix @ matrix.T @ basis``."""
    rank, basis, starts = basis.shape[1], simd.padded(basis), matrix.indptr

    def work(part: slice) -> list[Any]:
        first, last = np.searchsorted(starts, part.indices(matrix.nnz)[:2])
        product = simd.zeros(*basis.shape)
        _gram_product(
            starts[first : last + 1], matrix.indices, matrix.data, basis, product
        )
        return [product]

    return _sum_over_threads(work, matrix.nnz, len(basis))[0][:, :rank]


def _sum_over_threads(
    work: Callable[[slice], list[Any]], n_entries: int, n_rows: int
) -> list[Any]:
    """Share the entries among threads, each of which fills sums of its own."""
    # Plain threads: Numba's own pool can abort when used from several threads.
    n_threads = min(_most_threads(), n_entries // max(4 * n_rows, 50_000))
    if n_threads < 2:
        return work(slice(None))
    with ThreadPoolExecutor(n_threads) as pool:
        totals, *rest = pool.map(work, spans(n_entries, -(-n_entries // n_threads)))
    for parts in rest:
        for position, part in enumerate(parts):
            totals[position] += part
    return totals


def _most_threads() -> int:
    """Return what `numba.set_num_threads` set, without starting Numba's own pool."""
    try:
        numba.threading_layer()
    except ValueError:  # nothing has started it, so nothing was set
        return numba.config.NUMBA_NUM_THREADS
    return numba.get_num_threads()


@compiled
def _products(
    coords: Any, values: Array, weights: Any, factors: Any, residual: bool, sums: Any
) -> float:
    squares, slopes = 0.0, np.empty(_BATCH)
    for first in range(0, len(values), _BATCH):
        # In two loops, so that no entry's sums wait for its model.
        count = min(_BATCH, len(values) - first)
        for n in range(count):
            entry = np.uintp(first + n)
            v = values[entry]
            if residual:
                v = simd.model_at(factors, coords, first + n) - v
            slopes[n] = v if weights is None else weights[entry] * v
            squares += slopes[n] * v
        for n in range(count):
            simd.add_slopes(sums, slopes[n], factors, coords, first + n)
    return squares


@compiled
def _entries(coords: Any, factors: Any, model: Array) -> None:
    for entry in range(len(model)):
        model[entry] = simd.model_at(factors, coords, entry)


@compiled
def _times(
    rows: Array, columns: Array, values: Array, basis: Array, product: Array
) -> None:
    for entry in range(len(values)):
        simd.add_row(product, rows[entry], values[entry], basis, columns[entry])


@compiled
def _gram_product(
    starts: Array, rows: Array, values: Array, basis: Array, product: Array
) -> None:
    column = np.empty((1, basis.shape[1]))
    for number in range(len(starts) - 1):
        first, last = starts[number], starts[number + 1]
        for r in range(column.shape[1]):
            column[0, r] = 0.0
        for entry in range(first, last):
            simd.add_row(column, 0, values[entry], basis, rows[entry])
        for entry in range(first, last):
            simd.add_row(product, rows[entry], values[entry], column, 0)


@compiled
def _normal_equations(
    rows: Array,
    coords: Any,
    weights: Array,
    targets: Array,
    factors: Any,
    gram: Array,
    rhs: Array,
) -> None:
    """Add to `gram`, which holds the rows' normal matrices one below the other."""
    rank, k = len(gram) // len(rhs), np.zeros((1, rhs.shape[1]))
    for entry in range(len(rows)):
        k[:] = 1.0
        for axis in range(len(factors)):
            factor, index = factors[axis], np.uintp(coords[axis][entry])
            for r in range(k.shape[1]):
                k[0, r] *= factor[index, r]
        simd.add_row(rhs, rows[entry], targets[entry], k, 0)
        for r in range(rank):
            simd.add_row(gram, rows[entry] * rank + r, weights[entry] * k[0, r], k, 0)
