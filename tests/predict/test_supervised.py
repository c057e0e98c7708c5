"""`CMTFRegressor` and `CMTFClassifier`."""

import pickle

import numpy as np
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import RidgeCV
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import (
    GridSearchCV,
    cross_val_predict,
    permutation_test_score,
)
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import (
    CMTF,
    CMTFClassifier,
    CMTFRegressor,
    CoupledDataset,
    inspection,
    plotting,
)
from cmtf_sklearn._predict.supervision import ridge
from cmtf_sklearn.preprocessing import BlockScaler


def faint(count=200, seed=0, tensor=True):
    """Return five strong components and a faint one, its scores, and its loadings."""
    rng = np.random.default_rng(seed)
    A, B, C, V = (rng.normal(size=(size, 6)) for size in (count, 15, 10, 100))
    A, blocks = A * [5, 4, 4, 3, 3, 0.6], {}
    if tensor:
        blocks["X"] = rng.normal(np.einsum("ir,jr,kr->ijk", A, B, C), 1.5)
    blocks["Y"] = rng.normal(A @ V.T, 1.5)
    return CoupledDataset(blocks), A[:, -1] / 0.6, V[:, -1]


@pytest.mark.parametrize("width", [5, 60])
def test_the_ridge_is_scikit_learns(width):
    rng = np.random.default_rng(0)
    X = rng.normal(3, 1, (30, width))
    Y = rng.normal(X[:, :2], [0.1, 1])
    Y -= Y.mean(axis=0)
    X -= X.mean(axis=0)
    found, alphas = ridge.fit_ridge(X, Y), ridge._PENALTIES * X.var(axis=0).sum()
    expected = RidgeCV(alphas, alpha_per_target=True).fit(X, Y)
    assert_allclose(X @ found.slopes, expected.predict(X), atol=1e-4)
    assert_allclose(found.errors, -expected.best_score_, rtol=1e-4)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("tensor", [True, False])
def test_a_faint_component_is_found_and_ranked_first(seed, tensor):
    data, scores, loadings = faint(300, seed, tensor)
    y = np.random.default_rng(seed).normal(scores, 0.3)
    model = CMTFRegressor(2).fit(data[:150], y[:150])
    least = 0.95 if tensor else 0.9  # the matrix alone has 40% of the entries
    found = model.decomposition_.factors["Y_1"][:, 0]
    assert abs(found @ loadings) > least * np.linalg.norm(loadings)
    found = model.transform(data[150:])[:, 0]
    assert abs(np.corrcoef(found, scores[150:])[0, 1]) > least
    assert model.component_importances_[0] > 0.7 > 5 * model.component_importances_[1]
    X = np.hstack([block.reshape(300, -1) for block in data.blocks.values()])
    best = max(
        PLSRegression(n).fit(X[:150], y[:150]).score(X[150:], y[150:])
        for n in range(1, 10)
    )
    assert model.score(data[150:], y[150:]) > best - 0.05


def test_shuffled_classes_are_not_separated_in_training():
    rng, aucs = np.random.default_rng(0), []
    data = CoupledDataset([rng.normal(size=(60, 20)) @ rng.normal(size=(20, 40))])
    for _ in range(5):
        y = rng.permutation(60) < 30
        model = CMTFClassifier(2).fit(data, y)
        aucs.append(abs(roc_auc_score(y, model.transform(data)[:, 0]) - 0.5))
    assert np.mean(aucs) < 0.12


@pytest.fixture(scope="module")
def classes():
    data, scores, _ = faint(500)
    chances = expit(2 * scores)
    y = np.where(np.random.default_rng(1).random(500) < chances, "ill", "well")
    data.blocks["X"][:150:5] = np.nan
    data = CoupledDataset(data.blocks)
    return CMTFClassifier().fit(data[:150], y[:150]), data[150:], y[150:], chances[150:]


def test_chances_are_calibrated_even_without_a_block(classes):
    model, data, y, chances = classes
    assert model.classes_.tolist() == ["ill", "well"]
    for given in data, CoupledDataset({"Y": data.blocks["Y"]}):
        assert log_loss(y, model.predict_proba(given)) < log_loss(y, 1 - chances) + 0.07
    assert_allclose(model.predict_proba(data[:3]), model.predict_proba(data)[:3])


def test_saving_and_the_tools(classes):
    model, data, y, _ = classes
    trusted = [
        f"cmtf_sklearn.{name}" for name in ("CMTF", "CMTFClassifier", "CoupledFactors")
    ]
    for copy in (
        pickle.loads(pickle.dumps(model)),
        skops.io.loads(skops.io.dumps(model), trusted=trusted),
    ):
        assert_array_equal(copy.predict_proba(data), model.predict_proba(data))
    assert plotting.ScoreDisplay.from_estimator(model, data, y).scores.shape == (350, 2)
    for display in plotting.FactorDisplay, plotting.WeightDisplay:
        assert display.from_estimator(model).figure_.axes
    assert plotting.LoadingDisplay.from_estimator(model, "Y_1").figure_.axes
    for tool in (
        inspection.split_half,
        inspection.factor_intervals,
        plotting.OutlierDisplay.from_estimator,
    ):
        with pytest.raises(TypeError, match=r"chosen by y.*estimator_"):
            tool(model, data)


@pytest.mark.slow
def test_pipelines_searches_and_several_targets():
    data, scores, _ = faint(60, tensor=False)
    pipeline = make_pipeline(BlockScaler(), CMTFRegressor(estimator=CMTF(tol=1e-5)))
    search = GridSearchCV(pipeline, {"cmtfregressor__n_components": [1, 3]}, cv=2)
    assert search.fit(data, scores).best_score_ > 0.5
    Y = np.c_[scores, 1000 * data.blocks["Y"][:, 0]]
    found = cross_val_predict(pipeline, data, Y, cv=2)
    assert (np.std(found - Y, axis=0) < 0.7 * Y.std(axis=0)).all()
    score, others, _ = permutation_test_score(
        CMTFClassifier(), data, scores > 0, cv=2, n_permutations=2
    )
    assert score > others.max()


def test_data_too_large_to_write_out_is_predicted_from_its_scores(monkeypatch):
    monkeypatch.setattr("cmtf_sklearn._estimators.supervised._MOST_CELLS", 100)
    data, scores, _ = faint()
    assert (
        CMTFRegressor().fit(data[:150], scores[:150]).score(data[150:], scores[150:])
        > 0.9
    )


@pytest.mark.parametrize(
    ("kind", "y", "message"),
    [
        (CMTFRegressor, np.ones(9), r"shape \(9,\), but X has 10 samples"),
        (CMTFRegressor, [np.nan, *range(9)], "NaN or a missing value for 1 of"),
        (
            CMTFClassifier,
            pd.Series([None, *"ababababa"]),
            "NaN or a missing value for 1 of",
        ),
        (CMTFRegressor, np.ma.masked_equal(range(10), 3), "missing value for 1 of"),
        (CMTFClassifier, ["a"] * 10, "only one class, 'a'"),
        (CMTFRegressor, ["a"] * 10, "y holds text"),
    ],
)
def test_a_bad_outcome_is_refused(kind, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kind().fit(faint(10)[0], y)


@pytest.mark.parametrize("left_out", [False, True])
def test_holes_are_filled_as_impute_fills_them(left_out):
    rng = np.random.default_rng(0)
    scores, levels = rng.normal(size=(80, 2)), rng.normal(0, 3, (80, 1))
    X, Z = rng.normal(levels + scores @ rng.normal(size=(2, 2, 12)), 0.05)
    hidden = rng.random(X.shape) < 0.2
    data = CoupledDataset({"X": np.where(hidden, np.nan, X), "Z": Z})
    model = CMTFRegressor(estimator=CMTF(offsets="modes"), random_state=0)
    model.fit(data, X.mean(axis=1))
    new = CoupledDataset({"X": data.blocks["X"], "Z": np.nan * Z})
    expected = model.estimator_.impute(new).blocks
    if left_out:
        new = CoupledDataset({"X": data.blocks["X"]})
    found = model._completed(new, model._scores(new))
    assert all(np.allclose(found[name], expected[name]) for name in "XZ")
    assert np.std((found["X"] - X)[hidden]) < 0.1
    assert model.score(data, X.mean(axis=1)) > 0.999
