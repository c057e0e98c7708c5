"""Time and memory on planted dense problems, beside TensorLy's coupled fit."""

import itertools
import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.model_selection import GridSearchCV

from benchmarks.peers.tensors import Arrays, tensorly_cmtf, tensorly_parafac
from benchmarks.tools.running import main, median_seconds, peak_bytes, timed
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset
from cmtf_sklearn.datasets import make_coupled

CUBE, LONG = [(200, 200, 200), (200, 100)], [(2000, 60, 50), (2000, 300)]


def problem(
    shapes: Sequence[tuple[int, ...]], rank: int, seed: int, quick: bool, **how: Any
) -> Arrays:
    if quick:
        shapes = [tuple(min(size, 40) for size in shape) for shape in shapes]
    return list(
        make_coupled(shapes, n_components=rank, random_state=seed, **how)[
            0
        ].blocks.values()
    )


def describe(blocks: Arrays) -> str:
    return " + ".join(" x ".join(map(str, block.shape)) for block in blocks)


def fit(estimator: type, blocks: Arrays, rank: int) -> Any:
    """Fit from bare arrays, so that validation is counted too."""
    return estimator(rank).fit(CoupledDataset(blocks))


def squared_error(blocks: Arrays, models: Sequence[Any]) -> float:
    return sum(
        np.nansum((b - m.to_tensor()) ** 2) for b, m in zip(blocks, models, strict=True)
    )


def race(
    label: str, peer: Callable[..., Any], problems: Sequence[Arrays], rank: int
) -> Iterator[list[str]]:
    """Yield a row for the peer and for each estimator: medians over the problems."""
    size = sum(block.nbytes for block in problems[0])
    with warnings.catch_warnings(action="ignore"):  # the peer may run out of sweeps
        theirs = [timed(partial(peer, blocks, rank)) for blocks in problems]
        memory = peak_bytes(partial(peer, problems[0], rank, sweeps=2)) / size
    errors = [
        squared_error(b, models)
        for b, (_, models) in zip(problems, theirs, strict=True)
    ]
    seconds = statistics.median(time for time, _ in theirs)
    yield [
        label,
        "TensorLy",
        f"{seconds:.3g}",
        "",
        f"{statistics.median(errors):.4g}",
        "",
        f"{memory:.2f}",
    ]
    for estimator in (CMTF, CMTFALS):
        memory = peak_bytes(partial(fit, estimator, problems[0], rank)) / size
        times, ours, gains = [], [], []
        for blocks, (peer_time, _), error in zip(problems, theirs, errors, strict=True):
            time, model = timed(partial(fit, estimator, blocks, rank))
            times.append(time)
            ours.append(
                squared_error(
                    blocks, [model.decomposition_.to_cp_tensor(b) for b in model.r2_]
                )
            )
            # A run that misses the peer's error counts as infinitely slow.
            gains.append(peer_time / time if ours[-1] <= 1.005 * error else 0)
        yield [
            "",
            estimator.__name__,
            f"{statistics.median(times):.3g}",
            f"{statistics.median(gains):.1f}x",
            f"{statistics.median(ours):.4g}",
            f"{max(np.divide(ours, errors)):.5f}",
            f"{memory:.2f}",
        ]


def print_races(title: str, races: Iterator[Iterator[list[str]]]) -> None:
    header = [
        "Problem",
        "Method",
        "Seconds",
        "Speed-up",
        "Squared error",
        "Worst error / peer's",
        "Extra memory / data",
    ]
    print_table(title, header, itertools.chain.from_iterable(races))


def coupled_race(
    shapes: Any, rank: int, count: int, quick: bool, **how: Any
) -> Iterator[list[str]]:
    problems = [
        problem(shapes, rank, seed, quick, **how)
        for seed in range(1 if quick else count)
    ]
    label = ", ".join(
        [describe(problems[0]), f"rank {rank}", *(f"{k} {v}" for k, v in how.items())]
    )
    return race(
        label, tensorly_cmtf if len(shapes) == 2 else tensorly_parafac, problems, rank
    )


def large(quick: bool) -> None:
    print_races("Large problems", (coupled_race(s, 10, 3, quick) for s in (CUBE, LONG)))


def spare(quick: bool) -> None:
    blocks, ranks = problem([(170, 140, 130), (170, 100)], 10, 0, quick), (10, 14, 20)
    times = median_seconds(*(partial(fit, CMTF, blocks, r) for r in ranks), repeats=5)
    print_table(
        f"Spare components: {describe(blocks)} of rank 10",
        ["n_components", "Seconds", "Against 10"],
        [
            [r, f"{t:.3f}", f"{t / times[0]:.2f}x"]
            for r, t in zip(ranks, times, strict=True)
        ],
    )


def other_shapes(quick: bool) -> None:
    cases: list[tuple[Any, int, dict[str, float]]] = [
        ([(100, 1000, 30), (100, 50)], 5, {}),
        ([(30, 300, 400), (30, 200)], 8, {}),
        ([(20000, 15, 10), (20000, 20)], 5, {}),
        ([(150, 150, 150), (150, 100)], 5, {"correlation": 0.8}),
    ]
    print_races(
        "Other shapes",
        (coupled_race(s, rank, 3, quick, **how) for s, rank, how in cases),
    )


def small(quick: bool) -> None:
    cases = ([(50, 30, 40), (50, 20)], 3), ([(10, 8, 6), (10, 5)], 2)
    races = (coupled_race(shapes, rank, 21, quick) for shapes, rank in cases)
    print_races("The paper's size, and a tiny one", races)


def masked(quick: bool) -> None:
    races = (
        coupled_race([(100, 100, 100)], 5, 3, quick, missing=share)
        for share in (0.3, 0.9)
    )
    print_races("One tensor with missing entries, against masked parafac", races)


def float32(quick: bool) -> None:
    def row(shapes: Any) -> list[str]:
        times = []
        for seed in range(3):
            blocks = problem(shapes, 10, seed, quick)
            both = blocks, [block.astype(np.float32) for block in blocks]
            times.append(
                median_seconds(*(partial(fit, CMTF, b, 10) for b in both), repeats=3)
            )
        double, single = np.median(times, axis=0)
        return [
            describe(blocks),
            f"{double:.3f}",
            f"{single:.3f}",
            f"{double / single:.2f}x",
        ]

    print_table(
        "CMTF by precision",
        ["Problem", "float64, s", "float32, s", "Speed-up"],
        map(row, (CUBE, LONG)),
    )


def transform(quick: bool) -> None:
    def row(missing: float) -> list[str]:
        blocks = problem(
            [(100_000, 20, 15), (100_000, 30)], 10, 0, quick, missing=missing
        )
        data = CoupledDataset(blocks)
        model = CMTF(10).fit(data[:1000])
        matrix = np.nan_to_num(
            np.hstack([block.reshape(len(data), -1) for block in blocks])
        )
        loadings = np.ones((matrix.shape[1], 10))
        ours, limit = median_seconds(
            partial(model.transform, data), partial(np.matmul, matrix, loadings)
        )
        return [
            describe(blocks),
            f"{missing:.0%}",
            f"{ours:.3f}",
            f"{ours / limit:.1f}x",
        ]

    header = ["Samples", "Missing", "Seconds", "Against one matrix product"]
    print_table("transform at rank 10", header, map(row, (0, 0.3)))


def scaling(quick: bool) -> None:
    def cost(n_samples: int, missing: float) -> np.ndarray:
        blocks = problem(
            [(n_samples, 60, 50), (n_samples, 300)], 10, 0, quick, missing=missing
        )
        data = CoupledDataset(blocks)
        # The difference of two capped fits leaves out the start.
        short, long = (
            CMTF(10, init="random", alpha=0, random_state=0, max_iter=n)
            for n in (2, 12)
        )
        with warnings.catch_warnings(action="ignore"):
            times = median_seconds(
                partial(short.fit, data), partial(long.fit, data), repeats=3
            )
        each = (times[1] - times[0]) / (long.n_iter_ - short.n_iter_)
        return np.array([each, peak_bytes(partial(fit, CMTF, blocks, 10))])

    print_table(
        "From 2,000 to 20,000 samples of 60 x 50 + 300, rank 10",
        ["Missing", "Time an iteration", "Memory"],
        (
            [f"{m:.0%}", *(f"{r:.1f}x" for r in cost(20_000, m) / cost(2000, m))]
            for m in (0, 0.3)
        ),
    )


def grid_search(quick: bool) -> None:
    data = CoupledDataset(problem([(200, 100, 100), (200, 100)], 4, 0, quick))

    def row(n_jobs: int) -> list[Any]:
        search = GridSearchCV(CMTF(), {"n_components": range(1, 7)}, n_jobs=n_jobs)
        (seconds,) = median_seconds(partial(search.fit, data), repeats=3)
        return [n_jobs, f"{seconds:.2f}", search.best_params_["n_components"]]

    title = f"6 ranks x 5 folds on {describe(list(data.blocks.values()))} of rank 4"
    print_table(
        title,
        ["n_jobs", "Seconds", "Rank found"],
        map(row, (1, 2)),
    )


if __name__ == "__main__":
    main(
        __doc__,
        large,
        spare,
        other_shapes,
        small,
        masked,
        float32,
        transform,
        scaling,
        grid_search,
    )
