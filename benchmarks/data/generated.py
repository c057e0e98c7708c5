"""Generated data that is shaped like real data of some kind."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from tensorly import cp_to_tensor

from benchmarks.data.real import Blocks, array_of, citeseq_genes
from cmtf_sklearn import CoupledDataset

VISIT_MODES = {"visits": ("subject", "marker", "day")}
RUN_MODES = {"runs": ("sample", "time", "channel"), "side": ("sample", "trait")}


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


def overdispersed(seed: int, dispersion: float) -> tuple[np.ndarray, np.ndarray, int]:
    """Return counts whose log-means have low rank about offsets, the means and rank."""
    rng, rank = np.random.default_rng(seed), 2 + seed % 2
    shape = [(100, 60), (150, 40), (40, 15, 12)][seed % 3]
    logs = cp_to_tensor((None, [rng.normal(size=(size, rank)) for size in shape]))
    logs = np.clip(0.9 * logs / logs.std(), -5, 5) + rng.normal(1.5, 0.7, shape[-1])
    means = np.exp(logs)
    gains = rng.gamma(1 / dispersion, dispersion, shape) if dispersion else 1
    return 1.0 * rng.poisson(means * gains), means, rank


def _courses(rng: np.random.Generator, days: np.ndarray, rank: int) -> np.ndarray:
    """Return sums of three slow waves."""
    phases = 2 * np.pi * rng.random((3, 1, rank))
    waves = np.sin(np.pi * np.arange(1, 4)[:, None, None] * days[:, None] + phases)
    return (rng.normal(size=(3, 1, rank)) * waves).sum(axis=0)


def cohort_of_visits(
    seed: int, smooth: bool, n_days: int = 150, share: float = 1 / 30
) -> tuple[CoupledDataset, np.ndarray]:
    """Return 50 subjects x 20 markers x days of rank 3 and noise 0.4, and the truth."""
    rng = np.random.default_rng(seed)
    days = np.sort(rng.random(n_days))
    time = _courses(rng, days, 3) if smooth else rng.normal(size=(n_days, 3))
    factors = (
        rng.normal(size=(50, 3)),
        rng.normal(size=(20, 3)),
        time / time.std(axis=0),
    )
    true = np.einsum("ir,jr,kr->ijk", *factors)
    seen = rng.random((50, 1, n_days)) < share
    block = np.where(seen, rng.normal(true, 0.4 * true.std()), np.nan)
    return CoupledDataset(
        {"visits": block}, modes=VISIT_MODES, labels={"day": days}
    ), true


def days_and_weeks(
    seed: int, noise: float, hidden: float, n_weeks: int = 12
) -> tuple[CoupledDataset, np.ndarray, np.ndarray]:
    """Return a daily tensor with a weekly matrix, its truth, and its hidden days."""
    rng, n_days = np.random.default_rng(seed), 7 * n_weeks
    A, B, C, V = (rng.normal(size=(n, 3)) for n in (20, 8, n_days, 15))
    sums = csr_array((np.ones(n_days), (np.arange(n_days) // 7, np.arange(n_days))))
    true, weekly = np.einsum("ir,jr,kr->ijk", A, B, C), sums @ C @ V.T
    daily, weekly = (rng.normal(x, noise * x.std()) for x in (true, weekly))
    daily[:, :, (gone := rng.permutation(n_days) < hidden * n_days)] = np.nan
    data = CoupledDataset(
        {"daily": daily, "weekly": weekly},
        modes={"daily": ("site", "gas", "day"), "weekly": ("day", "ion")},
        maps={"weekly": {"day": sums}},
    )
    return data, true, gone


class Planted(NamedTuple):
    """Blocks with noise, the tensor without it, and the tensor's factors."""

    data: CoupledDataset
    signal: np.ndarray
    factors: tuple[np.ndarray, ...]


def planted_runs(
    seed: int,
    shape: tuple[int, int, int] = (40, 50, 25),
    rank: int = 3,
    noise: tuple[float, float] = (0.2, 0.2),
    kind: str = "positive",
) -> Planted:
    """Return runs of 60 to 100% of the length, whose profiles have cosines of 0.4.

    The scores are "positive" or "signed". With "nonnegative" all factors are, and the
    profiles are peaks that shift together.
    """
    rng, (n_samples, length, n_channels) = np.random.default_rng(seed), shape
    size = n_samples, rank
    scores = rng.normal(size=size) if kind == "signed" else rng.uniform(0.2, 1.2, size)
    channels, traits = (rng.normal(size=(n, rank)) for n in (n_channels, 10))
    common = np.linalg.cholesky(0.4 + 0.6 * np.eye(rank)).T
    profiles = np.full((n_samples, length, rank), np.nan)
    for own, count in zip(
        profiles, rng.integers(0.6 * length, length + 1, n_samples), strict=True
    ):
        own[:count] = np.linalg.qr(rng.normal(size=(count, rank)))[0] @ common
        if kind == "nonnegative":
            peaks = length * (np.linspace(0.12, 0.4, rank) + rng.uniform(0, 0.1))
            own[:count] = np.exp(
                -(((np.arange(count)[:, None] - peaks) / (0.05 * length)) ** 2)
            )
    channels = channels**2 if kind == "nonnegative" else channels
    signals = np.einsum("kr,kjr,ir->kji", scores, profiles, channels), scores @ traits.T
    signals = [each / np.sqrt(np.nanmean(each**2)) for each in signals]
    data = CoupledDataset(
        dict(zip(RUN_MODES, map(rng.normal, signals, noise), strict=True)),
        modes=RUN_MODES,
    )
    return Planted(data, signals[0], (scores, profiles, channels))


def wide_cohort() -> tuple[Blocks, Blocks]:
    """Return 200 samples of rank 10 and noise 0.5, a third of which lack a matrix."""
    rng = np.random.default_rng(0)
    scores, *loadings = (rng.normal(size=(n, 10)) for n in (200, 4000, 5000, 60, 5))
    signals = {
        "first": scores @ loadings[0].T,
        "second": scores @ loadings[1].T,
        "tensor": np.einsum("ir,jr,kr->ijk", scores, *loadings[2:]),
    }
    blocks = {name: rng.normal(x / x.std(), 0.5) for name, x in signals.items()}
    hidden = {name: np.full(block.shape, np.nan) for name, block in blocks.items()}
    for name, lacking in ("first", slice(33)), ("second", slice(33, 67)):
        hidden[name][lacking], blocks[name][lacking] = blocks[name][lacking], np.nan
    return blocks, hidden


def cells_like_citeseq(count: int) -> scipy.sparse.csr_array:
    """Return logs of Poisson counts about those of citeseq's cells, drawn at random."""
    rng, counts = np.random.default_rng(0), citeseq_genes(2000)[0]
    depths, parts = array_of("citeseq", "rna_depth")[:, None], []
    for cells in rng.integers(len(counts), size=(10, count // 10)):
        logs = np.log1p(1e4 * rng.poisson(counts[cells]) / depths[cells])
        parts.append(scipy.sparse.csr_array(logs))
    return scipy.sparse.vstack(parts, format="csr")


def table_of_ratings(size: int) -> dict[str, Any]:
    """Return weighted ratings, whose labels are text and grow with the rows."""
    rng = np.random.default_rng(0)
    return {
        "user": [f"user-{n}" for n in rng.integers(size // 10, size=size)],
        "item": [f"item {n}" for n in rng.integers(size // 50, size=size)],
        "stars": rng.random(size),
        "trust": rng.random(size),
    }


def chromatograms(
    seed: int, n_runs: int, gap: float, noise: float = 0.005
) -> tuple[np.ndarray, np.ndarray]:
    """Return runs x 100 times x 40 channels, and each run's three true profiles.

    The peaks are `gap` standard deviations apart, and shift from run to run. Their
    spectra are similar, and their proportions nearly the same in all runs.
    """
    rng, times, channels = np.random.default_rng(seed), np.arange(100), np.arange(40)

    def bell(places: np.ndarray, centres: Any, widths: Any) -> np.ndarray:
        return np.exp(-0.5 * ((places[:, None] - centres) / widths) ** 2)

    centres, widths = rng.normal(50 + 5 * gap * np.arange(-1, 2)), rng.uniform(4, 6, 3)
    shifts = rng.normal(rng.uniform(-6, 6, (n_runs, 1)), 0.5, (n_runs, 3))
    profiles = np.array([bell(times, centres + each, widths) for each in shifts])
    bands = bell(
        channels, rng.normal(rng.permutation([8, 20, 32]), 2), rng.uniform(3, 6, 3)
    )
    spectra = 0.2 + bell(channels, 12, 10) + rng.uniform(0.3, 0.6, 3) * bands
    amounts = rng.uniform(0.6, 1.4, 3) * rng.normal(1, 0.05, (n_runs, 3))
    amounts *= rng.uniform(0.7, 1.3, (n_runs, 1))
    runs = np.einsum("kr,kjr,ir->kji", amounts, profiles, spectra)
    return rng.normal(runs, noise * runs.max()), profiles
