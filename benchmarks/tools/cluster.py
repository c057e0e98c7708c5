"""A Dask cluster on the loopback address, and ways to watch its traffic and memory."""

import logging
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import dask.array as da
import psutil
from distributed import Client, LocalCluster
from distributed.protocol.pickle import dumps

from cmtf_sklearn import CMTF


class CountingClient(Client):
    """Counts rounds. A fit's every round is one call of `get`."""

    rounds = 0
    before_round: Callable[[], None] | None = None
    #: If it is a list, it gets the bytes that each round sends and brings back.
    traffic: list[int] | None = None

    def get(self, graph: Any, keys: Any, **options: Any) -> Any:
        """Run a round."""
        self.rounds += 1
        if self.before_round:
            self.before_round()
        result = super().get(graph, keys, **options)
        if self.traffic is not None:
            self.traffic.append(len(dumps(graph)) + len(dumps(result)))
        return result

    def worker_pids(self) -> dict[str, int]:
        """Return each worker's process id, by its address."""
        return self.run(lambda: psutil.Process().pid)


@contextmanager
def local_cluster(
    n_workers: int = 2, memory_limit: float = 3e9
) -> Iterator[CountingClient]:
    """Start workers of one thread each."""
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            memory_limit=int(memory_limit),
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
            env={"NUMBA_NUM_THREADS": "1"},
            silence_logs=logging.ERROR,
        ) as cluster,
        CountingClient(cluster) as client,
        warnings.catch_warnings(action="ignore"),
    ):
        client.wait_for_workers(n_workers)
        CMTF(1).fit(da.ones((4 * n_workers, 2), chunks=2))  # imports are not timed
        client.rounds = 0
        yield client


@contextmanager
def peak_memory(pids: dict[str, int]) -> Iterator[dict[str, int]]:
    """Sample the resident memory of some processes, as long as they live."""
    peaks, done = dict.fromkeys(pids, 0), threading.Event()
    processes = {name: psutil.Process(pid) for name, pid in pids.items()}

    def watch() -> None:
        while not done.wait(0.02):
            for name, process in processes.items():
                if process.is_running():
                    peaks[name] = max(peaks[name], process.memory_info().rss)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield peaks
    finally:
        done.set()
        thread.join()
