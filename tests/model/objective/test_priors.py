"""The priors, against dense Gaussian algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cmtf_sklearn._model.objective.priors import Prior


def covariance(prior):
    return np.eye(prior.length) / prior.precision + 1 / prior.mean_precision


def posterior_of(prior, information, measured):
    spread = np.linalg.inv(np.linalg.inv(covariance(prior)) + np.diag(information))
    return spread @ (information * measured), spread


def test_marginals_and_divergence_are_those_of_the_gaussian_posterior():
    rng = np.random.default_rng(0)
    prior = Prior(7, np.array([2.0]), np.array([0.3]))
    information = 5 * rng.random(7)
    mean, full = posterior_of(prior, information, rng.normal(1, 1, 7))
    spread = prior.marginals(information[:, None])
    assert_allclose(spread.variances[:, 0], np.diag(full))
    ratio = np.linalg.solve(covariance(prior), full)
    distance = mean @ np.linalg.solve(covariance(prior), mean)
    expected = (np.trace(ratio) + distance - 7 - np.linalg.slogdet(ratio)[1]) / 2
    assert prior.kl_divergence(mean[:, None], spread) == pytest.approx(expected)


def test_updating_a_prior_maximises_the_marginal_likelihood():
    rng = np.random.default_rng(0)
    information = 0.2 + 5 * rng.random(40)
    measured = rng.normal(2, 1, 40) + rng.normal(0, information**-0.5)
    prior = Prior(40, np.full(1, 40.0), np.full(1, 40.0))
    for _ in range(60):
        mean, _ = posterior_of(prior, information, measured)
        prior = prior.updated(mean[:, None], information[:, None])

    def likelihood(a, b):
        other = Prior(40, a * prior.precision, b * prior.mean_precision)
        spread = covariance(other) + np.diag(1 / information)
        return stats.multivariate_normal(cov=spread).logpdf(measured)

    others = [(1.02, 1), (0.98, 1), (1, 1.02), (1, 0.98)]
    assert likelihood(1, 1) > max(likelihood(*each) for each in others)
