"""The settings of docs/recipes.md on real data, beside what a user might pick instead.

The recipes for holes, outcomes, ratings and shifting peaks have benchmarks of their
own. It needs the `benchmark` extra, and the data in $CMTF_DATA_DIR.
"""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans
from sklearn.decomposition import NMF, PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import normalize
from tensorly.decomposition import parafac

from benchmarks.data.real import (
    LABELLED,
    RATINGS,
    SPECTRA,
    Unavailable,
    array_of,
    citeseq_genes,
    labelled,
    labels_of,
)
from benchmarks.peers.ratings import implicit, truncated_svd
from benchmarks.settings import BALANCED, FOR_COHORTS
from benchmarks.tools.running import in_parallel, main
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn.preprocessing import BlockScaler

#: The blocks whose features have no common unit, by their sources' descriptions.
IN_MIXED_UNITS = {"digits": ["mor", "fac", "zer"], "liver": ["clinic"]}
EMBEDDINGS = [
    "The recipe",
    "With Normalizer",
    "Without within",
    "With every feature standardized",
    "feature_noise",
    "PCA after the same BlockScaler",
]


def attempt(trial: Callable[[], Any]) -> list[str]:
    try:
        with warnings.catch_warnings(action="ignore"):
            return [f"{each:.3f}" for each in np.atleast_1d(trial())]
    except Unavailable as reason:
        return [f"skipped: {reason}"]


def table(
    title: str, header: list[str], trials: Mapping[str, Any], quick: bool
) -> None:
    names = list(trials)[: 1 if quick else None]
    found = in_parallel(attempt, [(trials[name],) for name in names])
    print_table(title, header, ([n, *row] for n, row in zip(names, found, strict=True)))


def agreement(scores: np.ndarray, labels: np.ndarray) -> float:
    """Return the adjusted Rand index of k-means, with a cluster for each label."""
    clusters = KMeans(len(set(labels)), n_init=10, random_state=0).fit_predict(scores)
    return adjusted_rand_score(labels, clusters)


def agreements(name: str, seed: int | None) -> list[float]:
    """Return that of each of the `EMBEDDINGS`. With a seed, half lack one block."""
    blocks, labels = labelled(name)
    if seed is not None:
        rng = np.random.default_rng(seed)
        lost = np.where(
            rng.random(len(labels)) < 0.5,
            rng.integers(len(blocks), size=len(labels)),
            -1,
        )
        for number, block in enumerate(blocks):
            blocks[block] = np.where((lost == number)[:, None], np.nan, blocks[block])
    data = CoupledDataset(blocks)
    every = [f"{block}_1" for block in blocks]
    mixed = [f"{block}_1" for block in IN_MIXED_UNITS.get(name, [])] or None
    with warnings.catch_warnings(action="ignore"):
        recipe, plain, standardized = (
            make_pipeline(
                BlockScaler(within=within), CMTF(10, **BALANCED)
            ).fit_transform(data)
            for within in (mixed, None, every)
        )
        by_noise = CMTF(10, **FOR_COHORTS).fit_transform(data)
    scaled = BlockScaler(within=mixed).fit_transform(data).blocks.values()
    pca = PCA(10, random_state=0).fit_transform(np.nan_to_num(np.hstack(list(scaled))))
    embeddings = recipe, normalize(recipe), plain, standardized, by_noise, pca
    return [agreement(each, labels) for each in embeddings]


def clusters(quick: bool) -> None:
    names = list(LABELLED)[: 1 if quick else None]
    for title, seeds in (
        ("complete", [None]),
        ("half lack a block", range(1 if quick else 3)),
    ):
        found = in_parallel(
            agreements, [(name, seed) for name in names for seed in seeds]
        )
        means = np.reshape(found, (len(names), len(seeds), -1)).mean(axis=1).T
        print_table(
            f"Clusters of 10 components, {title}: adjusted Rand index",
            ["Method", *names, "Mean"],
            [
                [method, *(f"{each:.2f}" for each in (*row, row.mean()))]
                for method, row in zip(EMBEDDINGS, means, strict=True)
            ],
        )


def clicks(quick: bool) -> None:
    def trial(scores: Callable[[Any], np.ndarray]) -> float:
        train, test = RATINGS["MovieLens"]().split(0)
        return test.ndcg(scores(train.clicks()), train)

    def ours(X: Any, rank: int, **options: str) -> np.ndarray:
        return CMTF(rank, **options).fit(X).decomposition_.reconstruct("block0")

    methods: dict[str, Any] = {"The most clicked films": lambda X: X.sum(axis=0)}
    for rank in 16, 64:
        methods |= {
            f"Bernoulli, {rank}": partial(
                ours, rank=rank, loss="bernoulli", offsets="modes"
            ),
            f"The defaults, {rank}": partial(ours, rank=rank),
            f"TruncatedSVD, {rank}": partial(truncated_svd, rank=rank),
            **{
                f"implicit, {rank}, penalty {each}": partial(
                    implicit, rank=rank, penalty=each
                )
                for each in (1, 30, 100)
            },
        }
    trials = {name: partial(trial, scores) for name, scores in methods.items()}
    table(
        "MovieLens as clicks, a fifth hidden", ["Method", "NDCG at 10"], trials, quick
    )


def spectra(quick: bool) -> None:
    def trial(resolve: Callable[[np.ndarray, int], np.ndarray]) -> list[float]:
        found = []
        for name in "amino", "dorrit":
            tensor, amounts = SPECTRA[name](), array_of(name, "concentrations")
            if name == "dorrit":  # its known outliers
                kept = array_of(name, "included") > 0
                tensor, amounts = tensor[kept], amounts[kept]
            scores = resolve(tensor, amounts.shape[1])
            rank = scores.shape[1]
            table = np.nan_to_num(abs(np.corrcoef(scores.T, amounts.T)[:rank, rank:]))
            found.append(table[linear_sum_assignment(-table)].min())
        return found

    methods = {
        "CMTF, nonnegative": lambda X, rank: CMTF(rank, nonnegative=True).fit_transform(
            X
        ),
        "With a spare component": lambda X, rank: CMTF(
            rank + 1, nonnegative=True
        ).fit_transform(X),
        "CMTF, the defaults": lambda X, rank: CMTF(rank).fit_transform(X),
        "TensorLy's parafac": lambda X, rank: parafac(
            np.nan_to_num(X), rank, mask=~np.isnan(X)
        ).factors[0],
        "NMF of the flattened spectra": lambda X, rank: NMF(
            rank, random_state=0
        ).fit_transform(X[:, ~np.isnan(X).any(axis=0)].clip(0)),
    }
    table(
        "The least correlation of a component's scores with its analyte's amounts",
        ["Method", "amino", "dorrit"],
        {name: partial(trial, resolve) for name, resolve in methods.items()},
        quick,
    )


def cells(quick: bool) -> None:
    def trial(embed: Callable[..., np.ndarray]) -> list[float]:
        (counts, logs), types = (
            citeseq_genes(50 if quick else 2000),
            labels_of("citeseq", "cell_type"),
        )
        scores, folds = (
            embed(counts, scipy.sparse.csr_array(logs)),
            StratifiedKFold(shuffle=True, random_state=0),
        )
        near = cross_val_score(KNeighborsClassifier(15), scores, types, cv=folds)
        return [near.mean(), agreement(scores, types)]

    def with_proteins(counts: np.ndarray, logs: Any) -> np.ndarray:
        data = CoupledDataset([logs, np.log1p(array_of("citeseq", "protein"))])
        return CMTF(30, **BALANCED).fit_transform(data)

    methods = {
        "CMTF of the logs": lambda _, logs: CMTF(30, offsets="features").fit_transform(
            logs
        ),
        "With the proteins, balanced": with_proteins,
        "Negative binomial counts": lambda counts, _: CMTF(
            30, loss="negative_binomial", offsets="modes"
        ).fit_transform(counts),
        "PCA of the logs": lambda _, logs: PCA(30, random_state=0).fit_transform(logs),
    }
    table(
        "citeseq's 2,000 most variable genes at rank 30",
        ["Method", "The type of 15 neighbours is right", "Adjusted Rand index"],
        {name: partial(trial, embed) for name, embed in methods.items()},
        quick,
    )


if __name__ == "__main__":
    main(__doc__, clusters, clicks, spectra, cells)
