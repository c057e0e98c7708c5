"""Planted problems on which a fit is apt to go wrong. Each returns one figure."""

import numpy as np

from benchmarks.data.generated import dyes
from benchmarks.tools.running import recovery
from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset, CoupledFactors, SparseBlock
from cmtf_sklearn.datasets import make_coupled


def tiny_and_exact(seed: int) -> bool:
    shape = [(4, 3), (3, 3), (3, 3, 3), (30, 3), (6, 5), (4, 4, 3)][seed % 6]
    data, _ = make_coupled([shape], n_components=2, noise=0, random_state=seed)
    return CMTF(2).fit(data).r2_["block0"] > 1 - 1e-8


def exact_with_spare_components(seed: int) -> bool:
    data, truth = make_coupled(noise=0, missing=0.3 * (seed % 2), random_state=seed)
    model = (CMTF, CMTFALS)[seed // 2 % 2](5).fit(data)
    return model.n_components_ == 3 and recovery(truth, model)[0] > 0.9999


def unequal_blocks(seed: int) -> bool:
    """Tell whether the factors are found if the matrix is 30 times the tensor."""
    weights = {"X": [1, 1, 1], "Y": [30, 30, 30]}
    data, truth = make_coupled(weights=weights, noise=0.25, random_state=seed)
    return recovery(truth, CMTF(3).fit(data))[1]


def unshared_components(seed: int) -> bool:
    weights = {"X": [1, 1, 1, 0, 0], "Y": [0, 0, 1, 1, 1]}
    data, _ = make_coupled(n_components=5, weights=weights, random_state=seed)
    model = CMTF(8).fit(data)
    return model.n_components_ == 5 and min(model.r2_.values()) > 0.985


def correlated_factors(seed: int) -> bool:
    data, truth = make_coupled(correlation=0.7, noise=0.05, random_state=seed)
    return recovery(truth, CMTF(5).fit(data))[1]


def thin_tensor(seed: int, side_scale: float) -> bool:
    """Tell whether a tensor with 0.3% of its cells is completed to the noise."""
    rng, shape = np.random.default_rng(seed), (1500, 400, 20)
    modes, sizes = {"X": tuple("ABC"), "Y": tuple("AV")}, (*shape, 3)
    factors = {m: rng.normal(size=(n, 5)) for m, n in zip("ABCV", sizes, strict=True)}
    truth = CoupledFactors(factors, modes)
    cells = rng.choice(np.prod(shape), 41_000, replace=False)
    seen, unseen = (np.unravel_index(part, shape) for part in np.split(cells, [40_000]))
    values = rng.normal(truth.predict_entries("X", seen), 0.1)
    blocks = {
        "X": SparseBlock(seen, values, shape, absent="missing"),
        "Y": side_scale * truth.reconstruct("Y"),
    }
    fit = CMTF(5).fit(CoupledDataset(blocks, modes=modes)).decomposition_
    errors = fit.predict_entries("X", unseen) - truth.predict_entries("X", unseen)
    return bool(errors.std() < 0.1)


def nothing_grows_in_a_hole(seed: int) -> bool:
    shown = dyes(seed)
    model = CMTF(5, init=("svd", "random")[seed % 2], random_state=seed).fit(shown)
    in_the_hole = model.decomposition_.reconstruct("block0")[np.isnan(shown)]
    return model.n_components_ == 3 and abs(in_the_hole).max() < np.nanmax(shown)


def counts_and_flags(seed: int, loss: str) -> bool:
    """Tell whether the planted rank survives under the other losses."""
    rng = np.random.default_rng(seed)
    m = np.einsum("ir,jr,kr->ijk", *(rng.normal(0, 0.9, (n, 2)) for n in (40, 15, 12)))
    draws = {
        "poisson": rng.poisson(np.exp(m / 2)),
        "bernoulli": rng.logistic(2 * m) > 0,
        "huber": m + 0.3 * rng.standard_t(3, m.shape),
    }
    return CMTF(4, loss=loss).fit(1.0 * draws[loss]).n_components_ == 2


def large(seed: int, rank: int) -> bool:
    """Tell whether ten components are found in 1.7 million cells."""
    shapes = [(150, 120, 95), (150, 100)]
    data, truth = make_coupled(shapes, n_components=10, random_state=seed)
    return recovery(truth, CMTF(rank).fit(data))[1]


def absent_block(seed: int, loss: str) -> float:
    """Return the error, over the means', in counts or flags that 40 samples lack."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(150, 3))
    X = rng.normal(scores @ rng.normal(size=(3, 30)), 0.5)
    m = rng.normal(0, 0.4, 25) + scores @ rng.normal(0, 0.6, (3, 25))
    counts, flags = rng.poisson(55 * np.exp(m / 3)), rng.logistic(m - 3) > 0
    Y = 1.0 * (counts if loss == "poisson" else flags)
    data = CoupledDataset({"X": X, "Y": np.vstack([np.nan * Y[:40], Y[40:]])})
    model = CMTF(6, loss={"Y": loss}, offsets="features").fit(data)
    errors = model.impute(data).blocks["Y"][:40] - Y[:40], Y[40:].mean(axis=0) - Y[:40]
    return float(np.linalg.norm(errors[0]) / np.linalg.norm(errors[1]))
