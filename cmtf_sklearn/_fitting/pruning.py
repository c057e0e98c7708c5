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
# A component that accounts for less log-likelihood than this is dead.
_DEAD = 0.1


class Takeovers:
    """The ways in which the other components can take over the work of one.

    One slot does so in the blocks that have it, and each other block's own slot does
    so there. `heats` is each term's weighted loss for a unit of what is `lost`.
    """

    def __init__(
        self, objective: Objective, slots: Sequence[Array], heats: Array
    ) -> None:
        self._objective, self._slots = objective, slots
        curvatures = Curvature(objective, slots).normal_matrices(slots) * objective.unit
        normal = np.einsum("t,tsij->sij", 1 / heats, curvatures)
        diagonal = np.einsum("srr->sr", normal)
        diagonal += 1e-12 * diagonal + 1e-200
        self._inverses = np.linalg.inv(normal)
        # As in the "optimal brain surgeon".
        pivots = np.einsum("srr->sr", self._inverses)
        lost = squared_norms(slots[: objective.n_wide]) / pivots / 2
        self._takers = [
            [slot, *np.compress(users == 0, objective.own_slots)]
            for slot, users in enumerate(objective.incidence.T)
            if users.max() == 1
        ]
        #: The fit that is lost in each way (row), for each component.
        self.lost = np.array([lost[each].sum(axis=0) for each in self._takers])

    def without(self, way: np.intp, component: np.intp) -> tuple[list[Array], Array]:
        """Return the slots after a takeover, and the components to keep of them."""
        slots = list(self._slots)
        for slot in self._takers[way]:
            shares = self._inverses[slot, component]
            slots[slot] = slots[slot] - slots[slot][:, [component]] * (
                shares / shares[component]
            )
            if self._objective.bounded[slot]:
                np.maximum(slots[slot], 0, out=slots[slot])
        return slots, np.delete(np.arange(self.lost.shape[1]), component)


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


def living(objective: Objective, slots: Sequence[Array], noise: list[float]) -> Array:
    """Return True for the components that have not died."""
    return strengths(objective, slots, noise) > _DEAD


def cheapest_removal(
    objective: Objective, slots: Sequence[Array], posterior: Posterior
) -> Removal | None:
    """Return the removal that loses the least fit, if any is worth a try.

    It is worth a try if what is lost is less than the component's cost, or a small
    part of what the component did.
    """
    noise, costs = posterior.noise, posterior.costs.sum(axis=0)
    ways = Takeovers(
        objective, slots, np.array([t.weight for t in objective.terms]) * noise
    )
    allowed = costs + 1 + _MOSTLY_TAKEN_OVER * strengths(objective, slots, noise)
    ratios = ways.lost / allowed
    if not ratios.size or not ratios.min() < 1:
        return None
    way, component = np.unravel_index(ratios.argmin(), ratios.shape)
    return Removal(*ways.without(way, component), posterior.costs[:, component])
