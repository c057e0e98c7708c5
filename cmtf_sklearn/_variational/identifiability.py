"""What keeps components interpretable, where the bound alone would not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._core.algebra import cp_to_dense
from .._core.losses import SQUARED
from .._core.support import Array
from .._objective.objective import Objective
from .._objective.term import Term


def centred(objective: Objective, x: Array) -> Array:
    """Return the same model, in which the offsets hold all that they can.

    That is a factor's mean row, or its least entries if it must be nonnegative.
    """
    x = x.copy()
    slots, rank = objective.split(x), objective.rank(x)
    shifts = {
        slot: (np.min if objective.bounded[slot] else np.mean)(slots[slot], axis=0)
        for slot in objective.centred
    }
    for index, term in enumerate(objective.terms):
        seen, order = objective.seen(index, slots), len(term.modes)
        for axis, slot in enumerate(objective.slots[index]):
            if slot in shifts and rank:
                factors = [*seen[:axis], shifts[slot][None], *seen[axis + 1 : order]]
                factors[-1] = factors[-1] * term.multiplier(seen)
                number = term.offset_across(axis) or 0
                moved = cp_to_dense(factors).reshape(-1, 1) / term.offset_units[number]
                slots[objective.offset_slots[index][number]] += moved
                seen[axis] = seen[axis] - shifts[slot]
    for slot, shift in shifts.items():
        slots[slot] -= shift
    return x


def with_degeneracy_penalty(
    term: Term, factors: Sequence[Array], dof: float, noise: float
) -> tuple[Term, float]:
    """Return a term that resists components larger than its block, and the cost.

    Such components cancel each other, or lie in a hole. The learned priors would widen
    with them without end. The paper's clusters are not found without this.
    """
    overlaps = np.prod([factor.T @ factor for factor in factors], axis=0)
    # Against the data's size, or one that grew in a hole would raise its own limit.
    # Only the squared loss tells that size.
    limit = 1.0 if term.loss == SQUARED else max(overlaps.sum(), 1.0)
    excess = np.maximum(np.diag(overlaps) / limit - 1, 0)
    if not (excess.any() and term.energy):
        return replace(term, degeneracy=None), 0.0
    price = dof / len(excess) / 2
    slopes = price * 2 * excess / limit * noise / term.energy
    return replace(term, degeneracy=slopes), float(price * excess @ excess)


def cooling(
    objective: Objective, by_slot: Sequence[Array], temperatures: Array
) -> Array:
    """Return what each term's temperature is multiplied by, for each component.

    A matrix fits as well with its components mixed, and its shrinkage prefers them
    orthogonal. A cooler tensor is too weak to resist, and the factors would bend. So
    a matrix is cooled to the tensor, as far as its priors determine fewer parameters
    than the bound's sampling error. This is worth 6 points on the paper's Table 2.
    """
    terms, lengths = objective.terms, np.array(objective.lengths)[:, None]
    dofs = np.array(by_slot[: objective.n_wide])
    tensors = [len(term.modes) > 2 and term.energy > 0 for term in terms]
    coolest = temperatures[tensors].min(initial=np.inf)
    known = np.array(
        [(dofs[own] / lengths[own]).min(axis=0) for own in objective.slots]
    )
    in_a_tensor, factors = known[tensors].max(axis=0, initial=0), np.ones_like(known)
    for index, own in enumerate(objective.slots):
        if len(terms[index].modes) == 2 and temperatures[index] > coolest:
            by_data = dofs[own].sum(axis=0)
            by_prior = lengths[own].sum() - by_data
            # Only the shrinkage can keep apart a component that no tensor holds.
            needless = 1 - np.max(known[index] - in_a_tensor, initial=0)
            needless *= by_data / (by_data + by_prior**2)
            factors[index] -= (1 - coolest / temperatures[index]) * needless
    return factors
