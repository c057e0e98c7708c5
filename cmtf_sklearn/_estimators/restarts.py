"""Run a fit from several starts, and keep the best."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import tensorly as tl
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from .._blocks.base import in_backend
from .._fit.procedure import Fit, Procedure, is_better
from .._utils.support import Array
from .progress import FitBar


def best_fit(
    procedure: Procedure,
    starts: Sequence[Array | int | None],
    bar: FitBar,
    *,
    n_jobs: int | None,
    share_memory: bool,
) -> Fit:
    """Return the fit of the best `Fit.merit`."""
    if len(starts) == 1:
        procedure.run = replace(procedure.run, report=bar.iteration)
        best = procedure.fit(starts[0])
    else:
        calls = [(procedure, start) for start in starts]
        fits = in_parallel(Procedure.fit, calls, n_jobs, share_memory)
        for number, fit in enumerate(fits, 1):
            if number == 1 or is_better(fit.merit, than=best.merit):
                best = fit
            text = f"start {number}, best loss {bar.unit * best.loss:.6g}"
            bar.show(number / len(starts), text)
    run, loss = best.run, bar.unit * best.loss
    bar.show(1, f"{len(run.curve)} iterations, loss {loss:.6g} ({run.reason})")
    return best


def in_parallel(
    function: Callable[..., Any],
    calls: Iterable[tuple[Any, ...]],
    n_jobs: int | None,
    share_memory: bool,
) -> Iterable[Any]:
    """Yield the results of some calls in order, each in TensorLy's present backend.

    `share_memory` keeps the work in this process, for data on a device or cluster.
    """
    if effective_n_jobs(n_jobs) == 1:
        # Parallel resets the warning filters, which other threads would keep for good.
        return (function(*call) for call in calls)
    require, backend = "sharedmem" if share_memory else None, tl.get_backend()
    try:
        parallel = Parallel(n_jobs, return_as="generator", require=require)
    except ValueError:  # a backend that gives all its results at the end
        parallel = Parallel(n_jobs, require=require)
    return parallel(delayed(_call)(backend, function, *call) for call in calls)


def _call(backend: str, function: Callable[..., Any], *arguments: Any) -> Any:
    return in_backend(backend, function)(*arguments)
