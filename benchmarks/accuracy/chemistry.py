"""Single peaks, known spectra beside interferents, and the recipe for fluorescence."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.signal import find_peaks

from benchmarks.data.generated import chromatograms
from benchmarks.data.real import SPECTRA, array_of
from benchmarks.peers.tensors import matcouply_peaks
from benchmarks.tools.running import in_parallel, main, timed
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CoupledDataset

RUNS, EEMS = [("run", "time", "channel")], [("sample", "emission", "excitation")]


def fitted(tensor: np.ndarray, rank: int, **options: Any) -> tuple[CMTF, np.ndarray]:
    """Return a nonnegative fit of some runs, and its profiles."""
    model = CMTF(rank, nonnegative=True, **options)
    if len(tensor) == 1:
        model.fit(CoupledDataset([tensor[0]], modes=[RUNS[0][1:]]))
        return model, model.factors_["time"][None]
    model.set_params(varying="time").fit(CoupledDataset([tensor], modes=RUNS))
    return model, model.decomposition_.profiles("time")


def worst_match(truth: np.ndarray, found: np.ndarray) -> float:
    """Return the least matched profile's cosine, as a mean over the runs."""
    both = (
        p / np.linalg.norm(p, axis=1, keepdims=True).clip(1e-30) for p in (truth, found)
    )
    cosines = np.einsum("kjr,kjs->rs", *both) / len(truth)
    return cosines[linear_sum_assignment(cosines, maximize=True)].min()


METHODS = {
    "Nonnegative": lambda tensor: fitted(tensor, 3)[1],
    "Unimodal": lambda tensor: fitted(tensor, 3, unimodal="time")[1],
    "matcouply, unimodal": partial(matcouply_peaks, rank=3),
}


def resolve(method: str, seed: int, *problem: Any) -> tuple[float, float]:
    tensor, truth = chromatograms(seed, *problem)
    with warnings.catch_warnings(action="ignore"):
        seconds, found = timed(partial(METHODS[method], tensor))
    return worst_match(truth, found), seconds


def generated_peaks(quick: bool) -> None:
    def row(problem: tuple[int, float, float]) -> list[Any]:
        cells = []
        for method in list(METHODS)[: 2 if quick else None]:
            cases = [
                (method, seed, *problem) for seed in range(100, 101 if quick else 110)
            ]
            matches, seconds = np.transpose(in_parallel(resolve, cases))
            count, median = np.sum(matches >= 0.97), np.median(matches)
            cells.append(f"{count} ({median:.2f}), {np.median(seconds):.2g} s")
        return [*problem, *cells]

    problems = [
        (1, 3.5, 0.005),
        (1, 2, 0.005),
        (1, 2, 0.02),
        (10, 3.5, 0.005),
        (10, 2, 0.005),
    ]
    print_table(
        "Problems of ten whose worst profile matches to 0.97 (median), and the time",
        ["Runs", "Gap", "Noise", *METHODS],
        map(row, problems[: 1 if quick else None]),
    )


def real_peaks(quick: bool) -> None:
    rows = []
    for name, rank in [("tea", 3)] + [("jaumot", 4)] * (not quick):
        for unimodal in None, "time":
            model, found = fitted(array_of(name, "absorbance"), rank, unimodal=unimodal)
            columns = np.pad(found, [(0, 0), (1, 1), (0, 0)]).swapaxes(1, 2)
            most = max(len(find_peaks(c)[0]) for run in columns for c in run)
            match = (
                ""
                if name == "tea"
                else f"{worst_match(array_of(name, 'profiles'), found):.3f}"
            )
            rows.append(
                [name, bool(unimodal), most, f"{model.r2_['block0']:.5f}", match]
            )
    print_table(
        "Real runs", ["Data", "Unimodal", "Most peaks", "R2", "Worst match"], rows
    )


def with_interferents(seed: int, n_unknown: int, n_modes: int) -> tuple[float, bool]:
    """Return three analytes' least correlation, and whether spare components died."""
    rng, count = np.random.default_rng(seed), 3 + n_unknown
    amounts, spectra = rng.uniform(0.1, 1, (20, count)), []
    amounts[:10, 3:] = 0  # the standards
    for size in 50, 25:
        centres = rng.permutation(np.linspace(0.25, 0.75, count))
        gaps = (np.linspace(0, 1, size)[:, None] - centres) / rng.uniform(
            0.08, 0.2, count
        )
        spectra.append(np.exp(-0.5 * gaps**2))
    tensor = rng.normal(np.einsum("ir,jr,kr->ijk", amounts, *spectra), 0.01)
    fixed = {EEMS[0][1 + n]: spectra[n][:, :3] for n in range(n_modes)}
    model = CMTF(7, nonnegative=True, fixed=fixed)
    scores = model.fit_transform(CoupledDataset([tensor], modes=EEMS))
    return correlations(
        scores[:, :3], amounts[:, :3]
    ).diagonal().min(), model.n_components_ == count


def correlations(scores: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Return a row for each substance, and a column for each component."""
    return np.corrcoef(amounts.T, scores.T)[: amounts.shape[1], amounts.shape[1] :]


def mixtures(name: str) -> tuple[np.ndarray, np.ndarray]:
    tensor, amounts = SPECTRA[name](), array_of(name, "concentrations")
    kept = array_of(name, "included") > 0 if name == "dorrit" else slice(None)
    return tensor[kept], amounts[kept]


def interferents(quick: bool) -> None:
    rows = []
    for n_unknown, n_modes in [(1, 2), (2, 2), (1, 1), (2, 1)][: 1 if quick else None]:
        cases = [
            (seed, n_unknown, n_modes) for seed in range(100, 101 if quick else 120)
        ]
        found, died = np.transpose(in_parallel(with_interferents, cases))
        rows.append(
            [
                n_unknown,
                n_modes,
                f"{found.min():.4f}",
                f"{died.sum():.0f} of {len(died)}",
            ]
        )
    print_table(
        "Three known analytes, at a rank of 7",
        ["Interferents", "Known modes", "Least correlation", "Spare ones died"],
        rows,
    )


def one_unknown(quick: bool) -> None:
    rows = []
    for name in ["amino"] + ["dorrit"] * (not quick):
        tensor, amounts = mixtures(name)
        data, rank = CoupledDataset([tensor], modes=EEMS), amounts.shape[1]
        whole = CMTF(rank, nonnegative=True)
        table = correlations(whole.fit_transform(data), amounts)
        pairs = linear_sum_assignment(table, maximize=True)
        cells = []
        for n_spare in 0, 2:
            found = []
            for unknown in range(1 if quick else rank):
                known = np.delete(np.arange(rank), unknown)
                fixed = {m: whole.factors_[m][:, pairs[1][known]] for m in EEMS[0][1:]}
                scores = CMTF(
                    rank + n_spare, nonnegative=True, fixed=fixed
                ).fit_transform(data)
                found.append(
                    correlations(scores[:, : rank - 1], amounts[:, known])
                    .diagonal()
                    .min()
                )
            cells.append(f"{min(found):.3f} to {max(found):.3f}")
        rows.append([name, f"{table[pairs].min():.3f}", *cells])
    print_table(
        "The least correlation of the known substances, with each left unknown in turn",
        ["Data", "Nothing known", "One free component", "Three"],
        rows,
    )


def without_scatter(name: str, suffix: str, below: float) -> CoupledDataset:
    """Return raw spectra as the recipe prepares them, with some value far `below`."""
    tensor, emission, excitation = (
        array_of(name, key + suffix) for key in ("eem", "emission", "excitation")
    )
    if name == "dorrit":  # its known outliers, a weak lamp, and the second order
        rows, columns = (emission >= 250) & (emission <= 480), excitation >= 230
        tensor = tensor[np.ix_(array_of(name, "included") > 0, rows, columns)]
        emission, excitation = emission[rows], excitation[columns]
    gaps = emission[:, None] - excitation
    tensor[:, (abs(gaps) < 20) | (abs(gaps - excitation) < 20)] = np.nan
    tensor[:, gaps <= -20] = below
    return CoupledDataset(
        [tensor], modes=EEMS, labels={"emission": emission, "excitation": excitation}
    )


def recipe(quick: bool) -> None:
    rows = []
    for name, suffix, rank in [("olive_oil", "", 3)] + [("dorrit", "_raw", 4)] * (
        not quick
    ):
        truth = mixtures(name)[1] if suffix else array_of(name, "adulterant")[:, None]
        for below in np.nan, 0:
            data, model = (
                without_scatter(name, suffix, below),
                CMTF(rank, nonnegative=True),
            )
            with warnings.catch_warnings(record=True, action="always") as caught:
                scores = model.fit_transform(data)
            # Every other sample is a standard.
            columns = np.c_[scores, np.ones(len(scores))]
            slopes = np.linalg.lstsq(columns[::2], truth[::2], rcond=None)[0]
            least = correlations(columns[1::2] @ slopes, truth[1::2]).diagonal().min()
            is_warned = any("undetermined" in str(each.message) for each in caught)
            rows.append([name, below, is_warned, f"{least:.3f}"])
    print_table(
        "Raw spectra; half of the samples calibrate the amounts in the others",
        ["Data", "Below the diagonal", "Warned", "Least correlation"],
        rows,
    )


if __name__ == "__main__":
    main(__doc__, generated_peaks, real_peaks, interferents, one_unknown, recipe)
