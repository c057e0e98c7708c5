"""The constraint that each column of a factor has one peak."""

from dataclasses import dataclass

import numpy as np

from ..._utils.algebra import TINY
from ..._utils.rows import RowEquations
from ..._utils.support import Array
from ..._utils.unimodal import unimodal_regression
from .constraints import Face, Nonnegative

# A step of this share of a column's height shows which of its ties will last.
_SHORT = 1e-6
# A solve sweeps over the columns so many times. Solvers call it again and again.
_SWEEPS = 3


@dataclass(frozen=True, eq=False)
class Unimodal(Nonnegative):
    """Each column rises and then falls, and is not negative."""

    #: The rows, in the order of their labels. Those of stacked runs go run by run.
    order: Array
    #: The number of rows of each run.
    lengths: Array

    has_one_peak = True

    @classmethod
    def along(cls, coordinates: Array) -> "Unimodal":
        """Return that of a mode whose indices lie at some places."""
        return cls(np.argsort(coordinates, kind="stable"), np.array([len(coordinates)]))

    def in_runs(self, present: Array) -> "Unimodal":
        (runs, indices), lengths = np.nonzero(present), present.sum(axis=1)
        order = np.lexsort((np.argsort(self.order)[indices], runs))
        return Unimodal(order, lengths[lengths > 0])

    def project(self, rows: Array, weights: Array | None = None) -> None:
        if not rows.size:
            return
        if weights is not None:
            weights = np.broadcast_to(weights, rows.shape)[self.order].T.ravel()
            weights = np.maximum(weights / (weights.max() + TINY), 1e-12)
        lengths = np.tile(self.lengths, rows.shape[1])
        fit = unimodal_regression(rows[self.order].T.ravel(), lengths, weights)
        rows[self.order] = fit.reshape(-1, len(rows)).T

    def face(self, rows: Array, gradient: Array) -> Face:
        reach = rows.max(axis=0) / (abs(gradient).max(axis=0) + TINY)
        moved = rows - _SHORT * (reach + TINY) * gradient
        self.project(moved)
        is_zero = (rows <= 0) & (moved <= 0)

        # Column by column, in the order of the labels.
        places = np.arange(rows.size).reshape(rows.shape)[self.order].T.ravel()
        now, then = rows.ravel()[places], moved.ravel()[places]
        is_tied = (np.diff(now) == 0) & (np.diff(then) == 0) & (then[1:] > 0)
        is_tied[np.cumsum(np.tile(self.lengths, rows.shape[1]))[:-1] - 1] = False
        pools = np.cumsum(np.r_[False, ~is_tied])[: len(places)]
        sizes = np.bincount(pools)
        pooled, held = places[sizes[pools] > 1], np.ascontiguousarray(is_zero)
        held.flat[pooled] = True
        return Face(held, pooled, sizes[sizes > 1])

    def solve(self, equations: RowEquations, rows: Array) -> Array:
        """Improve one column at a time, by weighted unimodal regression."""
        rows, curvatures = rows.copy(), np.einsum("irr->ir", equations.gram) + TINY
        self.project(rows)
        for column in list(range(rows.shape[1])) * _SWEEPS:
            now, weights = rows[:, [column]], curvatures[:, [column]]
            pulled = np.sum(equations.gram[:, column] * rows, axis=1, keepdims=True)
            target = now + (equations.rhs[:, [column]] - pulled) / weights
            new = target.copy()
            self.project(new, weights)
            # The search for the peak is not exact.
            if np.sum(weights * ((new - target) ** 2 - (now - target) ** 2)) < 0:
                rows[:, [column]] = new
        return rows
