"""A CoupledDataset in scikit-learn's tools, with no adapter."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.compose import ColumnTransformer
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
from sklearn.preprocessing import OneHotEncoder

from cmtf_sklearn import CMTF, CMTFRegressor, CoupledDataset
from cmtf_sklearn.datasets import make_clusters
from cmtf_sklearn.inspection import permutation_importance, split_half
from cmtf_sklearn.metrics import completion_scorer
from cmtf_sklearn.model_selection import select_rank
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


@pytest.mark.slow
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


def test_a_pipeline_is_scored_and_searched_with_metadata_routing(Estimator, pair):
    data, pipeline = CoupledDataset(pair), make_pipeline(BlockScaler(), Estimator(2))
    expected = pipeline.fit(data).score(data)
    with config_context(enable_metadata_routing=True):
        assert pipeline.fit(data).score(data) == expected
        assert np.isfinite(cross_val_score(pipeline, data, cv=2)).all()
        assert select_rank(pipeline, data, [2], cv=2, n_starts=2).recommended_rank == 2


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_importances_and_halves_take_a_table_whose_text_is_encoded(library):
    rng = np.random.default_rng(0)
    values = rng.normal(rng.normal(size=(80, 1)) * [1, 2, 3], 0.2)
    columns = dict(zip("abc", values.T, strict=True)) | {"sex": list("fm") * 40}
    table = pytest.importorskip(library).DataFrame(columns)
    y = np.tile([0.0, 1.0], 40)
    encoder = ColumnTransformer(
        [("sex", OneHotEncoder(drop="first", sparse_output=False), ["sex"])],
        remainder="passthrough",
    )
    regressor = make_pipeline(encoder, CMTFRegressor(random_state=0)).fit(table, y)
    found = permutation_importance(regressor, table, y, mode="block0_1", random_state=0)
    assert found.names.tolist() == list(columns)
    assert (found.importances_mean > 0.1).tolist() == [False, False, False, True]
    whole = permutation_importance(regressor, table, y, random_state=0)
    assert_allclose(whole.importances, found.importances[3:], atol=0.01)
    assert split_half(make_pipeline(encoder, CMTF(1)), table, random_state=0) > 0.99
    rare = pytest.importorskip(library).DataFrame(
        columns | {"sex": ["x", *columns["sex"][1:]]}
    )
    with pytest.raises(ValueError, match=r"4 to 5 features.*a category is rare"):
        split_half(make_pipeline(encoder, CMTF(1)), rare)
    with pytest.raises(TypeError, match=r"'sex'.*holds text"):
        split_half(CMTF(1), table)


def test_a_scorer_above_one_gives_a_rank_and_no_elbow(pair):
    def percent(estimator, X, y=None):
        return 100 * estimator.score(X)

    found = select_rank(
        CMTF(), CoupledDataset(pair), [1, 2, 3], cv=2, scoring=percent, random_state=0
    )
    assert (found.recommended_rank, found.elbow_rank) == (2, None)
    assert "An elbow would need a score whose best value is 1 or 0" in repr(found)
