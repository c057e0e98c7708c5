"""A progress bar for terminals and notebooks."""

import math
import warnings
from typing import Any, Self

from .._fit.solvers.stopping import Run

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"


class ProgressBar:
    """A context manager that shows a bar after `delay` seconds; with None, never."""

    def __init__(self, title: str, delay: float | None) -> None:
        self._done = 0.0
        self._bar: Any = None
        if delay is not None:
            # On import it looks for a notebook, and warns if that has no widgets.
            with warnings.catch_warnings(action="ignore"):
                from tqdm.auto import tqdm

            self._bar = tqdm(
                desc=title, total=100, bar_format=_FORMAT, miniters=0, delay=delay
            )

    def show(self, done: float, text: str) -> None:
        """Move the bar to a share of the whole."""
        self._done = done
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(round(100 * done) - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._bar is not None:
            self._bar.close()


class FitBar(ProgressBar):
    """Shows how far a fit has come. Its losses are multiplied by a `unit`."""

    def __init__(self, title: str, run: Run, unit: float, shown: bool) -> None:
        super().__init__(title, 0 if shown else None)
        self.unit = unit
        self._tol, self._max_iter, self._value = run.tol, run.max_iter, math.inf

    def iteration(self, number: int, value: float) -> None:
        """Show one start's progress: how near its change has come to `tol`."""
        change = abs(1 - value / self._value) if self._value else 0
        self._value = value
        settled = 0.0
        if 0 < change < 1 and 0 < self._tol < 1:
            settled = math.log(change) / math.log(self._tol)
        done = min(max(self._done, settled, number / self._max_iter), 0.99)
        self.show(done, f"iteration {number}, loss {self.unit * value:.6g}")
