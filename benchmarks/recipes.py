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
from common import in_parallel, main, print_table
from peers import peer
from real_data import FOR_COHORTS
from real_sets import (
    RATINGS,
    Blocks,
    Unavailable,
    array_of,
    citeseq,
    citeseq_genes,
    cohort,
    labels_of,
)
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans
from sklearn.decomposition import NMF, PCA, TruncatedSVD
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import scale
from tensorly.decomposition import parafac

from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn.datasets import load_covid_serology
from cmtf_sklearn.inspection import split_half

BALANCED = {"offsets": "features", "block_weights": "balanced"}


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


def by_cmtf(blocks: Blocks, **options: Any) -> np.ndarray:
    return CMTF(10, **options).fit_transform(CoupledDataset(blocks))


def by_pca(blocks: Blocks, prepare: Callable[..., np.ndarray]) -> np.ndarray:
    return PCA(10, random_state=0).fit_transform(
        np.hstack(list(map(prepare, blocks.values())))
    )


def clusters(quick: bool) -> None:
    def trial(embed: Callable[[Blocks], np.ndarray]) -> list[float]:
        sets = [(cohort("breast_tcga"), labels_of("breast_tcga", "subtype_train"))]
        if not quick:
            sets.append((citeseq(2000), labels_of("citeseq", "cell_type")))
        return [agreement(embed(blocks), labels) for blocks, labels in sets]

    methods = {
        "CMTF, balanced": partial(by_cmtf, **BALANCED),
        "CMTF, feature_noise": partial(by_cmtf, **FOR_COHORTS),
        "CMTF, no weights": partial(by_cmtf, offsets="features"),
        "PCA of standardized features": partial(by_pca, prepare=scale),
        "PCA of blocks of equal size": partial(
            by_pca, prepare=lambda x: x / np.linalg.norm(x - x.mean(axis=0))
        ),
    }
    table(
        "Clusters of 10 components: adjusted Rand index",
        ["Method", "breast_tcga subtypes", "citeseq cell types"],
        {name: partial(trial, embed) for name, embed in methods.items()},
        quick,
    )


def readable(name: str, ranks: list[int]) -> list[float]:
    if name == "The packaged serology":
        data, options = load_covid_serology().data, {}
    else:
        data, options = CoupledDataset(cohort(name)), BALANCED
    models = [CMTF(rank, **options) for rank in ranks]
    halves = [split_half(model, data, n_splits=3, random_state=0) for model in models]
    return [*halves, models[-1].fit(data).n_components_]


def components(quick: bool) -> None:
    names = "The packaged serology", "mrsa", "breast_tcga", "hiv_serology"
    ranks = [1, 2] if quick else [1, 2, 3, 4, 30]
    table(
        "split_half by rank",
        ["Data", *map(str, ranks), f"Alive of {ranks[-1]}"],
        {name: partial(readable, name, ranks) for name in names},
        quick,
    )


def clicks(quick: bool) -> None:
    def trial(scores: Callable[[Any], np.ndarray]) -> float:
        train, test = RATINGS["MovieLens"]().split(0)
        return test.ndcg(scores(train.clicks()), train)

    def ours(X: Any, rank: int, **options: str) -> np.ndarray:
        return CMTF(rank, **options).fit(X).decomposition_.reconstruct("block0")

    def svd(X: Any, rank: int) -> np.ndarray:
        model = TruncatedSVD(rank, random_state=0)
        return model.fit_transform(X) @ model.components_

    def implicit(X: Any, rank: int, penalty: float) -> np.ndarray:
        als = peer("implicit.als").AlternatingLeastSquares
        model = als(rank, penalty, alpha=5.0, num_threads=1, random_state=0)
        model.fit(scipy.sparse.csr_matrix(X), show_progress=False)
        return model.user_factors @ model.item_factors.T

    methods: dict[str, Any] = {"The most clicked films": lambda X: X.sum(axis=0)}
    for rank in 16, 64:
        methods |= {
            f"Bernoulli, {rank}": partial(
                ours, rank=rank, loss="bernoulli", offsets="modes"
            ),
            f"The defaults, {rank}": partial(ours, rank=rank),
            f"TruncatedSVD, {rank}": partial(svd, rank=rank),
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
            tensor, amounts = array_of(name), array_of(name, "concentrations")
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
        "TensorLy's parafac": lambda X, rank: parafac(X, rank).factors[0],
        "NMF of the flattened spectra": lambda X, rank: NMF(
            rank, random_state=0
        ).fit_transform(X.reshape(len(X), -1).clip(0)),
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
    main(__doc__, clusters, components, clicks, spectra, cells)
