"""Let a task reuse the memory of its temporary arrays.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_ set, so that freed memory is given
back at once. With it, glibc also maps every array above 128 kB afresh, and the page
faults of our tiles then take as long as their arithmetic.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

# The numbers of mallopt's parameters, and glibc's default for the second.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _DEFAULT_MMAP = -1, -3, 2**17
# During a task, arrays up to the second size are reused, and the first stays reserved.
_LARGE_TRIM, _LARGE_MMAP = 2**25, 2**24

_lock, _n_running = threading.Lock(), 0


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Raise glibc's thresholds while any of our tasks runs, and restore them after."""
    global _n_running
    if (usual := _usual_thresholds()) is None:
        yield
        return
    with _lock:
        _n_running += 1
        _set_thresholds(_LARGE_TRIM, _LARGE_MMAP)
    try:
        yield
    finally:
        with _lock:
            _n_running -= 1
            if not _n_running:
                _set_thresholds(*usual)


@cache
def _usual_thresholds() -> tuple[int, int] | None:
    """Return those that the environment has set, or None if glibc adapts them."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    mmap = os.environ.get("MALLOC_MMAP_THRESHOLD_", str(_DEFAULT_MMAP))
    if trim.isdigit() and mmap.isdigit() and platform.libc_ver()[0] == "glibc":
        return int(trim), int(mmap)
    return None


def _set_thresholds(trim: int, mmap: int) -> None:
    mallopt = _libc().mallopt
    mallopt(_TRIM_THRESHOLD, trim)
    mallopt(_MMAP_THRESHOLD, mmap)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
