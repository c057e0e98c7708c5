"""Fit on a local Dask cluster: same result, larger than memory, a lost worker, traffic.

It fits at rank 10 on two workers of one thread each. It needs
dask, distributed and zarr, and 2.5 GB in the temporary folder.
"""

import logging
import math
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import psutil
import zarr
from common import main, median_seconds, print_table, timed
from distributed import Client, LocalCluster, wait
from distributed.protocol.pickle import dumps
from threadpoolctl import threadpool_limits

from cmtf_sklearn import CMTF, CoupledDataset, CoupledFactors
from cmtf_sklearn._core.losses import SQUARED
from cmtf_sklearn._storage import storage_type
from cmtf_sklearn.datasets import make_coupled
from cmtf_sklearn.metrics import factor_match_score

RANK = 10
NOISE = 0.1
N_WORKERS = 2
MODES = {"X": ("A", "B", "C"), "Y": ("A", "V")}

# What the estimate assumes.
MANY_WORKERS = 100
CHUNKS_PER_WORKER = 4
LINK_BYTES_PER_SECOND = 125e6


@dataclass(frozen=True)
class Sizes:
    """The tensors' shapes. All are cut along their first axis."""

    shape: tuple[int, int, int]
    n_chunks: int
    large_shape: tuple[int, int, int]
    large_chunk_rows: int
    worker_bytes: int


FULL = Sizes((2000, 200, 100), 8, (15_200, 200, 100), 100, 600_000_000)
QUICK = Sizes((400, 40, 30), 4, (1000, 40, 30), 250, 600_000_000)


class CountingClient(Client):
    """Counts rounds. A fit's every round is one call of `get`."""

    rounds = 0
    before_round: Callable[[Any], None] | None = None

    def get(self, graph: Any, keys: Any, **options: Any) -> Any:
        """Run a round."""
        self.rounds += 1
        if self.before_round:
            self.before_round(graph)
        return super().get(graph, keys, **options)


@contextmanager
def local_cluster(folder: str, memory_limit: int) -> Iterator[CountingClient]:
    with (
        LocalCluster(
            n_workers=N_WORKERS,
            threads_per_worker=1,
            memory_limit=memory_limit,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
            silence_logs=logging.ERROR,
        ) as cluster,
        CountingClient(cluster) as client,
    ):
        client.wait_for_workers(N_WORKERS)
        CMTF(1).fit(da.ones((4 * N_WORKERS, 2), chunks=2))  # imports are not timed
        yield client


def show(title: str, header: Sequence[str], *rows: Sequence[Any]) -> None:
    print_table(title, header, rows)


def timed_fit(data: CoupledDataset) -> tuple[CMTF, float]:
    seconds, model = timed(lambda: CMTF(RANK).fit(data))
    return model, seconds


def describe(array: Any) -> str:
    shape = " x ".join(f"{size:,}" for size in array.shape)
    return f"{shape}, {array.nbytes / 1e6:,.0f} MB in {array.npartitions} chunks"


def planted(shape: tuple[int, int, int], missing: float = 0.0) -> CoupledDataset:
    return make_coupled(
        {"X": shape, "Y": (shape[0], 50)},
        modes=MODES,
        n_components=RANK,
        noise=NOISE,
        missing={"X": missing},
        random_state=0,
    )[0]


def on_cluster(data: CoupledDataset, n_chunks: int, folder: str) -> CoupledDataset:
    """Return the data with its tensor in the workers' memory, read from Zarr."""
    values = data.blocks["X"]
    path = tempfile.mkdtemp(dir=folder)
    store = new_store(path, values.shape, math.ceil(len(values) / n_chunks))
    store[:] = values
    tensor = da.from_zarr(path).persist()
    wait(tensor)
    return CoupledDataset({**data.blocks, "X": tensor}, modes=MODES)


def new_store(path: str, shape: Sequence[int], chunk_rows: int) -> Any:
    # Noise does not compress.
    chunks = (chunk_rows, *shape[1:])
    return zarr.create_array(
        path, shape=shape, chunks=chunks, dtype="f8", compressors=None
    )


def largest_difference(first: CMTF, second: CMTF) -> str:
    gaps = (abs(f - second.factors_[mode]).max() for mode, f in first.factors_.items())
    return f"{max(gaps):.0e}"


def same_result(client: CountingClient, sizes: Sizes, folder: str) -> None:
    rows = []
    for missing in 0.0, 0.3:
        data = planted(sizes.shape, missing)
        lazy = on_cluster(data, sizes.n_chunks, folder)
        with threadpool_limits(N_WORKERS):
            expected, here = timed_fit(data)
        client.rounds = 0
        found, there = timed_fit(lazy)
        rows.append(
            [
                f"{missing:.0%}",
                largest_difference(found, expected),
                f"{abs(found.loss_ / expected.loss_ - 1):.0e}",
                f"{found.n_iter_} / {expected.n_iter_}",
                client.rounds,
                f"{there:.2f} / {here:.2f}",
                f"{there / here:.1f}x",
            ]
        )
    show(
        f"Dask against in-memory: {describe(lazy.blocks['X'])}",
        [
            "Missing",
            "Largest factor difference",
            "Relative loss difference",
            "Iterations, Dask / in-memory",
            "Rounds",
            "Seconds, Dask / in-memory",
            "Ratio",
        ],
        *rows,
    )


def write_large(sizes: Sizes, path: str) -> tuple[CoupledDataset, CoupledFactors]:
    """Write a planted tensor a chunk at a time, and return it unread."""
    rng, shape = np.random.default_rng(0), sizes.large_shape
    factors = {
        mode: rng.standard_normal((size, RANK)) / math.sqrt(size)
        for mode, size in zip("ABCV", (*shape, 50), strict=True)
    }

    def noisy(values: Any) -> Any:
        return values + NOISE * values.std() * rng.standard_normal(values.shape)

    store = new_store(path, shape, sizes.large_chunk_rows)
    for start in range(0, shape[0], sizes.large_chunk_rows):
        rows = slice(start, start + sizes.large_chunk_rows)
        part = CoupledFactors({**factors, "A": factors["A"][rows]}, MODES)
        store[rows] = noisy(part.reconstruct("X"))
    truth = CoupledFactors(factors, MODES)
    blocks = {"X": da.from_zarr(path), "Y": noisy(truth.reconstruct("Y"))}
    return CoupledDataset(blocks, modes=MODES), truth


@contextmanager
def peak_memory(pids: dict[str, int]) -> Iterator[dict[str, int]]:
    """Sample the resident memory of some processes."""
    peaks, done = dict.fromkeys(pids, 0), threading.Event()

    def watch() -> None:
        while not done.wait(0.01):
            for name, pid in pids.items():
                peaks[name] = max(peaks[name], psutil.Process(pid).memory_info().rss)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield peaks
    finally:
        done.set()
        thread.join()


def worker_pids(client: CountingClient) -> dict[str, int]:
    return client.run(lambda: psutil.Process().pid)


def larger_than_memory(client: CountingClient, sizes: Sizes, folder: str) -> None:
    data, truth = write_large(sizes, str(Path(folder, "large.zarr")))
    pids, client.rounds = worker_pids(client), 0
    with peak_memory(pids) as peaks:
        model, seconds = timed_fit(data)
    tensor, limit = data.blocks["X"], N_WORKERS * sizes.worker_bytes
    show(
        f"From Zarr on disk: {describe(tensor)}",
        ["Measure", "Value"],
        ["Workers' memory limit", f"{N_WORKERS} x {sizes.worker_bytes / 1e6:,.0f} MB"],
        ["Tensor / total limit", f"{tensor.nbytes / limit:.2f}"],
        ["Workers' peaks", ", ".join(f"{p / 1e6:,.0f} MB" for p in peaks.values())],
        ["Workers restarted", len(pids.keys() - worker_pids(client).keys())],
        ["FMS against the planted factors", f"{factor_match_score(truth, model):.4f}"],
        ["Iterations; rounds", f"{model.n_iter_}; {client.rounds}"],
        ["Seconds", f"{seconds:.1f}"],
    )


def lost_worker(client: CountingClient, sizes: Sizes, folder: str) -> None:
    data = on_cluster(planted(sizes.shape), sizes.n_chunks, folder)
    client.rounds = 0
    expected, undisturbed = timed_fit(data)
    pids, halfway, client.rounds = worker_pids(client), client.rounds // 2, 0

    def kill_a_worker(graph: Any) -> None:
        if client.rounds == halfway:
            held = client.has_what()
            psutil.Process(pids[max(pids, key=lambda name: len(held[name]))]).kill()

    client.before_round = kill_a_worker
    found, disturbed = timed_fit(data)
    client.before_round = None
    show(
        f"A worker is killed: {describe(data.blocks['X'])}",
        ["Measure", "Value"],
        ["Killed before round", f"{halfway} of {client.rounds}"],
        ["Workers lost", len(pids.keys() - worker_pids(client).keys())],
        ["Largest factor difference", largest_difference(found, expected)],
        ["Seconds, with the loss / without", f"{disturbed:.2f} / {undisturbed:.2f}"],
    )


def gradient_of(values: Any) -> Callable[[], Any]:
    """Return a function that evaluates a block's loss and gradient once."""
    block = storage_type(values)("X", values).block(SQUARED)
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((size, RANK)) for size in block.shape]
    return lambda: block.loss_and_gradients(factors, SQUARED)


def bytes_moved(client: CountingClient, work: Callable[[], Any]) -> tuple[int, int]:
    """Return the bytes of the graphs that go out, and of the data that workers send."""

    def from_workers() -> int:
        sent = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
        return sum(sent.values())

    graphs: list[int] = []
    client.before_round = lambda graph: graphs.append(len(dumps(graph)))
    before = from_workers()
    work()
    client.before_round = None
    return sum(graphs), from_workers() - before


def traffic(client: CountingClient, sizes: Sizes, folder: str) -> None:
    data = planted(sizes.shape)
    lazy = on_cluster(data, sizes.n_chunks, folder)
    tensor, client.rounds = lazy.blocks["X"], 0
    model = CMTF(RANK)
    in_fit, rounds = bytes_moved(client, lambda: model.fit(lazy)), client.rounds
    gradient = gradient_of(tensor)
    in_round = bytes_moved(client, gradient)
    show(
        f"Bytes moved: {describe(tensor)}",
        ["Work", "Graphs from the client", "Sums from workers", "Share of the tensor"],
        *(
            [
                work,
                f"{out / 1e3:,.0f} kB",
                f"{back / 1e3:,.0f} kB",
                f"{(out + back) / tensor.nbytes:.3%}",
            ]
            for work, (out, back) in [
                ("One evaluation (an iteration takes one or a few)", in_round),
                (
                    f"A fit: the start, {model.n_iter_} iterations, {rounds} rounds",
                    in_fit,
                ),
            ]
        ),
    )

    # With next to no data, a round's time is all overhead.
    few, many = 4 * N_WORKERS, CHUNKS_PER_WORKER * MANY_WORKERS
    short, long = (
        median_seconds(gradient_of(da.ones((n, 2, 2), chunks=(1, 2, 2))))[0]
        for n in (few, many)
    )
    per_chunk = (long - short) / (many - few)
    with threadpool_limits(1):
        per_byte = median_seconds(gradient_of(data.blocks["X"]))[0] / tensor.nbytes
    costs = Costs(max(short - few * per_chunk, 0), per_chunk, per_byte)
    show(
        "The time of one evaluation",
        ["Measure", "Value"],
        ["On this cluster", f"{1e3 * median_seconds(gradient)[0]:.1f} ms"],
        ["In memory, one thread", f"{1e3 * per_byte * tensor.nbytes:.1f} ms"],
        ["Overhead of a round", f"{1e3 * costs.per_round:.1f} ms"],
        ["Overhead of a chunk", f"{1e3 * costs.per_chunk:.2f} ms"],
    )
    estimate(costs, sum(in_round) / tensor.nbytes)


@dataclass(frozen=True)
class Costs:
    """Measured seconds of an evaluation."""

    per_round: float
    per_chunk: float
    per_byte: float


def estimate(costs: Costs, share_moved: float) -> None:
    n_chunks, rows = CHUNKS_PER_WORKER * MANY_WORKERS, []
    for size in 1e10, 1e11, 1e12:
        alone = costs.per_byte * size
        parts = [
            alone / MANY_WORKERS,
            costs.per_round + n_chunks * costs.per_chunk,
            share_moved * size / LINK_BYTES_PER_SECOND,
        ]
        seconds = (f"{part:.2f} s" for part in (*parts, sum(parts)))
        rows.append([f"{size / 1e9:,.0f} GB", *seconds, f"{alone / sum(parts):.0f}x"])
    show(
        f"Estimate, not a measurement: one evaluation on {MANY_WORKERS} workers",
        ["Tensor", "Products", "Scheduling", "Network", "Sum", "Against one thread"],
        *rows,
    )
    print(
        f"\nIt assumes a complete tensor at rank {RANK} that grows along its first "
        f"axis and stays in the workers' memory, {CHUNKS_PER_WORKER} chunks to a "
        "worker; workers of one thread as fast as the one here; the overheads above, "
        "with no gain from more workers; the measured share of the tensor moved, all "
        f"through one link of {8 * LINK_BYTES_PER_SECOND / 1e9:g} Gbit/s; and no "
        "overlap of the three. It leaves out the client's own work on the factors."
    )


def on_its_own_cluster(case: Callable[..., None]) -> Callable[[bool], None]:
    @wraps(case)
    def part(quick: bool) -> None:
        sizes = QUICK if quick else FULL
        limit = sizes.worker_bytes if case is larger_than_memory else 3_000_000_000
        with (
            tempfile.TemporaryDirectory() as folder,
            local_cluster(folder, limit) as client,
        ):
            case(client, sizes, folder)

    return part


if __name__ == "__main__":
    cases = same_result, larger_than_memory, lost_worker, traffic
    main(__doc__, *map(on_its_own_cluster, cases))
