"""A function of each entry, in every container."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from contract.storages import STORAGES, as_array
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks.data.real import Unavailable, array_of, labels_of
from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn.metrics import completion_scorer
from cmtf_sklearn.preprocessing import BlockScaler, BlockTransformer

COUNTS = np.random.default_rng(0).poisson(1.0, (12, 5)).astype(float)
HOLED = np.where(np.eye(12, 5), np.nan, COUNTS)


@parametrize_with_checks([BlockTransformer(np.arcsinh, np.sinh)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("storage", STORAGES)
def test_every_storage_is_kept(storage):
    X = COUNTS if storage in ("sparse zeros", "sparse dask") else HOLED
    data = CoupledDataset({"a": STORAGES[storage](X.copy()), "b": COUNTS})
    logs = BlockTransformer(np.log1p, np.expm1, blocks="a").fit(data)
    found = logs.transform(data)
    assert type(found.blocks["a"]) is type(data.blocks["a"])
    assert found.blocks["a"].dtype == data.blocks["a"].dtype
    assert found.blocks["b"] is data.blocks["b"]
    assert_allclose(as_array(found.blocks["a"]), np.log1p(X), rtol=1e-6)
    assert_allclose(as_array(logs.inverse_transform(found).blocks["a"]), X, rtol=1e-6)
    assert_array_equal(as_array(data.blocks["a"]), X)


@pytest.mark.parametrize("storage", STORAGES)
def test_a_value_that_is_lost_is_an_error(storage):
    data = CoupledDataset({"a": STORAGES[storage](COUNTS)})
    with pytest.raises(ValueError, match=r"value 0 of block 'a' into -inf.*log1p"):
        as_array(BlockTransformer(np.log).fit_transform(data).blocks["a"])


def test_holes_stay_holes_whatever_they_hold_and_whatever_the_function_does():
    def in_place(values):
        values[:] = np.nan_to_num(np.log1p(values))
        return values

    litter, seen = np.nan_to_num(HOLED, nan=-999), ~np.isnan(HOLED)
    data = CoupledDataset({"a": litter}, masks={"a": seen}, weights={"a": 1 + COUNTS})
    found = BlockTransformer(in_place).fit_transform(data)
    assert_array_equal(found.masks["a"], seen)
    assert_array_equal(found.weights["a"], 1 + COUNTS)
    assert_allclose(found.blocks["a"], np.log1p(HOLED))
    assert_array_equal(litter[seen], COUNTS[seen])


def test_containers_and_labels_are_kept():
    frame = pd.DataFrame(HOLED, list("abcdefghijkl"), list("vwxyz"))
    logs = BlockTransformer(np.log1p).fit(frame)
    pd.testing.assert_frame_equal(logs.transform(frame), np.log1p(frame))
    assert logs.get_feature_names_out().tolist() == list("vwxyz")
    arrays = xr.Dataset({"a": xr.DataArray(frame, dims=("who", "what"))})
    xr.testing.assert_allclose(logs.fit_transform(arrays), np.log1p(arrays))


def test_a_sparse_block_of_zeros_is_never_made_dense():
    data = CoupledDataset({"a": STORAGES["sparse zeros"](COUNTS)})
    with pytest.raises(ValueError, match=r"'a' is sparse.*turns zero into 1"):
        BlockTransformer(np.exp).fit_transform(data)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (BlockTransformer("log"), "func must be a function"),
        (BlockTransformer(np.log1p, "a"), r"inverse_func.*blocks=\["),
        (BlockTransformer(np.log1p, blocks="c"), "blocks names 'c'"),
        (BlockTransformer(np.sum), "a real number for each entry"),
        (BlockTransformer(np.log1p), "without an inverse_func"),
    ],
)
def test_bad_parameters(step, message):
    with pytest.raises((ValueError, TypeError), match=message):
        step.inverse_transform(step.fit_transform(CoupledDataset({"a": COUNTS})))


def test_a_misspelt_block_does_not_pass_through():
    logs = BlockTransformer(np.log1p).fit(CoupledDataset({"taxa": COUNTS}))
    with pytest.raises(ValueError, match=r"'Taxa'.*Did you mean 'taxa'"):
        logs.transform(CoupledDataset({"Taxa": COUNTS}))


def test_it_pickles_under_its_public_name():
    saved = pickle.dumps(BlockTransformer(np.log1p).fit(COUNTS))
    assert b"cmtf_sklearn.preprocessing" in saved and b"._transformer" not in saved
    assert_array_equal(pickle.loads(saved).transform(COUNTS), np.log1p(COUNTS))


def test_a_raw_cohort_with_missed_visits_is_searched_and_clustered():
    try:
        logs, diets = array_of("farmm", "clr"), labels_of("farmm", "diet")
    except Unavailable as reason:
        pytest.skip(str(reason))
    pipeline = make_pipeline(
        BlockTransformer(np.log),
        BlockScaler(),
        CMTF(),
        KMeans(3, n_init=10, random_state=0),
    )
    folds = KFold(3, shuffle=True, random_state=0)
    grid = {"cmtf__n_components": [1, 3]}
    search = GridSearchCV(pipeline, grid, cv=folds, scoring=completion_scorer)
    ratios = np.exp(logs[:, :, 1:])  # the first day alone would tell the vegans
    assert adjusted_rand_score(diets, search.fit(ratios).predict(ratios)) > 0.25
    assert search.best_params_ == {"cmtf__n_components": 3}
