"""Solve many small normal equations at once, one for each row of a factor."""

from collections.abc import Callable

import numpy as np

from .algebra import spans
from .support import Array

# A column whose norm is below this is taken for zero.
_NEGLIGIBLE = 1e-100
# Where the data may tell no sign, a negative one needs odds of a thousand to one.
_LOG_ODDS = np.log(1000)


def solve_rows(gram: Array, rhs: Array, nonnegative: bool | Array = False) -> Array:
    """Minimise ``row @ gram[i] @ row / 2 - row @ rhs[i]`` for every row i.

    `gram` holds a positive semidefinite matrix for each row, or one for all.
    What a singular one leaves undetermined is set to zero. `nonnegative` is
    for all columns, or for each.
    """
    # With a diagonal of ones, columns in different units are treated alike.
    sizes = np.sqrt(np.einsum("irr->ir", gram).clip(0))
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > _NEGLIGIBLE)
    gram, rhs = gram * scales[:, :, None], rhs * scales
    gram *= scales[:, None, :]
    np.einsum("irr->ir", gram)[:] = 1 + 1e-12
    if len(gram) == 1:
        rows = rhs @ np.linalg.inv(gram[0])
    else:
        rows = np.linalg.solve(gram, rhs[:, :, None])[:, :, 0]
    if np.any(nonnegative):
        free = np.logical_not(nonnegative)
        infeasible = np.flatnonzero(((rows < 0) & ~free).any(axis=1))
        for part in spans(len(infeasible), 4096):
            some = infeasible[part]
            grams = gram if len(gram) == 1 else gram[some]
            rows[some] = _solve_nonnegative(grams, rhs[some], rows[some] > 0, free)
    return rows * scales


def solve_on_support(gram: Array, rhs: Array, support: Array) -> Array:
    """Solve each row's equations for the entries in `support`; the rest are zero."""
    reduced = np.where(
        support[:, :, None] & support[:, None, :], gram, np.eye(rhs.shape[1])
    )
    return np.linalg.solve(reduced, (rhs * support)[:, :, None])[:, :, 0]


def best_signs(
    costs: Callable[[Array], Array], rows: Array, free: Array, noise: Array | float
) -> Array:
    """Return the signs that lower each row's `with_sign_prior`, by a greedy search.

    Each `free` column is tried alone, and then all of them together.
    """
    signs = np.ones(rows.shape)
    if not free.any():
        return signs
    least = with_sign_prior(costs(rows), rows, noise)
    for flipped in [*np.eye(len(free), dtype=bool)[free], free]:
        trial = np.where(flipped, -signs, signs)
        found = with_sign_prior(costs(rows * trial), rows * trial, noise)
        better = found < least - 1e-6 * abs(least)
        signs[better], least = trial[better], np.where(better, found, least)
    return signs


def with_sign_prior(costs: Array, rows: Array, noise: Array | float) -> Array:
    """Add to each row's squared loss a cost for its negative entries.

    `noise` is the noise variance, in the units of the `costs`.
    """
    return costs + _LOG_ODDS * noise * np.count_nonzero(rows < 0, axis=1)


def _solve_nonnegative(gram: Array, rhs: Array, support: Array, free: Array) -> Array:
    """Find each row's support by block principal pivoting, all rows in step."""
    # scipy.optimize.nnls takes one row a call, and no normal equations.
    n_rows, rank = rhs.shape
    support |= free
    gram = np.broadcast_to(gram, (n_rows, rank, rank))
    slack = 1e-12 * abs(rhs).max(axis=1, keepdims=True)
    rows, todo = np.zeros_like(rhs), np.arange(n_rows)
    for sweep in range(50 + 10 * rank):
        rows[todo] = trial = solve_on_support(gram[todo], rhs[todo], support[todo])
        slope = np.einsum("irs,is->ir", gram[todo], trial) - rhs[todo]
        wrong = np.where(support[todo], trial < 0, slope < -slack[todo]) & ~free
        if sweep >= 8:  # swapping all can cycle; swapping the first alone cannot
            wrong &= wrong.cumsum(axis=1) == 1
        support[todo] ^= wrong
        todo = todo[wrong.any(axis=1)]
        if not todo.size:
            break
    return np.where(free, rows, np.maximum(rows, 0))
