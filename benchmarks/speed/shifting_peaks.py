"""The time of PARAFAC2 on tea and on generated runs, beside TensorLy and matcouply."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.data.generated import planted_runs
from benchmarks.data.real import array_of
from benchmarks.peers.tensors import matcouply_parafac2, runs_of, tensorly_parafac2
from benchmarks.tools.running import main, timed
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF


def ours(tensor: np.ndarray, rank: int, **options: Any) -> list[np.ndarray]:
    model = CMTF(rank, varying="block0_1", **options).fit(tensor)
    return runs_of(model.decomposition_.reconstruct("block0"))


def race(title: str, tensor: np.ndarray, rank: int, quick: bool) -> None:
    def row(name: str, fit: Callable[..., Any]) -> list[str]:
        with warnings.catch_warnings(action="ignore"):
            seconds, models = timed(partial(fit, tensor, rank))
        error = np.sum((np.vstack(models) - np.vstack(runs_of(tensor))) ** 2)
        return [name, f"{seconds:.3g}", f"{1 - error / np.nansum(tensor**2):.5f}"]

    methods = {
        "CMTF": ours,
        "TensorLy": tensorly_parafac2,
        "CMTF, nonnegative": partial(ours, nonnegative=True),
        "matcouply, nonnegative": matcouply_parafac2,
    }
    chosen = list(methods.items())[: 1 if quick else None]
    print_table(title, ["Method", "Seconds", "R2"], (row(*each) for each in chosen))


def tea(quick: bool) -> None:
    race("tea at rank 3", array_of("tea", "absorbance"), 3, quick)


def generated(quick: bool) -> None:
    def tensor(n_samples: int) -> np.ndarray:
        problem = planted_runs(0, (n_samples, 125, 80), 5, kind="nonnegative")
        return problem.data.blocks["runs"]

    count = 10 if quick else 200
    race(f"{count} runs of 75 to 125 x 80, at rank 5", tensor(count), 5, quick)
    few, many = (timed(partial(ours, tensor(n), 5))[0] for n in (count // 2, 5 * count))
    print(f"\nTen times the samples take {many / few:.1f} times as long.")


if __name__ == "__main__":
    main(__doc__, tea, generated)
