"""Print results as Markdown, with the machine that they were measured on."""

import os
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info


def machine() -> str:
    """Describe the processor and the threads that BLAS will use."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    return (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores, "
        f"{threads} BLAS threads, Python {platform.python_version()}, "
        f"NumPy {np.__version__}"
    )


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
