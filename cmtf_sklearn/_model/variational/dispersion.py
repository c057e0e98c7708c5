"""The dispersion of each feature of a block of negative binomial counts.

The code holds its inverse, *theta*: a count of mean `m` has the variance
``m + m ** 2 / theta``.
"""

from dataclasses import replace

import numpy as np

from ..._blocks.base import Factors
from ..._blocks.losses import NegativeBinomial
from ..._utils.algebra import TINY
from ..._utils.support import Array
from ..objective.term import Term

# The logs of the thetas scatter about the block's with a variance of one. Their range
# ends where the counts are as good as Poisson.
_LOG_RANGE = -5.0, 14.0
# Newton's steps on the logs are clipped to one, and end when they are this small.
_SMALL_STEP, _MAX_STEPS = 0.3, 8


def with_dispersions(term: Term, model: Factors, dofs: Array) -> Term:
    """Return a term with the likeliest thetas, given each feature's fitted `dofs`."""
    axis, score = term.design.axis, NegativeBinomial.theta_score
    counts = (term.block.mean_weight or 1.0) * term.block.row_counts[axis]
    for _ in range(_MAX_STEPS):
        logs = np.log(_thetas(term))
        slopes = term.cells.row_sums(axis, score, model)
        information = term.cells.row_sums(axis, lambda *at: score(*at) ** 2, model)
        # Fitted parameters hide some of the dispersion (the Cox-Reid adjustment).
        slopes -= dofs / 2 * np.sqrt(2 * information / (counts + TINY)).clip(0, 1)
        # The features of a block with no feature axis count as one.
        pooling = 1e12 if term.design.feature_axis is None else 1.0
        # Each log moves to the mean of its own Newton target and the block's mean log,
        # weighted by its information and by `pooling`.
        gains = 1 / (information + pooling)
        targets = (information * logs + slopes) * gains
        mean = targets.sum() / (information @ gains + TINY)
        steps = (targets + pooling * gains * mean - logs).clip(-1, 1)
        term = _with_thetas(term, np.exp((logs + steps).clip(*_LOG_RANGE)))
        if abs(np.log(_thetas(term)) - logs).mean() < _SMALL_STEP:
            break
    return term


def _thetas(term: Term) -> Array:
    return np.asarray(term.design.thetas)


def _with_thetas(term: Term, thetas: Array) -> Term:
    """Bring the energy along, since the typical curvature is 1 / (1/m + 1/theta)."""
    squares = term.scale**2 * term.block.density * (term.block.mean_weight or 1.0)
    change = 1 / np.median(thetas) - 1 / np.median(_thetas(term))
    energy = term.energy / (1 + term.energy * change / (squares or 1))
    return replace(term, design=replace(term.design, thetas=thetas), energy=energy)


def log_normalizer(term: Term) -> float:
    """Return the part of the log-likelihood that the thetas have outside the loss."""
    scatter = np.log(_thetas(term)).var() * len(_thetas(term))
    return term.cells.total(NegativeBinomial.saturated) - scatter / 2
