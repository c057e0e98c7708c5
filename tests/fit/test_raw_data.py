"""Fits of data as instruments and studies give it."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from tensorly.decomposition import parafac2
from tensorly.parafac2_tensor import parafac2_to_slices

from benchmarks.data.real import Unavailable, array_of
from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn._fit import loop
from cmtf_sklearn.datasets import load_covid_serology
from cmtf_sklearn.model_selection import select_rank

pytestmark = pytest.mark.filterwarnings("error")
TIME = "block0_1"


def real(name, key):
    try:
        return array_of(name, key)
    except Unavailable as reason:
        pytest.skip(str(reason))


def peaks(seed, centres=(15, 24, 33), noise=0.03):
    """Return 16 runs of peaks that shift, and the amounts."""
    rng = np.random.default_rng(seed)
    amounts, shifts = rng.uniform(0.2, 2, (16, 3)), rng.uniform(0, 8, (16, 1, 1))
    profiles = np.exp(-(((np.arange(60)[:, None] - centres - shifts) / 4) ** 2))
    return rng.normal(amounts[:, None] * profiles @ rng.random((3, 20)), noise), amounts


def correlations(amounts, scores):
    """Return each amount's best correlation with a column of scores."""
    count = amounts.shape[1]
    return np.corrcoef(amounts.T, scores.T)[:count, count:].max(axis=1)


@pytest.mark.parametrize("unit", [1e-12, 1e4, 1e12])
@pytest.mark.parametrize("alpha", ["auto", 1e-4])
def test_shifting_peaks_in_any_unit(unit, alpha):
    model = CMTF(3, varying=TIME, alpha=alpha).fit(unit * peaks(0, noise=0.01)[0])
    assert model.r2_["block0"] > 0.999


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("centres", "alpha"), [((15, 24, 33), "auto"), ((10, 28, 46), 0)], ids=str
)
def test_positive_amounts_get_positive_scores(seed, centres, alpha):
    runs, amounts = peaks(seed, centres)
    model = CMTF(3, varying=TIME, alpha=alpha).fit(runs)
    for scores in model.factors_["sample"], model.transform(runs):
        assert scores.min() > 0
        assert correlations(amounts, scores).min() > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "most_ahead"), [(1, 1e-9), (2, 1e-3)])
def test_raw_etch_is_fitted_as_well_as_by_tensorly(rank, most_ahead):
    runs = [run[~np.isnan(run[:, 0])] for run in real("etch", "sensors")]
    squares = sum(np.sum(run**2) for run in runs)
    theirs = parafac2_to_slices(parafac2(runs, rank, n_iter_max=30, random_state=0))
    error = sum(np.sum((a - b) ** 2) for a, b in zip(runs, theirs, strict=True))
    with warnings.catch_warnings(action="ignore"):  # uncentred, it is degenerate
        model = CMTF(rank, varying=TIME, alpha=0).fit(runs)
        shrunk = CMTF(rank, varying=TIME).fit(runs)
    assert -1e-9 < model.r2_["block0"] - (1 - error / squares) < most_ahead
    assert shrunk.r2_["block0"] == pytest.approx(model.r2_["block0"], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 7])
def test_no_substance_of_jaumot_is_lost(unit):
    runs = unit * real("jaumot", "absorbance")
    model = CMTF(4, varying=TIME, nonnegative=True).fit(runs)
    assert model.n_components_ == 4 and model.r2_["block0"] > 0.9996
    amounts = real("jaumot", "concentrations")
    assert correlations(amounts, model.factors_["sample"]).min() > 0.985


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_dead_components_do_not_count_as_stable():
    runs = real("jaumot", "absorbance")
    found = select_rank(CMTF(), runs, [4, 7], cv=2, n_starts=2, random_state=0)
    assert found.largest_stable_rank <= CMTF(7).fit(runs).n_components_ < 7


@pytest.mark.parametrize("unit", [1e-12, 1e-4, 1e4, 1e9])
def test_a_samples_own_offset_in_any_unit(unit):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 6)) + rng.normal(3, 1, (60, 1))
    X = np.where(rng.random(X.shape) < 0.1, np.nan, rng.normal(X, 0.1))
    plain, model = (CMTF(2, offsets="modes").fit(by * X) for by in (1, unit))
    assert model.score(unit * X) == pytest.approx(plain.score(X), abs=1e-3)
    assert_allclose(model.impute(unit * X) / unit, plain.impute(X), atol=0.02)


@pytest.mark.parametrize("size", [1e-24, 1e24])
@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_inverse_variances_in_any_unit(pair, size, loss):
    weights = np.random.default_rng(0).uniform(0.5, 2, pair[0].shape)
    plain, scaled = (
        CoupledDataset([pair[0] / by**0.5], weights=[by * weights]) for by in (1, size)
    )
    first, second = (CMTF(2, loss=loss).fit(data) for data in (plain, scaled))
    assert_allclose(
        second.transform(scaled) * size**0.5, first.transform(plain), 0, 0.02
    )


def test_a_tighter_tol_gives_a_tighter_fit(Estimator):
    data = load_covid_serology().data[:120]
    fits = [Estimator(6, tol=tol).fit(data) for tol in (1e-6, 1e-10, 1e-14)]
    assert [fit.stop_reason_ for fit in fits] == ["tol"] * 3
    last_gains = [1 - fit.loss_curve_[-1] / fit.loss_curve_[-2] for fit in fits]
    assert last_gains[0] > last_gains[1] > 10 * last_gains[2]
    assert last_gains[2] < min(1e-8, last_gains[0] / 100)


def nonnegative_tensor(rng):
    return np.einsum("ir,jr,kr->ijk", *(rng.random((n, 3)) for n in (20, 10, 8)))


@pytest.mark.parametrize("varying", [None, TIME])
def test_negative_values_under_nonnegative_are_warned_of(varying):
    X = nonnegative_tensor(np.random.default_rng(0))
    with pytest.warns(UserWarning, match="Negative values hold .* block 'block0'"):
        CMTF(2, nonnegative=True, varying=varying).fit(X - np.quantile(X, 0.2))


@pytest.mark.parametrize("seed", range(4))
def test_noise_about_zero_is_not(Estimator, seed):
    rng = np.random.default_rng(seed)
    X = nonnegative_tensor(rng) * (np.arange(8) < 4)
    assert Estimator(3, nonnegative=True).fit(rng.normal(X, 0.02)).r2_["block0"] > 0.95


@pytest.mark.parametrize("seed", range(4))
def test_signed_scores_beside_nonnegative_loadings(seed):
    rng = np.random.default_rng(seed)
    A, (B, C, V) = rng.normal(size=(40, 3)), (rng.random((n, 3)) for n in (10, 8, 12))
    truth = np.einsum("ir,jr,kr->ijk", A, B**2, C**2), A @ V.T**2
    data = CoupledDataset([rng.normal(each, 0.05) for each in truth])
    model = CMTF(6, nonnegative="block1_1").fit(data)
    assert model.n_components_ == 3
    assert np.std(model.decomposition_.reconstruct("block1") - truth[1]) < 0.03


@pytest.mark.parametrize(("mean", "alpha"), [(5, "auto"), (100, 0)])
@pytest.mark.parametrize("seed", range(2))
def test_offsets_in_one_block_and_a_large_mean_in_another(seed, mean, alpha):
    rng = np.random.default_rng(seed)
    A, B, C, V = (rng.normal(size=(n, 3)) for n in (50, 10, 8, 12))
    X = np.einsum("ir,jr,kr->ijk", A, B, C) + rng.normal(3, 1, (10, 8))
    truth = {"X": X, "Y": (A + mean) @ V.T}
    data = CoupledDataset({name: rng.normal(each, 0.3) for name, each in truth.items()})
    model = CMTF(3, offsets={"X": "features"}, alpha=alpha, warm_start=True)
    for _ in range(2):
        again = model.fit(data).inverse_transform(model.transform(data))
        for name, each in truth.items():
            assert np.std(model.decomposition_.reconstruct(name) - each) < 0.12
            assert np.std(again.blocks[name] - each) < 0.12
    assert model.n_iter_ < 30


@pytest.mark.parametrize("seed", range(3))
def test_holes_between_few_visits_are_bounded_or_warned_of(seed):
    rng = np.random.default_rng(seed)
    truth = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 3)) for n in (30, 8, 60)))
    visited = rng.random((30, 1, 60)).argsort(axis=2) < 5
    X = np.where(visited, rng.normal(truth, 0.3), np.nan)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = CMTF(3, smooth="block0_2", alpha=0, max_iter=300).fit(X)
    size = model.decomposition_.reconstruct("block0").std() / truth.std()
    warned = any("not to be trusted" in str(each.message) for each in caught)
    assert warned == (size > 10)


@pytest.mark.slow
@pytest.mark.parametrize("offsets", [None, "features"])
@pytest.mark.parametrize("shape", [(40, 1), (1, 20)])
@pytest.mark.parametrize("least", [1e-3, 1e-5])
def test_a_far_more_precise_row_or_column(Estimator, offsets, shape, least):
    rng = np.random.default_rng(0)
    truth, noise = (
        rng.normal(size=(40, 3)) @ rng.normal(size=(3, 20)),
        np.full(shape, 0.1),
    )
    noise[0, 0] = least
    data = CoupledDataset([rng.normal(truth, noise)], weights=[noise**-2])
    with warnings.catch_warnings(action="ignore"):  # it may be slow to converge
        model = Estimator(3, offsets=offsets).fit(data)
    assert np.std(model.decomposition_.reconstruct("block0") - truth) < 0.06


def test_a_samples_offset_across_mixed_units_is_warned_of(pair):
    model = CMTF(1, offsets="modes", block_weights="feature_noise")
    with pytest.warns(UserWarning, match="differ in size.*offsets='features'"):
        model.fit(pair[1] * [1, 1, 1, 1e6])


def test_a_fold_of_runs_may_be_empty():
    runs = peaks(0)[0][:, :, :5]
    runs[:, :, 3] = np.nan
    with pytest.warns(UserWarning, match="Nothing is observed for slice 3"):
        model = CMTF(2, varying=TIME).fit(runs)
    assert 0.5 < model.score(runs) < 1


def test_a_table_of_scores_is_read_by_name(pair):
    model = CMTF(2).set_output(transform="pandas").fit(pair[1])
    scores = model.transform(pair[1])
    assert_allclose(*map(model.inverse_transform, (scores.iloc[:, ::-1], scores)))


@pytest.mark.parametrize("constant", [0, 1, 2020])
def test_a_column_that_was_constant_has_no_say_in_new_samples(pair, constant):
    X = np.c_[pair[0].reshape(20, -1), np.full(20, constant)]
    model = CMTF(2, offsets="features", block_weights="feature_noise").fit(X)
    changed = np.c_[X[:, :-1], np.full(20, 1e4)]
    assert_allclose(model.transform(changed), model.transform(X))


def test_a_precise_narrow_table_whose_loadings_are_shared_is_fitted_closely():
    rng = np.random.default_rng(0)
    scores, genes, days = (rng.normal(size=(n, 2)) for n in (80, 8, 4))
    tensor = rng.normal(np.einsum("ir,jr,kr->ijk", scores, genes, days))
    data = CoupledDataset(
        {"tensor": tensor, "table": rng.normal(scores @ days.T, 0.05)},
        modes={"tensor": ("sample", "gene", "day"), "table": ("sample", "day")},
    )
    with warnings.catch_warnings(action="error"):
        model = CMTF(2, block_weights="noise").fit(data)
    assert model.r2_["table"] > 0.99
    assert model.r2_["tensor"] < 0.9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_removals_do_not_ruin_the_bound_beside_a_small_table(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    scores, markers, days = (rng.normal(size=(n, 10)) for n in (150, 5, 40))
    signal = np.einsum("ir,jr,kr->ijk", scores * 0.7 ** np.arange(10), markers, days)
    flags = np.eye(5)[rng.integers(5, size=150), 1:]
    data = CoupledDataset([rng.normal(signal, 0.05), flags])
    model = CMTF(5, offsets="features", block_weights="balanced")
    with warnings.catch_warnings(action="ignore"):
        pruned = model.fit(data)._merit
        monkeypatch.setattr(loop, "cheapest_removal", lambda state: None)
        whole = model.fit(data)._merit
    assert pruned > whole - 0.1  # the bound for each entry
