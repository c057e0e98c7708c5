"""The Poisson and the negative binomial loss, on planted and on real counts.

Parts that need the data in $CMTF_DATA_DIR are skipped without it.
"""

import warnings

import numpy as np

from benchmarks.data.generated import overdispersed
from benchmarks.data.real import array_of, citeseq_genes
from benchmarks.tools.running import in_parallel, main
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF

LOSSES = "poisson", "negative_binomial"


def survives(seed: int, dispersion: float, loss: str) -> bool:
    X, _, rank = overdispersed(seed, dispersion)
    return CMTF(5 * rank, loss=loss, offsets="features").fit(X).n_components_ == rank


def planted_rank(quick: bool) -> None:
    def share(dispersion: float, loss: str) -> str:
        cases = [(seed, dispersion, loss) for seed in range(1 if quick else 12)]
        return f"{np.mean(in_parallel(survives, cases)):.0%}"

    print_table(
        "Five times the planted rank: how often n_components_ is right",
        ["Dispersion", *LOSSES],
        (
            [d, *(share(d, loss) for loss in LOSSES)]
            for d in ([2] if quick else [0.2, 0.6, 2])
        ),
    )


def errors(X: np.ndarray, model: CMTF, seed: int) -> tuple[float, float, float]:
    """Return two errors on a hidden fifth of the cells, and the surviving rank.

    Each is relative to the features' means. Neither is a likelihood of either loss.
    """
    hidden = (np.random.default_rng(seed).random(X.shape) < 0.2) & ~np.isnan(X)
    shown = np.where(hidden, np.nan, X)
    with warnings.catch_warnings(action="ignore"):
        means = np.broadcast_to(np.nan_to_num(np.nanmean(shown, axis=0)), X.shape)
        found = model.fit(shown).impute(shown)
    ratios = (
        np.linalg.norm((scale(found) - scale(X))[hidden])
        / np.linalg.norm((scale(means) - scale(X))[hidden])
        for scale in (np.log1p, np.sqrt)
    )
    return *ratios, model.n_components_


def poisson_counts(quick: bool) -> None:
    cases = [
        (overdispersed(seed, 0)[0], CMTF(6, loss=loss, offsets="features"), seed)
        for seed in range(1 if quick else 12)
        for loss in LOSSES
    ]
    found = np.reshape(in_parallel(errors, cases), (-1, 2, 3))[:, :, 0]
    ratios = found[:, 1] / found[:, 0]
    print_table(
        "Poisson counts: the negative binomial's held-out error over Poisson's",
        ["Mean", "Worst"],
        [[f"{ratios.mean():.3f}", f"{ratios.max():.3f}"]],
    )


def real_counts(quick: bool) -> None:
    sets = {"ecam": array_of("ecam", "counts")[:, : 10 if quick else None]}
    if not quick:
        sets["citeseq, 500 genes"] = citeseq_genes(500)[0]
    cases = [(name, loss) for name in sets for loss in LOSSES]
    rank = 2 if quick else 10
    models = {loss: CMTF(rank, loss=loss, offsets="modes") for loss in LOSSES}
    found = in_parallel(errors, [(sets[name], models[loss], 0) for name, loss in cases])
    print_table(
        f"Rank {rank}, a fifth of the cells hidden: RMSE over that of the means",
        ["Data", "Loss", "Of log(1 + count)", "Of its root", "Components"],
        [
            [*case, f"{a:.3f}", f"{b:.3f}", n]
            for case, (a, b, n) in zip(cases, found, strict=True)
        ],
    )


if __name__ == "__main__":
    main(__doc__, planted_rank, poisson_counts, real_counts)
