"""`CMTFImputer`: its kriging against dense algebra, and what it must achieve."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import skops.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CMTFALS, CMTFImputer, CoupledDataset, SparseBlock
from cmtf_sklearn._predict.imputation.kriging import Covariance, fit_covariance, krige
from cmtf_sklearn.datasets import make_coupled

DAYS = np.array([0.0, 30, 2, 7, 14, 60, 90, 45])
MODES = {"X": ("subject", "marker", "day"), "Y": ("subject", "gene")}


def over_days(constant, varying, white, reach=20):
    gaps = abs(DAYS - DAYS[:, None])
    return constant + varying * np.exp(-gaps / reach) + white * np.eye(len(DAYS))


@pytest.mark.parametrize("free", [False, True])
def test_kriging_is_the_gaussian_conditional(free):
    rng, matrix = np.random.default_rng(0), over_days(0.5, 1.0, 0.3)
    X = np.where(rng.random((6, 8, 3)) < 0.4, np.nan, rng.normal(size=(6, 8, 3)))
    covariance = Covariance(
        matrix=matrix if free else None, places=DAYS / 20, parts=np.array([0.5, 1, 0.3])
    )
    found, left = krige(X, 1, covariance, np.isnan(X))
    for i, k in np.ndindex(6, 3):
        seen = ~np.isnan(X[i, :, k])
        gains = np.linalg.solve(matrix[seen][:, seen], matrix[seen][:, ~seen])
        assert_allclose(found[i, ~seen, k], X[i, seen, k] @ gains)
        variances = 1.8 - np.sum(gains * matrix[seen][:, ~seen], axis=0)
        assert_allclose(left[i, ~seen, k], 1 if free else variances / 1.8)


def test_a_planted_covariance_is_found():
    rng, matrix = np.random.default_rng(0), over_days(0.5, 1.0, 0.3)
    X = rng.multivariate_normal(np.zeros(8), matrix, 8000)
    X[rng.random(X.shape) < 0.3] = np.nan
    assert_allclose(fit_covariance(X, 1, DAYS)["parts"], [0.5, 1, 0.3], atol=0.1)
    assert_allclose(fit_covariance(X, 1, None)["matrix"], matrix, atol=0.12)


def cohort(count=120, seed=0):
    """Return blocks of rank 2, in which each subject also has its own courses."""
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(99)
    A, (B, C, V) = (
        rng.normal(size=(count, 2)),
        (fixed.normal(size=(n, 2)) for n in (12, 8, 9)),
    )
    own = rng.multivariate_normal(np.zeros(8), over_days(1.0, 0.5, 0.1), (count, 12))
    X = np.einsum("ir,jr,kr->ijk", A, B, C) + own + fixed.normal(5, 2, (12, 1))
    return {"X": X, "Y": rng.normal(A @ V.T, 0.3)}


def dataset(blocks):
    modes = {name: MODES[name] for name in blocks}
    return CoupledDataset(
        blocks, modes=modes, labels={"day": DAYS} if "X" in blocks else None
    )


def hide(blocks, kind, seed=1):
    rng, X = np.random.default_rng(seed), blocks["X"]
    shape = {"cells": X.shape, "visits": (len(X), 1, 8), "markers": (len(X), 12, 1)}
    hidden = np.broadcast_to(rng.random(shape.get(kind, (len(X), 1, 1))) < 0.2, X.shape)
    return dataset(blocks | {"X": np.where(hidden, np.nan, X)}), hidden


@pytest.fixture(scope="module")
def fitted():
    data, _ = hide(cohort(), "visits")
    return CMTFImputer(5, random_state=0).fit(data), data


def test_missed_visits_are_filled_better_than_by_the_components(fitted):
    (imputer, data), true = fitted, cohort()["X"]
    hidden, filled = ~data.masks["X"], imputer.transform(data).blocks["X"]
    plain = CMTF(5, offsets="features").fit(data).impute(data).blocks["X"]
    ours, theirs, means = (
        np.std((each - true)[hidden])
        for each in (filled, plain, np.nanmean(data.blocks["X"], 0))
    )
    assert ours < 0.7 * theirs
    assert imputer.holdout_errors_["X"] == pytest.approx(ours / means, abs=0.05)
    assert_array_equal(filled[~hidden], true[~hidden])
    deviations = imputer.transform_std(data).blocks["X"]
    assert deviations[hidden].all() and not deviations[~hidden].any()


@pytest.mark.parametrize("kind", ["visits", "cells", "markers", "blocks"])
def test_new_samples_get_intervals_that_cover_any_kind_of_hole(fitted, kind):
    imputer, blocks = fitted[0], cohort(400, seed=5)
    data, hidden = hide(blocks, kind)
    errors = (imputer.transform(data).blocks["X"] - blocks["X"])[hidden]
    assert np.std(errors) < 0.9 * np.std(
        (blocks["X"] - blocks["X"].mean(axis=0))[hidden]
    )
    covered = abs(errors) <= 1.645 * imputer.transform_std(data).blocks["X"][hidden]
    assert 0.85 < covered.mean() < 0.95


def test_a_sample_depends_on_itself_alone_and_less_data_widens(fitted):
    imputer, data = fitted
    for method in imputer.transform, imputer.transform_std:
        assert_allclose(method(data[3:5]).blocks["X"], method(data).blocks["X"][3:5])
    X = cohort()["X"][[0, 0, 0, 0]]
    X[:, :, 3], X[1:, :, 2], X[2:, :, 4:], X[3] = np.nan, np.nan, np.nan, np.nan
    deviations = imputer.transform_std(dataset({"X": X})).blocks["X"][:, 0, 3]
    assert (np.diff(deviations) > 0).all()


@pytest.mark.parametrize("estimator", [None, CMTFALS()], ids=repr)
def test_exact_data_is_filled_exactly(estimator):
    data, truth = make_coupled(
        [(40, 10, 8), (40, 12)], noise=0, missing=0.2, random_state=0
    )
    data.blocks["block0"][:5, :, 2], data.blocks["block1"][5:9] = np.nan, np.nan
    filled = CMTFImputer(estimator=estimator, random_state=0).fit_transform(
        CoupledDataset(data.blocks)
    )
    for name, block in filled.blocks.items():
        assert_allclose(block, truth.reconstruct(name), atol=1e-3 * block.std())


def test_counts_and_flags_stay_in_their_range():
    rng, means = np.random.default_rng(0), cohort(60)
    blocks = {"X": rng.poisson(np.exp((means["X"] - 7) / 3)), "Y": means["Y"] > 1}
    data = dataset(
        {n: np.where(rng.random(b.shape) < 0.2, np.nan, b) for n, b in blocks.items()}
    )
    model = CMTF(loss={"X": "poisson", "Y": "bernoulli"}, offsets="features")
    X, Y = (
        CMTFImputer(4, estimator=model, random_state=0)
        .fit_transform(data)
        .blocks.values()
    )
    assert X.min() >= 0 and Y.min() >= 0 and Y.max() <= 1
    assert np.mean((Y > 0.5) == blocks["Y"], where=~data.masks["Y"]) > 0.85


def test_a_unit_changes_only_that_unit(fitted):
    (imputer, data), rng = fitted, np.random.default_rng(0)
    units = {
        "X": 10 ** rng.uniform(-3, 3, (12, 1)) * np.arange(1, 9),
        "Y": np.logspace(-4, 4, 9),
    }
    scaled = dataset({name: units[name] * block for name, block in data.blocks.items()})
    other = CMTFImputer(5, random_state=0).fit(scaled)
    for method in "transform", "transform_std":
        found = getattr(other, method)(scaled).blocks["X"] / units["X"]
        assert_allclose(found, getattr(imputer, method)(data).blocks["X"], atol=1e-3)


def test_days_that_few_subjects_share_are_smoothed():
    rng, days = np.random.default_rng(0), np.arange(150.0)
    true = rng.normal(size=(30, 1, 1)) * rng.normal(size=(6, 1)) * np.sin(days / 30) + 3
    X = np.where(rng.random((30, 1, 150)) < 0.06, rng.normal(true, 0.1), np.nan)
    data = CoupledDataset([X], labels={"block0_2": days})
    filled = CMTFImputer(3, random_state=0).fit_transform(data).blocks["block0"]
    assert np.std(filled - true) < 0.25 * true.std()


CONTAINERS = {
    "float32": lambda X: X.astype(np.float32),
    "masked": np.ma.masked_invalid,
    "pandas": lambda X: pd.DataFrame(X, [f"s{i}" for i in range(len(X))]).add_prefix(
        "g"
    ),
    "polars": lambda X: pytest.importorskip("polars").DataFrame(X),
    "xarray": lambda X: xr.DataArray(X, dims=("s", "g")),
    "dask": lambda X: pytest.importorskip("dask.array").from_array(X, (25, 9)),
    "torch": lambda X: pytest.importorskip("torch").as_tensor(X),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", CONTAINERS)
def test_each_container_comes_back(kind):
    Y = cohort(50)["Y"]
    Y[np.eye(50, 9, dtype=bool)] = np.nan
    given, plain = CONTAINERS[kind](Y), CMTFImputer(2, random_state=0).fit(Y)
    imputer = CMTFImputer(2, random_state=0).fit(given)
    for method in "transform", "transform_std":
        found = getattr(imputer, method)(given)
        assert type(found) is type(given)
        assert_allclose(np.asarray(found), getattr(plain, method)(Y), atol=0.01)


def test_graphs_side_blocks_maps_and_weights(planted):
    data, truth = planted("figure1", missing=0.2, noise=0.05)
    sums = np.kron(np.eye(4), np.ones(2))
    blocks = data.blocks | {"W": truth.reconstruct("X")[:, :, 0] @ sums.T}
    data = CoupledDataset(
        blocks,
        modes=data.modes | {"W": ("A", "B")},
        maps={"W": {"B": sums}},
        weights={"Y": np.arange(1.0, 7)},
    )
    imputer = CMTFImputer(4, random_state=0).fit(data)
    filled, deviations = imputer.transform(data), imputer.transform_std(data)
    for name in "XYZ":
        true = truth.reconstruct(name)
        assert np.std(filled.blocks[name] - true) < 0.2 * true.std()
        assert_array_equal(deviations.blocks[name] > 0, ~data.masks[name])


def test_pipelines_and_saving(fitted):
    imputer, data = fitted
    trusted = [
        f"cmtf_sklearn.{name}" for name in ("CMTF", "CMTFImputer", "CoupledFactors")
    ]
    for copy in (
        pickle.loads(pickle.dumps(imputer)),
        skops.io.loads(skops.io.dumps(imputer), trusted=trusted),
    ):
        assert_array_equal(
            copy.transform(data).blocks["X"], imputer.transform(data).blocks["X"]
        )
    more = CMTFImputer(5, random_state=0).fit(hide(cohort(240), "visits")[0])
    assert (
        len(pickle.dumps(more)) - len(pickle.dumps(imputer))
        < data.blocks["X"].nbytes / 5
    )
    Y = cohort()["Y"]
    holed = np.where(np.random.default_rng(0).random(Y.shape) < 0.2, np.nan, Y)[:, 1:]
    assert (
        make_pipeline(CMTFImputer(3), Ridge()).fit(holed, Y[:, 0]).score(holed, Y[:, 0])
        > 0.6
    )


def test_what_cannot_be_filled_is_refused(fitted):
    huge = SparseBlock([[0, 1], [0, 1]], [1.0, 2.0], (10**6, 10**6), absent="missing")
    with pytest.raises(ValueError, match=r"'block0' would be a dense.*predict_entries"):
        CMTFImputer().fit(huge)
    with pytest.raises(ValueError, match="'Y' has no observed entry"):
        CMTFImputer().fit(dataset(cohort(10) | {"Y": np.full((10, 9), np.nan)}))
    with pytest.raises(TypeError, match="estimator must be a CMTF"):
        CMTFImputer(estimator=Ridge()).fit(fitted[1])
    whole = scipy.sparse.csr_array(np.eye(6))
    assert (CMTFImputer(2).fit_transform(whole) != whole).nnz == 0
