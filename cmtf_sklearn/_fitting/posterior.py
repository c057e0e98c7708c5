"""How uncertain the parameters are, and the shrinkage that follows from that.

This is mean-field variational Bayes: every parameter has a Gaussian posterior,
whose mean is the solver's point. docs/mathematics.md derives it.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .._core.algebra import total
from .._core.support import Array
from .._objective.objective import Objective
from .._objective.shrinkage import Shrinkage
from .beliefs import belief_of, shrinkage_of, smoothing_of
from .doubts import counted_twice, doubt_of, firmness_of
from .priors import Prior
from .smooth_prior import SmoothPrior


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

    #: By name, the `variances` along each mapped axis.
    mapped: dict[str, Array] = field(default_factory=dict)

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
            mapped={name: each[:, components] for name, each in self.mapped.items()},
        )

    def revised(
        self, objective: Objective, x: Array, learn: bool, everywhere: bool = True
    ) -> tuple["Posterior", list[Shrinkage]]:
        """Return the posterior at a point, and the penalty that it puts on the means.

        With `learn`, the priors are revised first. Unless `everywhere`, only those of
        smooth slots are, and only they have a penalty.
        """
        slots, terms = objective.split(x), objective.terms
        heats = np.array([term.weight for term in terms]) * self.noise
        seen = [objective.seen(index, slots) for index in range(len(terms))]
        squares = [[rows * rows for rows in each] for each in seen]
        sharp = [
            [term.weight * each for each in term.diagonals(*both)]
            for term, *both in zip(terms, seen, squares, strict=True)
        ]
        penalized = [everywhere or s in objective.courses for s in range(len(slots))]
        beliefs = [
            belief_of(objective, slot, *own, sharp, heats, learn and penalized[slot])
            for slot, own in enumerate(zip(slots, self.priors, self.blur, strict=True))
        ]
        variances = [each.spread.variances / each.heat for each in beliefs]
        mapped = {name: v for each in beliefs for name, v in each.mapped.items()}
        doubts = []
        for index, term in enumerate(terms):
            own = [variances[slot] for slot in objective.all_slots[index]]
            for axis, each in term.maps.items():
                own[axis] = mapped[each.axis_name]
            given = seen[index], squares[index], own, sharp[index], heats[index]
            doubts.append(doubt_of(term, *given))
        del seen, squares
        firmness = firmness_of(objective, beliefs, heats)

        bills = np.array([each.dofs.sum() / 2 for each in doubts])
        costs = np.array([each.by_component / 2 for each in doubts])
        blur, shrinkage = [], []
        for slot, belief in enumerate(beliefs):
            users, wide = objective.users[slot], slot < objective.n_wide
            using = [index for index, _ in users]
            divergence = belief.prior.divergence(slots[slot], belief.spread)
            divergence *= slot not in objective.fixed
            held = np.vstack(belief.held) + 1e-200
            divided = held / held.sum(axis=0) * divergence
            np.add.at(bills, using, divided.sum(axis=1))
            np.add.at(costs, using, divided * wide)
            ridges = [doubts[index].ridges[place] for index, place in users]
            blur.append(total(ridges) / belief.heat)
            firm = firmness[using] if wide else np.ones((len(using), 1))
            if slot in objective.fixed or not penalized[slot]:
                shrinkage.append(Shrinkage.none(slots[slot]))
                continue
            penalty = shrinkage_of(belief, heats[using], firm, ridges)
            if isinstance(belief.prior, SmoothPrior):
                penalty = smoothing_of(
                    penalty, belief.prior, belief, slots[slot], wide, everywhere
                )
            shrinkage.append(penalty)
        priors, dofs = [b.prior for b in beliefs], [each.dofs for each in doubts]
        twice = counted_twice(objective, slots, beliefs)
        for by_slice, excess in zip(dofs, twice, strict=True):
            by_slice *= max(1 - excess / (by_slice.sum() or 1), 0)
        parts = priors, variances, blur, self.noise, dofs, bills, costs, firmness
        return Posterior(*parts, mapped), shrinkage
