"""Nonnegativity, sparsity, noise weights and other losses, through the public API."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special
from sklearn.metrics import d2_tweedie_score
from sklearn.model_selection import GridSearchCV

from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset, CoupledFactors
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.metrics import (
    completion_scorer,
    factor_match_score,
    tensor_completion_score,
)

SMALL = [(30, 12, 10), (30, 15)]
both = pytest.mark.parametrize("estimator", [CMTF, CMTFALS])


def planted(**how):
    return make_coupled(SMALL, **{"random_state": 0} | how)


def counts_and_flags(missing=0.2):
    _, truth = planted(n_components=2)
    logs, logits = (truth.reconstruct(name) for name in truth.modes)
    means = [np.exp(0.5 * logs / logs.std()), special.expit(3 * logits / logits.std())]
    rng = np.random.default_rng(0)
    blocks = [rng.poisson(means[0]), rng.binomial(1, means[1])]
    masks = [rng.random(block.shape) >= missing for block in blocks]
    return CoupledDataset(blocks, masks=masks), means


LINKED = {"block0": "poisson", "block1": "bernoulli"}


@both
@pytest.mark.parametrize("missing", [0, 0.3])
def test_nonnegative_factors_are_found_with_exact_zeros(estimator, missing):
    rng = np.random.default_rng(0)
    _, shape = planted()
    factors = {
        m: rng.random(f.shape) * (rng.random(f.shape) > 0.3)
        for m, f in shape.factors.items()
    }
    truth = CoupledFactors(factors, shape.modes)
    blocks = [truth.reconstruct(name) for name in truth.modes]
    blocks = [b + 0.05 * b.std() * rng.standard_normal(b.shape) for b in blocks]
    data = CoupledDataset(
        blocks, masks=[rng.random(b.shape) >= missing for b in blocks]
    )
    model = estimator(3, nonnegative=True).fit(data)
    assert factor_match_score(truth, model) > 0.96
    assert [factor.min() for factor in model.factors_.values()] == [0] * 4
    assert model.transform(data).min() == 0


@both
def test_only_the_named_modes_are_nonnegative(estimator):
    data, _ = planted(nonnegative=True)
    data = CoupledDataset(
        [block - block.mean(axis=0) for block in data.blocks.values()]
    )
    model = estimator(3, nonnegative=["block0_1", "block0_2"]).fit(data)
    lowest = {mode: factor.min() for mode, factor in model.factors_.items()}
    assert min(lowest["block0_1"], lowest["block0_2"]) >= 0
    assert lowest["sample"] < 0
    assert model.r2_["block0"] > 0.9


@both
def test_nonnegative_transform_is_nonnegative_least_squares(estimator):
    matrix = planted(nonnegative=True)[0].blocks["block1"]
    model = estimator(3, nonnegative=True, alpha=0).fit(matrix)
    new = np.random.default_rng(0).standard_normal((20, 15))
    expected = [optimize.nnls(model.factors_["block0_1"], row)[0] for row in new]
    assert_allclose(model.transform(new), expected, atol=1e-8)


@both
def test_nonnegative_fit_of_negative_data_is_zero(estimator):
    model = estimator(2, nonnegative=True).fit(-np.ones((5, 4, 3)))
    assert_allclose(model.weights_["block0"], 0, atol=1e-8)
    assert_allclose(np.linalg.norm(model.factors_["sample"], axis=0), 1)


@pytest.mark.parametrize("units", [1, 1e6])
@pytest.mark.parametrize("missing", [0, 0.3])
def test_sparsity_tells_shared_components_from_unshared(units, missing):
    data, _ = planted(weights=[[1, 0, 1], [0, 1, 1]], missing=missing)
    data = CoupledDataset([units * block for block in data.blocks.values()])
    model = CMTF(3, sparsity=1e-3, n_init=5, random_state=0).fit(data)
    present = np.column_stack(list(model.weights_.values())) > 0.1 * units
    assert sorted(present.tolist()) == [[False, True], [True, False], [True, True]]


def test_sparsity_above_the_noise_gives_exact_zeros_and_the_stated_objective():
    data, _ = planted(weights=[[1, 0, 1], [0, 1, 1]])
    model = CMTF(3, sparsity=0.05, alpha=0, n_init=3, random_state=0).fit(data)
    assert [np.count_nonzero(weights) for weights in model.weights_.values()] == [2, 2]
    expected = sum(
        np.sum((block - model.decomposition_.reconstruct(name)) ** 2) / 2
        + 0.05 * np.linalg.norm(block) * abs(model.weights_[name]).sum()
        for name, block in data.blocks.items()
    )
    assert model.loss_ == pytest.approx(expected, rel=1e-4)


@both
@pytest.mark.parametrize("noise", [[0.05, 1.0], [1.0, 0.05]])
def test_noise_weights_are_inverse_variances_and_help(estimator, noise):
    data, truth = planted(noise=noise, missing=0.1)
    fits = {
        way: estimator(3, block_weights=way).fit(data)
        for way in (None, "balanced", "noise")
    }
    for name, block in data.blocks.items():
        variance = np.nanvar(block - truth.reconstruct(name))
        assert fits["noise"].block_weights_[name] == pytest.approx(
            1 / variance, rel=0.3
        )
    congruence = {
        way: abs(truth.factors["sample"].T @ fit.factors_["sample"]).max(axis=1).mean()
        for way, fit in fits.items()
    }
    assert max(congruence, key=congruence.get) == "noise"


@both
@pytest.mark.parametrize("columns", [1, 3])
def test_a_block_that_can_be_fitted_exactly_does_not_take_over(estimator, columns):
    tensor = planted(noise=0.3)[0].blocks["block0"]
    junk = np.random.default_rng(0).standard_normal((30, columns))
    model = estimator(3, block_weights="noise").fit(CoupledDataset([tensor, junk]))
    assert model.r2_["block0"] > estimator(3).fit(tensor).r2_["block0"] - 0.002


def test_matching_losses_predict_better_and_on_the_data_scale():
    data, means = counts_and_flags()
    matched, squared = (CMTF(2, loss=loss).fit(data) for loss in (LINKED, "squared"))
    for name, mean in zip(data.blocks, means, strict=True):
        ours, theirs = (
            tensor_completion_score(
                mean, model.impute(data).blocks[name], data.masks[name]
            )
            for model in (matched, squared)
        )
        assert ours < 0.7 * theirs
    counts, chances = matched.inverse_transform(matched.transform(data)).blocks.values()
    assert counts.min() > 0
    assert 0 < chances.min() < chances.max() <= 1
    residuals = (data.blocks["block0"] - counts)[data.masks["block0"]]
    total = np.sum(data.blocks["block0"][data.masks["block0"]] ** 2)
    assert matched.r2_["block0"] == pytest.approx(
        1 - np.sum(residuals**2) / total, rel=1e-3
    )


def test_score_is_the_share_of_deviance_explained():
    # With one column in each fold, the hidden entries can be found by hand.
    counts = counts_and_flags()[0].blocks["block0"][:, :5, :4]
    model = CMTF(1, loss="poisson").fit(counts)
    predicted = np.empty_like(counts)
    for column in range(5):
        hidden = counts.copy()
        hidden[:, column] = np.nan
        predicted[:, column] = model.impute(hidden)[:, column]
    expected = d2_tweedie_score(counts.ravel(), predicted.ravel(), power=1)
    assert model.score(counts) == pytest.approx(expected, rel=1e-5)
    error = np.linalg.norm(counts - predicted) / np.linalg.norm(counts)
    assert completion_scorer(model, counts) == pytest.approx(-error, rel=1e-5)


@pytest.mark.parametrize("size", [10, 1e5])
def test_huber_ignores_outliers_in_fit_and_in_transform(size):
    data, truth = planted()
    rng = np.random.default_rng(0)
    tensor, matrix = data.blocks.values()
    gross = (rng.random(tensor.shape) < 0.05) * rng.normal(
        0, size * tensor.std(), tensor.shape
    )
    spoiled = CoupledDataset([tensor + gross, matrix])
    model = CMTF(3, loss={"block0": "huber"}).fit(spoiled)
    assert factor_match_score(truth, model) > 0.97
    clean = model.transform(data)
    assert np.linalg.norm(model.transform(spoiled) - clean) < 0.05 * np.linalg.norm(
        clean
    )


SETTINGS = {
    "nonnegative": {"nonnegative": True},
    "sparsity": {"sparsity": 1e-3},
    "noise": {"block_weights": "noise"},
    "huber": {"loss": "huber"},
    "links": {"loss": LINKED},
    "links by ncg": {"loss": LINKED, "solver": "ncg"},
    "all at once": {
        "loss": LINKED | {"block1": "huber"},
        "nonnegative": "sample",
        "sparsity": 1e-3,
        "block_weights": "noise",
    },
}


def data_for(settings):
    if isinstance(settings.get("loss"), dict):
        return counts_and_flags()[0]
    return planted(n_components=2, nonnegative="nonnegative" in settings, missing=0.2)[
        0
    ]


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_transform_finds_the_fitted_rows_one_sample_at_a_time(settings):
    data = data_for(settings)
    model = CMTF(2, **settings).fit(data)
    scores = model.transform(data)
    assert_allclose(
        scores / np.linalg.norm(scores, axis=0), model.factors_["sample"], atol=3e-3
    )
    assert_allclose(
        model.transform(data[[7]]), scores[[7]], atol=1e-5 * abs(scores).max()
    )


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_masked_cells_may_hold_anything(settings):
    data = data_for(settings)
    junk = {
        name: np.where(data.masks[name], b, -7.5) for name, b in data.blocks.items()
    }
    first, second = (
        CMTF(2, **settings).fit(d)
        for d in (data, CoupledDataset(junk, masks=data.masks))
    )
    assert_array_equal(first.factors_["sample"], second.factors_["sample"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nonnegative", "sparsity", "noise", "huber", "links"])
def test_grid_search_finds_the_rank(name):
    search = GridSearchCV(
        CMTF(**SETTINGS[name]), {"n_components": [1, 2, 4]}, cv=2, refit=False
    )
    assert search.fit(data_for(SETTINGS[name])).best_params_ == {"n_components": 2}


@pytest.mark.parametrize("loss", ["poisson", "bernoulli", "huber"])
@pytest.mark.parametrize("value", [0, 1])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constant_blocks_are_predicted(loss, value, dtype):
    block = np.full((8, 5, 4), value, dtype)
    model = CMTF(2, loss=loss).fit(block)
    predicted = model.inverse_transform(model.transform(block))
    assert predicted.dtype == dtype
    assert_allclose(predicted, value, atol=0.3)


@pytest.mark.parametrize(
    ("loss", "value"), [("poisson", -1), ("bernoulli", 2), ("bernoulli", 0.5)]
)
def test_values_outside_a_domain_are_refused_in_fit_and_after(loss, value):
    good = np.random.default_rng(0).integers(2, size=(10, 6)) * 1.0
    bad = good.copy()
    bad[3, 2] = value
    model = CMTF(1, loss=loss).fit(good)
    for method in (model.fit, model.transform, model.score, model.impute):
        with pytest.raises(
            ValueError, match=f"loss='{loss}'.*block 'block0' has 1 other"
        ):
            method(bad)


def test_ncg_with_bounds_is_refused_by_name():
    with pytest.raises(ValueError, match=r"solver='ncg'.*nonnegative"):
        CMTF(solver="ncg", nonnegative=True).fit(planted()[0])


@pytest.mark.parametrize("size", [10, 1e4])
def test_outliers_beside_holes_remove_only_the_spare_components(size):
    data, truth = make_coupled([(30, 15, 12), (30, 10)], random_state=0)
    (X, Y), rng = data.blocks.values(), np.random.default_rng(0)
    X = X + (rng.random(X.shape) < 0.05) * rng.normal(0, size * X.std(), X.shape)
    X[rng.random(X.shape) < 0.2] = np.nan
    model = CMTF(6, loss={"block0": "huber"}).fit(CoupledDataset([X, Y]))
    found, true = (each.reconstruct("block0") for each in (model.decomposition_, truth))
    assert model.n_components_ == 3
    assert np.linalg.norm(found - true) < 0.05 * np.linalg.norm(true)
