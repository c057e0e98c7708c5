"""Which components repeat in two halves of the samples."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CMTFRegressor, CoupledDataset
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.inspection import component_stability
from cmtf_sklearn.inspection._stability import _cosine_by_chance
from cmtf_sklearn.plotting import FactorDisplay, LoadingDisplay
from cmtf_sklearn.preprocessing import BlockScaler

DATA, TRUTH = make_coupled([(60, 12, 10), (60, 15)], n_components=2, random_state=0)


def stability(model, X, **options):
    return component_stability(model, X, n_splits=3, random_state=0, **options)


def test_planted_components_repeat_and_spare_ones_do_not(Estimator):
    model = Estimator(3).fit(DATA)
    before, found = pickle.dumps(model), stability(model, DATA)
    assert found[:2].min() > 0.9 and found[2] < 0.5
    assert pickle.dumps(model) == before


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_components_that_are_fitted_to_noise_do_not_repeat():
    rng = np.random.default_rng(0)
    noise = CoupledDataset([rng.normal(size=(40, 8, 6)), rng.normal(size=(40, 5))])
    assert 0 < stability(CMTF(3, alpha=0, tol=1e-5).fit(noise), noise).max() < 0.5


def test_a_block_of_noise_does_not_spoil_the_components_of_another():
    noise = np.random.default_rng(0).normal(size=(60, 20))
    data = CoupledDataset([DATA.blocks["block0"], noise])
    assert stability(CMTF(2, block_weights="noise").fit(data), data).min() > 0.9


def test_a_standardized_features_unit_makes_no_difference():
    matrix = make_coupled([(80, 12)], noise=0.7, random_state=0)[0].blocks["block0"]
    model = CMTF(3, offsets="features", block_weights="feature_noise")
    found = [
        stability(model.fit(X), X) for X in (matrix, matrix * np.logspace(0, 8, 12))
    ]
    assert_allclose(*found, atol=0.02)


def test_a_pipeline_that_needs_y_and_a_supervised_estimator():
    y = TRUTH.factors[DATA.sample_mode][:, 1]
    pipeline = make_pipeline(BlockScaler(), CMTF(2), LogisticRegression())
    found = stability(pipeline.fit(DATA, y > 0), DATA)
    assert found.min() > 0.9
    assert_allclose(stability(pipeline, DATA, n_jobs=2), found, atol=1e-6)
    model = CMTFRegressor(3, random_state=0).fit(DATA, y)
    assert_array_equal(stability(model, DATA) > 0.9, model.transform(DATA).any(axis=0))


def test_the_chance_level_is_that_of_random_directions():
    draws = np.random.default_rng(0).normal(size=(20_000, 7))
    cosines = abs(draws[:, 0]) / np.linalg.norm(draws, axis=1)
    assert _cosine_by_chance(7) == pytest.approx(cosines.mean(), abs=0.01)


def test_wrong_input_is_named():
    model = CMTF(2).fit(DATA)
    with pytest.raises(NotFittedError):
        stability(CMTF(2), DATA)
    with pytest.raises(ValueError, match="3 samples"):
        stability(model, DATA[:3])
    with pytest.raises(ValueError, match="lacks block 'block1'"):
        stability(model, DATA._only({"block0": DATA.modes["block0"]}))
    tensor, matrix = DATA.blocks.values()
    rare = CoupledDataset([tensor, np.where(np.arange(60)[:, None], np.nan, matrix)])
    with pytest.raises(ValueError, match="a half of them lacks it"):
        stability(CMTF(2).fit(rare), rare)


def test_the_displays_mark_what_does_not_repeat():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    model, mode = CMTF(2).fit(DATA), DATA.modes["block1"][1]
    bars = LoadingDisplay.from_estimator(model, mode, stability=[0.95, 0.4])
    titles = [ax.get_title() for ax in bars.axes_]
    assert titles == ["Component 0", "Component 1: unstable (0.40)"]
    lines, heat = (
        FactorDisplay.from_estimator(
            model, modes=mode, kind=kind, stability=[0.4, 1]
        ).axes_[0]
        for kind in ("line", "heatmap")
    )
    assert [line.get_linestyle() for line in lines.lines] == ["--", "-"]
    assert [text.get_text() for text in heat.get_xticklabels()] == ["0*", "1"]
    with pytest.raises(ValueError, match="each of the 2 components"):
        LoadingDisplay.from_estimator(model, mode, stability=[1.0])
    pyplot.close("all")
