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
    values, shifts = objective.split(x), {}
    for factor in objective.factors:
        if factor.is_centred:
            shifts[factor.number] = factor.constraint.common_part(values[factor.number])
    for term in objective.terms:
        by_axis = {
            u.place: shifts[u.variable] for u in term.uses if u.variable in shifts
        }
        _make_up_for(term, values, term.seen(values), by_axis)
    for number, shift in shifts.items():
        values[number] -= shift
    return x


def with_plain_offsets(objective: Objective, x: Array, inverse: bool = False) -> Array:
    """Return a point with the offsets that its terms need if they see whole factors.

    Users get these, whereas a solver has those for `Use.about_mean`.
    """
    x = x.copy()
    values = objective.split(x)
    for term in objective.terms:
        means = {
            u.place: values[u.variable].mean(axis=0) for u in term.uses if u.about_mean
        }
        seen = term.seen(values)
        if inverse:  # the term sees whole factors, and their means are taken away
            for axis, mean in means.items():
                seen[axis] = seen[axis] + mean
            _make_up_for(term, values, seen, means)
        else:  # their means are put back
            _make_up_for(term, values, seen, {a: -mean for a, mean in means.items()})
    return x


def _make_up_for(
    term: Term, values: Sequence[Array], seen: list[Array], shifts: Mapping[int, Array]
) -> None:
    """Add to a term's offsets what it loses if a row is taken from some factors."""
    for axis, shift in shifts.items():
        if shift.size:
            factors = [*seen[:axis], shift[None], *seen[axis + 1 : len(term.modes)]]
            factors[-1] = factors[-1] * term.multiplier(seen)
            number = term.offset_across(axis) or 0
            moved = cp_to_dense(factors).reshape(-1, 1) / term.offset_units[number]
            values[term.offset_uses[number].variable][:] += moved
            seen[axis] = seen[axis] - shift


def with_degeneracy_penalty(
    term: Term, values: Sequence[Array], dof: float, noise: float
) -> tuple[Term, float]:
    """Return a term that resists components larger than its block, and the cost.

    Such components cancel each other, or lie in a hole. The learned priors would widen
    with them without end. The paper's clusters are not found without this.
    """
    overlaps = term.overlaps(values)
    # Against the data's size, or one that grew in a hole would raise its own limit.
    # Only the squared loss tells that size.
    limit = 1.0 if term.loss == SQUARED else max(overlaps.sum(), 1.0)
    excess = np.maximum(np.diag(overlaps) / limit - 1, 0)
    if not (excess.any() and term.energy):
        return replace(term, degeneracy=None), 0.0
    # The bound pays ``price * excess ** 2``, and the solver gets the tangent to that.
    price = dof / len(excess) / 2
    slopes = price * 2 * excess / limit * noise / term.energy
    return replace(term, degeneracy=slopes), float(price * excess @ excess)


def cooling(objective: Objective, dofs: Sequence[Array], temperatures: Array) -> Array:
    """Return what each term's temperature is multiplied by, for each component.

    A matrix fits as well with its components mixed, and its shrinkage prefers them
    orthogonal. A cooler tensor is too weak to resist, and the factors would bend. So
    a matrix is cooled to the tensor, as "Cooling" in docs/mathematics.md sets out. This
    is worth 6 points on the paper's Table 2. `dofs` has each variable's, by column.
    """
    terms = objective.terms
    lengths = np.array([[factor.length] for factor in objective.factors])
    by_factor = np.array([dofs[factor.number] for factor in objective.factors])
    # By term and component, how much of its least known factor the data determines.
    known = np.array([(by_factor / lengths)[t.factors].min(axis=0) for t in terms])
    is_tensor = [len(term.modes) > 2 and term.energy > 0 for term in terms]
    coolest = temperatures[is_tensor].min(initial=np.inf)
    known_in_a_tensor = known[is_tensor].max(axis=0, initial=0)

    multipliers = np.ones_like(known)
    for index, term in enumerate(terms):
        if len(term.modes) > 2 or temperatures[index] <= coolest:
            continue
        # Only the shrinkage can keep apart a component that no tensor holds.
        held_by_tensors = 1 - np.max(known[index] - known_in_a_tensor, initial=0)
        by_data = by_factor[term.factors].sum(axis=0)
        by_prior = lengths[term.factors].sum() - by_data
        # This falls from one to zero as `by_prior` passes the root of `by_data`.
        needs_no_prior = by_data / (by_data + by_prior**2)
        full_cooling = 1 - coolest / temperatures[index]
        multipliers[index] -= full_cooling * (held_by_tensors * needs_no_prior)
    return multipliers
