"""What follows the residual during a fit: the ridge, noise weights, Huber's delta."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._losses import Huber
from .._objective.objective import Objective
from .._objective.penalties import P
from .._objective.term import Term
from .._solvers.stopping import Run
from .._support import Array
from .robust import THRESHOLD, huber_for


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
            point = run.minimize(objective, x, rough=P["rough"], patience=P["pat"])
            before, x = objective, point.x
            if run.exhausted:
                return objective, x
            objective = self.retune(objective, x, point.losses)
            if run.reason != "patience" and all(
                map(_alike, before.terms, objective.terms)
            ):
                return objective, x

    def warm_up(self, objective: Objective, x: Array, run: Run) -> Array:
        """Take a few damped steps from a cold start.

        Undamped, a spare component grows as fast as a real one, and often takes
        over a part of it in one block. No later step would join the two.
        """
        if not self.ridge:
            return x
        return run.minimize(
            objective, x, rough=P["r0"], patience=P["p0"], damping=P["first"]
        ).x

    def retune(
        self, objective: Objective, x: Array, losses: Sequence[float]
    ) -> Objective:
        """Return the objective with its settings estimated at `x`."""
        terms = list(objective.terms)
        for index, dof in enumerate(degrees_of_freedom(objective, x)):
            term = terms[index]
            if term.energy == 0:
                continue
            count = term.block.n_observed
            mean_square = term.energy / count
            if term.loss.link:  # its likelihood has no free variance
                variance = 1.0
            elif isinstance(term.loss, Huber):
                loss = huber_for(
                    term.block, objective.factors(index, x), dof, term.loss.delta
                )
                term = replace(
                    term, loss=Huber(max(loss.delta, 1e-3 * math.sqrt(mean_square)))
                )
                variance = (loss.delta / THRESHOLD) ** 2
            else:
                variance = min(
                    2 * losses[index] / max(count - dof, count / 10), mean_square
                )
            if term.block.density < 1:
                variance = max(variance, mean_square * _doubt(dof / count))
            if self.ridge:
                noise = dof / x.shape[1] * variance / term.energy
                term = replace(
                    term,
                    noise=max(noise if noise > 1e-12 else 0.0, P["drop"] * term.noise),
                )
            if self.weights:
                term = replace(
                    term, weight=1 / _guarded(variance, mean_square, count - dof)
                )
            terms[index] = term
        return objective.with_terms(terms)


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


def _doubt(parameters_per_entry: float) -> float:
    """Return the least noise, as a share of the data, that few entries can rule out."""
    return P["fl"] * float(np.clip(2 * parameters_per_entry - 1, 0, 1)) ** 2


def _guarded(variance: float, mean_square: float, spare: float) -> float:
    """Return a variance that an exact fit cannot drive to zero."""
    spare = max(spare, 0.0)
    return (spare * variance + 0.1 * mean_square) / (spare + 0.1)


def _alike(old: Term, new: Term) -> bool:
    pairs = [(old.noise, new.noise), (old.weight, new.weight)]
    if isinstance(old.loss, Huber) and isinstance(new.loss, Huber):
        pairs.append((old.loss.delta, new.loss.delta))
    return all(math.isclose(a, b, rel_tol=P["settle"]) for a, b in pairs)
