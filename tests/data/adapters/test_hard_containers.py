"""Containers that hide a mask, a packing or a layout, and settings around a fit."""

import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock
from cmtf_sklearn.metrics import tensor_completion_score
from cmtf_sklearn.model_selection import select_rank
from cmtf_sklearn.plotting import WeightDisplay
from cmtf_sklearn.preprocessing import BlockScaler

need = pytest.importorskip
pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")


@pytest.fixture
def holed(pair):
    X = pair[0].copy()
    X[np.random.default_rng(0).random(X.shape) < 0.2] = np.nan
    return X


@pytest.mark.parametrize("way", ["masked chunks", "netCDF4", "netCDF4 in Dask"])
def test_a_hidden_mask_is_honoured(
    Estimator, holed, tmp_path, way, assert_same_factors
):
    da, filled = need("dask.array"), np.nan_to_num(holed, nan=-999)
    with need("netCDF4").Dataset(tmp_path / "file.nc", "w") as file:
        dims = [
            file.createDimension(*each) for each in zip("abc", holed.shape, strict=True)
        ]
        given = file.createVariable("X", "f8", dims, fill_value=-999)
        given[:] = filled
        if way == "masked chunks":
            given = da.from_array(filled, 7).map_blocks(
                lambda chunk: np.ma.masked_equal(chunk, -999), meta=np.empty((0, 0, 0))
            )
        elif way == "netCDF4 in Dask":
            given = da.from_array(given, 7, lock=True, meta=np.empty((0, 0, 0)))
        assert_same_factors(Estimator().fit(given), Estimator().fit(holed), atol=1e-6)
        assert_array_equal(CoupledDataset([given]).masks["block0"], ~np.isnan(holed))


@pytest.mark.parametrize("whole", [False, True])
def test_new_values_are_not_saved_with_the_old_packing(holed, tmp_path, whole):
    xr, _ = need("xarray"), need("netCDF4")
    packing = {"X": {"dtype": "int16", "_FillValue": -999}}
    xr.Dataset({"X": (list("abc"), 100 * holed)}).to_netcdf(
        tmp_path / "a", encoding=packing
    )
    given = xr.load_dataset(tmp_path / "a", engine="netcdf4")
    given = given if whole else given["X"]
    for result in (BlockScaler().fit_transform(given), CMTF().fit(given).impute(given)):
        result.to_netcdf(tmp_path / "b")
        saved = xr.load_dataset(tmp_path / "b", engine="netcdf4")
        xr.testing.assert_allclose(saved if whole else saved["X"], result)
    assert (given["X"] if whole else given).encoding["dtype"] == "int16"


def test_a_data_array_that_would_be_split_wrongly_is_warned_of(pair):
    X = need("xarray").DataArray(
        pair[0].T, dims=list("cba"), attrs={"sample_mode": "a"}
    )
    with pytest.warns(UserWarning, match="from_xarray"):
        CMTF().fit(X)
    data = CoupledDataset.from_xarray(X.to_dataset(name="X"), sample_mode="a")
    assert cross_val_score(CMTF(), data, cv=2).min() > 0.95


def test_levels_survive_xarray_and_netcdf(tmp_path):
    xr, _ = need("xarray"), need("netCDF4")
    index = pd.MultiIndex.from_product([list("xy"), [1, 2]], names=["site", "visit"])
    coords = xr.Coordinates.from_pandas_multiindex(index, "id")
    given = xr.Dataset({"X": (("id", "u"), np.eye(4))}, coords)
    data = CoupledDataset.from_xarray(given)
    xr.testing.assert_equal(data.to_xarray(), given)
    data[1:].to_xarray().reset_index("id").to_netcdf(tmp_path / "file.nc")
    assert xr.load_dataset(tmp_path / "file.nc")["site"].values.tolist() == list("xyy")
    factors = CMTF(alpha=0).fit(data).decomposition_.to_xarray()
    assert factors.indexes["id"].names == ["site", "visit"]


def test_weights_are_broadcast_by_the_names_of_their_dimensions():
    xr = need("xarray")
    X = xr.DataArray(np.eye(2), {"id": ["p", "q"], "u": ["x", "y"]})
    weights = xr.DataArray([3, 2], {"id": ["q", "p"]})
    data = CoupledDataset([X], modes=[X.dims], weights=[weights])
    assert data.weights["block0"].tolist() == [[2], [3]]


def test_the_completion_score_matches_tables_by_label():
    true = pd.DataFrame([[3.0, 4.0]], columns=["x", "y"])
    predicted, mask = (
        pd.DataFrame({"y": [3.0], "x": [0.0]}),
        pd.DataFrame({"y": [0], "x": [1]}),
    )
    assert tensor_completion_score(true, predicted, mask) == 0.25


def test_a_fill_value_that_is_neither_zero_nor_missing_is_refused():
    with pytest.raises(ValueError, match="fill value 1"):
        CMTF().fit(need("sparse").ones((3, 3)))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("constant", [14.62, 0.1, 1e9 / 3])
def test_a_constant_block_is_centred_to_exactly_zero(Estimator, pair, constant, dtype):
    block = np.full((20, 4), constant, dtype)
    block[:7, 1] = np.nan
    model = make_pipeline(BlockScaler(), Estimator(block_weights="balanced"))
    data = CoupledDataset([pair[0], block])
    assert model.fit(data)[-1].r2_["block0"] > 0.98
    assert not np.nansum(abs(model[0].transform(data).blocks["block1"]))


def test_starts_under_the_multiprocessing_backend(Estimator, pair, assert_same_factors):
    model = Estimator(n_init=2, random_state=0, n_jobs=2)
    with joblib.parallel_config("multiprocessing"):
        model.fit(pair[0])
    assert_same_factors(model, Estimator(n_init=2, random_state=0).fit(pair[0]))


def test_select_rank_leaves_a_sparse_matrix_to_the_first_step(pair):
    X = scipy.sparse.csr_matrix(pair[0].reshape(20, -1))
    found = select_rank(make_pipeline(MaxAbsScaler(), CMTF()), X, [1, 2], cv=2)
    assert found.recommended_rank == 2


def test_dasks_threads_follow_the_backend_after_a_fit_under_pytorch(pair):
    X, _ = need("dask.array").from_array(pair[0], 3), need("torch")
    with tl.backend_context("pytorch"):
        CMTF().fit(X)
    asks = [need("dask").delayed(tl.get_backend, pure=False)() for _ in range(50)]
    assert set(need("dask").compute(*asks)) == {"numpy"}


def test_a_block_whose_name_starts_with_an_underscore_is_in_the_legend(pair):
    model = CMTF().fit(CoupledDataset(dict(zip(["_raw", "Y"], pair, strict=True))))
    display = WeightDisplay.from_estimator(model)
    assert [text.get_text() for text in display.ax_.get_legend().texts] == ["_raw", "Y"]
    need("matplotlib.pyplot").close(display.figure_)


@pytest.mark.parametrize("rank", [3000, 100_000])
def test_a_rank_beyond_any_use_is_padded(Estimator, pair, rank):
    model = Estimator(rank).fit(pair[0])
    assert model.n_components_ == 2
    assert model.transform(pair[0]).shape == (20, rank)
    assert_allclose(model.score(pair[0]), 0.99, atol=0.01)


def test_sizes_past_the_limits_are_refused(Estimator):
    def three_entries(*shape):
        return SparseBlock([[0, 1, 2]] * 2, [1.0, 2, 3], shape, absent="missing")

    with pytest.raises(ValueError, match=r"1,000,000,000 indices.*number them from 0"):
        Estimator().fit(three_entries(10**9, 5))
    with pytest.raises(ValueError, match=r"n_components=3,000 is too many.*Lower it"):
        Estimator(3000).fit(scipy.sparse.eye_array(4000))
    model = Estimator(1, alpha=0).fit(three_entries(3, 3))
    with pytest.raises(ValueError, match="1,000,000,000 indices"):
        model.transform(three_entries(10**9, 3))
