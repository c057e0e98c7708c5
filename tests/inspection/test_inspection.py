import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.inspection import (
    core_consistency,
    factor_intervals,
    sample_diagnostics,
    split_half,
)
from cmtf_sklearn.plotting import OutlierDisplay
from cmtf_sklearn.preprocessing import BlockScaler


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["scenario1", "scenario3", "figure1"])
def test_intervals_cover_about_as_often_as_they_say(planted, layout):
    data, truth = planted(layout, noise=0.15, missing=0.2)
    model = CMTF(4).fit(data)
    found = factor_intervals(model, data, level=0.8, n_resamples=40, random_state=0)
    assert found.low.keys() == model.factors_.keys() - {"A"}
    hits = []
    for mode, low in found.low.items():
        high, factor = found.high[mode], model.factors_[mode]
        assert (low <= factor).all() and (factor <= high).all()
        assert_array_equal(low[:, 3], high[:, 3])
        true = truth.factors[mode] * np.sign(
            (truth.factors[mode] * factor[:, :3]).sum(0)
        )
        hits += [*((low[:, :3] <= true) & (true <= high[:, :3])).flat]
    assert 0.6 < np.mean(hits) < 0.97
    for name, weights in model.weights_.items():
        assert (found.weights_low[name][:3] < weights[:3]).all()
        assert (weights[:3] < found.weights_high[name][:3]).all()


def test_intervals_of_a_pipeline_repeat_whatever_n_jobs(Estimator, pair, capsys):
    data = CoupledDataset(pair)
    model = make_pipeline(BlockScaler(), Estimator(2, verbose=1)).fit(data)
    one, two = (
        factor_intervals(model, data, n_resamples=4, n_jobs=n, random_state=0)
        for n in (1, 2)
    )
    assert_allclose(one.low["block0_1"], two.low["block0_1"], atol=1e-8)
    assert "4 of 4" in capsys.readouterr().err


def test_intervals_keep_to_bounds_and_known_loadings(planted):
    data, truth = planted("scenario3", nonnegative=True)
    Z = abs(data.blocks["Z"])
    Z = SparseBlock(Z.nonzero(), Z.ravel(), Z.shape, absent="missing")
    data = CoupledDataset(data.blocks | {"Z": Z}, modes=data.modes)
    model = CMTF(3, nonnegative=True, fixed={"C": truth.factors["C"]}).fit(data)
    found = factor_intervals(model, data, n_resamples=5, random_state=0)
    assert min(low.min() for low in found.low.values()) >= 0
    assert_allclose(found.low["C"], found.high["C"], atol=1e-12)
    assert np.median(found.high["W"] - found.low["W"]) > 0.01


def test_intervals_say_why_they_cannot_be_had(pair):
    data = CoupledDataset(pair)
    with pytest.raises(NotFittedError):
        factor_intervals(CMTF(), data)
    with pytest.raises(ValueError, match="level"):
        factor_intervals(CMTF().fit(data), data, level=95)
    with pytest.raises(ValueError, match="lacks the block 'block1'"):
        factor_intervals(CMTF().fit(data), CoupledDataset(pair[:1]))
    with pytest.warns(UserWarning, match="rotation"):
        factor_intervals(CMTF().fit(pair[1]), pair[1], n_resamples=2)
    graph = CoupledDataset(
        [pair[1], pair[1] @ pair[1].T], modes=[("a", "b"), ("a", "a")]
    )
    with pytest.raises(ValueError, match="links the samples"):
        factor_intervals(CMTF().fit(graph), graph)
    pair[1][1:] = np.nan
    rare = CoupledDataset(pair)
    with pytest.raises(ValueError, match="many resamples lack it"):
        factor_intervals(CMTF().fit(rare), rare, n_resamples=20, random_state=0)


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0, 0.3])
def test_halves_agree_at_the_planted_rank_only(missing):
    data, _ = make_coupled([(40, 10, 8), (40, 6)], missing=missing, random_state=0)
    right, over = (
        split_half(CMTF(rank, alpha=0), data, n_splits=3, random_state=0)
        for rank in (3, 4)
    )
    assert right > 0.95 and over < 0.7
    pipeline = make_pipeline(BlockScaler(center=False), CMTF(3))
    assert split_half(pipeline, data, n_splits=1, random_state=0) > 0.95
    assert not hasattr(pipeline[-1], "r2_")


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("rank", [3, 4])
def test_core_consistency_is_that_of_a_least_squares_core(missing, rank):
    data, _ = make_coupled(
        [(9, 8, 7), (9, 5)], noise=0.2, missing=missing, random_state=0
    )
    model = CMTF(rank, alpha=0, offsets="features", tol=1e-12).fit(data)
    fit = model.decomposition_
    weights, (A, B, C) = fit.to_cp_tensor("block0")
    X = (data.blocks["block0"] - sum(fit.offsets["block0"])).ravel()
    seen = ~np.isnan(X)
    core = np.linalg.lstsq(
        np.kron(np.kron(A * weights, B), C)[seen], X[seen], rcond=None
    )[0]
    core[:: rank**2 + rank + 1] -= 1
    expected = 100 * (1 - core @ core / rank)
    assert core_consistency(model, data) == pytest.approx(expected, rel=1e-3)
    with pytest.raises(ValueError, match="three or more modes"):
        core_consistency(model, data, block="block1")


def test_core_consistency_refuses_counts(pair):
    counts = np.random.default_rng(0).poisson(np.exp(pair[0].clip(-2, 2)))
    with pytest.raises(ValueError, match="log link"):
        core_consistency(CMTF(loss="poisson").fit(counts), counts)


@pytest.mark.filterwarnings("ignore:Nothing is observed")
def test_a_noisy_and_an_extreme_sample_are_flagged_and_few_others():
    data, truth = make_coupled([(150, 8, 6), (150, 7)], missing=0.3, random_state=0)
    X, Y = data.blocks.values()
    rng = np.random.default_rng(0)
    Y[3] += rng.normal(0, Y[~np.isnan(Y)].std(), 7)
    X[4] += 8 * truth.reconstruct("block0")[4]
    Y[4] += 8 * truth.reconstruct("block1")[4]
    X[5], Y[5], Y[6] = np.nan, np.nan, np.nan
    data = CoupledDataset([X, Y], labels={"sample": [f"s{n}" for n in range(150)]})
    model = CMTF(3).fit(data)
    found = sample_diagnostics(model, data)
    assert (found["residual"].idxmax(), found["leverage"].idxmax()) == ("s3", "s4")
    assert found["outlier"][["s3", "s4"]].all() and found["outlier"].sum() < 7
    assert found.index[found["residual"].isna()].tolist() == ["s5"]
    scores = np.delete(model.factors_["sample"], 5, axis=0)
    hats = np.diag(scores @ np.linalg.pinv(scores))
    assert_allclose(found["leverage"].dropna(), hats, atol=1e-3)


def test_exact_data_has_no_residual_outlier():
    data, _ = make_coupled(noise=0, random_state=0)
    assert sample_diagnostics(CMTF(3).fit(data), data)["outlier"].sum() <= 1


def test_loadings_in_a_block_that_lacks_the_component_do_not_count():
    data, _ = make_coupled(weights={"X": [1, 0, 1], "Y": [0, 1, 1]}, random_state=0)
    assert split_half(CMTF(3), data, n_splits=2, random_state=0) > 0.95


def test_new_samples_are_judged_against_a_reference():
    data, _ = make_coupled([(210, 8, 6), (210, 9)], random_state=0)
    model, rng = CMTF(3).fit(data[:100]), np.random.default_rng(0)
    faulty = CoupledDataset(
        [rng.normal(b, 3 * b.std()) for b in data[200:].blocks.values()]
    )
    assert sample_diagnostics(model, faulty)["outlier"].sum() < 3
    found = sample_diagnostics(model, faulty, reference=data[:100])
    assert found["outlier"].all() and found["residual"].min() > 300
    ordinary = sample_diagnostics(model, data[100:200], reference=data[:100])
    assert ordinary["outlier"].sum() <= 5
    # The leverage is that of the sample among the reference and itself.
    together = sample_diagnostics(model, data[:101])["leverage"].iloc[-1]
    alone = sample_diagnostics(model, data[[100]], reference=data[:100])["leverage"]
    assert alone.item() == pytest.approx(together)
    with pytest.raises(ValueError, match="reference has no entry in block 'block1'"):
        sample_diagnostics(model, data, reference=data.blocks["block0"])
    with pytest.raises(ValueError, match="three or more that have data, but has 2"):
        sample_diagnostics(model, data[:2])


def test_split_half_cuts_the_parameters_that_have_rows_for_the_samples():
    data, truth = make_coupled([(40, 8, 6), (40, 9)], n_components=2, random_state=0)
    for options in {"init": truth}, {"fixed": {"sample": truth.factors["sample"]}}:
        assert split_half(CMTF(2, **options), data, n_splits=1, random_state=0) > 0.98


def test_split_half_gives_earlier_steps_the_users_own_container(pair):
    matrix = pair[0].reshape(20, -1)
    pipeline = make_pipeline(StandardScaler(with_mean=False), CMTF(1))
    assert split_half(pipeline, matrix, n_splits=2, random_state=0) > 0.9


def faulty_beside_a_table():
    rng = np.random.default_rng(0)
    scores, *loadings = (rng.normal(size=(n, 2)) for n in (200, 30, 24))
    X = rng.normal(np.einsum("ir,jr,kr->ijk", scores, *loadings))
    X[:5] += rng.normal(size=(5, 30, 24))
    side = np.c_[rng.normal(scores), rng.lognormal(size=200)]
    data = CoupledDataset({"x": X, "side": side / side.std(axis=0)})
    return CMTF(2, offsets="features").fit(data), data


def test_one_block_can_be_judged_alone():
    model, data = faulty_beside_a_table()
    both, alone = (sample_diagnostics(model, data, block=b) for b in (None, "x"))
    assert set(alone["residual"].nlargest(5).index) == set(range(5))
    assert set(both["residual"].nlargest(5).index) != set(range(5))
    assert alone["leverage"].equals(both["leverage"])
    unusual = both.attrs["unusual_blocks"]
    assert {unusual[n] for n in range(5)} == {"x"} and "side" in unusual.values()
    new = sample_diagnostics(model, data[:8], reference=data, block="x")
    assert new["outlier"].tolist()[:5] == [True] * 5


def test_the_block_to_judge_must_have_entries():
    model, data = faulty_beside_a_table()
    with pytest.raises(ValueError, match=r"Unknown block 'sides'.*Did you mean 'side'"):
        sample_diagnostics(model, data, block="sides")
    with pytest.raises(TypeError, match="one block"):
        sample_diagnostics(model, data, block=["x"])
    with pytest.raises(ValueError, match="no entries of their own in block 'side'"):
        sample_diagnostics(model, CoupledDataset({"x": data.blocks["x"]}), block="side")


def test_the_display_names_the_unusual_block():
    model, data = faulty_beside_a_table()

    def drawn(**options):
        ax = OutlierDisplay.from_estimator(
            model, data, ax=Figure().subplots(), **options
        ).ax_
        return {each.get_label(): len(each.get_offsets()) for each in ax.collections}

    assert drawn()["Unusual in x"] >= 5 and drawn()["Unusual in side"] > 0
    assert "Unusual in side" not in drawn(block="x")
