"""Data on which a fit was once wrong without a word, and others of each kind."""

import functools
import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from cmtf_sklearn import CoupledDataset, SparseBlock

pytest.importorskip("pandas")
from benchmarks.data import planted as planted_problems


@pytest.mark.parametrize("offsets", ["features", "modes"])
@pytest.mark.parametrize("absent", [0, 30])
def test_sparse_zeros_leave_their_means_to_the_offsets(Estimator, offsets, absent):
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 0.4, (300, 3)) @ rng.normal(size=(3, 60)) + rng.normal(size=60)
    X, shown = np.log1p(rng.poisson(np.exp(logs))), np.arange(300)[:, None] >= absent
    side = logs[:, :5] + rng.normal(0, 0.3, (300, 5))
    sparse, dense = (
        Estimator(3, offsets=offsets).fit(
            CoupledDataset([each, side], weights={"block0": shown} if absent else None)
        )
        for each in (scipy.sparse.csr_array(X), X)
    )
    assert sparse.r2_ == pytest.approx(dense.r2_, abs=1e-3)
    assert_allclose(*(m.component_r2_["block0"] for m in (sparse, dense)), atol=5e-3)
    assert abs(sparse.factors_["sample"].mean(axis=0)).max() < 1e-12
    if not absent:
        held = sum(sparse.decomposition_.offsets["block0"]).mean(axis=0)
        assert_allclose(held, X.mean(axis=0), atol=0.01)


@pytest.mark.parametrize("strength", [100, 10_000])
def test_smooth_components_leave_a_smooth_mean_to_the_offsets(Estimator, strength):
    rng, days = np.random.default_rng(0), np.linspace(0, 1, 40)
    factors = (
        rng.normal(size=(30, 2)),
        rng.normal(size=(6, 2)),
        np.c_[days, 1 - days**2],
    )
    means = 3 * np.sin(2 * np.pi * (days + rng.random((6, 1))))
    X = rng.normal(means + np.einsum("ir,jr,kr->ijk", *factors), 0.3)
    options = {"offsets": "features", "smooth": {"block0_2": strength}}
    model = Estimator(2, warm_start=True, **options).fit(X)
    error = np.sum((X - model.decomposition_.reconstruct("block0")) ** 2)
    r2 = 1 - error / np.sum((X - X.mean(axis=0)) ** 2)
    assert model.r2_["block0"] == pytest.approx(r2)
    assert error < 1.05 * 0.3**2 * X.size
    weights = model.weights_["block0"]
    assert_allclose(model.fit(X).fit(X).weights_["block0"], weights, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("offsets", [None, "features"])
@pytest.mark.parametrize("kind", ["matrix", "tensor", "shared", "fixed", "sparse"])
def test_feature_noise_gives_one_fit_whatever_the_units(Estimator, offsets, kind):
    rng = np.random.default_rng(0)
    A, B, C, V = (rng.normal(size=(n, 3)) for n in (120, 15, 4, 10))
    X = np.einsum("ir,kr,jr->ikj", A, C, B) if kind == "tensor" else A @ B.T
    X = rng.normal(X + 3 * bool(offsets) * rng.normal(size=15), 0.15)
    Y = rng.normal(A * [1, 2, -1] @ (B if kind == "shared" else V).T, 0.3)
    holed = np.where(rng.random(X.shape) < 0.2 * (kind != "sparse"), np.nan, X)
    modes = {
        "X": ("sample", "day", "assay") if kind == "tensor" else ("sample", "assay"),
        "Y": ("sample", "assay" if kind == "shared" else "gene"),
    }
    results = []
    for units in np.ones(15), rng.permutation(np.logspace(-3, 3, 15)):
        block = (
            scipy.sparse.csr_array(holed * units) if kind == "sparse" else holed * units
        )
        blocks = {"X": block, "Y": Y * units if kind == "shared" else Y}
        data = CoupledDataset(blocks, modes=modes)
        model = Estimator(6, offsets=offsets, block_weights="feature_noise")
        if kind == "fixed":
            model.set_params(n_components=3, fixed={"assay": B * units[:, None]})
        assert model.fit(data).n_components_ == 3
        scores = model.transform(data)
        results.append((scores, model.inverse_transform(scores).blocks["X"] / units))
        assert np.std(results[-1][1] - X) < 0.2
    for first, second in zip(*results, strict=True):
        assert_allclose(first, second, atol=0.01 * first.std())


@pytest.mark.parametrize("seed", range(8, 14))
def test_no_component_grows_in_a_hole(seed):
    assert planted_problems.nothing_grows_in_a_hole(seed)


@pytest.mark.parametrize("side_scale", [1, 0.01, 100])
def test_thin_ratings_are_recovered_whatever_the_side_matrix_weighs(side_scale):
    assert planted_problems.thin_tensor(0, side_scale)


@pytest.mark.parametrize("loss", ["poisson", "bernoulli", "huber"])
def test_spare_components_die_under_every_loss(loss):
    assert planted_problems.counts_and_flags(0, loss)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 12, 12), (1, 12)])
@pytest.mark.parametrize("alpha", ["auto", 0])
@pytest.mark.parametrize("weights", [None, "feature_noise"])
def test_one_sample_is_all_offsets(Estimator, shape, alpha, weights):
    X, last = np.random.default_rng(0).normal(size=shape), f"block0_{len(shape) - 1}"
    model = Estimator(
        offsets="features", smooth=last, alpha=alpha, block_weights=weights
    )
    if alpha:
        with pytest.warns(UserWarning, match="supports no component"):
            assert model.fit(X).n_components_ == 0
    assert not model.fit(X).transform(X).any()
    assert np.isfinite(model.decomposition_.reconstruct("block0")).all()


@pytest.mark.parametrize("kind", ["matrix", "tensor", "sparse", "blocks"])
def test_entries_in_unconnected_parts_are_named(Estimator, kind):
    rng = np.random.default_rng(0)
    shape = (20, 12, 5) if kind == "tensor" else (20, 12)
    whole = functools.reduce(np.multiply.outer, (1 + rng.random(n) for n in shape))
    X = whole.copy()
    X[:10, :6] = X[10:, 6:] = np.nan

    def stored(X):
        cells = np.nonzero(~np.isnan(X))
        if kind == "sparse":
            return SparseBlock(cells, X[cells], X.shape, absent="missing")
        return CoupledDataset([X[:, :6], X[:, 6:]]) if kind == "blocks" else X

    with pytest.warns(UserWarning, match=r"unconnected parts.*\['sample', 'block0_1'"):
        Estimator(1).fit(stored(X))
    with warnings.catch_warnings(action="error"):
        if kind == "tensor":  # a complete side matrix links the samples
            Estimator(1).fit(CoupledDataset([X, whole[:, 0]]))
            Estimator(1, smooth="block0_1").fit(X)
            holed = np.where(rng.random(shape) < 0.2, np.nan, whole)
            Estimator(1).fit(CoupledDataset([holed, whole]))  # only samples are shared
        X[0] = whole[0]
        Estimator(1).fit(stored(X))
