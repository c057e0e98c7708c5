"""One round of updates: everything but the point, in the order of the docs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._utils.algebra import total
from ..._utils.support import Array
from ..objective.objective import Objective
from ..objective.variables import Use, Variable
from .dispersion import with_dispersions
from .expected_loss import ModelVariance, model_variance
from .identifiability import centred, cooling, with_degeneracy_penalty
from .noise import Noise, estimate_noise, log_likelihood, noise_floors
from .noise_levels import Levels
from .posterior import Posterior
from .vague import with_vague_priors


@dataclass(frozen=True, kw_only=True)
class Approximation:
    """The variational posterior, apart from its means and priors. It holds no data."""

    #: The evidence lower bound.
    elbo: float
    #: Each term's part of it: the log-likelihood that the posterior expects.
    likelihoods: Array
    #: For each component, its cost in the bound, and its degrees of freedom.
    costs: Array
    dofs: Array
    #: The variances of all that the terms see, at a temperature of one.
    variances: dict[Use, Array]
    #: For each term, its noise, its weight times its noise variance, and its `cooling`.
    noise: list[Noise]
    temperatures: Array
    cooling: Array

    def gain_over(self, other: "Approximation") -> float:
        """Return how much higher the bound is, with the likelihoods tempered alike.

        Inflating a block's noise divides its log-likelihood by as much. One inflation
        must serve both bounds, or a change in it would pass for a gain. It is the
        lower one, since the removal of a true component leaves uneven residuals too.
        """
        pairs = zip(self.noise, other.noise, strict=True)
        inflations = np.array([min(a.inflation, b.inflation) for a, b in pairs])
        discounts = (1 - 1 / inflations) @ (self.likelihoods - other.likelihoods)
        return self.elbo - other.elbo - float(discounts)


class State(NamedTuple):
    """A point, and all that follows from it."""

    #: With the priors, and the weights and penalties under which a solver is to move.
    objective: Objective
    x: Array
    q: Approximation

    @property
    def dof(self) -> float:
        """How many parameters the data determines."""
        return sum(noise.dof for noise in self.q.noise)

    @property
    def temperature(self) -> float:
        """What a unit of the bound is worth in the objective, on average."""
        weights = [noise.dof + 1 for noise in self.q.noise]
        has_signal = [term.energy > 0 for term in self.objective.terms]
        return float(np.average(self.q.temperatures * has_signal, weights=weights))


@dataclass(frozen=True, kw_only=True)
class Updates:
    """Which settings follow the data. Those of losses, smoothness and effects do."""

    shrinkage: bool
    block_noise: bool
    noise_levels: Levels | None = None

    def any_in(self, objective: Objective) -> bool:
        """Tell whether there is anything to update."""
        adapts = any(term.loss.has_parameters for term in objective.terms)
        return self.shrinkage or self.block_noise or adapts or objective.needs_priors

    def first(self, objective: Objective, x: Array, annealing: float = 1.0) -> State:
        """Return the state at a start, with priors that expect its columns' norms.

        Only the share `annealing` of the noise counts.
        """
        norms = objective.squared_norms(objective.split(x)) + 1e-30
        for factor in objective.factors:
            if not self._has_prior(factor):
                norms[factor.number] *= 1e12  # so wide that it makes no difference
        objective = with_vague_priors(objective, x, norms)
        noise = [Noise.unknown()] * len(objective.terms)
        state = self.at(objective, x, noise, annealing=annealing, learn=False)
        # Noise that has once been fitted no longer shows, so the inflation cannot wait.
        noise = [Noise.unknown(each.leverages) for each in state.q.noise]
        if all(each.leverages is None for each in noise):
            return state
        return self.at(objective, x, noise, annealing=annealing, learn=False)

    def at(
        self,
        objective: Objective,
        x: Array,
        before: Sequence[Noise],
        *,
        losses: list[float] | None = None,
        annealing: float = 1.0,
        learn: bool = True,
    ) -> State:
        """Return the state at a point, given each term's noise in the round before.

        `losses` spares a pass. Only with `learn` are the priors updated.
        """
        losses = losses or objective.losses(x)
        objective, levels, likelihoods, cost = self._likelihoods(
            objective, x, before, losses=losses, annealing=annealing
        )
        pairs = zip(objective.terms, levels, strict=True)
        temperatures = annealing * np.array([t.weight * n.variance for t, n in pairs])
        posteriors, models = self.posteriors(objective, x, temperatures, learn=learn)

        ridges = {use: ridge for each in models for use, ridge in each.ridges.items()}
        dofs = [each.marginals.dof for each in posteriors]
        cooled, variables = cooling(objective, dofs, temperatures), []
        for posterior, rows in zip(posteriors, objective.split(x), strict=True):
            variable = posterior.updated_variable(ridges)
            if self._has_prior(variable) and not variable.is_held:
                plain = posterior.shrinkage(
                    ridges, temperatures=temperatures, cooling=cooled
                )
                penalty = posterior.smoothing(plain, rows, shrinks=self.shrinkage)
                variable = replace(variable, penalty=penalty)
            variables.append(variable)

        if self.shrinkage or objective.needs_priors:
            likelihoods -= [
                level.inflation * model.by_slice.sum() / 2
                for level, model in zip(levels, models, strict=True)
            ]
            cost += sum(each.kl_divergence.sum() for each in posteriors)
        by_component = total(each.by_component for each in models)
        divergences = total(p.kl_divergence for p in posteriors if p.variable.is_factor)
        q = Approximation(
            elbo=float(likelihoods.sum() - cost),
            likelihoods=likelihoods,
            costs=by_component / 2 + divergences,
            dofs=by_component,
            variances=seen_variances(posteriors),
            noise=[
                Noise(
                    annealing * level.residual_variance,
                    level.inflation,
                    model.by_slice,
                    model.leverages if self.shrinkage else None,
                    model.by_axis,
                )
                for level, model in zip(levels, models, strict=True)
            ],
            temperatures=temperatures,
            cooling=cooled,
        )
        return State(objective.with_variables(variables), x, q)

    def centred(self, state: State) -> State:
        """Return the state in which the offsets hold all that they can."""
        x = centred(state.objective, state.x)
        return self.at(state.objective, x, state.q.noise)

    def posteriors(
        self, objective: Objective, x: Array, temperatures: Array, *, learn: bool
    ) -> tuple[list[Posterior], list[ModelVariance]]:
        """Return that of each variable, and the variance of each term's model."""
        values, curvatures = objective.split(x), weighted_diagonals(objective, x)
        posteriors = [
            self.posterior(each, rows, curvatures, temperatures, learn=learn)
            for each, rows in zip(objective.variables, values, strict=True)
        ]
        variances = seen_variances(posteriors)
        return posteriors, [
            model_variance(
                term,
                values,
                variances=variances,
                curvatures=curvatures,
                temperature=temperature,
            )
            for term, temperature in zip(objective.terms, temperatures, strict=True)
        ]

    def posterior(
        self,
        variable: Variable,
        rows: Array,
        curvatures: dict[Use, Array],
        temperatures: Array,
        *,
        learn: bool,
    ) -> Posterior:
        """Return that of one variable."""
        if variable.is_held:
            return Posterior.certain(variable)
        learn = learn and self._has_prior(variable)
        return Posterior.of(
            variable,
            rows,
            curvatures=curvatures,
            temperatures=temperatures,
            learn=learn,
        )

    def _has_prior(self, variable: Variable) -> bool:
        return self.shrinkage or variable.needs_a_prior

    def _likelihoods(
        self,
        objective: Objective,
        x: Array,
        before: Sequence[Noise],
        *,
        losses: list[float],
        annealing: float,
    ) -> tuple[Objective, list[Noise], Array, float]:
        """Return the objective with new terms, their noise and their log-likelihoods.

        The last item is what components that are larger than their blocks cost.
        """
        values = objective.split(x)
        models = [term.model(term.seen(values)) for term in objective.terms]
        estimated, found = zip(
            *map(estimate_noise, objective.terms, models, losses, before), strict=True
        )
        floors = noise_floors(estimated, found, sets_weights=self.block_noise)
        terms, levels, cost = [], [], 0.0
        for term, model, noise, floor in zip(
            estimated, models, found, floors, strict=True
        ):
            if term.loss.first_theta and term.energy:
                term = with_dispersions(term, model, noise.dofs)
            if noise.residual_variance < floor:
                noise = noise._replace(residual_variance=floor)
            if self.noise_levels:
                term, noise = self.noise_levels.whitened(term, model, noise, floor)
            if self.block_noise and term.energy:
                term = replace(term, weight=1 / noise.variance)
            if self.shrinkage:
                term = term.at_noise(annealing * noise.variance)
                term, penalty = with_degeneracy_penalty(
                    term, values, noise.dof, noise.variance
                )
                cost += penalty
            terms.append(term)
            levels.append(noise)
        updated = objective.with_terms(terms)
        if not updated.has_the_slopes_of(objective):
            losses = updated.losses(x)
        triples = zip(terms, models, losses, strict=True)
        losses = [term.loss_in_the_bound(model, loss) for term, model, loss in triples]
        likelihoods = np.array(list(map(log_likelihood, terms, losses, levels)))
        return updated, levels, likelihoods, cost


def weighted_diagonals(objective: Objective, x: Array) -> dict[Use, Array]:
    """Return the curvature of each weighted loss along each entry that it sees."""
    terms, diagonals = objective.terms, objective.diagonals(x)
    return {use: terms[use.term].weight * each for use, each in diagonals.items()}


def seen_variances(posteriors: Sequence[Posterior]) -> dict[Use, Array]:
    """Return the `Posterior.seen_variances` of several variables together."""
    return {u: v for each in posteriors for u, v in each.seen_variances.items()}
