"""Solve many small normal equations at once, one for each row of a factor."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .algebra import TINY, spans, times_rows
from .support import Array


@dataclass(frozen=True)
class RowEquations:
    """For each row i, the cost ``row @ gram[i] @ row / 2 - row @ rhs[i]``.

    Losses and penalties each give one, and their sum is solved. An array that all
    rows share has one item on its first axis.
    """

    #: The normal matrices, of shape (rows, columns, columns).
    gram: Array
    #: The right-hand sides, of shape (rows, columns).
    rhs: Array

    @classmethod
    def diagonal(cls, diagonal: Array, rhs: Array) -> "RowEquations":
        """Return those of a penalty on each entry by itself."""
        return cls(diagonal[:, :, None] * np.eye(diagonal.shape[1]), rhs)

    @classmethod
    def total(cls, parts: Iterable["RowEquations"]) -> "RowEquations":
        """Return the sum of some, and leave them as they are."""
        remaining = iter(parts)
        first = next(remaining)
        gram, rhs = first.gram, first.rhs
        for part in remaining:
            # A matrix for each row takes much memory, so the sum's own is reused.
            if gram is not first.gram and len(gram) >= len(part.gram):
                gram += part.gram
            else:
                gram = gram + part.gram
            rhs = rhs + part.rhs
        return cls(gram, rhs)

    def __add__(self, other: "RowEquations") -> "RowEquations":
        return RowEquations(self.gram + other.gram, self.rhs + other.rhs)

    def weighted(self, weight: float) -> "RowEquations":
        """Return those of a multiple of the cost."""
        if weight == 1:
            return self
        return RowEquations(weight * self.gram, weight * self.rhs)

    def costs(self, rows: Array) -> Array:
        """Return each row's cost."""
        return np.sum(rows * (times_rows(self.gram, rows) / 2 - self.rhs), axis=1)

    def gradient(self, rows: Array) -> Array:
        """Return the derivative of the costs."""
        return times_rows(self.gram, rows) - self.rhs

    def of_columns(self, columns: slice, rows: Array) -> "RowEquations":
        """Return those of some columns, with the others held as they are in `rows`."""
        others = rows.copy()
        others[:, columns] = 0
        rhs = self.rhs - times_rows(self.gram, others)
        return RowEquations(self.gram[:, columns, columns], rhs[:, columns])

    def solve(self, nonnegative: bool | Array = False) -> Array:
        """Return the rows of least cost."""
        return solve_rows(self.gram, self.rhs, nonnegative)


def solve_rows(gram: Array, rhs: Array, nonnegative: bool | Array = False) -> Array:
    """Minimise ``row @ gram[i] @ row / 2 - row @ rhs[i]`` for every row i.

    `gram` holds a positive semidefinite matrix for each row, or one for all.
    What a singular one leaves undetermined is set to zero. `nonnegative` is
    for all columns, or for each.
    """
    # With a diagonal of ones, columns in different units are treated alike.
    sizes = np.sqrt(np.einsum("irr->ir", gram).clip(0))
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > TINY)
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
