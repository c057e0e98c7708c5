"""Held-out error on real ratings and cohorts, beside baselines and other packages.

It needs the `benchmark` extra, and the data in $CMTF_DATA_DIR. What is not there
is skipped, with the reason.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.data.real import (
    COHORTS,
    RATINGS,
    Blocks,
    Ratings,
    Unavailable,
    cohort,
    cohort_error,
    movielens,
    split_cohort,
)
from benchmarks.peers import holes as hole_peers
from benchmarks.peers import ratings as rating_peers
from benchmarks.settings import FOR_COHORTS, FOR_RATINGS
from benchmarks.tools.running import in_parallel, main
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset, CoupledFactors

N_SPLITS = {"ratings": 3, "cohorts": 5}

Methods = Mapping[str, Callable[..., Any]]


def rate(train: Ratings, test: Ratings, model: Any) -> np.ndarray:
    fitted = model.fit(train.dataset()).decomposition_
    return fitted.predict_entries("ratings", (test.users, test.films))


def fill(shown: Blocks, model: Any) -> Blocks:
    data = CoupledDataset(shown)
    return model.fit(data).impute(data).blocks


def ratings_trial(
    name: str, method: Callable[..., np.ndarray], seed: int, cold: bool = False
) -> float:
    ratings = RATINGS[name]()
    train, test = ratings.split_cold(seed) if cold else ratings.split(seed)
    return float(np.sqrt(np.mean((method(train, test) - test.values) ** 2)))


def cohort_trial(
    name: str, method: Callable[..., Blocks], seed: int, way: str
) -> float:
    shown, held_out = split_cohort(cohort(name), way, seed)
    return cohort_error(method(shown), held_out)


def attempt(trial: Callable[..., float], *case: Any) -> Any:
    """Return a trial's error, or why it was skipped."""
    try:
        with warnings.catch_warnings(action="ignore"):  # users with no rating, say
            return trial(*case)
    except Unavailable as reason:
        return f"skipped: {reason}"


def compare(
    title: str,
    trial: Callable[..., float],
    sets: Sequence[str],
    methods: Methods,
    n_splits: int,
) -> None:
    """Print each method's mean error on each set, with that of its worst split."""

    def rows() -> Iterator[list[str]]:
        for label, method in methods.items():
            cases = [(trial, s, method, seed) for s in sets for seed in range(n_splits)]
            results = iter(in_parallel(attempt, cases))
            cells = [[next(results) for _ in range(n_splits)] for _ in sets]
            yield [label, *map(summary, cells)]

    print_table(
        f"{title}; mean (worst) of {n_splits} splits", ["Method", *sets], rows()
    )


def summary(results: list[Any]) -> str:
    if isinstance(results[0], str):
        return results[0]
    return f"{np.mean(results):.3f} ({max(results):.3f})"


def compare_ratings(title: str, methods: Methods, cold: bool, quick: bool) -> None:
    compare(
        title,
        partial(ratings_trial, cold=cold),
        list(RATINGS)[: 2 if quick else None],
        {"User and film biases": rating_peers.biases, **methods},
        1 if quick else N_SPLITS["ratings"],
    )


def our_methods(rank: int) -> Methods:
    return {
        f"CMTF({rank})": partial(rate, model=CMTF(rank)),
        f"CMTF({rank}), with offsets": partial(rate, model=CMTF(rank, **FOR_RATINGS)),
    }


def ratings(quick: bool) -> None:
    ranks = [2] if quick else [10, 30]
    methods: dict[str, Callable[..., Any]] = {}
    for rank in ranks:
        methods |= our_methods(rank)
    for rank in ranks:
        methods[f"cmfrec, rank {rank}"] = partial(rating_peers.cmfrec, rank=rank)
    methods[f"myFM, rank {ranks[0]}"] = partial(rating_peers.myfm, rank=ranks[0])
    compare_ratings("RMSE of raw ratings, a fifth hidden", methods, False, quick)


def cold_start(quick: bool) -> None:
    rank = 2 if quick else 10
    methods = {
        **our_methods(rank),
        f"myFM, rank {rank}": partial(rating_peers.myfm, rank=rank),
    }
    title = "RMSE for FilmTrust's users and MovieLens's films that have no rating"
    compare_ratings(title, methods, True, quick)


def _raised(shift: float, is_part: bool, seed: int) -> tuple[Ratings, Ratings]:
    """Split MovieLens with every rating raised, but no higher than five."""
    ratings = RATINGS["MovieLens"]()
    if is_part:
        ratings = ratings.select(ratings.users % 3 == seed)
        ratings = ratings.select(np.bincount(ratings.films)[ratings.films] >= 15)
    return replace(ratings, values=np.minimum(ratings.values + shift, 5)).split(seed)


def _over_biases(shift: float, is_part: bool, options: Any, seed: int) -> float:
    train, test = _raised(shift, is_part, seed)
    with warnings.catch_warnings(action="ignore"):  # no component may survive
        ours = rate(train, test, CMTF(10, **FOR_RATINGS | options))
    errors = ours - test.values, rating_peers.biases(train, test) - test.values
    return float(np.linalg.norm(errors[0]) / np.linalg.norm(errors[1]))


def ceiling(quick: bool) -> None:
    seeds = range(1 if quick else N_SPLITS["ratings"])
    columns = {
        "All": (False, {}),
        "A dense part": (True, {}),
        "All, Huber": (False, {"loss": "huber"}),
        "All, mode_noise": (False, {"block_weights": "mode_noise"}),
    }

    def row(shift: float) -> Iterator[str]:
        yield f"{np.mean(_raised(shift, False, 0)[0].values == 5):.0%}"
        for column in columns.values():
            yield summary(
                in_parallel(_over_biases, [(shift, *column, s) for s in seeds])
            )

    print_table(
        "MovieLens raised to a ceiling: RMSE over that of the biases; mean (worst)",
        ["Fives", *columns],
        (list(row(shift)) for shift in ([3] if quick else [0, 1, 1.5, 2, 2.5, 3])),
    )


def new_labels(quick: bool) -> None:
    train, test = movielens().split(0)
    rng, (n_users, n_films) = np.random.default_rng(0), train.shape
    new_user, new_film = (rng.random(size) < 0.1 for size in train.shape)
    labels = {"user": np.arange(n_users), "film": np.arange(n_films)}
    plain = train.dataset()
    data = CoupledDataset(plain.blocks, modes=plain.modes, labels=labels)
    old = data[~new_user]._take("film", np.flatnonzero(~new_film))
    groups = new_user[test.users], new_film[test.films]

    def errors(model: CoupledFactors) -> list[str]:
        cells = {"user": test.users, "film": test.films}
        squares = (model.predict("ratings", cells) - test.values) ** 2
        return [f"{np.sqrt(squares[each].mean()):.3f}" for each in groups]

    rows = []
    for settings in {}, FOR_RATINGS:
        model = CMTF(2 if quick else 10, **settings)
        name = "With offsets" if settings else "Defaults"
        rows.append([name, "extend", *errors(model.fit(old).extend(data))])
        rows.append([name, "Refit", *errors(model.fit(data).decomposition_)])
    print_table(
        "MovieLens + genres, with a tenth of the users and films left out of the fit",
        ["Settings", "Method", "RMSE for those users", "For those films"],
        rows,
    )


def cohorts(way: str, baselines: Methods, quick: bool) -> None:
    methods = dict(baselines)
    for rank in [3] if quick else [5, 15, 30]:
        methods[f"CMTF({rank})"] = partial(fill, model=CMTF(rank))
    rank = 3 if quick else 15
    methods |= {
        f"CMTFALS({rank})": partial(fill, model=CMTFALS(rank)),
        f"CMTF({rank}), with offsets": partial(fill, model=CMTF(rank, **FOR_COHORTS)),
        f"MOFA, rank {rank}": partial(hole_peers.mofa, rank=rank),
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
    cohorts("assays", {"Ridge regression": hole_peers.ridge}, quick)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # films with no rating, say
    main(__doc__, ratings, cold_start, ceiling, new_labels, cells, assays)
