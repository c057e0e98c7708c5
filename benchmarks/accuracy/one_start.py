"""How often the default start ends in a worse minimum than the best of ten."""

import warnings

import numpy as np

from benchmarks.data.real import (
    COHORTS,
    RATINGS,
    SPECTRA,
    Unavailable,
    cohort,
    split_cohort,
)
from benchmarks.tools.running import in_parallel, main
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CoupledDataset


def against_ten_starts(name: str, rank: int) -> float | str:
    try:
        if name in SPECTRA:
            data = CoupledDataset([SPECTRA[name]()])
        elif name in COHORTS:
            data = CoupledDataset(split_cohort(cohort(name), "nothing", 0)[0])
        else:
            data = RATINGS[name]().dataset()
    except Unavailable:
        return "skipped"
    with warnings.catch_warnings(action="ignore"):
        models = [CMTF(rank, n_init=n, random_state=0).fit(data) for n in (1, 10)]
    # A cohort's blocks are of one mean square, so their sizes weight their errors.
    sizes = [
        np.isfinite(b).sum() if name in COHORTS else 1 for b in data.blocks.values()
    ]
    one, ten = (np.dot(sizes, [1 - r2 for r2 in m.r2_.values()]) for m in models)
    return float(one / ten)


def real_sets(quick: bool) -> None:
    ranks = dict.fromkeys(SPECTRA, (3, 4, 5))
    ranks |= dict.fromkeys([*COHORTS, "FilmTrust"], (3, 6, 10))
    names = list(ranks)[: 1 if quick else None]
    results = iter(
        in_parallel(against_ten_starts, [(n, r) for n in names for r in ranks[n]])
    )
    print_table(
        "The default fit's squared error over that of n_init=10",
        ["Data", "Ranks", "Ratios"],
        (
            [name, ranks[name], ", ".join(f"{next(results):.4}" for _ in ranks[name])]
            for name in names
        ),
    )


if __name__ == "__main__":
    main(__doc__, real_sets)
