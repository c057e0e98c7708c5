"""What the uncertainty of the parameters does to each term."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._blocks.base import products_of_others
from .._core.algebra import column_means, column_sums, total
from .._core.support import Array
from .._objective.objective import Objective
from .._objective.term import Term
from .beliefs import Belief

# A variance that is this share of its squared mean shows in a float32 sum.
_VISIBLE = 1e-3


class Doubt(NamedTuple):
    """What the parameters' variances do to one term."""

    #: For each of its slots, the ridge that the others' variances act as.
    ridges: list[Array]
    #: The variance of its model over that of its noise, by slice and by component.
    dofs: Array
    by_component: Array


def doubt_of(
    term: Term,
    seen: Sequence[Array],
    squares: Sequence[Array],
    variances: Sequence[Array],
    sharp: Sequence[Array],
    heat: float,
) -> Doubt:
    """Return a term's doubt, given the variances and diagonals of all that it sees."""
    wide = len(seen) - len(term.design.offsets)
    # The ridges are differences. Tiny variances are magnified, or they would be lost.
    relative = [
        heat * column_means(variances[n]) / (column_means(squares[n]) + 1e-200)
        for n in range(wide)
    ]
    zoom = np.maximum(_VISIBLE / (np.max(relative, axis=0) + 1e-200), 1)
    zooms = [zoom if place < wide else 1 for place in range(len(seen))]
    expected = [
        square + by * heat * variance
        for square, by, variance in zip(squares, zooms, variances, strict=True)
    ]
    blurred = [term.weight * each for each in term.diagonals(seen, expected)]
    ridges = [
        np.maximum(b - s, 0) / by
        for b, s, by in zip(blurred, sharp, zooms, strict=True)
    ]
    axis = term.design.axis
    by_entry = squares[axis] * (ridges[axis] / heat)
    by_entry += variances[axis] * blurred[axis]
    of_offsets = sum(
        len(seen[place]) * column_means(variances[place] * blurred[place])[0]
        for place in range(wide, len(seen))
    )
    shares = term.block.row_counts[axis] / term.block.n_observed
    dofs = by_entry @ np.ones(len(zoom)) + shares * of_offsets
    return Doubt(term.unmapped(ridges, 2), dofs, column_sums(by_entry))


def counted_twice(
    objective: Objective, slots: Sequence[Array], beliefs: Sequence[Belief]
) -> Array:
    """Return by how much independent entries overstate each term's parameters.

    A row with three entries determines at most three, whatever the rank. Too high a
    count would inflate the noise. The average row's normal matrix shows the excess.
    """
    cosines = np.array([slot.T @ slot for slot in slots[: objective.n_wide]])
    norms = np.sqrt(np.einsum("srr->sr", cosines)) + 1e-100
    cosines /= norms[:, None] * norms[:, :, None]
    overlaps = [
        products_of_others([cosines[s] for s in own]) for own in objective.slots
    ]
    # Nor do the data determine how a size is split, or how matrices alone are turned.
    known = [b.spread.dof / b.prior.length for b in beliefs[: objective.n_wide]]
    ranks = np.array(
        [np.min([known[s] for s in own], axis=0).sum() for own in objective.slots]
    )
    excess = (objective.incidence.sum(axis=1) - 1) * ranks
    if all(len(own) == 2 for own in objective.slots):
        excess += ranks * np.maximum(ranks - 1, 0) / len(ranks)
    for slot, belief in enumerate(beliefs[: objective.n_wide]):
        users, variances = objective.users[slot], belief.spread.variances / belief.heat
        # In units in which the whole normal matrix has ones on its diagonal.
        heard = [column_means(variances * each) for each in belief.curvatures]
        normals = [
            np.sqrt(np.outer(each, each)) * overlaps[index][place]
            for each, (index, place) in zip(heard, users, strict=True)
        ]
        whole = total(normals)
        np.fill_diagonal(whole, np.maximum(np.diag(whole), 1) + 1e-12)
        inverse = np.linalg.inv(whole)
        for normal, (index, _) in zip(normals, users, strict=True):
            excess[index] += len(slots[slot]) * (
                np.trace(normal) - np.vdot(normal, inverse)
            )
    return excess


def firmness_of(objective: Objective, beliefs: Sequence[Belief], heats: Array) -> Array:
    """Return the share of each term's shrinkage, by component, that is worth applying.

    A matrix fits as well with its components mixed, and its shrinkage prefers them
    orthogonal. A cooler tensor is too weak to resist, and the factors would bend. So
    the excess is applied only as far as the priors matter, which is by how many
    parameters they determine, against the sampling error of the evidence.
    """
    terms = objective.terms
    tensors = [len(term.modes) > 2 and term.energy > 0 for term in terms]
    coolest = heats[tensors].min(initial=np.inf)
    shares = [belief.spread.dof / belief.prior.length for belief in beliefs]
    known = np.array(
        [np.min([shares[s] for s in own], axis=0) for own in objective.slots]
    )
    in_a_tensor, firmness = known[tensors].max(axis=0, initial=0), np.ones_like(known)
    for index, slots in enumerate(objective.slots):
        if len(terms[index].modes) == 2 and heats[index] > coolest:
            by_data = total([beliefs[slot].spread.dof for slot in slots])
            by_prior = sum(objective.lengths[slot] for slot in slots) - by_data
            # Only the shrinkage can keep apart a component that no tensor holds.
            fixed = 1 - np.max(known[index] - in_a_tensor, initial=0)
            needless = fixed * by_data / (by_data + by_prior**2)
            firmness[index] -= (1 - coolest / heats[index]) * needless
    return firmness
