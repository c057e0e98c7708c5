"""The posterior of one slot, and the penalty on its means that follows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._utils.algebra import column_means, column_sums, total
from ..._utils.support import Array
from ..objective.maps import Map
from ..objective.shrinkage import Shrinkage, mixed_temperature, prior_pull
from ..objective.smoothing import Smoothing
from .mapped_rows import shared_out
from .priors import Marginals, Prior
from .smooth_prior import SmoothPrior


@dataclass(frozen=True)
class Posterior:
    """Lists have an item for each use of the slot by a block."""

    prior: Prior
    marginals: Marginals
    #: The weighted curvature along each entry, at the means of the other slots.
    curvatures: list[Array]
    #: That of each entry: the mean of its blocks' temperatures.
    temperature: Array
    #: The variances of what each block sees, at a temperature of one.
    seen_variances: list[Array]
    #: That of each column from its prior.
    kl_divergence: Array

    @classmethod
    def of(
        cls,
        rows: Array,
        prior: Prior,
        curvatures: Sequence[Array],
        ridge: Array,
        maps: Sequence[Map | None],
        temperatures: Array,
        learn: bool,
    ) -> "Posterior":
        """Return it, given the curvature along what each block sees through its map.

        `ridge` is the information that the other slots' variances added last time.
        """
        own = [
            m.pull_back(c, 2) if m else c for m, c in zip(maps, curvatures, strict=True)
        ]
        # No row is cooler than its column, or rows that only a cool block holds would
        # bend any component to it. Users with no rating lose a fifth without this.
        temperature = np.maximum(
            mixed_temperature(own, temperatures),
            mixed_temperature(_average_rows(own), temperatures),
        )
        whole, level = total(own), column_means(temperature)
        information = whole / temperature + ridge
        of_sums, log_det = {}, np.zeros(rows.shape[1])
        if isinstance(prior, SmoothPrior):  # the rows within a sum move together
            prior = prior.at_given_strength(information)
        elif any(maps):
            for use, each in ((n, each) for n, each in enumerate(maps) if each):
                given = curvatures[use] / level, whole / level, prior.precision
                shares = shared_out(each, *given)
                own[use] = shares.information * level
                of_sums[use] = shares.variances / level
                log_det += shares.log_det
            information *= total(own) / (whole + 1e-200)
        prior = prior.updated(rows, information) if learn else prior
        marginals = prior.marginals(information)
        variances = marginals.variances / temperature
        seen = [each.variances(variances) if each else variances for each in maps]
        seen = [of_sums.get(use, each) for use, each in enumerate(seen)]
        divergence = prior.kl_divergence(rows, marginals) + log_det / 2
        return cls(prior, marginals, own, temperature, seen, divergence)

    @classmethod
    def certain(cls, prior: Prior, n_uses: int) -> "Posterior":
        """Return that of known loadings."""
        zeros = np.zeros((1, len(prior.precision)))
        marginals = Marginals(zeros, zeros[0] + prior.length, zeros[0], zeros[0])
        return cls(prior, marginals, [], np.ones((1, 1)), [zeros] * n_uses, zeros[0])

    def shrinkage(
        self,
        temperatures: Array,
        cooling: Array | None,
        ridges: Sequence[Array],
        about_mean: Sequence[bool],
    ) -> Shrinkage:
        """Return the penalty, given each use's temperature, `cooling` and ridge.

        The ridge of a use that is `about_mean` draws rows to their mean, not to zero.
        """
        cooling = np.ones((len(ridges), 1)) if cooling is None else cooling
        prior, curvatures = self.prior, self.curvatures
        given = temperatures, cooling, prior.precision, total(curvatures)
        pull = prior_pull(curvatures, *given)
        if len(curvatures) > 1:
            pull = np.maximum(pull, prior_pull(_average_rows(curvatures), *given))
        mean_pull = column_means(pull) * (prior.mean_precision / prior.precision)
        ridge = np.zeros((1, len(mean_pull)))
        for share, each, is_about_mean in zip(cooling, ridges, about_mean, strict=True):
            if is_about_mean:
                pull = pull + share * each
            else:
                ridge = ridge + share * each
        return Shrinkage(prior.length, pull, ridge, mean_pull)

    def smoothing(
        self, plain: Shrinkage, rows: Array, is_factor: bool, shrinks: bool
    ) -> Shrinkage:
        """Add any roughness to a penalty. `shrinks` says if other slots have priors."""
        if not isinstance(prior := self.prior, SmoothPrior):
            return plain
        roughness, strength = prior.smoothness
        curvature, size_weights = total(self.curvatures), None
        stiffness = plain.averages[0] * prior.stiffness / prior.precision
        if strength is not None:
            stiffness = strength * column_means(curvature)
        if is_factor and (strength is not None or not shrinks):
            size_weights = curvature / (column_sums(curvature * rows**2) + 1e-200)
        parts = plain.length, plain.pull, plain.ridge * shrinks, plain.mean_pull
        return Smoothing(*parts, roughness, stiffness, size_weights, not shrinks)


def _average_rows(curvatures: Sequence[Array]) -> list[Array]:
    return [column_means(each)[None] for each in curvatures]
