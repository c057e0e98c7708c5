"""`CMTFImputer` on real cohorts, for each kind of hole, beside baselines and peers.

It needs the data in $CMTF_DATA_DIR, and for MOFA the `benchmark` extra. Errors are as
in real_data.py, where the means score 1.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from benchmarks.data.real import (
    COHORTS,
    VISITS,
    Blocks,
    Unavailable,
    cohort_error,
    labelled_cohort,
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


if __name__ == "__main__":
    main(__doc__, visits, fibres, cells, assays)
