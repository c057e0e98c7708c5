"""Sparse blocks at scale, beside pyttb and pygenten where those are installed."""

import importlib.util
import multiprocessing
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.tools.running import main, median_seconds, peak_bytes, timed
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset, CoupledFactors, SparseBlock
from cmtf_sklearn._blocks import kernels_scipy
from cmtf_sklearn._blocks.losses import SQUARED
from cmtf_sklearn._blocks.sparse import EntriesBlock

RANK, NOISE, N_HELD_OUT, N_SIDE = 10, 0.1, 100_000, 30
SHAPE, N_ENTRIES = (100_000, 20_000, 50), 5_000_000
MODES = {"ratings": ("user", "item", "context"), "side": ("user", "trait")}


def generate(shrink: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Return a problem with `shrink` times fewer users, items and entries."""
    rng = np.random.default_rng(seed)
    shape = (SHAPE[0] // shrink, SHAPE[1] // shrink, SHAPE[2])
    sizes = zip((*MODES["ratings"], "trait"), (*shape, N_SIDE), strict=True)
    truth = CoupledFactors(
        {mode: rng.standard_normal((n, RANK)) for mode, n in sizes}, MODES
    )
    cells = rng.choice(
        np.prod(shape), (N_ENTRIES + N_HELD_OUT) // shrink, replace=False
    )
    coords = np.array(np.unravel_index(cells, shape), np.int32)
    values, side = truth.predict_entries("ratings", coords), truth.reconstruct("side")
    sigma = NOISE * values.std()
    values += sigma * rng.standard_normal(len(values))
    side += NOISE * side.std() * rng.standard_normal(side.shape)
    train, test = slice(N_ENTRIES // shrink), slice(N_ENTRIES // shrink, None)
    return {
        "shape": np.array(shape),
        "coords": coords[:, train],
        "values": values[train],
        "side": side,
        "test_coords": coords[:, test],
        "test_values": values[test],
        "sigma": np.array(sigma),
    }


def peak_resident_bytes() -> int:
    """Return this process's peak. Linux's getrusage would count its parent's too."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def fit_from_file(path: Path, estimator: type, with_numba: bool) -> dict[str, float]:
    """Load, fit and predict. It runs in a new process, so that the peak is its own."""
    if not with_numba:
        sys.modules["numba"] = None  # makes its import fail
    idle, saved = peak_resident_bytes(), np.load(path)
    ratings = SparseBlock(
        saved["coords"], saved["values"], saved["shape"], absent="missing"
    )
    data = CoupledDataset({"ratings": ratings, "side": saved["side"]}, modes=MODES)
    seconds, model = timed(partial(estimator(RANK).fit, data))
    errors = (
        model.decomposition_.predict_entries("ratings", saved["test_coords"])
        - saved["test_values"]
    )
    return {
        "seconds": seconds,
        "iterations": model.n_iter_,
        "peak": peak_resident_bytes(),
        "added": peak_resident_bytes() - idle,
        "error": np.sqrt(np.mean(errors**2)) / saved["sigma"],
    }


def fit_in_a_process(shrink: int, estimator: type, with_numba: bool) -> Any:
    with TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "problem.npz"), **generate(shrink))
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(fit_from_file, path, estimator, with_numba).result()


def fit(quick: bool) -> None:
    def row(shrink: int, estimator: type, with_numba: bool) -> list[Any]:
        run = fit_in_a_process(shrink, estimator, with_numba)
        return [
            f"{N_ENTRIES // shrink:,}",
            estimator.__name__,
            "Numba" if with_numba else "SciPy",
            f"{run['seconds']:.1f}",
            run["iterations"],
            f"{run['peak'] / 1e9:.2f}",
            f"{run['added'] / 1e9:.2f}",
            f"{run['error']:.2f}",
        ]

    ways = (CMTF, True), (CMTF, False), (CMTFALS, True)
    print_table(
        f"A whole fit at rank {RANK}; users and items grow with the entries",
        [
            "Entries",
            "Estimator",
            "Kernel",
            "Seconds",
            "Iterations",
            "Peak GB",
            "GB above imports",
            "Held-out error / noise",
        ],
        (
            row(shrink, *way)
            for way in ways
            for shrink in ((100,) if quick else (10, 1))
        ),
    )


def pyttb_products(problem: dict[str, np.ndarray], factors: list[np.ndarray]) -> float:
    import pyttb

    tensor = pyttb.sptensor(
        problem["coords"].T.astype(int),
        problem["values"][:, None],
        tuple(problem["shape"]),
    )
    return median_seconds(
        lambda: [tensor.mttkrp(factors, axis) for axis in range(3)], repeats=3
    )[0]


def pygenten_sweep(problem: dict[str, np.ndarray], factors: list[np.ndarray]) -> float:
    import pygenten
    import pyttb

    tensor = pyttb.sptensor(
        problem["coords"].T.astype(int),
        problem["values"][:, None],
        tuple(problem["shape"]),
    )
    tensor.subs = np.ascontiguousarray(tensor.subs)  # pygenten fails on any other
    # The difference of two runs leaves out the set-up.
    runs = [
        partial(pygenten.cp_als, tensor, rank=RANK, maxiters=n, tol=0, printitn=0)
        for n in (2, 6)
    ]
    short, long = median_seconds(*runs, repeats=3)
    return (long - short) / 4


def gradient(quick: bool) -> None:
    problem = generate(100 if quick else 1)
    shape = problem["shape"].tolist()
    factors = [np.random.default_rng(n).standard_normal((n, RANK)) for n in shape]
    block = EntriesBlock(problem["coords"], problem["values"], shape)
    # Each is called back to back, as in a fit. Right after a long single-threaded
    # call, the second thread starts late and the Numba kernel is up to half slower.
    (numba,) = median_seconds(partial(block.loss_and_gradients, factors, SQUARED))
    (scipy,) = median_seconds(
        partial(kernels_scipy.products, block._coords, block._values, factors, True)
    )
    seconds = {"Loss and gradient, Numba": numba, "Loss and gradient, SciPy": scipy}
    peers = {
        "pyttb": ("three MTTKRPs", pyttb_products),
        "pygenten": ("one CP-ALS sweep", pygenten_sweep),
    }
    for package, (work, measure) in peers.items():
        if importlib.util.find_spec(package):
            with warnings.catch_warnings(action="ignore"):
                seconds[f"{package}, {work}"] = measure(problem, factors)
        else:
            print(f"Left out: `pip install {package}` to compare with it.")
    reference = seconds.get("pyttb, three MTTKRPs")
    print_table(
        f"One pass over {block.n_observed:,} entries at rank {RANK}",
        ["Work", "Seconds", "Speed-up over pyttb"],
        [
            [work, f"{time:.3f}", f"{reference / time:.1f}x" if reference else ""]
            for work, time in seconds.items()
        ],
    )


def scaling(quick: bool) -> None:
    problem = generate(100 if quick else 1)
    shape, coords, values = (
        problem["shape"].tolist(),
        problem["coords"],
        problem["values"],
    )
    side = problem["side"]

    def cost(count: int) -> np.ndarray:
        ratings = SparseBlock(
            coords[:, :count], values[:count], shape, absent="missing"
        )
        data = CoupledDataset({"ratings": ratings, "side": side}, modes=MODES)
        capped = partial(CMTF(RANK, max_iter=20).fit, data)
        with warnings.catch_warnings(action="ignore"):  # it is not meant to converge
            return np.array([timed(capped)[0], peak_bytes(capped)])

    ratios = cost(len(values)) / cost(len(values) // 10)
    title = "Ten times the entries in the same shape: the start and 20 iterations"
    print_table(title, ["Time", "Memory"], [[f"{ratio:.1f}x" for ratio in ratios]])


if __name__ == "__main__":
    main(__doc__, fit, gradient, scaling)
