"""Coupled PARAFAC2: a mode on which each sample has loadings of its own."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from tensorly.decomposition import parafac2
from tensorly.parafac2_tensor import parafac2_to_tensor

from benchmarks.accuracy.parafac2 import factors_of, match
from benchmarks.data.generated import RUN_MODES, planted_runs
from benchmarks.data.real import Unavailable, array_of
from cmtf_sklearn import CMTF, CMTFImputer, CoupledDataset
from cmtf_sklearn._blocks.losses import SQUARED
from cmtf_sklearn._model.objective.constraints import FREE, NONNEGATIVE
from cmtf_sklearn._parafac2 import bases
from cmtf_sklearn._parafac2.block import Parafac2Block, Roles
from cmtf_sklearn.inspection import (
    core_consistency,
    factor_intervals,
    sample_diagnostics,
    split_half,
)
from cmtf_sklearn.model_selection import select_rank

SMALL = 16, 20, 12


def problem(seed=0, **options):
    return planted_runs(seed, SMALL, rank=2, **options)


def rebuilt(data, **changes):
    return CoupledDataset(data.blocks | changes, modes=RUN_MODES)


@pytest.fixture(scope="module")
def fitted():
    data = problem().data
    return CMTF(2, varying="time").fit(data), data


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1)], ids=str)
@pytest.mark.parametrize("noise", [0.0, 0.3])
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_gradients_match_finite_differences(
    monkeypatch, axes, noise, nonnegative, missing
):
    monkeypatch.setattr(bases, "_TOL", 1e-11)
    monkeypatch.setattr(bases, "_FEW_STEPS", 2000)
    rng, tensor = np.random.default_rng(0), problem().data.blocks["runs"][:5].copy()
    tensor[rng.random(tensor.shape) < missing] = tensor[3] = np.nan
    moved = tensor.transpose(np.argsort(axes))
    block = Parafac2Block(
        moved, Roles(*axes), 3, NONNEGATIVE if nonnegative else FREE
    ).at_noise(noise)
    factors, steps = ([rng.normal(size=(n, 2)) for n in block.shape] for _ in range(2))
    value, gradients = block.loss_and_gradients(factors, SQUARED)
    assert value == pytest.approx(block.loss(factors, SQUARED))
    for axis, step in enumerate(steps):
        ahead, behind = (
            block.loss(
                [f + by * step if n == axis else f for n, f in enumerate(factors)],
                SQUARED,
            )
            for by in (1e-5, -1e-5)
        )
        assert (ahead - behind) / 2e-5 == pytest.approx(
            np.vdot(gradients[axis], step), 1e-5
        )


def test_the_loss_is_that_of_the_profiles_and_no_other_bases_beat_them():
    rng, tensor = np.random.default_rng(0), problem().data.blocks["runs"]
    block = Parafac2Block(tensor, Roles(0, 1, 2), 2)
    A, F, C = factors = [rng.normal(size=(n, 2)) for n in block.shape]
    B = block.profiles(factors) * np.linalg.norm(F, axis=0)

    def loss(B):
        return np.nansum((tensor - np.einsum("kr,kjr,ir->kji", A, B, C)) ** 2) / 2

    assert block.loss(factors, SQUARED) == pytest.approx(loss(B))
    assert loss(B[:, [1, 0, *range(2, 20)]]) > loss(B)


def test_the_fit_is_as_close_as_tensorlys():
    tensor = problem().data.blocks["runs"][:, :12]
    expected = parafac2_to_tensor(parafac2(tensor, 2, random_state=0, tol=1e-12))
    model = CMTF(2, varying="block0_1", alpha=0).fit(tensor)
    fits = model.decomposition_.reconstruct("block0"), expected
    ours, theirs = (np.sum((each - tensor) ** 2) for each in fits)
    assert 0.99 * theirs < ours < 1.0001 * theirs


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["positive", "signed"])
@pytest.mark.parametrize("seed", range(2))
def test_planted_factors_are_found_at_twice_their_rank(Estimator, kind, seed):
    data, _, truth = planted_runs(seed, (30, 20, 12), 2, (0.05, 0.05), kind)
    model = Estimator(4, varying="time").fit(data)
    assert model.n_components_ == 2
    assert match(truth, factors_of(model)) > 0.95
    scores = model.factors_["sample"] * model._score_scale()
    assert_allclose(model.transform(data), scores, atol=0.01 * abs(scores).max())


@pytest.mark.parametrize("alpha", ["auto", 0])
def test_exact_data_is_fitted_exactly(Estimator, alpha):
    data = problem(noise=(0, 0)).data
    assert (
        min(Estimator(2, varying="time", alpha=alpha).fit(data).r2_.values()) > 1 - 1e-7
    )


def test_profiles_share_a_cross_product_and_make_the_predictions(fitted):
    model, data = fitted
    fit, tensor = model.decomposition_, data.blocks["runs"]
    B = fit.profiles("time")
    assert_array_equal(np.isnan(B[:, :, 0]), np.isnan(tensor[:, :, 0]))
    crosses = np.einsum("kjr,kjs->krs", *[np.nan_to_num(B)] * 2)
    assert_allclose(crosses, np.broadcast_to(crosses[0], crosses.shape), atol=1e-9)
    assert_allclose(crosses[0].diagonal(), 1)
    mean = np.nansum(B, axis=0)
    assert_allclose(model.factors_["time"], mean / np.linalg.norm(mean, axis=0))
    A, C = model.factors_["sample"] * model.weights_["runs"], model.factors_["channel"]
    expected = np.einsum("kr,kjr,ir->kji", A, B, C)
    assert_allclose(fit.reconstruct("runs"), expected)
    assert_allclose(
        fit.predict_entries("runs", ([1, 4], [0, 3], 2)), expected[[1, 4], [0, 3], 2]
    )
    r2 = 1 - np.nansum((tensor - expected) ** 2) / np.nansum(tensor**2)
    assert model.r2_["runs"] == pytest.approx(r2)
    assert model.component_r2_["runs"].sum() == pytest.approx(r2)
    assert_array_equal(fit.to_xarray()["time_profiles"], B)


def test_hidden_cells_are_filled_to_under_the_noise(Estimator):
    data, signal, _ = problem()
    hidden = np.random.default_rng(0).random(signal.shape) < 0.2
    shown = rebuilt(data, runs=np.where(hidden, np.nan, data.blocks["runs"]))
    filled = Estimator(2, varying="time").fit(shown).impute(shown).blocks["runs"]
    assert_array_equal(np.isnan(filled), np.isnan(signal))
    assert_array_equal(filled[~hidden], data.blocks["runs"][~hidden])
    assert np.sqrt(np.nanmean((filled - signal)[hidden] ** 2)) < 0.2


@pytest.mark.slow
def test_nonnegative_profiles(Estimator):
    data, _, truth = planted_runs(0, (16, 60, 12), rank=2, kind="nonnegative")
    model = Estimator(2, varying="time", nonnegative=["sample", "time", "channel"])
    found = factors_of(model.fit(data))
    assert min(map(np.nanmin, found)) >= 0
    assert match(truth, found) > 0.97
    assert model.transform(data).min() >= 0
    alone = Estimator(2, varying="time", nonnegative="time").fit(data)
    assert np.nanmin(factors_of(alone)[1]) >= 0
    assert alone.r2_["runs"] == pytest.approx(model.r2_["runs"], abs=0.005)


def test_new_runs_may_have_any_length_or_lack_a_block(fitted):
    model, data = fitted
    scores, tensor = model.transform(data), data.blocks["runs"]
    longer = rebuilt(
        data, runs=np.pad(tensor, [(0, 0), (3, 4), (0, 0)], constant_values=np.nan)
    )
    assert_allclose(model.transform(longer), scores, atol=1e-5)
    assert model.impute(longer).blocks["runs"].shape == (16, 27, 12)
    assert_allclose(model.transform(data[[5]]), scores[[5]], atol=1e-5)
    for name in RUN_MODES:
        one = CoupledDataset({name: data.blocks[name]}, modes={name: RUN_MODES[name]})
        assert np.corrcoef(model.transform(one).ravel(), scores.ravel())[0, 1] > 0.9
    plain = CMTF(2, varying="block0_1").fit(tensor)
    assert_allclose(
        plain.transform(longer.blocks["runs"]), plain.transform(tensor), atol=1e-5
    )


@pytest.mark.filterwarnings("ignore:Nothing is observed")
def test_samples_without_a_run_and_options_of_the_side_block(Estimator):
    data = problem().data
    tensor, side = data.blocks["runs"].copy(), data.blocks["side"] + 5
    tensor[:2] = side[1] = np.nan
    data = rebuilt(data, runs=tensor, side=side)
    model = Estimator(
        2, varying="time", offsets={"side": "modes"}, block_weights="noise"
    )
    assert model.fit(data).r2_["runs"] > 0.95
    assert np.isnan(model.decomposition_.profiles("time")[:2]).all()
    assert model.score(data) > 0.9


@pytest.mark.parametrize("sparse", [False, "missing"])
def test_a_long_table_with_its_axes_in_another_order(fitted, sparse):
    pd = pytest.importorskip("pandas")
    expected, data = fitted
    cells = np.nonzero(np.isfinite(tensor := data.blocks["runs"]))
    long = pd.DataFrame(
        dict(zip(RUN_MODES["runs"], cells, strict=True), value=tensor[cells])
    )
    data = CoupledDataset.from_frames(
        {"runs": long, "side": pd.DataFrame(data.blocks["side"])},
        modes=RUN_MODES | {"runs": ("channel", "sample", "time")},
        values={"runs": "value"},
        sample_mode="sample",
        sparse=sparse,
    )
    model, length = CMTF(2, varying="time").fit(data), len(data.labels["time"])
    found = model.decomposition_.reconstruct("runs").transpose(1, 2, 0)
    assert_allclose(
        found, expected.decomposition_.reconstruct("runs")[:, :length], atol=0.01
    )
    assert model.score(data) == pytest.approx(expected.score(fitted[1]), abs=1e-3)
    assert not np.isnan(model.impute(data).blocks["runs"][:, :, :12]).any()


@pytest.mark.slow
@pytest.mark.parametrize("alpha", ["auto", 0])
def test_a_search_finds_the_rank(alpha):
    grid = {"n_components": [1, 2, 4]}
    search = GridSearchCV(CMTF(varying="time", alpha=alpha, tol=1e-5), grid, cv=2)
    assert search.fit(problem().data).best_estimator_.n_components_ == 2
    assert 0.9 < search.best_score_ < 1 - 0.2**2 / (1 + 0.2**2)


def test_the_other_tools(fitted):
    model, data = fitted
    opened = pickle.loads(pickle.dumps(model))
    assert_array_equal(opened.transform(data), model.transform(data))
    assert_array_equal(
        *(each.decomposition_.profiles("time") for each in (opened, model))
    )
    assert split_half(model, data, random_state=0) > 0.9
    assert select_rank(model, data, [1, 2], cv=2).recommended_rank == 2
    tensor = data.blocks["runs"].copy()
    tensor[3] += np.random.default_rng(0).normal(size=tensor[3].shape)
    assert (
        sample_diagnostics(model, rebuilt(data, runs=tensor))["residual"].argmax() == 3
    )


def test_the_factor_plot_shows_each_samples_profile(fitted):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    from cmtf_sklearn.plotting import FactorDisplay

    display = FactorDisplay.from_estimator(fitted[0], modes="time")
    drawn = [line.get_ydata() for line in display.axes_[0].lines]
    pyplot.close(display.figure_)
    assert len(drawn) == 2 * (16 + 1)
    assert_array_equal(drawn[0], fitted[0].decomposition_.profiles("time")[0, :, 0])


@pytest.mark.slow
def test_random_starts_and_noise_alone():
    data = problem().data
    model = CMTF(2, varying="time", init="random", n_init=2, n_jobs=2, random_state=0)
    assert model.fit(data).r2_["runs"] > 0.95
    noise = np.random.default_rng(0).normal(size=SMALL)
    with pytest.warns(UserWarning, match="supports no component"):
        model = CMTF(2, varying="block0_1").fit(noise)
    assert not model.transform(noise).any()
    assert model.score(noise) <= 0


@pytest.mark.parametrize("nonnegative", [False, True])
def test_tea(nonnegative):
    try:
        tensor = array_of("tea", "absorbance")
    except Unavailable as reason:
        pytest.skip(str(reason))
    model = CMTF(3, varying="block0_1", nonnegative=nonnegative).fit(tensor)
    assert model.r2_["block0"] >= 0.990
    assert (model.decomposition_.profiles("block0_1").min() >= 0) == nonnegative


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": "sample"}, "is the sample mode"),
        ({"varying": "trait"}, "must have three"),
        ({"varying": "tim"}, "'time'"),
        ({"n_components": 15}, r"Sample \d+ has only 1\d indices .* 15 components"),
        ({"offsets": "features"}, "offsets in block 'runs'"),
        ({"loss": "huber"}, "a loss other than 'squared'"),
        ({"block_weights": "feature_noise"}, "feature_noise"),
        ({"smooth": "time"}, "smooth"),
        ({"fixed": {"trait": np.ones((10, 2))}}, "fixed"),
        ({"warm_start": True}, "warm_start"),
    ],
    ids=str,
)
def test_what_cannot_be_fitted_says_why(options, message):
    with pytest.raises(ValueError, match=message):
        CMTF(2, varying="time").set_params(**options).fit(problem().data)


def test_what_cannot_be_done_says_why(fitted):
    model, data = fitted
    fit, short = model.decomposition_, rebuilt(data, runs=data.blocks["runs"][:, :1])
    shared = CoupledDataset(
        data.blocks | {"side": np.ones((20, 3))},
        modes=RUN_MODES | {"side": ("time", "x")},
    )
    weighted = CoupledDataset(data.blocks, modes=RUN_MODES, weights={"runs": 2.0})
    calls = {
        "'runs' and 'side' share": lambda: CMTF(varying="time").fit(shared),
        "entry weights": lambda: model.transform(weighted),
        "has only 1 indices": lambda: model.transform(short),
        "inverse_transform does not": lambda: model.inverse_transform(np.ones((1, 2))),
        "extend does not": lambda: model.extend(data),
        "top does not": lambda: fit.top("runs", "time", {"sample": 0, "channel": 0}),
        "to_cp_tensor does not": lambda: fit.to_cp_tensor("runs"),
        "factor_intervals does not": lambda: factor_intervals(model, data),
        "core_consistency does not": lambda: core_consistency(model, data),
        "init does not": lambda: CMTF(2, init=fit).fit(data),
        "cannot have a varying": lambda: CMTFImputer(estimator=model).fit(data),
        "'channel' does not vary": lambda: fit.profiles("channel"),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
