import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from dask.callbacks import Callback
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock
from cmtf_sklearn.preprocessing import BlockScaler

MODES = {"X": ("s", "a", "b"), "Y": ("s", "v")}


def arrays(dtype=float):
    rng = np.random.default_rng(0)
    X = rng.normal(50, 1, (20, 6, 5)) * np.arange(1, 7)[:, None]
    X[rng.random(X.shape) < 0.2] = np.nan
    return X.astype(dtype), rng.normal(3, 1e-3, (20, 4)).astype(dtype)


def dataset(X, Y, **options):
    return CoupledDataset({"X": X, "Y": Y}, modes=MODES, **options)


def dense(data, name):
    return data.to_xarray()[name].to_numpy()


def as_sparse(X):
    coords = np.nonzero(~np.isnan(X))
    return SparseBlock(coords, X[coords], X.shape, absent="missing")


def as_torch(X):
    return pytest.importorskip("torch").tensor(X)


@parametrize_with_checks([BlockScaler(), BlockScaler(center=False)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_default_centres_and_equalises_the_blocks():
    X, Y = arrays()
    scaled = BlockScaler().fit_transform(dataset(X, Y))
    for name, block in {"X": X, "Y": Y}.items():
        centred = block - np.nanmean(block, axis=0)
        expected = centred * np.sqrt(20 / np.nansum(centred**2))
        assert_allclose(dense(scaled, name), expected, atol=1e-10)


def test_within_equalises_the_slices_of_a_mode():
    X, Y = arrays()
    scaled = BlockScaler(within=["a", "v"]).fit_transform(dataset(X, Y))
    squares = dense(scaled, "X") ** 2
    assert_allclose(np.nanmean(squares, axis=(0, 2)), np.nanmean(squares))
    assert_allclose(np.nansum(squares), 20)
    assert_allclose(2 * scaled.blocks["Y"], StandardScaler().fit_transform(Y))


def test_centring_and_scaling_can_be_turned_off():
    X, Y = arrays()
    centred = BlockScaler(scale=False).fit_transform(dataset(X, Y))
    assert_allclose(centred.blocks["Y"], Y - Y.mean(axis=0))
    scaled = BlockScaler(center=False).fit_transform(dataset(X, Y))
    assert_allclose(scaled.blocks["Y"], Y * np.sqrt(20 / (Y**2).sum()))


def test_new_samples_get_the_training_statistics():
    X, Y = arrays()
    data = dataset(X, Y)
    scaled = BlockScaler().fit(data[:12]).transform(data[12:])
    mean = Y[:12].mean(axis=0)
    scale = np.sqrt(((Y[:12] - mean) ** 2).sum() / 12)
    assert_allclose(scaled.blocks["Y"], (Y[12:] - mean) / scale)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "store", [np.copy, as_sparse, as_torch, lambda X: da.from_array(X, (7, 3, 5))]
)
def test_every_storage_is_kept_and_scaled_alike(store, dtype):
    X, Y = arrays(dtype)
    data = dataset(store(X), Y)
    scaler = BlockScaler(within="a").fit(data)
    scaled = scaler.transform(data)
    assert type(scaled.blocks["X"]) is type(data.blocks["X"])
    assert dense(scaled, "X").dtype == dtype
    expected = BlockScaler(within="a").fit_transform(dataset(X, Y))
    assert_allclose(dense(scaled, "X"), dense(expected, "X"), atol=1e-6)
    assert_allclose(dense(scaler.inverse_transform(scaled), "X"), X, rtol=1e-6)
    assert_array_equal(dense(data, "X"), arrays(dtype)[0])


def test_dask_stays_lazy_in_transform_and_is_checked_in_fit():
    X, Y = arrays()
    data = dataset(da.from_array(X), Y)
    scaler, runs = BlockScaler().fit(data), []
    with Callback(start=runs.append):
        scaler.inverse_transform(scaler.transform(data))
    assert not runs
    with pytest.raises(ValueError, match="'X' has infinite values"):
        scaler.fit(dataset(da.from_array(np.nan_to_num(X, nan=np.inf)), Y))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("junk", [0, 1e308, np.inf])
def test_masked_cells_do_not_leak(junk):
    X, Y = arrays()
    masked = dataset(np.nan_to_num(X, nan=junk), Y, masks={"X": ~np.isnan(X)})
    results = [BlockScaler().fit_transform(data) for data in (masked, dataset(X, Y))]
    assert_array_equal(*(dense(result, "X") for result in results))


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_units_do_not_matter(unit):
    X, Y = arrays(np.float32)
    results = [BlockScaler().fit_transform(dataset(X * u, Y)) for u in (1, unit)]
    assert_allclose(*(dense(result, "X") for result in results), atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constant_data_is_not_blown_up(dtype):
    X, Y = arrays(dtype)
    X[:, 2], Y[:] = 0.1, 0.7
    scaled = BlockScaler(within="a").fit_transform(dataset(X, Y))
    assert abs(scaled.blocks["X"][:, 2]).max() < 1e-7
    assert abs(scaled.blocks["Y"]).max() < 1e-7
    assert_allclose(np.nansum(scaled.blocks["X"] ** 2), 20, rtol=1e-5)


def test_a_cell_unseen_in_training_gets_the_mean_of_its_block():
    scaler = BlockScaler(scale=False).fit([[10, np.nan], [14, np.nan]])
    assert_array_equal(scaler.transform([[11, 15]]), [[-1, 3]])


def test_blocks_without_one_sample_axis_are_only_scaled():
    rng = np.random.default_rng(0)
    blocks = {"Y": rng.random((6, 4)), "G": rng.random((6, 6)), "Z": rng.random((4, 3))}
    modes = {"Y": ("s", "v"), "G": ("s", "s"), "Z": ("v", "w")}
    scaled = BlockScaler().fit_transform(CoupledDataset(blocks, modes=modes))
    for name in "GZ":
        block = blocks[name]
        assert_allclose(scaled.blocks[name], block * np.sqrt(6 / (block**2).sum()))


def test_sparse_counts_are_scaled_or_left_but_never_centred():
    X, _ = arrays()
    counts = np.random.default_rng(0).poisson(0.5, (20, 4)).astype(float)
    data = dataset(X, scipy.sparse.csr_array(counts))
    with pytest.raises(ValueError, match=r"'Y' is sparse.*center=False"):
        BlockScaler().fit(data)
    with pytest.raises(ValueError, match=r"'Y' is sparse.*center=False"):
        BlockScaler().fit(dataset(X, counts)).transform(data)
    assert BlockScaler(blocks="X").fit_transform(data).blocks["Y"] is data.blocks["Y"]
    scaler = BlockScaler(center=False, within="v")
    assert_allclose(
        scaler.fit_transform(data).blocks["Y"].to_dense(),
        scaler.fit_transform(dataset(X, counts)).blocks["Y"],
    )


def test_a_huge_sparse_block_is_never_dense():
    block = SparseBlock([[0, 1]] * 3, [3.0, 4.0], (2, 10**6, 10**6), absent="missing")
    with pytest.raises(ValueError, match=r"mean of block 'block0'.*center=False"):
        BlockScaler().fit(block)
    scaled = BlockScaler(center=False).fit_transform(block)
    assert_allclose(scaled.values, np.sqrt(2) * np.array([0.6, 0.8]))


def test_new_data_is_aligned_by_label_and_returned_in_its_own_order():
    labels = {"s": range(20), "a": list("abcdef"), "v": list("wxyz")}
    given = dataset(*arrays(), labels=labels).to_xarray().assign_attrs(study="pilot")
    scaler = BlockScaler(within="a").fit(given)

    def shuffle(data):
        return (
            data[["Y", "X"]].sel(a=list("fac"), v=list("zyxw")).transpose("b", "v", ...)
        )

    scaled = scaler.transform(shuffle(given))
    xr.testing.assert_identical(scaled, shuffle(scaler.transform(given)))
    assert scaled.attrs["study"] == "pilot"
    with pytest.raises(ValueError, match=r"label 'q'.*BlockScaler"):
        scaler.transform(given.assign_coords(v=list("qxyz")))


def test_a_frame_keeps_its_index_and_gets_the_fitted_order_of_columns():
    frame = pd.DataFrame(arrays()[1], ["p", "q"] * 10, list("wxyz"))
    scaler = BlockScaler().fit(frame)
    expected = scaler.transform(frame)[list("xyz")]
    pd.testing.assert_frame_equal(scaler.transform(frame[list("zxy")]), expected)
    assert expected.index.equals(frame.index)
    assert scaler.get_feature_names_out().tolist() == list("wxyz")


def test_a_pipeline_that_outputs_pandas_still_passes_datasets_on():
    pipeline = clone(make_pipeline(BlockScaler()).set_output(transform="pandas"))
    assert isinstance(pipeline.fit_transform(dataset(*arrays())), CoupledDataset)


def test_pickle_holds_no_training_data():
    ids = [f"patient-{number}" for number in range(20)]
    data = dataset(*arrays(), labels={"s": ids})
    scaler = BlockScaler().fit(data)
    saved = pickle.dumps(scaler)
    assert b"patient" not in saved and b"cmtf_sklearn._" not in saved
    assert_array_equal(
        dense(pickle.loads(saved).transform(data), "X"),
        dense(scaler.transform(data), "X"),
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"center": "yes"}, "center must be"),
        ({"scale": "a"}, "scale must be"),
        ({"blocks": ["Z"]}, "blocks names 'Z'"),
        ({"blocks": 1}, "blocks must be a name"),
        ({"within": "q"}, "within names 'q'"),
        ({"within": "s"}, "sample mode 's'"),
        ({"within": ["a", "b"]}, "of block 'X'"),
        ({"within": "a", "scale": False}, "needs scale=True"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        BlockScaler(**options).fit(dataset(*arrays()))


def test_a_failed_fit_leaves_the_earlier_one():
    X, Y = arrays()
    scaler = BlockScaler().fit(dataset(X, Y))
    with pytest.raises(ValueError, match="'Y' has no observed entry"):
        scaler.fit(dataset(X + 1, Y * np.nan))
    assert_allclose(scaler.mean_["X"][0], np.nanmean(X, axis=0))


def test_a_mode_is_suggested_only_if_its_name_is_alike():
    X = np.random.default_rng(0).random((5, 3))
    with pytest.raises(ValueError, match="Did you mean 'block0_1'"):
        BlockScaler(within="block_1").fit(X)
    with pytest.raises(ValueError, match=r"not in \['sample', 'block0_1'\]\.$"):
        BlockScaler(within="columns").fit(X)


def own_days(n_patients, trend=0.0):
    """Return four labs in their own units, at about five visits each, and the truth."""
    rng = np.random.default_rng(0)
    means, spreads = np.array([[4, 1, 140, 250], [0.4, 0.2, 3, 60]])[:, :, None]
    scores, days = rng.normal(size=(n_patients, 1, 1)), np.arange(365)
    values = rng.normal(scores + trend * np.sin(days / 20), 0.3, (n_patients, 4, 365))
    seen = rng.random((n_patients, 1, 365)) < 5 / 365
    X = np.where(seen, means + spreads * values, np.nan)
    return X, scores.ravel()


@pytest.mark.parametrize("store", [np.copy, as_sparse, da.from_array])
@pytest.mark.parametrize("within", ["block0_1", None])
@pytest.mark.parametrize("n_patients", [60, 600])
def test_a_thin_cell_leans_on_the_mean_of_its_lab(n_patients, within, store):
    X, _ = own_days(n_patients)
    scaler = BlockScaler(within=within).fit(CoupledDataset([store(X)]))
    errors = scaler.mean_["block0"] - np.nanmean(X, axis=(0, 2), keepdims=True)
    assert abs(errors / np.nanstd(X, axis=(0, 2), keepdims=True)).max() < 0.3


def test_days_that_really_differ_keep_their_own_means():
    X, _ = own_days(600, trend=3)
    scaled = BlockScaler(within="block0_1", scale=True).fit_transform(X)
    by_day = np.nansum(scaled, axis=0) / np.sum(~np.isnan(scaled), axis=0).clip(1)
    assert by_day.std() < 0.15 * np.nanstd(scaled)


def test_new_patients_on_days_of_their_own_get_their_scores():
    X, scores = own_days(60)
    pipeline = make_pipeline(BlockScaler(within="block0_1"), CMTF(1, smooth="block0_2"))
    found = pipeline.fit(X[:40]).transform(X[40:])[:, 0]
    assert abs(np.corrcoef(found, scores[40:])[0, 1]) > 0.99


def test_a_side_table_gets_equal_spreads_within_its_columns():
    rng = np.random.default_rng(0)
    side = rng.normal([37, 2000, 500], [6, 10, 1000], (50, 3))
    modes = {"x": ("day", "place"), "side": ("place", "trait")}
    data = CoupledDataset({"x": rng.normal(size=(30, 50)), "side": side}, modes=modes)
    scaler = BlockScaler(within="trait").fit(data)
    scaled = scaler.transform(data)
    assert_allclose(
        5**0.5 * scaled.blocks["side"], StandardScaler().fit_transform(side)
    )
    assert_allclose(scaler.inverse_transform(scaled).blocks["side"], side)
