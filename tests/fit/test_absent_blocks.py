"""Samples that lack a whole block."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn.datasets import make_coupled


def without(blocks, name, rows):
    blocks = blocks | {name: blocks[name].copy()}
    blocks[name][rows] = np.nan
    return CoupledDataset(blocks)


def against_means(model, blocks, name, count):
    """Hide the first samples' block; return the error over that of column means."""
    data, truth = without(blocks, name, slice(count)), blocks[name][:count]
    predicted = model.fit(data).impute(data).blocks[name][:count]
    means = blocks[name][count:].mean(axis=0)
    return np.linalg.norm(predicted - truth) / np.linalg.norm(means - truth)


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize(("noise", "most"), [(0, 1e-4), (0.1, 0.07)])
def test_a_sound_model_loses_nothing_by_calibration(Estimator, noise, most, missing):
    data, truth = make_coupled(
        [(60, 12, 10), (60, 20)], noise=noise, missing=missing, random_state=0
    )
    holed = without(
        without(data.blocks, "block0", slice(8)).blocks, "block1", slice(8, 16)
    )
    model = Estimator(3).fit(holed)
    filled = model.impute(holed).blocks
    for name, rows in (("block0", slice(8)), ("block1", slice(8, 16))):
        true = truth.reconstruct(name)[rows]
        assert np.linalg.norm(filled[name][rows] - true) < most * np.linalg.norm(true)
    scores = model.transform(data)
    assert np.std(model.transform(holed) - scores) < most * scores.std()


@pytest.mark.parametrize("seed", range(3))
def test_unrelated_blocks_predict_nothing_of_each_other(seed):
    rng = np.random.default_rng(seed)
    # Each block has more structure than the rank can hold.
    blocks = {
        name: rng.normal(size=(90, 25)) / np.arange(2, 27) @ rng.normal(size=(25, 80))
        for name in "XY"
    }
    assert against_means(CMTF(6, offsets="features"), blocks, "Y", 30) < 1.02


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("offsets", [None, "features", "modes"])
@pytest.mark.parametrize(("signal", "most"), [(0, 1.01), (1, 0.97)])
@pytest.mark.parametrize("loss", ["poisson", "bernoulli"])
def test_counts_and_flags_are_imputed_better_than_by_means(loss, signal, most, offsets):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(150, 2))
    X = rng.normal(scores @ rng.normal(size=(2, 15)), 0.5)
    m = rng.normal(0, 0.4, 20) + signal * scores @ rng.normal(size=(2, 20))
    Y = rng.poisson(60 * np.exp(m / 3))
    if loss == "bernoulli":
        Y = rng.random(m.shape) < expit(m - 2.7)
    model = CMTF(4, loss={"Y": loss}, offsets=offsets, tol=1e-6)
    assert against_means(model, {"X": X, "Y": 1.0 * Y}, "Y", 40) < most


def test_leaving_a_block_out_is_lacking_it_and_rows_stay_independent(pair):
    blocks = dict(zip(("block0", "block1"), pair, strict=True))
    model = CMTF().fit(CoupledDataset(blocks))
    data = without(blocks, "block1", [0, 1])
    alone = CoupledDataset({"block0": pair[0][:2]})
    assert_allclose(model.transform(alone), model.transform(data)[:2], atol=1e-9)
    assert_allclose(model.transform(data)[2:], model.transform(data[2:]), atol=1e-9)


def test_many_samples_are_calibrated_on_a_part():
    data, _ = make_coupled([(5000, 4, 3), (5000, 6)], n_components=2, random_state=0)
    assert against_means(CMTF(), data.blocks, "block1", 500) < 0.2


@pytest.mark.parametrize("offsets", [None, "features"])
@pytest.mark.parametrize("seed", range(2))
def test_a_sample_that_lacks_an_unrelated_block_has_one_row(Estimator, offsets, seed):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(2, 200, 10)) * 0.8 ** np.arange(10)
    A, B = rng.normal(scores @ rng.normal(size=(2, 10, 100)))
    data = without({"a": A, "b": B}, "b", slice(60))
    model = Estimator(5, offsets=offsets, block_weights="balanced").fit(data)
    pairs = zip(model.factors_["sample"].T, model.transform(data).T, strict=True)
    assert min(np.corrcoef(pair)[0, 1] for pair in pairs) > 0.99
    fitted = model.decomposition_
    errors = fitted.reconstruct("b")[:60] - B[:60], B[60:].mean(axis=0) - B[:60]
    assert np.linalg.norm(errors[0]) < 1.03 * np.linalg.norm(errors[1])
    total = np.sum((A - A.mean(axis=0) * bool(offsets)) ** 2)
    r2 = 1 - np.sum((fitted.reconstruct("a") - A) ** 2) / total
    assert model.r2_["a"] == pytest.approx(r2)


@pytest.mark.parametrize("n_standards", [6, 10, 30])
@pytest.mark.parametrize("noise", [0.005, 0.03])
def test_a_calibration_does_not_follow_an_interferent(n_standards, noise):
    rng = np.random.default_rng(n_standards)
    amounts = rng.uniform(0.1, 1, (n_standards + 6, 3))
    amounts[:n_standards, 2] = 0
    spectra = [
        np.exp(-(((np.arange(size)[:, None] - np.array(peaks)) / width) ** 2) / 2)
        for size, peaks, width in ((60, [20, 32, 26], 7), (20, [6, 12, 8], 3))
    ]
    X = rng.normal(np.einsum("ir,jr,kr->ijk", amounts, *spectra), noise)
    data = without({"x": X, "y": amounts[:, :2]}, "y", slice(n_standards, None))
    model = CMTF(3, nonnegative=True).fit(data)
    errors = model.impute(data).blocks["y"] - amounts[:, :2]
    assert abs(errors).max() < 4 * noise
