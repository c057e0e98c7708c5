"""`maps`: a block's axis that sees a linear map of a mode's factor."""

import pickle

import numpy as np
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array, eye_array
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CoupledDataset, CoupledFactors, SparseBlock
from cmtf_sklearn._model.objective.maps import Map
from cmtf_sklearn._model.variational.mapped_rows import shared_out
from cmtf_sklearn.inspection import core_consistency, factor_intervals
from cmtf_sklearn.metrics import factor_match_score
from cmtf_sklearn.preprocessing import BlockScaler

pytestmark = pytest.mark.filterwarnings("ignore:Nothing is observed")
SUMS = np.kron(np.eye(6), np.ones(4))
SIZES = {"site": 20, "gas": 6, "day": 24, "ion": 9}
LAYOUTS = {
    "side": ("day", "ion"),
    "samples": ("site", "day"),
    "tensor": ("day", "site", "ion"),
    "repeated": ("day", "day"),
}


def problem(layout="samples", noise=0.0, positive=False, H=SUMS):
    """Return a daily tensor and a block of weekly sums, their modes, and the truth."""
    rng = np.random.default_rng(0)
    modes = {"daily": ("site", "gas", "day"), "weekly": LAYOUTS[layout]}
    used = {*modes["daily"], *modes["weekly"]}
    factors = {m: rng.normal(size=(n, 2)) for m, n in SIZES.items() if m in used}
    factors = {m: abs(f) if positive else f for m, f in factors.items()}
    maps = {"weekly": {"day": H}}
    truth = CoupledFactors(factors, modes, {"weekly": [1, 2]}, maps=maps)
    blocks = {
        name: rng.normal(x, noise * x.std())
        for name in modes
        for x in [truth.reconstruct(name)]
    }
    return blocks, {"modes": modes, "maps": maps}, truth


def test_a_model_sees_its_factor_through_the_map():
    blocks, _, truth = problem("side")
    day, ion = truth.factors["day"], truth.factors["ion"]
    assert_allclose(blocks["weekly"], SUMS @ day * [1, 2] @ ion.T)
    found = truth.predict("weekly", {"day": [5, 0], "ion": 3})
    assert_allclose(found, blocks["weekly"][[5, 0], 3])
    best = truth.top("weekly", "day", {"ion": 3}, k=1)
    assert best["day"].item() == blocks["weekly"][:, 3].argmax()


def test_what_sums_tell_of_their_rows_is_the_gaussian_posterior():
    rng = np.random.default_rng(0)
    each = Map.of("week", csr_array(SUMS * rng.random(24)))
    H = csr_array(each.matrix).toarray()
    on_sums, direct = 50 * rng.random(6), 9.0 * rng.integers(2, size=24)
    on_rows = direct + (H**2).T @ on_sums
    found = shared_out(each, on_sums[:, None], on_rows[:, None], np.array([2.0]))
    spread = np.linalg.inv(np.diag(direct + 2) + H.T * on_sums @ H)
    precisions = direct + 2 + found.information[:, 0]
    assert_allclose(1 / precisions, np.diag(spread))
    assert_allclose(found.variances[:, 0], np.diag(H @ spread @ H.T))
    log_det = np.log(precisions).sum() + found.log_det[0]
    assert log_det == pytest.approx(-np.linalg.slogdet(spread)[1])


@pytest.mark.parametrize("options", [{}, {"alpha": 0}, {"nonnegative": True}], ids=str)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_exact_data_is_fitted_exactly(Estimator, layout, options):
    blocks, coupling, truth = problem(layout, positive="nonnegative" in options)
    data = CoupledDataset(blocks, **coupling)
    model = Estimator(2, **options).fit(data)
    back = model.inverse_transform(model.transform(data))
    for name, block in blocks.items():
        assert_allclose(back.blocks[name], block, atol=1e-4 * block.std())
    assert factor_match_score(truth, model) > 0.9999
    assert model.score(data) > 0.9999


@pytest.mark.parametrize("layout", ["side", "samples"])
def test_the_sums_tell_of_the_days_that_the_tensor_lacks(Estimator, layout):
    blocks, coupling, truth = problem(layout, noise=0.1)
    gone = np.random.default_rng(1).permutation(24) < 12
    blocks["daily"][:, :, gone] = np.nan
    alone, both = (
        np.linalg.norm(
            (fit.reconstruct("daily") - truth.reconstruct("daily"))[:, :, gone]
        )
        for data in (
            CoupledDataset({"daily": blocks["daily"]}),
            CoupledDataset(blocks, **coupling),
        )
        for fit in [Estimator(2).fit(data).decomposition_]
    )
    assert both < 0.9 * alone


@pytest.mark.parametrize(
    "options", [{}, {"alpha": 0.01}, {"offsets": "features"}], ids=str
)
@pytest.mark.parametrize("scale", [1, 1e6])
def test_an_identity_map_gives_the_plain_fit(Estimator, options, scale):
    blocks, coupling, _ = problem("side", 0.2, H=np.eye(24))
    plain = Estimator(2, **options).fit(CoupledDataset(blocks, modes=coupling["modes"]))
    coupling["maps"] = {"weekly": {"day": scale * eye_array(24)}}
    mapped = Estimator(2, **options).fit(CoupledDataset(blocks, **coupling))
    for mode, factor in plain.factors_.items():
        assert_allclose(mapped.factors_[mode], factor, atol=3e-3 if scale > 1 else 1e-9)
    assert_allclose(
        scale * mapped.weights_["weekly"], plain.weights_["weekly"], rtol=1e-2
    )


def test_a_mode_may_be_seen_through_maps_alone(Estimator):
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 30)
    maps = {n: {"band": rng.random((size, 30))} for n, size in (("X", 20), ("Y", 15))}
    factors = {
        "sample": rng.normal(size=(25, 2)),
        "band": np.c_[grid**2, np.sin(5 * grid)],
        "time": rng.normal(size=(4, 2)),
    }
    modes = {"X": ("sample", "band", "time"), "Y": ("sample", "band")}
    truth = CoupledFactors(factors, modes, maps=maps)
    blocks = {name: rng.normal(truth.reconstruct(name), 0.1) for name in modes}
    data = CoupledDataset(blocks, modes=modes, maps=maps, labels={"band": grid})
    model = Estimator(2, smooth="band").fit(data)
    assert factor_match_score(truth, model) > 0.97
    assert model.score(data) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    ("storage", "options"),
    [
        ("dask", {"offsets": "features", "block_weights": "feature_noise"}),
        ("sparse", {"offsets": "modes", "smooth": "day"}),
    ],
    ids=str,
)
def test_every_storage_gives_the_same_model(Estimator, storage, options):
    blocks, coupling, _ = problem("tensor", 0.2)
    X = blocks["weekly"]
    X[np.random.default_rng(0).random(X.shape) < 0.3] = np.nan
    dense, seen = CoupledDataset(blocks, **coupling), ~np.isnan(X)
    if storage == "sparse":
        X = SparseBlock(seen.nonzero(), X[seen], X.shape, absent="missing")
    else:
        X = pytest.importorskip("dask.array").from_array(X, (6, 11, 9))
    other = CoupledDataset(blocks | {"weekly": X}, **coupling)
    one, two = (Estimator(2, **options).fit(each) for each in (dense, other))
    assert_allclose(two.transform(other), one.transform(dense), rtol=0.02, atol=0.02)
    assert two.score(other) == pytest.approx(one.score(dense), abs=1e-3)
    filled = one.impute(dense)
    assert filled.modes == dense.modes and filled.maps.keys() == {"weekly"}
    assert_allclose(
        filled.blocks["weekly"][~seen],
        one.decomposition_.reconstruct("weekly")[~seen],
        atol=0.1,
    )


def test_pipelines_searches_inspection_and_saving():
    blocks, coupling, _ = problem(noise=0.2, H=csr_array(SUMS))
    data = CoupledDataset(blocks, **coupling)
    pipeline = make_pipeline(BlockScaler(), CMTF())
    search = GridSearchCV(pipeline, {"cmtf__n_components": [1, 2, 3]}, cv=2).fit(data)
    assert search.best_params_ == {"cmtf__n_components": 2}
    assert core_consistency(search, data) > 95
    assert factor_intervals(search, data, n_resamples=3).low["day"].shape == (24, 2)
    model, saved = search.best_estimator_, skops.io.dumps(data)
    opened = skops.io.loads(saved, trusted=["cmtf_sklearn.CoupledDataset"])
    assert_array_equal(
        pickle.loads(pickle.dumps(model)).transform(opened), model.transform(data)
    )
    warm = model[-1].set_params(warm_start=True)
    assert warm.fit(data).r2_["weekly"] > 0.9
    assert data.to_xarray()["weekly"].dims == ("site", "day@weekly")
    with pytest.raises(ValueError, match="mapped mode 'day'"):
        BlockScaler(within="day").fit(data)


def test_tables_are_matched_by_label():
    blocks, coupling, _ = problem(noise=0.1)
    days, weeks, sites = np.arange(24) + 100, list("uvwxyz"), np.arange(20) + 50
    H, weekly = (
        pd.DataFrame(SUMS, weeks, days),
        pd.DataFrame(blocks["weekly"], sites, weeks),
    )

    def dataset(weekly, H, **others):
        modes = {name: coupling["modes"][name] for name in [*others, "weekly"]}
        maps = {"weekly": {"day": H}}
        return CoupledDataset(
            others | {"weekly": weekly}, modes=modes, maps=maps, labels={"day": days}
        )

    data = dataset(weekly, H.iloc[::-1, ::-1], daily=blocks["daily"])
    assert_array_equal(data.maps["weekly"]["day"].toarray(), SUMS)
    model = CMTF(2).fit(data)
    some = dataset(weekly[["z", "u", "w"]], H.loc[["u", "w", "z"]])
    holed = dataset(weekly.assign(v=np.nan, x=np.nan, y=np.nan), H)
    assert_allclose(model.transform(some), model.transform(holed))
    found = model.decomposition_.predict("weekly", {"site": 51, "day": "w"})
    assert found == pytest.approx(weekly.loc[51, "w"], abs=1.5)
    newcomer = dataset(weekly[:2].set_axis([1, 2]), H)
    assert_allclose(
        model.extend(newcomer).factors["site"][20:],
        model.factors_["site"][:2],
        atol=0.1,
    )
    later = CoupledDataset(
        {"daily": blocks["daily"][:, :, 3:4]},
        modes={"daily": coupling["modes"]["daily"]},
        labels={"day": [200]},
    )
    grown = model.extend(later)
    assert_allclose(grown.factors["day"][-1], grown.factors["day"][3], atol=0.02)
    assert_allclose(
        grown.reconstruct("weekly"), model.decomposition_.reconstruct("weekly")
    )
    for other in (
        dataset(weekly, 2 * H),
        CoupledDataset({"weekly": weekly}, modes={"weekly": ("site", "day")}),
    ):
        with pytest.raises(ValueError, match="does not map mode 'day' as it did"):
            model.transform(other)


@pytest.mark.parametrize(
    ("maps", "message"),
    [
        ({"weekly": {"day": SUMS.T}}, r"shape \(24, 6\), but needs \(6, 24\)"),
        ({"weekly": {"day": SUMS[:, 1:]}}, r"shape \(6, 23\), but needs \(6, 24\)"),
        ({"weekly": {"day": SUMS, "site": np.eye(20)}}, "maps the sample mode 'site'"),
        ({"weekly": {"days": SUMS}}, "unknown mode 'days'.*Did you mean 'day'"),
        ({"week": {"day": SUMS}}, "unknown block 'week'.*Did you mean 'weekly'"),
        ({"weekly": SUMS}, "mapping of modes to matrices"),
        ({"weekly": {"day": SUMS[0]}}, "must be a matrix"),
        ({"weekly": {"day": SUMS * np.nan}}, "no missing entry"),
        ({"weekly": {"day": SUMS * 0}}, "not be all zeros"),
        (None, "pass maps"),
    ],
)
def test_bad_maps(maps, message):
    blocks, coupling, _ = problem()
    with pytest.raises((ValueError, TypeError), match=message):
        CoupledDataset(blocks, modes=coupling["modes"], maps=maps)
