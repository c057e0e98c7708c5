"""Refuse a dense array that the machine cannot hold, before allocating it."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

_ASSUMED_MEMORY = 16 * 2**30
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def dense_limit() -> int:
    """Return the bytes that one dense array may take: a quarter of the memory.

    Work on an array needs a mask and a copy or two beside it.
    """
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        memory = _ASSUMED_MEMORY
    if (
        _CONTAINER_LIMIT.exists()
        and (cap := _CONTAINER_LIMIT.read_text().strip()).isdigit()
    ):
        memory = min(memory, int(cap))
    return memory // 4


def format_shape(shape: Sequence[int]) -> str:
    """Write a shape for people: ``1,000 x 20``."""
    return " x ".join(f"{size:,}" for size in shape)


def check_dense_size(
    what: str, shape: Sequence[int], alternative: str, copies: int = 1
) -> None:
    """Raise if float64 arrays of this shape would be too large."""
    needed = 8 * math.prod(int(size) for size in shape)
    if needed > (limit := dense_limit() / copies):
        raise ValueError(
            f"{what} would be a dense {format_shape(shape)} array of "
            f"{needed / 1e9:,.1f} GB; the limit on this machine is "
            f"{limit / 1e9:,.1f} GB. {alternative}"
        )
