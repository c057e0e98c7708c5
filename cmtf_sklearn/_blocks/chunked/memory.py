"""Decide which of a Dask array's data stays in the workers' memory."""

import math
import os
from collections.abc import Mapping
from typing import Any

import dask
import dask.array
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.sizeof import sizeof

from ..._utils.limits import dense_limit

# Less data than this in a graph costs no more to send than the tasks around it.
_WORTH_SENDING_ONCE = 2**16


def cluster_client() -> Any:
    """Return the cluster's client, or None under one of Dask's local schedulers."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def n_threads() -> int:
    """Return how many tasks can run at once."""
    if (client := cluster_client()) is None:
        return os.cpu_count() or 1
    return max(sum(client.nthreads().values()), 1)


def room() -> float:
    """Return how many bytes of chunks may be kept in memory between rounds."""
    if (client := cluster_client()) is None:
        return dense_limit()
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    return sum(worker["memory_limit"] or math.inf for worker in workers) / 4


def send_data_once(array: Any) -> Any:
    """Move to the workers any data that an array's graph holds, as `from_array`'s does.

    Otherwise it would travel with the graph in every round. Unlike scattered data,
    it stays known to the scheduler, and so outlives a worker.
    """
    layers = dict(array.dask.layers)
    for name, layer in array.dask.layers.items():
        if isinstance(layer, MaterializedLayer) and (data := _data_in(layer)):
            sent = dask.persist(*(Delayed(key, {key: data[key]}) for key in data))
            layers[name] = dict(layer)
            for each in sent:
                layers[name].update(each.dask)
    graph = HighLevelGraph(layers, array.dask.dependencies)
    return dask.array.Array(graph, array.name, array.chunks, meta=array)


def _data_in(layer: Mapping[Any, Any]) -> dict[Any, Any]:
    data = {key: value for key, value in layer.items() if hasattr(value, "ndim")}
    large = sum(map(sizeof, data.values())) >= _WORTH_SENDING_ONCE
    return data if large else {}
