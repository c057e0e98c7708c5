"""Sparse Dask chunks and Dask DataFrames, against the same blocks in memory."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock
from cmtf_sklearn.preprocessing import BlockScaler

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
pd = pytest.importorskip("pandas")
sparse = pytest.importorskip("sparse")


@pytest.fixture(autouse=True)
def local():
    with dask.config.set(scheduler="synchronous"):
        yield


def counts(shape=(90, 40), seed=0):
    """Return counts of rank 2, mostly zeros, and a side matrix."""
    rng = np.random.default_rng(seed)
    factors = [rng.random((size, 2)) ** 3 for size in shape]
    mean = np.einsum(
        *[x for n, f in enumerate(factors) for x in (f, [n, 9])], range(len(shape))
    )
    side = factors[0] @ rng.normal(size=(2, 6))
    return 1.0 * rng.poisson(mean / mean.mean()), rng.normal(side, 0.05)


def scipy_chunks(dense, chunks):
    meta = scipy.sparse.csr_matrix((0, 0))
    return da.from_array(dense, chunks).map_blocks(scipy.sparse.csr_matrix, meta=meta)


def pydata_chunks(dense, chunks, fill=0.0):
    return da.from_array(sparse.COO.from_numpy(dense, fill), chunks, asarray=False)


def check_fit(model, data, reference, tolerance=0.01):
    found, expected = clone(model).fit(data), clone(model).fit(reference)
    for name in reference.blocks:
        ours, theirs = (m.decomposition_.reconstruct(name) for m in (found, expected))
        assert np.linalg.norm(ours - theirs) < tolerance * np.linalg.norm(theirs)
    assert_allclose(found.transform(data), found.transform(reference), atol=1e-5)
    assert found.score(data) == pytest.approx(found.score(reference), abs=1e-6)
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "chunks"),
    [
        ("squared", (40, -1)),
        ("squared", (50, 25)),
        *(
            (loss, (50, -1))
            for loss in ("poisson", "negative_binomial", "bernoulli", "huber")
        ),
    ],
)
def test_scipy_chunks_give_the_fit_in_memory(loss, chunks):
    X, side = counts()
    X = np.minimum(X, 1) if loss == "bernoulli" else X
    data = CoupledDataset([scipy_chunks(X, chunks), side])
    reference = CoupledDataset([scipy.sparse.csr_array(X), side])
    model = CMTF(2, loss={"block0": loss}, offsets="features", tol=1e-4)
    if loss == "squared":
        check_fit(model, data, reference, tolerance=1e-6)
    else:  # solving for new rows takes many rounds
        found, expected = (clone(model).fit(each) for each in (data, reference))
        assert_allclose(
            found.factors_["sample"], expected.factors_["sample"], atol=1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize("fill", [0.0, np.nan])
@pytest.mark.parametrize("chunks", [(150, -1, -1), (150, 4, -1)])
def test_pydata_chunks_give_the_fit_in_memory(fill, chunks):
    X, side = counts((280, 8, 7))
    if np.isnan(fill):
        X[np.random.default_rng(0).random(X.shape) < 0.5] = np.nan
    data = CoupledDataset([pydata_chunks(X, chunks, fill), side])
    reference = CoupledDataset([sparse.COO.from_numpy(X, fill), side])
    check_fit(CMTF(2), data, reference, tolerance=1e-6)


def test_many_samples_with_offsets_and_a_side_block():
    X, side = counts((1200, 40))
    data = CoupledDataset([scipy_chunks(X, (500, -1)), side])
    reference = CoupledDataset([scipy.sparse.csr_array(X), side])
    check_fit(CMTF(2, offsets="features"), data, reference)


@pytest.mark.filterwarnings("ignore")
def test_chunks_too_large_to_be_dense():
    rng, shape = np.random.default_rng(0), (50_000, 400_000)
    chunk = scipy.sparse.random(*shape, 1e-6, "csr", random_state=rng)
    X = da.concatenate([da.from_array(chunk, -1, asarray=False)] * 2)
    model = CMTF(1, offsets="features", alpha=0, max_iter=2).fit(X)
    assert model.transform(X).shape == (100_000, 1)


@pytest.mark.parametrize(
    "rows", [slice(10, 70), [80, 3, 3, 41], np.arange(90) % 2 == 0], ids=str
)
def test_slices_stay_sparse_and_lazy(rows):
    X, _ = counts()
    part = CoupledDataset([scipy_chunks(X, (25, 30))])[rows]
    assert "sparse Dask chunks" in repr(part)
    assert_array_equal(part.blocks["block0"].compute().to_dense(), X[rows])


def test_results_come_back_in_sparse_chunks():
    X, _ = counts()
    lazy, scaler = scipy_chunks(X, (25, 30)), BlockScaler(center=False)
    expected = clone(scaler).fit_transform(scipy.sparse.csr_array(X)).toarray()
    assert_allclose(scaler.fit_transform(lazy).compute().toarray(), expected)
    assert_array_equal(CMTF(2).fit(X).impute(lazy).compute().toarray(), X)


def test_nan_and_masks_mark_holes_among_zeros():
    X, _ = counts()
    X[3, 5] = X[70, 1] = np.nan
    expected = CMTF(2).fit(X)
    masked = CoupledDataset([scipy_chunks(np.nan_to_num(X), (40, -1))], masks=[X == X])
    for data in scipy_chunks(X, (40, -1)), masked:
        found = CMTF(2).fit(data)
        assert_allclose(found.weights_["block0"], expected.weights_["block0"], 1e-4)
    filled = expected.impute(scipy_chunks(X, (40, -1))).compute().toarray()
    assert_allclose(filled, expected.impute(X))


def test_an_infinite_value_names_its_block():
    X, _ = counts()
    X[50, 2] = np.inf
    with pytest.raises(ValueError, match="'block0' has an infinite value"):
        CMTF(2).fit(scipy_chunks(X, (40, -1)))


@pytest.mark.filterwarnings("ignore")
def test_lazily_read_anndata_and_mudata(tmp_path):
    anndata, mudata = map(pytest.importorskip, ["anndata", "mudata"])
    zarr = pytest.importorskip("zarr")
    X, side = counts()
    cells = anndata.AnnData(scipy.sparse.csr_matrix(X))
    cells.write_zarr(tmp_path / "cells.zarr")
    experimental = anndata.experimental
    read = (
        getattr(experimental, "read_elem_lazy", None) or experimental.read_elem_as_dask
    )
    lazy = cells.copy()
    lazy.X = None
    lazy.X = read(zarr.open(tmp_path / "cells.zarr")["X"], chunks=(40, -1))
    assert "sparse Dask" in repr(CoupledDataset([lazy]))
    assert_allclose(
        CMTF(2).fit_transform(lazy), CMTF(2).fit_transform(cells), atol=1e-6
    )
    # The side block has the samples in another order, and some that the cells lack.
    other = anndata.AnnData(side[::-1].copy())
    other.obs_names = [str(n) for n in range(94, 4, -1)]
    data, reference = (
        CoupledDataset.from_mudata(mudata.MuData({"side": other, "rna": each}))
        for each in (lazy, cells)
    )
    assert "sparse Dask" in repr(data)
    check_fit(CMTF(2), data, reference, tolerance=1e-6)


MODES = {"ratings": ("user", "film"), "traits": ("user", "trait")}


def tables(n_users=60):
    rng = np.random.default_rng(0)
    A, B, V = (rng.normal(size=(n, 2)) for n in (n_users, 30, 5))
    users, films = np.nonzero(rng.random((n_users, 30)) < 0.5)
    ratings = pd.DataFrame(
        {
            "user": [f"u{n}" for n in users],
            "film": 7 * films,
            "stars": rng.normal(3 + (A @ B.T)[users, films], 0.2),
            "trust": rng.uniform(0.5, 2, len(users)),
        }
    ).sample(frac=1, random_state=0, ignore_index=True)
    traits = pd.DataFrame(rng.normal(A @ V.T, 0.1), [f"u{n}" for n in range(n_users)])
    return ratings, traits


def joined(ratings, traits, **options):
    frames = {"ratings": ratings, "traits": traits}
    options = {"values": {"ratings": "stars"}, "sparse": "missing"} | options
    return CoupledDataset.from_frames(frames, modes=MODES, **options)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr("cmtf_sklearn._data.tables.lazy._CHUNK_ENTRIES", 400)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sparse": "zero"},
        {"weights": {"ratings": "trust"}},
        {"sample_mode": "film"},
    ],
    ids=str,
)
def test_a_dask_dataframe_gives_the_block_in_memory(small_chunks, options):
    ratings, traits = tables()
    reference = joined(ratings, traits, **options)
    data = joined(dd.from_pandas(ratings, npartitions=5), traits, **options)
    for mode, labels in reference.labels.items():
        assert_array_equal(data.labels[mode], labels)
    block = data.blocks["ratings"]
    assert len(block.chunks[MODES["ratings"].index(data.sample_mode)]) > 1
    assert isinstance(block.compute(), SparseBlock)
    assert_array_equal(
        block.compute().to_dense(), reference.blocks["ratings"].to_dense()
    )
    check_fit(CMTF(2, offsets="modes"), data, reference, tolerance=1e-6)


def test_parquet_of_many_users(tmp_path, monkeypatch):
    monkeypatch.setattr("cmtf_sklearn._data.tables.lazy._CHUNK_ENTRIES", 8000)
    ratings, traits = tables(1100)
    dd.from_pandas(ratings, npartitions=3).to_parquet(tmp_path)
    data = joined(dd.read_parquet(tmp_path), traits, sparse="auto")
    found = check_fit(CMTF(2, offsets="modes"), data, joined(ratings, traits))
    assert b"dask" not in pickle.dumps(found)
    # Fewer films and users than were fitted, and partitions that are empty.
    some = ratings[(ratings.film > 7) & (ratings.index < 3000)]
    lazy = dd.read_parquet(tmp_path).query("film > 7 and index < 3000")
    scores = (found.transform(joined(each, traits)) for each in (lazy, some))
    assert_allclose(*scores, atol=1e-8)


@pytest.mark.parametrize("index", [None, "film"])
def test_categories_keep_their_order_through_parquet(tmp_path, index):
    ratings, traits = tables()
    order = sorted(set(ratings.film.astype(str)), reverse=True)
    ratings["film"] = pd.Categorical(ratings.film.astype(str), order, ordered=True)
    (ratings.set_index(index) if index else ratings).to_parquet(tmp_path / "ratings")
    data = joined(dd.read_parquet(tmp_path / "ratings"), traits)
    assert data.labels["film"].tolist() == order


def test_dates_are_labels_as_in_memory(tmp_path):
    days = pd.date_range("2024-02-27", periods=4).date
    table = pd.DataFrame({"user": list("abab"), "day": days[::-1], "stars": range(4)})
    table.to_parquet(tmp_path / "ratings", row_group_size=2)
    lazy, whole = (
        CoupledDataset.from_frames(
            {"ratings": each},
            modes={"ratings": ("user", "day")},
            values={"ratings": "stars"},
            sparse="missing",
        )
        for each in (
            dd.read_parquet(tmp_path / "ratings", split_row_groups=True),
            table,
        )
    )
    assert_array_equal(lazy.labels["day"], whole.labels["day"], strict=True)
    found = lazy.blocks["ratings"].compute()
    assert_array_equal(found.to_dense(), whole.blocks["ratings"].to_dense())


def test_threads_read_the_partitions_of_many_ids():
    ids = np.random.default_rng(0).permutation(40_000)
    table = pd.DataFrame({"user": ids * 7, "film": ids % 9, "stars": 1.0 + ids % 5})
    frames = {"ratings": dd.from_pandas(table, npartitions=8)}
    options = {"modes": {"ratings": ("user", "film")}, "values": {"ratings": "stars"}}
    with dask.config.set(scheduler="threads", num_workers=8):
        for _ in range(3):
            data = CoupledDataset.from_frames(frames, **options)
            assert data.blocks["ratings"].compute().values.sum() == table.stars.sum()


def test_a_dask_dataframe_as_x_is_pointed_to_from_frames():
    table = dd.from_pandas(pd.DataFrame(np.ones((8, 3))), npartitions=2)
    for use in (CMTF().fit, lambda table: CoupledDataset([table])):
        with pytest.raises(TypeError, match=r"Dask DataFrame.*from_frames"):
            use(table)


def test_categories_keep_their_order(small_chunks):
    ratings, traits = tables()
    ratings["film"] = pd.Categorical(ratings.film, np.unique(ratings.film)[::-1])
    data = joined(dd.from_pandas(ratings, npartitions=40), traits)
    assert_array_equal(data.labels["film"], joined(ratings, traits).labels["film"])


@pytest.mark.parametrize("aggregate", ["sum", "mean"])
def test_cells_that_repeat_in_other_partitions_are_combined(small_chunks, aggregate):
    ratings, traits = tables()
    twice = pd.concat([ratings, ratings[:50].assign(stars=1.0)], ignore_index=True)
    lazy, expected = (
        joined(each, traits, aggregate=aggregate).blocks["ratings"]
        for each in (dd.from_pandas(twice, npartitions=4), twice)
    )
    assert_allclose(lazy.compute().to_dense(), expected.to_dense())


@pytest.mark.parametrize(
    "last",
    [
        lambda table: table[:1],
        lambda table: table[:1].assign(user=" U1", film=1),
        lambda table: table[:1].assign(user=None),
        lambda table: table[:1].assign(film=1, stars=np.inf),
        lambda table: table[:1].assign(film=1, stars="five"),
    ],
    ids=["repeated", "near miss", "no label", "infinite", "text"],
)
def test_bad_rows_get_the_errors_that_they_get_in_memory(small_chunks, last):
    ratings, traits = tables()
    bad, messages = pd.concat([ratings, last(ratings)], ignore_index=True), []
    with dask.config.set({"dataframe.convert-string": False}):
        for table in bad, dd.from_pandas(bad, npartitions=4):
            with pytest.raises(ValueError, match="'ratings'") as error:
                joined(table, traits)
            messages.append(str(error.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize("options", [{"values": {}}, {"sparse": False}], ids=str)
def test_a_dask_dataframe_must_be_long_and_sparse(options):
    ratings, traits = tables()
    with pytest.raises(ValueError, match="'ratings' is a Dask DataFrame"):
        joined(dd.from_pandas(ratings, npartitions=2), traits, **options)
