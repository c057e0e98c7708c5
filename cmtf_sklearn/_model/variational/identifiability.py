"""What keeps components interpretable, where the bound alone would not."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..._blocks.losses import SQUARED
from ..._utils.algebra import cp_to_dense
from ..._utils.support import Array
from ..objective.objective import Objective
from ..objective.term import Term


def centred(objective: Objective, x: Array) -> Array:
    """Return the same model, in which the offsets hold all that they can.

    That is a factor's mean row, or its least entries if it must be nonnegative.
    """
    x = x.copy()
    slots = objective.split(x)
    shifts = {
        slot: (np.min if objective.bounded[slot] else np.mean)(slots[slot], axis=0)
        for slot in objective.centred
    }
    for index, own in enumerate(objective.slots):
        by_axis = {
            axis: shifts[slot] for axis, slot in enumerate(own) if slot in shifts
        }
        _make_up_for(objective, index, slots, objective.seen(index, slots), by_axis)
    for slot, shift in shifts.items():
        slots[slot] -= shift
    return x


def with_plain_offsets(objective: Objective, x: Array, inverse: bool = False) -> Array:
    """Return a point with the offsets that its terms need if they see whole factors.

    Users get these, whereas a solver has those for `Slots.about_mean`.
    """
    x = x.copy()
    slots = objective.split(x)
    for index, axes in enumerate(objective.about_mean):
        seen = objective.seen(index, slots)
        shifts = {a: -slots[objective.slots[index][a]].mean(axis=0) for a in axes}
        if inverse:
            for axis, shift in shifts.items():
                seen[axis], shifts[axis] = seen[axis] - shift, -shift
        _make_up_for(objective, index, slots, seen, shifts)
    return x


def _make_up_for(
    objective: Objective,
    index: int,
    slots: Sequence[Array],
    seen: list[Array],
    shifts: Mapping[int, Array],
) -> None:
    """Add to a term's offsets what it loses if a row is taken from some factors."""
    term = objective.terms[index]
    for axis, shift in shifts.items():
        if shift.size:
            factors = [*seen[:axis], shift[None], *seen[axis + 1 : len(term.modes)]]
            factors[-1] = factors[-1] * term.multiplier(seen)
            number = term.offset_across(axis) or 0
            moved = cp_to_dense(factors).reshape(-1, 1) / term.offset_units[number]
            slots[objective.offset_slots[index][number]][:] += moved
            seen[axis] = seen[axis] - shift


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
