"""``block_weights="mode_noise"``: a noise level for each index of each mode."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock

OPTIONS = {"offsets": "modes", "block_weights": "mode_noise"}


def raters(shape=(150, 120), missing=0.0, seed=0):
    """Return the truth, a noisy copy, and the noise's factor for each index."""
    rng = np.random.default_rng(seed)
    letters = "ijk"[: len(shape)]
    factors = [rng.normal(size=(size, 2)) for size in shape]
    truth = 3 + np.einsum(",".join(f"{n}r" for n in letters) + f"->{letters}", *factors)
    levels = [rng.lognormal(0, 0.5, size) for size in shape]
    noisy = rng.normal(
        truth, 0.5 * np.einsum(",".join(letters) + f"->{letters}", *levels)
    )
    return truth, np.where(rng.random(shape) < missing, np.nan, noisy), levels


def error(model, truth):
    return np.std(model.decomposition_.reconstruct("block0") - truth)


@pytest.mark.parametrize(
    ("shape", "offsets"), [((150, 120), "modes"), ((40, 30, 20), "features")]
)
def test_it_finds_the_levels_and_gains_by_them(Estimator, shape, offsets):
    truth, X, levels = raters(shape, missing=0.2)
    plain, model = (
        Estimator(2, offsets=offsets, block_weights=weights).fit(X)
        for weights in ("noise", "mode_noise")
    )
    assert error(model, truth) < 0.8 * error(plain, truth)
    for axis, whitening in model._noise_levels["block0"]["whitening"].items():
        assert np.corrcoef(np.log(whitening), np.log(levels[axis]))[0, 1] < -0.9


def test_even_noise_costs_nothing():
    truth = raters()[0]
    X = np.random.default_rng(1).normal(truth, 0.5)
    plain = CMTF(2, **OPTIONS | {"block_weights": "noise"}).fit(X)
    assert error(CMTF(2, **OPTIONS).fit(X), truth) < 1.02 * error(plain, truth)


@pytest.mark.parametrize("absent", ["missing", "zero", "dask"])
def test_other_storage_gives_the_dense_fit(absent):
    X = raters((60, 40), missing=0.3)[1]
    seen = ~np.isnan(X)
    if absent == "dask":
        stored = pytest.importorskip("dask.array").from_array(X, (30, 40))
    else:
        stored = SparseBlock(seen.nonzero(), X[seen], X.shape, absent=absent)
        X = stored.to_dense()
    dense, other = (CMTF(2, **OPTIONS).fit(each).decomposition_ for each in (X, stored))
    assert_allclose(other.reconstruct("block0"), dense.reconstruct("block0"), atol=0.02)


def test_transform_trusts_the_block_in_which_a_new_sample_is_quiet():
    rng = np.random.default_rng(0)
    scores, loadings = rng.normal(size=(300, 2)), rng.normal(size=(2, 2, 80))
    sizes = np.where(rng.random((2, 300, 1)) < 0.2, 3, 0.5)
    data = CoupledDataset(list(rng.normal(scores @ loadings, sizes)))
    errors = []
    for weights in "noise", "mode_noise":
        model = CMTF(2, block_weights=weights).fit(data[:200])
        found = model.inverse_transform(model.transform(data[200:])).blocks["block0"]
        errors.append(np.std(found - scores[200:] @ loadings[0]))
    assert errors[1] < 0.75 * errors[0]
    fitted = model.factors_["sample"] * model._score_scale()
    assert np.std(model.transform(data[:200]) - fitted) < 0.01 * fitted.std()


def test_partial_fit_learns_that_a_rater_is_noisy():
    rng = np.random.default_rng(0)
    truth, labels = raters()[0], {"sample": np.arange(150) + 1}
    model = CMTF(2, **OPTIONS).fit(
        CoupledDataset([rng.normal(truth, 0.5)], labels=labels)
    )
    noise = rng.normal(0, np.where(np.arange(150) == 7, 2, 0.5)[:, None], truth.shape)
    model.partial_fit(CoupledDataset([truth + noise], labels=labels))
    whitening = model._noise_levels["block0"]["whitening"][0]
    # Its variance is the mean over its 240 entries and 40 typical ones.
    expected = (160 + np.sum(noise[7] ** 2) / 0.25) / 280
    assert (np.median(whitening) / whitening[7]) ** 2 == pytest.approx(
        expected, rel=0.1
    )
