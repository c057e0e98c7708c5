"""Find the components that have died, and the one that the others can best replace."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._utils.algebra import TINY, total
from ..._utils.support import Array
from ..objective.curvature import Curvature
from ..objective.objective import Objective
from .noise import Noise
from .updates import State

# A component that accounts for less log-likelihood than this is dead.
_DEAD = 0.1
# A removal is tried if it seems to lose less than so many times what it saves. Beside
# holes, average rows can overstate the loss at will, so only an exact fit is spared.
_LEEWAY, _BESIDE_HOLES = 30, 1e6


def living(
    objective: Objective, values: Sequence[Array], noise: Sequence[Noise]
) -> Array:
    """Return True for the components that have not died."""
    norms = objective.squared_norms(values)
    strengths = total(
        term.energy / each.variance * norms[term.factors].prod(axis=0) / 2
        for term, each in zip(objective.terms, noise, strict=True)
    )
    return strengths > _DEAD


class Removal(NamedTuple):
    """A point in which the other components have taken over the work of one."""

    values: list[Array]
    others: Array
    #: The degrees of freedom of that one.
    dof: float


def cheapest_removal(state: State) -> Removal | None:
    """Return the removal that loses the least fit, if that may be less than it saves.

    As in the "optimal brain surgeon", the normal matrices tell what is lost when one
    factor makes up for a component. Blocks that lack that factor use their own.
    """
    objective = state.objective
    values = objective.split(state.x)
    by_term = Curvature(objective, state.x).normal * objective.unit
    normal = np.einsum("t,tfrs->frs", 1 / state.q.temperatures, by_term)
    diagonal = np.einsum("frr->fr", normal)  # a view
    diagonal += 1e-12 * diagonal + TINY
    inverses = np.linalg.inv(normal)
    # By factor and component, the log-likelihood that is lost.
    lost = objective.squared_norms(values) / np.einsum("frr->fr", inverses) / 2

    # Each way lists the factors that make up for the component, one for every block.
    ways = [
        [
            factor.number,
            *(t.own for t in objective.terms if factor.number not in t.factors),
        ]
        for factor in objective.factors
        if factor.repeats == 1 and not factor.constraint.n_known
    ]
    ratios = np.array([lost[way].sum(axis=0) for way in ways]) / (state.q.costs + 1)
    ratios[..., : objective.n_known] = np.inf  # those keep their places
    is_even = all(term.block.is_even for term in objective.terms)
    if not ratios.size or not ratios.min() < (_LEEWAY if is_even else _BESIDE_HOLES):
        return None
    best, component = np.unravel_index(ratios.argmin(), ratios.shape)
    for n in ways[best]:
        shares = inverses[n, component] / inverses[n, component, component]
        values[n] = values[n] - values[n][:, [component]] * shares
        objective.variables[n].constraint.project(values[n])
    others = np.delete(np.arange(len(state.q.costs)), component)
    return Removal(values, others, float(state.q.dofs[component]))
