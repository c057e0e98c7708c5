"""Offsets, in every kind of block and in every prediction."""

import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
from naive import best_offsets
from numpy.testing import assert_allclose

from cmtf_sklearn import CMTF, CoupledDataset, CoupledFactors, SparseBlock
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.metrics import factor_match_score

kinds = pytest.mark.parametrize("kind", ["features", "modes"])


def shifted(kind, noise=0.0, missing=0.0, order=(0, 1, 2)):
    """Return data of rank 2 plus offsets, and its true blocks."""
    rng = np.random.default_rng(0)
    plain, _ = make_coupled(
        [(25, 8, 6), (25, 9)], n_components=2, noise=0, random_state=0
    )
    true, modes = {}, dict(plain.modes)
    for name, block in plain.blocks.items():
        shapes = [(1, *block.shape[1:])]
        if kind == "modes":
            shapes = np.where(np.eye(block.ndim), block.shape, 1)
        true[name] = 5 + block / block.std() + sum(rng.normal(size=s) for s in shapes)
    true["block0"] = true["block0"].transpose(order).copy()
    modes["block0"] = [modes["block0"][axis] for axis in order]
    blocks = {
        name: np.where(rng.random(b.shape) < missing, np.nan, rng.normal(b, noise))
        for name, b in true.items()
    }
    return CoupledDataset(blocks, modes=modes, sample_mode="sample"), true


@kinds
@pytest.mark.parametrize("alpha", ["auto", 0])
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
def test_exact_data_with_holes_is_completed(Estimator, kind, alpha, order):
    data, true = shifted(kind, missing=0.2, order=order)
    model = Estimator(2, offsets=kind, alpha=alpha).fit(data)
    filled = model.impute(data[5:15])
    for name, block in true.items():
        assert_allclose(model.decomposition_.reconstruct(name), block, atol=1e-4)
        axis = data.modes[name].index("sample")
        assert_allclose(filled.blocks[name], block.take(range(5, 15), axis), atol=1e-4)
    assert model.score(data) == pytest.approx(1)


def test_feature_offsets_of_complete_data_are_centring(Estimator):
    data, _ = shifted("features", noise=0.3)
    centred = CoupledDataset({n: b - b.mean(axis=0) for n, b in data.blocks.items()})
    model = Estimator(2, offsets="features", alpha=0).fit(data)
    plain = Estimator(2, alpha=0).fit(centred)
    assert factor_match_score(plain, model) > 0.9999
    assert model.r2_ == pytest.approx(plain.r2_, abs=1e-4)
    for name, (offset,) in model.decomposition_.offsets.items():
        assert_allclose(offset[0], data.blocks[name].mean(axis=0), atol=1e-3)


@kinds
def test_every_prediction_has_the_offsets_but_the_cp_tensor_has_not(kind):
    data, _ = shifted(kind, noise=0.1, missing=0.2)
    X, Y = data.blocks.values()
    data = CoupledDataset([X, Y - best_offsets(Y, kind)])
    model = CMTF(2, offsets={"block0": kind}).fit(data)
    fit = model.decomposition_
    assert list(fit.offsets) == ["block0"]
    offsets, dense = sum(fit.offsets["block0"]), fit.reconstruct("block0")
    assert_allclose(dense, tl.cp_to_tensor(fit.to_cp_tensor("block0")) + offsets)
    assert_allclose(fit.predict_entries("block0", np.indices(dense.shape)), dense)
    about = np.nansum((X - best_offsets(X, kind)) ** 2)
    r2 = 1 - np.nansum((X - dense) ** 2) / about
    assert model.r2_["block0"] == pytest.approx(r2, abs=1e-5)
    # The scores do not hold a sample's own offset.
    own = fit.offsets["block0"][1] if kind == "modes" else 0
    back = model.inverse_transform(model.transform(data)).blocks["block0"]
    assert_allclose(back + own, dense, atol=0.02)
    assert "block0_offset_0" in fit.to_xarray()


@pytest.mark.slow
@kinds
@pytest.mark.parametrize("weights", [None, "feature_noise"])
@pytest.mark.parametrize("storage", ["sparse", "zeros", "dask", "torch"])
def test_every_storage_gives_the_same_model(kind, weights, storage):
    data, _ = shifted(kind, noise=0.2, missing=0 if storage == "zeros" else 0.2)
    X, backend = data.blocks["block0"], "pytorch" if storage == "torch" else "numpy"
    if storage == "dask":
        X = pytest.importorskip("dask.array").from_array(X, (13, 5, 6))
    elif storage == "torch":
        X = pytest.importorskip("torch").as_tensor(X)
    else:
        cells = np.nonzero(np.isfinite(X))
        absent = "zero" if storage == "zeros" else "missing"
        X = SparseBlock(cells, X[cells], X.shape, absent=absent)
    other = CoupledDataset(data.blocks | {"block0": X})
    options = {"offsets": kind, "block_weights": weights}
    expected = CMTF(2, **options).fit(data)
    with tl.backend_context(backend):
        model = CMTF(2, **options).fit(other)
        assert model.score(other) == pytest.approx(expected.score(data), abs=1e-5)
    assert_allclose(
        model.decomposition_.reconstruct("block0"),
        expected.decomposition_.reconstruct("block0"),
        atol=0.02,
    )


def test_library_sizes_need_no_component():
    rng = np.random.default_rng(0)
    logs = 2 + rng.normal(size=(80, 1)) + rng.normal(size=30)
    logs += 0.4 * rng.normal(size=(80, 2)) @ rng.normal(size=(2, 30))
    counts = rng.poisson(np.exp(logs)).astype(float)
    model = CMTF(5, loss="poisson", offsets="modes").fit(counts)
    assert model.n_components_ == 2
    # A sample that was read ten times as deeply has the same scores.
    deep = int(counts.sum(axis=1).argmax())
    first, second = model.transform(counts[deep] * [[1], [10]])
    assert_allclose(first, second, atol=0.02 * abs(first).max())


def test_nonnegative_scores_leave_a_samples_own_offset_free(Estimator):
    rng = np.random.default_rng(0)
    X = rng.random((40, 2)) @ rng.random((2, 12)) + rng.normal(size=(40, 1))
    model = Estimator(2, nonnegative=True, offsets="modes", alpha=0, tol=1e-6).fit(X)
    holed = X - 100
    holed[:, 0] = np.nan
    assert model.transform(holed).min() >= 0
    assert_allclose(model.impute(holed), X - 100, atol=0.02)


@kinds
def test_graphs_and_blocks_without_samples(Estimator, planted, kind):
    data, _ = planted("figure1", noise=0.05)
    rng = np.random.default_rng(0)
    blocks = data.blocks | {"Z": np.asfortranarray(data.blocks["Z"] + 3)}
    if kind == "modes":
        blocks["Z"] += rng.normal(size=(7, 1))
    blocks["W"] = rng.normal(10, 3, 4) + rng.normal(0, 0.01, (8, 4))
    data = CoupledDataset(blocks, modes=data.modes | {"W": ("B", "W")})
    fit = Estimator(3, offsets=kind).fit(data).decomposition_
    if kind == "features":
        assert [fit.offsets[name][0].shape for name in "ZW"] == [(1, 1), (1, 4)]
    for name in "ZW":
        assert np.std(fit.reconstruct(name) - blocks[name]) < 0.15


@kinds
def test_warm_start_and_init_keep_the_offsets(Estimator, kind):
    data, _ = shifted(kind, noise=0.1, missing=0.2)
    model = Estimator(2, offsets=kind, alpha=0, warm_start=True).fit(data)
    loss, again = model.loss_, Estimator(2, offsets=kind, alpha=0)
    for refit in (again.set_params(init=model.decomposition_), model):
        assert refit.fit(data).loss_curve_[0] == pytest.approx(loss, rel=1e-5)


def test_a_large_sparse_matrix_of_zeros_is_centred_without_being_made_dense():
    rng = np.random.default_rng(0)
    cells = rng.integers(6000, size=3000), rng.integers(3, size=3000)
    X = scipy.sparse.coo_array((np.ones(3000), cells), (6000, 5000))
    model = CMTF(1, offsets="features", alpha=0).fit(X)
    (offset,) = model.decomposition_.offsets["block0"]
    assert_allclose(offset[0], X.mean(axis=0), atol=0.01)


def test_offsets_that_cannot_be_had_are_refused():
    cells = [[0, 1]] * 3
    for absent, shape, match in [
        ("zero", (5000, 100, 100), "offsets='features' must visit all"),
        ("missing", (2, 10**6, 10**6), "The offsets of block 'block0'"),
    ]:
        with pytest.raises(ValueError, match=match):
            block = SparseBlock(cells, [1.0, 2.0], shape, absent=absent)
            CMTF(offsets="features").fit(block)
    with pytest.raises(ValueError, match="does not broadcast against block 'X'"):
        factors = {"a": np.ones((2, 1)), "b": np.ones((3, 1))}
        CoupledFactors(factors, {"X": ("a", "b")}, offsets={"X": np.ones(2)})
