"""The time of the fits that users run, on real data and beside the peers.

Every method is timed alike: from arrays in memory until its fit returns, as the
median of three calls after a first that is not counted. A call of over ten seconds
is not repeated. It needs the `benchmark` extra, and the data in $CMTF_DATA_DIR. What
is not there is skipped, with the reason.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.data.generated import wide_cohort
from benchmarks.data.real import (
    COHORTS,
    RATINGS,
    SPECTRA,
    Unavailable,
    citeseq,
    cohort,
    cohort_error,
    split_cohort,
)
from benchmarks.peers import holes as hole_peers
from benchmarks.peers import ratings as rating_peers
from benchmarks.peers.tensors import tensorly_spectra
from benchmarks.settings import FOR_COHORTS, FOR_RATINGS
from benchmarks.tools.running import main, timed
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn._blocks import kernels_scipy, sparse

#: A call to time, and what gives the error of its result.
Entrant = tuple[Callable[[], Any], Callable[[Any], float]]


def race(entrants: list[Entrant], quick: bool) -> list[str]:
    """Return each one's seconds and error. The first is the peer."""
    calls, measures = zip(*entrants, strict=True)
    with warnings.catch_warnings(action="ignore"):
        runs = [[timed(call)] for call in calls]
        for _ in range(1 if quick else 3):  # in turn, so that a drift meets all alike
            for call, own in zip(calls, runs, strict=True):
                own += [timed(call)] if own[0][0] < 10 else []
        errors = [error(own[0][1]) for error, own in zip(measures, runs, strict=True)]
    times = [np.median([time for time, _ in own[1:] or own]) for own in runs]
    gains = ["", *(f"{times[0] / time:.3g}x, " for time in times[1:])]
    return [
        f"{time:.2g} s ({gain}{error:.4g})"
        for time, gain, error in zip(times, gains, errors, strict=True)
    ]


def rows(row: Callable[..., list[str]], cases: Iterable[Any]) -> Iterator[list[Any]]:
    for name, rank in cases:
        try:
            yield [name, rank, *row(name, rank)]
        except Unavailable as reason:
            yield [name, rank, f"skipped: {reason}"]


def ratings(quick: bool) -> None:
    def row(name: str, rank: int) -> list[str]:
        train, test = RATINGS[name]().split(0)
        cells = test.users, test.films

        def rmse(predicted: np.ndarray) -> float:
            return float(np.sqrt(np.mean((predicted - test.values) ** 2)))

        def error(model: CMTF) -> float:
            return rmse(model.decomposition_.predict_entries("ratings", cells))

        def fit(**settings: str) -> CMTF:
            return CMTF(rank, **settings).fit(train.dataset())

        def without_numba() -> CMTF:
            with mock.patch.object(sparse, "_fastest_kernels", lambda: kernels_scipy):
                return fit()

        peer = partial(rating_peers.fit_cmfrec, train, rank, 15.0)
        with warnings.catch_warnings(action="ignore"):
            fit()  # or Numba's compilation could pass for a long call
        ours = fit, partial(fit, **FOR_RATINGS), without_numba
        entrants = [(peer, lambda model: rmse(model.predict(*cells)))]
        return race(entrants + [(each, error) for each in ours], quick)

    names = "FilmTrust", "MovieLens", "MovieLens + genres"
    cases = [(name, rank) for name in names for rank in (10, 30)]
    print_table(
        "Ratings: seconds (speed-up, held-out RMSE)",
        ["Data", "Rank", "cmfrec", "CMTF", "With offsets", "Without Numba"],
        rows(row, [(names[0], 2)] if quick else cases),
    )


def cohorts(quick: bool) -> None:
    def row(name: str, rank: int) -> list[str]:
        if name == "generated":
            shown, hidden = wide_cohort()
        else:
            blocks = citeseq(2000) if name == "citeseq" else cohort(name)
            shown, hidden = split_cohort(blocks, "cells", 0)

        def fit(**settings: str) -> CMTF:
            return CMTF(rank, **settings).fit(CoupledDataset(shown))

        def error(model: CMTF) -> float:
            return cohort_error(model.impute(CoupledDataset(shown)).blocks, hidden)

        peer = (
            partial(hole_peers.mofa, shown, rank),
            partial(cohort_error, held_out=hidden),
        )
        return race([peer, (fit, error), (partial(fit, **FOR_COHORTS), error)], quick)

    cases = [(name, rank) for name in (*COHORTS, "generated") for rank in (15, 30)]
    cases.append(("citeseq", 15))
    print_table(
        "Cohorts: seconds (speed-up, error on hidden cells)",
        ["Data", "Rank", "MOFA", "CMTF", "With offsets"],
        rows(row, [("mrsa", 2)] if quick else cases),
    )


def unexplained(blocks: Iterable[np.ndarray], models: Iterable[np.ndarray]) -> float:
    """Return the squared error, in % of the sum of squares."""
    pairs = list(zip(blocks, models, strict=True))
    error = sum(np.nansum((block - model) ** 2) for block, model in pairs)
    return float(100 * error / sum(np.nansum(block**2) for block, _ in pairs))


def reconstruction(model: CMTF) -> Iterator[np.ndarray]:
    return map(model.decomposition_.reconstruct, model.weights_)


def spectra(quick: bool) -> None:
    def row(name: str, rank: int) -> list[str]:
        tensor, nonnegative = SPECTRA[name](), name == "dorrit"
        peer = partial(tensorly_spectra, tensor, rank, nonnegative)

        def error(model: CMTF) -> float:
            return unexplained([tensor], reconstruction(model))

        models = (CMTF(rank, alpha=a, nonnegative=nonnegative) for a in (0, "auto"))
        entrants = [(peer, lambda cp: unexplained([tensor], [cp.to_tensor()]))]
        return race(entrants + [(partial(m.fit, tensor), error) for m in models], quick)

    cases = [
        ("amino", 3),
        ("dorrit", 4),
        ("dorrit, raw", 5),
        ("sugar", 4),
        ("Kinetic", 4),
    ]
    print_table(
        "Spectra, dorrit nonnegative: seconds (speed-up, squared error in %)",
        ["Data", "Rank", "TensorLy", "alpha=0", "Default"],
        rows(row, cases[: 1 if quick else None]),
    )


if __name__ == "__main__":
    main(__doc__, ratings, cohorts, spectra)
