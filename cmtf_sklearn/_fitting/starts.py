"""Points to start from."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._core.algebra import total, unit_columns
from .._core.roughness import Chains
from .._core.rows import solve_rows
from .._core.support import Array
from .._objective.equations import normal_equations
from .._objective.objective import Objective
from .rotation import rotate
from .subspaces import Subspaces


def svd_start(objective: Objective, subspaces: Subspaces, rank: int) -> Array:
    """Start from each mode's leading singular vectors."""
    bases = subspaces.bases
    if subspaces.rank_is_clear:
        bases = rotate(objective, bases, rank)
    rng = np.random.default_rng(0)
    factors = []
    for basis in bases:
        # A mode smaller than the rank runs out of singular vectors.
        mixed = basis @ rng.standard_normal((basis.shape[1], rank))
        factors.append(np.hstack([basis, mixed])[:, :rank])
    return _fit_sizes(objective, factors)


def starts_around_fixed(objective: Objective, free: Sequence[Array]) -> list[Array]:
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
    return [_fit_sizes(objective, factors) for factors in (paired, alike)]


def start_through_maps(objective: Objective, apart: Objective, x: Array) -> Array:
    """Start from a fit in which the mapped axes were modes of their own.

    A mode is as the blocks that see it directly have it, and typical where they have
    nothing. The factors that no other block shares then follow it.
    """
    factors = dict(zip(apart.modes, apart.split(x), strict=False))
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


def strength_for(length: int, turns: float) -> float:
    """Return the strength of smoothing that leaves a column about so many turns."""
    return min((length / turns / np.pi) ** 4, 1e9)


def smoothed_start(objective: Objective, x: Array, turns: float) -> Array:
    """Return a start like another, whose smooth modes have about so many turns."""
    factors = objective.split(x)[: len(objective.modes)]
    for slot, rows in enumerate(factors):
        if course := objective.courses.get(slot):
            stiffness = np.full(rows.shape[1], strength_for(len(rows), turns))
            ones = np.ones((1, rows.shape[1]))
            factors[slot] = Chains(course.roughness, ones, stiffness).solve(rows)
    return _fit_sizes(objective, factors)


def random_start(objective: Objective, rank: int, seed: int) -> Array:
    """Start from Gaussian factors."""
    rng = np.random.default_rng(seed)
    sizes = objective.lengths[: len(objective.modes)]
    return _fit_sizes(objective, [rng.standard_normal((size, rank)) for size in sizes])


def _fit_sizes(objective: Objective, factors: list[Array]) -> Array:
    """Stack factors into a point whose models have about the data's norm."""
    rank = factors[0].shape[1]
    x = objective.stack([unit_columns(factor)[0] for factor in factors])
    np.abs(x, out=x, where=objective.bounds(x))
    for slot in objective.own_slots:
        own = objective.split(x)[slot]
        if not objective.bounded[slot]:
            fitted, norms = unit_columns(
                solve_rows(*normal_equations(objective, slot, x))
            )
            own[:] = np.where(norms > 0, fitted, own)
            # A component that explains little starts small, but not dead.
            own *= norms / (norms.max() or 1) + 0.01
        own /= np.sqrt(rank)
    # Where the observed cells are far from typical, that model can be far too large.
    for term, slot, loss in zip(
        objective.terms, objective.own_slots, objective.losses(x), strict=True
    ):
        if 2 * loss > 4 * term.energy:
            objective.split(x)[slot] *= np.sqrt(term.energy / (2 * loss))
    return x
