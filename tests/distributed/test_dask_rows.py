"""Fits whose samples' rows stay on the workers, against the fit in memory."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock
from cmtf_sklearn._distributed import procedure
from cmtf_sklearn._distributed.chunk import Chunk
from cmtf_sklearn._distributed.objective import ProjectedObjective
from cmtf_sklearn._distributed.updates import ProjectedUpdates, with_vague_rows
from cmtf_sklearn._estimators.options import check_options
from cmtf_sklearn._estimators.planning import make_plan
from cmtf_sklearn.datasets import make_coupled

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

N = 300


@pytest.fixture(autouse=True)
def projected(monkeypatch):
    """Project even a few samples, and list the fits that did."""
    fits, finish = [], procedure._with_rows
    monkeypatch.setattr(procedure, "_SMALL_FACTOR", 0)
    monkeypatch.setattr(procedure, "_SHARE_OF_DATA", 0)
    monkeypatch.setattr(
        procedure, "_with_rows", lambda *given: fits.append(1) or finish(*given)
    )
    with dask.config.set(scheduler="synchronous"):
        yield fits


def problem(missing=0.0, shift=0.0, shapes=((N, 12, 9), (N, 10)), **options):
    data, _ = make_coupled(shapes, missing=missing, random_state=0, **options)
    rng, blocks = np.random.default_rng(0), {}
    for name, block in data.blocks.items():
        blocks[name] = block + shift * np.nanstd(block) * rng.normal(
            size=block.shape[-1]
        )
    return CoupledDataset(blocks, modes=data.modes, sample_mode=data.sample_mode)


def lazy(data, **others):
    (name, first), *rest = data.blocks.items()
    chunks = [110 if mode == data.sample_mode else -1 for mode in data.modes[name]]
    blocks = {name: da.from_array(first, tuple(chunks)), **dict(rest), **others}
    return CoupledDataset(
        blocks, modes=data.modes, sample_mode=data.sample_mode, weights=data.weights
    )


def check(model, data, reference, projected, tolerance=0.01):
    found, expected = clone(model).fit(data), clone(model).fit(reference)
    assert projected
    assert found.n_components_ == expected.n_components_
    for name in reference.blocks:
        ours, theirs = (m.decomposition_.reconstruct(name) for m in (found, expected))
        assert np.linalg.norm(ours - theirs) < tolerance * np.linalg.norm(theirs)
        assert found.r2_[name] == pytest.approx(expected.r2_[name], abs=0.01)
    assert found.score(reference) == pytest.approx(expected.score(reference), abs=0.01)
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "missing"),
    [
        ({}, 0.0),
        ({"n_components": 6}, 0.4),
        ({"alpha": 0}, 0.4),
        ({"offsets": "features"}, 0.0),
        ({"offsets": "modes", "block_weights": "noise"}, 0.4),
        ({"block_weights": {"block1": 0.1}}, 0.4),
        ({"init": "random", "n_init": 2, "random_state": 0}, 0.0),
    ],
    ids=str,
)
def test_the_predictions_are_those_in_memory(Estimator, options, missing, projected):
    reference = problem(missing, shift="offsets" in options)
    check(Estimator(3).set_params(**options), lazy(reference), reference, projected)


def test_nonnegative_rows(Estimator, projected):
    rng = np.random.default_rng(0)
    A, B, C, V = (rng.random((n, 2)) ** 2 for n in (N, 12, 9, 10))
    signals = np.einsum("ir,jr,kr->ijk", A, B, C), A @ V.T
    reference = CoupledDataset([rng.normal(each, 0.01) for each in signals])
    found = check(Estimator(2, nonnegative=True), lazy(reference), reference, projected)
    assert found.factors_["sample"].min() >= 0


def test_samples_on_the_last_axis_and_a_block_without_them(projected):
    modes = {"X": ("B", "C", "A"), "Y": ("A", "V"), "Z": ("B", "W")}
    shapes = {"X": (12, 9, N), "Y": (N, 10), "Z": (12, 7)}
    blocks = problem(0.2, shapes=shapes, modes=modes).blocks
    reference = CoupledDataset(blocks, modes=modes, sample_mode="A")
    # In memory, the small block's offsets are shrunk about centred factors.
    check(CMTF(3, offsets="modes"), lazy(reference), reference, projected, 0.03)


@pytest.mark.filterwarnings("ignore:Nothing is observed")
def test_weights_empty_samples_and_a_sparse_side_block(projected):
    tensor, matrix = problem().blocks.values()
    tensor[:115], matrix[:3] = np.nan, np.nan  # a whole chunk lacks the tensor
    cells = np.nonzero(np.isfinite(matrix))
    side = SparseBlock(cells, matrix[cells], matrix.shape, absent="missing")
    weights = {"block0": np.random.default_rng(0).uniform(1, 2, (N, 1, 1))}
    reference = CoupledDataset([tensor, side], weights=weights)
    check(CMTF(3), lazy(reference), reference, projected, tolerance=0.03)


def test_a_warm_start_and_noise_alone(projected):
    reference = problem()
    model = CMTF(3, warm_start=True).fit(reference)
    before = model.decomposition_.reconstruct("block0")
    after = model.fit(lazy(reference)).decomposition_.reconstruct("block0")
    assert projected
    assert np.linalg.norm(after - before) < 0.01 * np.linalg.norm(before)
    noise = da.from_array(np.random.default_rng(0).normal(size=(N, 20)), (100, -1))
    with pytest.warns(UserWarning, match="supports no component"):
        assert CMTF(3).fit(noise).n_components_ == 0


@pytest.mark.parametrize(
    "options",
    [{"alpha": 0.01}, {"loss": "huber"}, {"block_weights": "feature_noise"}],
    ids=str,
)
def test_other_options_keep_the_rows_on_the_client(options, projected):
    reference, model = problem(), CMTF(3, tol=1e-3, **options)
    found, expected = clone(model).fit(lazy(reference)), model.fit(reference)
    assert not projected
    assert_allclose(found.factors_["sample"], expected.factors_["sample"], atol=1e-6)


@pytest.mark.parametrize("offsets", [None, "features", "modes"])
def test_the_gradient_is_the_slope_of_the_least_value(offsets):
    data, rng = lazy(problem(0.3, shift=1)), np.random.default_rng(0)
    options = check_options(CMTF(3, offsets=offsets), data)
    whole = make_plan(data, options).procedure.objective
    factors = [rng.normal(size=(f.length, 3)) / f.length**0.5 for f in whole.factors]
    objective = ProjectedObjective(whole, "sample", 3)
    x = objective.sketched(whole.values_with(factors))
    updates = ProjectedUpdates(shrinkage=True, block_noise=False)
    objective = updates.first(with_vague_rows(objective, x), x).objective
    value, gradient, _ = objective.value_and_gradient(x)
    step = 1e-6 * rng.normal(size=x.size)
    ahead, behind = (objective.value(x + sign * step)[0] for sign in (1, -1))
    assert value == pytest.approx(objective.value(x)[0])
    assert (ahead - behind) / 2 == pytest.approx(gradient @ step, rel=1e-5)


@pytest.mark.parametrize(
    "small, share, projects", [(2**23, 0, False), (0, 1e9, False), (0, 1e-3, True)]
)
def test_the_rows_leave_the_client_only_if_large_beside_the_data(
    monkeypatch, projected, small, share, projects
):
    monkeypatch.setattr(procedure, "_SMALL_FACTOR", small)
    monkeypatch.setattr(procedure, "_SHARE_OF_DATA", share)
    CMTF(3).fit(lazy(problem()))
    assert bool(projected) == projects


def test_a_chunk_keeps_its_penalty_between_rounds():
    with (
        mock.patch.object(
            Chunk, "_penalty_on_rows", autospec=True, side_effect=Chunk._penalty_on_rows
        ) as prepare,
        mock.patch.object(
            Chunk, "_solved", autospec=True, side_effect=Chunk._solved
        ) as solve,
    ):
        CMTF(3).fit(lazy(problem(0.3)))
    assert 0 < prepare.call_count < solve.call_count / 3
