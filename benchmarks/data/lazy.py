"""Generated data on a Dask cluster, each with its twin in memory."""

from pathlib import Path
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import scipy.sparse
from distributed import wait

from cmtf_sklearn import CoupledDataset
from cmtf_sklearn.datasets import make_coupled

RANK, N_CHUNKS = 5, 8


#: A dataset on the cluster, and the same in memory.
Pair = tuple[CoupledDataset, CoupledDataset]


def in_chunks(X: np.ndarray, n_chunks: int = N_CHUNKS, kind: Any = np.asarray) -> Any:
    chunks = -(-len(X) // n_chunks), *X.shape[1:]
    array = da.from_array(X, chunks, name=False).map_blocks(kind).persist()
    wait(array)
    return array


def dense(n_samples: int, missing: float = 0.0, shape: Any = (30, 20)) -> Pair:
    data, _ = make_coupled(
        [(n_samples, *shape), (n_samples, 20)],
        n_components=RANK,
        missing={"block0": missing},
        random_state=0,
    )
    tensor, matrix = data.blocks.values()
    return CoupledDataset([in_chunks(tensor), matrix]), data


def counts(n_samples: int, most: float = np.inf) -> Pair:
    rng = np.random.default_rng(0)
    scores, genes, traits = (rng.normal(size=(n, RANK)) for n in (n_samples, 150, 20))
    X = np.minimum(rng.poisson(np.exp(0.35 * scores @ genes.T - 1)), most)
    side, sparse = rng.normal(scores @ traits.T, 0.5), scipy.sparse.csr_array
    return CoupledDataset([in_chunks(X, kind=sparse), side]), CoupledDataset(
        [sparse(X), side]
    )


def cells(n_samples: int, n_genes: int) -> Pair:
    """Return the sparse logs of counts, of 12 types of cells that mix."""
    rng, sparse = np.random.default_rng(0), scipy.sparse.csr_array
    states, genes = (
        rng.dirichlet([0.3] * 12, n_samples),
        rng.gamma(0.3, 1, (12, n_genes)),
    )
    parts = [
        sparse(np.log1p(rng.poisson(1.2 * each @ genes)))
        for each in np.split(states, N_CHUNKS)
    ]
    meta, held = sparse((0, 0)), dask.persist(*map(dask.delayed, parts))
    wait(held)
    chunks = [da.from_delayed(each, parts[0].shape, meta=meta) for each in held]
    return CoupledDataset([da.concatenate(chunks)]), CoupledDataset(
        [scipy.sparse.vstack(parts)]
    )


def ratings(folder: str, n_samples: int, most: float | None = None) -> Pair:
    """Return stars from a Parquet file, or counts that are at most so large."""
    rng = np.random.default_rng(0)
    users, films, traits = (rng.normal(size=(n, RANK)) for n in (n_samples, 200, 20))
    user, film = np.nonzero(rng.random((n_samples, 200)) < 0.2)
    signal = 0.4 * np.einsum("er,er->e", users[user], films[film])
    stars = (
        rng.normal(3 + signal, 0.3)
        if most is None
        else np.minimum(rng.poisson(np.exp(signal)), most)
    )
    table = pd.DataFrame({"user": user, "film": film, "stars": stars})
    table.to_parquet(path := Path(folder, f"{n_samples}-{most}.parquet"))
    side = pd.DataFrame(rng.normal(users @ traits.T, 0.5))
    lazy, whole = (
        CoupledDataset.from_frames(
            {"ratings": each, "side": side},
            modes={"ratings": ("user", "film"), "side": ("user", "trait")},
            values={"ratings": "stars"},
            sparse="missing",
        )
        for each in (dd.read_parquet(path), table)
    )
    return lazy, whole
