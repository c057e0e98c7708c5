"""The functions of `kernels_scipy`, each fused into one loop and threaded."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numba
import numpy as np
from scipy.sparse import csc_array

from .._core.algebra import spans
from .._core.support import Array
from .base import Factors


def products(
    coords: Sequence[Array],
    values: Array,
    factors: Factors,
    residual: bool,
    weights: Array | None = None,
) -> tuple[float, list[Array]]:
    """Return the weighted sum of ``v ** 2``, and for each axis that of ``v * k``."""
    matrices = _uniform(factors)
    kernel = {2: _two_way_products, 3: _three_way_products}.get(len(factors), _products)

    def work(part: slice) -> list[Any]:
        sums = tuple(np.zeros(matrix.shape) for matrix in matrices)
        indices = tuple(index[part] for index in coords)
        some = None if weights is None else weights[part]
        return [kernel(indices, values[part], some, matrices, residual, sums), *sums]

    squares, *sums = _sum_over_threads(work, len(values), sum(map(len, factors)))
    return squares, sums


def normal_equations(
    coords: Sequence[Array], weights: Array, targets: Array, factors: Factors, axis: int
) -> tuple[Array, Array]:
    """Return the sums of ``weights * outer(k, k)`` and ``targets * k`` by row."""
    size, rank = factors[axis].shape
    others = [other for other in range(len(factors)) if other != axis]
    matrices = _uniform([factors[other] for other in others])

    def work(part: slice) -> list[Any]:
        gram, rhs = np.zeros((size, rank, rank)), np.zeros((size, rank))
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
    return gram, rhs


def gram_product(matrix: csc_array, basis: Array) -> Array:
    """Return ``matrix @ matrix.T @ basis``."""
    (basis,), starts = _uniform([basis]), matrix.indptr

    def work(part: slice) -> list[Any]:
        first, last = np.searchsorted(starts, part.indices(matrix.nnz)[:2])
        product = np.zeros(basis.shape)
        _gram_product(
            starts[first : last + 1], matrix.indices, matrix.data, basis, product
        )
        return [product]

    return _sum_over_threads(work, matrix.nnz, len(basis))[0]


def _uniform(factors: Factors) -> tuple[Array, ...]:
    """Give the factors one Numba type, to which being read-only also counts."""
    return tuple(np.require(factor, np.float64, ["C", "W"]) for factor in factors)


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


def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    jit = partial(numba.njit, nogil=True, fastmath={"reassoc", "contract"})
    try:
        return jit(function, cache=True)
    except RuntimeError:  # there is no writable folder to cache it in
        return jit(function)


@_compile
def _products(
    coords: Any, values: Array, weights: Any, factors: Any, residual: bool, sums: Any
) -> float:
    order, rank = len(factors), factors[0].shape[1]
    squares = 0.0
    for entry in range(len(values)):
        v = values[entry]
        if residual:
            v = -v
            for r in range(rank):
                term = 1.0
                for axis in range(order):
                    term *= factors[axis][np.uintp(coords[axis][entry]), r]
                v += term
        weight = 1.0 if weights is None else weights[entry]
        squares += weight * v * v
        v *= weight
        for r in range(rank):
            for axis in range(order):
                term = v
                for other in range(order):
                    if other != axis:
                        term *= factors[other][np.uintp(coords[other][entry]), r]
                sums[axis][np.uintp(coords[axis][entry]), r] += term
    return squares


@_compile
def _two_way_products(
    coords: Any, values: Array, weights: Any, factors: Any, residual: bool, sums: Any
) -> float:
    """Do as `_products`, in half the time: no tuple is indexed in the loop."""
    (first, second), (a, b), (sum_a, sum_b) = coords, factors, sums
    squares = 0.0
    for entry in range(len(values)):
        i, j, v = np.uintp(first[entry]), np.uintp(second[entry]), values[entry]
        if residual:
            v = -v
            for r in range(a.shape[1]):
                v += a[i, r] * b[j, r]
        weight = 1.0 if weights is None else weights[entry]
        squares += weight * v * v
        v *= weight
        for r in range(a.shape[1]):
            x, y = a[i, r], b[j, r]
            sum_a[i, r] += v * y
            sum_b[j, r] += v * x
    return squares


@_compile
def _three_way_products(
    coords: Any, values: Array, weights: Any, factors: Any, residual: bool, sums: Any
) -> float:
    """Do the same for three axes."""
    (first, second, third), (a, b, c), (sum_a, sum_b, sum_c) = coords, factors, sums
    squares = 0.0
    for entry in range(len(values)):
        i, j, k = (
            np.uintp(first[entry]),
            np.uintp(second[entry]),
            np.uintp(third[entry]),
        )
        v = values[entry]
        if residual:
            v = -v
            for r in range(a.shape[1]):
                v += a[i, r] * b[j, r] * c[k, r]
        weight = 1.0 if weights is None else weights[entry]
        squares += weight * v * v
        v *= weight
        for r in range(a.shape[1]):
            x, y, z = a[i, r], b[j, r], c[k, r]
            sum_a[i, r] += v * y * z
            sum_b[j, r] += v * x * z
            sum_c[k, r] += v * x * y
    return squares


@_compile
def _gram_product(
    starts: Array, rows: Array, values: Array, basis: Array, product: Array
) -> None:
    rank = basis.shape[1]
    column = np.empty(rank)
    for number in range(len(starts) - 1):
        column[:] = 0.0
        for entry in range(starts[number], starts[number + 1]):
            row, v = np.uintp(rows[entry]), values[entry]
            for r in range(rank):
                column[r] += v * basis[row, r]
        for entry in range(starts[number], starts[number + 1]):
            row, v = np.uintp(rows[entry]), values[entry]
            for r in range(rank):
                product[row, r] += v * column[r]


@_compile
def _normal_equations(
    rows: Array,
    coords: Any,
    weights: Array,
    targets: Array,
    factors: Any,
    gram: Array,
    rhs: Array,
) -> None:
    rank = rhs.shape[1]
    k = np.empty(rank)
    for entry in range(len(rows)):
        row = np.uintp(rows[entry])
        for r in range(rank):
            term = 1.0
            for axis in range(len(factors)):
                term *= factors[axis][np.uintp(coords[axis][entry]), r]
            k[r] = term
            rhs[row, r] += targets[entry] * term
        for r in range(rank):
            weighted = weights[entry] * k[r]
            for s in range(rank):
                gram[row, r, s] += weighted * k[s]
