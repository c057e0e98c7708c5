"""`CMTFImputer` on real cohorts, for each kind of hole, beside baselines and peers.

It needs the data in $CMTF_DATA_DIR, and for MOFA the `benchmark` extra. Errors are as
in real_data.py, where the means score 1.
"""

import itertools
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.impute import KNNImputer
from sklearn.model_selection import GroupKFold

from benchmarks.data.real import (
    COHORTS,
    VISITS,
    Blocks,
    Unavailable,
    array_of,
    cohort_error,
    labelled_cohort,
    labels_of,
    split_cohort,
)
from benchmarks.peers import holes as hole_peers
from benchmarks.tools.running import in_parallel, main
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CMTFImputer, CoupledDataset

N_SPLITS = 3
Days = dict[str, np.ndarray]


def components(shown: Blocks, days: Days) -> Blocks:
    data = CoupledDataset(shown)
    return CMTF(30).fit(data).impute(data).blocks


def ours(name: str, way: str, seed: int, rank: int = 30) -> list[float]:
    """Return the error, the coverage of 90% intervals, and the held-out estimate."""
    blocks, days = labelled_cohort(name)
    shown, hidden = split_cohort(blocks, way, seed)
    data = CoupledDataset(shown, labels=days)
    with warnings.catch_warnings(action="ignore"):
        imputer = CMTFImputer(rank, random_state=seed).fit(data)
    filled, deviations = (
        imputer.transform(data).blocks,
        imputer.transform_std(data).blocks,
    )
    known = {
        n: ~np.isnan(truth) for n, truth in hidden.items() if np.isfinite(truth).any()
    }
    inside = [
        (abs(filled[n] - hidden[n]) <= 1.645 * deviations[n])[k]
        for n, k in known.items()
    ]
    expected = np.sqrt(np.mean([imputer.holdout_errors_[name] ** 2 for name in known]))
    return [cohort_error(filled, hidden), np.concatenate(inside).mean(), expected]


def theirs(method: Callable[..., Blocks], name: str, way: str, seed: int) -> float:
    blocks, days = labelled_cohort(name)
    shown, hidden = split_cohort(blocks, way, seed)
    try:
        with warnings.catch_warnings(action="ignore"):
            return cohort_error(method(shown, days), hidden)
    except Unavailable:
        return np.nan


def without_days(method: Callable[..., Blocks], shown: Blocks, days: Days) -> Blocks:
    return method(shown)


def compare(way: str, names: Sequence[str], quick: bool, **baseline: Any) -> None:
    names, seeds = (names[:1], range(1)) if quick else (names, range(N_SPLITS))
    others = {
        "KNNImputer": hole_peers.knn,
        "IterativeImputer": hole_peers.iterative,
        "MOFA, rank 15": partial(hole_peers.mofa, rank=15),
    }
    methods = baseline | {"CMTF(30).impute": components}
    methods |= {name: partial(without_days, each) for name, each in others.items()}

    def means(function: Callable[..., Any]) -> np.ndarray:
        found = in_parallel(function, [(n, way, seed) for n in names for seed in seeds])
        return np.reshape(found, (len(names), len(seeds), -1)).mean(axis=1).T

    labels = "CMTFImputer", "Its coverage", "Its holdout_errors_"
    rows = dict(zip(labels, means(partial(ours, rank=3 if quick else 30)), strict=True))
    for label, method in baseline.items() if quick else methods.items():
        rows[label] = means(partial(theirs, method))[0]
    print_table(
        f"Hidden {way}; mean of {len(seeds)} splits",
        ["Method", *names],
        ([k, *(f"{v:.3f}".replace("nan", "") for v in row)] for k, row in rows.items()),
    )


def visits(quick: bool) -> None:
    for way in "visits", "last visits":
        compare(way, list(VISITS), quick, Kriging=hole_peers.kriging)


def fibres(quick: bool) -> None:
    for axis, way in enumerate(["first-mode fibres", "second-mode fibres"], 1):
        kriging = partial(hole_peers.kriging, axis=axis)
        compare(way, ["COVID", "hiv_serology"], quick, Kriging=kriging)


def cells(quick: bool) -> None:
    compare("cells", list(COHORTS), quick, Kriging=hole_peers.kriging)


def assays(quick: bool) -> None:
    compare(
        "assays", list(COHORTS), quick, Ridge=partial(without_days, hole_peers.ridge)
    )


def by_subject(case: str, with_groups: bool, seed: int, rank: int) -> list[float]:
    """Return on vac18 our error, KNNImputer's, our coverage and our own estimate."""
    X, subjects = array_of("vac18", "gene"), labels_of("vac18", "subject")
    draws = np.random.default_rng(seed).random(X.shape)
    if case == "A subject's samples lack the same genes":
        draws = draws[np.unique(subjects, return_inverse=True)[1]]
    train = test = np.arange(len(X))
    if case == "New subjects":
        train, test = list(GroupKFold(N_SPLITS).split(X, groups=subjects))[seed]
    shown, hidden = np.where(draws < 0.2, np.nan, X), draws[test] < 0.2
    with warnings.catch_warnings(action="ignore"):
        imputer = CMTFImputer(rank, random_state=seed)
        imputer.fit(shown[train], groups=subjects[train] if with_groups else None)
    peer = KNNImputer(keep_empty_features=True).fit(shown[train])
    fills = imputer.transform(shown[test]), peer.transform(shown[test])
    errors, of_peer, of_means = (
        (each - X[test])[hidden] for each in (*fills, np.nanmean(shown[train], axis=0))
    )
    return [
        *(
            np.linalg.norm(each) / np.linalg.norm(of_means)
            for each in (errors, of_peer)
        ),
        np.mean(abs(errors) <= 1.645 * imputer.transform_std(shown[test])[hidden]),
        imputer.holdout_errors_["block0"],
    ]


def subjects(quick: bool) -> None:
    array_of("vac18", "gene")  # to skip at once without the data
    cases = "Cells at random", "A subject's samples lack the same genes", "New subjects"
    rows, rank = [], 3 if quick else 30
    for case, with_groups in itertools.product(
        cases[: 1 if quick else 3], (True, False)
    ):
        found = np.array(
            in_parallel(
                by_subject, [(case, with_groups, s, rank) for s in range(N_SPLITS)]
            )
        )
        figures = *found.mean(axis=0), found[:, 2].min()
        rows.append([case, with_groups, *(f"{each:.3f}" for each in figures)])
    header = ["Error", "KNNImputer's", "Coverage", "holdout_errors_", "Least coverage"]
    print_table("vac18, by subject", ["Holes", "groups", *header], rows)


if __name__ == "__main__":
    main(__doc__, visits, fibres, cells, assays, subjects)
