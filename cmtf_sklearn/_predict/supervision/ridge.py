"""Ridge regressions whose penalties and weights in an average set themselves."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._utils.algebra import TINY
from ..._utils.support import Array
from .folds import deal

# The penalties that are tried, as multiples of the samples' mean squared norm.
_PENALTIES = np.logspace(3, -7, 41)
#: Averaging by likelihood would all but pick one. Samples count a quarter instead.
TEMPERING = 0.25
_N_FOLDS = 10
# From one penalty, or one for each target, to the held-out predictions. Taking the
# penalties in turn keeps the memory at a few times that of the targets.
_Predictor: TypeAlias = Callable[[Array], Array]


class Ridge(NamedTuple):
    """A regression of centred targets. Each array has a column for each target."""

    slopes: Array
    #: Each sample's prediction from the others, less their mean.
    left_out: Array
    errors: Array


def fit_ridge(X: Array, Y: Array, groups: Array | None = None) -> Ridge:
    """Return the regression on centred X with each target's least held-out error.

    Each sample is left out in turn, or else the `groups` are, in folds.
    """
    # RidgeCV does the same, but gives either those errors or those predictions.
    basis, values = _principal_axes(X)
    penalties = _PENALTIES * (values.sum() / len(X) or 1)
    if groups is None:
        predict, means = _leave_one_out(basis, values, Y)
    else:
        predict, means = _leave_groups_out(basis * values**0.5, Y, groups)
    errors = np.array([np.mean((Y - predict(each)) ** 2, axis=0) for each in penalties])
    best = penalties[errors.argmin(axis=0)]
    slopes = X.T @ (basis @ (basis.T @ Y / (values[:, None] + best)))
    return Ridge(slopes, predict(best) - means, errors.min(axis=0))


def _principal_axes(X: Array) -> tuple[Array, Array]:
    """Return the eigenvectors of ``X @ X.T`` that can matter, and their eigenvalues."""
    if X.shape[1] < len(X):
        basis, roots, _ = np.linalg.svd(X, full_matrices=False)
        return basis, roots**2
    values, basis = np.linalg.eigh(X @ X.T)
    return basis, values.clip(0)


def _leave_one_out(basis: Array, values: Array, Y: Array) -> tuple[_Predictor, Array]:
    """Return what predicts each sample from the others, and the others' means."""
    squares, projected = basis**2, basis.T @ Y

    def predict(penalty: Array) -> Array:
        shares = values[:, None] / (values[:, None] + penalty)
        leverages = np.minimum(squares @ shares + 1 / len(Y), 1 - 1e-9)
        return Y - (Y - basis @ (shares * projected)) / (1 - leverages)

    return predict, -Y / (len(Y) - 1)


def _leave_groups_out(X: Array, Y: Array, groups: Array) -> tuple[_Predictor, Array]:
    """Return the same as `_leave_one_out`, from folds of whole groups."""
    folds, means = [], np.empty_like(Y)
    for test in deal(Y @ np.arange(1, Y.shape[1] + 1), groups, _N_FOLDS):
        centred = X - X[~test].mean(axis=0)
        means[test] = mean = Y[~test].mean(axis=0)
        basis, values = _principal_axes(centred[~test])
        products = centred[test] @ (centred[~test].T @ basis)
        folds.append((test, products, basis.T @ (Y[~test] - mean), values[:, None]))

    def predict(penalty: Array) -> Array:
        predicted = means.copy()
        for test, products, projected, values in folds:
            predicted[test] += products @ (projected / (values + penalty))
        return predicted

    return predict, means


def ridge_weights(ridges: Sequence[Ridge], n_independent: int) -> Array:
    """Return each one's weight in their average, for each target."""
    errors = np.array([each.errors for each in ridges]) + TINY
    weights = (errors.min(axis=0) / errors) ** (TEMPERING * n_independent / 2)
    return weights / weights.sum(axis=0)
