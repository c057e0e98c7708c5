"""Work through a block's tiles on as many threads as the user allows BLAS.

BLAS's own threads gain nothing on a tile, and spin while they wait. So it is held to
one thread meanwhile. The tiles' results come in order, whatever the number of threads.
"""

import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from .._utils.algebra import spans
from .base import in_numpy

_MOST_IN_A_TASK = 12

#: The pool of the present fit, if it has one, and its number of threads.
_pool: ContextVar[tuple[ThreadPoolExecutor | None, int]] = ContextVar(
    "pool", default=(None, 1)
)


# BLAS may have one limit for the whole process, so only one fit at a time changes it.
_is_borrowed = threading.Lock()


@contextmanager
def tiles_in_parallel() -> Iterator[None]:
    """Let `each_tile` use BLAS's threads, unless another fit has them."""
    with ExitStack() as stack:
        if _is_borrowed.acquire(blocking=False):
            stack.callback(_is_borrowed.release)
            blas = ThreadpoolController().select(user_api="blas")
            count = min((each["num_threads"] for each in blas.info()), default=1)
            limit = partial(blas.limit, limits=1)  # or else each thread has its own
            stack.enter_context(limit())
            pool = stack.enter_context(ThreadPoolExecutor(count, initializer=limit))
            stack.callback(_pool.reset, _pool.set((pool, count)))
        yield


def each_tile(work: Callable[[Any], Any], tiles: Iterable[Any]) -> Iterator[Any]:
    """Yield the result for each tile of a NumPy array."""
    pool, n_threads = _pool.get()
    if pool is None or n_threads == 1:
        return map(work, tiles)
    settings: Any = np.geterr()

    def in_a_thread(some: list[Any]) -> list[Any]:
        with np.errstate(**settings):
            return list(map(work, some))

    tiles = list(tiles)
    # Handing over a task costs as much as a small tile does.
    n_tasks = n_threads * math.ceil(len(tiles) / (n_threads * _MOST_IN_A_TASK))
    size = math.ceil(len(tiles) / n_tasks)
    tasks = [tiles[part] for part in spans(len(tiles), size)]
    return itertools.chain.from_iterable(pool.map(in_numpy(in_a_thread), tasks))
