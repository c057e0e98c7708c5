"""One round of updates: everything but the point, in the order of the docs."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._blocks.losses import Huber, NegativeBinomial
from ..._utils.algebra import total
from ..._utils.support import Array
from ..objective.objective import Objective, squared_norms
from ..objective.shrinkage import Shrinkage
from .dispersion import with_dispersions
from .expected_loss import ModelVariance, model_variance
from .identifiability import centred, cooling, with_degeneracy_penalty
from .noise import estimate_noise, log_likelihood, noise_weight, with_feature_noise
from .posterior import Posterior
from .priors import FREE, ZERO, Prior
from .smooth_prior import SmoothPrior


@dataclass(frozen=True)
class Hyperparameters:
    """What one round of updates hands to the next."""

    #: For each slot, its prior, and the information that the others' variances add.
    priors: list[Prior]
    ridges: list[Array]
    #: For each term, its noise variance, and its `ModelVariance.by_slice`.
    noise: list[float]
    dofs: list[Array]

    @classmethod
    def vague(cls, objective: Objective, x: Array, norms: Array) -> "Hyperparameters":
        """Return some to begin with, whose priors expect these squared norms."""
        slots, priors = objective.split(x), []
        for slot, rows in enumerate(slots):
            is_wide, length = slot < objective.n_wide, objective.lengths[slot]
            precision = length / (
                norms[slot] if is_wide else len(rows) * rows.var(0) + 0.01
            )
            of_mean = precision if is_wide else np.full(1, FREE)
            is_centred = slot in objective.centred and not objective.bounded[slot]
            if is_centred or slot in objective.shapes:
                of_mean = np.full_like(precision, ZERO)
            priors.append(Prior(length, precision, of_mean))
            if rows.size and (smoothness := objective.smooth.get(slot)):
                priors[slot] = SmoothPrior.like(priors[slot], smoothness, rows)
        ridges, count = [np.zeros(1)] * len(slots), len(objective.terms)
        return cls(priors, ridges, [1.0] * count, [np.zeros(1)] * count)

    def select(self, objective: Objective, components: Array) -> "Hyperparameters":
        """Return those of some components."""
        wide = [prior.select(components) for prior in self.priors[: objective.n_wide]]
        ridges = objective.select(self.ridges, components)
        return replace(self, priors=wide + self.priors[len(wide) :], ridges=ridges)


@dataclass(frozen=True)
class Approximation:
    """The variational posterior, apart from its means. It holds no data."""

    hyperparameters: Hyperparameters
    #: The evidence lower bound, and each component's cost in it and degrees of freedom.
    elbo: float
    costs: Array
    dofs: Array
    #: For each term, the variances of all that it sees, at a temperature of one.
    variances: list[list[Array]]
    #: For each term, its weight times its noise variance, and a row of its `cooling`.
    temperatures: Array
    cooling: Array


class State(NamedTuple):
    """A point, and all that follows from it."""

    #: With the weights and penalties under which a solver is to move the point.
    objective: Objective
    x: Array
    q: Approximation

    @property
    def dof(self) -> float:
        """How many parameters the data determines."""
        return float(sum(each.sum() for each in self.q.hyperparameters.dofs))

    @property
    def temperature(self) -> float:
        """What a unit of the bound is worth in the objective, on average."""
        weights = [dofs.sum() + 1 for dofs in self.q.hyperparameters.dofs]
        has_signal = [term.energy > 0 for term in self.objective.terms]
        return float(np.average(self.q.temperatures * has_signal, weights=weights))


@dataclass(frozen=True)
class Updates:
    """Which settings follow the data. Those of losses, and smoothness, always do."""

    shrinkage: bool
    block_noise: bool
    feature_noise: bool

    def any_in(self, objective: Objective) -> bool:
        """Tell whether there is anything to update."""
        losses = [term.loss for term in objective.terms]
        adapts = any(isinstance(loss, Huber | NegativeBinomial) for loss in losses)
        return self.shrinkage or self.block_noise or adapts or bool(objective.smooth)

    def first(self, objective: Objective, x: Array, annealing: float = 1.0) -> State:
        """Return the state at a start, with priors that expect its columns' norms.

        Only the share `annealing` of the noise counts.
        """
        norms = squared_norms(objective.split(x)[: objective.n_wide]) + 1e-30
        if not self.shrinkage:  # then only smooth slots have a prior that matters
            norms[[slot not in objective.smooth for slot in range(len(norms))]] *= 1e12
        vague = Hyperparameters.vague(objective, x, norms)
        return self.at(objective, x, vague, None, annealing, learn=False)

    def at(
        self,
        objective: Objective,
        x: Array,
        before: Hyperparameters,
        losses: list[float] | None = None,
        annealing: float = 1.0,
        learn: bool = True,
    ) -> State:
        """Return the state at a point. Only with `learn` are the priors updated."""
        objective, noise, elbo = self._likelihoods(
            objective, x, before, losses, annealing
        )
        slots, terms = objective.split(x), objective.terms
        noise = [annealing * variance for variance in noise]
        temperatures = np.array([term.weight for term in terms]) * noise
        posteriors, models = self._posteriors(objective, x, before, temperatures, learn)
        variances = objective.by_term([each.seen_variances for each in posteriors])
        ridges = objective.by_slot([each.ridges for each in models])
        divergences = [each.kl_divergence for each in posteriors]

        cooled = cooling(
            objective, [each.marginals.dof for each in posteriors], temperatures
        )
        if self.shrinkage or objective.smooth:
            penalties = [
                self._penalty(objective, slot, *own, temperatures, cooled)
                for slot, own in enumerate(zip(slots, posteriors, ridges, strict=True))
            ]
            objective = objective.with_terms(terms, penalties)
            elbo -= sum(each.by_slice.sum() for each in models) / 2
            elbo -= sum(map(np.sum, divergences))
        dofs = total(each.by_component for each in models)
        costs = dofs / 2 + total(divergences[: objective.n_wide])
        after = Hyperparameters(
            priors=[each.prior for each in posteriors],
            ridges=[
                total(r) / q.temperature
                for r, q in zip(ridges, posteriors, strict=True)
            ],
            noise=noise,
            dofs=[each.by_slice for each in models],
        )
        q = Approximation(after, elbo, costs, dofs, variances, temperatures, cooled)
        return State(objective, x, q)

    def centred(self, state: State) -> State:
        """Return the state in which the offsets hold all that they can."""
        x = centred(state.objective, state.x)
        return self.at(state.objective, x, state.q.hyperparameters)

    def _likelihoods(
        self,
        objective: Objective,
        x: Array,
        before: Hyperparameters,
        losses: list[float] | None,
        annealing: float,
    ) -> tuple[Objective, list[float], float]:
        """Return the objective with new terms, their noise, and the log-likelihood."""
        losses = losses or objective.losses(x)
        slots, terms, noise, cost = objective.split(x), [], [], 0.0
        for index, term in enumerate(objective.terms):
            model, dofs = objective.model(index, slots), before.dofs[index]
            dof = float(dofs.sum())
            term, variance = estimate_noise(
                term, model, losses[index], dof, before.noise[index]
            )
            if term.loss.first_shape and term.energy:
                term = with_dispersions(term, model, dofs)
            if term.block.roles and self.shrinkage:
                design = replace(term.design, noise=annealing * variance)
                term = replace(term, design=design)
            if self.feature_noise:
                term, variance = with_feature_noise(term, model, dofs, variance)
            if self.block_noise:
                term = replace(term, weight=noise_weight(term, variance, dof))
            if self.shrinkage:
                factors = objective.seen(index, slots)[: len(objective.slots[index])]
                term, penalty = with_degeneracy_penalty(term, factors, dof, variance)
                cost += penalty
            terms.append(term)
            noise.append(variance)
        updated = objective.with_terms(terms)
        losses = losses if updated.has_the_slopes_of(objective) else updated.losses(x)
        likelihoods = map(log_likelihood, terms, losses, noise, before.dofs)
        return updated, noise, sum(likelihoods) - cost

    def _posteriors(
        self,
        objective: Objective,
        x: Array,
        before: Hyperparameters,
        temperatures: Array,
        learn: bool,
    ) -> tuple[list[Posterior], list[ModelVariance]]:
        """Return that of each slot, and the variance of each term's model."""
        posteriors = self._slot_posteriors(objective, x, before, temperatures, learn)
        variances = objective.by_term([each.seen_variances for each in posteriors])
        return posteriors, [
            self._model_variance(objective, x, index, own, temperatures[index])
            for index, own in enumerate(variances)
        ]

    def _slot_posteriors(
        self,
        objective: Objective,
        x: Array,
        before: Hyperparameters,
        temperatures: Array,
        learn: bool,
    ) -> list[Posterior]:
        terms, diagonals = objective.terms, objective.diagonals(x)
        return [
            Posterior.certain(before.priors[slot], len(uses))
            if slot in objective.held
            else Posterior.of(
                rows,
                before.priors[slot],
                [terms[index].weight * diagonals[index][at] for index, at in uses],
                before.ridges[slot],
                [terms[index].maps.get(at) for index, at in uses],
                temperatures[[index for index, _ in uses]],
                learn and (self.shrinkage or slot in objective.smooth),
            )
            for slot, (rows, uses) in enumerate(
                zip(objective.split(x), objective.users, strict=True)
            )
        ]

    def _model_variance(
        self,
        objective: Objective,
        x: Array,
        index: int,
        variances: list[Array],
        temperature: float,
    ) -> ModelVariance:
        term, means = objective.terms[index], objective.seen(index, objective.split(x))
        curvatures = [term.weight * each for each in objective.diagonals(x)[index]]
        return model_variance(term, means, variances, curvatures, temperature)

    def _penalty(
        self,
        objective: Objective,
        slot: int,
        rows: Array,
        posterior: Posterior,
        ridges: list[Array],
        temperatures: Array,
        cooled: Array,
    ) -> Shrinkage:
        if slot in objective.held or not (self.shrinkage or slot in objective.smooth):
            return Shrinkage.none(rows)
        users = [index for index, _ in objective.users[slot]]
        own = cooled[users] if (is_wide := slot < objective.n_wide) else None
        about_mean = objective.uses_about_mean(slot)
        plain = posterior.shrinkage(temperatures[users], own, ridges, about_mean)
        return posterior.smoothing(plain, rows, is_wide, self.shrinkage)
