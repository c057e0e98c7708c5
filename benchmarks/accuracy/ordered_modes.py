"""Smooth modes and mapped axes, on planted and on real data.

Parts that need the data in $CMTF_DATA_DIR are skipped without it.
"""

import warnings
from typing import Any

import numpy as np

from benchmarks.data.generated import cohort_of_visits, days_and_weeks
from benchmarks.data.real import array_of, cohort, cohort_error, split_cohort
from benchmarks.settings import FOR_COHORTS
from benchmarks.tools.running import in_parallel, main
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset

STRENGTHS = np.logspace(-1, 5, 7)


def relative(found: np.ndarray, true: np.ndarray) -> float:
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))


def error_on_visits(model: Any, *problem: Any) -> float:
    data, true = cohort_of_visits(*problem)
    with warnings.catch_warnings(action="ignore"):  # days with no visit
        return relative(model.fit(data).decomposition_.reconstruct("visits"), true)


def visits(quick: bool) -> None:
    seeds = range(1 if quick else 10)
    models = {
        "Without": CMTF(3),
        "Learned": CMTF(3, smooth="day"),
        "CMTFALS": CMTFALS(3, smooth="day"),
        "alpha=0": CMTF(3, smooth="day", alpha=0),
    }
    given = [CMTF(3, smooth={"day": s}) for s in STRENGTHS[: 1 if quick else None]]

    def row(name: str, *problem: Any) -> list[str]:
        cases = [(m, s, *problem) for m in (*models.values(), *given) for s in seeds]
        errors = np.reshape(in_parallel(error_on_visits, cases), (-1, len(seeds)))
        errors = np.vstack([errors[: len(models)], errors[len(models) :].min(axis=0)])
        return [name, *(f"{np.median(each):.3f} ({each.max():.2f})" for each in errors)]

    problems = {
        "Smooth, 5 visits": (True,),
        "Not smooth, 5 visits": (False,),
        "Not smooth, 30 visits": (False, 150, 0.2),
    }
    print_table(
        f"Error over the whole tensor: median (worst) of {len(seeds)} problems",
        ["Courses", *models, "Best given strength"],
        (
            row(name, *each)
            for name, each in list(problems.items())[: 1 if quick else 3]
        ),
    )


def wavelengths(quick: bool) -> None:
    eem, emission = (array_of("amino", key) for key in ("eem", "emission"))
    hidden, modes = np.arange(len(emission)) % 10 == 5, [("sample", "emission", "x")]
    shown = np.where(hidden[:, None], np.nan, eem)
    data = CoupledDataset([shown], modes=modes, labels={"emission": emission})
    rest = CoupledDataset(
        [eem[:, ~hidden]], modes=modes, labels={"emission": emission[~hidden]}
    )
    model = CMTF(3, smooth="emission")
    found = {
        "Without smooth": CMTF(3).fit(data).impute(data).blocks["block0"][:, hidden],
        "smooth": model.fit(data).impute(data).blocks["block0"][:, hidden],
        "smooth, left out and added by extend": model.fit(rest)
        .extend(data)
        .reconstruct("block0")[:, (~hidden).sum() :],
    }
    print_table(
        "amino, with every tenth emission wavelength hidden",
        ["Method", "Error on those cells"],
        [
            [name, f"{relative(each, eem[:, hidden]):.3f}"]
            for name, each in found.items()
        ],
    )


def error_on_mainhealth(seed: int, rank: int, smooth: bool, settings: Any) -> float:
    shown, hidden = split_cohort(cohort("mainhealth"), "visits", seed)
    days = {f"{name}_2": array_of("mainhealth", f"{name}_days") for name in shown}
    data = CoupledDataset(shown, labels=days)
    model = CMTF(rank, smooth=list(days) if smooth else None, **settings)
    with warnings.catch_warnings(action="ignore"):
        return cohort_error(model.fit(data).impute(data).blocks, hidden)


def mainhealth(quick: bool) -> None:
    seeds, ranks = (range(1), [2]) if quick else (range(5), [5, 15])

    def mean(*case: Any) -> str:
        errors = in_parallel(error_on_mainhealth, [(seed, *case) for seed in seeds])
        return f"{np.mean(errors):.3f}"

    cohort("mainhealth")  # to skip at once without it
    print_table(
        f"mainhealth, a fifth of the visits hidden; mean of {len(seeds)} splits",
        ["Settings", "Rank", "Without", "With smooth days"],
        (
            [name, rank, mean(rank, False, settings), mean(rank, True, settings)]
            for name, settings in (("Defaults", {}), ("With offsets", FOR_COHORTS))
            for rank in ranks
        ),
    )


def errors_on_days(seed: int, estimator: type) -> list[float]:
    data, true, _ = days_and_weeks(seed, 0, 0)
    fit = estimator(3).fit(data).decomposition_
    errors = [max(relative(fit.reconstruct(n), b) for n, b in data.blocks.items())]
    data, true, gone = days_and_weeks(seed, 0.1, 0.5)
    alone = CoupledDataset({"daily": data.blocks["daily"]})
    with warnings.catch_warnings(action="ignore"):
        fits = [
            estimator(3).fit(d).decomposition_.reconstruct("daily")
            for d in (alone, data)
        ]
    return errors + [relative(each[:, :, gone], true[:, :, gone]) for each in fits]


def weekly_sums(quick: bool) -> None:
    def row(estimator: type) -> list[str]:
        cases = [(seed, estimator) for seed in range(1 if quick else 10)]
        exact, *others = np.transpose(in_parallel(errors_on_days, cases))
        return [
            estimator.__name__,
            f"{exact.max():.0e}",
            *(f"{e.mean():.3f}" for e in others),
        ]

    print_table(
        "A daily tensor and weekly sums: the error on the days that it lacks",
        ["Estimator", "Worst error without noise", "Tensor alone", "With the sums"],
        map(row, (CMTF, CMTFALS)),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # days with no visit, say
    main(__doc__, visits, wavelengths, mainhealth, weekly_sums)
