import datetime
import itertools
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CoupledDataset, CoupledFactors
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.inspection import factor_intervals
from cmtf_sklearn.plotting import (
    ConvergenceDisplay,
    ExplainedDisplay,
    FactorDisplay,
    LoadingDisplay,
    OutlierDisplay,
    RankCurveDisplay,
    ScoreDisplay,
    WeightDisplay,
)
from cmtf_sklearn.preprocessing import BlockScaler

plt.switch_backend("agg")
DATA, _ = make_coupled([(20, 6, 5), (20, 4)], n_components=2, random_state=0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    return CMTF(2, random_state=0).fit(DATA)


def labelled(labels, factor=None):
    if factor is None:
        factor = np.random.default_rng(0).normal(size=(len(labels), 2))
    return CoupledFactors(
        {"gene": factor}, {"X": ("gene", "gene")}, labels={"gene": labels}
    )


def tick_texts(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_factors_are_drawn_around_zero(model):
    display = FactorDisplay.from_estimator(model)
    for ax, (mode, factor) in zip(display.axes_, model.factors_.items(), strict=True):
        assert (ax.get_title(), ax.figure) == (mode, display.figure_)
        assert_array_equal(ax.images[0].get_array(), factor)
        assert ax.images[0].norm(0) == 0.5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [1, 45, 500])
def test_labels_sit_on_their_rows_inside_the_figure_and_apart(count):
    labels = [f"$_$ {'a very long description ' * 5}{row}" for row in range(count)]
    display = FactorDisplay(labelled(labels)).plot()
    display.figure_.draw_without_rendering()
    (ax,) = display.axes_
    assert [int(text.split()[-1]) for text in tick_texts(ax)] == list(ax.get_yticks())
    assert (len(ax.get_yticks()) == count) == (count < 500)
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert min(box.x0 for box in boxes) >= 0
    assert not any(one.overlaps(other) for one, other in itertools.pairwise(boxes))


def test_top_lets_each_component_pick_its_largest_loadings():
    factor = [[0, 0.3], [8, 0], [-9, 0], [7, 0], [0, -0.4], [0, 0]]
    (ax,) = FactorDisplay(labelled(list("abcdef"), factor)).plot(top=4).axes_
    assert tick_texts(ax) == list("cbea")
    assert_array_equal(ax.images[0].get_array(), np.array(factor)[[2, 1, 4, 0]])
    assert "top 4 of 6" in ax.get_title()


def test_dates_are_written_as_dates():
    days = np.array(["2024-02-29", "2024-03-01T12:30"], "M8[ns]")
    (ax,) = FactorDisplay(labelled(days)).plot(kind="heatmap").axes_
    assert tick_texts(ax) == ["2024-02-29", "2024-03-01 12:30:00"]


@pytest.mark.parametrize(
    "labels",
    [
        np.array([300.0, 250.5, 410.0]),
        np.array([7, 1, 30]),
        np.array(["2024-02-29", "2024-01-01", "2024-06-01"], "M8[D]"),
        pd.to_datetime(["2024-02-29", "2024-01-01", "2024-06-01"], utc=True),
    ],
)
def test_coordinates_get_lines_in_their_order(labels):
    model = labelled(labels)
    display = FactorDisplay(model).plot()
    display.figure_.draw_without_rendering()
    (ax,) = display.axes_
    assert not ax.images
    for line, column in zip(ax.lines, model.factors["gene"].T, strict=True):
        assert list(line.get_xdata()) == list(labels[[1, 0, 2]])
        assert_array_equal(line.get_ydata(), column[[1, 0, 2]])
    assert FactorDisplay(model).plot(top=2).axes_[0].images


def test_ids_of_samples_and_dead_components_are_not_drawn_as_lines():
    data = CoupledDataset(DATA.blocks, labels={"sample": np.arange(20) + 100})
    (ax,) = FactorDisplay.from_estimator(CMTF(5).fit(data), modes="sample").axes_
    assert ax.images[0].get_array().shape == (20, 2)


def test_intervals_are_drawn_on_lines_and_bars(model):
    found, mode = factor_intervals(model, DATA, n_resamples=8), "block0_1"
    options = {"intervals": found, "components": 1}
    (ax,) = FactorDisplay.from_estimator(
        model, modes=mode, kind="line", **options
    ).axes_
    ends = np.c_[found.low[mode][:, 1], found.high[mode][:, 1]]
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == set(ends.flat)

    (ax,) = LoadingDisplay.from_estimator(model, mode, top=3, **options).axes_
    rows, column = list(map(int, tick_texts(ax))), model.factors_[mode][:, 1]
    assert set(rows) == set(np.argsort(abs(column))[-3:])
    assert_array_equal([bar.get_width() for bar in ax.patches], column[rows])
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], ends[rows])
    with pytest.raises(ValueError, match="do not lie around"):
        LoadingDisplay.from_estimator(CMTF(1).fit(DATA), mode, intervals=found)


def test_scores_are_coloured_by_a_target_that_is_matched_by_label(model):
    names = [f"s{n}" for n in range(20)]
    data = CoupledDataset(DATA.blocks, labels={"sample": names})
    groups = pd.Series(["ill"] * 5 + [None] + ["well"] * 14, names, name="status")
    ax, scores = (
        ScoreDisplay.from_estimator(model, data, groups[::-1]).ax_,
        model.transform(data),
    )
    assert [text.get_text() for text in ax.get_legend().texts] == ["ill", "well"]
    for dots, rows in zip(ax.collections, np.s_[5:6, :5, 6:], strict=True):
        assert_array_equal(dots.get_offsets(), scores[rows])
    ax = ScoreDisplay.from_estimator(model, data, np.arange(20) / 2).ax_
    assert_array_equal(ax.collections[-1].get_array(), np.arange(20) / 2)
    assert len(ScoreDisplay(scores, pd.Categorical(groups)).plot().ax_.collections) == 3
    assert ScoreDisplay(scores).plot().ax_.get_legend() is None
    with pytest.raises(ValueError, match="no value for the sample 's0'"):
        ScoreDisplay.from_estimator(model, data, groups[1:])
    with pytest.raises(ValueError, match="3 values for 20 samples"):
        ScoreDisplay(scores, [1, 2, 3]).plot()
    with pytest.raises(ValueError, match="from 0 to 1"):
        ScoreDisplay(scores).plot(components=(0, 2))


def test_the_shares_explained_are_in_percent(model):
    ax = ExplainedDisplay.from_estimator(model).ax_
    heights = [bars.datavalues / 100 for bars in ax.containers]
    assert_allclose(heights, list(model.component_r2_.values()))


def test_outliers_are_named(model):
    blocks = {name: block.copy() for name, block in DATA.blocks.items()}
    blocks["block0"][4] += 0.1
    data = CoupledDataset(blocks, labels={"sample": [f"s{n}" for n in range(20)]})
    display = OutlierDisplay.from_estimator(model, data)
    assert "s4" in [text.get_text() for text in display.ax_.texts]
    assert sum(len(dots.get_offsets()) for dots in display.ax_.collections) == 20


def test_weights_have_a_bar_for_each_block_and_component(model):
    ax = WeightDisplay.from_estimator(model).ax_
    assert [text.get_text() for text in ax.get_legend().texts] == list(model.weights_)
    assert_array_equal(
        [bars.datavalues for bars in ax.containers], list(model.weights_.values())
    )


def test_convergence_shows_the_loss_curve(model):
    ax = ConvergenceDisplay.from_estimator(model).ax_
    assert_array_equal(ax.lines[0].get_ydata(), model.loss_curve_)
    assert model.stop_reason_ in ax.get_title()
    for curve, scale in [([100, 1], "log"), ([2, 1], "linear"), ([100, -1], "linear")]:
        assert ConvergenceDisplay(curve).plot().ax_.get_yscale() == scale


def test_the_rank_curve_shows_the_selection():
    display = RankCurveDisplay.from_estimator(
        CMTF(), DATA, [1, 2], cv=2, n_starts=2, random_state=0
    )
    found = display.selection
    curves = found.mean_score, found.stability, found.r2["block0"]
    for ax, curve in zip(display.axes_, curves, strict=True):
        assert_array_equal(ax.lines[0].get_ydata(), curve)
        assert ax.lines[-1].get_xdata()[0] == found.recommended_rank


def test_the_model_is_found_in_a_pipeline_or_a_search():
    pipeline = make_pipeline(BlockScaler(), CMTF(), KMeans(2, random_state=0))
    search = GridSearchCV(pipeline, {"cmtf__random_state": [0]}, cv=2).fit(DATA)
    display = WeightDisplay.from_estimator(search)
    assert display.decomposition is search.best_estimator_["cmtf"].decomposition_


def test_given_axes_are_drawn_on(model):
    figure, (left, right) = plt.subplots(1, 2)
    FactorDisplay.from_estimator(model, modes="sample", axes=left)
    assert WeightDisplay.from_estimator(model, ax=right).figure_ is figure
    assert left.images and right.containers and len(plt.get_fignums()) == 1


def test_bad_arguments(model):
    with pytest.raises(NotFittedError):
        FactorDisplay.from_estimator(CMTF())
    with pytest.raises(TypeError, match="CMTF or CMTFALS"):
        FactorDisplay.from_estimator(PCA().fit(DATA.blocks["block1"]))
    with pytest.raises(ValueError, match="Unknown mode 'gene'"):
        FactorDisplay.from_estimator(model, modes=["gene"])
    with pytest.raises(ValueError, match="top"):
        FactorDisplay.from_estimator(model, top=0)
    with pytest.raises(ValueError, match="needs 4 axes, but got 1"):
        FactorDisplay.from_estimator(model, axes=plt.gca())


@pytest.mark.parametrize("Display", [FactorDisplay, WeightDisplay, ConvergenceDisplay])
def test_without_matplotlib_the_error_says_what_to_install(Display, model, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install matplotlib.*\[plot\]"):
        Display.from_estimator(model)


@pytest.mark.parametrize(
    "unit", [datetime.timedelta(1), pd.Timedelta(days=1), np.timedelta64(24, "h")]
)
def test_durations_are_drawn_in_days(unit):
    labels = {"b": [7 * unit, 0 * unit, 2 * unit]}
    factors = {"a": [[1.0]], "b": [[3.0], [1.0], [2.0]]}
    model = CoupledFactors(factors, {"X": ("a", "b")}, labels=labels)
    (ax,) = FactorDisplay(model).plot(modes="b").axes_
    assert ax.lines[0].get_xydata().tolist() == [[0, 1], [2, 2], [7, 3]]
    assert ax.get_xlabel() == "Days"
