"""What follows the residual during a fit: the ridge, noise weights, Huber's delta."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._losses import Huber
from .._objective.objective import Objective
from .._objective.term import Term
from .._solvers.stopping import Run
from .._support import Array
from .robust import THRESHOLD, huber_for

# A stage is a short run with the settings fixed.
_WARM_UP_STAGE = {"rough": 1e-3, "patience": 30, "damping": 1.0}
_STAGE = {"rough": 1e-4, "patience": 30}
# Settings have settled when a stage changes none by more than this share.
_SETTLED = 0.05
# A ridge weaker than this changes the fit by less than rounding does.
_FAINTEST_NOISE = 1e-12


@dataclass(frozen=True)
class Tuning:
    """Which settings are estimated from the residual. Huber's delta always is."""

    ridge: bool
    weights: bool

    def settle(
        self, objective: Objective, x: Array, run: Run, cold: bool
    ) -> tuple[Objective, Array]:
        """Alternate short runs with re-tuning, until the settings stay as they are."""
        robust = any(isinstance(term.loss, Huber) for term in objective.terms)
        if not (self.ridge or self.weights or robust):
            return objective, x
        objective = self.retune(objective, x, objective.losses(x))
        if cold:
            x = self.warm_up(objective, x, run)
            objective = self.retune(objective, x, objective.losses(x))
        while True:
            point = run.minimize(objective, x, **_STAGE)
            before, x = objective, point.x
            if run.exhausted:
                return objective, x
            objective = self.retune(objective, x, point.losses)
            settled = all(map(_alike, before.terms, objective.terms))
            if settled and run.reason != "patience":
                return objective, x

    def warm_up(self, objective: Objective, x: Array, run: Run) -> Array:
        """Take a few damped steps from a cold start.

        Undamped, a spare component grows as fast as a real one, and often takes
        over a part of it in one block. No later step would join the two.
        """
        return run.minimize(objective, x, **_WARM_UP_STAGE).x if self.ridge else x

    def retune(
        self, objective: Objective, x: Array, losses: Sequence[float]
    ) -> Objective:
        """Return the objective with its settings estimated at `x`."""
        dofs = degrees_of_freedom(objective, x)
        return objective.with_terms(
            [
                self._retuned(
                    term, objective.factors(index, x), losses[index], dofs[index]
                )
                for index, term in enumerate(objective.terms)
            ]
        )

    def _retuned(
        self, term: Term, factors: list[Array], loss: float, dof: float
    ) -> Term:
        if term.energy == 0:
            return term
        count = term.block.n_observed
        mean_square = term.energy / count
        if term.loss.link:  # its likelihood has no free variance
            variance = 1.0
        elif isinstance(term.loss, Huber):
            delta = huber_for(term.block, factors, dof, guess=term.loss.delta).delta
            variance = (delta / THRESHOLD) ** 2
            term = replace(term, loss=Huber(max(delta, 1e-3 * math.sqrt(mean_square))))
        else:
            variance = min(2 * loss / max(count - dof, count / 4), mean_square)
        variance = max(variance, mean_square * _doubt(dof / count, term.block.density))

        if self.ridge:
            noise = dof / factors[0].shape[1] * variance / term.energy
            term = replace(term, noise=noise if noise > _FAINTEST_NOISE else 0.0)
        if self.weights:
            # A tenth of an entry of pure noise keeps an exact fit from taking over.
            spare = max(count - dof, 0.0)
            term = replace(
                term, weight=(spare + 0.1) / (spare * variance + 0.1 * mean_square)
            )
        return term


def degrees_of_freedom(objective: Objective, x: Array) -> Array:
    """Return how many of the parameters each block determines.

    The rows of a shared factor are divided by how firmly each block holds them.
    """
    curvatures = objective.curvatures(x)
    total = curvatures.sum(axis=0)
    diagonal = np.einsum("srr->sr", total)
    diagonal += 1e-9 * diagonal + 1e-200
    held = np.einsum("tsij,sji->ts", curvatures, np.linalg.inv(total))
    rows = np.zeros_like(held)
    for index, (term, slots) in enumerate(
        zip(objective.terms, objective.slots, strict=True)
    ):
        for slot, counts in zip(slots, term.block.row_counts, strict=False):
            rows[index, slot] = np.count_nonzero(counts)
    return (held * rows).sum(axis=1)


def _doubt(parameters_per_entry: float, density: float) -> float:
    """Return the least noise to assume, as a share of the data.

    A block that is mostly missing, with under two entries for each parameter,
    can be fitted exactly by a wrong model. Its residual proves nothing.
    """
    return min(max(2 * parameters_per_entry - 1, 0), 1) ** 2 * max(1 - 2 * density, 0)


def _alike(old: Term, new: Term) -> bool:
    pairs = [(old.noise, new.noise), (old.weight, new.weight)]
    if isinstance(old.loss, Huber) and isinstance(new.loss, Huber):
        pairs.append((old.loss.delta, new.loss.delta))
    return all(math.isclose(a, b, rel_tol=_SETTLED) for a, b in pairs)
