"""The posterior of one variable, and the penalty on its means that follows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..._utils.algebra import TINY, column_means, column_sums, total
from ..._utils.support import Array
from ..objective.priors import Marginals, Prior
from ..objective.shrinkage import Say, Shrinkage, mixed_temperature, prior_pull
from ..objective.smooth_prior import SmoothPrior
from ..objective.smoothing import Smoothing
from ..objective.variables import Use, Variable
from .mapped_rows import through_sums


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """A Gaussian for each entry of a variable, whose mean is the entry's value."""

    variable: Variable
    #: The prior, as it has been updated.
    prior: Prior
    marginals: Marginals
    #: For each use, the weighted curvature along each entry.
    curvatures: list[Array]
    #: That of each entry: the mean of its blocks' temperatures.
    temperature: Array
    #: The variances of what each use sees, at a temperature of one.
    seen_variances: dict[Use, Array]
    #: That of each column from its prior.
    kl_divergence: Array

    @classmethod
    def of(
        cls,
        variable: Variable,
        rows: Array,
        *,
        curvatures: Mapping[Use, Array],
        temperatures: Array,
        learn: bool,
    ) -> "Posterior":
        """Return it, given each term's temperature and weighted `Term.diagonals`.

        Only with `learn` is the prior updated.
        """
        prior, uses = variable.current_prior, variable.uses
        own = [use.curvature(curvatures[use]) for use in uses]
        temperatures = temperatures[[use.term for use in uses]]
        # No row is cooler than its column, or rows that only a cool block holds would
        # bend any component to it. Users with no rating lose a fifth without this.
        temperature = np.maximum(
            mixed_temperature(own, temperatures),
            mixed_temperature([_average_row(each) for each in own], temperatures),
        )
        curvature = total(own)
        information = curvature / temperature + variable.added_information
        of_sums, log_det = {}, np.zeros(rows.shape[1])
        if isinstance(prior, SmoothPrior):  # the rows within a sum move together
            prior = prior.at_given_strength(information)
        elif variable.is_mapped:
            level = column_means(temperature)
            on_sums = {use: curvatures[use] / level for use in uses}
            for use, shares in through_sums(on_sums, curvature / level, prior):
                own[uses.index(use)] = shares.information * level
                of_sums[use] = shares.variances / level
                log_det += shares.log_det
            information *= total(own) / (curvature + TINY)
        if learn:
            prior = prior.updated(rows, information)
        marginals = prior.marginals(information)
        kl_divergence = prior.kl_divergence(rows, marginals) + log_det / 2
        if count := variable.constraint.n_known:  # these columns are `certain`
            is_free = np.arange(rows.shape[1]) >= count
            marginals = marginals._replace(
                variances=marginals.variances * is_free,
                dof=np.where(is_free, marginals.dof, prior.length),
            )
            of_sums = {use: each * is_free for use, each in of_sums.items()}
            kl_divergence *= is_free
        variances = marginals.variances / temperature
        return cls(
            variable=variable,
            prior=prior,
            marginals=marginals,
            curvatures=own,
            temperature=temperature,
            seen_variances={use: use.variances(variances) for use in uses} | of_sums,
            kl_divergence=kl_divergence,
        )

    @classmethod
    def certain(cls, variable: Variable) -> "Posterior":
        """Return that of known loadings."""
        prior = variable.current_prior
        zeros = np.zeros(len(prior.precision))
        return cls(
            variable=variable,
            prior=prior,
            marginals=Marginals(zeros[None], zeros + prior.length, zeros, zeros),
            curvatures=[],
            temperature=np.ones((1, 1)),
            seen_variances=dict.fromkeys(variable.uses, zeros[None]),
            kl_divergence=zeros,
        )

    def updated_variable(self, ridges: Mapping[Use, Array]) -> Variable:
        """Return the variable with this prior, and the information that ridges add."""
        added = total(ridges[use] for use in self.variable.uses) / self.temperature
        return replace(self.variable, prior=self.prior, added_information=added)

    def shrinkage(
        self, ridges: Mapping[Use, Array], *, temperatures: Array, cooling: Array
    ) -> Shrinkage:
        """Return the penalty, given each term's temperature and row of `cooling`."""
        prior, is_factor = self.prior, self.variable.is_factor
        says = [
            Say(
                curvature=curvature,
                ridge=ridges[use],
                temperature=temperatures[use.term],
                cooling=cooling[use.term] if is_factor else np.ones(1),
                about_mean=use.about_mean,
            )
            for use, curvature in zip(self.variable.uses, self.curvatures, strict=True)
        ]
        support = total(self.curvatures)
        pull = prior_pull(says, prior.precision, support)
        if len(says) > 1:  # here too, no row is cooler than its column
            averages = [
                say._replace(curvature=_average_row(say.curvature)) for say in says
            ]
            pull = np.maximum(pull, prior_pull(averages, prior.precision, support))
        mean_pull = column_means(pull) * (prior.mean_precision / prior.precision)
        return Shrinkage.of(says, length=prior.length, pull=pull, mean_pull=mean_pull)

    def smoothing(self, plain: Shrinkage, rows: Array, *, shrinks: bool) -> Shrinkage:
        """Add any roughness to a penalty. `shrinks` says if the others have priors."""
        if not isinstance(prior := self.prior, SmoothPrior):
            return plain
        roughness, strength = prior.smoothness
        curvature, size_weights = total(self.curvatures), None
        if strength is None:
            stiffness = plain.average_pull * prior.stiffness / prior.precision
        else:
            stiffness = strength * column_means(curvature)
        if self.variable.is_factor and (strength is not None or not shrinks):
            size_weights = curvature / (column_sums(curvature * rows**2) + TINY)
        return Smoothing(
            length=plain.length,
            pull=plain.pull,
            ridge=plain.ridge if shrinks else np.zeros_like(plain.ridge),
            mean_pull=plain.mean_pull,
            roughness=roughness,
            stiffness=stiffness,
            size_weights=size_weights,
            unbalanced_pull=not shrinks,
        )


def _average_row(rows: Array) -> Array:
    return column_means(rows)[None]
