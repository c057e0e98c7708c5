"""Held-out error on real ratings and cohorts, beside baselines and other packages.

It needs the `benchmark` extra, and the data in $CMTF_DATA_DIR. What is not there
is skipped, with the reason.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from benchmarks import peers
from benchmarks.data.real import (
    COHORTS,
    RATINGS,
    Blocks,
    Ratings,
    Unavailable,
    cohort,
    cohort_error,
    split_cohort,
)
from benchmarks.tools.running import in_parallel, main, timed
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset

N_SPLITS = {"ratings": 3, "cohorts": 5}
FOR_RATINGS = {"offsets": "modes", "block_weights": "noise"}
FOR_COHORTS = {"offsets": "features", "block_weights": "feature_noise"}

Methods = Mapping[str, Callable[..., Any]]


def rate(train: Ratings, test: Ratings, model: Any) -> np.ndarray:
    fitted = model.fit(train.dataset()).decomposition_
    return fitted.predict_entries("ratings", (test.users, test.films))


def fill(shown: Blocks, model: Any) -> Blocks:
    data = CoupledDataset(shown)
    return model.fit(data).impute(data).blocks


def ratings_trial(
    name: str, method: Callable[..., np.ndarray], seed: int, cold: bool = False
) -> tuple[float, float]:
    ratings = RATINGS[name]()
    train, test = ratings.split_cold(seed) if cold else ratings.split(seed)
    seconds, predicted = timed(lambda: method(train, test))
    return float(np.sqrt(np.mean((predicted - test.values) ** 2))), seconds


def cohort_trial(
    name: str, method: Callable[..., Blocks], seed: int, way: str
) -> tuple[float, float]:
    shown, held_out = split_cohort(cohort(name), way, seed)
    seconds, predicted = timed(lambda: method(shown))
    return cohort_error(predicted, held_out), seconds


def attempt(trial: Callable[..., tuple[float, float]], *case: Any) -> Any:
    """Return a trial's error and seconds, or why it was skipped."""
    try:
        with warnings.catch_warnings(action="ignore"):  # users with no rating, say
            return trial(*case)
    except Unavailable as reason:
        return f"skipped: {reason}"


def compare(
    title: str,
    trial: Callable[..., tuple[float, float]],
    sets: Sequence[str],
    methods: Methods,
    n_splits: int,
) -> None:
    """Print each method's mean error on each set, with its mean seconds."""

    def rows() -> Iterator[list[str]]:
        for label, method in methods.items():
            cases = [(trial, s, method, seed) for s in sets for seed in range(n_splits)]
            results = iter(in_parallel(attempt, cases))
            cells = [[next(results) for _ in range(n_splits)] for _ in sets]
            yield [label, *map(summary, cells)]

    print_table(f"{title}; mean of {n_splits} splits", ["Method", *sets], rows())


def summary(results: list[Any]) -> str:
    if isinstance(results[0], str):
        return results[0]
    error, seconds = np.mean(results, axis=0)
    return f"{error:.3f} ({seconds:.1f} s)"


def compare_ratings(title: str, methods: Methods, cold: bool, quick: bool) -> None:
    compare(
        title,
        partial(ratings_trial, cold=cold),
        list(RATINGS)[: 2 if quick else None],
        {"User and film biases": peers.biases, **methods},
        1 if quick else N_SPLITS["ratings"],
    )


def rating_methods(rank: int) -> Methods:
    return {
        f"CMTF({rank})": partial(rate, model=CMTF(rank)),
        f"CMTF({rank}), offsets and noise weights": partial(
            rate, model=CMTF(rank, **FOR_RATINGS)
        ),
        f"cmfrec, rank {rank}": partial(peers.cmfrec, rank=rank),
        f"myFM, rank {rank}": partial(peers.myfm, rank=rank),
    }


def ratings(quick: bool) -> None:
    methods = {"The mean rating": peers.mean_rating}
    for rank in [2] if quick else [10, 30]:
        methods |= rating_methods(rank)
    if not quick:
        methods |= {f"CMTF({r})": partial(rate, model=CMTF(r)) for r in (5, 15)}
        methods["CMTFALS(10)"] = partial(rate, model=CMTFALS(10))
    compare_ratings("RMSE of raw ratings, a fifth hidden", methods, False, quick)


def cold_start(quick: bool) -> None:
    title = "RMSE for FilmTrust's users and MovieLens's films that have no rating"
    compare_ratings(title, rating_methods(2 if quick else 10), True, quick)


def cohorts(way: str, baselines: Methods, quick: bool) -> None:
    methods = dict(baselines)
    for rank in [3] if quick else [5, 15, 30]:
        methods[f"CMTF({rank})"] = partial(fill, model=CMTF(rank))
    rank = 3 if quick else 15
    methods |= {
        f"CMTFALS({rank})": partial(fill, model=CMTFALS(rank)),
        f"CMTF({rank}), offsets and feature noise": partial(
            fill, model=CMTF(rank, **FOR_COHORTS)
        ),
        f"MOFA, rank {rank}": partial(peers.mofa, rank=rank),
    }
    compare(
        f"Error on hidden {way}, where the means score 1",
        partial(cohort_trial, way=way),
        list(COHORTS)[: 1 if quick else None],
        methods,
        1 if quick else N_SPLITS["cohorts"],
    )


def cells(quick: bool) -> None:
    cohorts("cells", {}, quick)


def assays(quick: bool) -> None:
    cohorts("assays", {"Ridge regression": peers.ridge}, quick)


if __name__ == "__main__":
    main(__doc__, ratings, cold_start, cells, assays)
