"""A block's noise level, and what follows it: weights and Huber's threshold."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._blocks.base import Factors
from ..._blocks.losses import Huber
from ..._utils.support import Array
from ..objective.term import Term
from ..preparation.huber import CLIPPED_VARIANCE, THRESHOLD, huber_for
from .dispersion import log_normalizer

# Less noise than this share of the mean square is taken for rounding.
_QUIETEST = 1e-11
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
    """Return a block's noise variance, and its term with Huber's threshold to match.

    The variance is the mean expected squared residual, to which each fitted
    parameter adds one variance: ``count * variance = 2 * loss + dof * variance``.
    """
    count, dof = term.block.n_observed, before.dof
    if term.energy == 0:
        return term, 1.0
    mean_square = term.energy / count
    if isinstance(term.loss, Huber):
        weight = term.block.mean_weight or 1.0
        # If the threshold lagged, so would the bound, and a removal would look cheap.
        delta = huber_for(
            term.cells, model, dof=dof, guess=term.loss.delta, tol=1e-4
        ).delta
        delta = max(delta, 1e-3 * math.sqrt(mean_square / weight))
        return replace(term, loss=Huber(delta)), weight * (delta / THRESHOLD) ** 2
    loss = term.loss_of_residuals(model, loss)
    # Solving for the variance on both sides is faster, while enough entries are spare.
    dof = min(dof, count)
    solved = min(dof, 0.75 * count)
    variance = (2 * loss + (dof - solved) * before.variance) / (count - solved)
    if term.loss.link:
        least, most = term.loss.dispersion_range
        return term, min(max(variance, least), most)
    loudest = term.data.sum_of_squares / count
    return term, max(min(variance, loudest), _QUIETEST * mean_square)


def with_feature_noise(
    term: Term, model: Factors, dofs: Array, noise: float
) -> tuple[Term, float]:
    """Return a term whitened to one noise level along its axis, and that level."""
    design, loss = term.design, term.loss
    if term.energy == 0 or loss.link or design.feature_axis is None:
        return term, noise
    axis, counts = design.axis, term.block.row_counts[design.axis]
    squares = term.cells.row_sums(axis, lambda x, m: loss.derivative(x, m) ** 2, model)
    if isinstance(loss, Huber):
        squares /= CLIPPED_VARIANCE
    squares += dofs * noise + counts * _QUIETEST * term.energy / counts.sum()
    if design.whitening is not None:
        squares /= design.whitening**2
    # The median entry's. A mean would reward a component that hides one noisy feature.
    variances = squares / counts.clip(1)
    order = np.argsort(variances)
    middle = np.searchsorted(counts[order].cumsum(), counts.sum() / 2)
    pooled = variances[order[middle]]
    precisions = (counts + _PSEUDO_ENTRIES) / (squares + _PSEUDO_ENTRIES * pooled)
    level = float(1 / precisions.mean())
    if isinstance(loss, Huber):
        loss = Huber(loss.delta * math.sqrt(level / noise))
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
    """Return that of a block at the posterior's means, up to a constant.

    For the Huber loss it is that of the clipped residuals, which set the noise. The
    outliers would cost less the more noise there is, and so reward a bad fit.
    """
    count = term.block.n_observed
    is_clipped = isinstance(term.loss, Huber)
    misfit = max(count - dof, 0) / 2 if is_clipped else loss / noise
    total = -misfit - count / 2 * math.log(noise)
    if (whitening := term.design.whitening) is not None:
        total += float(term.block.row_counts[term.design.axis] @ np.log(whitening))
    return total if term.design.thetas is None else total + log_normalizer(term)
