"""A block's noise level, and the weights and the likelihood that follow from it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._blocks.base import Factors
from ..._blocks.losses import QUIETEST, Misfit
from ..._utils.support import Array
from ..objective.term import Term
from .dispersion import log_normalizer

# A feature's noise level counts the block's as so many entries of its own.
_PSEUDO_ENTRIES = 10


class Noise(NamedTuple):
    """What one round of updates has found of a block's noise."""

    variance: float
    #: The degrees of freedom of each slice, as in `ModelVariance.by_slice`.
    dofs: Array

    @classmethod
    def unknown(cls) -> "Noise":
        """Return what is assumed before the first round."""
        return cls(1.0, np.zeros(1))

    @property
    def dof(self) -> float:
        """How many parameters the block determines."""
        return float(self.dofs.sum())


def estimate_noise(
    term: Term, model: list[Array], loss: float, before: Noise
) -> tuple[Term, float]:
    """Return a block's noise variance, and its term with a loss to match."""
    if term.energy == 0:
        return term, 1.0
    misfit = Misfit(
        block=term.data,
        model=model,
        loss=term.loss_of_residuals(model, loss),
        mean_square=term.energy / term.block.n_observed,
        dof=before.dof,
        last_variance=before.variance,
    )
    suited, variance = term.loss.estimate_noise(misfit)
    return term if suited is term.loss else replace(term, loss=suited), variance


def with_feature_noise(
    term: Term, model: Factors, dofs: Array, noise: float
) -> tuple[Term, float]:
    """Return a term whitened to one noise level along its axis, and that level."""
    design, loss = term.design, term.loss
    if term.energy == 0 or loss.link or design.feature_axis is None:
        return term, noise
    axis, counts = design.axis, term.block.row_counts[design.axis]
    squares = term.cells.row_sums(axis, loss.squared_residual, model)
    squares += dofs * noise + counts * QUIETEST * term.energy / counts.sum()
    if design.whitening is not None:
        squares /= design.whitening**2
    # The median entry's. A mean would reward a component that hides one noisy feature.
    variances = squares / counts.clip(1)
    order = np.argsort(variances)
    middle = np.searchsorted(counts[order].cumsum(), counts.sum() / 2)
    pooled = variances[order[middle]]
    precisions = (counts + _PSEUDO_ENTRIES) / (squares + _PSEUDO_ENTRIES * pooled)
    level = float(1 / precisions.mean())
    loss = loss.rescaled(math.sqrt(level / noise))
    design = replace(design, whitening=np.sqrt(precisions * level))
    return replace(term, design=design, loss=loss), level


def noise_weight(term: Term, noise: float, dof: float) -> float:
    """Return the inverse of a block's noise variance."""
    if term.energy == 0:
        return term.weight
    count = term.block.n_observed
    spare = max(count - dof, 0.0)
    # A tenth of an entry of pure noise keeps an exact fit from taking over.
    return (spare + 0.1) / (spare * noise + 0.1 * term.energy / count)


def log_likelihood(term: Term, loss: float, noise: float, dof: float) -> float:
    """Return that of a block at the posterior's means, up to a constant."""
    count = term.block.n_observed
    total = term.loss.log_likelihood(loss, count=count, dof=dof, variance=noise)
    if (whitening := term.design.whitening) is not None:
        total += float(term.block.row_counts[term.design.axis] @ np.log(whitening))
    return total if term.design.thetas is None else total + log_normalizer(term)
