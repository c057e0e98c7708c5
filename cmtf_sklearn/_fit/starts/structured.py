"""Starts for factors that are known, mapped or smooth, made from a plainer fit."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..._model.objective.equations import normal_equations
from ..._model.objective.objective import Objective
from ..._utils.algebra import total, unit_columns
from ..._utils.roughness import Chains
from ..._utils.rows import solve_rows
from ..._utils.support import Array
from .points import from_factors

# A smoothed start keeps about so many turns.
_TURNS = 6


def around_fixed(objective: Objective, free: Sequence[Array]) -> list[Array]:
    """Return two starts for known loadings, given the factors of a fit without them.

    One pairs that fit's components with the known ones. The other begins with all
    components nearly alike, for when the data alone does not part them.
    """
    units, rng = [unit_columns(factor)[0] for factor in free], np.random.default_rng(0)
    cosines = [known.T @ units[slot] for slot, known in objective.fixed.items()]
    _, order = linear_sum_assignment(abs(np.prod(cosines, axis=0)), maximize=True)
    alike = [
        basis[:, :1] + 0.1 * basis @ rng.standard_normal((basis.shape[1], len(order)))
        for basis in (np.linalg.svd(factor, full_matrices=False)[0] for factor in free)
    ]
    paired = [factor[:, order] for factor in units]
    return [from_factors(objective, factors) for factors in (paired, alike)]


def through_maps(objective: Objective, apart: Objective, x: Array) -> Array:
    """Start from a fit in which the mapped axes were modes of their own.

    A mode is as the blocks that see it directly have it, and at its mean where they
    have nothing. The factors that no other block shares then follow it.
    """
    factors = {}
    for mode, rows, users in zip(
        apart.modes, apart.split(x), apart.users, strict=False
    ):
        seen = total(apart.terms[i].block.row_counts[axis] for i, axis in users) > 0
        factors[mode] = np.where(seen[:, None], rows, rows[seen].mean(axis=0))
    private = list(objective.own_slots)
    for term, slots in zip(objective.terms, objective.slots, strict=True):
        for axis, mode in enumerate(term.modes):
            if each := term.maps.get(axis):
                factors.setdefault(mode, each.pull_back(factors[each.axis_name]))
            elif term.maps and len(objective.users[slots[axis]]) == 1:
                private.append(slots[axis])
    x = objective.stack([unit_columns(factors[mode])[0] for mode in objective.modes])
    np.abs(x, out=x, where=objective.bounds(x))
    for slot in [*dict.fromkeys(private)] * 3:
        rows, equations = objective.split(x)[slot], normal_equations(objective, slot, x)
        # With a trace of what it was, so that no column is zero.
        rows[:] = solve_rows(*equations, objective.bounded[slot]) + 1e-3 * rows
    return x


def stiffness_for(length: int) -> float:
    """Return the strength of smoothing that leaves a column about `_TURNS` turns."""
    return min((length / _TURNS / np.pi) ** 4, 1e9)


def smoothed(objective: Objective, x: Array) -> Array:
    """Return a start like another, whose smooth modes have few turns."""
    factors = objective.split(x)[: len(objective.modes)]
    for slot, (roughness, _) in objective.smooth.items():
        rows = factors[slot]
        ones = np.ones((1, rows.shape[1]))
        stiffness = ones[0] * stiffness_for(len(rows))
        factors[slot] = Chains(roughness, ones, stiffness).solve(rows)
    return from_factors(objective, factors)
