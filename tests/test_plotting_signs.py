"""What a reader takes from a drawn loading: its sign, its share and its label."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn.inspection import factor_intervals
from cmtf_sklearn.plotting import FactorDisplay, LoadingDisplay, ResidualDisplay


def widths(ax):
    """Return the bars of a panel, in the order of their labels."""
    rows = [int(label.get_text()) for label in ax.get_yticklabels()]
    return np.array([bar.get_width() for bar in ax.patches])[np.argsort(rows)]


@pytest.mark.parametrize("seed", range(6))
def test_a_drawn_loading_has_the_sign_of_its_relation_to_the_score(seed):
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(0.5, 1, 10) * np.where(np.arange(10) < 8, 1, -1)
    X = np.einsum("i,j,k", rng.normal(size=60), loadings, rng.uniform(0.5, 1, 4))
    data = CoupledDataset(
        [rng.normal(X, 0.3)], modes=[("patient", "cytokine", "visit")]
    )
    model = CMTF(1, offsets="features").fit(data)
    relations = np.sign(model.transform(data)[:, 0] @ X.mean(axis=2))
    intervals = factor_intervals(model, data, n_resamples=5, random_state=0)
    (ax,) = LoadingDisplay.from_estimator(
        model, "cytokine", intervals=intervals, axes=Figure().subplots()
    ).axes_
    assert (np.sign(widths(ax)) == relations).all()
    for segment, bar in zip(ax.collections[0].get_segments(), ax.patches, strict=True):
        assert segment[0, 0] <= bar.get_width() <= segment[1, 0]

    axes = FactorDisplay.from_estimator(model, axes=Figure().subplots(1, 3)).axes_
    drawn = [np.asarray(ax.images[0].get_array())[:, 0] for ax in axes]
    assert (np.sign(drawn[1]) == relations).all() and (drawn[2] > 0).all()
    cp = np.einsum("i,j,k", *(model.factors_[m][:, 0] for m in data.modes["block0"]))
    assert_allclose(np.einsum("i,j,k", *drawn), cp)


def test_each_panel_shows_its_share_and_an_idle_one_is_pale():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 100, 1))
    blocks = {
        "labs": rng.normal(first * rng.normal(size=10), 0.3),
        "cyto": rng.normal(second * rng.normal(size=30)),
    }
    model = CMTF(2, offsets="features", block_weights="balanced")
    shares = model.fit(CoupledDataset(blocks)).component_r2_["cyto"]
    axes = Figure().subplots(1, 2)
    LoadingDisplay.from_estimator(model, "cyto_1", axes=axes)
    for ax, share in zip(axes, shares, strict=True):
        assert ax.get_xlabel().endswith(f"{share:.1%} of cyto")
        assert (ax.patches[0].get_alpha() == 0.3) == (share == shares.min())


def test_close_labels_are_written_with_enough_digits():
    X = np.random.default_rng(0).normal(size=(30, 8))
    table = pd.DataFrame(X, columns=1234.5601 + np.arange(8) * 1e-3)
    model = CMTF(1, alpha=0).fit(table)
    ax = ResidualDisplay.from_estimator(model, table, ax=Figure().subplots()).ax_
    texts = [label.get_text() for label in ax.get_xticklabels()]
    assert texts[:2] == ["1234.56", "1234.561"] and len(set(texts)) == 8
