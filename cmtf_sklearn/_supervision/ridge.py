"""Ridge regressions whose penalties and weights in an average set themselves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.support import Array

# The penalties that are tried, as multiples of the samples' mean squared norm.
_PENALTIES = np.logspace(3, -7, 41)
# Averaging by likelihood would all but pick one. Samples count a quarter instead.
_TEMPERING = 0.25


class Ridge(NamedTuple):
    """A regression of centred targets. Each array has a column for each target."""

    slopes: Array
    intercepts: Array
    #: Each sample's prediction from the others, less their mean.
    left_out: Array
    errors: Array


def fit_ridge(X: Array, Y: Array) -> Ridge:
    """Return the regression with each target's least leave-one-out error."""
    # RidgeCV does the same, but gives either those errors or those predictions.
    count, means = len(X), X.mean(axis=0)
    X = X - means
    if X.shape[1] < count:
        basis, roots, _ = np.linalg.svd(X, full_matrices=False)
        values = roots**2
    else:
        values, basis = np.linalg.eigh(X @ X.T)
    values, projected = values.clip(0), basis.T @ Y
    penalties = _PENALTIES * (values.sum() / count or 1)
    shares = values / (values + penalties[:, None])
    leverages = np.minimum(shares @ (basis**2).T + 1 / count, 1 - 1e-9)
    residuals = (Y - basis @ (shares[:, :, None] * projected)) / (
        1 - leverages[:, :, None]
    )
    errors = np.mean(residuals**2, axis=1)
    best = errors.argmin(axis=0)
    slopes = X.T @ (basis @ (projected / (values[:, None] + penalties[best])))
    left_out = Y - residuals[best, :, np.arange(len(best))].T + Y / (count - 1)
    return Ridge(slopes, -means @ slopes, left_out, errors.min(axis=0))


def averaged(ridges: Sequence[Ridge]) -> tuple[list[Array], Array, Array]:
    """Return each one's weighted slopes, and their joint intercepts and `left_out`."""
    errors = np.array([each.errors for each in ridges]) + 1e-100
    weights = (errors.min(axis=0) / errors) ** (
        _TEMPERING * len(ridges[0].left_out) / 2
    )
    pairs = list(zip(weights / weights.sum(axis=0), ridges, strict=True))
    return (
        [weight * each.slopes for weight, each in pairs],
        np.sum([weight * each.intercepts for weight, each in pairs], axis=0),
        np.sum([weight * each.left_out for weight, each in pairs], axis=0),
    )
