"""How far to trust each predictor in each kind of hole, and how large errors are."""

from typing import TypedDict

import numpy as np
from scipy.optimize import nnls
from scipy.stats import norm

from .._core.support import Array
from . import holes
from .predictors import Guesses, Statistics

# Before any entry is held out, a weight is known to about this.
_PRIOR_DEVIATION = 0.3
# The entries of a slice or a block err together, so at most this many of each count.
_INDEPENDENT = 10
# Errors are not normal, so standard deviations are set to cover this share of them.
_COVERAGE = 0.9
_FEWEST = 10


class Stack(TypedDict):
    """Each array has a row for each kind of hole."""

    weights: Array
    #: The errors' variance over `Guesses.scales`, at the `support` that was usual.
    inflation: Array
    support: Array
    #: The share of the variance that is left there.
    unexplained: Array


def fit_stack(found: Guesses, truth: Array, X: Array, known: Statistics) -> Stack:
    """Return the stack that suits the held-out entries of a block."""
    count, seen = 2 * X.ndim, ~np.isnan(X)
    of_means = _inflation(((X - known["means"]) / np.sqrt(known["variances"]))[seen])
    stack = Stack(
        weights=_prior_weights(count, list(known["covariances"])),
        inflation=np.full(count, of_means),
        support=np.ones(count),
        unexplained=np.full(count, 0.9),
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
        # So few samples lose a whole block that all the others tell more of its tails.
        stack["inflation"][kind] *= (
            unexplained
            if kind == holes.BLOCK
            else _inflation(errors / deviations(stack, some))
        )
    return stack


def _inflation(standardized: Array) -> float:
    """Return the variance of the normal errors whose interval would cover as many."""
    reach = np.quantile(abs(standardized), _COVERAGE)
    return float(reach / norm.ppf((1 + _COVERAGE) / 2)) ** 2 + 1e-12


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
    error = nnls(design, wanted)[1] + 1e-9 * np.linalg.norm(wanted) + 1e-100
    ridge = error * np.sqrt(repeats / len(targets)) / _PRIOR_DEVIATION
    stacked = np.vstack([design / ridge, np.eye(len(prior))])
    return nnls(stacked, np.append(wanted / ridge, prior))[0]


def predictions(stack: Stack, found: Guesses) -> Array:
    """Return the stacked prediction of each hole."""
    return found.means + np.sum(
        found.predictors * stack["weights"][found.kinds], axis=1
    )


def deviations(stack: Stack, found: Guesses) -> Array:
    """Return the standard deviation of each hole's error.

    As a sample's support falls from the usual to none, so does what is explained.
    """
    lack = 1 - found.support / (stack["support"][found.kinds] + 1e-100)
    widening = stack["unexplained"][found.kinds] ** -lack.clip(-1)
    return np.sqrt(found.scales * stack["inflation"][found.kinds] * widening)
