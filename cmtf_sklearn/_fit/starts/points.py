"""Make a point of given factors, of singular vectors, or of random ones."""

from collections.abc import Sequence

import numpy as np

from ..._model.objective.equations import normal_equations
from ..._model.objective.objective import Objective
from ..._utils.algebra import unit_columns
from ..._utils.support import Array


def from_bases(objective: Objective, bases: Sequence[Array], rank: int) -> Array:
    """Return a point whose factors begin with the columns of some bases."""
    return from_factors(objective, at_rank(bases, rank))


def at_rank(bases: Sequence[Array], rank: int) -> list[Array]:
    """Return so many columns of each basis. A short mode's are mixtures of its own."""
    rng, factors = np.random.default_rng(0), []
    for basis in bases:
        mixed = basis @ rng.standard_normal((basis.shape[1], rank))
        factors.append(np.hstack([basis, mixed])[:, :rank])
    return factors


def at_random(objective: Objective, rank: int, seed: int) -> Array:
    """Return a point of Gaussian factors."""
    rng = np.random.default_rng(seed)
    sizes = [factor.length for factor in objective.mode_factors.values()]
    return from_factors(objective, [rng.standard_normal((n, rank)) for n in sizes])


def from_factors(objective: Objective, factors: Sequence[Array]) -> Array:
    """Return a point in which each block's own factor fits the others' directions."""
    rank = factors[0].shape[1]
    x = objective.stack([unit_columns(factor)[0] for factor in factors])
    objective.reflect(x)
    for term in objective.terms:
        variable, own = objective.variables[term.own], objective.split(x)[term.own]
        if variable.constraint.is_free:
            equations = normal_equations(objective, variable, x)
            fitted, norms = unit_columns(equations.solve())
            own[:] = np.where(norms > 0, fitted, own)
            # A component that explains little starts small, but not dead.
            own *= norms / (norms.max() or 1) + 0.01
        own /= np.sqrt(rank)
    return x
