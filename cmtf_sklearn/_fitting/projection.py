"""Solve for the sample factor with every other factor fixed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._blocks.base import Block
from .._losses import SQUARED, Loss
from .._rows import solve_rows
from .._support import Array

_MAX_STEPS = 500
_MAX_HALVINGS = 60
_TOL = 1e-7


@dataclass(frozen=True)
class Evidence:
    """A block of new samples, with the fitted loadings that model it."""

    block: Block
    #: The sample axis. The entry of `loadings` there is ignored.
    axis: int
    loadings: Sequence[Array]
    loss: Loss
    weight: float

    def factors(self, scores: Array) -> list[Array]:
        """Return the factors of the block's model for these scores."""
        return [scores if i == self.axis else f for i, f in enumerate(self.loadings)]


def project(
    evidence: Sequence[Evidence], n_samples: int, ridge: Array, nonnegative: bool
) -> Array:
    """Return the scores that minimise the weighted losses plus a ridge, row by row."""

    def newton(scores: Array) -> Array:
        gram, rhs = np.diag(ridge)[None], np.zeros(scores.shape)
        for each in evidence:
            grams, targets = each.block.normal_equations(
                each.axis, each.factors(scores), each.loss
            )
            gram = gram + each.weight * grams
            targets *= each.weight
            rhs += targets
        return solve_rows(gram, rhs, nonnegative)

    def costs(scores: Array) -> Array:
        return scores**2 @ ridge / 2 + sum(
            each.weight
            * each.block.row_sums(each.axis, each.loss.value, each.factors(scores))
            for each in evidence
        )

    scores = np.zeros((n_samples, len(ridge)))
    if all(each.loss == SQUARED for each in evidence):
        return newton(scores)

    # Each row has its own step length and stops by itself, so no row affects another.
    cost, moving = costs(scores), np.ones(n_samples, bool)
    for _ in range(_MAX_STEPS):
        step = newton(scores) - scores
        searching, moving = moving, np.zeros(n_samples, bool)
        for _ in range(_MAX_HALVINGS):
            searching &= abs(step).max(axis=1) > _TOL * abs(scores).max(axis=1)
            if not searching.any():
                break
            trial_cost = costs(scores + step)
            better = searching & (trial_cost < cost)
            scores[better] += step[better]
            cost[better] = trial_cost[better]
            moving |= better
            searching &= ~better
            step /= 2
        if not moving.any():
            break
    return scores
