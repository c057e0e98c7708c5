"""Estimate everything but the point: noise, weights, priors and shrinkage."""

from dataclasses import dataclass, replace

import numpy as np

from .._core.losses import Huber
from .._core.support import Array
from .._objective.objective import Objective
from .._objective.term import Term
from .noise import estimate_noise, noise_weight, surprise, with_feature_noise
from .posterior import Posterior


@dataclass(frozen=True)
class Bound:
    """A lower bound on the log-evidence, by block."""

    parts: Array
    #: How much each part counts in the objective: its temperature, over the mean.
    weights: Array
    #: The mean temperature: what a unit of the bound is worth in the objective.
    heat: float

    def gain_over(self, other: "Bound") -> float:
        """Return how much higher this is, by the other's weights."""
        return float(other.weights @ (self.parts - other.parts))


@dataclass(frozen=True)
class State:
    """A point, and what was estimated there."""

    objective: Objective
    x: Array
    posterior: Posterior
    bound: Bound

    @property
    def slots(self) -> list[Array]:
        """A view of each slot of the point."""
        return self.objective.split(self.x)


@dataclass(frozen=True)
class Estimates:
    """Which settings follow the data. Huber's threshold always does."""

    shrinkage: bool
    block_noise: bool
    feature_noise: bool

    def any_in(self, objective: Objective) -> bool:
        """Tell whether anything is to be estimated."""
        robust = any(isinstance(term.loss, Huber) for term in objective.terms)
        return self.shrinkage or self.block_noise or robust or bool(objective.courses)

    def at(
        self,
        objective: Objective,
        x: Array,
        posterior: Posterior,
        losses: list[float] | None = None,
        learn: bool = True,
        boldness: float = 1.0,
    ) -> State:
        """Return the state at a point, given the last posterior and maybe the losses.

        Only with `learn` are the priors revised. Only the share `boldness` of the
        noise is believed.
        """
        slots = objective.split(x)
        losses = objective.losses(x) if losses is None else losses
        terms, noise, fines = [], [], np.zeros(len(losses))
        for index, term in enumerate(objective.terms):
            model, dofs = objective.model(index, slots), posterior.dofs[index]
            dof, before = float(dofs.sum()), posterior.noise[index]
            term, level = estimate_noise(term, model, losses[index], dof, before)
            if self.feature_noise:
                term, level = with_feature_noise(term, model, dofs, level)
            if self.block_noise:
                term = replace(term, weight=noise_weight(term, level, dof))
            if self.shrinkage:
                factors = objective.seen(index, slots)[: len(objective.slots[index])]
                term, fines[index] = _restrained(term, factors, dof, level)
            terms.append(term)
            noise.append(level * boldness)
        stale = any(
            new.loss != old.loss or new.design is not old.design
            for new, old in zip(terms, objective.terms, strict=True)
        )
        objective = objective.with_terms(terms)
        losses = objective.losses(x) if stale else losses
        posterior, shrinkage = replace(posterior, noise=noise).revised(
            objective, x, learn, self.shrinkage
        )
        parts = -np.array(list(map(surprise, terms, losses, noise)))
        if self.shrinkage or objective.courses:
            objective = objective.with_terms(terms, shrinkage)
            parts -= posterior.bills + fines
        heats = np.array([t.weight * (t.energy > 0) for t in terms]) * noise
        mean = np.average(heats, weights=[dofs.sum() + 1 for dofs in posterior.dofs])
        return State(
            objective, x, posterior, Bound(parts, heats / (mean or 1), float(mean))
        )


def _restrained(
    term: Term, factors: list[Array], dof: float, noise: float
) -> tuple[Term, float]:
    """Return a term that resists components larger than its whole model, and the cost.

    Such components cancel each other. The learned priors would widen with them, and
    let them grow without end.
    """
    overlaps = np.prod([factor.T @ factor for factor in factors], axis=0)
    limit = max(overlaps.sum(), 1.0)
    excess = np.maximum(np.diag(overlaps) / limit - 1, 0)
    if not (excess.any() and term.energy):
        return replace(term, restraint=None), 0.0
    price = dof / len(excess) / 2
    slopes = price * 2 * excess / limit * noise / term.energy
    return replace(term, restraint=slopes), float(price * excess @ excess)
