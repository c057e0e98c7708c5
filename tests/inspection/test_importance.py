"""Permutation importances, against the same shuffles of plain arrays."""

import numpy as np
import pandas as pd
import pytest
from contract.storages import STORAGES
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CMTFRegressor, CoupledDataset, SparseBlock
from cmtf_sklearn.inspection import permutation_importance

RNG = np.random.default_rng(0)
BLOOD, IDLE = RNG.normal(size=(80, 4)), RNG.normal(size=(80, 3, 2))
Y = BLOOD[:, 2] + RNG.normal(0, 0.1, 80)
MODES = {"blood": ("subject", "marker"), "idle": ("subject", "site", "day")}


def dataset(blood=BLOOD, idle=IDLE, **options):
    return CoupledDataset({"blood": blood, "idle": idle}, modes=MODES, **options)


def importance(model, X, y=Y, **options):
    return permutation_importance(model, X, y, random_state=0, **options)


def test_an_idle_block_counts_for_nothing_and_the_planted_feature_is_first():
    data = dataset(labels={"marker": list("abcd")})
    model = CMTFRegressor(random_state=0).fit(data[:50], Y[:50])
    found = importance(model, data[50:], Y[50:])
    assert found.names.tolist() == ["blood", "idle"]
    assert found.importances_mean[0] > 1 and abs(found.importances_mean[1]) < 0.01
    found = importance(model, data[50:].to_xarray(), Y[50:], mode="marker", n_jobs=2)
    assert found.names[found.importances_mean.argmax()] == "c"
    assert_allclose(found.importances_std, found.importances.std(axis=1))


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("mode", [None, "marker"])
def test_every_storage_is_shuffled_as_an_array_is_and_stays_sparse(storage, mode):
    blood = np.where(BLOOD > -0.5, BLOOD, 0 if "sparse" in storage else np.nan)
    blood[:, 0] = BLOOD[:, 0]  # so that every sample has the block
    model = make_pipeline(CMTF(4, alpha=1e-3), Ridge(1e-3)).fit(dataset(blood), Y)
    order, expected = np.argsort(np.random.RandomState(0).permutation(80)), []
    for columns in [[0, 1, 2, 3]] if mode is None else [[0], [1], [2], [3]]:
        shuffled = blood.copy()
        shuffled[:, columns] = blood[order][:, columns]
        expected.append(
            model.score(dataset(blood), Y) - model.score(dataset(shuffled), Y)
        )

    def scorer(estimator, X, y):
        assert ("Sparse" in type(X.blocks["blood"]).__name__) == ("sparse" in storage)
        return estimator.score(X, y)

    data = dataset(STORAGES[storage](blood))
    found = importance(model, data, mode=mode, n_repeats=1, scoring=scorer)
    assert_allclose(found.importances_mean[: len(expected)], expected, atol=1e-5)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_weights_move_with_their_entries_and_absent_blocks_stay_absent(is_sparse):
    blood = np.where(np.arange(80)[:, None] < 20, np.nan, BLOOD)
    data = dataset(blood, weights={"blood": np.exp(BLOOD)})
    if is_sparse:
        cells = np.nonzero(~np.isnan(blood))
        block = SparseBlock(cells, blood[cells], blood.shape, absent="missing")
        data = dataset(block, weights={"blood": np.exp(blood[cells])})
    seen = []

    def scorer(estimator, X, y):
        storage = X._storage("blood")
        seen.append(storage.with_nan())
        assert_allclose(storage.cell_weights()[20:], np.exp(seen[-1][20:]))
        return 0.0

    importance(CMTF(1).fit(data), data, None, mode="marker", scoring=scorer)
    assert all(np.isnan(each[:20]).all() for each in seen)
    assert not np.array_equal(seen[0], seen[1], equal_nan=True)


def test_a_table_a_labelled_outcome_and_several_scores():
    frame = pd.DataFrame(BLOOD, [f"s{n}" for n in range(80)], list("abcd"))
    y = pd.Series(Y, frame.index)
    model = CMTFRegressor(random_state=0).fit(frame, y)
    mode = model.decomposition_.modes["block0"][1]
    found = importance(model, frame, y, mode=mode, scoring=["r2", "neg_max_error"])
    assert found["r2"].names.tolist() == list("abcd") and len(found) == 2
    with pytest.warns(UserWarning, match="matched to the samples by label"):
        turned = importance(model, frame, y[::-1], mode=mode)
    assert_array_equal(turned.importances, found["r2"].importances)


def test_wrong_input_is_named():
    data, model = dataset(), CMTFRegressor(random_state=0)
    with pytest.raises(NotFittedError):
        importance(model, data)
    model.fit(data, Y)
    for arguments, options, message in [
        ((data[:1], Y[:1]), {}, "two or more"),
        ((data, Y[:5]), {}, "inconsistent numbers"),
        ((data,), {"mode": "markers"}, "Did you mean 'marker'"),
        ((data,), {"mode": "subject"}, "cannot be shuffled"),
        ((data,), {"n_repeats": 0}, "n_repeats"),
    ]:
        with pytest.raises(ValueError, match=message):
            importance(model, *arguments, **options)
