"""The chances of classes: from regressions on their flags, and from a logistic one."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax
from sklearn.linear_model import LogisticRegression

from ..._utils.support import Array
from .folds import deal

# The inverse penalties that are tried, for columns of about unit variance.
_INVERSE_PENALTIES = 0.01, 0.1, 1.0, 10.0, 100.0
_N_FOLDS = 5
# Classes that are separable converge slowly.
_MAX_ITER = 5000


class Logistic(NamedTuple):
    """A multinomial regression, with a column for each class."""

    slopes: Array
    intercepts: Array
    #: The log-likelihood of the samples' classes, each when it was held out.
    likelihood: float


def fit_logistic(
    X: Array, flags: Array, order: Array, groups: Array | None
) -> Logistic | None:
    """Return the regression of the best held-out likelihood, if folds can be made.

    Within a class, samples are dealt to the folds by their `order`, from -1 to 1.
    """
    # Not LogisticRegressionCV: these folds keep groups whole, and ignore the row order.
    classes, n_classes = flags.argmax(axis=1), flags.shape[1]
    likelihoods = np.zeros(len(_INVERSE_PENALTIES))
    for test in deal(3 * classes + order, groups, _N_FOLDS):
        if np.ptp(classes[~test]) == 0:
            return None
        model = LogisticRegression(warm_start=True, max_iter=_MAX_ITER, tol=1e-3)
        for number, inverse in enumerate(_INVERSE_PENALTIES):
            model.set_params(C=inverse).fit(X[~test], classes[~test])
            chances = np.sum(
                model.predict_proba(X[test]) * flags[test][:, model.classes_], axis=1
            )
            likelihoods[number] += np.log(chances + _least_chance(flags)).sum()
    best = _INVERSE_PENALTIES[likelihoods.argmax()]
    model = LogisticRegression(C=best, max_iter=_MAX_ITER).fit(X, classes)
    # For two classes it has only the second one's column, against zeros for the first.
    lacking = (n_classes - len(model.intercept_), 0)
    slopes, intercepts = (
        np.pad(model.coef_.T, [(0, 0), lacking]),
        np.pad(model.intercept_, lacking),
    )
    return Logistic(slopes, intercepts, float(likelihoods.max()))


def _least_chance(flags: Array) -> float:
    """Return what is added to a chance, so that no one sample decides a likelihood."""
    return 0.01 / len(flags)


def fit_softmax(left_out: Array, flags: Array) -> tuple[float, Array]:
    """Return the slope and the intercepts that turn predictions into log-chances.

    As in Platt's method, the flags are smoothed so that the slope stays finite.
    """
    counts, spread = flags.sum(axis=0), float(left_out.std()) or 1.0
    doubts = (flags @ (1 / (counts + 2)))[:, None]
    targets = flags * (1 - doubts) + (1 - flags) * doubts / (len(counts) - 1)
    given = left_out / spread

    def loss(x: Array) -> tuple[float, Array]:
        logs = log_softmax(x[0] * given + x[1:], axis=1)
        slopes = np.exp(logs) - targets
        return -np.sum(targets * logs), np.append(np.sum(slopes * given), slopes.sum(0))

    # The slope stays above zero, so that the chances always rank the samples.
    bounds = [(1e-3, None)] + [(None, None)] * len(counts)
    found = minimize(loss, np.append(1, np.log(counts)), jac=True, bounds=bounds).x
    return float(found[0]) / spread, found[1:]
