"""A CoupledDataset in scikit-learn's tools, with no adapter."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    cross_val_predict,
    cross_val_score,
    train_test_split,
)
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CoupledDataset
from cmtf_sklearn.datasets import make_clusters
from cmtf_sklearn.metrics import completion_scorer
from cmtf_sklearn.preprocessing import BlockScaler

pytestmark = pytest.mark.filterwarnings("error")


def test_clustering(Estimator):
    data, groups = make_clusters(40, random_state=0)
    pipeline = make_pipeline(Estimator(2), KMeans(4, n_init=5, random_state=0))
    assert adjusted_rand_score(groups, pipeline.fit_predict(data)) == 1
    assert_array_equal(pipeline.predict(data[::-3]), pipeline[-1].labels_[::-3])


def test_classification(Estimator, tmp_path):
    data, groups = make_clusters(40, random_state=0)
    pipeline = make_pipeline(
        Estimator(2), LinearDiscriminantAnalysis(), memory=str(tmp_path)
    )
    assert_array_equal(cross_val_predict(pipeline, data, groups, cv=2), groups)
    train, test, y_train, y_test = train_test_split(
        data, groups, stratify=groups, random_state=0
    )
    assert (len(train), len(test)) == (30, 10)
    assert pipeline.fit(train, y_train).score(test, y_test) == 1


@pytest.mark.parametrize("scoring", [None, completion_scorer])
def test_grid_search_finds_the_rank(Estimator, planted, scoring):
    data, _ = planted(noise=0.2, missing=0.1)
    grid = {"n_components": [2, 3, 5]}
    search = GridSearchCV(Estimator(), grid, scoring=scoring, cv=2, n_jobs=2).fit(data)
    assert search.best_params_ == {"n_components": 3}
    assert search.transform(data).shape == (20, 3)
    assert_allclose(
        search.cv_results_["mean_test_score"][1],
        cross_val_score(Estimator(3), data, scoring=scoring, cv=2).mean(),
    )


@pytest.mark.parametrize("sample_mode", ["A", "C"])
def test_cross_val_score(Estimator, planted, sample_mode):
    data, _ = planted("figure1", missing={"X": 0.2})
    data = CoupledDataset(data.blocks, modes=data.modes, sample_mode=sample_mode)
    folds = KFold(3, shuffle=True, random_state=0)
    expected = [
        Estimator(3).fit(data[train]).score(data[test])
        for train, test in folds.split(np.arange(len(data)))
    ]
    assert_array_equal(cross_val_score(Estimator(3), data, cv=folds), expected)
    assert min(expected) > 0.9


def test_completion_scorer_goes_through_pipelines(Estimator, pair):
    data = CoupledDataset(pair)
    pipeline = make_pipeline(BlockScaler(), make_pipeline(Estimator())).fit(data)
    assert completion_scorer(pipeline, data) == pytest.approx(
        -np.sqrt(1 - pipeline.score(data))
    )
    back = pipeline.inverse_transform(pipeline.transform(data))
    assert np.linalg.norm(back.blocks["block0"] - pair[0]) < 0.15 * np.linalg.norm(
        pair[0]
    )


def test_clone(Estimator, planted, assert_same_factors):
    data, truth = planted()
    model = Estimator(3, init=truth, block_weights={"Y": 2}).fit(data)
    twin = clone(model)
    assert not hasattr(twin, "decomposition_")
    assert_same_factors(twin.fit(data), model)
    assert "CoupledFactors" in repr(model)


def test_pickle(Estimator, planted):
    data, _ = planted("all_shared", missing=0.2)
    model = Estimator(3).fit(data)
    saved = pickle.dumps((model, data))
    assert b"cmtf_sklearn._" not in saved
    loaded, loaded_data = pickle.loads(saved)
    assert_array_equal(loaded.transform(loaded_data), model.transform(data))
    assert loaded.score(loaded_data) == model.score(data)


def test_the_package_imports_without_its_extras():
    # scikit-learn imports pandas if it can, so it is hidden rather than looked for.
    script = """
import sys
sys.modules["pandas"] = None
import cmtf_sklearn as c
c.preprocessing.BlockScaler, c.model_selection.select_rank, c.plotting.FactorDisplay
data = c.datasets.load_covid_serology().data
print(c.CMTF(1).fit_transform(data).shape)
print(*{"xarray", "matplotlib", "dask", "numba", "torch"}.intersection(sys.modules))
"""
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    )
    assert result.stdout.strip() == "(438, 1)", result.stderr
