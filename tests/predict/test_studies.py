"""The imputer and the supervised estimators on replicates, thin columns and errors."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cmtf_sklearn import CMTFClassifier, CMTFImputer, CMTFRegressor, CoupledDataset
from cmtf_sklearn._predict.features.groups import find_groups
from cmtf_sklearn._predict.features.spreads import deviations
from cmtf_sklearn._predict.imputation import standard

pytestmark = pytest.mark.filterwarnings("error")


def table(n_samples, n_features, noise=0.5, seed=0):
    """Return a table of rank 3, True at cells to hide, and its first score."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n_samples, 3))
    X = rng.normal(scores @ rng.normal(size=(3, n_features)), noise)
    return X, rng.random(X.shape) < 0.15, scores[:, 0]


def holed(X, hidden):
    return np.where(hidden, np.nan, X)


def judged(imputer, X, hidden):
    """Return the error over that of the means, and the coverage of the 90% bands."""
    shown = holed(X, hidden)
    errors = (imputer.transform(shown) - X)[hidden]
    of_means = (np.nanmean(shown, axis=0) - X)[hidden]
    inside = abs(errors) <= 1.645 * imputer.transform_std(shown)[hidden]
    return np.linalg.norm(errors) / np.linalg.norm(of_means), inside.mean()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(60, 150), (25, 40)])
@pytest.mark.parametrize("own_noise", [0, 0.3])
def test_replicates_do_not_help_each_other(shape, own_noise):
    (X, hidden, _), rows = table(*shape, noise=1), np.tile(np.arange(shape[0]), 3)
    X, hidden = np.random.default_rng(1).normal(X[rows], own_noise), hidden[rows]
    groups = [f"subject {row}" for row in rows] if own_noise else None
    imputer = CMTFImputer(random_state=0).fit(holed(X, hidden), groups=groups)
    error, coverage = judged(imputer, X, hidden)
    assert 0.8 < coverage < 0.97
    assert imputer.holdout_errors_["block0"] == pytest.approx(error, rel=0.2)


def test_groups_are_matched_by_label_and_checked():
    X, hidden, _ = table(30, 6)
    frame = pd.DataFrame(holed(X, hidden), [f"s{n}" for n in range(30)])
    groups, imputer = pd.Series(np.arange(30) // 2, frame.index), CMTFImputer(3)
    imputer.set_params(random_state=0)
    expected = imputer.fit_transform(frame, groups=groups.to_numpy())
    with pytest.warns(UserWarning, match="groups was matched to the samples by label"):
        imputer.fit(frame, groups=groups[::-1])
    with pytest.raises(ValueError, match=r"groups has the shape \(29,\)"):
        imputer.fit(frame, groups=groups[1:])
    assert_array_equal(imputer.transform(frame), expected)


def test_copies_are_told_from_rows_that_agree_by_chance():
    rng = np.random.default_rng(0)
    assert find_groups([1.0 * rng.integers(2, size=(300, 6))], None).shared is None
    for X in holed(*table(20, 8)[:2]), 1.0 * rng.integers(3, size=(20, 50)):
        rows = np.r_[:20, 3, 7]
        assert_array_equal(find_groups([X[rows]], None).numbers, rows)


def test_groups_that_share_a_copy_are_joined():
    X = table(6, 20)[0][[0, 1, 2, 3, 4, 0]]
    assert find_groups([X], np.arange(6) // 2).numbers.tolist() == [0, 0, 1, 1, 0, 0]
    assert find_groups([X], np.arange(6) // 3).numbers.tolist() == [0, 1, 2, 3, 4, 0]


@pytest.mark.parametrize("correlation", [0, 0.6, 1])
def test_the_design_effect_is_that_of_a_covariance(correlation):
    rng, groups = np.random.default_rng(0), np.arange(120) // 4
    shared, own = rng.normal(size=(30, 2000))[groups], rng.normal(size=(120, 2000))
    X = correlation**0.5 * shared + (1 - correlation) ** 0.5 * own
    covariances = np.mean(X[:, ::2] * X[:, 1::2], axis=0)
    found = find_groups([X], groups)
    assert found.design_effect == pytest.approx(120 * covariances.var(), rel=0.15)
    assert_allclose(found.counts(X), 1 / X.mean(axis=0).var(), rtol=0.15)


def test_copies_do_not_make_noise_seem_predictable():
    rng = np.random.default_rng(0)
    X, y = np.tile(rng.normal(size=(30, 80)), (2, 1)), np.tile(rng.normal(size=30), 2)
    assert not CMTFRegressor().fit(X, y).component_importances_.any()


def test_two_visits_of_few_subjects():
    rng = np.random.default_rng(0)
    X = rng.normal(rng.normal(20, 0.8, (30, 150, 1)), 0.25, (30, 150, 2))
    hidden = rng.random(X.shape) < 0.15
    imputer = CMTFImputer(random_state=0).fit(holed(X, hidden))
    assert 0.8 < judged(imputer, X, hidden)[1] < 0.97


@pytest.mark.parametrize("seed", range(3))
def test_a_short_form_is_tried_as_it_is(seed):
    X, hidden, _ = table(300, 12, seed=seed)
    hidden[:] = False
    hidden[:100, 2:] = True
    imputer = CMTFImputer(random_state=0).fit(holed(X, hidden))
    error, coverage = judged(imputer, X, hidden)
    assert imputer.holdout_errors_["block0"] == pytest.approx(error, rel=0.2)
    assert 0.8 < coverage < 0.97


@pytest.mark.parametrize("n_features", [20, 150])
def test_larger_samples_get_wider_bands_and_no_others_do(n_features):
    X, hidden, _ = table(300, n_features)
    imputer = CMTFImputer(random_state=0).fit(holed(X, hidden)[:100])
    assert 0.85 < judged(imputer, X[100:], hidden[100:])[1] < 0.95
    assert 0.8 < judged(imputer, 5 * X[100:], hidden[100:])[1] < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("n_standards", [10, 40])
def test_the_error_bars_admit_an_interferent(n_standards):
    rng = np.random.default_rng(0)
    amounts = rng.uniform(0.1, 1, (n_standards + 6, 3))
    amounts[:n_standards, 2] = 0
    first = np.exp(-(((np.c_[:30] - [10, 16, 13]) / 5) ** 2))
    second = np.exp(-(((np.c_[:10] - [3, 6, 4]) / 2) ** 2))
    spectra = rng.normal(np.einsum("ir,jr,kr->ijk", amounts, first, second), 0.005)
    known = holed(amounts[:, :2], amounts[:, 2:] > 0)
    data = CoupledDataset({"spectra": spectra, "amounts": known})
    imputer = CMTFImputer(random_state=0).fit(data)
    errors = imputer.transform(data).blocks["amounts"] - amounts[:, :2]
    stated = imputer.transform_std(data).blocks["amounts"]
    assert np.linalg.norm(errors) < 1.5 * np.linalg.norm(stated)


@pytest.mark.parametrize("count", [4, 6, 20])
def test_a_spread_does_not_magnify_new_values(count):
    X = np.random.default_rng(0).normal(size=(count, 100_000))
    # The posterior mean of a variance, which is the sum of squares over a chi-square.
    draws = np.random.default_rng(1).chisquare(count - 1, 10**6)
    expected = count * X.var(axis=0) * np.mean(1 / draws)
    assert_allclose(deviations(X) ** 2, expected, rtol=0.1)
    assert np.isinf(deviations(X[:3])).all()


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("kind", [CMTFRegressor, CMTFClassifier, CMTFImputer])
def test_a_column_that_few_samples_had_is_as_if_empty(kind, count):
    X, hidden, score = table(200, 10)
    y, answers = score > 0 if kind is CMTFClassifier else score, []
    hidden[:, :2] = False
    for seen in count, 0:
        given = X[:100].copy()
        given[seen:, :2] = np.nan
        model = kind(random_state=0)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* too few to show a spread")
            model.fit(given, y[:100])
        method = getattr(model, "predict_proba", getattr(model, "predict", None))
        answers.append((method or model.transform)(holed(X, hidden)[100:]))
    assert_allclose(*answers, atol=1e-4)


@pytest.mark.parametrize("kind", [CMTFRegressor, CMTFImputer])
def test_a_column_that_one_subject_had_is_as_if_empty(kind):
    (X, hidden, y), subjects = table(60, 10), np.arange(420) // 7
    X, y = np.random.default_rng(1).normal(X[subjects], 0.1), y[subjects]
    given, hidden = X[:210].copy(), hidden[subjects] & (np.arange(10) > 3)
    given[7:, :4] = np.nan
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* too few to show a spread")
        model = kind(random_state=0).fit(given, y[:210], groups=subjects[:210])
    if kind is CMTFRegressor:
        assert model.score(X[210:], y[210:]) > 0.5
    else:
        assert judged(model, X[210:], hidden[210:])[0] < 0.8


@pytest.mark.parametrize("week", [4, 9])
def test_a_visit_that_nobody_had_gets_wide_bands(week):
    rng = np.random.default_rng(0)
    X = rng.normal(1, 0.1, (50, 1, 1)) * np.c_[20:120:10] * [1, 3]
    X, hidden = rng.normal(X), np.zeros(X.shape, bool)
    hidden[:, week] = True
    data = CoupledDataset([holed(X, hidden)], labels={"block0_1": range(1, 11)})
    imputer = CMTFImputer(random_state=0).fit(data)
    errors = (imputer.transform(data).blocks["block0"] - X)[hidden]
    stated = imputer.transform_std(data).blocks["block0"][hidden]
    assert np.mean(abs(errors) <= 1.645 * stated) > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 6, 10])
def test_a_thin_column_does_not_spoil_a_regression(count):
    for seed in range(5):
        X, _, y = table(300, 10, seed=seed)
        scores = []
        for seen in count, 0:
            given = X[:150].copy()
            given[seen:, :2] = np.nan
            scores.append(CMTFRegressor().fit(given, y[:150]).score(X[150:], y[150:]))
        assert scores[0] > scores[1] - 0.1


@pytest.mark.slow
@pytest.mark.parametrize("n_features", [8, 120])
@pytest.mark.parametrize(
    "cells", [[(7, 2)], [(7, 2), (7, 5)], [(7, 2), (9, 5)], [(7, 2), (8, 2), (9, 2)]]
)
def test_gross_errors_spoil_no_other_fill(n_features, cells):
    X, hidden, _ = table(100, n_features)
    places = tuple(np.transpose(cells))
    hidden[places] = False
    clean = holed(X, hidden)
    wrong = clean.copy()
    wrong[places] = 1000 * X.std()
    with pytest.warns(UserWarning, match="lies far from all others.* left out"):
        filled = CMTFImputer(random_state=0).fit_transform(wrong)
    expected = CMTFImputer(random_state=0).fit_transform(clean)
    errors = [np.linalg.norm((each - X)[hidden]) for each in (filled, expected)]
    assert errors[0] < 1.05 * errors[1]
    assert_array_equal(filled[~hidden], wrong[~hidden])


def test_a_gross_error_spoils_no_prediction_in_training_or_later():
    X, _, y = table(200, 12)
    wrong = X.copy()
    wrong[7, 2] = wrong[150, 4] = 9999
    with pytest.warns(UserWarning, match="value 9999 at sample 7"):
        model = CMTFRegressor().fit(wrong[:100], y[:100])
    with pytest.warns(UserWarning, match="value 9999 at sample 50"):
        score = model.score(wrong[100:], y[100:])
    assert score > CMTFRegressor().fit(X[:100], y[:100]).score(X[100:], y[100:]) - 0.01


def test_a_feature_that_comes_in_another_unit_is_named():
    X, _, y = table(400, 12)
    model = CMTFRegressor().fit(X[:100], y[:100])
    X[:, 3] = 1000 * (X[:, 3] + 50)
    with pytest.warns(UserWarning, match=r"block0_1 3 lies far .* as are 299 more"):
        assert model.score(X[100:], y[100:]) > 0.9


def test_a_sample_that_is_large_in_all_its_cells_is_no_error():
    X, hidden, _ = table(100, 10, noise=0.01)
    X[0] *= 100
    with pytest.warns(UserWarning, match=r"at sample 0, .* so they are kept"):
        filled = CMTFImputer(random_state=0).fit_transform(holed(X, hidden))
    assert hidden[0].any()
    assert_allclose(filled[0], X[0], atol=0.05 * abs(X[0]).max())


def test_the_memory_guard_counts_all_blocks(monkeypatch):
    X = table(100, 10)[0]
    monkeypatch.setattr(
        standard, "dense_limit", lambda: 0.3 * standard._COPIES * X.nbytes
    )
    CMTFImputer(2).fit(X)
    with pytest.raises(ValueError, match=r"needs up to .* some of the samples"):
        CMTFImputer(2).fit(CoupledDataset([X, X]))


def test_threads_leave_the_warning_filters_alone():
    X, hidden, _ = table(60, 8)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        for _ in range(3):
            list(
                pool.map(
                    lambda _: CMTFImputer(3).fit_transform(holed(X, hidden)), range(4)
                )
            )
            assert warnings.filters == before
