"""The time and memory of a sparse tensor with up to 5 million entries."""

import resource
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.data.sparse_tensor import MODES, N_ENTRIES, RANK, generate
from benchmarks.tools.running import in_a_process, main, timed
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset, SparseBlock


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

    if not quick:
        fit_in_a_process(100, CMTFALS, True)  # so that no row pays for compiling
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
