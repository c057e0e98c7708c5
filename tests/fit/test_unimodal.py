"""Factors whose columns have one peak."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment
from sklearn.isotonic import isotonic_regression

from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset
from cmtf_sklearn._utils.unimodal import unimodal_regression

pytestmark = pytest.mark.filterwarnings("error")

TIMES, RUN, RUNS = np.arange(60.0), [("time", "channel")], [("run", "time", "channel")]


def chromatograms(shifts, seed=0):
    """Return runs of three overlapping peaks with like spectra, and their profiles."""
    rng = np.random.default_rng(seed)
    centres = np.add.outer(shifts, [20, 30, 40])[:, None]
    profiles = np.exp(-0.5 * ((TIMES[:, None] - centres) / 4) ** 2)
    amounts = rng.normal(1, 0.05, (len(shifts), 1, 3))
    return rng.normal(
        (profiles * amounts) @ rng.uniform(1, 2, (3, 20)), 0.005
    ), profiles


def worst_match(truth, found):
    truth, found = (
        each.reshape(-1, *each.shape[-2:]) for each in (truth, np.nan_to_num(found))
    )
    norms = [np.linalg.norm(each, axis=1, keepdims=True) for each in (truth, found)]
    cosines = np.einsum("kjr,kjs->rs", truth / norms[0], found / norms[1]) / len(truth)
    return cosines[linear_sum_assignment(cosines, maximize=True)].min()


def assert_unimodal(rows):
    for column in np.moveaxis(rows, -2, -1).reshape(-1, rows.shape[-2]):
        column = column[~np.isnan(column)]
        steps, peak = np.diff(column), column.argmax()
        rounding = 1e-9 * column.max()
        assert column.min() >= 0
        assert (steps[:peak] >= -rounding).all() and (steps[peak:] <= rounding).all()


def best_of_all_peaks(values, weights):
    fits = [
        np.r_[
            isotonic_regression(values[:cut], sample_weight=weights[:cut]),
            isotonic_regression(
                values[cut:], sample_weight=weights[cut:], increasing=False
            ),
        ].clip(0)
        for cut in range(1, len(values))
    ]
    return min(fits, key=lambda fit: weights @ (fit - values) ** 2)


@pytest.mark.parametrize("seed", range(5))
def test_the_regression_is_that_of_a_search_through_all_peaks(seed):
    rng, lengths = np.random.default_rng(seed), np.array([30, 2, 17, 40])
    sequences = [
        size * rng.normal(np.exp(-((np.arange(n) - rng.uniform(0, n)) ** 2) / 20), 0.05)
        for n, size in zip(lengths, [1, 5, 1e-8, 1e8], strict=True)
    ]
    weights = [rng.uniform(0.5, 2, n) for n in lengths]
    fit = unimodal_regression(np.hstack(sequences), lengths, np.hstack(weights))
    parts = np.split(fit, lengths.cumsum()[:-1])
    for found, values, each in zip(parts, sequences, weights, strict=True):
        assert_allclose(found, best_of_all_peaks(values, each), rtol=1e-9)
    assert_allclose(unimodal_regression(fit, lengths), fit, rtol=1e-12)


def test_a_spike_does_not_take_the_peak():
    values = np.exp(-((TIMES - 40) ** 2) / 50)
    values[5] = 1.5
    assert unimodal_regression(values, np.array([60])).argmax() == 40


@pytest.mark.parametrize("sample_mode", ["time", "channel"])
def test_one_run_is_resolved_where_a_nonnegative_fit_mixes_it(Estimator, sample_mode):
    (X,), profiles = chromatograms([0])
    data = CoupledDataset([X], modes=RUN, sample_mode=sample_mode)
    mixed = Estimator(3, nonnegative=True).fit(data)
    model = Estimator(4, nonnegative=True, unimodal="time").fit(data)
    assert model.n_components_ == 3
    assert worst_match(profiles, mixed.factors_["time"]) < 0.95
    assert worst_match(profiles, model.factors_["time"][:, :3]) > 0.99
    assert_unimodal(model.factors_["time"])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"smooth": "time"}, {"alpha": 0}], ids=str)
def test_with_shuffled_labels_holes_and_a_coupled_block(Estimator, options):
    (X,), (profiles,) = chromatograms([0])
    rng = np.random.default_rng(1)
    other = rng.normal(profiles @ rng.normal(size=(3, 4)), 0.005)
    X[rng.random(X.shape) < 0.2] = X[31] = other[31] = np.nan
    order = rng.permutation(60)
    data = CoupledDataset(
        [X[order], other[order]],
        modes=[*RUN, ("time", "ion")],
        sample_mode="channel",
        labels={"time": TIMES[order] ** 1.1},
    )
    found = Estimator(3, unimodal="time", **options).fit(data).factors_["time"]
    found = found[order.argsort()]
    assert_unimodal(found)
    assert worst_match(profiles, found) > (0.8 if options.get("alpha") == 0 else 0.98)


def test_new_samples_keep_one_peak():
    (X,), _ = chromatograms([0])
    (new,), (profiles,) = chromatograms([5])
    new = np.random.default_rng(0).normal(new, 0.05)[::-1]
    model = CMTF(3, unimodal="time", offsets=None).fit(CoupledDataset([X], modes=RUN))
    data = CoupledDataset([new], modes=RUN, labels={"time": TIMES[::-1]})
    scores = model.transform(data)[::-1]
    assert_unimodal(scores)
    assert worst_match(profiles, scores) > 0.98
    assert model.score(data) > 0.99


def test_extend_keeps_one_peak():
    (X,), _ = chromatograms([0])
    X[1::2] += np.random.default_rng(0).normal(0, 0.5, X[1::2].shape)
    data = CoupledDataset([X], modes=RUN, labels={"time": TIMES})
    grown = CMTF(3, unimodal="time").fit(data[::2]).extend(data[1::2])
    assert_unimodal(grown.factors["time"][grown.labels["time"].argsort()])


@pytest.mark.slow
def test_each_shifting_run_has_its_own_peaks():
    X, profiles = chromatograms(np.linspace(-4, 4, 6))
    X[0, 55:] = profiles[0, 55:] = np.nan
    data = CoupledDataset([X], modes=RUNS)
    model = CMTF(3, varying="time", unimodal="time", nonnegative=True).fit(data)
    found = model.decomposition_.profiles("time")
    assert_unimodal(found)
    assert worst_match(np.nan_to_num(profiles), found) > 0.99
    sizes = model.factors_["run"] * model.weights_["block0"]
    assert_allclose(model.transform(data), sizes, rtol=0.02)
    X[1, 25:35, :5], right = np.nan, X[1, 25:35, :5].copy()
    filled = model.impute(CoupledDataset([X], modes=RUNS)).blocks["block0"]
    assert_allclose(filled[1, 25:35, :5], right, atol=0.05)


@pytest.mark.parametrize("model", [CMTF(2), CMTFALS(2), CMTF(2, alpha=0)], ids=str)
def test_data_with_many_peaks_gets_a_worse_fit(model):
    rng = np.random.default_rng(0)
    X = rng.normal(np.sin(np.outer(TIMES, [0.3, 0.5])) ** 2 @ rng.random((2, 20)), 0.01)
    data = CoupledDataset([X], modes=RUN)
    assert (
        model.set_params(unimodal=None, nonnegative=True).fit(data).r2_["block0"] > 0.99
    )
    assert 0.5 < model.set_params(unimodal="time").fit(data).r2_["block0"] < 0.95
    assert_unimodal(model.factors_["time"])


def test_what_does_not_go_with_it_is_refused_by_name():
    (X,), _ = chromatograms([0])
    table = pd.DataFrame(X, [f"t{n}" for n in range(60)])
    with pytest.raises(ValueError, match="unimodal needs finite numbers or dates"):
        CMTF(unimodal="sample").fit(table)
    with pytest.raises(ValueError, match="nonnegative or unimodal"):
        CMTF(unimodal="sample", solver="ncg").fit(X)
    with pytest.raises(ValueError, match="unimodal fixes them already"):
        CMTF(unimodal="sample", rotation="varimax").fit(X)


def test_shifting_runs_with_holes():
    X, profiles = chromatograms(np.linspace(-4, 4, 6))
    X[np.random.default_rng(0).random(X.shape) < 0.1] = np.nan
    model = CMTF(3, varying="time", unimodal="time", nonnegative=True)
    found = model.fit(CoupledDataset([X], modes=RUNS)).decomposition_.profiles("time")
    assert worst_match(profiles, found) > 0.99


def test_times_that_have_one_entry_each():
    rng, X = np.random.default_rng(0), np.full((60, 6), np.nan)
    curves = np.outer(TIMES * np.exp(-TIMES / 10), rng.uniform(1, 2, 6))
    cells = (np.arange(60)[:, None] % 6 == np.arange(6)) | (TIMES[:, None] == 10)
    X[cells] = rng.normal(curves[cells], 0.2)
    model = CMTF(1, unimodal="time").fit(CoupledDataset([X], modes=RUN))
    assert model.r2_["block0"] > 0.95
