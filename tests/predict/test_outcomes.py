"""Outcomes and groups as users hold them, and classes that are hard to predict."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import sklearn
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.metrics import recall_score
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    cross_val_score,
    cross_validate,
    permutation_test_score,
)

from cmtf_sklearn import CMTFClassifier, CMTFRegressor, CoupledDataset
from cmtf_sklearn._predict.supervision import ridge
from cmtf_sklearn._predict.supervision.folds import deal

pytestmark = pytest.mark.filterwarnings("error", "ignore:A column-vector y")
need = pytest.importorskip
REORDERED = "matched to the samples by label.*splitters, scorers and wrappers.*loc"


@pytest.fixture
def table():
    """Samples with names, and an outcome that two of their columns give."""
    X = np.random.default_rng(0).normal(size=(45, 4))
    X = pd.DataFrame(X, [f"s{n}" for n in range(45)], list("abcd"))
    return X, (X.a + X.b).rename("y")


def shuffled(frame):
    return frame.sample(frac=1, random_state=0)


CONTAINERS = {
    "Series": lambda y: y,
    "frame": lambda y: y.to_frame(),
    "nullable": lambda y: y.to_frame().convert_dtypes(),
    "ids in a column": lambda y: y.rename_axis("sample").reset_index(),
    "xarray": lambda y: xr.DataArray(y.to_numpy(), {"sample": list(y.index)}),
    "dask": lambda y: need("dask.dataframe").from_pandas(y, npartitions=2, sort=False),
    "polars": lambda y: need("polars").DataFrame(
        {"sample": list(y.index), "y": list(y)}
    ),
    "arrow": lambda y: need("pyarrow").Table.from_pandas(y.to_frame()),
}


@pytest.mark.slow
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("kind", [CMTFRegressor, CMTFClassifier])
def test_a_labelled_outcome_is_matched_in_any_container(table, kind, container):
    X, y = table
    y = y if kind is CMTFRegressor else 1 * (y > 0)
    with pytest.warns(UserWarning, match=REORDERED):
        model = kind().fit(X, CONTAINERS[container](shuffled(y)))
    assert model.score(X, y) > 0.95


def test_mixed_columns_and_text_are_matched_too(table):
    X, y = table
    both = pd.DataFrame({"y": y, "high": y > 0})
    with pytest.warns(UserWarning, match=REORDERED):
        found = CMTFRegressor().fit(X, shuffled(both)).predict(X)
    assert_allclose(found[:, 0], y, atol=0.01)
    text = (y > 0).map({True: "high", False: "low"})
    with pytest.warns(UserWarning, match=REORDERED):
        assert CMTFClassifier().fit(X, text).score(X, shuffled(text).to_frame()) > 0.95


def test_default_numbers_on_either_side_go_by_position(table):
    X, y = (each.reset_index(drop=True) for each in table)
    mixed_X, mixed_y = shuffled(X), shuffled(y)
    for given in (
        (mixed_X.reset_index(drop=True), mixed_y),
        (mixed_X, mixed_y.reset_index(drop=True)),
    ):
        assert CMTFRegressor().fit(*given).score(*given) > 0.99
    folds = KFold(3, shuffle=True, random_state=0)
    for given in (table[0], y), (X, table[1]):
        assert cross_val_score(CMTFRegressor(), *given, cv=folds).min() > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("groups", [None, np.arange(45) // 9])
def test_a_permutation_test_takes_default_numbers_by_position(table, groups):
    X, y = (each.reset_index(drop=True) for each in table)
    options = {"groups": groups, "cv": 2 if groups is None else GroupKFold(5)}
    options["n_permutations"] = 2
    expected = permutation_test_score(CMTFRegressor(), X, y.to_numpy(), **options)
    # Within groups, the shuffled numbers could as well be ids.
    with nullcontext() if groups is None else pytest.warns(match="by position"):
        found = permutation_test_score(CMTFRegressor(), X, y, **options)
    assert_array_equal(found[1], expected[1])
    assert found[1].max() < 0.5 < found[0]


def test_a_filtered_table_is_split_beside_default_numbers(table):
    X, y = (each.reset_index(drop=True)[table[0].c.values > -1] for each in table)
    assert cross_val_score(CMTFRegressor(), X, y.reset_index(drop=True)).min() > 0.99


def test_numbers_that_are_large_or_named_are_ids(table):
    X, y = table
    for ids in pd.Index(range(1001, 1046)), pd.Index(range(1, 46), name="id"):
        with pytest.warns(UserWarning, match=REORDERED):
            model = CMTFRegressor().fit(X.set_axis(ids), shuffled(y.set_axis(ids)))
        assert model.score(X.set_axis(ids), y.to_numpy()) > 0.99
    ids = ids.rename(None)
    with pytest.warns(UserWarning, match="by position, although.*give the index a n"):
        CMTFRegressor().fit(X.set_axis(ids), shuffled(y.set_axis(ids)))


def test_a_splitter_that_parts_the_labels_gets_advice(table):
    X, y = table
    with pytest.raises(
        ValueError, match=r"no value for the sample.*y\.loc\[X\.index\]"
    ):
        cross_val_score(CMTFRegressor(), X, shuffled(y), cv=3, error_score="raise")


def test_a_permutation_that_labels_undo_is_warned_of(table):
    options = {"groups": np.arange(45) % 3, "cv": GroupKFold(3), "n_permutations": 1}
    with pytest.warns(UserWarning, match=REORDERED):
        permutation_test_score(CMTFRegressor(), *table, **options)


@pytest.mark.parametrize("n_features", [6, 300])
def test_a_rare_grade_between_two_others_is_predicted(n_features):
    rng = np.random.default_rng(0)
    grades = rng.choice(3, 600, p=[0.45, 0.1, 0.45])
    X = np.outer(rng.normal(5 * grades), rng.normal(size=n_features))
    X = rng.normal(X, 0.3)
    found = CMTFClassifier().fit(X[:200], grades[:200]).predict(X[200:])
    assert recall_score(grades[200:], found, average=None).min() > 0.9


def test_a_class_of_one_sample(table):
    X, y = table
    for classes in np.arange(45) == 0, np.where(np.arange(45) == 0, 2, y > 0):
        chances = CMTFClassifier().fit(X, classes).predict_proba(X)
        assert_allclose(chances.sum(axis=1), 1)


def test_small_columns_beside_a_huge_idle_one():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 5))
    y, units = rng.normal(X[:, 0] + X[:, 1], 0.28), np.array([0.2, 0.05, 6e4, 1, 1])
    plain, found = (
        CMTFRegressor().fit(each[:100], y[:100]).predict(each[100:])
        for each in (X, units * X)
    )
    assert_allclose(found, plain, atol=1e-3)
    assert 1 - np.var(found - y[100:]) / np.var(y[100:]) > 0.94


def replicates(seed):
    """Return three close replicates of 30 subjects, and classes drawn at random."""
    rng, groups = np.random.default_rng(seed), np.arange(90) // 3
    X = rng.normal(rng.normal(size=(30, 40))[groups], 0.1)
    return X, (rng.permutation(30) < 15)[groups], groups


def test_replicates_do_not_vouch_for_each_other():
    confidence = {True: [], False: []}
    for seed in range(3):
        (X, y, groups), new = replicates(seed), replicates(seed + 10)[0]
        for given in confidence:
            model = CMTFClassifier().fit(X, y, groups=groups if given else None)
            confidence[given].append(model.predict_proba(new).max(axis=1).mean())
    assert np.mean(confidence[True]) < 0.65 < 0.75 < np.mean(confidence[False])


def test_groups_are_routed_as_metadata():
    X, y, groups = replicates(0)
    X = X[:, :5]
    with sklearn.config_context(enable_metadata_routing=True):
        model = CMTFRegressor().set_fit_request(groups=True)
        options = {"params": {"groups": groups}, "return_estimator": True}
        found = cross_validate(model, X, 1.0 * y, cv=GroupKFold(2), **options)
    train = next(GroupKFold(2).split(X, y, groups))[0]
    expected = CMTFRegressor().fit(X[train], 1.0 * y[train], groups[train])
    assert_array_equal(found["estimator"][0].predict(X), expected.predict(X))


@pytest.mark.parametrize(
    ("groups", "message"),
    [([0] * 45, "only one group"), ([0, 1], r"groups has the shape \(2,\)")],
)
def test_bad_groups_are_refused(table, groups, message):
    with pytest.raises(ValueError, match=message):
        CMTFRegressor().fit(*table, groups=groups)


def test_held_out_groups_get_the_predictions_of_scikit_learns_ridge():
    rng, groups = np.random.default_rng(0), np.arange(24) // 4
    X, Y = rng.normal(size=(24, 30)), rng.normal(size=(24, 1))
    found = ridge._leave_groups_out(X, Y, groups)[0](3.0)
    for test in deal(Y[:, 0], groups, 10):
        assert len(set(groups[test])) == 1
        expected = Ridge(3.0).fit(X[~test], Y[~test, 0]).predict(X[test])
        assert_allclose(found[test, 0], expected)


@pytest.mark.parametrize("kind", ["rounding", "one value", "empty"])
def test_a_column_that_did_not_vary_has_no_say(table, kind):
    X, y = table
    column = np.full(45, np.nan)
    column[: {"rounding": 45, "one value": 1, "empty": 0}[kind]] = 1
    column[1::2] += 2e-16
    model = CMTFRegressor().fit(X.assign(total=column), y)
    expected = model.predict(X.assign(total=column))
    for other in np.nan, 1e4:
        assert_allclose(model.predict(X.assign(total=other)), expected, atol=1e-6)


def test_without_the_telling_block_the_chances_are_the_base_rate():
    rng = np.random.default_rng(0)
    scores, idle = rng.normal(size=(200, 1)), rng.normal(size=(200, 5))
    data = CoupledDataset([rng.normal(scores, 0.3, (200, 8)), idle])
    model = CMTFClassifier().fit(data, y := scores[:, 0] > 0.8)
    chances = model.predict_proba(CoupledDataset({"block1": idle}))[:, 1]
    assert chances.mean() == pytest.approx(y.mean(), abs=0.06)
