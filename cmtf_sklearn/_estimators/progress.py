"""A one-line progress bar for terminals and notebooks.

It is written by hand because tqdm is not among the runtime dependencies.
"""

import math
import sys
import time
from typing import Any, Self

_WIDTH = 24
_SECONDS_BETWEEN_DRAWS = 0.1


class ProgressBar:
    """Shows how far a fit has come. A context manager; silent unless `shown`."""

    def __init__(self, title: str, tol: float, max_iter: int, shown: bool) -> None:
        self._title, self._shown = title, shown
        self._tol, self._max_iter = tol, max_iter
        self._done, self._drawn_at, self._length = 0.0, -math.inf, 0
        self._value = math.inf

    def iteration(self, number: int, value: float) -> None:
        """Show one start's progress: how near its change has come to `tol`."""
        change = abs(1 - value / self._value) if self._value else 0
        self._value = value
        settled = 0.0
        if 0 < change < 1 and 0 < self._tol < 1:
            settled = math.log(change) / math.log(self._tol)
        done = min(max(self._done, settled, number / self._max_iter), 0.99)
        if time.monotonic() - self._drawn_at >= _SECONDS_BETWEEN_DRAWS:
            self.show(done, f"iteration {number}, loss {value:.6g}")

    def show(self, done: float, text: str) -> None:
        """Draw the bar over the previous one."""
        self._done, self._drawn_at = done, time.monotonic()
        if self._shown:
            filled = "#" * int(done * _WIDTH)
            line = f"{self._title} |{filled:<{_WIDTH}}| {done:4.0%} {text}"
            print(f"\r{line:<{self._length}}", end="", file=sys.stderr, flush=True)
            self._length = len(line)

    def __enter__(self) -> Self:
        self.show(0, "starting")
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._shown:
            print(file=sys.stderr)
