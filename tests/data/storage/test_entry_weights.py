"""Weights on the entries of a `CoupledDataset`."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock
from cmtf_sklearn.preprocessing import BlockScaler


def model_of(estimator, name="block0"):
    return estimator.decomposition_.reconstruct(name)


def sparse(X, absent):
    cells = np.nonzero(X if absent == "zero" else np.isfinite(X))
    return SparseBlock(cells, X[cells], X.shape, absent=absent)


def test_row_and_column_weights_give_the_weighted_svd(Estimator):
    rng = np.random.default_rng(0)
    X, rows, columns = rng.normal(size=(12, 7)), rng.random((12, 1)), rng.random(7)
    roots = np.sqrt(rows * columns)
    u, s, vt = np.linalg.svd(roots * X, full_matrices=False)
    data = CoupledDataset([X], weights=[roots**2])
    model = Estimator(2, alpha=0, tol=1e-13).fit(data)
    assert_allclose(model_of(model), (u[:, :2] * s[:2]) @ vt[:2] / roots, atol=1e-4)
    assert model.loss_ == pytest.approx(np.sum(s[2:] ** 2) / 2)
    assert model.r2_["block0"] == pytest.approx(np.sum(s[:2] ** 2) / np.sum(s**2))


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_a_weight_of_two_is_the_sample_twice(loss):
    X = np.random.default_rng(0).poisson(4, (10, 6)).astype(float)
    weights = np.where(np.arange(10) < 3, 2, 1)[:, None]
    weighted = CMTF(1, alpha=0, loss=loss).fit(CoupledDataset([X], weights=[weights]))
    repeated = CMTF(1, alpha=0, loss=loss).fit(np.vstack([X, X[:3]]))
    assert weighted.loss_ == pytest.approx(repeated.loss_)


def test_a_constant_weight_is_a_block_weight(Estimator, pair, assert_same_factors):
    assert_same_factors(
        Estimator().fit(CoupledDataset(pair, weights={"block1": 7})),
        Estimator(block_weights={"block1": 7}).fit(CoupledDataset(pair)),
        atol=2e-4,
    )


def test_zero_is_missing(Estimator, pair, assert_same_factors):
    X, Y = pair
    seen = np.random.default_rng(0).random(X.shape) < 0.7
    masked = CoupledDataset(pair, masks={"block0": seen})
    weighted = CoupledDataset([np.where(seen, X, 1e9), Y], weights={"block0": seen})
    assert_array_equal(weighted.masks["block0"], seen)
    first, second = Estimator().fit(masked), Estimator().fit(weighted)
    assert_same_factors(first, second, atol=1e-5)
    filled = second.impute(weighted)
    assert_allclose(
        filled.blocks["block0"], first.impute(masked).blocks["block0"], 0, 1e-4
    )
    assert not filled.weights


def test_inverse_variances_give_a_better_fit(Estimator):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 30))
    deviations = rng.choice([0.1, 3.0], truth.shape)
    X = rng.normal(truth, deviations)
    plain = Estimator(4).fit(X)
    weighted = Estimator(4).fit(CoupledDataset([X], weights=[deviations**-2]))
    assert weighted.n_components_ == 2
    assert np.std(model_of(weighted) - truth) < 0.1 * np.std(model_of(plain) - truth)


@pytest.mark.parametrize("by_entry", [True, False])
@pytest.mark.parametrize("storage", ["missing", "zero", "csc", "dask", "lazy weights"])
def test_every_storage_gives_the_same_results(Estimator, storage, by_entry):
    rng = np.random.default_rng(0)
    X = rng.random((16, 2)) @ rng.random((2, 10)) * (rng.random((16, 10)) < 0.9)
    weights = np.where(X == 0, 1, rng.choice([0, 0.5, 4], X.shape, p=[0.1, 0.5, 0.4]))
    weights = given = weights if by_entry else rng.random((16, 1))
    if storage in ("dask", "lazy weights"):
        lazy = pytest.importorskip("dask.array").from_array
        block, given = lazy(X, 9), weights if storage == "dask" else lazy(weights, 5)
    elif storage == "csc":
        block = scipy.sparse.csc_array(X)
        given = weights[block.tocoo().coords] if by_entry else weights
    else:
        block = sparse(X, storage)
        given = weights[block.coords] if by_entry else weights
    results, rows = [], [9, 2, 2, 14]
    for each, its_weights in ((X, weights), (block, given)):
        data = CoupledDataset([each], weights=[its_weights])
        model = Estimator(1, alpha=0).fit(data)
        filled = model.impute(data[rows]).to_xarray()["block0"].to_numpy()
        results.append([model_of(model), model.score(data[rows]), filled])
    for first, second in zip(*results, strict=True):
        assert_allclose(first, second, atol=1e-3)


def test_weights_follow_samples_labels_and_axes(pair):
    X, rng = pair[0], np.random.default_rng(0)
    weights, modes = rng.random((20, 6, 1)) ** 4, ("a", "b", "c")
    labels = {"b": list("uvwxyz")}
    data = CoupledDataset([X], modes=[modes], labels=labels, weights=[weights])
    assert_array_equal(data[[4, 1]].weights["block0"], weights[[4, 1]])
    turned = CoupledDataset(
        [X[:, ::-1].T],
        modes=[modes[::-1]],
        sample_mode="a",
        labels={"b": list("zyxwvu")},
        weights=[weights[:, ::-1].T],
    )
    model = make_pipeline(BlockScaler(), CMTF()).fit(data)
    assert_array_equal(model[0].transform(turned).weights["block0"], weights[:, ::-1].T)
    assert_allclose(model.transform(turned), model.transform(data), atol=1e-9)
    plain = CoupledDataset([X], modes=[modes])
    assert not np.allclose(model.transform(plain), model.transform(data), atol=1e-3)
    assert cross_val_score(CMTF(), data, cv=2).min() > 0.9


@pytest.mark.parametrize(
    ("weights", "match"),
    [
        (-1, "the weight -1"),
        ([1, np.nan, 1], "the weight nan"),
        (np.inf, "the weight inf"),
        (np.ones(2), r"weights have shape \(2,\)"),
        (np.ones((1, 2, 3)), "broadcast"),
        ("heavy", "holds text"),
        (scipy.sparse.eye_array(2, 3), "sparse weights"),
    ],
)
@pytest.mark.parametrize("as_sparse", [False, True])
def test_bad_weights_are_refused(weights, match, as_sparse):
    X = np.ones((2, 3))
    with pytest.raises((ValueError, TypeError), match=match):
        CoupledDataset(
            {"X": sparse(X, "missing") if as_sparse else X}, weights=[weights]
        )


def test_weights_that_would_be_mismatched_are_refused():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(np.eye(2), index=["a", "b"])
    with pytest.raises(ValueError, match="its weights label mode 'sample' differently"):
        CoupledDataset([frame], weights=[frame.set_axis(["a", "c"])])
    twice = scipy.sparse.coo_array(([1.0, 2.0], ([0, 0], [1, 1])), (3, 3))
    with pytest.raises(ValueError, match="each of its 1 stored entries"):
        CoupledDataset([twice], weights=[[1, 2]])
    with pytest.raises(ValueError, match="unknown block 'other'"):
        CoupledDataset([frame], weights={"other": 1})
