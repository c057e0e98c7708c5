"""The time of single cells, counts and clicks, and of Numba's first call.

Each fit runs once, after a small one that loads the kernels.
"""

import os
import warnings
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse
from sklearn.decomposition import PCA

from benchmarks.data.generated import cells_like_citeseq
from benchmarks.data.real import RATINGS, citeseq_genes
from benchmarks.tools.running import in_a_process, main, peak_bytes, timed
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF


def seconds_to_fit(model: Any, X: Any) -> float:
    with warnings.catch_warnings(action="ignore"):
        CMTF(2).fit(scipy.sparse.random(300, 300, 0.3, random_state=0))
        return timed(partial(model.fit, X))[0]


def cells(quick: bool) -> None:
    def row(X: scipy.sparse.csr_array) -> list[str]:
        pca, model = PCA(rank), CMTF(rank, offsets="features")
        peer, ours = seconds_to_fit(pca, X), seconds_to_fit(model, X)
        stored = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
        return [
            f"{X.shape[0]:,} x {X.shape[1]:,}",
            f"{peer:.2g} ({pca.explained_variance_ratio_.sum():.4f})",
            f"{ours:.3g} ({model.r2_['block0']:.4f})",
            f"{ours / peer:.2f}",
            f"{peak_bytes(partial(model.fit, X)) / stored:.1f}",
        ]

    rank = 3 if quick else 30
    sets = [cells_like_citeseq(300 if quick else 50_000)]
    if not quick:
        sets.insert(0, scipy.sparse.csr_array(citeseq_genes(None)[1]))
    print_table(
        f"Sparse logs at rank {rank}: seconds (R2)",
        ["Cells x genes", "PCA", "CMTF", "Time / PCA's", "Memory / the data's"],
        map(row, sets),
    )


def fit_counts(loss: str, quick: bool) -> tuple[float, float]:
    """Return the seconds, and the RMSE of log(1 + count) on a hidden fifth."""
    X = citeseq_genes(20 if quick else 1000)[0]
    model = CMTF(2 if quick else 10, loss=loss, offsets="modes")
    seconds = seconds_to_fit(model, X)
    hidden = np.random.default_rng(0).random(X.shape) < 0.2
    seconds_to_fit(model, np.where(hidden, np.nan, X))
    errors = np.log1p(model.decomposition_.reconstruct("block0")) - np.log1p(X)
    return seconds, float(np.sqrt(np.mean(errors[hidden] ** 2)))


def fit_clicks(loss: str, quick: bool) -> tuple[float, float]:
    """Return the seconds, and the NDCG at 10 of a hidden fifth."""
    train, test = RATINGS["MovieLens"]().split(0)
    model = CMTF(16, loss=loss, offsets="modes")
    seconds = seconds_to_fit(model, train.clicks())
    return seconds, test.ndcg(model.decomposition_.reconstruct("block0"), train)


def links(quick: bool) -> None:
    cases = [
        ("citeseq, 1,000 genes", fit_counts, "poisson"),
        ("citeseq, 1,000 genes", fit_counts, "negative_binomial"),
        ("MovieLens as clicks", fit_clicks, "bernoulli"),
    ]
    print_table(
        "Counts: seconds (held-out RMSE of the logs). Clicks: seconds (NDCG at 10)",
        ["Data", "Loss", "Seconds"],
        (
            [data, loss, "{:.2g} ({:.3f})".format(*fit(loss, quick))]
            for data, fit, loss in cases[: 1 if quick else None]
        ),
    )


def two_fits() -> list[float]:
    X = RATINGS["FilmTrust"]().dataset()
    with warnings.catch_warnings(action="ignore"):
        return [timed(partial(CMTF(10).fit, X))[0] for _ in range(2)]


def first_call(quick: bool) -> None:
    with (
        TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache),
    ):
        (compiling, _), (loading, later) = (in_a_process(two_fits) for _ in range(2))
    print_table(
        "FilmTrust at rank 10: seconds",
        ["The first fit ever", "The first of a process", "Later ones"],
        [[f"{seconds:.2g}" for seconds in (compiling, loading, later)]],
    )


if __name__ == "__main__":
    main(__doc__, cells, links, first_call)
