"""A cheap inverse Hessian: one small normal matrix for each slot."""

from collections.abc import Callable

import numpy as np

from .._algebra import spans
from .._rows import solve_on_support
from .._support import Array
from .objective import Objective

# Added to the diagonal, as a share of it, so that near-twin components get a
# bounded step.
_LOADING = 1e-3


class Preconditioner:
    """Scales a gradient about as an exact solve for each row would."""

    def __init__(self, objective: Objective, damping: float) -> None:
        self._objective, self._damping = objective, damping
        self._coverage = [
            self._row_coverage(slot) for slot in range(len(objective.rows))
        ]

    def _row_coverage(self, slot: int) -> Array | None:
        """Return how well each row is observed, against the average; None if alike."""
        objective = self._objective
        coverage, total, uneven = np.zeros(objective.lengths[slot]), 0.0, False
        for term, slots, share in zip(
            objective.terms, objective.slots, objective.shares, strict=True
        ):
            for axis in np.flatnonzero(np.equal(slots[: len(term.modes)], slot)):
                total += share
                if term.block.density == 1:
                    coverage += share
                else:
                    counts = term.block.row_counts[axis]
                    coverage += share * (counts + 1) / (counts.mean() + 1)
                    uneven = True
        return coverage[:, None] / total if uneven and total > 0 else None

    def at(self, x: Array, held: Array | None = None) -> Callable[[Array], Array]:
        """Return the map from a gradient to a step near `x`.

        Entries where `held` is True stay put, and the rest allow for that.
        """
        objective = self._objective
        normal = objective.curvatures(x).sum(axis=0)
        diagonal = np.einsum("srr->sr", normal)
        diagonal += _LOADING * diagonal + objective.penalty(x)[1]
        largest = diagonal.max(axis=1, keepdims=True)
        diagonal += (self._damping + 1e-10) * largest + 1e-200
        inverses = np.linalg.inv(normal)

        def apply(gradient: Array) -> Array:
            step = np.empty_like(gradient)
            for slot, rows in enumerate(objective.rows):
                np.matmul(gradient[rows], inverses[slot], out=step[rows])
                if held is not None and objective.bounded[slot]:
                    _solve_free(normal[slot], gradient[rows], held[rows], step[rows])
                if (coverage := self._coverage[slot]) is not None:
                    step[rows] /= coverage
            return step

        return apply


def _solve_free(normal: Array, gradient: Array, held: Array, out: Array) -> None:
    """Solve again, for their free entries alone, the rows that have a held one."""
    touched = np.flatnonzero(held.any(axis=1))
    for part in spans(len(touched), 4096):
        rows = touched[part]
        out[rows] = solve_on_support(normal[None], gradient[rows], ~held[rows])
