"""The time and memory of a sparse tensor with up to 5 million entries."""

import resource
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.tools.running import in_a_process, main, timed
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset, CoupledFactors, SparseBlock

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
        return in_a_process(fit_from_file, path, estimator, with_numba)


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


if __name__ == "__main__":
    main(__doc__, fit)
