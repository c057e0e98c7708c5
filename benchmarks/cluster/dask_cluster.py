"""Fit on a local Dask cluster: the same result, traffic, speed, and a lost worker."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import numpy as np
import psutil
from sklearn.base import clone

from benchmarks.data.lazy import (
    N_CHUNKS,
    RANK,
    Pair,
    cells,
    counts,
    dense,
    in_chunks,
    ratings,
)
from benchmarks.tools.cluster import local_cluster
from benchmarks.tools.running import main, median_seconds, timed
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CoupledDataset
from cmtf_sklearn._distributed import procedure
from cmtf_sklearn._distributed.objective import ProjectedObjective
from cmtf_sklearn._distributed.updates import with_vague_rows
from cmtf_sklearn._estimators.options import check_options
from cmtf_sklearn._estimators.planning import make_plan

PLACES = "client", "workers"
# What the estimate assumes.
MANY_WORKERS, CHUNKS_PER_WORKER, LINK_BYTES_PER_SECOND = 100, 4, 125e6


def rows_on(place: str) -> AbstractContextManager[Any]:
    """Keep the rows of even a few samples on the "workers", or leave it as it is."""
    if place == "workers":
        return mock.patch.multiple(procedure, _SMALL_FACTOR=0, _SHARE_OF_DATA=0)
    return nullcontext()


def difference(found: CMTF, expected: CMTF) -> str:
    """Return the largest relative difference of two fits' predictions of a block."""
    pairs = (
        [model.decomposition_.reconstruct(name) for model in (found, expected)]
        for name in found.weights_
    )
    return f"{max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs):.1e}"


def same_result(quick: bool) -> None:
    def row(name: str, make: Callable[[], Pair], offsets: str, loss: str) -> list[str]:
        lazy, whole = make()
        model = CMTF(RANK, loss={next(iter(lazy.blocks)): loss}, offsets=offsets)
        expected, differences = clone(model).fit(whole), ["", ""]
        for number, place in enumerate(PLACES if loss == "squared" else PLACES[:1]):
            with rows_on(place):
                differences[number] = difference(clone(model).fit(lazy), expected)
        scores = expected.score(lazy), expected.score(whole)
        return [name, loss, *differences, f"{abs(np.subtract(*scores)):.1e}"]

    n = 1000 if quick else 2000
    limits = {
        "squared": None,
        "huber": None,
        "poisson": np.inf,
        "negative_binomial": np.inf,
        "bernoulli": 1,
    }
    with TemporaryDirectory() as folder, local_cluster():
        cases = [("Dense, 30% missing", partial(dense, n, 0.3), "features", "squared")]
        for loss, most in list(limits.items())[: 1 if quick else None]:
            cases.append(
                ("Sparse chunks", partial(counts, n, most or np.inf), "features", loss)
            )
            cases.append(("Parquet", partial(ratings, folder, n, most), "modes", loss))
        print_table(
            f"{n:,} samples with offsets and a side block: differences from memory",
            ["Data", "Loss", "Rows on the client", "On the workers", "score"],
            (row(*case) for case in cases),
        )


def traffic(quick: bool) -> None:
    def row(n_samples: int) -> list[str]:
        data, found = counts(n_samples)[0], [f"{n_samples:,}"]
        model = CMTF(RANK, offsets="features", max_iter=5 if quick else 1000)
        for place in PLACES:
            client.traffic = []
            with rows_on(place):
                model.fit(data)
            found.append(f"{np.median(client.traffic) / 1e3:,.0f}")
        for method in model.transform, model.score:
            client.traffic = []
            method(data)
            found.append(f"{sum(client.traffic) / 1e3:,.0f}")
        return found

    with local_cluster() as client:
        print_table(
            "kB through the client, for sparse chunks with a side block in memory",
            [
                "Samples",
                "A round, rows on the client",
                "On the workers",
                "transform",
                "score",
            ],
            map(row, (1000,) if quick else (3000, 30_000)),
        )


def evaluation(data: CoupledDataset) -> Callable[[], Any]:
    """Return one evaluation of the gradient, with any lazy data's rows on workers."""
    with rows_on("workers"):
        whole = make_plan(data, check_options(CMTF(RANK), data)).procedure.objective
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(f.length, RANK)) / f.length**0.5 for f in whole.factors]
    if whole.terms[0].block.chunks is None:
        return partial(whole.value_and_gradient, whole.stack(factors))
    objective = ProjectedObjective(whole, "sample", RANK)
    x = objective.sketched(factors)
    return partial(with_vague_rows(objective, x).value_and_gradient, x)


def speed_up(quick: bool) -> None:
    def row(name: str, make: Callable[[], Pair], model: CMTF) -> list[str]:
        seconds = {}
        for n_workers in 1, 2:
            with local_cluster(n_workers, 8e9):
                lazy, whole = make()
                clone(model).set_params(max_iter=1).fit(lazy[::50])  # loads Numba
                fits = {
                    n_workers: partial(model.fit, lazy),
                    0: partial(model.fit, whole),
                }
                for key in [n_workers, 0][: 3 - n_workers]:
                    seconds[key] = min(timed(fits[key])[0] for _ in range(2))
        ratios = seconds[1] / seconds[0], seconds[1] / seconds[2]
        return [
            name,
            *(f"{seconds[n]:.1f}" for n in range(3)),
            *(f"{r:.2f}" for r in ratios),
        ]

    size, shape = (1000, (10, 5)) if quick else (12_000, (100, 50))
    cases = [
        ("Complete", partial(dense, size, 0, shape), CMTF(RANK)),
        ("30% missing", partial(dense, size, 0.3, shape), CMTF(RANK)),
        (
            "Sparse",
            partial(cells, 1000 if quick else 40_000, 50 if quick else 3000),
            CMTF(15, offsets="features"),
        ),
    ]
    print_table(
        "Seconds of a fit, with one thread for each",
        ["Data", "In memory", "One worker", "Two", "One over memory", "One over two"],
        (row(*case) for case in cases[-1 if quick else 0 :]),
    )


def many_workers(quick: bool) -> None:
    size, shape = (1000, (10, 5)) if quick else (12_000, (100, 50))
    for missing in [0.0] if quick else [0.0, 0.3]:
        with local_cluster(1, 8e9) as client:
            lazy, whole = dense(size, missing, shape)
            on_a_worker, in_memory = median_seconds(evaluation(lazy), evaluation(whole))
            overheads = overheads_of(client, evaluation(lazy), quick)
        nbytes = whole.blocks["block0"].nbytes
        print(f"\nSeconds: {on_a_worker:.3f} on a worker, {in_memory:.3f} in memory")
        estimate(missing, on_a_worker / nbytes, in_memory / nbytes, overheads)


def overheads_of(client: Any, evaluate: Callable[[], Any], quick: bool) -> list[float]:
    """Return the seconds of the costs that do not shrink with more workers.

    The client and the scheduler share this process, so its time is theirs.
    """
    client.traffic = []
    evaluate()
    moved, client.traffic = client.traffic[0], None
    n_chunks = N_CHUNKS if quick else CHUNKS_PER_WORKER * MANY_WORKERS
    evaluate = evaluation(CoupledDataset([in_chunks(np.ones((1200, 8)), n_chunks)]))
    start = time.process_time()
    for _ in range(3):
        evaluate()
    scheduling = (time.process_time() - start) / 3
    return [scheduling, MANY_WORKERS * moved / LINK_BYTES_PER_SECOND]


def estimate(
    missing: float, on_a_worker: float, in_memory: float, overheads: list[float]
) -> None:
    """Scale up the seconds for a byte. The three costs are taken not to overlap."""
    rows = []
    for size in 1e10, 1e11, 1e12:
        parts = [on_a_worker * size / MANY_WORKERS, *overheads]
        gains = (f"{cost * size / sum(parts):.0f}" for cost in (on_a_worker, in_memory))
        rows.append([f"{size / 1e9:,.0f}", *(f"{part:.2f}" for part in parts), *gains])
    print_table(
        f"An estimate, not a measurement: an evaluation with {missing:.0%} missing on "
        f"{MANY_WORKERS} such workers, each with {CHUNKS_PER_WORKER} chunks in memory, "
        f"that share a link of {8 * LINK_BYTES_PER_SECOND / 1e9:g} Gbit/s",
        [
            "GB",
            "Work, s",
            "Scheduling, s",
            "Network, s",
            "Times one worker",
            "Times one thread in memory",
        ],
        rows,
    )


def lost_worker(quick: bool) -> None:
    def kill_a_worker() -> None:
        if client.rounds == halfway:
            held = client.has_what()
            psutil.Process(pids[max(pids, key=lambda name: len(held[name]))]).kill()

    def row(name: str, data: CoupledDataset, place: str) -> list[Any]:
        nonlocal pids, halfway
        client.rounds, model = 0, CMTF(RANK, offsets="modes")
        with rows_on(place):
            calm, expected = timed(partial(clone(model).fit, data))
        pids, halfway, client.rounds = client.worker_pids(), client.rounds // 2, 0
        client.before_round = kill_a_worker
        with rows_on(place):
            disturbed, found = timed(partial(model.fit, data))
        client.before_round = None
        lost = len(pids.keys() - client.worker_pids().keys())
        return [
            f"{name}, rows on the {place}",
            lost,
            difference(found, expected),
            f"{disturbed:.1f} / {calm:.1f}",
        ]

    n, pids, halfway = 1000 if quick else 30_000, {}, 0
    with TemporaryDirectory() as folder, local_cluster() as client:
        cases = {"Parquet": partial(ratings, folder), "Sparse chunks": counts}
        print_table(
            f"A worker is killed halfway through a fit of {n:,} samples",
            [
                "Data",
                "Workers lost",
                "Difference of the predictions",
                "Seconds, with / without",
            ],
            (
                row(name, make(n)[0], place)
                for name, make in list(cases.items())[: 1 if quick else 2]
                for place in PLACES
            ),
        )


if __name__ == "__main__":
    main(__doc__, same_result, traffic, speed_up, many_workers, lost_worker)
