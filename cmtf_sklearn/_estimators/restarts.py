"""Run a fit from several starts, and keep the best."""

from collections.abc import Sequence
from dataclasses import replace

import tensorly as tl
from sklearn.utils.parallel import Parallel, delayed

from .._blocks.base import in_backend
from .._core.support import Array
from .._fitting.procedure import Fit, Procedure
from .progress import ProgressBar


def best_fit(
    procedure: Procedure,
    starts: Sequence[Array | int | None],
    bar: ProgressBar,
    n_jobs: int | None,
    share_memory: bool,
) -> Fit:
    """Return the fit with the lowest objective.

    `share_memory` keeps the work in this process, for data on a device or cluster.
    """
    if len(starts) == 1:
        procedure.run = replace(procedure.run, report=bar.iteration)
        best = procedure.fit(starts[0])
    else:
        require = "sharedmem" if share_memory else None
        try:
            parallel = Parallel(n_jobs, return_as="generator", require=require)
        except ValueError:  # a backend that gives all its results at the end
            parallel = Parallel(n_jobs, require=require)
        fits = parallel(
            delayed(_fit)(procedure, start, tl.get_backend()) for start in starts
        )
        for number, fit in enumerate(fits, 1):
            if number == 1 or procedure.is_better(fit, than=best):
                best = fit
            bar.show(number / len(starts), f"start {number}, best loss {best.loss:.6g}")
    run = best.run
    bar.show(1, f"{len(run.curve)} iterations, loss {best.loss:.6g} ({run.reason})")
    return best


def _fit(procedure: Procedure, start: Array | int | None, backend: str) -> Fit:
    return in_backend(backend, procedure.fit)(start)
