"""Dask arrays as blocks, on a local cluster and on Dask's own schedulers."""

import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn._blocks.chunked import block as chunked
from cmtf_sklearn._blocks.chunked import grams as chunk_grams
from cmtf_sklearn._blocks.losses import SQUARED
from cmtf_sklearn._model.objective.objective import Objective
from cmtf_sklearn._model.preparation.terms import make_terms
from cmtf_sklearn.datasets import make_coupled

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")


class Recorder(distributed.Client):
    """A client that notes the bytes that each round sends and brings back."""

    rounds = None
    before_round = None

    def get(self, graph, keys, **options):
        if self.before_round:
            self.before_round()
        result = super().get(graph, keys, **options)
        if self.rounds is not None:
            dumps = distributed.protocol.pickle.dumps
            self.rounds.append((len(dumps(graph)), len(dumps(result))))
        return result

    def bytes_from_workers(self):
        sent = self.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
        return sum(sent.values())


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="2GB",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Recorder(cluster) as client:
        client.wait_for_workers(2, timeout=60)
        client.rounds = []
        yield client


@pytest.fixture
def local():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(params=["kept", "streamed"])
def memory(request, monkeypatch):
    """Run a test with chunks that stay in memory, and with ones that find no room."""
    if request.param == "streamed":
        for module in chunked, chunk_grams:
            monkeypatch.setattr(module, "room", lambda: 0)
    return request.param


def problem(missing=0.0, shapes=((24, 9, 8), (24, 6))):
    weights = {"block0": [30, 15], "block1": [20, 10]}
    return make_coupled(
        shapes, n_components=2, weights=weights, missing=missing, random_state=0
    )[0]


def lazy(data, **chunks):
    chunks = chunks or {"block0": (14, 5, -1)}
    blocks = {
        name: da.from_array(values, chunks[name]) if name in chunks else values
        for name, values in data.blocks.items()
    }
    return CoupledDataset(blocks, modes=data.modes)


def assert_same_fit(found, expected, tolerance=1e-6):
    assert found.loss_ == pytest.approx(expected.loss_, rel=tolerance)
    assert found.r2_ == pytest.approx(expected.r2_, rel=tolerance)
    for mode, factor in expected.factors_.items():
        assert type(found.factors_[mode]) is np.ndarray
        assert found.factors_[mode].dtype == factor.dtype
        assert_allclose(found.factors_[mode], factor, atol=tolerance)


def check_fit(model, data, reference, tolerance=1e-6):
    found, expected = clone(model).fit(data), clone(model).fit(reference)
    assert_same_fit(found, expected, tolerance)
    return found, expected


def check_methods(found, expected, data, reference):
    assert_allclose(found.transform(data), expected.transform(reference), atol=1e-5)
    assert found.score(data) == pytest.approx(expected.score(reference), abs=1e-6)
    filled = found.impute(data).blocks["block0"]
    assert isinstance(filled, da.Array)
    filled, given = filled.compute(), reference.blocks["block0"]
    assert_allclose(filled, expected.impute(reference).blocks["block0"], atol=1e-5)
    assert_array_equal(filled[~np.isnan(given)], given[~np.isnan(given)])


@pytest.mark.slow
def test_a_cluster_gives_the_in_memory_results(client, Estimator):
    reference = problem(missing=0.3)
    data = lazy(reference, block0=(14, -1, -1))
    found, expected = check_fit(Estimator(2, tol=1e-2), data, reference)
    assert len(client.rounds) > found.n_iter_
    if Estimator is CMTF:  # the two share these methods
        check_methods(found, expected, data, reference)
    assert b"dask" not in pickle.dumps(found)


def test_complete_blocks_give_the_in_memory_results(local, memory, Estimator):
    reference = problem()
    data = lazy(reference, block0=(14, 5, -1), block1=(9, -1))
    found, expected = check_fit(Estimator(2), data, reference)
    if Estimator is CMTF:
        check_methods(found, expected, data, reference)


def test_a_long_mode_with_a_compressed_start(local, memory):
    reference = problem(shapes=[(300, 30, 25), (300, 6)])
    check_fit(CMTF(2), lazy(reference, block0=(30, 16, -1)), reference)


def test_a_short_cut_axis_is_joined_a_part_at_a_time(local, memory, monkeypatch):
    monkeypatch.setattr(chunk_grams, "_SMALL_CHUNK_BYTES", 1)
    values = np.random.default_rng(0).standard_normal((6, 11, 7))
    block = chunked.ChunkedBlock("X", da.from_array(values, (2, 6, -1)))
    assert_allclose(block.gram_product(0, None), np.einsum("ijk,ljk", values, values))


@pytest.mark.parametrize("kind", [np.asarray, da.from_array])
def test_masked_cells_may_hold_anything(local, kind):
    reference = problem(missing=0.3)
    tensor, matrix = reference.blocks.values()
    values = da.from_array(np.where(np.isnan(tensor), np.inf, tensor), (14, 5, -1))
    data = CoupledDataset([values, matrix], masks={"block0": kind(~np.isnan(tensor))})
    check_fit(CMTF(2), data, reference)


def test_float32_stays_float32(local):
    reference = CoupledDataset([x.astype("f4") for x in problem().blocks.values()])
    found, _ = check_fit(CMTF(2), lazy(reference), reference, tolerance=1e-3)
    assert found.transform(lazy(reference)).dtype == np.float32


@pytest.mark.parametrize("loss", ["poisson", "bernoulli", "huber"])
def test_other_losses(local, loss):
    tensor, matrix = problem().blocks.values()
    counts = np.random.default_rng(0).poisson(np.exp(np.clip(tensor, -2, 2)))
    values = {"poisson": counts, "bernoulli": counts > 0, "huber": tensor}[loss]
    reference = CoupledDataset([values, matrix])
    model = CMTF(2, loss={"block0": loss}, tol=1e-3)
    check_fit(model, lazy(reference, block0=(14, -1, -1)), reference)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr_and_xarray(client, memory, tmp_path):
    pytest.importorskip("zarr")
    xarray = pytest.importorskip("xarray")
    reference, path = problem(missing=0.2), tmp_path / "data.zarr"
    reference.to_xarray().chunk(sample=12).to_zarr(path)
    dataset = xarray.open_zarr(path)
    if memory == "kept":
        data = dataset
    else:
        tensor = da.from_zarr(str(path), component="block0")
        data = CoupledDataset([tensor, reference.blocks["block1"]])
    found, expected = check_fit(CMTF(2, tol=1e-2), data, reference)
    assert len(client.rounds) > found.n_iter_
    filled = found.impute(dataset)["block0"]
    assert isinstance(filled.data, da.Array)
    assert_allclose(filled, expected.impute(reference).blocks["block0"], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "dask"])
def test_parallel_starts(client, backend):
    reference = problem()
    model = CMTF(2, n_init=2, n_jobs=2, tol=1e-2, random_state=0)
    expected = clone(model).set_params(n_jobs=1).fit(reference)
    data = lazy(reference, block0=(12, -1, -1))
    with joblib.parallel_config(backend):
        model.fit(data)
    assert_same_fit(model, expected)


def test_an_infinite_value_names_its_block_and_chunk(client, memory):
    reference = problem()
    model = CMTF(2).fit(reference)
    tensor, matrix = reference.blocks.values()
    tensor[15, 6, 2] = np.inf
    data = CoupledDataset([da.from_array(tensor, (14, 5, -1)), matrix])
    for method in model.fit, model.transform:
        with pytest.raises(
            ValueError, match=r"'block0'.*from \(14, 5, 0\).*infinite.*at \(1, 1, 2\)"
        ):
            method(data)


def test_a_persisted_array_needs_its_cluster(client, memory):
    reference = problem()
    model = CMTF(2).fit(reference)
    tensor, matrix = lazy(reference).blocks.values()
    data = CoupledDataset([tensor.persist(), matrix])
    assert_allclose(model.transform(data), model.transform(reference))
    with (
        dask.config.set(scheduler="synchronous"),
        pytest.raises(ValueError, match=r"'block0' is persisted.*backend='dask'"),
    ):
        model.transform(data)


def test_a_block_of_nan_is_refused(local):
    with pytest.raises(ValueError, match="no observed entry"):
        CMTF(2).fit(da.full((6, 5, 4), np.nan, chunks=3))


def two_blocks():
    """Return an objective of two Dask blocks, a point, and a chunk's bytes."""
    reference = problem(shapes=[(80, 60, 50), (80, 50, 60)], missing={"block1": 0.2})
    data = lazy(reference, block0=(20, -1, -1), block1=(40, 25, -1))
    objective = Objective(make_terms(data, dict.fromkeys(data.blocks, SQUARED), {})[0])
    x = np.random.default_rng(0).standard_normal(
        2 * sum(f.length for f in objective.factors)
    )
    return objective, x, 20 * 60 * 50 * 8


def test_a_gradient_is_one_round_in_which_no_chunk_moves(client, memory):
    objective, x, chunk_bytes = two_blocks()
    objective.value_and_gradient(x)
    client.rounds.clear()
    before = client.bytes_from_workers()
    objective.value_and_gradient(x + 1)
    ((sent, received),) = client.rounds
    assert x.nbytes < sent < chunk_bytes / 10
    assert x.nbytes < received < 2 * x.nbytes
    assert 0 < client.bytes_from_workers() - before < chunk_bytes / 10


def test_a_value_alone_is_one_round_too(client):
    objective, x, _ = two_blocks()
    client.rounds.clear()
    objective.value(x)
    assert len(client.rounds) == 1


@pytest.mark.slow
def test_no_round_of_a_whole_fit_carries_a_chunk(client, memory):
    reference = problem(shapes=[(300, 40, 30), (300, 6)])
    CMTF(2, tol=1e-2).fit(lazy(reference, block0=(100, -1, -1)))
    assert np.max(client.rounds) < reference.blocks["block0"].nbytes / 3 / 10


def test_chunks_are_read_once_if_there_is_room(local, memory):
    reads = []

    class Source:
        shape, dtype, ndim = (24, 9, 8), np.dtype(float), 3

        def __getitem__(self, index):
            reads.append(index)
            return problem().blocks["block0"][index]

    meta = np.empty((0, 0, 0))
    array = da.from_array(Source(), (12, -1, -1), name=False, meta=meta)
    block = chunked.ChunkedBlock("X", array)
    for _ in range(2):
        block.total(lambda x, m: x)
    assert len(reads) == (2 if memory == "kept" else 6)


def test_live_blocks_share_the_room(client, monkeypatch):
    assert chunked.room() == 2 * 2e9 / 4
    monkeypatch.setattr(chunked, "_kept", type(chunked._kept)())
    monkeypatch.setattr(chunked, "room", lambda: 1000)
    first, second = (chunked.ChunkedBlock("X", da.ones((10, 10))) for _ in range(2))
    assert distributed.futures_of(first._chunks)
    assert not distributed.futures_of(second._chunks)
    del first
    assert distributed.futures_of(chunked.ChunkedBlock("X", da.ones((10, 10)))._chunks)


@pytest.mark.slow
@pytest.mark.parametrize("store", [lambda data: data, lazy], ids=["numpy", "dask"])
def test_grid_search_on_joblibs_dask_backend(client, store):
    reference, rows = problem(), np.arange(24)
    search = GridSearchCV(
        CMTF(tol=1e-2),
        {"n_components": [1, 2]},
        cv=[(rows[:18], rows[18:])],
        refit=False,
        error_score="raise",
    )
    expected = clone(search).fit(reference).cv_results_["mean_test_score"]
    with joblib.parallel_config(backend="dask"), distributed.get_task_stream() as run:
        search.set_params(n_jobs=2).fit(store(reference))
    assert any("fit_and_score" in str(task["key"]) for task in run.data)
    assert_allclose(search.cv_results_["mean_test_score"], expected, atol=1e-6)


def test_the_threaded_scheduler():
    reference = problem(missing=0.2)
    with dask.config.set(scheduler="threads"):
        check_fit(CMTF(2), lazy(reference), reference)


@pytest.mark.slow
def test_the_multiprocessing_scheduler():
    reference = problem(missing=0.2)
    model = CMTF(2).fit(reference)
    with (
        dask.multiprocessing.ProcessPoolExecutor(
            1, dask.multiprocessing.get_context()
        ) as pool,
        dask.config.set(scheduler="processes", pool=pool),
    ):
        assert_allclose(model.transform(lazy(reference)), model.transform(reference))


@pytest.mark.slow
def test_a_fit_survives_the_loss_of_a_worker(client, cluster, memory):
    reference, lost = problem(shapes=[(40, 20, 15), (40, 6)]), []

    def kill_a_worker():
        if len(client.rounds) == 8:
            held = client.has_what()
            nanny = max(
                cluster.workers.values(), key=lambda n: len(held[n.worker_address])
            )
            lost.extend(held[nanny.worker_address])
            client.sync(nanny.process.process.kill)

    client.before_round = kill_a_worker
    check_fit(CMTF(2, tol=1e-4), lazy(reference, block0=(10, -1, -1)), reference)
    assert lost
    assert len(client.rounds) > 10
