"""The noise estimate: its inflation, its floor, and the bound that goes with it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock
from cmtf_sklearn._blocks.in_memory import dense_block
from cmtf_sklearn._blocks.losses import Huber
from cmtf_sklearn._fit.loop import Loop
from cmtf_sklearn.datasets import make_coupled

pytestmark = pytest.mark.filterwarnings("ignore:The data supports no component")


@pytest.fixture
def rounds(monkeypatch):
    """The states before and after each round of the fits that a test makes."""
    found, step = [], Loop._step

    def recorded(loop, state):
        found.append((state, step(loop, state)))
        return found[-1][1]

    monkeypatch.setattr(Loop, "_step", recorded)
    return found


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["noise", "feature_noise"])
@pytest.mark.parametrize("offsets", [None, "features"])
def test_the_bound_rises_under_noise_weights(Estimator, weights, offsets, rounds):
    for seed in range(4):
        noise = {"X": 0.8, "Y": [0.02, 0.3][seed % 2]}
        data, _ = make_coupled(noise=noise, missing=0.3, random_state=seed)
        Estimator(5, block_weights=weights, offsets=offsets, tol=1e-14).fit(data)
    gains = [after.q.gain_over(before.q) for before, after in rounds]
    # A fall of one is nothing, where the bound has gained hundreds.
    assert len(gains) > 10 and min(gains) > -1 and sum(gains) > 100
    for _, after in rounds:
        assert_allclose(after.q.temperatures, 1)


@pytest.mark.parametrize("seed", range(3))
def test_the_tempered_bound_rises_under_uneven_noise(seed, rounds):
    rng = np.random.default_rng(seed)
    sizes = np.geomspace(0.2, 5, 100)[:, None]
    X = sizes * rng.normal(rng.normal(size=(100, 4)) @ rng.normal(size=(4, 40)))
    CMTF(8, block_weights="noise", tol=1e-14).fit(X)
    gains = [after.q.gain_over(before.q) for before, after in rounds]
    assert rounds[-1][1].q.noise[0].inflation > 1.2
    assert min(gains) > -1 and sum(gains) > 10


def test_the_inflation_follows_its_formula(rounds):
    rng = np.random.default_rng(0)
    scores, loadings = rng.lognormal(0, 0.5, (40, 1)), rng.lognormal(0, 0.5, (1, 20))
    X = rng.normal(scores * loadings, 0.3 * scores * loadings)
    CMTF(1, tol=1e-14).fit(X)
    before, after = next(pair for pair in reversed(rounds) if pair[1].q.dofs.size)
    (term,), leverages = after.objective.terms, before.q.noise[0].leverages
    left, right = term.model(term.seen(after.objective.split(after.x)))
    squares = (X - left @ right.T) ** 2
    # A row determines the loadings as far as its score is large, and conversely.
    for found, factor, count in (leverages[:40], left, 20), (leverages[40:], right, 40):
        assert_allclose(found, count * factor[:, 0] ** 2 / np.sum(factor**2), rtol=0.1)
    weights, counts = leverages / leverages.sum(), np.repeat([20, 40], [40, 20])
    ratio = weights @ np.r_[squares.mean(axis=1), squares.mean(axis=0)] / squares.mean()
    error = np.sqrt(np.sum((weights - counts / 1600) ** 2 * 2 / counts))
    expected = 1 + (ratio - 1) / (1 - before.dof / 800) - 2 * error - 0.05
    assert after.q.noise[0].inflation == pytest.approx(expected)
    assert 1.5 < ratio < 4


def test_even_noise_is_not_inflated(rounds):
    for seed in range(5):
        CMTF(3).fit(
            make_coupled([(40, 20)], noise=0.5, missing=0.3, random_state=seed)[0]
        )
    assert max(after.q.noise[0].inflation for _, after in rounds) < 1.05


@pytest.mark.parametrize("loss", ["squared", "huber"])
@pytest.mark.parametrize(
    ("shape", "share", "low"),
    [((150, 100), 0.2, 0.03), ((400, 200), 0.06, 0.08), ((60, 40), 0.5, 0.03)],
)
def test_ratings_that_are_nearly_all_fives_are_predicted_by_their_mean(
    loss, shape, share, low
):
    rng = np.random.default_rng(1)
    stars = np.where(rng.random(shape) < low, rng.integers(1, 5, shape), 5.0)
    seen = rng.random(shape) < share
    block = SparseBlock(np.nonzero(seen), stars[seen], shape, absent="missing")
    model = CMTF(10, offsets="modes", block_weights="noise", loss=loss).fit(block)
    errors = model.decomposition_.reconstruct("block0") - stars
    assert rms(errors[~seen]) < 1.02 * rms(stars[seen].mean() - stars[~seen])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("share", [0, 0.7, 0.95])
def test_huber_counts_the_values_that_are_tied_in_each_feature(share, dtype):
    rng = np.random.default_rng(0)
    ceilings, is_tied = np.array([0, 0.1, -7, 1e3]), rng.random((400, 4)) < share
    X = (ceilings - rng.exponential(size=is_tied.shape) * ~is_tied).astype(dtype)
    loss = Huber().started_on(dense_block(X), axis=1)
    assert loss.tied == pytest.approx(is_tied.mean(), abs=0.01)


@pytest.mark.parametrize("weights", ["balanced", "noise", "feature_noise"])
@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_table_with_redundant_columns_is_filled_as_well_as_by_means(
    weights, seed
):
    data, _ = make_coupled([(120, 10, 6), (120, 2)], noise=1.0, random_state=seed)
    tensor, table = data.blocks.values()
    flags = table[:, 0] > 0
    table = np.column_stack([table[:, 1] / table.std(), flags, ~flags, np.ones(120)])
    hidden = np.random.default_rng(seed).random(table.shape) < 0.15
    shown = CoupledDataset([tensor, np.where(hidden, np.nan, table)])
    model = CMTF(10, offsets="features", block_weights=weights).fit(shown)
    errors = model.impute(shown).blocks["block1"] - table
    assert rms(errors[hidden]) < 1.05 * rms((table - table.mean(axis=0))[hidden])


@pytest.mark.parametrize("weights", [None, "balanced", "noise", "feature_noise"])
@pytest.mark.parametrize("shapes", [[(100, 8)], [(30, 10, 8), (30, 5)]])
def test_exact_data_is_still_fitted_exactly(Estimator, weights, shapes):
    data, _ = make_coupled(shapes, noise=0, missing=0.2, random_state=0)
    model = Estimator(5, block_weights=weights).fit(data)
    assert min(model.r2_.values()) > 1 - 1e-9


def test_a_large_level_does_not_raise_the_floor_of_a_precise_block():
    data, _ = make_coupled(noise={"X": 1.0, "Y": 0.05}, random_state=0)
    X, Y = data.blocks.values()
    fits = [
        CMTF(4, block_weights="noise").fit(CoupledDataset({"X": X, "Y": Y + level}))
        for level in (0, 100 * Y.std())
    ]
    assert fits[1].block_weights_["Y"] == pytest.approx(
        fits[0].block_weights_["Y"], 0.3
    )
