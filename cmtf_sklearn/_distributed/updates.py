"""The variational updates, with the part of the samples' rows done on the workers."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._model.objective.objective import squared_norms
from .._model.variational.expected_loss import ModelVariance
from .._model.variational.identifiability import centred
from .._model.variational.posterior import Posterior
from .._model.variational.priors import ZERO, Prior
from .._model.variational.updates import Hyperparameters, State, Updates
from .._utils.algebra import column_squares
from .._utils.support import Array
from .chunk import Chunk, RowPenalty, SamplePrior
from .objective import ProjectedObjective, Sums, summed


def with_vague_rows(objective: ProjectedObjective, x: Array) -> ProjectedObjective:
    """Return it with rows that expect the sketch's norms, and take all for noise."""
    slots, terms = objective.split(x), objective.terms
    norms = squared_norms(slots[: objective.n_wide]) + 1e-30
    priors = Hyperparameters.vague(objective, x, norms).priors
    penalty = replace(
        objective.row_penalty,
        temperatures=np.array(
            [t.weight * (t.energy or 1) / t.block.n_observed for t in terms]
        ),
        cooling=np.ones((len(terms), objective.rank(x))),
        variances=[[0 * slots[s][:1] for s in own] for own in objective.all_slots],
        slots=objective.split(x.copy()),
        priors={s: SamplePrior.of(priors[s], 0 * slots[s][0]) for s in objective.local},
        ridge=np.zeros(objective.rank(x)),
    )
    return objective.with_row_penalty(penalty)


@dataclass(frozen=True)
class ProjectedUpdates(Updates):
    """They take two rounds: one for the curvatures, and one for the variances."""

    def _posteriors(
        self,
        objective: Any,
        x: Array,
        before: Hyperparameters,
        temperatures: Array,
        learn: bool,
    ) -> tuple[list[Posterior], list[ModelVariance]]:
        sums, slots = objective.curvature_sums(x), objective.split(x)
        priors = {}
        for slot in objective.local:
            prior = before.priors[slot]
            if slot in objective.whole.centred and not objective.whole.bounded[slot]:
                prior = replace(
                    prior, mean_precision=np.full_like(prior.precision, ZERO)
                )
            priors[slot] = _updated(prior, sums, slot, slots[slot], learn)
        before = replace(
            before, priors=[priors.get(n, p) for n, p in enumerate(before.priors)]
        )
        posteriors = self._slot_posteriors(objective, x, before, temperatures, learn)
        variances = objective.by_term([each.seen_variances for each in posteriors])
        penalty = replace(
            objective.row_penalty,
            weights=[term.weight for term in objective.terms],
            temperatures=temperatures,
            variances=variances,
            priors=priors,
        )
        sums = objective.ask(x, partial(_variances, penalty=penalty))
        for slot, prior in priors.items():
            posteriors[slot] = _of_all_chunks(
                posteriors[slot], prior.mean_row, sums, slot
            )
        models = [
            ModelVariance(
                sums["slices", n],
                sums["components", n],
                objective.by_place(sums, "ridge", n),
            )
            if ("slices", n) in sums
            else self._model_variance(objective, x, n, variances[n], temperatures[n])
            for n in range(len(objective.terms))
        ]
        return posteriors, models

    def at(self, objective: Any, x: Array, *given: Any, **options: Any) -> State:
        state = super().at(objective, x, *given, **options)
        objective, q, slots = state.objective, state.q, objective.split(x.copy())
        # A penalty on sizes would tie the rows together, so its ridge stands in.
        ridges = objective.unit * objective.size_penalty(slots)[1]
        shrinkage = list(objective.shrinkage)
        for slot in set(range(len(ridges))) - objective.held:
            shrinkage[slot] = replace(
                shrinkage[slot], ridge=shrinkage[slot].ridge + ridges[slot]
            )
        terms = [replace(term, degeneracy=None) for term in objective.terms]
        priors: Any = q.hyperparameters.priors
        penalty = RowPenalty(
            weights=[term.weight for term in terms],
            temperatures=q.temperatures,
            cooling=q.cooling,
            variances=q.variances,
            slots=slots,
            priors={slot: priors[slot] for slot in objective.local},
            ridge=ridges[objective.local[0]],
        )
        objective = objective.with_terms(terms, shrinkage).with_row_penalty(penalty)
        return State(objective, x, q)

    def centred(self, state: State) -> State:
        """Also widen the priors of the samples' offsets, or they would not follow."""
        objective: Any = state.objective
        x, penalty = centred(objective, state.x), objective.row_penalty
        moves, priors = objective.split(x - state.x), dict(penalty.priors)
        for slot in objective.local[1:]:
            prior = priors[slot]
            variance = 1 / prior.precision + column_squares(moves[slot]) / prior.length
            priors[slot] = replace(prior, precision=1 / variance)
        objective = objective.with_row_penalty(replace(penalty, priors=priors))
        return self.at(objective, x, state.q.hyperparameters)


def _mean_prior(prior: Prior) -> Prior:
    """Return the prior of the mean row, as that of a slot of one row."""
    return Prior(1, prior.mean_precision, np.full_like(prior.precision, ZERO))


def _updated(
    prior: Prior, sums: Sums, slot: int, sketch: Array, learn: bool
) -> SamplePrior:
    """Return a local slot's prior, from the sums over its rows."""
    length, dof = prior.length, sums["dof", slot]
    average = sums["rows", slot] / length
    if learn:
        mean = prior.mean(average[None])
        squares = column_squares(sketch) - length * mean * (2 * average - mean)
        mean_dof = _mean_prior(prior).marginals((prior.precision * dof)[None]).dof
        information = sums["information", slot] / length
        prior = prior.fitted(mean, squares.clip(0), information, dof, mean_dof)
    return SamplePrior.of(prior, prior.mean(average[None]))


def _variances(chunk: Chunk, penalty: RowPenalty) -> Sums:
    curvatures, sums = chunk.curvatures(penalty), dict[Any, Any]()
    posteriors = {s: chunk.posterior(s, penalty, curvatures) for s in chunk.local}
    for slot, each in posteriors.items():
        sums["dof", slot], sums["divergence", slot] = (
            each.marginals.dof,
            each.kl_divergence,
        )
    models = chunk.model_variances(penalty, chunk.slots, curvatures, posteriors)
    for index, model in models.items():
        sums["slices", index], sums["components", index] = (
            model.by_slice,
            model.by_component,
        )
        sums |= summed(chunk, "ridge", index, model.ridges)
    return sums


def _of_all_chunks(certain: Posterior, mean: Array, sums: Sums, slot: int) -> Posterior:
    """Give a local slot's posterior its degrees of freedom and its divergence."""
    dof, of_mean = sums["dof", slot], _mean_prior(certain.prior)
    marginals = of_mean.marginals((certain.prior.precision * dof)[None])
    return replace(
        certain,
        marginals=certain.marginals._replace(dof=dof),
        kl_divergence=sums["divergence", slot]
        + of_mean.kl_divergence(mean[None], marginals),
    )
