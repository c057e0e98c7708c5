"""Coupled PARAFAC2 on planted problems: the factors, the rank, holes and side data."""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.data.generated import RUN_MODES, planted_runs
from benchmarks.tools.running import in_parallel, main
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset


def match(true: Any, found: Any) -> float:
    """Return the mean product of cosines. All samples' profiles are one long column."""

    def unit(factor: np.ndarray) -> np.ndarray:
        columns = np.nan_to_num(factor).reshape(-1, factor.shape[-1])
        return columns / (np.linalg.norm(columns, axis=0) + 1e-300)

    pairs = zip(map(unit, true), map(unit, found), strict=True)
    cosines = abs(np.prod([first.T @ second for first, second in pairs], axis=0))
    return float(cosines[linear_sum_assignment(-cosines)].mean())


def factors_of(model: Any) -> list[np.ndarray]:
    profiles = model.decomposition_.profiles("time")
    return [model.factors_["sample"], profiles, model.factors_["channel"]]


def recover(seed: int, estimator: type, kind: str) -> list[float]:
    rank = 3 + seed % 3
    noisy, exact = (
        planted_runs(seed, rank=rank, noise=(n, n), kind=kind) for n in (0.2, 0)
    )
    with warnings.catch_warnings(action="ignore"):
        right, twice, clean = (
            estimator(count, varying="time").fit(problem.data)
            for count, problem in ((rank, noisy), (2 * rank, noisy), (rank, exact))
        )
    score = match(noisy.factors, factors_of(right))
    return [
        score,
        score >= 0.95,
        twice.n_components_ == rank,
        clean.r2_["runs"] > 1 - 1e-8,
    ]


def recovery(quick: bool) -> None:
    def row(estimator: type, kind: str) -> list[str]:
        cases = [(seed, estimator, kind) for seed in range(1 if quick else 30)]
        mean, *shares = np.mean(in_parallel(recover, cases), axis=0)
        return [estimator.__name__, kind, f"{mean:.3f}", *(f"{s:.0%}" for s in shares)]

    cases = [(CMTF, "positive"), (CMTFALS, "positive"), (CMTF, "signed")]
    print_table(
        "40 runs of 30 to 50 x 25 and a side matrix, at ranks 3 to 5 and noise 0.2",
        ["Estimator", "Scores", "Mean match", "Match of 0.95", "Rank found", "Exact"],
        (row(*case) for case in cases[: 1 if quick else None]),
    )


def complete(seed: int) -> list[float]:
    data, signal, _ = planted_runs(seed)
    hidden = (np.random.default_rng(seed).random(signal.shape) < 0.2) & (
        signal == signal
    )
    shown = CoupledDataset(data.blocks, modes=RUN_MODES, masks={"runs": ~hidden})
    filled = CMTF(3, varying="time").fit(shown).impute(shown).blocks["runs"]
    data, _, (scores, _, _) = planted_runs(seed, noise=(2.0, 0.2))
    alone = CoupledDataset(
        {"runs": data.blocks["runs"]}, modes={"runs": RUN_MODES["runs"]}
    )
    model = CMTF(3, varying="time", block_weights="noise")
    with warnings.catch_warnings(action="ignore"):
        matches = [
            match([scores], [model.fit(X).factors_["sample"]]) for X in (alone, data)
        ]
    return [np.sqrt(np.mean((filled - signal)[hidden] ** 2)) / 0.2, *matches]


def holes_and_side_data(quick: bool) -> None:
    found = in_parallel(complete, [(seed,) for seed in range(1 if quick else 10)])
    errors, *matches = np.transpose(found)
    cells = [
        f"median {np.median(each):.3f}, worst {each.min():.3f}" for each in matches
    ]
    print_table(
        "A fifth of the cells hidden; and the scores' match at a tensor's noise of 2",
        ["Error over the noise", "The tensor alone", "With the side matrix"],
        [[f"{errors.mean():.3f}", *cells]],
    )


if __name__ == "__main__":
    main(__doc__, recovery, holes_and_side_data)
