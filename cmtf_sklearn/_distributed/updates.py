"""The variational updates, with the part of the samples' rows done on the workers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._model.objective.priors import ZERO, Prior
from .._model.variational.expected_loss import ModelVariance, model_variance
from .._model.variational.identifiability import centred
from .._model.variational.noise import Noise
from .._model.variational.posterior import Posterior
from .._model.variational.updates import (
    State,
    Updates,
    seen_variances,
    weighted_diagonals,
)
from .._model.variational.vague import with_vague_priors
from .._utils.algebra import column_squares
from .._utils.support import Array
from .chunk import Chunk, RowPenalty, SamplePrior
from .objective import ProjectedObjective, Sums, summed


def with_vague_rows(objective: ProjectedObjective, x: Array) -> ProjectedObjective:
    """Return it with rows that expect the sketch's norms, and take all for noise."""
    values, terms = objective.split(x.copy()), objective.terms
    norms = objective.squared_norms(values) + 1e-30
    vague = with_vague_priors(objective, x, norms).variables
    zeros = [np.zeros((1, rows.shape[1])) for rows in values]
    penalty = replace(
        objective.row_penalty,
        temperatures=np.array(
            [t.weight * (t.energy or 1) / t.block.n_observed for t in terms]
        ),
        cooling=np.ones((len(terms), objective.rank(x))),
        variances={use: zeros[use.variable] for term in terms for use in term.uses},
        values=values,
        priors={
            n: SamplePrior.of(vague[n].current_prior, zeros[n][0])
            for n in objective.local
        },
        ridge=np.zeros(objective.rank(x)),
    )
    return objective.with_row_penalty(penalty)


@dataclass(frozen=True, kw_only=True)
class ProjectedUpdates(Updates):
    """They take two rounds: one for the curvatures, and one for the variances."""

    def posteriors(
        self, objective: Any, x: Array, temperatures: Array, *, learn: bool
    ) -> tuple[list[Posterior], list[ModelVariance]]:
        sums, values = objective.curvature_sums(x), objective.split(x)
        variables, priors = list(objective.variables), {}
        for n in objective.local:
            priors[n] = _updated(
                variables[n].current_prior, sums, n, values[n], learn=learn
            )
            variables[n] = replace(variables[n], prior=priors[n])
        curvatures = weighted_diagonals(objective, x)
        posteriors = [
            self.posterior(each, rows, curvatures, temperatures, learn=learn)
            for each, rows in zip(variables, values, strict=True)
        ]
        variances = seen_variances(posteriors)
        penalty = replace(
            objective.row_penalty,
            weights=[term.weight for term in objective.terms],
            temperatures=temperatures,
            variances=variances,
            priors=priors,
        )
        sums = objective.ask(x, partial(_variances, penalty=penalty))
        for n, prior in priors.items():
            posteriors[n] = _of_all_chunks(posteriors[n], prior.mean_row, sums, n)
        return posteriors, [
            ModelVariance(
                sums["slices", index],
                sums["components", index],
                objective.by_use(sums, "ridge", term),
            )
            if objective.is_on_workers(term)
            else model_variance(
                term,
                values,
                variances=variances,
                curvatures=curvatures,
                temperature=temperatures[index],
            )
            for index, term in enumerate(objective.terms)
        ]

    def at(
        self, objective: Any, x: Array, before: Sequence[Noise], **options: Any
    ) -> State:
        state = super().at(objective, x, before, **options)
        objective, q = state.objective, state.q
        values, variables = objective.split(x.copy()), list(objective.variables)
        # A penalty on sizes would tie the rows together, so its ridge stands in.
        ridges = objective.unit * objective.size_penalty(values)[1]
        for factor, ridge in zip(objective.factors, ridges, strict=True):
            if factor.penalty:
                wider = replace(factor.penalty, ridge=factor.penalty.ridge + ridge)
                variables[factor.number] = replace(factor, penalty=wider)
        terms = [replace(term, degeneracy=None) for term in objective.terms]
        penalty = RowPenalty(
            weights=[term.weight for term in terms],
            temperatures=q.temperatures,
            cooling=q.cooling,
            variances=q.variances,
            values=values,
            priors={n: variables[n].prior for n in objective.local},
            ridge=ridges[objective.local[0]],
        )
        objective = objective.with_terms(terms).with_variables(variables)
        return State(objective.with_row_penalty(penalty), x, q)

    def centred(self, state: State) -> State:
        """Also widen the priors of the samples' offsets, or they would not follow."""
        objective: Any = state.objective
        x, penalty = centred(objective, state.x), objective.row_penalty
        moves, priors = objective.split(x - state.x), dict(penalty.priors)
        for n in objective.local[1:]:
            prior = priors[n]
            variance = 1 / prior.precision + column_squares(moves[n]) / prior.length
            priors[n] = replace(prior, precision=1 / variance)
        objective = objective.with_row_penalty(replace(penalty, priors=priors))
        return self.at(objective, x, state.q.noise)


def _mean_prior(prior: Prior) -> Prior:
    """Return the prior of the mean row, as that of a variable of one row."""
    return Prior(1, prior.mean_precision, np.full_like(prior.precision, ZERO))


def _updated(
    prior: Prior, sums: Sums, number: int, sketch: Array, *, learn: bool
) -> SamplePrior:
    """Return a local variable's prior, from the sums over its rows."""
    length, dof = prior.length, sums["dof", number]
    average = sums["rows", number] / length
    if learn:
        mean = prior.mean(average[None])
        squares = column_squares(sketch) - length * mean * (2 * average - mean)
        mean_dof = _mean_prior(prior).marginals((prior.precision * dof)[None]).dof
        information = sums["information", number] / length
        prior = prior.fitted(
            mean=mean,
            squares=squares.clip(0),
            information=information,
            dof=dof,
            mean_dof=mean_dof,
        )
    return SamplePrior.of(prior, prior.mean(average[None]))


def _variances(chunk: Chunk, penalty: RowPenalty) -> Sums:
    curvatures, sums = chunk.curvatures(penalty, chunk.values), dict[Any, Any]()
    posteriors = [chunk.posterior(n, penalty, curvatures) for n in chunk.local]
    for n, each in zip(chunk.local, posteriors, strict=True):
        sums["dof", n] = each.marginals.dof
        sums["divergence", n] = each.kl_divergence
    of_rows = seen_variances(posteriors)
    models = chunk.model_variances(penalty, chunk.values, curvatures, of_rows)
    for index, model in models.items():
        sums["slices", index] = model.by_slice
        sums["components", index] = model.by_component
        sums |= summed(chunk, "ridge", model.ridges)
    return sums


def _of_all_chunks(
    certain: Posterior, mean: Array, sums: Sums, number: int
) -> Posterior:
    """Give a local variable's posterior its degrees of freedom and its divergence."""
    dof, of_mean = sums["dof", number], _mean_prior(certain.prior)
    marginals = of_mean.marginals((certain.prior.precision * dof)[None])
    return replace(
        certain,
        marginals=certain.marginals._replace(dof=dof),
        kl_divergence=sums["divergence", number]
        + of_mean.kl_divergence(mean[None], marginals),
    )
