"""Hand to the effects that part of the scores which the covariates explain."""

from collections.abc import Sequence

import numpy as np

from ..._model.objective.design import Regressor
from ..._model.objective.objective import Objective
from ..._model.preparation.effects import ridge_by_moments
from ..._utils.algebra import TINY, cp_to_dense
from ..._utils.support import Array

# Correlated covariates take some sweeps to share out what they explain.
_SWEEPS = 20


def with_adjusted_scores(objective: Objective, x: Array) -> Array:
    """Return the same model, in which the components describe what the effects leave.

    An effect that lies along the loadings can as well be held by the scores, and their
    prior often makes that the cheaper way.
    """
    terms = [term for term in objective.terms if term.design.regressors]
    if not (terms and objective.rank(x)):
        return x
    samples = objective.variables[terms[0].uses[0].variable]
    can_move = samples.is_centred or not (samples.is_bounded or samples.is_held)
    # A graph of the samples has no effects that could make up for the change.
    if len(samples.uses) > len(terms) or not can_move:
        return x
    x, regressors = x.copy(), terms[0].design.regressors
    values = objective.split(x)
    slopes = _random_effects(values[samples.number], regressors)
    for term in terms:
        seen = term.seen(values)
        loadings = seen[1 : len(term.modes)]
        loadings[-1] = loadings[-1] * term.multiplier(seen)
        for number, slope in zip(term.design.effects, slopes, strict=True):
            moved = cp_to_dense([slope, *loadings]).reshape(-1, 1)
            values[term.offset_uses[number].variable] += (
                moved / term.offset_units[number]
            )
    for regressor, slope in zip(regressors, slopes, strict=True):
        values[samples.number] -= regressor.columns @ slope
    return x


def _random_effects(scores: Array, regressors: Sequence[Regressor]) -> list[Array]:
    """Return each covariate's shrunk effect on each column, by backfitting."""
    residuals = scores - scores.mean(axis=0)
    slopes = [np.zeros((len(each.shares), scores.shape[1])) for each in regressors]
    for _ in range(_SWEEPS if len(regressors) > 1 else 1):
        for number, each in enumerate(regressors):
            residuals += each.columns @ slopes[number]
            sums, sizes = each.columns.T @ residuals, each.columns.power(2).sum(axis=0)
            left = residuals - each.columns @ (sums / (sizes[:, None] + TINY))
            spare = max(len(scores) - np.count_nonzero(sizes), 1)
            ridges = [
                ridge_by_moments(column, sizes, variance)
                for column, variance in zip(
                    sums.T, np.sum(left**2, 0) / spare, strict=True
                )
            ]
            slopes[number] = each.centred(sums / (sizes[:, None] + ridges))
            residuals -= each.columns @ slopes[number]
    return slopes
