"""Read a benchmark's options, run its parts, and measure time and memory."""

import argparse
import multiprocessing
import statistics
import time
import tracemalloc
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from joblib import Parallel, delayed
from tqdm import tqdm

from benchmarks.data.real import Unavailable
from benchmarks.tools.tables import machine
from cmtf_sklearn import CoupledFactors
from cmtf_sklearn.metrics import factor_match_score


def main(description: str | None, *parts: Callable[[bool], None]) -> None:
    """Run the parts that the command line names, or all. Each is told if --quick."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(by_name)}")
    parser.add_argument("--quick", action="store_true", help="few, small problems")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(by_name):
        parser.error(f"unknown part {unknown.pop()!r}")
    print(machine())
    for name in options.parts or by_name:
        try:
            by_name[name](options.quick)
        except Unavailable as reason:
            print(f"\nSkipped {name}: {reason}")


def in_parallel(
    function: Callable[..., Any], cases: Sequence[tuple[Any, ...]]
) -> list[Any]:
    """Return ``function(*case)`` for each case, on all cores, with a progress bar."""
    results = Parallel(-1, return_as="generator")(
        delayed(function)(*case) for case in cases
    )
    return list(tqdm(results, total=len(cases), leave=False, mininterval=1))


def in_a_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return the result of a call in a new process, which has loaded nothing yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def median_seconds(*functions: Callable[[], Any], repeats: int = 9) -> list[float]:
    """Time calls in turn, so that a drift of the machine meets them all alike."""
    rounds = [
        [timed(function)[0] for function in functions] for _ in range(repeats + 1)
    ]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def peak_bytes(function: Callable[[], Any]) -> int:
    """Return the most memory that a call allocates at once. It slows the call."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def recovery(truth: CoupledFactors, model: Any) -> tuple[float, bool]:
    """Return the factor match score, and whether the paper would call it a success."""
    score = factor_match_score(truth, model)
    return score, score > 0.99 ** len(truth.factors)
