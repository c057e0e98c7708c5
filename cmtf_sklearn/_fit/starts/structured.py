"""Starts for factors that are known, mapped or smooth, made from a plainer fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..._model.objective.constraints import Known
from ..._model.objective.equations import solve_in_turn
from ..._model.objective.objective import Objective
from ..._utils.algebra import total, unit_columns
from ..._utils.roughness import Chains
from ..._utils.support import Array
from .points import from_factors

# A smoothed start keeps about so many turns.
_TURNS = 6
# Loadings with a higher cosine than this are taken for the same.
_COPY = 0.98


def around_fixed(objective: Objective, free: Sequence[Array]) -> list[Array]:
    """Return two starts for known loadings, given the factors of a fit without them.

    One pairs that fit's components with the known ones. The other begins with all
    components nearly alike, for when the data alone does not part them.
    """
    units, rng = [unit_columns(factor)[0] for factor in free], np.random.default_rng(0)
    rank = free[0].shape[1]
    likeness = np.ones((objective.n_known, rank))
    for factor in objective.factors:
        if isinstance(known := factor.constraint, Known):
            likeness[: known.n_known] *= abs(known.columns.T @ units[factor.number])
    _, order = linear_sum_assignment(likeness, maximize=True)
    order = np.append(order, np.setdiff1d(np.arange(rank), order))
    alike = [
        basis[:, :1] + 0.1 * basis @ rng.standard_normal((basis.shape[1], len(order)))
        for basis in (np.linalg.svd(factor, full_matrices=False)[0] for factor in free)
    ]
    paired = [factor[:, order] for factor in units]
    # A free component that copies a known one would take a part of its amounts.
    is_copy = likeness[:, order].max(axis=0) > _COPY
    is_copy[: objective.n_known] = False
    for rows in paired:
        rows[:, is_copy] = rng.standard_normal((len(rows), is_copy.sum()))
    return [from_factors(objective, factors) for factors in (paired, alike)]


def with_axes_apart(objective: Objective) -> Objective:
    """Return the objective in which each mapped axis is a mode of its own."""
    terms = [replace(t, modes=t.axis_names, maps={}) for t in objective.terms]
    return Objective(terms, constraints=objective.constraints)


def through_maps(objective: Objective, apart: Objective, x: Array) -> Array:
    """Start from a fit `with_axes_apart`.

    A mode is as the blocks that see it directly have it, and at its mean where they
    have nothing. The factors that no other block shares then follow it.
    """
    factors, values = {}, apart.split(x)
    for mode, factor in apart.mode_factors.items():
        rows = values[factor.number]
        counts = total(
            apart.terms[u.term].block.row_counts[u.place] for u in factor.uses
        )
        factors[mode] = np.where(
            counts[:, None] > 0, rows, rows[counts > 0].mean(axis=0)
        )
    unshared = [term.own for term in objective.terms]
    for term in objective.terms:
        for mode, use in zip(term.modes, term.axis_uses, strict=True):
            if use.map:
                factors.setdefault(mode, use.gradient(factors[use.map.axis_name]))
            elif term.maps and len(objective.variables[use.variable].uses) == 1:
                unshared.append(use.variable)
    x = objective.stack([unit_columns(factors[mode])[0] for mode in objective.modes])
    objective.reflect(x)
    variables = [objective.variables[number] for number in dict.fromkeys(unshared)]
    solve_in_turn(objective, variables, x, trace=1e-3)
    return x


def with_strengths(objective: Objective, *, stiff: bool) -> Objective:
    """Return the objective whose smooth factors are very stiff, or learn how stiff."""
    variables = list(objective.variables)
    for factor in objective.factors:
        if factor.smoothness:
            strength = _stiffness_for(factor.length) if stiff else None
            smoothness = factor.smoothness._replace(strength=strength)
            variables[factor.number] = replace(factor, smoothness=smoothness)
    return objective.with_variables(variables)


def smoothed(objective: Objective, x: Array) -> Array:
    """Return a start like another, whose smooth modes have few turns."""
    factors = objective.split(x)[: len(objective.modes)]
    for factor in objective.factors:
        if factor.smoothness:
            rows = factors[factor.number]
            ones = np.ones((1, rows.shape[1]))
            stiffness = ones[0] * _stiffness_for(len(rows))
            chains = Chains(factor.smoothness.roughness, ones, stiffness)
            factors[factor.number] = chains.solve(rows)
    return from_factors(objective, factors)


def _stiffness_for(length: int) -> float:
    """Return the strength of smoothing that leaves a column about `_TURNS` turns."""
    return min((length / _TURNS / np.pi) ** 4, 1e9)
