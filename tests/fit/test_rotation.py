"""`rotation="varimax"`: it finds simple loadings, and changes no prediction."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import FactorAnalysis

from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn._fit.results.rotation import varimax
from cmtf_sklearn.inspection import (
    component_stability,
    factor_intervals,
    sample_diagnostics,
)

pytestmark = pytest.mark.filterwarnings("error")
MODES = {"a": ("sample", "gene"), "b": ("sample", "protein")}


def sparse_problem(seed=0, n_samples=120, missing=0.0):
    """Return two blocks of rank 3 with 15% of their loadings nonzero, and the truth."""
    rng = np.random.default_rng(seed)
    scores, blocks, loadings = rng.normal(size=(n_samples, 3)), {}, {}
    for name, size in ("a", 80), ("b", 40):
        loadings[name] = rng.normal(size=(size, 3)) * (rng.random((size, 3)) < 0.15)
        X = rng.normal(5 + scores @ loadings[name].T, 0.3)
        blocks[name] = np.where(rng.random(X.shape) < missing, np.nan, X)
    labels = {"sample": range(n_samples), "gene": range(80), "protein": range(40)}
    return CoupledDataset(blocks, modes=MODES, labels=labels), scores, loadings


def correlations(found, truth):
    return abs(np.corrcoef(found.T, truth.T)[: found.shape[1], found.shape[1] :])


def predictions(model, data, name):
    """Return a block's cells by every route, one below the other."""
    rebuilt = model.inverse_transform(model.transform(data))
    with pytest.warns(UserWarning, match="extend has ignored"):
        grown = model.extend(data)
    return np.vstack(
        [each.reconstruct(name) for each in (model.decomposition_, grown)]
        + [each.blocks[name] for each in (model.impute(data), rebuilt)]
    )


def test_the_varimax_is_scikit_learns():
    X = sparse_problem()[0].blocks["a"]
    plain, rotated = (
        FactorAnalysis(3, rotation=each, svd_method="lapack").fit(X).components_.T
        for each in (None, "varimax")
    )
    assert correlations(plain @ varimax(plain), rotated).max(axis=0).min() > 0.9999


@pytest.mark.parametrize("seed", range(3))
def test_sparse_loadings_are_found(Estimator, seed):
    data, scores, _ = sparse_problem(seed)
    model = Estimator(6, offsets="features", rotation="varimax").fit(data)
    found = model.transform(data)[:, : model.n_components_]
    assert correlations(found, scores).max(axis=0).min() > 0.95
    assert_allclose(np.corrcoef(found.T), np.eye(3), atol=0.01)
    assert (np.diff(found.std(axis=0)) < 0).all()


@pytest.mark.parametrize(
    "options",
    [
        {"offsets": "features", "block_weights": "feature_noise"},
        {"offsets": {"a": "modes"}, "block_weights": "balanced"},
        {"alpha": 1e-3, "loss": {"b": "huber"}, "tol": 1e-5},
    ],
    ids=str,
)
def test_no_prediction_changes(options):
    data = sparse_problem(missing=0.2)[0]
    data.blocks["b"][:20] = np.nan
    data = CoupledDataset(data.blocks, modes=MODES, labels=data.labels)
    old, new = data[:100], data[90:]
    plain, rotated = (
        CMTF(5, rotation=r, **options).fit(old) for r in (None, "varimax")
    )
    assert abs(plain.factors_["gene"] - rotated.factors_["gene"]).max() > 0.1
    assert rotated.score(new) == plain.score(new)
    assert rotated.r2_ == pytest.approx(plain.r2_)
    for name in MODES:
        assert_allclose(
            *(predictions(m, new, name) for m in (rotated, plain)), atol=1e-8
        )
    tables = [sample_diagnostics(m, new, reference=old) for m in (plain, rotated)]
    assert_allclose(*(table[["residual", "leverage"]] for table in tables))

    # All that users see is of the same components.
    alive = rotated.n_components_
    with pytest.warns(UserWarning, match="extend has ignored"):
        shown, grown = rotated.factors_["sample"], rotated.extend(new).factors["sample"]
    assert_allclose(np.linalg.norm(rotated.factors_["gene"], axis=0), 1)
    assert_allclose(grown[:100, :alive], shown[:, :alive], atol=1e-10)
    same = correlations(rotated.transform(old)[:, :alive], shown[:, :alive])
    assert same.diagonal().min() > 0.99


def test_the_shares_are_those_of_the_rotated_components():
    data = sparse_problem()[0]
    model = CMTF(3, offsets="features", rotation="varimax").fit(data)
    for name, X in data.blocks.items():
        shares = model.weights_[name] ** 2 / np.sum((X - X.mean(axis=0)) ** 2)
        assert_allclose(model.component_r2_[name], shares, rtol=0.05)


def test_the_intervals_and_the_stabilities_are_too():
    data, scores, loadings = sparse_problem(n_samples=200)
    model = CMTF(4, offsets="features", rotation="varimax").fit(data)
    assert component_stability(model, data, n_splits=3, random_state=0)[:3].min() > 0.9
    found = factor_intervals(model, data, n_resamples=30, random_state=0)
    assert np.median((found.high["gene"] - found.low["gene"])[:, :3]) < 0.05
    order = correlations(model.transform(data)[:, :3], scores).argmax(axis=1)
    is_clear = ((found.low["gene"] > 0) | (found.high["gene"] < 0))[:, :3]
    truth = loadings["a"][:, order]
    assert is_clear[abs(truth) > 0.3].all() and is_clear[truth == 0].mean() < 0.15


@pytest.mark.parametrize(
    ("modes", "options", "cause"),
    [
        ([("s", "f", "g")], {}, "'block0' is a tensor"),
        ([("s", "f"), ("s", "f")], {}, "share mode 'f' too"),
        ([("s", "f"), ("f", "g")], {}, "'block1' does not have the sample mode"),
        ([("s", "f"), ("s", "s")], {}, "'block1' does not have the sample mode"),
        ([("s", "f")], {"nonnegative": True}, "nonnegative fixes"),
        ([("s", "f")], {"sparsity": 0.1}, "sparsity fixes"),
        ([("s", "f")], {"fixed": {"f": np.eye(4, 2)}}, "fixed fixes"),
        ([("s", "f")], {"rotation": "promax"}, "one of 'varimax' or None"),
    ],
)
def test_what_cannot_be_rotated_is_refused(modes, options, cause):
    data = CoupledDataset([np.ones([4] * len(each)) for each in modes], modes=modes)
    with pytest.raises(ValueError, match=cause):
        CMTF(**{"rotation": "varimax"} | options).fit(data)
