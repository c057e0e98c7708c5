"""Find the component that the others could best do without."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.algebra import total
from .._core.support import Array
from .._objective.curvature import Curvature
from .._objective.objective import Objective, squared_norms
from .posterior import Posterior

_MOSTLY_TAKEN_OVER = 0.2


class Removal(NamedTuple):
    """A point without one of its components, whose work the others take over."""

    slots: list[Array]
    #: The components that are left.
    kept: Array
    #: What the other one cost in each term.
    savings: Array


def strengths(
    objective: Objective, slots: Sequence[Array], noise: list[float]
) -> Array:
    """Return how much log-likelihood each component accounts for by itself."""
    norms = squared_norms(slots[: objective.n_wide])
    sizes = [norms[own].prod(axis=0) for own in objective.slots]
    return total(
        term.energy / variance * size / 2
        for term, variance, size in zip(objective.terms, noise, sizes, strict=True)
    )


def cheapest_removal(
    objective: Objective, slots: Sequence[Array], posterior: Posterior
) -> Removal | None:
    """Return the removal that loses the least fit, if any is worth a try.

    One slot takes over the component in the blocks that have it, and each other
    block's own slot does so there. It is worth a try if what is lost is less than
    the component's cost, or a small part of what the component did.
    """
    noise, costs = posterior.noise, posterior.costs.sum(axis=0)
    norms = squared_norms(slots[: objective.n_wide])
    heats = [
        term.weight * each for term, each in zip(objective.terms, noise, strict=True)
    ]
    curvatures = Curvature(objective, slots).normal_matrices(slots) * objective.unit
    normal = np.einsum("t,tsij->sij", 1 / np.array(heats), curvatures)
    diagonal = np.einsum("srr->sr", normal)
    diagonal += 1e-12 * diagonal + 1e-200
    inverses = np.linalg.inv(normal)
    pivots = np.einsum("srr->sr", inverses)
    lost = norms / pivots / 2  # as in the "optimal brain surgeon"

    takers = [
        [slot, *np.compress(users == 0, objective.own_slots)]
        for slot, users in enumerate(objective.incidence.T)
        if users.max() == 1
    ]
    allowed = costs + 1 + _MOSTLY_TAKEN_OVER * strengths(objective, slots, noise)
    ratios = np.array([lost[each].sum(axis=0) for each in takers]) / allowed
    if not ratios.size or not ratios.min() < 1:
        return None
    way, component = np.unravel_index(ratios.argmin(), ratios.shape)
    slots = list(slots)
    for slot in takers[way]:
        shares = inverses[slot, component] / pivots[slot, component]
        slots[slot] = slots[slot] - slots[slot][:, [component]] * shares
        if objective.bounded[slot]:
            np.maximum(slots[slot], 0, out=slots[slot])
    kept = np.delete(np.arange(len(costs)), component)
    return Removal(slots, kept, posterior.costs[:, component])
