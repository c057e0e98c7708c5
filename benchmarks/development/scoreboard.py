"""What a change to the fit does to accuracy and time, in a few minutes.

Run it with --save before the change, and with --against after it. Each row is the
mean of some trials, with their seconds on one thread. Rows on real data need the
`benchmark` extra and $CMTF_DATA_DIR, and are skipped without them.
"""

import argparse
import itertools
import json
import re
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy.sparse import csr_array

from benchmarks.accuracy import ordered_modes
from benchmarks.accuracy.options import survivors
from benchmarks.accuracy.real_data import (
    cohort_trial,
    fill,
    rate,
    ratings_trial,
)
from benchmarks.data import planted as planted_problems
from benchmarks.data.real import COHORTS, RATINGS, SPECTRA, Unavailable, citeseq_genes
from benchmarks.paper import paper_examples, paper_tables
from benchmarks.settings import FOR_COHORTS, FOR_RATINGS
from benchmarks.tools.running import in_parallel, timed
from benchmarks.tools.tables import machine, print_table
from cmtf_sklearn import CMTF, CMTFALS
from cmtf_sklearn._model.objective.objective import Objective

Trials = list[Callable[[], Any]]


def trials(function: Callable[..., Any], *arguments: Iterable[Any]) -> Trials:
    """Return a call for each combination of the arguments."""
    return [partial(function, *each) for each in itertools.product(*arguments)]


def ratings(name: str, model: CMTF, cold: bool) -> float:
    return ratings_trial(name, partial(rate, model=model), 0, cold)


def cohort(name: str, model: CMTF, seed: int, way: str) -> float:
    return cohort_trial(name, partial(fill, model=model), seed, way)


def spectrum(name: str, rank: int) -> float:
    model = CMTF(rank, nonnegative=name == "dorrit").fit(SPECTRA[name]())
    return float(np.log10(1 - model.r2_["block0"]))


def table(number: int, rank: int, cell: int, problem: int, method: str) -> bool:
    return paper_tables.solve(number, rank, cell, problem, [method])[0][1]


def completed(share: float, seed: int) -> bool:
    return paper_examples.complete(share, seed)[1] < 0.01


def clustered(seed: int) -> float:
    return paper_examples.cluster(seed)[-1]


def missing_days(seed: int) -> float:
    return ordered_modes.errors_on_days(seed, CMTF)[-1]


def evaluations(model: CMTF, data: Any) -> int:
    """Return how often a fit evaluates its objective, with those of its start."""
    with mock.patch.object(
        Objective, "slopes", autospec=True, side_effect=Objective.slopes
    ) as slopes:
        model.fit(data)
    return slopes.call_count


def on_counts(loss: str) -> int:
    counts = citeseq_genes(800)[0]
    X = 1.0 * (counts > 0) if loss == "bernoulli" else counts
    return evaluations(CMTF(8, loss=loss, offsets="modes"), X)


def with_genres(rank: int) -> int:
    train = RATINGS["MovieLens + genres"]().split(0)[0]
    return evaluations(CMTF(rank, **FOR_RATINGS), train.dataset())


def on_cells(rank: int) -> int:
    return evaluations(
        CMTF(rank, offsets="features"), csr_array(citeseq_genes(None)[1])
    )


def real_rows() -> dict[str, Trials]:
    """Return the rows of errors and of work on real data, where lower is better."""
    raters = [CMTF(10), CMTF(10, **FOR_RATINGS), CMTF(30, **FOR_RATINGS)]
    fillers = [CMTF(5), CMTF(15), CMTF(30), CMTFALS(15), CMTF(15, **FOR_COHORTS)]
    coupled = [name for name in RATINGS if "+" in name]
    return {
        "Ratings: RMSE": trials(ratings, RATINGS, raters, [False]),
        "Unrated users and films: RMSE": trials(ratings, coupled, raters[:2], [True]),
        "Hidden cells: error": trials(cohort, COHORTS, fillers[:4], [0, 1], ["cells"]),
        "Hidden cells, with offsets: error": trials(
            cohort, COHORTS, fillers[4:], range(3), ["cells"]
        ),
        "Absent assays: error": trials(cohort, COHORTS, fillers, [0], ["assays"]),
        "Spectra: log10 of 1 - R2": trials(spectrum, SPECTRA, [3, 4, 5]),
        "Poisson: evaluations": trials(on_counts, ["poisson"]),
        "Negative binomial: evaluations": trials(on_counts, ["negative_binomial"]),
        "Bernoulli: evaluations": trials(on_counts, ["bernoulli"]),
        "Ratings with genres: evaluations": trials(with_genres, [10, 30]),
        "Sparse cells: evaluations": trials(on_cells, [25]),
    }


def planted_rows() -> dict[str, Trials]:
    """Return the rows on planted problems: shares of successes, or errors."""
    cells, both = range(len(paper_tables.CELLS)), ["CMTF", "CMTFALS"]
    visits = partial(ordered_modes.error_on_visits, CMTF(3, smooth="day"))
    return {
        "Table 1, rank 4": trials(table, [1], [4], cells, range(6), both),
        "Table 2, rank 4": trials(table, [2], [4], cells, range(10), both),
        "Example 1: adjusted Rand index": trials(clustered, range(10)),
        "Example 2, 90 to 98% missing": trials(completed, [0.9, 0.98], range(8)),
        "The planted rank survives": trials(
            survivors, range(24), [CMTF, CMTFALS], [0, 0.3]
        ),
        "The same, under other losses": trials(
            planted_problems.counts_and_flags,
            range(3),
            ["poisson", "bernoulli", "huber"],
        ),
        "Tiny exact data": trials(planted_problems.tiny_and_exact, range(18)),
        "Exact data, spare components": trials(
            planted_problems.exact_with_spare_components, range(8)
        ),
        "Unequal blocks": trials(planted_problems.unequal_blocks, range(10)),
        "Unshared components": trials(planted_problems.unshared_components, range(10)),
        "Correlated factors": trials(planted_problems.correlated_factors, range(10)),
        "Thin tensor": trials(planted_problems.thin_tensor, range(2), [1, 0.01, 100]),
        "Nothing grows in a hole": trials(
            planted_problems.nothing_grows_in_a_hole, range(8)
        ),
        "Large, at its rank": trials(planted_problems.large, range(2), [10]),
        "Large, at twice its rank": trials(planted_problems.large, range(2), [20]),
        "Smooth courses: error": trials(visits, range(4), [True]),
        "Weekly sums: error": trials(missing_days, range(4)),
        "Absent counts and flags: error": trials(
            planted_problems.absent_block, range(2), ["poisson", "bernoulli"]
        ),
    }


def attempt(trial: Callable[[], Any]) -> tuple[float, float]:
    """Return a trial's seconds and result, or NaN if its data is not there."""
    try:
        with warnings.catch_warnings(action="ignore"):
            seconds, result = timed(trial)
    except Unavailable:
        return 0.0, np.nan
    return seconds, float(result)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="?", default="", help="a pattern for their names")
    parser.add_argument("--quick", action="store_true", help="one trial in each row")
    parser.add_argument("--save", type=Path, help="write the results to this file")
    parser.add_argument("--against", type=Path, help="show that file's beside them")
    options = parser.parse_args()
    rows = {
        name: each[: 1 if options.quick else None]
        for name, each in (real_rows() | planted_rows()).items()
        if re.search(options.rows, name)
    }
    outcomes = iter(in_parallel(attempt, [(t,) for own in rows.values() for t in own]))
    results = {name: [next(outcomes) for _ in own] for name, own in rows.items()}
    if options.save:
        options.save.write_text(json.dumps(results))
    runs = {"Now": results}
    if options.against:
        runs["Before"] = json.loads(options.against.read_text())

    def cell(outcomes: list[tuple[float, float]]) -> str:
        seconds, values = np.transpose(outcomes)
        return f"{values.mean():.4f} ({seconds.sum():.1f} s)".replace("nan", "skipped")

    print_table(
        machine(),
        ["Measure", "Trials", *runs],
        ([n, len(rows[n]), *(cell(run[n]) for run in runs.values())] for n in rows),
    )


if __name__ == "__main__":
    main()
