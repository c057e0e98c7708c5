"""Run a fit from several starts, and keep the best."""

from collections.abc import Sequence
from dataclasses import replace

import tensorly as tl
from sklearn.utils.parallel import Parallel, delayed

from .._blocks.base import use_backend
from .._fitting.procedure import Fit, Procedure
from .._support import Array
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
        parallel = Parallel(
            n_jobs, return_as="generator", require="sharedmem" if share_memory else None
        )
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
    with use_backend(backend):
        return procedure.fit(start)
