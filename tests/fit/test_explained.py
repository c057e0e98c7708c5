"""`component_r2_`, against its formula."""

import numpy as np
import pytest
from naive import best_offsets
from numpy.testing import assert_allclose

from cmtf_sklearn import CMTF, CoupledDataset


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"alpha": 0.01}, {"offsets": "modes", "block_weights": "feature_noise"}],
    ids=str,
)
def test_shares_follow_the_formula(Estimator, planted, layout, options):
    data, _ = planted(layout, missing=0.3, correlation=0.5)
    weights = {"X": np.random.default_rng(0).random(data.blocks["X"].shape)}
    data = CoupledDataset(data.blocks, modes=data.modes, weights=weights)
    model = Estimator(4, **options).fit(data)
    fit = model.decomposition_
    for name, block in data.blocks.items():
        X, W = block - sum(fit.offsets.get(name, ())), weights.get(name, 1)
        axes = [
            x for n, m in enumerate(fit.modes[name]) for x in (fit.factors[m], [n, 9])
        ]
        parts = np.einsum(fit.weights[name], [9], *axes, [9, *range(X.ndim)])
        gains = [np.nansum(W * part * (2 * X - parts.sum(axis=0))) for part in parts]
        shares = model.component_r2_[name]
        rest = block - best_offsets(block, options.get("offsets"), W)
        r2 = 1 - np.nansum(W * (X - parts.sum(axis=0)) ** 2) / np.nansum(W * rest**2)
        assert model.r2_[name] == pytest.approx(r2, abs=1e-4)
        assert_allclose(
            shares, model.r2_[name] * np.divide(gains, sum(gains)), atol=1e-8
        )


@pytest.mark.parametrize("loss", ["poisson", "bernoulli", "huber"])
def test_other_losses_share_out_r2_by_strength(loss):
    rng = np.random.default_rng(0)
    signal = rng.normal(0, [1, 0.5], (150, 2)) @ rng.normal(0, 0.8, (2, 60))
    X = (
        rng.poisson(np.exp(signal.clip(None, 4)))
        if loss == "poisson"
        else rng.logistic(signal)
    )
    model = CMTF(2, loss=loss, offsets="features").fit(
        X > 0 if loss == "bernoulli" else X
    )
    shares = model.component_r2_["block0"]
    assert shares[0] > 2 * shares[1] > 0
    assert shares.sum() == pytest.approx(model.r2_["block0"])
