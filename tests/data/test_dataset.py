import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_array_equal
from sklearn.model_selection import train_test_split

from cmtf_sklearn import CoupledDataset, SparseBlock
from cmtf_sklearn._data.align import align, restore
from cmtf_sklearn._data.containers import as_container, as_dataset, give_back
from cmtf_sklearn._data.labels.labels import Labels

RNG = np.random.default_rng(0)
X = RNG.integers(1, 9, (20, 6, 5)).astype(float)
Y = RNG.integers(1, 9, (20, 4)).astype(float)
SEEN = RNG.random(X.shape) < 0.7
HOLED = np.where(SEEN, X, np.nan)
MODES = {"X": ("s", "a", "b"), "Y": ("s", "v")}
LABELS = {"a": np.array(list("abcdef")), "v": np.array(list("wxyz"))}


def as_sparse(array):
    coords = np.nonzero(~np.isnan(array))
    return SparseBlock(coords, array[coords], array.shape, absent="missing")


def as_torch(array):
    return pytest.importorskip("torch").tensor(array)


def as_dask(array):
    return da.from_array(array, chunks=4)


STORES = [np.copy, as_sparse, as_torch, as_dask]


def dense(data, name="X"):
    return data.to_xarray()[name].to_numpy()


def test_a_list_is_coupled_in_its_first_axis():
    data = CoupledDataset([X, Y], masks=[SEEN, None])
    assert data.modes == {
        "block0": ("sample", "block0_1", "block0_2"),
        "block1": ("sample", "block1_1"),
    }
    assert (len(data), data.shape, data.sample_mode) == (20, (20, 34), "sample")
    assert data.blocks["block0"] is X
    assert data.masks["block1"].all()
    assert f"{1 - SEEN.mean():.1%} missing" in repr(data)


@pytest.mark.parametrize("junk", [0, 1e9, np.inf, np.nan])
@pytest.mark.parametrize("store", [np.copy, as_torch, as_dask])
def test_masked_cells_may_hold_anything(store, junk):
    data = CoupledDataset({"X": store(np.where(SEEN, X, junk))}, masks={"X": SEEN * 1})
    assert_array_equal(data.masks["X"], SEEN)
    assert_array_equal(dense(data), HOLED)


def test_nan_masked_arrays_and_masks_combine():
    block = np.ma.masked_array([[np.nan, np.inf, 3, 4]], [[0, 1, 0, 0]])
    data = CoupledDataset([block], masks=[[[1, 1, 0, 1]]])
    assert data.masks["block0"].tolist() == [[False, False, False, True]]
    lazy = da.ma.masked_array(as_dask(X), as_dask(~SEEN))
    assert_array_equal(dense(CoupledDataset({"X": lazy})), HOLED)


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(np.uint8),
        lambda a: a.astype(np.float16),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        lambda a: a.tolist(),
        np.asfortranarray,
        lambda a: np.repeat(a, 2, axis=1)[:, ::2],
        lambda a: pd.DataFrame(a).convert_dtypes(),
        lambda a: pd.DataFrame(a).convert_dtypes(dtype_backend="pyarrow"),
        xr.DataArray,
    ],
)
def test_any_real_array_is_as_its_float_copy(convert):
    block = CoupledDataset([convert(Y)]).blocks["block0"]
    assert_array_equal(block, Y, strict=True)


def test_booleans_and_empty_cells():
    frame = pd.DataFrame({"a": [True, False], "b": pd.array([None, 2], "Int64")})
    assert_array_equal(dense(CoupledDataset({"X": frame})), [[1, np.nan], [0, 2]])


def test_a_read_only_memory_map_is_not_copied(tmp_path):
    np.save(tmp_path / "x.npy", HOLED.astype(np.float32))
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    data = CoupledDataset({"X": mapped})
    assert np.shares_memory(data.blocks["X"], mapped)
    assert data[:3].blocks["X"].dtype == np.float32
    assert_array_equal(data.masks["X"], SEEN)


def test_torch_types():
    tensor = as_torch(Y).requires_grad_()
    for given, size in [(tensor.bfloat16(), 4), (tensor.float(), 4), (tensor.int(), 8)]:
        block = CoupledDataset([given]).blocks["block0"]
        assert block.dtype.itemsize == size
        assert_array_equal(block.numpy(), Y)


def test_huge_finite_values_are_observed():
    assert CoupledDataset([Y * 1e300]).masks["block0"].all()


@pytest.mark.parametrize(
    ("block", "mask", "message"),
    [
        (Y, np.full(Y.shape, 0.5), "mask with the value 0.5"),
        (Y, np.full(Y.shape, np.nan), "mask with the value nan"),
        (Y, np.ones(4), r"mask has shape \(4,\)"),
        (as_dask(Y), np.ones(4), r"mask has shape \(4,\)"),
        (scipy.sparse.csr_array(Y), Y > 0, "cannot take a mask"),
        (np.where(Y == 3, -np.inf, Y), None, "infinite"),
        (scipy.sparse.csr_array(Y * np.inf), None, "infinite"),
        (Y * 1j, None, "complex"),
        (as_dask(Y * 1j), None, "complex"),
        (Y.astype(str), None, "text"),
        (pd.DataFrame(Y).assign(note="1.5"), None, "text such as '1.5'"),
        (Y.astype("M8[D]"), None, "datetime64"),
        (Y[:, :0], None, "empty axis"),
        (Y[:, 0], None, "at least two axes"),
        ([[1, 2], [3]], None, "rows differ in length"),
        (Y[:18], None, "size 20 in block 'X' but 18.*NaN rows.*from_frames"),
    ],
)
def test_a_bad_block_is_named(block, mask, message):
    with pytest.raises((ValueError, TypeError), match=message) as error:
        CoupledDataset({"X": X, "Y": block}, masks={"Y": mask})
    assert "'Y'" in str(error.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": {**MODES, "Y": ("t", "v")}}, "'Y' shares no mode"),
        ({"modes": {**MODES, "Y": ("s",)}}, "'Y' has 2 axes but 1 modes"),
        ({"modes": {**MODES, "Y": "sv"}}, "tuple of strings"),
        ({"modes": {**MODES, "Y": ("s", "s")}}, "Mode 's' has size 20"),
        ({"masks": {"Z": SEEN}}, "unknown block 'Z'"),
        ({"masks": [SEEN]}, "1 items for the 2 blocks"),
        ({"masks": SEEN}, "mapping by block name or a list"),
        ({"sample_mode": "q"}, "sample_mode='q'"),
        ({"labels": {"q": [1]}}, "unknown mode 'q'"),
        ({"labels": {"v": [1, 2]}}, "size 4 but 2 labels"),
        ({"labels": {"v": [1, 2, 3, 1]}}, "label 1 twice"),
    ],
)
def test_a_bad_layout(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CoupledDataset({"X": X, "Y": Y}, **{"modes": MODES, **options})


def test_labels_that_contradict_positions_are_refused():
    frame = pd.DataFrame(Y[:4], list("pqrs"))
    with pytest.raises(ValueError, match="from_frames"):
        CoupledDataset([frame, frame.rename({"p": "t"})])
    with pytest.raises(ValueError, match="its mask label mode 'sample' differently"):
        CoupledDataset([frame], masks=[frame.rename({"p": "t"}) > 3])
    square = xr.DataArray(Y[:4], dims=("s", "v"))
    with pytest.raises(ValueError, match="Block 'block0' has the dimensions"):
        CoupledDataset([square], modes=[("v", "s")])
    with pytest.raises(ValueError, match="its mask: the latter has the dimensions"):
        CoupledDataset([square], modes=[("s", "v")], masks=[square.T > 3])


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize(
    "rows", [slice(2, 9, 3), [7, -1, 7, 0], np.arange(20) % 3 == 0]
)
def test_slicing_cuts_every_sample_axis_and_no_other(store, rows):
    graph = np.arange(400.0).reshape(20, 20)
    data = CoupledDataset(
        {"X": store(HOLED.transpose(1, 0, 2).copy()), "G": store(graph), "Z": Y[:6]},
        modes={"X": ("a", "s", "b"), "G": ("s", "s"), "Z": ("a", "v")},
        sample_mode="s",
        labels={"s": np.arange(100, 120)},
    )
    for part in (data[rows], data[rows, ...]):
        assert_array_equal(dense(part), HOLED[rows].transpose(1, 0, 2))
        assert_array_equal(dense(part, "G"), graph[rows][:, rows])
        assert_array_equal(part.labels["s"], np.arange(100, 120)[rows])
        assert part.blocks["Z"] is data.blocks["Z"]


def test_it_is_neither_an_array_nor_a_mapping():
    data = CoupledDataset([X, Y])
    with pytest.raises(TypeError, match="by sample only"):
        data[:, 0]
    with pytest.raises(TypeError, match=r"data\.blocks\['block0'\]"):
        data["block0"]
    with pytest.raises(TypeError, match="not one array"):
        np.asarray(data)
    with pytest.raises(TypeError, match=r"single block as \[X\]"):
        CoupledDataset(X)


def test_scikit_learn_splits_it_and_pickle_uses_its_public_name():
    data = CoupledDataset({"X": HOLED, "Y": as_sparse(Y)})
    _, part, _, rows = train_test_split(data, np.arange(20), random_state=0)
    saved = pickle.dumps(part)
    assert b"cmtf_sklearn._" not in saved
    assert_array_equal(dense(pickle.loads(saved)), HOLED[rows])


def align_to_fit(data):
    sizes = {"s": 50, "a": 6, "b": 5, "v": 4}
    return align(
        data,
        modes=MODES,
        sizes=sizes,
        labels={m: Labels.of(v) for m, v in LABELS.items()},
        sample_mode="s",
        fitted_by="CMTF",
    )


def test_align_copies_nothing_that_is_in_order():
    for labels in (None, LABELS):
        data = CoupledDataset({"X": X, "Y": Y}, modes=MODES, labels=labels)
        assert align_to_fit(data) is data


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("kept", [[3, 0, 5, 1, 2, 4], [4, 1], [0, 1, 2]])
def test_align_matches_labels_and_axes_and_restore_undoes_it(store, kept):
    given = HOLED[:, kept].transpose(2, 1, 0).copy()
    data = CoupledDataset(
        {"Y": Y, "X": store(given)},
        modes={**MODES, "X": ("b", "a", "s")},
        labels={"a": LABELS["a"][kept]},
    )
    aligned = align_to_fit(data)
    expected = np.full_like(X, np.nan)
    expected[:, kept] = HOLED[:, kept]
    assert list(aligned.modes.items()) == list(MODES.items())
    assert type(aligned.blocks["X"]) is type(data.blocks["X"])
    assert_array_equal(dense(aligned), expected)
    assert restore(aligned, data).to_xarray().identical(data.to_xarray())

    filled = CoupledDataset({"X": X, "Y": Y}, modes=MODES, labels=LABELS)
    assert_array_equal(dense(restore(filled, data)), X[:, kept].transpose(2, 1, 0))


def test_align_reorders_both_axes_of_a_repeated_mode_and_pads_with_missing():
    days = np.array(["2024-01-01", "2024-01-02", "2024-01-03"], "M8[ns]")
    modes = {"Y": ("s", "day"), "G": ("day", "day")}
    data = CoupledDataset(
        {"Y": [[1, 2]], "G": scipy.sparse.csr_array([[1, 2], [3, 4]])},
        modes=modes,
        labels={"day": days[[2, 0]].astype("M8[D]")},
    )
    aligned = align(
        data,
        modes=modes,
        sizes={"day": 3},
        labels={"day": Labels(days)},
        sample_mode="s",
        fitted_by="CMTF",
    )
    assert_array_equal(dense(aligned, "Y"), [[2, np.nan, 1]])
    assert_array_equal(
        dense(aligned, "G"), [[4, np.nan, 3], [np.nan] * 3, [2, np.nan, 1]]
    )


@pytest.mark.parametrize(
    ("name", "block", "options", "message"),
    [
        ("Z", Y, {}, "Unknown block 'Z'"),
        ("Y", Y[:, :3], {}, "'Y' has size 3 in mode 'v'.*size 4"),
        ("Y", Y, {"labels": {"v": list("wxyq")}}, "'Y' has the label 'q'"),
        ("Y", Y, {"modes": [("s", "u")]}, "'Y' has the modes"),
        ("Y", Y, {"sample_mode": "v"}, "sample_mode='s'"),
    ],
)
def test_align_refuses_what_was_not_fitted(name, block, options, message):
    with pytest.raises(ValueError, match=message):
        align_to_fit(
            CoupledDataset({name: block}, **{"modes": [("s", "v")], **options})
        )


@pytest.mark.parametrize(
    "convert",
    [*STORES, scipy.sparse.csc_matrix, scipy.sparse.dok_array, np.ma.masked_invalid],
)
def test_a_single_array_comes_back_as_its_own_kind(convert):
    given = convert(Y)
    back = give_back(as_dataset(given), like=given)
    assert type(back) is type(given)
    assert_array_equal(dense(as_dataset(back), "block0"), Y)


def test_a_frame_with_a_repeated_index_comes_back_whole():
    frame = pd.DataFrame(HOLED[:, 0], ["p", "q"] * 10, list("abcde"))
    frame.attrs["unit"] = "mg"
    data = as_dataset(frame)
    back = give_back(data, like=frame)
    assert back.equals(frame) and back.attrs == frame.attrs
    assert as_container(data, "frame").equals(frame.reset_index(drop=True))


@pytest.mark.parametrize("blocks", [[X, Y], (X, Y), {"X": X}])
def test_bare_blocks_are_pointed_to_the_container(blocks):
    with pytest.raises((ValueError, TypeError), match=r"CoupledDataset\(X"):
        as_dataset(blocks)
