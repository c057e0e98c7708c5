"""Hand to each covariate's effects what it explains of the scores, and of others'."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ..._model.objective.design import Regressor
from ..._model.objective.objective import Objective
from ..._model.objective.term import Term
from ..._model.objective.variables import Variable
from ..._model.preparation.effects import ridge_by_moments
from ..._utils.algebra import TINY, column_squares, cp_to_dense
from ..._utils.support import Array

# Correlated covariates take some sweeps to share out what they explain.
_SWEEPS = 20
# The data determines under the first of these shares of an idle covariate's effects.
# From the second on, a covariate is sure to matter.
_IDLE, _SURE = 0.1, 0.3


def with_adjusted_scores(
    objective: Objective, x: Array, fitted: Sequence[Variable]
) -> Array:
    """Return the same model, in which the components describe what the effects leave.

    An effect that lies along the loadings can as well be held by the scores, and their
    prior often makes that the cheaper way. The `fitted` variables have the priors.
    """
    terms = [term for term in objective.terms if term.design.regressors]
    if not terms:
        return x
    x = x.copy()
    values = objective.split(x)
    if objective.rank(x):
        _adjust_scores(objective, terms, values, fitted)
    for term in terms:
        _lift_nested_effects(term, values)
    return x


def _adjust_scores(
    objective: Objective,
    terms: Sequence[Term],
    values: list[Array],
    fitted: Sequence[Variable],
) -> None:
    samples = objective.variables[terms[0].uses[0].variable]
    can_move = samples.is_centred or samples.constraint.is_free
    # A graph of the samples has no effects that could make up for the change.
    if len(samples.uses) > len(terms) or not can_move:
        return
    regressors = terms[0].design.regressors
    # By term and covariate, the numbers of the variables.
    effects = np.array(
        [[t.offset_uses[n].variable for n in t.design.effects] for t in terms]
    )
    doubts = [_doubt([fitted[n] for n in own], values) for own in effects.T]
    slopes = _regressions(values[samples.number], regressors, doubts)
    for term, numbers in zip(terms, effects, strict=True):
        seen, units = term.seen(values), term.offset_units[term.design.effects.start :]
        loadings = seen[1 : len(term.modes)]
        loadings[-1] = loadings[-1] * term.multiplier(seen)
        for number, slope, unit in zip(numbers, slopes, units, strict=True):
            values[number] += cp_to_dense([slope, *loadings]).reshape(-1, 1) / unit
    for regressor, slope in zip(regressors, slopes, strict=True):
        values[samples.number] -= regressor.columns @ slope


def _lift_nested_effects(term: Term, values: list[Array]) -> None:
    """Give a subject's traits, such as the sex, their part of the subjects' effects."""
    regressors, start = term.design.regressors, term.design.effects.start
    pairs = zip(term.offset_uses[start:], regressors, strict=True)
    effects = [values[u.variable].reshape(len(r.shares), -1) for u, r in pairs]  # views
    units = term.offset_units[start:]
    for number, fine in reversed(list(enumerate(regressors))):
        traits = {
            n: _by_level(each, fine) for n, each in enumerate(regressors[:number])
        }
        if not (nested := {n: each for n, each in traits.items() if each is not None}):
            continue
        columns, roots = np.hstack(list(nested.values())), np.sqrt(fine.shares)[:, None]
        own = fine.centred(effects[number])
        slopes = np.linalg.lstsq(roots * fine.centred(columns), roots * own, 1e-10)[0]
        ends = np.cumsum([each.shape[1] for each in nested.values()])
        for n, slope in zip(nested, np.split(slopes, ends[:-1]), strict=True):
            effects[n] += slope * units[number] / units[n]
            effects[number] -= nested[n] @ regressors[n].centred(slope)


def _by_level(coarse: Regressor, fine: Regressor) -> Array | None:
    """Return a covariate's row at each level of another, if it is constant in each."""
    if not fine.shares.any():
        return None
    sizes = fine.columns.sum(axis=0).clip(1)
    means = csr_array((fine.columns.T @ coarse.columns).multiply(1 / sizes[:, None]))
    return (
        means.toarray()
        if abs(fine.columns @ means - coarse.columns).max() < 1e-9
        else None
    )


def _doubt(effects: Sequence[Variable], values: Sequence[Array]) -> float:
    """Return 1 for a covariate that may be idle, and 0 for one that surely matters."""
    # At MacKay's fixed point, this is their degrees of freedom.
    dof = sum(
        v.current_prior.precision @ column_squares(values[v.number]) for v in effects
    )
    share = dof / sum(each.length for each in effects)
    return float(np.interp(share, (_IDLE, _SURE), (1, 0)))


def _regressions(
    scores: Array, regressors: Sequence[Regressor], doubts: Sequence[float]
) -> list[Array]:
    """Return each covariate's effect on each column of the scores, by backfitting.

    One that matters is taken out whole. One in doubt is a random effect, or the chance
    means of its levels would go into the predictions for new samples.
    """
    residuals = scores - scores.mean(axis=0)
    slopes = [np.zeros((len(each.shares), scores.shape[1])) for each in regressors]
    for _ in range(_SWEEPS if len(regressors) > 1 else 1):
        for number, each in enumerate(regressors):
            residuals += each.columns @ slopes[number]
            whole, shrunk = _whole_and_shrunk(residuals, each)
            slopes[number] = each.centred(whole + doubts[number] * (shrunk - whole))
            residuals -= each.columns @ slopes[number]
    return slopes


def _whole_and_shrunk(residuals: Array, regressor: Regressor) -> tuple[Array, Array]:
    """Return a covariate's effects on each column: by least squares, and shrunk."""
    columns = regressor.columns
    sums, sizes = columns.T @ residuals, columns.power(2).sum(axis=0)
    whole = sums / (sizes[:, None] + TINY)
    spare = max(len(residuals) - np.count_nonzero(sizes), 1)
    variances = column_squares(residuals - columns @ whole) / spare
    pairs = zip(sums.T, variances, strict=True)
    ridges = [ridge_by_moments(own, sizes, variance) for own, variance in pairs]
    return whole, sums / (sizes[:, None] + ridges)
