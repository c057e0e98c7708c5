"""A block's noise level, and the likelihood that follows from it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._blocks.losses import Misfit
from ..._utils.support import Array
from ..objective.term import Term
from .dispersion import log_normalizer
from .inflation import variance_inflation

# A floor is at most this share of a block's variation. It is enough for narrow tables.
_HIGHEST_FLOOR = 0.05


class Noise(NamedTuple):
    """What one round of updates has found of a block's noise."""

    #: That of the residuals, and the `variance_inflation` that it is multiplied by.
    residual_variance: float
    inflation: float
    #: The degrees of freedom of each slice, and the leverages, as in `ModelVariance`.
    dofs: Array
    leverages: Array | None
    #: The same as `dofs`, for each axis that is whitened.
    by_axis: Mapping[int, Array] = {}

    @classmethod
    def unknown(cls, leverages: Array | None = None) -> "Noise":
        """Return what is assumed before the first round."""
        return cls(1.0, 1.0, np.zeros(1), leverages)

    @property
    def variance(self) -> float:
        """The noise variance that the fit goes by."""
        return self.inflation * self.residual_variance

    @property
    def dof(self) -> float:
        """How many parameters the block determines."""
        return float(self.dofs.sum())


def estimate_noise(
    term: Term, model: list[Array], loss: float, before: Noise
) -> tuple[Term, Noise]:
    """Return a term whose loss suits its residuals, and its noise as they show it."""
    if term.energy == 0:
        return term, before._replace(residual_variance=1.0)
    inflation = variance_inflation(term, model, before.leverages, before.dof)
    misfit = Misfit(
        block=term.data,
        model=model,
        loss=term.loss_of_residuals(model, loss),
        mean_square=term.energy / term.block.n_observed,
        dof=inflation * before.dof,  # each parameter has fitted the inflated variance
        last_variance=before.residual_variance,
    )
    suited, variance = term.loss.estimate_noise(misfit)
    if suited is not term.loss:
        term = replace(term, loss=suited)
    return term, before._replace(residual_variance=variance, inflation=inflation)


def noise_floors(
    terms: Sequence[Term], noise: Sequence[Noise], *, sets_weights: bool
) -> list[float]:
    """Return the least residual variance of each block.

    A constant or redundant column can be fitted exactly, and then seems to prove that
    its whole block has no noise. The floor follows the noisiest block, so it vanishes
    if all the data is exact.
    """
    unexplained = max(
        min(each.residual_variance * term.block.n_observed / (term.energy or np.inf), 1)
        for term, each in zip(terms, noise, strict=True)
    )
    pairs = list(zip(terms, noise, strict=True))
    hottest = max(
        t.weight * each.residual_variance * bool(t.energy) for t, each in pairs
    )
    floors = []
    for term, each in pairs:
        count = term.block.n_observed
        floor = term.variation * unexplained / (count + 1)  # one entry of that block
        if not sets_weights:
            # As far as it is fitted, a block is no cooler than the others. Its holes
            # would otherwise be filled from their noise, with next to no shrinkage.
            level = min(hottest / term.weight, _HIGHEST_FLOOR * term.variation)
            floor = max(floor, level * min(each.dof / count, 1))
        floors.append(floor)
    return floors


def log_likelihood(term: Term, loss: float, noise: Noise) -> float:
    """Return that of a block at the posterior's means, up to a constant."""
    count = term.block.n_observed
    total = term.loss.log_likelihood(
        loss,
        count=count,
        dof=noise.inflation * noise.dof,
        variance=noise.residual_variance,
    )
    for axis, whitening in term.design.whitening.items():
        total += float(term.block.row_counts[axis] @ np.log(whitening))
    return total if term.design.thetas is None else total + log_normalizer(term)
