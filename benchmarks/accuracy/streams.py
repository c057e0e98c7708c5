"""`partial_fit` beside a new fit, and "mode_noise" beside "noise".

It needs the `benchmark` extra, and the data in $CMTF_DATA_DIR.
"""

import copy
import pickle
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.decomposition import IncrementalPCA

from benchmarks.accuracy.real_data import cohort_trial, fill, rate
from benchmarks.data.real import COHORTS, RATINGS, labelled, movielens_table
from benchmarks.settings import FOR_COHORTS, FOR_RATINGS
from benchmarks.tools.running import in_parallel, main, median_seconds, timed
from benchmarks.tools.tables import machine, print_table
from cmtf_sklearn import CMTF, CoupledDataset, CoupledFactors

BY_RATER = FOR_RATINGS | {"block_weights": "mode_noise"}
SETTINGS = {'"noise"': FOR_RATINGS, '"mode_noise"': BY_RATER}


def in_order(seed: int | None, quick: bool) -> pd.DataFrame:
    """Return MovieLens in the order of time, or with a seed in a random one."""
    table = movielens_table().rename(columns={"userId": "user", "movieId": "film"})
    table = table[table.user < 100] if quick else table
    if seed is None:
        return table.sort_values("timestamp", kind="stable")
    return table.sample(frac=1, random_state=seed)


def dataset(table: pd.DataFrame) -> CoupledDataset:
    return CoupledDataset.from_frames(
        {"ratings": table},
        modes={"ratings": ("user", "film")},
        values={"ratings": "rating"},
        sparse="missing",
    )


def cut(table: pd.DataFrame, count: int) -> list[pd.DataFrame]:
    return [table.iloc[rows] for rows in np.array_split(np.arange(len(table)), count)]


def rmse(model: CoupledFactors, test: pd.DataFrame) -> float:
    """Return that of all ratings. An unknown label has the mean row, and no offset."""
    constant, *offsets = model.offsets["ratings"]
    products, predictions = model.weights["ratings"], constant.item()
    for mode, offset in zip(("user", "film"), offsets, strict=True):
        found = pd.Index(model.labels[mode]).get_indexer(test[mode])
        rows = np.vstack([model.factors[mode], model.factors[mode].mean(axis=0)])
        products = products * rows[found]
        predictions = predictions + np.append(offset, 0)[found]
    return float(
        np.sqrt(np.mean((predictions + products.sum(axis=1) - test.rating) ** 2))
    )


def follow(settings: dict[str, Any], seed: int | None, quick: bool) -> list[float]:
    """Return the errors of the first fit, `extend`, ten calls and a new fit."""
    *first, stream, test = cut(in_order(seed, quick), 5)
    model = CMTF(10, **settings).fit(dataset(pd.concat(first)))
    with warnings.catch_warnings(action="ignore"):  # it ignores most of the ratings
        found = [model.decomposition_, model.extend(dataset(stream))]
    model = pickle.loads(pickle.dumps(model))
    for batch in cut(stream, 10):
        model.partial_fit(dataset(batch))
    found.append(model.decomposition_)
    found.append(model.fit(dataset(pd.concat([*first, stream]))).decomposition_)
    return [rmse(each, test) for each in found]


def ten_calls(quick: bool) -> None:
    orders = {"Time": None} | {
        f"Random {seed}": seed for seed in range(0 if quick else 2)
    }
    cases = [(order, name) for order in orders for name in SETTINGS]
    errors = in_parallel(follow, [(SETTINGS[n], orders[o], quick) for o, n in cases])
    print_table(
        "MovieLens: 60% fitted, 20% in ten calls, and the RMSE of the last 20%",
        ["Order", "Weights", "First fit", "extend", "partial_fit", "New fit", "Gained"],
        (
            [
                *case,
                *(f"{e:.4f}" for e in own),
                f"{(own[0] - own[2]) / (own[0] - own[3]):.0%}",
            ]
            for case, own in zip(cases, errors, strict=True)
        ),
    )


def three_to_six(settings: dict[str, Any], seed: int, quick: bool) -> list[float]:
    """Return the errors for a fifth of the users, who give three more ratings."""
    table, rng = in_order(seed, quick), np.random.default_rng(seed)
    is_chosen = table.user.isin(
        rng.choice(table.user.unique(), table.user.nunique() // 5, replace=False)
    )
    nth = table.groupby("user").cumcount()
    first, test = table[~is_chosen | (nth < 3)], table[is_chosen & (nth >= 6)]
    more = table[is_chosen & (nth >= 3) & (nth < 6)]
    model = CMTF(10, **settings).fit(dataset(first))
    return [
        rmse(model.decomposition_, test),
        rmse(model.partial_fit(dataset(more)).decomposition_, test),
        rmse(model.fit(dataset(pd.concat([first, more]))).decomposition_, test),
    ]


def known_users(quick: bool) -> None:
    def rows() -> Iterator[list[str]]:
        for name, settings in SETTINGS.items():
            cases = [(settings, seed, quick) for seed in range(1 if quick else 5)]
            errors = np.array(in_parallel(three_to_six, cases))
            worst = np.max(errors[:, 1] - errors[:, 2])
            yield [
                name,
                *(f"{each:.4f}" for each in errors.mean(axis=0)),
                f"{worst:+.4f}",
            ]

    print_table(
        "MovieLens: RMSE for users who go from three ratings to six",
        ["Weights", "Before", "partial_fit", "New fit", "Worst difference"],
        rows(),
    )


def many_calls(quick: bool) -> None:
    *first, test = cut(in_order(0, quick), 10)
    seen, batches = (
        pd.concat(first[:3]),
        cut(pd.concat(first[3:]), 20 if quick else 100),
    )
    model = CMTF(10, **BY_RATER).fit(dataset(seen))

    def rows() -> Iterator[list[str]]:
        for number, batch in enumerate(batches, 1):
            model.partial_fit(dataset(batch))
            if number == 1 or number % 20 == 0:
                data = dataset(pd.concat([seen, *batches[:number]]))
                new, further = CMTF(10, **BY_RATER), dataset(test.iloc[:1000])
                fit, call = median_seconds(
                    partial(new.fit, data),
                    lambda further=further: copy.copy(model).partial_fit(further),
                    repeats=1 if quick else 3,
                )
                errors = (
                    f"{rmse(each.decomposition_, test):.4f}" for each in (model, new)
                )
                yield [
                    number,
                    f"{data.blocks['ratings'].nnz:,}",
                    *errors,
                    f"{1000 * call:.0f} ms",
                    f"1/{fit / call:.0f}",
                ]

    print_table(
        f"MovieLens in a random order: 30% fitted, and 60% in {len(batches)} calls. "
        + machine(),
        [
            "Calls",
            "Ratings so far",
            "RMSE",
            "Of a new fit",
            "1,000 more take",
            "Of that fit's time",
        ],
        rows(),
    )


def in_batches(name: str, rank: int, seed: int) -> list[float]:
    """Return `score` and the R2 of hidden cells, after one fit and ten batches."""
    blocks, rng = labelled(name)[0], np.random.default_rng(seed)
    X = np.hstack(list(blocks.values()))
    X = X[rng.permutation(len(X))][:, X.std(axis=0) > 0]
    train, test = np.split((X - X.mean(axis=0)) / X.std(axis=0), [len(X) * 4 // 5])
    batches, is_hidden = np.array_split(train, 10), rng.random(test.shape) < 0.2
    shown = np.where(is_hidden, np.nan, test)

    def r2(filled: np.ndarray) -> float:
        return 1 - np.sum((filled - test) ** 2) / np.sum(test[is_hidden] ** 2)

    whole, streamed = (
        CMTF(rank, offsets="features").fit(train),
        CMTF(rank, offsets="features"),
    )
    peer = IncrementalPCA(rank)
    for batch in batches:
        streamed.partial_fit(batch)
        peer.partial_fit(batch)
    filled = test.copy()
    for row, hidden in zip(filled, is_hidden, strict=True):
        seen = peer.components_[:, ~hidden].T, (row - peer.mean_)[~hidden]
        row[hidden] = (np.linalg.lstsq(*seen)[0] @ peer.components_ + peer.mean_)[
            hidden
        ]
    return [
        streamed.score(test) / whole.score(test),
        *(r2(each.impute(shown)) for each in (whole, streamed)),
        r2(filled),
        whole.n_components_,
        streamed.n_components_,
    ]


def dense_batches(quick: bool) -> None:
    def rows() -> Iterator[list[str]]:
        sets = [("digits", 10), ("digits", 20), ("citeseq", 10), ("breast_tcga", 5)]
        for name, rank in sets[-1:] if quick else sets:
            found = np.array(
                in_parallel(
                    in_batches, [(name, rank, s) for s in range(1 if quick else 4)]
                )
            )
            share, *r2, kept, streamed = found.mean(axis=0)
            yield [
                name,
                rank,
                f"{share:.1%} ({found[:, 0].min():.1%})",
                *(f"{each:.3f}" for each in r2),
                f"{kept:.1f}, {streamed:.1f}",
            ]

    print_table(
        "Standardized samples in ten batches, and held-out ones with a fifth hidden",
        [
            "Data",
            "Rank",
            "Share of one fit's score (worst)",
            "R2 of one fit",
            "Of partial_fit",
            "Of IncrementalPCA",
            "Components kept",
        ],
        rows(),
    )


def rated(name: str, seed: int) -> list[float]:
    """Return the error and the seconds under each of the `SETTINGS`."""
    (train, test), found = RATINGS[name]().split(seed), []
    rate(train, test, CMTF(1))  # the first fit loads the compiled kernels
    for settings in SETTINGS.values():
        seconds, predictions = timed(partial(rate, train, test, CMTF(10, **settings)))
        found += [np.sqrt(np.mean((predictions - test.values) ** 2)), seconds]
    return found


def noise_of_raters(quick: bool) -> None:
    def rows() -> Iterator[list[str]]:
        for name in list(RATINGS)[: 1 if quick else None]:
            found = np.array(
                in_parallel(rated, [(name, s) for s in range(1 if quick else 10)])
            )
            (plain, before, own, after), gains = (
                found.mean(axis=0),
                found[:, 0] - found[:, 2],
            )
            yield [
                name,
                f"{plain:.4f}",
                f"{own:.4f}",
                f"{gains.mean():.4f} ({gains.min():.4f})",
                f"{after / before:.2f}",
            ]

    header = ["Data", *SETTINGS, "Gain (worst)", "Ratio of the times"]
    print_table("RMSE at rank 10, a fifth hidden", header, rows())


def noise_of_cohorts(quick: bool) -> None:
    def rows() -> Iterator[list[str]]:
        for weights in "noise", "mode_noise", "feature_noise":
            method = partial(
                fill,
                model=CMTF(
                    3 if quick else 15, **FOR_COHORTS | {"block_weights": weights}
                ),
            )
            cases = [
                [(n, method, s, "cells") for s in range(1 if quick else 4)]
                for n in names
            ]
            yield [
                weights,
                *(f"{np.mean(in_parallel(cohort_trial, each)):.3f}" for each in cases),
            ]

    names = list(COHORTS)[: 1 if quick else None]
    print_table(
        "Error on hidden cells, where the means score 1", ["Weights", *names], rows()
    )


if __name__ == "__main__":
    main(
        __doc__,
        ten_calls,
        known_users,
        many_calls,
        dense_batches,
        noise_of_raters,
        noise_of_cohorts,
    )
