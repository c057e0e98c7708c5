"""`loss="negative_binomial"`: its algebra against SciPy, and what it must achieve."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
from numpy.testing import assert_allclose
from scipy import stats

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock
from cmtf_sklearn._blocks.losses import NegativeBinomial
from cmtf_sklearn.inspection import factor_intervals, sample_diagnostics

OPTIONS = {"loss": "negative_binomial", "offsets": "features"}


def counts(dispersion, shape=(100, 60), seed=0):
    """Return counts whose log-means have rank 2 about offsets, and those means."""
    rng = np.random.default_rng(seed)
    logs = tl.cp_to_tensor((None, [rng.normal(size=(size, 2)) for size in shape]))
    means = np.exp(0.8 * logs / logs.std() + rng.normal(1.5, 0.5, shape[-1]))
    rates = means * rng.gamma(1 / dispersion, dispersion, shape)
    return 1.0 * rng.poisson(rates), means


@pytest.mark.parametrize("shape", [0.1, 1.0, 30.0, 1e6])
def test_the_likelihood_and_its_score_are_scipys(shape):
    rng, loss = np.random.default_rng(0), NegativeBinomial()
    x, m = 1.0 * rng.poisson(rng.lognormal(0, 2, 200)), rng.normal(0, 2, 200)

    def exact(mean):
        return stats.nbinom.logpmf(x, shape, shape / (shape + mean))

    def ours(shape):
        return loss.saturated(x, m, shape) - loss.value(x, m, shape)

    assert_allclose(loss.value(x, m, shape), exact(x) - exact(np.exp(m)), atol=1e-6)
    assert_allclose(
        ours(shape), exact(np.exp(m)) - stats.poisson.logpmf(x, x), atol=0.03
    )
    slope = (ours(shape * 1.001) - ours(shape / 1.001)) / (2 * np.log(1.001))
    assert_allclose(loss.theta_score(x, m, shape), slope, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("dispersion", [0.2, 2])
def test_the_planted_rank_survives(dispersion):
    X, _ = counts(dispersion)
    assert CMTF(15, **OPTIONS).fit(X).n_components_ == 2


@pytest.mark.parametrize("alpha", ["auto", 0])
def test_each_features_dispersion_is_learned(alpha):
    dispersions = np.repeat([0.1, 1.5], 20)
    model = CMTF(2, alpha=alpha, **OPTIONS).fit(counts(dispersions, (300, 40))[0])
    found = 1 / model._thetas["block0"][1]
    assert_allclose(np.median(found.reshape(2, -1), axis=1), [0.1, 1.5], rtol=0.15)


def test_poisson_counts_lose_little():
    X, means = counts(1e-9)
    fits = (
        CMTF(4, loss=loss, offsets="features").fit(X)
        for loss in ("poisson", OPTIONS["loss"])
    )
    poisson, ours = (
        np.mean((fit.decomposition_.reconstruct("block0") - means) ** 2 / means)
        for fit in fits
    )
    assert ours < 1.05 * poisson


@pytest.mark.slow
@pytest.mark.parametrize(
    "storage", ["entries", "zeros", "dask", "torch", "float32", "turned"]
)
def test_every_storage_gives_the_same_model(storage):
    X, _ = counts(0.5, (30, 12, 5))
    expected, other, backend = CMTF(2, **OPTIONS).fit(X), X, "numpy"
    if storage == "entries":
        other = SparseBlock(np.nonzero(X >= 0), X.ravel(), X.shape, absent="missing")
    elif storage == "zeros":
        other = SparseBlock(np.nonzero(X), X[X > 0], X.shape, absent="zero")
    elif storage == "dask":
        other = pytest.importorskip("dask.array").from_array(X, (30, 7, 5))
    elif storage == "torch":
        other, backend = pytest.importorskip("torch").as_tensor(X), "pytorch"
    else:
        other = X.astype(np.float32) if storage == "float32" else np.asfortranarray(X)
    with tl.backend_context(backend):
        model = CMTF(2, **OPTIONS).fit(other)
        assert model.score(other) == pytest.approx(expected.score(X), abs=1e-3)
    assert_allclose(
        *(m.decomposition_.reconstruct("block0") for m in (model, expected)), rtol=0.03
    )


def test_new_samples_and_features_are_placed():
    X, means = counts(0.3, (150, 30))
    labels = np.arange(30) + 100
    model = CMTF(2, **OPTIONS).fit(
        CoupledDataset([X[:, :27]], labels={"block0_1": labels[:27]})
    )
    scores = pickle.loads(pickle.dumps(model)).transform(
        scipy.sparse.csr_array(X[:, :27])
    )
    rows = model.factors_["sample"] * model.weights_["block0"]
    assert_allclose(scores, rows, atol=0.01 * abs(rows).max())
    grown = model.extend(CoupledDataset([X], labels={"block0_1": labels}))
    assert np.median(abs(grown.reconstruct("block0") / means - 1)[:, 27:]) < 0.25
    assert sample_diagnostics(model, X[:, :27])["outlier"].mean() < 0.1


def test_intervals_and_a_graph_of_counts():
    X, _ = counts(0.5, (30, 8, 5))
    model = CMTF(2, **OPTIONS).fit(X)
    found = factor_intervals(model, X, n_resamples=3, random_state=0)
    assert (found.low["block0_1"] < found.high["block0_1"]).all()
    graph = counts(0.5, (8, 8))[0]
    data = CoupledDataset([X, graph], modes=[("s", "a", "b"), ("a", "a")])
    assert np.ptp(np.log(CMTF(2, **OPTIONS).fit(data)._thetas["block1"][1])) < 1e-6
