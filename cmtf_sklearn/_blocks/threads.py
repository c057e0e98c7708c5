"""Work through a block's tiles on as many threads as the user allows BLAS.

BLAS's own threads gain nothing on a tile, and spin while they wait. So it is held to
one thread meanwhile. The tiles' results come in order, whatever the number of threads.
"""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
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


class _BorrowedThreads:
    """BLAS has one limit for the process, which the last of several fits restores."""

    def __init__(self) -> None:
        self._lock, self._limit = threading.Lock(), ExitStack()
        self._n_borrowers, self._count = 0, 1

    def __enter__(self) -> int:
        with self._lock:
            if not self._n_borrowers:
                blas = ThreadpoolController().select(user_api="blas")
                self._count = min(
                    (each["num_threads"] for each in blas.info()), default=1
                )
                self._limit.enter_context(blas.limit(limits=1))
            self._n_borrowers += 1
            return self._count

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_borrowers -= 1
            if not self._n_borrowers:
                self._limit.close()


_borrowed = _BorrowedThreads()


@contextmanager
def tiles_in_parallel() -> Iterator[None]:
    """Let `each_tile` use BLAS's threads, for the calls of this thread."""
    with _borrowed as count, ThreadPoolExecutor(count) as pool:
        token = _pool.set((pool, count))
        try:
            yield
        finally:
            _pool.reset(token)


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
    size = -(
        -len(tiles) // (n_threads * -(-len(tiles) // (n_threads * _MOST_IN_A_TASK)))
    )
    tasks = [tiles[part] for part in spans(len(tiles), size)]
    return itertools.chain.from_iterable(pool.map(in_numpy(in_a_thread), tasks))
