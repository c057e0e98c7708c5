"""The priors that a fit begins with."""

from dataclasses import replace

import numpy as np

from ..._utils.support import Array
from ..objective.objective import Objective
from ..objective.priors import FREE, ZERO, Prior
from ..objective.smooth_prior import SmoothPrior
from ..objective.variables import Variable


def with_vague_priors(objective: Objective, x: Array, norms: Array) -> Objective:
    """Return the objective with priors that expect its factors' squared `norms`."""
    variables = []
    for variable, rows in zip(objective.variables, objective.split(x), strict=True):
        prior = _vague_prior(variable, rows, norms)
        if rows.size and variable.smoothness:
            prior = SmoothPrior.like(prior, variable.smoothness, rows)
        variables.append(
            replace(variable, prior=prior, added_information=0.0, penalty=None)
        )
    return objective.with_variables(variables)


def _vague_prior(variable: Variable, rows: Array, norms: Array) -> Prior:
    if not variable.is_factor:
        precision = variable.length / (len(rows) * rows.var(axis=0) + 0.01)
        of_mean = np.full(1, ZERO if variable.has_zero_mean else FREE)
        return Prior(variable.length, precision, of_mean)
    precision = variable.length / norms[variable.number]
    of_mean = np.full_like(precision, ZERO) if variable.has_zero_mean else precision
    return Prior(variable.length, precision, of_mean)
