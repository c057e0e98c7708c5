"""Sparse blocks through the estimators: the dense results, at a sparse cost."""

import pickle
import subprocess
import sys
import tracemalloc
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from cmtf_sklearn import CMTF, CoupledDataset, SparseBlock
from cmtf_sklearn._blocks import kernels_scipy, sparse
from cmtf_sklearn._blocks.losses import SQUARED
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.metrics import completion_scorer, factor_match_score
from cmtf_sklearn.model_selection import select_rank

HUGE = (100_000, 20_000, 50)
ABSENT = ["missing", "zero"]


def thinned(values, absent):
    """Return a sparse block of some of an array's entries."""
    if absent == "missing":
        keep = np.random.default_rng(0).random(values.shape) < 0.7
    else:
        keep = abs(values) > np.quantile(abs(values), 0.3)
    return SparseBlock(np.nonzero(keep), values[keep], values.shape, absent=absent)


def both_forms(data, absent):
    blocks = {name: thinned(values, absent) for name, values in data.blocks.items()}
    dense = {name: block.to_dense() for name, block in blocks.items()}
    return (CoupledDataset(each, modes=data.modes) for each in (blocks, dense))


@pytest.mark.parametrize("absent", ABSENT)
@pytest.mark.parametrize("layout", ["figure1", "all_shared"])
def test_every_result_is_the_dense_one(
    Estimator, planted, assert_same_factors, layout, absent
):
    data, dense = both_forms(planted(layout)[0], absent)
    found, expected = Estimator(3).fit(data), Estimator(3).fit(dense)
    assert_same_factors(found, expected, atol=1e-6)
    assert found.loss_ == pytest.approx(expected.loss_)
    assert found.r2_ == pytest.approx(expected.r2_)
    rows = [7, 2, 2, 15]
    assert_allclose(
        found.transform(data[rows]), expected.transform(dense)[rows], atol=1e-5
    )
    assert found.score(data) == pytest.approx(expected.score(dense))
    assert completion_scorer(found, data) == pytest.approx(
        completion_scorer(expected, dense), abs=1e-6
    )
    filled = found.impute(data).blocks["X"]
    filled = filled.to_dense() if absent == "zero" else filled
    assert_allclose(filled, expected.impute(dense).blocks["X"], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("absent", ABSENT)
@pytest.mark.parametrize(
    "options",
    [{"loss": "poisson"}, {"loss": "huber"}, {"nonnegative": True}, {"solver": "ncg"}],
    ids=str,
)
def test_options_give_the_dense_fit(planted, assert_same_factors, options, absent):
    data, _ = planted(nonnegative=True)
    rng = np.random.default_rng(0)
    counts = {name: rng.poisson(abs(8 * x)) for name, x in data.blocks.items()}
    data, dense = both_forms(CoupledDataset(counts, modes=data.modes), absent)
    model = CMTF(2, tol=1e-3, **options)
    found, expected = clone(model).fit(data), clone(model).fit(dense)
    assert_same_factors(found, expected, atol=1e-4)
    assert found.score(data) == pytest.approx(expected.score(dense), abs=1e-4)


@pytest.mark.parametrize("absent", ABSENT)
def test_many_entries_and_a_long_mode(Estimator, assert_same_factors, absent):
    data, truth = make_coupled([(300, 12, 10), (300, 6)], random_state=0)
    data, dense = both_forms(data, absent)
    assert data.blocks["block0"].nnz > sparse.FEWEST_ENTRIES
    found = Estimator(3).fit(data)
    assert_same_factors(found, Estimator(3).fit(dense), atol=1e-6)
    assert factor_match_score(truth, found, consider_weights=False) > 0.95


@pytest.mark.parametrize("kind", ["csr_array", "csc_matrix", "coo_array", "lil_array"])
def test_scipys_absent_cells_are_zeros(Estimator, pair, assert_same_factors, kind):
    tensor, matrix = pair
    matrix = thinned(matrix, "zero").to_dense()
    stored = getattr(scipy.sparse, kind)(matrix)
    assert_same_factors(
        Estimator(2).fit(CoupledDataset([tensor, stored])),
        Estimator(2).fit(CoupledDataset([tensor, matrix])),
        atol=1e-6,
    )
    model = Estimator(1).fit(stored)
    assert_allclose(model.transform(stored), model.transform(matrix), atol=1e-9)
    assert model.r2_ == pytest.approx(Estimator(1).fit(matrix).r2_)


@pytest.mark.parametrize("absent", ABSENT)
def test_a_long_table(pair, assert_same_factors, absent):
    pd = pytest.importorskip("pandas")
    block = thinned(pair[0], absent)
    table = pd.DataFrame(dict(zip("abc", block.coords, strict=True), y=block.values))
    modes = {"X": tuple("abc")}
    data = CoupledDataset.from_frames(
        {"X": table}, modes=modes, values={"X": "y"}, sparse=absent
    )
    assert data.blocks["X"].absent == absent
    dense = CoupledDataset({"X": block.to_dense()}, modes=modes)
    assert_same_factors(CMTF(2).fit(data), CMTF(2).fit(dense), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [None, "entries", "samples", "features", "cells"])
@pytest.mark.parametrize(
    "options", [{}, {"offsets": "modes"}, {"loss": "huber"}], ids=str
)
def test_labels_that_a_block_of_zeros_lacks_are_missing(pair, weighted, options):
    X, rng = thinned(pair[0], "zero").to_dense(), np.random.default_rng(0)
    modes, labels = [tuple("abc")], {"b": np.arange(6), "c": np.arange(5)}
    model = CMTF(2, **options).fit(CoupledDataset([X], modes=modes, labels=labels))
    labels = {"b": [5, 0, 3, 2], "c": [1, 4, 2]}
    X = X[:, labels["b"]][:, :, labels["c"]].T
    shapes = {"samples": (1, 1, 20), "features": (1, 4, 1), "cells": (3, 4, 1)}
    weights = rng.choice([0, 0.5, 3], shapes.get(weighted, X.shape), p=[0.1, 0.5, 0.4])
    weights = np.where(X == 0, 1, weights) if weighted == "entries" else weights
    block, results = SparseBlock(X.nonzero(), X[X != 0], X.shape, absent="zero"), []
    stored = weights[X != 0] if weighted == "entries" else weights
    for each, its_weights in ((X, weights), (block, stored)):
        data = CoupledDataset(
            [each],
            modes=[tuple("cba")],
            sample_mode="a",
            labels=labels,
            weights=weighted and [its_weights],
        )
        with warnings.catch_warnings(action="ignore"):  # of samples without weight
            filled = model.impute(data).to_xarray()["block0"]
            results.append([model.transform(data), model.score(data), filled])
        aligned = model._aligned(data)[0]._storage("block0")
        results[-1] += [aligned.moments(keep, 2) for keep in [(), (1,), (0, 2)]]
        fit = aligned.block(SQUARED)
        factors = [np.arange(2.0 * n).reshape(n, 2) / n for n in fit.shape]
        loss, gradients = fit.loss_and_gradients(factors, SQUARED)
        results[-1] += [loss, *gradients, *fit.row_counts]
        results[-1] += [fit.row_sums(n, SQUARED.value, factors) for n in range(3)]
    for first, second in zip(*results, strict=True):
        assert_allclose(first, second, atol=1e-6)


def test_a_long_table_of_zeros_has_zeros_at_the_labels_that_it_lacks(Estimator, pair):
    pd, X = pytest.importorskip("pandas"), pair[1]
    labels, modes = {"u": np.arange(4)}, {"X": ("id", "u")}
    model = Estimator().fit(CoupledDataset({"X": X}, modes=modes, labels=labels))
    X[:, 1] = 0
    table = pd.DataFrame(dict(zip(modes["X"], X.nonzero(), strict=True), y=X[X != 0]))
    data = CoupledDataset.from_frames(
        {"X": table}, modes=modes, values={"X": "y"}, sparse="zero"
    )
    expected = model.transform(CoupledDataset({"X": X}, modes=modes))
    assert_allclose(model.transform(data), expected)
    assert_allclose(model.transform(pickle.loads(pickle.dumps(data[2:]))), expected[2:])
    del data.blocks["X"]._zero_beyond  # as an earlier version saved it
    assert_allclose(model.transform(pickle.loads(pickle.dumps(data))), expected)


@pytest.mark.parametrize("absent", ABSENT)
def test_float32_stays_float32(pair, absent):
    block = thinned(pair[0].astype("f4"), absent)
    model = CMTF(2).fit(block)
    assert model.transform(block).dtype == model.factors_["sample"].dtype == np.float32
    assert factor_match_score(CMTF(2).fit(block.to_dense()), model) > 0.999


def test_a_block_with_no_entry(Estimator, pair):
    tensor, matrix = pair
    missing, zero = (SparseBlock([[], []], [], matrix.shape, absent=a) for a in ABSENT)
    with pytest.raises(ValueError, match="'block1' has no observed entry"):
        Estimator(2).fit(CoupledDataset([tensor, missing]))
    model = Estimator(2).fit(CoupledDataset([tensor, matrix]))
    for block, dense in (missing, np.nan * matrix), (zero, 0 * matrix):
        assert_allclose(
            model.transform(CoupledDataset([tensor, block])),
            model.transform(CoupledDataset([tensor, dense])),
        )


def huge_block(absent, shape=HUGE):
    """Return a block whose entries are a small one of rank 2, spread far apart."""
    rng = np.random.default_rng(0)
    data, _ = make_coupled([(40, 12, 6)], n_components=2, noise=0.05, random_state=0)
    values = data.blocks["block0"]
    places = [
        rng.choice(size, length, replace=False)
        for size, length in zip(shape, values.shape, strict=True)
    ]
    coords = [index.ravel() for index in np.meshgrid(*places, indexing="ij")]
    return SparseBlock(coords, values.ravel(), shape, absent=absent)


@contextmanager
def memory_below(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore:Nothing is observed")
@pytest.mark.parametrize("absent", ABSENT)
def test_a_huge_shape_costs_its_entries_and_factors(Estimator, absent):
    block = huge_block(absent)
    data = CoupledDataset({"X": block})
    rows = np.unique(block.coords[0])
    with memory_below(100):  # the factors take 2 MB, and the dense form 800 GB
        model = Estimator(2, tol=1e-3).fit(data)
        predicted = model.decomposition_.predict_entries("X", block.coords)
        assert_allclose(model.transform(data[rows]), model.transform(data)[rows])
        assert model.score(data[rows]) > 0.9
    assert np.linalg.norm(predicted - block.values) < 0.1 * np.linalg.norm(block.values)


@pytest.mark.filterwarnings("ignore:Nothing is observed")
def test_lacking_labels_make_nothing_dense():
    block, weights = huge_block("zero"), {"X": np.ones((HUGE[0], 1, 1))}
    data = CoupledDataset(
        {"X": block}, labels={"X_1": np.arange(HUGE[1])}, weights=weights
    )
    model = CMTF(2, tol=1e-2).fit(data)
    some = data._take("X_1", np.unique(block.coords[1]))
    with memory_below(100):
        assert_allclose(model.transform(some), model.transform(data), atol=1e-3)
        assert model.score(some) > 0.9
        assert model.impute(some).blocks["X"].nnz == block.nnz


@pytest.mark.filterwarnings("ignore:Nothing is observed")
def test_select_rank_on_a_huge_shape():
    data = CoupledDataset({"X": huge_block("zero")})
    with memory_below(100):
        found = select_rank(
            CMTF(tol=1e-2), data, [1, 2], cv=2, n_starts=2, random_state=0
        )
    assert found.recommended_rank == 2


@pytest.mark.filterwarnings("ignore:Nothing is observed")
def test_more_cells_than_an_integer_can_count():
    rng = np.random.default_rng(0)
    coords = np.repeat(rng.integers(3000, size=(7, 1)), 2, axis=1)
    coords[0] = [0, 1]
    block = SparseBlock(coords, [3.0, 4.0], (3000,) * 7, absent="zero")
    model = CMTF(1, tol=1e-4).fit(block)
    predicted = model.decomposition_.predict_entries(*model.weights_, block.coords)
    assert_allclose(predicted, block.values, rtol=1e-2)


@pytest.mark.filterwarnings("ignore:Nothing is observed")
def test_a_huge_dense_array_is_refused_with_its_size_and_a_way_out():
    zeros, ratings = (CoupledDataset({"X": huge_block(a)}) for a in ("zero", "missing"))
    model = CMTF(2, tol=1e-2).fit(zeros)
    size = "100,000 x 20,000 x 50"
    with memory_below(50):
        for call in (
            lambda: model.impute(ratings),
            lambda: model.inverse_transform(np.ones((HUGE[0], 2))),
            lambda: model.decomposition_.reconstruct("X"),
        ):
            with pytest.raises(ValueError, match=f"'X'.*{size}.*GB.*predict_entries"):
                call()
        with pytest.raises(ValueError, match=f"{size}.*'X'.*absent='missing'"):
            CMTF(2, loss="poisson").fit(zeros)
        assert_array_equal(
            model.impute(zeros).blocks["X"].values, zeros.blocks["X"].values
        )


def test_numba_is_used_where_it_pays():
    pytest.importorskip("numba")
    assert sparse.choose_kernels(100) is kernels_scipy
    assert sparse.choose_kernels(10**6).__name__.endswith("kernels_numba")


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [
        "sys.modules.update(numba=None, dask=None)",
        "os.environ.update(NUMBA_DISABLE_JIT='1')",
    ],
)
def test_a_fit_needs_no_extra_and_no_compiler(setting):
    script = f"""
import os, sys
{setting}
import numpy as np
from cmtf_sklearn import CMTF, SparseBlock
X = np.outer(np.arange(1, 201), np.arange(1, 151))
block = SparseBlock(np.nonzero(X), X.ravel(), X.shape, absent="missing")
print(*CMTF(1).fit(block).r2_.values())
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert float(output) > 0.9999
