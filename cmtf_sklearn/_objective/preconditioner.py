"""A cheap inverse Hessian: one small normal matrix for each slot."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._core.algebra import spans, total
from .._core.rows import solve_on_support
from .._core.support import Array
from .curvature import Curvature
from .objective import Objective

# Added to the diagonal, as a share of it, so that near-twin components get a
# bounded step.
_LOADING = 1e-3


class Preconditioner:
    """Scales a gradient about as an exact solve for each row would.

    A row's normal matrix is taken as that of the average row, times how well the
    row is observed, plus the pull of the prior, which is alike for all rows.
    """

    def __init__(self, objective: Objective, x: Array, damping: float) -> None:
        self._objective, self._damping = objective, damping
        slots, wide = objective.split(x), objective.n_wide
        self._curvature = curvature = Curvature(objective, slots)
        held = [
            total(
                curvature.sums[index][place] for index, place in objective.users(slot)
            )
            for slot in range(len(slots))
        ]
        means = [each.mean() + 1e-200 for each in held]
        self._coverage = [h / mean + 1e-6 for h, mean in zip(held, means, strict=True)]
        priors = [np.zeros((3, slot.shape[1])) for slot in slots]
        for prior, one in zip(priors, objective.shrinkage, strict=False):
            prior[:] = one.pull.mean(axis=0), one.ridge.mean(axis=0), one.anchor
            prior /= objective.unit
        self._pulls, self._ridges, self._anchors = zip(*priors, strict=True)
        self._offsets = [
            self._solver(slot, np.full((1, 1), means[slot]))
            for slot in range(wide, len(slots))
        ]

    def at(self, x: Array, held: Array | None = None) -> Callable[[Array], Array]:
        """Return the map from a gradient to a step near `x`.

        Entries where `held` is True stay put, and the rest allow for that.
        """
        objective = self._objective
        slots = objective.split(x)
        on_sizes = objective.size_penalty(slots)[1]
        by_term = self._curvature.normal_matrices(slots)
        normal = by_term.sum(axis=0)
        diagonal = np.einsum("srr->sr", normal)
        diagonal += _LOADING * diagonal + on_sizes
        diagonal += self._ridges[: objective.n_wide]
        largest = diagonal.max(axis=1, keepdims=True, initial=0)
        diagonal += (self._damping + 1e-10) * largest + 1e-200
        solves = [*map(self._solver, range(len(normal)), normal), *self._offsets]
        for slot in np.flatnonzero(
            objective.incidence.astype(bool).sum(axis=0) > 1
        ).tolist():
            if len(self._coverage[slot]) > 1:
                scale = self._rescaling(slot, by_term[:, slot], on_sizes[slot])
                solves[slot] = partial(_rescaled, solves[slot], scale)
        bounded = np.flatnonzero(objective.bounded).tolist()
        held_slots = [] if held is None else objective.split(held)

        def apply(gradient: Array) -> Array:
            gradients = objective.split(gradient)
            steps = [solve(g) for solve, g in zip(solves, gradients, strict=True)]
            for slot in bounded:
                self._solve_free(
                    slot, normal[slot], gradients[slot], held_slots[slot], steps[slot]
                )
            return objective.join(steps)

        return apply

    def _rescaling(self, slot: int, by_term: Array, sizes: Array) -> Array:
        """Return the root of the assumed diagonal over each row's own.

        A row that lacks a block is not a fainter average row: it holds only the
        components of its other blocks, and is pulled at their temperature.
        """
        objective, own = self._objective, np.einsum("trr->tr", by_term)
        coverage = self._coverage[slot]
        actual = np.zeros((len(coverage), own.shape[1])) + sizes
        for index, place in objective.users(slot):
            sums = self._curvature.sums[index][place]
            shares = sums / (sums.mean() * objective.incidence[index, slot] + 1e-200)
            actual += shares * own[index]
        if objective.shrinkage:
            actual += objective.shrinkage[slot].total / objective.unit
        assumed = (
            coverage * (own.sum(axis=0) + self._ridges[slot] + sizes)
            + self._pulls[slot]
        )
        return np.sqrt((assumed + 1e-200) / (actual + 1e-8 * assumed + 1e-200))

    def _solver(self, slot: int, normal: Array) -> Callable[[Array], Array]:
        """Return the map from one slot's gradient to its step."""
        coverage, pull = self._coverage[slot], self._pulls[slot]
        if len(coverage) == 1 and not pull.any():
            inverse = np.linalg.inv(normal)
            return lambda rows: rows @ inverse
        # One basis makes `normal` and the pull diagonal, with a sum of one.
        whiten = np.linalg.inv(np.linalg.cholesky(normal + np.diag(pull))).T
        shares, turn = np.linalg.eigh(whiten.T @ normal @ whiten)
        basis, shares = whiten @ turn, shares.clip(0, 1)
        inverses = 1 / (coverage * shares + (1 - shares))
        if not pull.any():
            return lambda rows: (rows @ basis * inverses) @ basis.T
        # The pull does not resist a move of all rows together (Woodbury's identity).
        length, pulled = self._objective.lengths[slot], pull[:, None] * basis
        inner = np.diag((1 + 1e-9) * length * pull + self._anchors[slot])
        inner -= length * (pulled * inverses.mean(axis=0)) @ pulled.T
        together = pulled.T @ np.linalg.solve(inner, pulled)

        def solve(rows: Array) -> Array:
            step = rows @ basis
            step *= inverses
            step += inverses * (step.sum(axis=0) @ together)
            return step @ basis.T

        return solve

    def _solve_free(
        self, slot: int, normal: Array, gradient: Array, held: Array, out: Array
    ) -> None:
        """Solve again, for their free entries alone, the rows that have a held one."""
        touched = np.flatnonzero(held.any(axis=1))
        coverage = np.broadcast_to(self._coverage[slot], (len(held), 1))
        for part in spans(len(touched), 4096):
            rows = touched[part]
            gram = normal * coverage[rows, None] + np.diag(self._pulls[slot])
            out[rows] = solve_on_support(gram, gradient[rows], ~held[rows])


def _rescaled(solve: Callable[[Array], Array], scale: Array, rows: Array) -> Array:
    return scale * solve(scale * rows)
