"""Dense fits under TensorLy's PyTorch backend, on the CPU."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose
from problems import make_block
from sklearn.base import clone

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock
from cmtf_sklearn._blocks.losses import LOSSES, SQUARED, Huber
from cmtf_sklearn.datasets import make_coupled

torch = pytest.importorskip("torch", reason="PyTorch is not installed")


@pytest.fixture(autouse=True)
def restore_backend():
    yield
    tl.set_backend("numpy")


def as_tensors(data):
    blocks = {
        name: torch.tensor(values) if isinstance(values, np.ndarray) else values
        for name, values in data.blocks.items()
    }
    return CoupledDataset(blocks, modes=data.modes)


def check_against_numpy(model, reference, data, tolerance=1e-6):
    expected = clone(model).fit(reference)
    scores, score = expected.transform(reference), expected.score(reference)
    filled = expected.impute(reference)

    tl.set_backend("pytorch")
    found = clone(model).fit(data)
    assert found.loss_ == pytest.approx(expected.loss_, rel=tolerance)
    for mode, factor in expected.factors_.items():
        assert type(found.factors_[mode]) is np.ndarray
        assert found.factors_[mode].dtype == factor.dtype
        assert_allclose(found.factors_[mode], factor, atol=tolerance)
    assert b"torch" not in pickle.dumps(found)
    assert type(found.transform(data)) is np.ndarray
    assert_allclose(found.transform(data), scores, atol=tolerance * abs(scores).max())
    assert found.score(data) == pytest.approx(score, abs=tolerance)
    ours = found.impute(data).blocks["X"]
    assert type(ours) is type(data.blocks["X"])
    assert_allclose(np.asarray(ours), filled.blocks["X"], atol=10 * tolerance)

    assert tl.get_backend() == "pytorch"
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(tl.get_backend).result() == "pytorch"


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("store", [lambda x: x, as_tensors], ids=["numpy", "tensors"])
def test_the_result_is_numpys(Estimator, planted, store, missing):
    data, _ = planted("figure1", missing=missing)
    check_against_numpy(Estimator(3, tol=1e-4), data, store(data))


@pytest.mark.parametrize("missing", [0, 0.3])
def test_float32(planted, missing):
    data, _ = planted(missing=missing)
    blocks = {name: values.astype("f4") for name, values in data.blocks.items()}
    data = CoupledDataset(blocks, modes=data.modes)
    check_against_numpy(CMTF(3), data, as_tensors(data), tolerance=3e-3)


def test_a_mask_a_transposed_tensor_and_one_that_requires_grad(planted):
    data, _ = planted(missing=0.3)
    X, Y = as_tensors(data).blocks.values()
    given = CoupledDataset(
        {"X": X.nan_to_num(torch.inf).requires_grad_(), "Y": Y.T.contiguous().T},
        modes=data.modes,
        masks={"X": ~X.isnan()},
    )
    check_against_numpy(CMTF(3), data, given)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["poisson", "bernoulli", "huber"])
def test_every_loss(planted, loss):
    data, _ = planted()
    X, rng = data.blocks["X"], np.random.default_rng(0)
    counts = rng.poisson(np.exp(np.clip(3 * X, -3, 3)))
    X = {"poisson": counts, "bernoulli": counts > 0, "huber": X}[loss]
    X = np.where(rng.random(X.shape) < 0.9, X, np.nan)
    data = CoupledDataset({**data.blocks, "X": X}, modes=data.modes)
    model = CMTF(2, loss={"X": loss}, tol=1e-3)
    check_against_numpy(model, data, as_tensors(data), tolerance=1e-5)


@pytest.mark.parametrize(
    ("absent", "loss"), [("missing", "huber"), ("zero", "squared"), ("zero", "huber")]
)
def test_beside_a_sparse_block(planted, absent, loss):
    data, _ = planted()
    X, Y = data.blocks.values()
    coords = np.nonzero(abs(Y) > 0.05)
    Y = SparseBlock(coords, Y[coords], Y.shape, absent=absent)
    data = CoupledDataset({"X": X, "Y": Y}, modes=data.modes)
    check_against_numpy(CMTF(3, loss={"Y": loss}), data, as_tensors(data), 1e-5)


def test_beside_a_dask_block(planted):
    da = pytest.importorskip("dask.array")
    data, _ = planted()
    X, Y = data.blocks.values()
    blocks = {"X": torch.tensor(X), "Y": da.from_array(Y, (10, -1))}
    model = CMTF(3, tol=1e-3)
    check_against_numpy(model, data, CoupledDataset(blocks, modes=data.modes))


@pytest.mark.slow
def test_a_compressed_start_and_parallel_starts():
    data, _ = make_coupled({"X": (300, 30, 25), "Y": (300, 6)}, random_state=0)
    model = CMTF(3, n_init=2, n_jobs=2, tol=1e-4, random_state=0)
    check_against_numpy(model, data, as_tensors(data))


def test_tensors_under_the_numpy_backend(planted, assert_same_factors):
    data, _ = planted(missing=0.2)
    assert_same_factors(CMTF(3).fit(as_tensors(data)), CMTF(3).fit(data), atol=1e-9)
    assert tl.get_backend() == "numpy"


class Products(torch.overrides.TorchFunctionMode):
    """Counts the multiplications in torch's products, and what leaves for NumPy."""

    multiplications = largest_copy = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if "matmul" in function.__name__:
            self.multiplications += result.numel() * args[0].shape[-1]
        if function.__name__ in ("numpy", "__array__"):
            self.largest_copy = max(self.largest_copy, result.size)
        return result


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("store", [np.asarray, torch.tensor], ids=["numpy", "tensor"])
def test_torch_does_the_heavy_products(store, missing):
    rng = np.random.default_rng(0)
    values = rng.random((20, 30, 25))
    mask = rng.random(values.shape) > missing if missing else None
    factors = [rng.standard_normal((size, 2)) for size in values.shape]
    tl.set_backend("pytorch")
    block = make_block("X", store(values), mask, SQUARED)
    for loss in {**LOSSES, "huber": Huber(1.0)}.values():
        with Products() as products:
            block.loss_and_gradients(factors, loss)
        assert products.multiplications >= 2 * 2 * values.size
        assert products.largest_copy == factors[1].size


def test_a_complete_tensor_is_used_where_it_lies():
    tl.set_backend("pytorch")
    tensor = torch.ones((4, 5, 6), dtype=torch.float32)
    values = CoupledDataset([tensor]).blocks["block0"]
    block = make_block("X", values, None, SQUARED)
    assert block.unfolding(0).data_ptr() == tensor.data_ptr()


def test_the_backend_outlasts_an_error():
    tl.set_backend("pytorch")
    counts = SparseBlock(([0, 1], [1, 0]), [-1.0, 2.0], (2, 2), absent="missing")
    with pytest.raises(ValueError, match="takes only counts"):
        CMTF(1, loss="poisson").fit(counts)
    assert tl.get_backend() == "pytorch"


def test_another_backend_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(tl, "get_backend", lambda: "jax")
    with pytest.raises(ValueError, match=r"'jax'.*set_backend"):
        CMTF(1).fit(np.ones((3, 4)))
