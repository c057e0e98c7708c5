"""How far the intervals, the outlier flags, `extend` and `top` can be relied on.

Parts that need the data in $CMTF_DATA_DIR, or MovieLens, are skipped without it.
"""

import itertools
import warnings
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.accuracy.real_data import FOR_RATINGS
from benchmarks.data.real import SPECTRA, cohort, movielens
from benchmarks.tools.running import (
    in_parallel,
    main,
    median_seconds,
    peak_bytes,
    timed,
)
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CoupledDataset, CoupledFactors, SparseBlock
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.inspection import factor_intervals, sample_diagnostics, split_half

#: The noise and the share missing of the planted problems.
KINDS = [(0.1, 0), (0.5, 0.3)]


def covered(samples: int, noise: float, missing: float, seed: int, count: int) -> float:
    """Return the share of a problem's planted loadings that lie in their intervals."""
    data, truth = make_coupled(
        [(samples, 12, 10), (samples, 15)],
        noise=noise,
        missing=missing,
        random_state=seed,
    )
    model = CMTF(3).fit(data)
    found, hits = factor_intervals(model, data, n_resamples=count, random_state=0), []
    cosines = {mode: truth.factors[mode].T @ model.factors_[mode] for mode in found.low}
    order = abs(np.prod(list(cosines.values()), axis=0)).argmax(axis=0)
    for mode, each in cosines.items():
        true = truth.factors[mode][:, order] * np.sign(each[order, range(3)])
        hits.append(((found.low[mode] <= true) & (true <= found.high[mode])).ravel())
    return float(np.concatenate(hits).mean())


def coverage(quick: bool) -> None:
    seeds, count = (range(1), 10) if quick else (range(6), 200)
    cases = list(itertools.product((50, 200), (0.2, 0.5), (0, 0.3)))[
        : 1 if quick else 8
    ]
    shares = in_parallel(covered, [(*c, seed, count) for c in cases for seed in seeds])
    means = np.reshape(shares, (len(cases), -1)).mean(axis=1)
    print_table(
        f"Coverage of 95% intervals: the 111 loadings of {len(seeds)} problems each",
        ["Samples", "Noise", "Missing", "Covered"],
        [[*case, f"{mean:.1%}"] for case, mean in zip(cases, means, strict=True)],
    )


def resampling(quick: bool) -> None:
    data, count = CoupledDataset(cohort("hiv_serology")), 2 if quick else 200
    with threadpool_limits(1):
        model = CMTF(6)
        (fit,) = median_seconds(partial(model.fit, data), repeats=1 if quick else 9)
        seconds, _ = timed(partial(factor_intervals, model, data, n_resamples=count))
    print_table(
        "hiv_serology at rank 6, on one thread",
        ["A fit, s", f"{count} resamples, s", "In fits"],
        [[f"{fit:.2f}", f"{seconds:.1f}", f"{seconds / fit:.0f}"]],
    )


def checks(quick: bool) -> None:
    problems = [
        make_coupled(noise=noise, missing=missing, random_state=seed)[0]
        for seed, (noise, missing) in enumerate(KINDS * 3)
    ][: 1 if quick else None]
    rows = []
    for rank, (first, kind) in itertools.product(
        (3, 4), enumerate(KINDS[: len(problems)])
    ):
        model = CMTF(rank, alpha=0)
        scores = [split_half(model, d, random_state=0) for d in problems[first:6:2]]
        rows.append(
            [
                f"split_half at rank {rank}; noise and missing {kind}",
                f"{min(scores):.3f} to {max(scores):.3f}",
            ]
        )
    print_table("Planted problems of rank 3", ["Check", "Result"], rows)
    dorrit = SPECTRA["dorrit"]()
    found = sample_diagnostics(CMTF(4, nonnegative=True).fit(dorrit), dorrit)
    print(f"\nFlagged in dorrit, from 1: {np.flatnonzero(found['outlier']) + 1}")


def newcomers(quick: bool) -> None:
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


def top(quick: bool) -> None:
    rng, shape = np.random.default_rng(0), (100 if quick else 10_000, 20_000)
    modes = {"ratings": ("user", "item")}
    factors = {
        "user": rng.normal(size=(shape[0], 10)),
        "item": rng.normal(size=(shape[1], 10)),
    }
    cells = np.unravel_index(rng.choice(np.prod(shape), 100 * shape[0], False), shape)
    rated = SparseBlock(cells, np.ones(len(cells[0])), shape, absent="missing")
    ask = partial(
        CoupledFactors(factors, modes).top,
        "ratings",
        "item",
        {"user": np.arange(shape[0])},
        exclude=CoupledDataset({"ratings": rated}, modes=modes),
    )
    print_table(
        f"The top 10 of {shape[1]:,} items for {shape[0]:,} users, less those rated",
        ["Seconds", "Peak GB"],
        [[f"{timed(ask)[0]:.1f}", f"{peak_bytes(ask) / 1e9:.2f}"]],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # films with no rating, say
    main(__doc__, coverage, resampling, checks, newcomers, top)
