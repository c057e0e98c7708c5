"""One round of updates, against a dense implementation of docs/mathematics.md."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import RANK, problem

from cmtf_sklearn._model.variational.noise import Noise
from cmtf_sklearn._model.variational.updates import Updates
from cmtf_sklearn._model.variational.vague import with_vague_priors


class Dense:
    """Every cell's model and variance, from the variables' means and variances."""

    def __init__(self, data, objective):
        self.objective, self.blocks = objective, []
        for term in objective.terms:
            order = [data.modes[term.name].index(mode) for mode in term.modes]
            weights = data.masks[term.name] * data.weights[term.name]
            both = data.blocks[term.name], weights
            self.blocks.append([each.transpose(order) for each in both])

    def model(self, index, values, power=1):
        term = self.objective.terms[index]
        own, order = [use.variable for use in term.uses], len(term.modes)
        operands = [x for n in range(order) for x in (values[own[n]], [n, 9])]
        model = term.scale**power * np.einsum(*operands, range(order))
        parts = own[order:], term.offset_units, term.design.offset_shapes
        for number, unit, shape in zip(*parts, strict=True):
            model = model + unit**power * values[number].reshape(shape)
        return model

    def sums(self, x, variances):
        """Return each block's sum of squared residuals, and of the model's variance."""
        means, squares, moments = map(self.objective.split, (x, x**2, x**2 + variances))
        return np.transpose(
            [
                (
                    np.sum(W * (X - self.model(n, means)) ** 2),
                    np.sum(W * (self.model(n, moments, 2) - self.model(n, squares, 2))),
                )
                for n, (X, W) in enumerate(self.blocks)
            ]
        )

    def expected_loss(self, x, variances, noise):
        return np.sum(self.sums(x, variances) / noise) / 2


def derivatives(function, x, step=1e-4):
    """Return the first and second along each entry, which are exact for a parabola."""
    up, down = (
        np.array([function(x + h) for h in s * np.eye(x.size)]) for s in (step, -step)
    )
    return (up - down) / (2 * step), (up + down - 2 * function(x)) / step**2


@pytest.mark.parametrize("offsets", [None, "features", "modes"])
def test_a_round_is_that_of_the_textbook(offsets):
    data, objective, x = problem("scenario 2", True, offsets=offsets, weighted=True)
    x, dense = x / 2, Dense(data, objective)
    updates = Updates(shrinkage=True, block_noise=False)
    counts = np.array([np.count_nonzero(W) for _, W in dense.blocks])
    squares = dense.sums(x, 0 * x)[0]
    norms = np.random.default_rng(1).uniform(0.1, 0.3, (len(objective.factors), RANK))
    objective = with_vague_priors(objective, x, norms)
    # With these weights all temperatures are one, and the model is not tempered.
    noise = np.minimum(squares, [np.sum(W * X**2) for X, W in dense.blocks]) / counts
    objective = objective.with_settings([{"weight": 1 / each} for each in noise])
    state = updates.at(objective, x, [Noise.unknown()] * len(noise))
    before, after = (
        [v.prior for v in o.variables] for o in (objective, state.objective)
    )
    assert_allclose([each.variance for each in state.q.noise], noise)

    information = derivatives(lambda y: dense.expected_loss(y, 0, noise), x, 0.1)[1]
    variances, prior_slopes, divergence = 0 * x, 0 * x, 0
    views = map(objective.split, (x, information, variances, prior_slopes))
    for old, new, *arrays in zip(before, after, *views, strict=True):
        for r, (m, h, v, slope) in enumerate(zip(*(a.T for a in arrays), strict=True)):
            centring = np.eye(len(m)) - joint(old, r)[1]
            covariance = np.linalg.inv(joint(old, r)[0] + np.diag(h))
            # MacKay: the parameters that the data determines, over their squares.
            deviations = centring @ m
            dof = h @ np.diag(covariance) - mean_dof(old, r, h)
            least = min(old.precision[r] / 2, len(m) / (deviations @ deviations))
            expected = max(dof / (deviations @ deviations), least)
            assert new.precision[r] == pytest.approx(expected, rel=1e-6)

            precision = joint(new, r)[0]
            covariance = np.linalg.inv(precision + np.diag(h))
            v[:], slope[:] = np.diag(covariance), precision @ m
            divergence += (np.trace(precision @ covariance) + m @ slope - len(m)) / 2
            divergence += (np.linalg.slogdet(covariance)[1] + log_det(new, r)) / -2

    model_variances = dense.sums(x, variances)[1]
    assert_allclose([each.dof for each in state.q.noise], model_variances / noise)
    elbo = -dense.expected_loss(x, variances, noise) - counts @ np.log(noise) / 2
    assert state.q.elbo == pytest.approx(elbo - divergence)
    slopes = derivatives(lambda y: dense.expected_loss(y, variances, noise), x, 0.1)[0]
    gradient = state.objective.value_and_gradient(x)[1] * state.objective.unit
    assert_allclose(gradient, slopes + prior_slopes, rtol=1e-6, atol=1e-8)

    # At its fixed point, the noise is the mean expected squared residual.
    for _ in range(60):
        state = updates.at(state.objective, x, state.q.noise, learn=False)
    dofs = [each.inflation * each.dof for each in state.q.noise]
    loudest = [np.sum(W * X**2) for X, W in dense.blocks] / counts
    expected = np.minimum(squares / (counts - dofs), loudest)
    found = [each.residual_variance for each in state.q.noise]
    assert_allclose(found, expected, rtol=1e-4)


def joint(prior, r):
    """Return a column's prior precision, and the matrix that gives its mean row."""
    tau, size = prior.precision[r], prior.length
    averaging = np.full((size, size), tau / (size * tau + prior.mean_precision[r]))
    return tau * (np.eye(size) - averaging), averaging


def log_det(prior, r):
    tau, of_mean = prior.precision[r], prior.mean_precision[r]
    return prior.length * np.log(tau) - np.log1p(prior.length * tau / of_mean)


def mean_dof(prior, r, information):
    """Return one less the mean row's posterior variance over its prior variance."""
    tau, size, of_mean = prior.precision[r], prior.length, prior.mean_precision[r]
    precision = np.diag(np.append(information + tau, size * tau + of_mean))
    precision[-1, :-1] = precision[:-1, -1] = -tau
    return 1 - np.linalg.inv(precision)[-1, -1] * of_mean
