"""Tables 1 and 2 of Acar, Kolda and Dunlavy (2011), with the defaults beside them."""

import itertools
import warnings

import numpy as np
from scipy.stats import ttest_rel

from benchmarks.tools.running import in_parallel, main, recovery
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CMTFALS
from cmtf_sklearn.datasets import make_coupled

RANK = 3
CELLS = list(itertools.product((0.1, 0.25, 0.35), (1, 2, 3)))  # noise, scenario
METHODS = {
    "OPT": lambda rank, truth: CMTF(rank, solver="ncg", alpha=0),
    "ALS": lambda rank, truth: CMTFALS(rank, alpha=0),
    "CMTF": lambda rank, truth: CMTF(rank),
    "CMTFALS": lambda rank, truth: CMTFALS(rank),
    "From truth": lambda rank, truth: CMTF(RANK, init=truth, alpha=0),
}

# As printed in the paper, by table and rank, in the order of CELLS: OPT's success
# rate and mean FMS, ALS's, and the p-value.
PRINTED = {
    (1, 3): [
        (100, 1.00, 100, 1.00, 0.93),
        (96.7, 0.97, 96.7, 0.97, 1.0),
        (100, 1.00, 96.7, 0.96, 0.33),
        (100, 0.99, 100, 0.99, 0.45),
        (100, 1.00, 100, 1.00, 0.02),
        (96.7, 0.96, 100, 0.99, 0.33),
        (100, 0.99, 100, 0.99, 0.58),
        (100, 1.00, 96.7, 0.97, 0.33),
        (100, 0.99, 100, 0.99, 0.36),
    ],
    (1, 4): [
        (96.7, 0.97, 3.3, 0.29, 3.3e-13),
        (100, 1.00, 6.7, 0.71, 1.6e-8),
        (96.7, 0.97, 0, 0.06, 3.8e-24),
        (100, 0.99, 6.7, 0.34, 2.6e-11),
        (100, 1.00, 16.7, 0.70, 1.8e-7),
        (100, 0.99, 10, 0.14, 7.0e-16),
        (90, 0.92, 33.3, 0.55, 1.8e-5),
        (100, 1.00, 13.3, 0.71, 1.0e-7),
        (86.7, 0.88, 36.7, 0.39, 2.9e-5),
    ],
    (2, 3): [
        (96.7, 0.96, 100, 0.99, 0.33),
        (100, 1.00, 100, 1.00, 0.91),
        (96.7, 0.96, 90, 0.90, 0.33),
        (76.7, 0.97, 73.3, 0.94, 0.33),
        (96.7, 0.97, 96.7, 0.97, 1.0),
        (83.3, 0.97, 70, 0.84, 0.04),
        (60, 0.95, 56.7, 0.95, 0.36),
        (100, 1.00, 96.7, 0.97, 0.33),
        (53.3, 0.92, 53.3, 0.92, 0.74),
    ],
    (2, 4): [
        (90, 0.96, 3.3, 0.24, 1.5e-13),
        (100, 1.00, 13.3, 0.52, 6.8e-9),
        (83.3, 0.89, 10, 0.13, 1.6e-11),
        (86.7, 0.97, 13.3, 0.40, 6.4e-9),
        (100, 1.00, 46.7, 0.72, 7.8e-5),
        (76.7, 0.90, 10, 0.23, 1.4e-8),
        (46.7, 0.87, 6.7, 0.35, 1.7e-9),
        (100, 1.00, 40, 0.62, 4.0e-6),
        (50, 0.83, 10, 0.30, 4.9e-7),
    ],
}


def solve(
    table: int, rank: int, cell: int, problem: int, methods: list[str]
) -> list[tuple[float, bool]]:
    noise, scenario = CELLS[cell]
    data, truth = make_coupled(
        scenario=scenario,
        noise=noise,
        weights="random" if table == 2 else None,
        random_state=1_000_000 * table + 1000 * cell + problem,
    )
    with warnings.catch_warnings(action="ignore"):  # overfactored fits without a ridge
        return [
            recovery(truth, METHODS[name](rank, truth).fit(data)) for name in methods
        ]


def results(table: int, rank: int, methods: list[str], quick: bool) -> np.ndarray:
    """Return FMS and success, in an array of (cell, problem, method, 2)."""
    problems = range(2 if quick else 30)
    cases = [(table, rank, c, p, methods) for c in range(len(CELLS)) for p in problems]
    return np.reshape(in_parallel(solve, cases), (len(CELLS), len(problems), -1, 2))


def entry(success: float, score: float) -> str:
    return f"{success:.1f} ({score:.2f})"


def entries(outcomes: np.ndarray) -> list[str]:
    means = outcomes.reshape(-1, *outcomes.shape[-2:]).mean(axis=0)
    return [entry(100 * success, score) for score, success in means]


def report(table: int, rank: int, quick: bool) -> None:
    outcomes, printed = results(table, rank, list(METHODS), quick), PRINTED[table, rank]
    rows = []
    for cell, ours, paper in zip(CELLS, outcomes, printed, strict=True):
        with warnings.catch_warnings(action="ignore"):  # all but equal scores
            p = ttest_rel(ours[:, 0, 0], ours[:, 1, 0]).pvalue
        opt, als, *rest = entries(ours)
        theirs = entry(*paper[:2]), entry(*paper[2:4]), f"{paper[4]:.2g}"
        rows.append([*cell, *theirs, opt, als, f"{p:.2g}", *rest])
    paper, (opt, als, *rest) = np.mean(printed, axis=0), entries(outcomes)
    rows.append(
        ["All", "", entry(*paper[:2]), entry(*paper[2:4]), "", opt, als, "", *rest]
    )
    header = [
        "Noise",
        "Scenario",
        "Printed OPT",
        "Printed ALS",
        "Printed p",
        "OPT",
        "ALS",
        "p",
    ]
    title = f"Table {table}, {rank} components: success in % (mean FMS)"
    print_table(title, [*header, *list(METHODS)[2:]], rows)


def table1(quick: bool) -> None:
    for rank in (RANK, RANK + 1):
        report(1, rank, quick)


def table2(quick: bool) -> None:
    for rank in (RANK, RANK + 1):
        report(2, rank, quick)


def higher_ranks(quick: bool) -> None:
    methods = ["CMTF", "CMTFALS"]
    print_table(
        "Table 1's problems at higher ranks: success in % (mean FMS) over all cells",
        ["Components", *methods],
        [
            [rank, *entries(results(1, rank, methods, quick))]
            for rank in (RANK + 2, 2 * RANK)
        ],
    )


if __name__ == "__main__":
    main(__doc__, table1, table2, higher_ranks)
