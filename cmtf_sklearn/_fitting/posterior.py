"""How uncertain the parameters are, and the shrinkage that follows from that.

This is mean-field variational Bayes: every parameter has a Gaussian posterior,
whose mean is the solver's point. docs/mathematics.md derives it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._blocks.base import products_of_others
from .._core.algebra import column_means, column_sums, total
from .._core.support import Array
from .._objective.objective import Objective
from .._objective.shrinkage import Shrinkage, prior_pull, temperature
from .._objective.smoothing import Smoothing
from .priors import Prior, Spread
from .smooth_prior import SmoothPrior

# A variance that is this share of its squared mean shows in a float32 sum.
_VISIBLE = 1e-3
# Known loadings count as so many times their data.
_CERTAIN = 1e12


@dataclass(frozen=True)
class Posterior:
    """All but the means."""

    # For each slot:
    priors: list[Prior]
    #: To be multiplied by the temperature of the block that an entry is used in.
    variances: list[Array]
    #: The information on each entry that is due to the others' variances.
    blur: list[Array]

    # For each term:
    noise: list[float]
    #: The parameters that each slice along its `Design.axis` determines.
    dofs: list[Array]
    #: What its parameters cost in evidence, apart from how well they fit.
    bills: Array
    #: A row with each component's part in that.
    costs: Array
    #: A row with the share of each component's shrinkage that is applied.
    firmness: Array

    @classmethod
    def vague(cls, objective: Objective, x: Array, norms: Array) -> "Posterior":
        """Return one to begin with, whose priors expect these squared norms."""
        slots, wide = objective.split(x), objective.n_wide
        priors = [Prior.broad(len(s), n) for s, n in zip(slots, norms, strict=False)]
        priors += [Prior.about_a_free_mean(offset) for offset in slots[wide:]]
        for slot, course in objective.courses.items():
            priors[slot] = SmoothPrior.like(priors[slot], course, slots[slot])
        zeros = [np.zeros((1, slot.shape[1])) for slot in slots]
        n_terms, rank = len(objective.terms), objective.rank(x)
        noise, dofs = [1.0] * n_terms, [np.zeros(1)] * n_terms
        bills, firmness = np.zeros(n_terms), np.ones((n_terms, rank))
        return cls(priors, zeros, zeros, noise, dofs, bills, 0 * firmness, firmness)

    def select(self, objective: Objective, components: Array) -> "Posterior":
        """Return the posterior of some components."""
        wide = [prior.select(components) for prior in self.priors[: objective.n_wide]]
        return replace(
            self,
            priors=wide + self.priors[objective.n_wide :],
            variances=objective.select(self.variances, components),
            blur=objective.select(self.blur, components),
            firmness=self.firmness[:, components],
            costs=self.costs[:, components],
        )

    def revised(
        self, objective: Objective, x: Array, learn: bool, everywhere: bool = True
    ) -> tuple["Posterior", list[Shrinkage]]:
        """Return the posterior at a point, and the penalty that it puts on the means.

        With `learn`, the priors are revised first. Unless `everywhere`, only those of
        smooth slots are, and only they have a penalty.
        """
        slots, indices = objective.split(x), range(len(objective.terms))
        heats = np.array([term.weight for term in objective.terms]) * self.noise
        squares = [slot * slot for slot in slots]
        sharp = [_diagonals(objective, index, slots, squares) for index in indices]
        penalized = [everywhere or s in objective.courses for s in range(len(slots))]
        beliefs = [
            self._belief(objective, slot, rows, sharp, heats, learn and penalized[slot])
            for slot, rows in enumerate(slots)
        ]
        variances = [each.spread.variances / each.heat for each in beliefs]
        doubts = [
            _doubt(
                objective, index, slots, squares, variances, heats[index], sharp[index]
            )
            for index in indices
        ]
        firmness = _firmness(objective, beliefs, heats)

        bills = np.array([each.dofs.sum() / 2 for each in doubts])
        costs = np.array([each.by_component / 2 for each in doubts])
        blur, shrinkage = [], []
        for slot, belief in enumerate(beliefs):
            users, wide = objective.users[slot], slot < objective.n_wide
            terms = [index for index, _ in users]
            divergence = belief.prior.divergence(slots[slot], belief.spread)
            divergence *= slot not in objective.fixed
            held = np.vstack(belief.held) + 1e-200
            divided = held / held.sum(axis=0) * divergence
            np.add.at(bills, terms, divided.sum(axis=1))
            np.add.at(costs, terms, divided * wide)
            ridges = [doubts[index].ridges[place] for index, place in users]
            blur.append(total(ridges) / belief.heat)
            firm = firmness[terms] if wide else np.ones((len(terms), 1))
            if slot in objective.fixed or not penalized[slot]:
                shrinkage.append(Shrinkage.none(slots[slot]))
                continue
            penalty = _shrinkage(belief, heats[terms], firm, ridges)
            if isinstance(belief.prior, SmoothPrior):
                penalty = _smoothing(
                    penalty, belief.prior, belief, slots[slot], wide, everywhere
                )
            shrinkage.append(penalty)
        priors, dofs = [b.prior for b in beliefs], [each.dofs for each in doubts]
        for each, twice in zip(
            dofs, _counted_twice(objective, slots, beliefs), strict=True
        ):
            each *= max(1 - twice / (each.sum() or 1), 0)
        parts = priors, variances, blur, self.noise, dofs, bills, costs, firmness
        return Posterior(*parts), shrinkage

    def _belief(
        self,
        objective: Objective,
        slot: int,
        rows: Array,
        diagonals: list[list[Array]],
        heats: Array,
        learn: bool,
    ) -> "_Belief":
        users, prior = objective.users[slot], self.priors[slot]
        curvatures = [diagonals[index][place] for index, place in users]
        own = heats[[index for index, _ in users]]
        held = [column_means(each)[None] for each in curvatures]
        # No row is cooler than its column, or rows that only a cool block holds would
        # bend any component to it, whatever that predicts in the others.
        heat = np.maximum(temperature(curvatures, own), temperature(held, own))
        information = total(curvatures) / heat + self.blur[slot]
        if slot in objective.fixed:
            information = _CERTAIN * column_means(information + prior.precision)[None]
        prior = prior.following(information)
        prior = prior.revised(rows, information) if learn else prior
        return _Belief(prior, prior.spread(information), curvatures, held, heat)


class _Belief(NamedTuple):
    """What is known of one slot."""

    prior: Prior
    spread: Spread
    #: The weighted curvature that each of its users gives it.
    curvatures: list[Array]
    #: The same for the average row.
    held: list[Array]
    heat: Array


class _Doubt(NamedTuple):
    """What the parameters' variances do to one term."""

    #: For each of its slots, the ridge that the others' variances act as.
    ridges: list[Array]
    #: The variance of its model over that of its noise, by slice and by component.
    dofs: Array
    by_component: Array


def _shrinkage(
    belief: _Belief, heats: Array, firmness: Array, ridges: Sequence[Array]
) -> Shrinkage:
    """Return a slot's penalty, given the heat, firmness and ridge of each user."""
    prior = belief.prior
    given = heats, firmness, prior.precision, total(belief.curvatures)
    pull = prior_pull(belief.curvatures, *given)
    if len(heats) > 1:
        pull = np.maximum(pull, prior_pull(belief.held, *given))
    anchor = column_means(pull) * (prior.anchor / prior.precision)
    ridge = total([f * each for f, each in zip(firmness, ridges, strict=True)])
    return Shrinkage(prior.length, pull, ridge, anchor)


def _smoothing(
    plain: Shrinkage,
    prior: SmoothPrior,
    belief: _Belief,
    rows: Array,
    wide: bool,
    everywhere: bool,
) -> Smoothing:
    """Return a smooth slot's penalty. An offset has no size to trade with others."""
    roughness, strength = prior.course
    curvature, size_weights = total(belief.curvatures), None
    stiffness = plain.means[0] * prior.stiffness / prior.precision
    if strength is not None:
        stiffness = strength * column_means(curvature)
    if wide and (strength is not None or not everywhere):
        size_weights = curvature / (column_sums(curvature * rows**2) + 1e-200)
    parts = plain.length, plain.pull, plain.ridge * everywhere, plain.anchor
    return Smoothing(*parts, roughness, stiffness, size_weights, not everywhere)


def _diagonals(
    objective: Objective, index: int, slots: Sequence[Array], squares: Sequence[Array]
) -> list[Array]:
    weight = objective.terms[index].weight
    return [weight * each for each in objective.diagonals(index, slots, squares)]


def _doubt(
    objective: Objective,
    index: int,
    slots: Sequence[Array],
    squares: Sequence[Array],
    variances: Sequence[Array],
    heat: float,
    sharp: Sequence[Array],
) -> _Doubt:
    term, own, expected = (
        objective.terms[index],
        objective.all_slots[index],
        list(slots),
    )
    # The ridges are differences. Tiny variances are magnified, or they would be lost.
    relative = [
        heat * column_means(variances[s]) / (column_means(squares[s]) + 1e-200)
        for s in objective.slots[index]
    ]
    zoom = np.maximum(_VISIBLE / (np.max(relative, axis=0) + 1e-200), 1)
    zooms = [zoom if slot < objective.n_wide else 1 for slot in own]
    for slot, by in zip(own, zooms, strict=True):
        expected[slot] = squares[slot] + by * heat * variances[slot]
    blurred = _diagonals(objective, index, slots, expected)
    ridges = [
        np.maximum(b - s, 0) / by
        for b, s, by in zip(blurred, sharp, zooms, strict=True)
    ]
    axis = term.design.axis
    by_entry = squares[own[axis]] * (ridges[axis] / heat)
    by_entry += variances[own[axis]] * blurred[axis]
    of_offsets = sum(
        len(slots[slot]) * column_means(variances[slot] * curvature)[0]
        for slot, curvature in zip(own, blurred, strict=True)
        if slot >= objective.n_wide
    )
    shares = term.block.row_counts[axis] / term.block.n_observed
    dofs = by_entry @ np.ones(len(zoom))
    dofs = (shares * dofs.sum() if axis in term.maps else dofs) + shares * of_offsets
    return _Doubt(ridges, dofs, column_sums(by_entry))


def _counted_twice(
    objective: Objective, slots: Sequence[Array], beliefs: Sequence[_Belief]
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


def _firmness(objective: Objective, beliefs: Sequence[_Belief], heats: Array) -> Array:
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
