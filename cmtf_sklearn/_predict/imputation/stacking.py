"""How far to trust each predictor in each kind of hole, and how large errors are."""

from typing import TypedDict

import numpy as np
from scipy.optimize import nnls
from scipy.stats import norm

from ..._utils.algebra import TINY
from ..._utils.support import Array
from . import holes
from .predictors import Guesses, Statistics

# Before any entry is held out, a weight is known to about this.
_PRIOR_DEVIATION = 0.3
# The entries of a slice or a block err together, so at most this many of each count.
_INDEPENDENT = 10
# Errors are not normal, so standard deviations are set to cover this share of them.
_COVERAGE = 0.9
#: So many of them reach that far.
WIDTH = float(norm.ppf((1 + _COVERAGE) / 2))
_FEWEST = 10
# A feature's errors count those of its block as so many of its own.
_PSEUDO_ERRORS = 5
# The mean absolute value of a standard normal error.
_NORMAL_SIZE = np.sqrt(2 / np.pi)


class Stack(TypedDict):
    """Each array has a row for each kind of hole."""

    weights: Array
    #: The errors' variance over `Guesses.scales`, at the `support` that was usual.
    inflation: Array
    support: Array
    #: The share of the variance that is left there.
    unexplained: Array
    #: The mean leverage of the samples that lost the whole block.
    leverage: float
    #: For each of a sample's cells, what the deviation of a lone hole is multiplied by.
    by_feature: Array | None


def fit_stack(
    found: Guesses, truth: Array, X: Array, known: Statistics, is_joint: bool
) -> Stack:
    """Return the stack that suits the held-out entries of a block.

    If the first guesses are those of a joint Gaussian, they are trusted beforehand.
    """
    count, seen = 2 * X.ndim, ~np.isnan(X)
    usual = _inflation(((X - known["means"]) / np.sqrt(known["variances"]))[seen])
    if is_joint and len(truth) >= _FEWEST:  # its variances suit every kind of hole
        usual = _inflation((truth - found.means) / np.sqrt(found.scales))
    prior = _prior_weights(count, list(known["covariances"]))
    stack = Stack(
        weights=np.zeros((count, prior.shape[1] + 1)) if is_joint else prior,
        inflation=np.full(count, usual),
        support=np.ones(count),
        unexplained=np.full(count, 0.9),
        leverage=np.inf,
        by_feature=None,
    )
    for kind in np.flatnonzero(np.bincount(found.kinds, minlength=count) >= _FEWEST):
        some = Guesses(*(each[found.kinds == kind] for each in found))
        targets = truth[found.kinds == kind] - some.means
        together = X[0].size / (1 if kind == holes.BLOCK else X.shape[kind // 2])
        repeats = 1 if kind == holes.CELL else max(together / _INDEPENDENT, 1)
        weights = _weights(some.predictors, targets, stack["weights"][kind], repeats)
        errors = targets - some.predictors @ weights
        unexplained = errors @ errors / (targets @ targets or 1)
        stack["weights"][kind], stack["support"][kind] = weights, some.support.mean()
        stack["unexplained"][kind] = np.clip(unexplained, 1e-3, 0.9)
        if kind == holes.BLOCK:
            # So few samples lose a whole block that the others tell more of its tails.
            stack["inflation"][kind] *= max(unexplained, 1e-12)
            stack["leverage"] = float(some.leverages.mean())
        else:
            stack["inflation"][kind] *= _inflation(errors / deviations(stack, some))
    cells = Guesses(*(each[found.kinds == holes.CELL] for each in found))
    if len(cells.kinds) >= _FEWEST:
        sizes = abs(standardized_errors(stack, cells, truth[found.kinds == holes.CELL]))
        stack["by_feature"] = _by_feature(sizes, cells.features, X[0].size)
    return stack


def _by_feature(sizes: Array, features: Array, n_features: int) -> Array:
    """Return each feature's scale, from the sizes of its standardized errors."""
    counts = np.bincount(features, minlength=n_features) + _PSEUDO_ERRORS
    sums = np.bincount(features, sizes, n_features) + _PSEUDO_ERRORS * _NORMAL_SIZE
    # The level comes from each error against the scale that the others give.
    without_it = (sums[features] - sizes).clip(_NORMAL_SIZE) / (counts[features] - 1)
    return sums / counts * np.sqrt(_inflation(sizes / without_it))


def _inflation(standardized: Array) -> float:
    """Return the variance of the normal errors whose interval would cover as many."""
    reach = np.quantile(abs(standardized), _COVERAGE)
    return float(reach / WIDTH) ** 2 + 1e-12


def _prior_weights(count: int, axes: list[int]) -> Array:
    """Trust the model for cells and blocks, and kriging along its axis for a slice."""
    weights = np.zeros((count, 1 + 2 * len(axes)))
    weights[:, 0] = 1
    for number, axis in enumerate(axes):
        weights[2 * axis : 2 * axis + 2] = np.arange(weights.shape[1]) == 1 + 2 * number
    return weights


def _weights(predictors: Array, targets: Array, prior: Array, repeats: float) -> Array:
    """Return nonnegative least-squares weights, drawn to a prior as far as they err."""
    triangle = np.asarray(np.linalg.qr(np.c_[predictors, targets], mode="r"))
    design, wanted = triangle[:, :-1], triangle[:, -1]
    error = nnls(design, wanted)[1] + 1e-9 * np.linalg.norm(wanted) + TINY
    ridge = error * np.sqrt(repeats / len(targets)) / _PRIOR_DEVIATION
    stacked = np.vstack([design / ridge, np.eye(len(prior))])
    return nnls(stacked, np.append(wanted / ridge, prior))[0]


def predictions(stack: Stack, found: Guesses) -> Array:
    """Return the stacked prediction of each hole."""
    return found.means + np.sum(
        found.predictors * stack["weights"][found.kinds], axis=1
    )


def standardized_errors(stack: Stack, found: Guesses, truth: Array) -> Array:
    """Return the errors of the predictions, over their standard deviations."""
    return (truth - predictions(stack, found)) / deviations(stack, found)


def deviations(stack: Stack, found: Guesses) -> Array:
    """Return the standard deviation of each hole's error.

    As a sample's support falls from the usual to none, so does what is explained. It
    also falls as the leverage rises above the usual.
    """
    lack = 1 - found.support / (stack["support"][found.kinds] + TINY)
    unexplained = stack["unexplained"][found.kinds]
    beyond = np.maximum((1 + found.leverages) / (1 + stack["leverage"]), 1)
    widening = np.minimum(beyond * unexplained ** -lack.clip(-1), 1 / unexplained)
    deviations = np.sqrt(found.scales * stack["inflation"][found.kinds] * widening)
    if (scales := stack["by_feature"]) is not None:
        deviations *= np.where(found.kinds == holes.CELL, scales[found.features], 1)
    return deviations
