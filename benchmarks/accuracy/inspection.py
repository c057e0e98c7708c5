"""How far the elbow, stabilities, importances, outlier flags and intervals are right.

Parts that need the data in $CMTF_DATA_DIR are skipped without it.
"""

import itertools
import warnings
from collections import Counter
from typing import Any

import numpy as np
from sklearn.model_selection import GridSearchCV, KFold

from benchmarks.data.generated import mixtures
from benchmarks.data.real import COHORTS, array_of, cohort, dorrit
from benchmarks.settings import BALANCED
from benchmarks.tools.running import in_parallel, main
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CMTFRegressor, CoupledDataset
from cmtf_sklearn.datasets import load_covid_serology, make_coupled
from cmtf_sklearn.inspection import (
    component_stability,
    factor_intervals,
    permutation_importance,
    sample_diagnostics,
)
from cmtf_sklearn.model_selection import refit_at_elbow

SHAPES = [
    [(50, 30, 40), (50, 20)],
    [(40, 8, 6), (40, 5)],
    [(60, 12, 10)],
    [(30, 20, 10), (30, 15)],
    [(200, 10, 8), (200, 10)],
]


def searched(X: Any, most: int, n_folds: int, seed: int) -> tuple[int, int | None]:
    """Return the ranks of the best score and of the elbow, for a nonnegative fit."""
    folds = KFold(min(n_folds, len(X)), shuffle=True, random_state=seed)
    grid = {"n_components": range(1, most + 1)}
    search = GridSearchCV(CMTF(nonnegative=True), grid, cv=folds, refit=False)
    with warnings.catch_warnings(action="ignore"):
        results = search.fit(X).cv_results_
    with warnings.catch_warnings(record=True, action="always") as has_no_elbow:
        elbow = refit_at_elbow(results) + 1
    return int(results["mean_test_score"].argmax()) + 1, None if has_no_elbow else elbow


def real_elbows(quick: bool) -> None:
    sound = array_of("dorrit", "included") > 0
    sets = {
        "amino": (array_of("amino"), 3),
        "dorrit": (dorrit()[sound], 4),
        "jaumot": (array_of("jaumot", "absorbance"), 4),
        "dorrit, with its four outliers": (dorrit(), 4),
        "dorrit, with zeros in its holes": (array_of("dorrit")[sound], 4),
    }
    names, seeds = (["amino"], [0]) if quick else (list(sets), range(3))
    rows = []
    for name in names:
        X, count = sets[name]
        found = in_parallel(searched, [(X, 4 if quick else 8, 5, s) for s in seeds])
        rows.append([name, count, *(list(each) for each in zip(*found, strict=True))])
    header = ["Data", "Substances", "Best score", "Elbow"]
    print_table("Ranks 1 to 8, for each shuffle of the folds", header, rows)


def outcome_of_mixtures(seed: int) -> tuple[str, bool]:
    X, count = mixtures(seed)
    best, elbow = searched(X, 8, 3, seed)
    verdict = "none" if elbow is None else "right" if elbow == count else "wrong"
    return verdict, best == count


def generated_elbows(quick: bool) -> None:
    seeds = range(1000, 1001 if quick else 1100)
    found = in_parallel(outcome_of_mixtures, [(seed,) for seed in seeds])
    verdicts = Counter(verdict for verdict, _ in found)
    print_table(
        "Generated mixtures of 2 to 6 substances",
        ["The elbow is right", "Wrong", "None", "The best score is right"],
        [
            [
                *(verdicts[v] for v in ("right", "wrong", "none")),
                sum(b for _, b in found),
            ]
        ],
    )


def extremes(seed: int, options: dict[str, Any]) -> tuple[float, float]:
    """Return the least stability of planted components, and the most of noise."""
    shapes, rng = SHAPES[seed % len(SHAPES)], np.random.default_rng(seed)
    planted = make_coupled(shapes, noise=[0.1, 0.3, 0.5][seed % 3], random_state=seed)[
        0
    ]
    noise = CoupledDataset([rng.normal(size=shape) for shape in shapes])
    with warnings.catch_warnings(action="ignore"):
        least, most = (
            component_stability(CMTF(rank, **options).fit(data), data, random_state=0)
            for rank, data in ((3, planted), (5, noise))
        )
    return least.min(), most.max()


def stability(quick: bool) -> None:
    seeds, rows = range(1000, 1001 if quick else 1060), []
    for options in {}, {"alpha": 0}:
        least, most = np.transpose(in_parallel(extremes, [(s, options) for s in seeds]))
        rows.append(
            [
                options,
                f"{np.mean(least > 0.9):.0%} ({least.min():.2f})",
                f"{np.mean(most < 0.5):.0%} ({most.max():.2f})",
            ]
        )
    header = [
        "Options",
        "Planted: all above 0.9 (least)",
        "Noise: all under 0.5 (most)",
    ]
    print_table(f"component_stability in {len(seeds)} problems", header, rows)


def real_stability(quick: bool) -> None:
    sets = {"The packaged serology": (load_covid_serology().data, {})}
    if not quick:
        sets |= {name: (CoupledDataset(cohort(name)), BALANCED) for name in COHORTS}
        sound = dorrit()[array_of("dorrit", "included") > 0]
        sets["dorrit"] = sound, {"nonnegative": True}
    rows = []
    for name, (X, options) in sets.items():
        with warnings.catch_warnings(action="ignore"):
            model = CMTF(2 if quick else 8, **options).fit(X)
            found = component_stability(model, X, n_jobs=-1, random_state=0)
        rows.append([name, ", ".join(f"{each:.2f}" for each in found)])
    print_table("component_stability at rank 8", ["Data", "Stability"], rows)


def importances_in(seed: int) -> tuple[float, float, bool]:
    """Return two blocks' importances, and whether the planted feature ranks first."""
    rng = np.random.default_rng(seed)
    useful = make_coupled([(240, 20)], noise=0.7, random_state=seed)[0].blocks["block0"]
    idle = make_coupled([(240, 8, 6)], random_state=seed + 1)[0].blocks["block0"]
    planted = rng.integers(20)
    y = useful[:, planted] / useful[:, planted].std() + rng.normal(0, 0.3, 240)
    data = CoupledDataset({"useful": useful, "idle": idle})
    model = CMTFRegressor(random_state=0).fit(data[:160], y[:160])
    by_block, by_feature = (
        permutation_importance(model, data[160:], y[160:], mode=mode, random_state=0)
        for mode in (None, "useful_1")
    )
    return *by_block.importances_mean, by_feature.importances_mean.argmax() == planted


def importances(quick: bool) -> None:
    cases = [(seed,) for seed in range(0, 2 if quick else 40, 2)]
    useful, idle, is_first = np.transpose(in_parallel(importances_in, cases))
    print_table(
        f"permutation_importance in {len(cases)} problems: the fall in R2",
        ["The useful block", "An idle block", "The planted feature is first"],
        [
            [
                *(f"{e.mean():.3f} ± {e.std():.3f}" for e in (useful, idle)),
                int(is_first.sum()),
            ]
        ],
    )


def flagged(data: CoupledDataset, model: CMTF) -> tuple[float, float]:
    """Return the share that is flagged of the fit's samples, and of held-out ones."""
    fitted, new = [], []
    for train, test in KFold(5, shuffle=True, random_state=0).split(range(len(data))):
        with warnings.catch_warnings(action="ignore"):
            model.fit(data[train])
        fitted += list(sample_diagnostics(model, data[train])["outlier"])
        new += list(
            sample_diagnostics(model, data[test], reference=data[train])["outlier"]
        )
    return float(np.mean(fitted)), float(np.mean(new))


def flags(quick: bool) -> None:
    def planted(*shapes: tuple[int, ...]) -> list[tuple[CoupledDataset, CMTF]]:
        problems = (
            make_coupled(shapes, noise=0.3, random_state=s)[0]
            for s in range(1 if quick else 10)
        )
        return [(data, CMTF(3)) for data in problems]

    groups = {"Planted, 50 samples": planted((50, 30, 40), (50, 20))}
    if not quick:
        groups["Planted, 20 samples"] = planted((20, 30, 40), (20, 20))
        groups["Planted, 25 x 2,000"] = planted((25, 2000))
        sound = array_of("etch", "sensors")[array_of("etch", "faulty") == 0]
        real = {name: CoupledDataset(cohort(name)) for name in COHORTS}
        for rank in 3, 8:
            groups[f"Four cohorts, rank {rank}"] = [
                (d, CMTF(rank, **BALANCED)) for d in real.values()
            ]
            model = CMTF(rank, offsets="features", block_weights="feature_noise")
            groups[f"etch's sound wafers, rank {rank}"] = [
                (CoupledDataset([sound]), model)
            ]
    rows = []
    for name, cases in groups.items():
        shares = np.array(in_parallel(flagged, cases))
        rows.append([name, *(f"{each:.1%}" for each in shares.mean(axis=0))])
    header = ["Data", "Of the fit's samples", "Of new ones"]
    print_table("The share that sample_diagnostics flags", header, rows)


def known_outliers(quick: bool) -> None:
    spectra, sound = dorrit(), array_of("dorrit", "included") > 0
    found = sample_diagnostics(CMTF(4, nonnegative=True).fit(spectra), spectra)
    print_table(
        "The outliers of dorrit, counted from 1",
        ["Known", "Flagged"],
        [[np.flatnonzero(each) + 1 for each in (~sound, found["outlier"])]],
    )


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


def intervals(quick: bool) -> None:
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


if __name__ == "__main__":
    main(
        __doc__,
        real_elbows,
        generated_elbows,
        stability,
        real_stability,
        importances,
        flags,
        known_outliers,
        intervals,
    )
