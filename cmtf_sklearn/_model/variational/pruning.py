"""Find the components that have died, and the one that the others can best replace."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._utils.algebra import total
from ..._utils.support import Array
from ..objective.curvature import Curvature
from ..objective.objective import Objective, squared_norms
from .updates import State

# A component that accounts for less log-likelihood than this is dead.
_DEAD = 0.1
# A removal is tried if it seems to lose less than so many times what it saves. Beside
# holes, average rows can overstate the loss at will, so only an exact fit is spared.
_LEEWAY, _BESIDE_HOLES = 30, 1e6


def living(objective: Objective, slots: Sequence[Array], noise: list[float]) -> Array:
    """Return True for the components that have not died."""
    norms = squared_norms(slots[: objective.n_wide])
    strengths = total(
        term.energy / variance * norms[own].prod(axis=0) / 2
        for term, variance, own in zip(
            objective.terms, noise, objective.slots, strict=True
        )
    )
    return strengths > _DEAD


class Removal(NamedTuple):
    """A point in which the other components have taken over the work of one."""

    slots: list[Array]
    others: Array
    #: The degrees of freedom of that one.
    dof: float


def cheapest_removal(state: State) -> Removal | None:
    """Return the removal that loses the least fit, if that may be less than it saves.

    As in the "optimal brain surgeon", the normal matrices tell what is lost when one
    slot makes up for a component. Blocks that lack that slot use their own.
    """
    objective = state.objective
    slots = objective.split(state.x)
    by_term = Curvature(objective, state.x).normal * objective.unit
    normal = np.einsum("t,tsij->sij", 1 / state.q.temperatures, by_term)
    diagonal = np.einsum("srr->sr", normal)
    diagonal += 1e-12 * diagonal + 1e-200
    inverses = np.linalg.inv(normal)
    lost = squared_norms(slots[: objective.n_wide]) / np.einsum("srr->sr", inverses) / 2
    ways = [
        [slot, *np.compress(uses == 0, objective.own_slots)]
        for slot, uses in enumerate(objective.incidence.T)
        if uses.max() == 1
    ]
    ratios = np.array([lost[way].sum(axis=0) for way in ways]) / (state.q.costs + 1)
    is_even = all(term.block.is_even for term in objective.terms)
    if not ratios.size or not ratios.min() < (_LEEWAY if is_even else _BESIDE_HOLES):
        return None
    best, component = np.unravel_index(ratios.argmin(), ratios.shape)
    for slot in ways[best]:
        shares = inverses[slot, component] / inverses[slot, component, component]
        slots[slot] = slots[slot] - slots[slot][:, [component]] * shares
        if objective.bounded[slot]:
            np.maximum(slots[slot], 0, out=slots[slot])
    others = np.delete(np.arange(len(state.q.costs)), component)
    return Removal(slots, others, float(state.q.dofs[component]))
