"""The residual map, against the residuals of dense arrays."""

import numpy as np
import pytest
import scipy.sparse
from contract.storages import STORAGES
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.inspection import sample_diagnostics
from cmtf_sklearn.plotting import ResidualDisplay

pyplot = pytest.importorskip("matplotlib.pyplot")
TENSOR, MATRIX = make_coupled([(30, 6, 9), (30, 7)], random_state=0)[0].blocks.values()


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def residuals(model, X, **options):
    return ResidualDisplay.from_estimator(model, X, **options).residuals


def naive(model, data, name):
    fitted = model.inverse_transform(model.transform(data)).blocks[name]
    return np.sqrt(np.nanmean((data.blocks[name] - fitted) ** 2, axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    "options", [{}, {"offsets": "features", "block_weights": "feature_noise"}]
)
def test_every_storage_gives_the_residuals_of_an_array(storage, options):
    hole = 0 if "sparse" in storage and storage != "sparse" else np.nan
    tensor, matrix = (
        np.where(b > -abs(b).mean(), 1e7 * b, hole) for b in (TENSOR, MATRIX)
    )
    data = CoupledDataset([tensor, matrix])
    model = CMTF(2, **options).fit(data)
    stored = CoupledDataset([STORAGES[storage](b) for b in (tensor, matrix)])
    for name in data.blocks:
        assert_allclose(
            residuals(model, stored, block=name), naive(model, data, name), 1e-4
        )


def test_removed_cells_that_are_stored_as_zeros_stand_out_and_holes_are_blank():
    spectra = make_coupled([(20, 15, 12)], nonnegative=True, random_state=0)[0].blocks[
        "block0"
    ]
    worst = np.unravel_index(spectra.mean(axis=0).argmax(), (15, 12))
    spectra[:, *worst] = 0
    spectra[:, worst[0] - 1, worst[1] - 1] = np.nan
    found = residuals(CMTF(3, nonnegative=True).fit(spectra), spectra)
    assert np.unravel_index(np.nanargmax(found), found.shape) == worst
    assert np.isnan(found).sum() == 1


@pytest.mark.parametrize("loss", ["poisson", "negative_binomial"])
def test_counts_are_compared_on_their_own_scale(loss):
    counts = np.random.default_rng(0).poisson(np.exp(1 + MATRIX / MATRIX.std() / 2))
    data = CoupledDataset([counts])
    model = CMTF(2, loss=loss, offsets="features").fit(data)
    assert_allclose(residuals(model, data), naive(model, data, "block0"), 1e-6)


def test_a_varying_mode_and_a_four_way_block():
    data = CoupledDataset([TENSOR])
    model = CMTF(2, varying="block0_2", alpha=0, tol=1e-6).fit(data)
    expected = np.std(TENSOR) * np.sqrt(1 - model.r2_["block0"])
    found = residuals(model, data)
    assert found.shape == (6, 9)
    assert np.sqrt(np.mean(found**2)) == pytest.approx(expected, rel=0.02)
    data = CoupledDataset([TENSOR.reshape(30, 3, 2, 9)])
    model = CMTF(2).fit(data)
    expected = np.sqrt(np.mean(naive(model, data, "block0") ** 2, axis=1))
    assert_allclose(residuals(model, data), expected)


def test_a_block_too_large_to_be_dense_stays_sparse():
    rng = np.random.default_rng(0)
    cells = rng.integers(300, size=(2, 3000))
    X = scipy.sparse.csr_array((rng.random(3000), tuple(cells)), (200_000, 100_000))
    with pytest.warns(UserWarning):
        model = CMTF(1, max_iter=2).fit(X)
    found = residuals(model, X)
    assert found[:300].min() > 0 and found[300:].max() < 1e-6


def test_wrong_input_is_named():
    data = CoupledDataset(
        {"X": MATRIX, "side": MATRIX[:7]}, modes={"X": ("A", "B"), "side": ("B", "C")}
    )
    with pytest.raises(NotFittedError):
        residuals(CMTF(), data)
    model = CMTF(2).fit(data)
    with pytest.raises(ValueError, match="does not have the sample mode"):
        residuals(model, data, block="side")
    with pytest.raises(ValueError, match="Did you mean 'side'"):
        residuals(model, data, block="sid")


def test_sound_new_samples_of_wide_data_are_seldom_flagged():
    data = make_coupled([(120, 2000)], noise=0.3, random_state=0)[0]
    model = CMTF(3).fit(data[:20])
    found = sample_diagnostics(model, data[20:], reference=data[:20])
    assert found["residual"].median() == pytest.approx(1, abs=0.05)
    assert found["outlier"].mean() < 0.06
