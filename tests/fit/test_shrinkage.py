"""`alpha="auto"`: what it must achieve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.metrics import completion_scorer, factor_match_score

SMALL = [(30, 12, 10), (30, 15)]


@pytest.mark.parametrize(("seed", "noise"), [(0, 0.1), (1, 0.25), (2, 0.35)])
@pytest.mark.parametrize("missing", [0, 0.4])
def test_spare_components_die_and_come_last(Estimator, seed, noise, missing):
    data, truth = make_coupled(SMALL, noise=noise, missing=missing, random_state=seed)
    model = Estimator(6).fit(data)
    assert model.n_components_ == 3
    assert factor_match_score(truth, model) > 0.8
    assert factor_match_score(model, Estimator(3).fit(data)) > 0.99
    for weights in model.weights_.values():
        assert weights[:3].all() and not weights[3:].any()
    scores = model.transform(data)
    assert scores.shape == (30, 6) and not scores[:, 3:].any()
    for factor in model.factors_.values():
        assert_allclose(np.linalg.norm(factor, axis=0), 1)


@pytest.mark.parametrize("offsets", [None, "features", "modes"])
def test_pure_noise_leaves_no_component_and_says_so(Estimator, offsets):
    X = np.random.default_rng(0).standard_normal((40, 10, 8))
    X[0, 0, 0] = np.nan
    with pytest.warns(UserWarning, match="supports no component"):
        model = Estimator(3, offsets=offsets).fit(X)
    assert model.n_components_ == 0
    assert model.transform(X).shape == (40, 3) and not model.transform(X).any()
    assert abs(model.impute(X)[0, 0, 0]) < 0.3
    assert abs(model.score(X)) < 0.02


@pytest.mark.parametrize("scoring", [None, completion_scorer])
@pytest.mark.parametrize("seed", range(2))
def test_a_search_takes_the_least_of_the_ranks_that_tie(seed, scoring):
    data, _ = make_coupled(SMALL, n_components=2, noise=0.2, random_state=seed)
    search = GridSearchCV(CMTF(), {"n_components": [5, 3, 2, 1]}, cv=2, scoring=scoring)
    assert search.fit(data).best_params_ == {"n_components": 2}


@pytest.mark.parametrize("shape", [(4, 3), (3, 3), (3, 3, 3), (30, 3)])
def test_tiny_exact_data_is_fitted_exactly(Estimator, shape):
    data, _ = make_coupled([shape], n_components=2, noise=0, random_state=0)
    assert Estimator(2).fit(data).r2_["block0"] > 1 - 1e-10


@pytest.mark.parametrize("missing", [0, 0.3])
def test_exact_data_keeps_no_spare_component(Estimator, missing):
    data, truth = make_coupled(noise=0, missing=missing, random_state=0)
    data.blocks["X"][:8], data.blocks["Y"][8:16] = np.nan, np.nan
    model = Estimator(5).fit(CoupledDataset(data.blocks, modes=data.modes))
    assert model.n_components_ == 3
    assert factor_match_score(truth, model) > 0.9999


def test_a_weak_component_after_a_sharp_drop_is_not_taken_for_noise(Estimator):
    weights = {"block0": [1, 1, 0.03]}
    data, truth = make_coupled([(50, 30, 40)], weights=weights, random_state=0)
    model = Estimator(5).fit(data)
    assert model.n_components_ == 3
    assert factor_match_score(truth, model) > 0.8


@pytest.mark.parametrize("seed", range(3))
def test_blocks_that_show_other_components_keep_them_all(Estimator, seed):
    weights = {"X": [1, 1, 1, 0, 0], "Y": [0, 0, 1, 1, 1]}
    data, _ = make_coupled(n_components=5, weights=weights, random_state=seed)
    model = Estimator(8).fit(data)
    assert model.n_components_ == 5
    assert min(model.r2_.values()) > 0.985


def test_thin_data_gets_more_components_if_it_uses_them():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 13)) @ rng.normal(size=(13, 40))
    X += rng.normal(0, 0.1, X.shape)
    X[70:, 2:] = np.nan  # so that there are under 10 entries for each row
    assert CMTF(20).fit(X).n_components_ == 13


@pytest.mark.parametrize("seed", range(4))
def test_a_component_dies_in_the_block_that_lacks_it(Estimator, seed):
    data, _ = make_coupled(weights={"X": [1, 0, 1], "Y": [0, 1, 1]}, random_state=seed)
    weights = Estimator(3).fit(data).weights_
    assert sorted(np.array([weights["X"], weights["Y"]]).round(1).T.tolist()) == [
        [0, 1],
        [1, 0],
        [1, 1],
    ]


def ratings(seed=0, size=100, share=0.3, mean=0.0):
    rng = np.random.default_rng(seed)
    truth = rng.normal(mean, 1, (size, 3)) @ rng.normal(mean, 1, (3, size))
    seen = rng.random(truth.shape) < share
    return truth, seen, truth + rng.normal(0, 0.1, truth.shape)


@pytest.mark.filterwarnings("ignore:Nothing is observed")
@pytest.mark.parametrize(
    "options", [{}, {"alpha": 0}, {"alpha": 0.01}, {"offsets": "modes"}], ids=str
)
def test_indices_with_no_entry_change_nothing(Estimator, options):
    truth, seen, values = ratings()
    predictions = []
    for step in (1, 20):
        cells, others = ([step * i for i in np.nonzero(m)] for m in (seen, ~seen))
        block = SparseBlock(cells, values[seen], (100 * step,) * 2, absent="missing")
        model = Estimator(3, **options).fit(block)
        predictions.append(model.decomposition_.predict_entries("block0", others))
        scores = model.transform(block)[::step]
        rows = model.factors_["sample"][::step] * model.weights_["block0"]
        assert_allclose(scores, rows, atol=3e-3 * abs(rows).max())
    assert_allclose(*predictions, atol=1e-9)
    assert np.std(predictions[0] - truth[~seen]) < 0.1


def test_thin_rows_shrink_toward_the_typical_row(Estimator):
    truth, seen, values = ratings(mean=2.0, share=0.5)
    seen[:10, 1:], seen[:10, 0], seen[0] = False, True, False
    with pytest.warns(UserWarning, match="typical row"):
        model = Estimator(3).fit(CoupledDataset([values], masks=[seen]))
    predicted, means = model.decomposition_.reconstruct("block0"), truth[10:].mean(0)
    assert_allclose(predicted[0], means, atol=0.3)
    assert np.std((predicted - truth)[1:10]) < np.std((means - truth)[1:10])


def test_a_block_narrower_than_the_rank_is_not_taken_for_noise():
    data, truth = make_coupled(
        [(200, 8, 7), (200, 2)], n_components=4, noise={"block0": 0.05}, random_state=0
    )
    model = CMTF(4).fit(data)
    assert model.r2_["block1"] > 0.99
    assert factor_match_score(truth, model) > 0.95


def test_feature_noise_gives_quiet_features_their_say(Estimator):
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((120, 2)) @ rng.standard_normal((2, 30))
    X = truth + rng.standard_normal(truth.shape) * np.repeat([0.1, 2.0], 15)
    models = [Estimator(2, block_weights=w).fit(X) for w in ("noise", "feature_noise")]
    even, levelled = (
        np.std(model.inverse_transform(model.transform(X)) - truth) for model in models
    )
    assert levelled < 0.6 * even
    fitted = models[1].decomposition_.reconstruct("block0")
    assert_allclose(
        models[1].inverse_transform(models[1].transform(X)), fitted, atol=0.01
    )
    assert models[1].r2_["block0"] == pytest.approx(
        1 - np.sum((X - fitted) ** 2) / np.sum(X**2)
    )
