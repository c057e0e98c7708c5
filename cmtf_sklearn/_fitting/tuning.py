"""What follows the residual during a fit: the ridge, noise weights, Huber's delta."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from .._losses import Huber
from .._objective.objective import Objective
from .._objective.term import Term
from .._solvers.point import Point
from .._solvers.stopping import Run
from .._support import Array
from .robust import THRESHOLD, huber_for

# Settings have settled when a stage changes none by more than this share.
_SETTLED = 0.05
# A ridge weaker than this changes the fit by less than rounding does.
_FAINTEST_NOISE = 1e-12


class Stage(Enum):
    """A kind of run with the settings fixed, as arguments of `Run.minimize`."""

    # Undamped, a spare component grows as fast as a real one, and often takes over
    # a part of it in one block. No later step would join the two.
    WARM_UP = {"rough": 1e-3, "patience": 30, "damping": 1.0}  # noqa: RUF012
    ROUGH = {"rough": 1e-4, "patience": 30}  # noqa: RUF012
    FINAL = {"patience": 200}  # noqa: RUF012


@dataclass(frozen=True)
class Tuning:
    """Which settings are estimated from the residual. Huber's delta always is."""

    ridge: bool
    weights: bool

    def minimize(
        self, objective: Objective, x: Array, run: Run, stage: Stage
    ) -> tuple[Objective, Point]:
        """Alternate runs with re-tuning, until a converged run changes no setting."""
        robust = any(isinstance(term.loss, Huber) for term in objective.terms)
        if not (self.ridge or self.weights or robust):
            return objective, run.minimize(objective, x)
        objective = self.retune(objective, x, objective.losses(x))
        while True:
            point = run.minimize(objective, x, **stage.value)
            stuck = stage is Stage.FINAL and point.x is x
            if stuck or run.reason in ("max_iter", "max_fun"):
                return objective, point
            x = point.x
            tuned = self.retune(objective, x, point.losses)
            settled = all(map(_alike, objective.terms, tuned.terms))
            if stage is Stage.WARM_UP:
                stage = Stage.ROUGH
            elif settled and run.reason != "patience":
                if stage is Stage.FINAL:
                    return objective, point
                stage = Stage.FINAL
            objective = tuned

    def retune(
        self, objective: Objective, x: Array, losses: Sequence[float]
    ) -> Objective:
        """Return the objective with its settings estimated at `x`."""
        dofs = degrees_of_freedom(objective, x)
        terms = []
        for index, term in enumerate(objective.terms):
            factors = objective.factors(index, x)
            term = self._retuned(term, factors, losses[index], dofs[index])
            boost = _cancellation(term, factors) * _restraint(objective, index)
            terms.append(replace(term, noise=term.noise * boost))
        return objective.with_terms(terms)

    def _retuned(
        self, term: Term, factors: list[Array], loss: float, dof: float
    ) -> Term:
        if term.energy == 0:
            return term
        count, density = term.block.n_observed, term.block.density
        mean_square = term.energy / count
        spare, charged = max(count - dof, 0.0), dof
        if term.loss.link:  # its likelihood has no free variance
            variance = 1.0
        elif isinstance(term.loss, Huber):
            delta = huber_for(term.block, factors, dof, guess=term.loss.delta).delta
            variance = (delta / THRESHOLD) ** 2
            term = replace(term, loss=Huber(max(delta, 1e-3 * math.sqrt(mean_square))))
        else:
            divisor = max(spare, count / 4)
            variance = min(2 * loss / divisor, mean_square)
            # Shrinkage adds to the residual that sets it. In a tiny block that loop
            # would feed itself, even on exact data.
            charged = min(dof, divisor / (4 * density))
        variance = max(variance, mean_square * _doubt(dof / count, density))

        if self.ridge:
            noise = charged / factors[0].shape[1] * variance / term.energy
            term = replace(term, noise=noise if noise > _FAINTEST_NOISE else 0.0)
        if self.weights:
            # A tenth of an entry of pure noise keeps an exact fit from taking over.
            weight = (spare + 0.1) / (spare * variance + 0.1 * mean_square)
            term = replace(term, weight=weight)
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


def _cancellation(term: Term, factors: list[Array]) -> float:
    """Return how many times larger the components are than their sum, at least 1.

    The ridge is raised by as much, because such a fit is heading for degeneracy.
    """
    overlaps = np.prod([factor.T @ factor for factor in factors], axis=0)
    return max(np.trace(overlaps) / max(overlaps.sum(), term.scale**2, 1e-300), 1)


def _restraint(objective: Objective, index: int) -> float:
    """Return by what a matrix's ridge is lowered, beside much smaller tensors.

    Only the tensors fix the rotation of the components, and the ridge must not
    outweigh them. Where cells are missing it is needed all the same.
    """
    term, share = objective.terms[index], objective.shares[index]
    anchors = objective.shares @ [len(other.modes) > 2 for other in objective.terms]
    if len(term.modes) > 2 or not 0 < 2 * anchors < share:
        return 1.0
    return 1 - term.block.density * (1 - 2 * anchors / share)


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
