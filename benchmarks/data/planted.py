"""Planted problems on which a fit is apt to go wrong. Each returns one figure."""

import numpy as np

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


def dyes(seed: int) -> np.ndarray:
    """Return 40 mixtures of 3 dyes, without the cells near the scatter."""
    rng = np.random.default_rng(seed)
    emission, excitation = np.arange(300, 551, 5.0), np.arange(250, 451, 5.0)
    peaks = np.array([290, 330, 380]) + rng.uniform(-15, 15, 3)
    emitted = np.exp(
        -(((emission[:, None] - peaks - rng.uniform(50, 90, 3)) / 35) ** 2)
    )
    absorbed = np.exp(-(((excitation[:, None] - peaks) / 28) ** 2))
    true = np.einsum("ir,jr,kr->ijk", rng.random((40, 3)), emitted, absorbed)
    hole = emission[:, None] < excitation + 15
    return np.where(hole, np.nan, rng.normal(true, 0.01))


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


def mixtures(seed: int) -> tuple[np.ndarray, int]:
    """Return the fluorescence of mixtures of 2 to 6 substances, and their number.

    It has two ridges of scatter, and noise that grows with the signal.
    """
    rng, count = np.random.default_rng(seed), 2 + seed % 5
    emission, excitation = np.arange(280, 551, 5.0), np.arange(240, 441, 8.0)
    absorbed = rng.permutation(np.linspace(260, 400, count)) + rng.uniform(-8, 8, count)
    emitted = absorbed + rng.uniform(40, 110, count)

    def peaks(wavelengths: np.ndarray, centres: np.ndarray) -> np.ndarray:
        widths = rng.uniform(14, 30, count)
        return np.exp(-(((wavelengths[:, None] - centres) / widths) ** 2) / 2)

    n_samples = rng.integers(15, 41)
    amounts = rng.uniform(0, 1, (n_samples, count)) * rng.uniform(0.4, 1, count)
    signal = np.einsum(
        "ir,jr,kr->ijk", amounts, peaks(emission, emitted), peaks(excitation, absorbed)
    )
    raman = 1 / (1 / excitation - 3.4e-4)  # water's shift is 3,400 per cm
    ridges = sum(
        height * np.exp(-(((emission[:, None] - centres) / 5) ** 2) / 2)
        for height, centres in ((1.0, excitation), (0.3, raman))
    )
    scatter = rng.uniform(0.03, 0.2) * rng.uniform(0.7, 1.3, (n_samples, 1, 1)) * ridges
    light = signal + scatter
    return rng.normal(light, 0.003 + rng.uniform(0.01, 0.06) * light), count
