"""Saved estimators and datasets open whole, in this version and all later ones."""

import datetime
import pickle
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn._predict.new_entries.past import with_margins
from cmtf_sklearn.preprocessing import BlockScaler

SAVED = Path(__file__).parent / "saved"
FORMATS = sorted(SAVED.glob("format-*"))
# scikit-learn warns of any estimator that another of its versions saved.
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


def through_pickle(thing, _):
    return pickle.loads(pickle.dumps(thing))


def through_joblib(thing, path):
    joblib.dump(thing, path)
    return joblib.load(path, mmap_mode="r")


def through_skops(thing, path):
    skops.io.dump(thing, path)
    trusted = skops.io.get_untrusted_types(file=path)
    assert not [name for name in trusted if "._" in name]
    return skops.io.load(path, trusted=trusted)


def load(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("round_trip", [through_pickle, through_joblib, through_skops])
def test_round_trips_give_the_same_transform(Estimator, round_trip, tmp_path):
    data = load(FORMATS[-1], "dataset")
    model = make_pipeline(
        BlockScaler(blocks="ratings"),
        Estimator(2, offsets="modes", block_weights="feature_noise"),
    ).fit(data)
    opened_model = round_trip(model, tmp_path / "model")
    opened_data = round_trip(data, tmp_path / "data")
    assert_array_equal(opened_model.transform(opened_data), model.transform(data))
    assert opened_model[-1].r2_ == model[-1].r2_


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_a_stored_dataset_opens_whole(folder):
    data, expected = load(folder, "dataset"), np.load(folder / "expected.npz")
    assert (data.sample_mode, data.modes["friends"]) == ("place", ("guest", "guest"))
    assert data[[2, 0]].labels["place"].tolist() == ["p2", "p0"]
    assert_array_equal(data.blocks["ratings"], expected["ratings"])
    assert_array_equal(data.masks["ratings"], expected["mask"])
    assert_array_equal(data.blocks["friends"].to_dense(), expected["friends"])
    assert_array_equal(data.weights.get("ratings"), expected.get("weights"))


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", ["cmtf", "cmtfals", "pipeline"])
def test_a_stored_estimator_gives_its_stored_results(folder, name):
    model, data = load(folder, name), load(folder, "dataset")
    expected = np.load(folder / "expected.npz")
    assert_allclose(model.transform(data), expected[f"{name}_scores"], atol=1e-5)
    assert model.score(data) == pytest.approx(expected[f"{name}_score"], abs=1e-5)
    rebuilt = model.inverse_transform(expected[f"{name}_scores"])
    assert_allclose(rebuilt.blocks["tags"], expected[f"{name}_tags"], atol=1e-8)
    if f"{name}_imputed" in expected:
        assert_allclose(model.impute(data).blocks["tags"], expected[f"{name}_imputed"])
    # It can be cloned and fitted again, for which a few iterations are proof enough.
    (model[-1] if name == "pipeline" else model).set_params(tol=0.1)
    assert clone(model).fit(data).transform(data).shape == model.transform(data).shape
    assert model.fit(data).transform(data).shape == expected[f"{name}_scores"].shape


def test_format_1_gains_the_later_attributes():
    model = load(FORMATS[0], "cmtf")
    assert (model.offsets, model.decomposition_.offsets) == (None, {})
    assert model.n_components_ == 2


def test_format_3_keeps_zones_and_the_names_of_levels():
    for thing in (load(FORMATS[2], "dataset"), load(FORMATS[2], "cmtf").decomposition_):
        indexes = thing.to_xarray().indexes
        assert str(indexes["meal"].tz) == "Europe/Berlin"
        assert indexes["meal"].strftime("%H:%M%z")[1] == "02:30+0100"
        assert indexes["guest"].names == ["town", "number"]


@pytest.mark.parametrize("name", ["cmtf", "cmtfals"])
def test_format_4_keeps_maps_shares_and_smoothness(name):
    model, expected = load(FORMATS[3], name), np.load(FORMATS[3] / "expected.npz")
    for thing in (load(FORMATS[3], "dataset"), model.decomposition_):
        assert thing.maps["totals"]["tag"].sum(axis=1).tolist() == [2, 3]
        assert thing.labels["tag@totals"].tolist() == ["low", "high"]
    assert_array_equal(model.component_r2_["tags"], expected[f"{name}_shares"])
    blank, modes = {"tags": np.full((16, 1), np.nan)}, {"tags": ("place", "tag")}
    grown = model.extend(CoupledDataset(blank, modes=modes, labels={"tag": [3.0]}))
    assert_allclose(grown.factors["tag"][-1], expected[f"{name}_between"], atol=1e-8)


@pytest.mark.parametrize("folder", FORMATS[:3], ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", ["cmtf", "cmtfals"])
def test_an_older_model_is_extended_in_any_mode(folder, name):
    model, data = load(folder, name), load(folder, "dataset")
    assert (model.fixed, model.smooth, data.maps) == (None, None, {})
    fit = model.decomposition_
    fit.labels["tag"] = np.arange(5)  # it was fitted without any
    twin, modes = {"tags": fit.reconstruct("tags")[:, :1]}, {"tags": ("place", "tag")}
    grown = model.extend(CoupledDataset(twin, modes=modes, labels={"tag": [9]}))
    found, expected = grown.reconstruct("tags")[:, -1], twin["tags"][:, 0]
    assert np.linalg.norm(found - expected) < 0.3 * np.linalg.norm(expected)


def test_format_5_keeps_dispersions_units_and_dates():
    for name in "cmtf", "cmtfals":
        model = load(FORMATS[4], name)
        assert model.decomposition_.labels["day"][-1] == datetime.date(2024, 3, 20)
    assert len(load(FORMATS[4], "cmtf")._thetas["visits"][1]) == 6
    (whitening,) = (
        load(FORMATS[4], "cmtfals")._noise_levels["visits"]["whitening"].values()
    )
    assert len(whitening) == 6
    assert load(FORMATS[4], "cmtfals")._unit_factors.keys() == {"visits"}


def test_format_6_keeps_profiles():
    model, data = load(FORMATS[5], "varying"), load(FORMATS[5], "runs")
    expected, fit = np.load(FORMATS[5] / "expected.npz"), model.decomposition_
    assert_array_equal(fit.profiles("time"), expected["varying_profiles"])
    assert_allclose(fit.reconstruct("runs"), expected["varying_runs"])
    assert_allclose(model.transform(data), expected["varying_scores"], atol=1e-4)


def test_format_7_keeps_units_and_the_blocks_that_saw_centred_scores():
    model, data = load(FORMATS[6], "units"), load(FORMATS[6], "assays")
    expected = np.load(FORMATS[6] / "expected.npz")
    assert_allclose(model.transform(data), expected["units_scores"], rtol=1e-6)
    assert_allclose(model.impute(data).blocks["moles"], expected["units_moles"], 1e-6)


def test_format_8_keeps_bounds_constants_and_the_logistic_regression():
    folder = SAVED / "estimators-8"
    data, expected = load(folder, "dataset"), np.load(folder / "expected.npz")
    imputer = load(folder, "imputer")
    found = {
        "filled": imputer.transform(data).blocks["assays"],
        "deviations": imputer.transform_std(data).blocks["assays"],
        "chances": load(folder, "classifier").predict_proba(data),
        "numbers": load(folder, "regressor").predict(data),
    }
    for name, each in found.items():
        assert_allclose(each, expected[name], atol=1e-5, err_msg=name)


@pytest.mark.filterwarnings("ignore:.* lies far from all others")
def test_format_9_keeps_ranges_error_bars_padding_and_a_rotation():
    folder = SAVED / "estimators-9"
    data, expected = load(folder, "dataset"), np.load(folder / "expected.npz")
    # These runs are shorter and larger than the fitted ones, and some lack the assays.
    assays = data.blocks["assays"][-6:]
    unlike = CoupledDataset({"runs": expected["short_runs"], "assays": assays})
    imputer = load(folder, "imputer")
    found = {
        "filled": imputer.transform(data).blocks["assays"],
        "deviations": imputer.transform_std(unlike).blocks["assays"],
        "numbers": load(folder, "regressor").predict(data),
        "scores": load(folder, "rotated").transform(expected["matrix"]),
    }
    for name, each in found.items():
        assert_allclose(each, expected[name], atol=1e-5, err_msg=name)


@pytest.mark.parametrize("round_trip", [through_pickle, through_skops])
def test_format_10_keeps_covariates_effects_and_single_peaks(round_trip, tmp_path):
    folder = SAVED / "estimators-10"
    data = load(folder, "dataset")
    model = round_trip(load(folder, "cmtf"), tmp_path / "model")
    expected = np.load(folder / "expected.npz")
    assert data.covariates.site.tolist() == list("abc") * 8
    assert str(data.covariates.drawn.min().date()) == "2024-01-01"
    found = {
        "scores": model.transform(data),
        "assays": model.decomposition_.reconstruct("assays"),
        "slopes": model.decomposition_.effects["assays"]["drawn"],
        "filled": load(folder, "imputer").transform(data).blocks["assays"],
        "numbers": load(folder, "regressor").predict(data),
        "profiles": load(folder, "peaks").transform(expected["run"]),
    }
    for name, each in found.items():
        assert_allclose(each, expected[name], atol=1e-5, err_msg=name)


@pytest.mark.parametrize("round_trip", [through_pickle, through_joblib, through_skops])
def test_format_11_keeps_noise_levels_and_margins(round_trip, tmp_path):
    folder = SAVED / "estimators-11"
    data, expected = load(folder, "dataset"), np.load(folder / "expected.npz")
    model = round_trip(load(folder, "cmtf"), tmp_path / "model")
    assert_allclose(model.transform(data), expected["scores"], atol=1e-5)
    updated = model.partial_fit(data[16:]).decomposition_
    for name in data.blocks:
        assert_allclose(updated.reconstruct(name), expected[name], atol=1e-5)


def test_a_stored_imputer_gives_its_stored_results():
    model, data = load(SAVED / "estimators", "imputer"), load(FORMATS[4], "dataset")
    expected = np.load(SAVED / "estimators" / "imputer.npz")
    found = {"filled": model.transform(data), "deviations": model.transform_std(data)}
    for name, each in found.items():
        assert_allclose(each.blocks["ratings"], expected[name], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "method"), [("regressor", "predict"), ("classifier", "predict_proba")]
)
def test_a_stored_predictor_gives_its_stored_results(name, method):
    model, data = load(SAVED / "estimators", name), load(FORMATS[4], "dataset")
    expected = np.load(SAVED / "estimators" / f"{name}.npz")
    assert_allclose(model.transform(data), expected["scores"], atol=1e-5)
    assert_allclose(getattr(model, method)(data), expected["predicted"], atol=1e-5)


@pytest.mark.parametrize("name", ["sparse", "shuffled", "table", "dense", "imputed"])
def test_a_dataset_on_dask_finds_the_functions_that_its_graph_names(name):
    folder = SAVED / "private-paths"
    block = load(folder, name).blocks["counts"].compute()
    found = block if isinstance(block, np.ndarray) else block.to_dense()
    assert_allclose(found, np.load(folder / "expected.npz")[name])


def test_stored_intervals_open_whole():
    folder = SAVED / "private-paths"
    intervals, expected = load(folder, "intervals"), np.load(folder / "expected.npz")
    assert_array_equal(intervals.low["block1_1"], expected["low"])
    assert_array_equal(intervals.weights_high["block0"], expected["weights_high"])


@pytest.mark.filterwarnings("ignore:This .* was saved before models kept")
@pytest.mark.parametrize("folder", FORMATS[:5] + FORMATS[6:], ids=lambda f: f.name)
@pytest.mark.parametrize("name", ["cmtf", "cmtfals"])
@pytest.mark.filterwarnings("ignore:.*count twice")
def test_a_stored_estimator_can_be_updated(folder, name):
    model, data = load(folder, name), load(folder, "dataset")
    before = model.decomposition_.reconstruct("ratings")
    raised = load(folder, "dataset")
    raised.blocks["ratings"] = 1.5 * raised.blocks["ratings"]
    after = model.partial_fit(raised).decomposition_.reconstruct("ratings")
    assert np.isfinite(model.transform(data)).all()
    # It moves a part of the way, and under Huber's loss a small part.
    assert 1.02 < np.linalg.norm(after) / np.linalg.norm(before) < 1.45


def test_the_counts_of_an_early_format_are_told_by_its_posterior():
    rng = np.random.default_rng(0)
    X = rng.normal(rng.normal(size=(80, 2)) @ rng.normal(size=(2, 60)), 0.5)
    X[rng.random(X.shape) > np.linspace(0.2, 1, 80)[:, None]] = np.nan
    fitted = CMTF(2).fit(X)._fitted_model()
    found = with_margins(replace(fitted, margins={})).margins["block0"]["sums"]
    for axis, sums in enumerate(found):
        counts = np.sum(~np.isnan(X), axis=1 - axis)
        assert np.median(abs(sums / counts - 1)) < 0.1
