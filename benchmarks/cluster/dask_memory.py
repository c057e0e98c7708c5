"""Fit sparse files that are larger than a worker's memory limit, on two workers.

It needs anndata, zarr and pyarrow, and 3 GB in the temporary folder.
"""

import os
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import psutil
import scipy.sparse

from benchmarks.tools.cluster import local_cluster, peak_memory
from benchmarks.tools.running import main, timed
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CoupledDataset

LIMIT = 800e6
#: The types of cells, and the rank and the noise of the ratings.
N_TYPES, RANK, NOISE = 8, 5, 0.5


def measure(
    title: str,
    size: int,
    read: Callable[[], Any],
    model: CMTF,
    check: Callable[..., str],
) -> None:
    with local_cluster(memory_limit=LIMIT) as client:
        workers, idle = client.worker_pids(), psutil.Process().memory_info().rss
        with peak_memory(workers | {"client": os.getpid()}) as peaks:
            reading, data = timed(read)
            fitting = timed(lambda: model.fit(data))[0]
        lost = len(workers.keys() - client.worker_pids().keys())
    added, factors = peaks.pop("client") - idle, model.factors_.values()
    print_table(
        f"{title}: {size / 1e6:,.0f} MB, for a limit of {LIMIT / 1e6:.0f} MB",
        ["Measure", "Value"],
        [
            ["Workers' peaks, MB", ", ".join(f"{p / 1e6:.0f}" for p in peaks.values())],
            ["Workers restarted", lost],
            ["Added to the client and scheduler, MB", f"{added / 1e6:.0f}"],
            ["The factors, MB", f"{sum(each.nbytes for each in factors) / 1e6:.0f}"],
            ["Seconds to read; to fit", f"{reading:.0f}; {fitting:.0f}"],
            ["Iterations; rounds", f"{model.n_iter_}; {client.rounds}"],
            ["Result", check(model)],
        ],
    )


def cells(quick: bool) -> None:
    """Each cell draws 135 counts from the genes of its type."""
    import anndata  # here, since every worker imports this file
    import zarr

    rng, (n_chunks, rows) = (
        np.random.default_rng(0),
        (2, 1000) if quick else (100, 10_000),
    )
    shares = rng.dirichlet(np.full(2000, 0.5), N_TYPES)
    urns = np.array([rng.choice(2000, 50_000, p=each) for each in shares], np.int32)
    types, size = rng.integers(N_TYPES, size=(n_chunks, rows, 1)), 0

    def check(model: CMTF) -> str:
        scores, flags = (
            model.factors_["sample"][:20_000],
            np.eye(N_TYPES)[types.ravel()],
        )
        flags = flags[: len(scores)] - 1 / N_TYPES
        found = (scores @ np.linalg.lstsq(scores, flags)[0]).argmax(axis=1)
        return f"{np.mean(found == flags.argmax(axis=1)):.1%} of the types are told"

    with TemporaryDirectory() as folder:
        store, plain = (
            zarr.open_group(folder),
            {"compressors": None, "chunks": (10**5,)},
        )
        for number, own in enumerate(types):
            genes = urns[own, rng.integers(50_000, size=(rows, 135))].ravel()
            starts = np.arange(0, len(genes) + 1, 135, dtype=np.int32)
            part = scipy.sparse.csr_matrix(
                (np.ones(len(genes)), genes, starts), (rows, 2000)
            )
            part.sum_duplicates()
            size += part.data.nbytes + part.indices.nbytes
            if number:
                anndata.io.sparse_dataset(store["X"]).append(part)
            else:
                anndata.io.write_elem(store, "X", part, dataset_kwargs=plain)
        measure(
            f"{types.size:,} cells x 2,000 genes in Zarr, at rank 10",
            size,
            lambda: anndata.experimental.read_elem_lazy(store["X"], (rows, -1)),
            CMTF(10, offsets="features"),
            check,
        )


def ratings(quick: bool) -> None:
    """Every file has some ratings of every user, as a log does."""
    import dask.dataframe as dd

    rng, (n_files, n_users) = (
        np.random.default_rng(0),
        (20, 2000) if quick else (100, 500_000),
    )
    n_films = 200 if quick else 20_000
    users, films = (rng.normal(size=(n, RANK)) / RANK**0.25 for n in (n_users, n_films))

    def table(number: int) -> pd.DataFrame:
        user, width = rng.permutation(n_users), n_films // n_files
        film = (number + user) % n_files * width + rng.integers(width, size=n_users)
        stars = rng.normal(np.einsum("er,er->e", users[user], films[film]), NOISE)
        return pd.DataFrame({"user": user, "film": film, "stars": stars})

    def check(model: CMTF) -> str:
        new = table(0)
        errors = model.decomposition_.predict("ratings", new) - new.stars
        return f"the error on new ratings is {errors.std() / NOISE:.3f} times the noise"

    with TemporaryDirectory() as folder:
        for number in range(n_files):
            table(number).to_parquet(Path(folder, f"{number}.parquet"))
        measure(
            f"{n_files * n_users:,} ratings in Parquet, at rank {RANK}",
            24 * n_files * n_users,
            lambda: CoupledDataset.from_frames(
                {"ratings": dd.read_parquet(folder)},
                modes={"ratings": ("user", "film")},
                values={"ratings": "stars"},
            ),
            CMTF(RANK),
            check,
        )


if __name__ == "__main__":
    main(__doc__, cells, ratings)
