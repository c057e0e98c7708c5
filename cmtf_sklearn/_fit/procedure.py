"""One fit: a start, and then the loop or a single run of the solver."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._model.objective.objective import Objective
from .._model.objective.shrinkage import Shrinkage
from .._model.objective.term import Term
from .._model.variational.updates import Approximation, Updates
from .._utils.support import Array
from .loop import Loop
from .solvers.point import Point
from .solvers.stopping import Run
from .starts.default import svd_start, turned_to_bounds
from .starts.points import at_random
from .starts.structured import smoothed, stiffness_for
from .starts.varying import varying_start

# A later start must win by more than the tolerance of a fit. Otherwise rounding,
# which varies with n_jobs, would choose between starts that found one optimum.
_MARGIN = 1e-7
# So many components are always tried.
_FEW = 10
# The most iterations of a fit that only makes a smooth start.
_ROUGH_ITERATIONS = 100


@dataclass(frozen=True)
class Fit:
    """Where a fit ended. It holds no data, so it is cheap to send from a worker."""

    point: Point
    run: Run
    #: The objective in standard units.
    loss: float
    #: What the updates set: each term's `Term.settings`, and each slot's penalty.
    settings: list[dict[str, Any]]
    shrinkage: list[Shrinkage]
    #: Only if anything was updated.
    approximation: Approximation | None
    #: What starts are compared by: the bound for each entry, or else minus the log of
    #: the objective. Neither changes its differences with the data's units.
    merit: float


def is_better(merit: float, than: float) -> bool:
    """Tell whether one `Fit.merit` beats another, by more than rounding."""
    return merit > than + _MARGIN


def _has_heavy_entries(term: Term) -> bool:
    """Tell whether a few slices of a block hold most of its entries' weight."""
    mean = term.block.mean_weight
    return mean is not None and mean > 2 * term.block.usual_weight


@dataclass
class Procedure:
    """What all the starts of one fit share."""

    objective: Objective
    #: The same problem as least squares, for finding starts.
    surrogate: Objective
    rank: int
    updates: Updates
    #: An unused run, of which each start takes a copy.
    run: Run
    #: Whether components may be removed. If not, dead ones keep their places.
    prunes: bool

    def fit(self, start: Array | int | None) -> Fit:
        """Fit from a point, from a random start of this seed, or from the SVD.

        With more parameters than entries, weak components scatter over many, which
        all die. So thin data begins with fewer, and gets more only if it uses most of
        them. On ratings at rank 30 that halves the time, and gains 0.5%.
        """
        if isinstance(start, np.ndarray):
            return self._from(start, is_near=True)
        rows = sum(self.objective.lengths[: self.objective.n_wide])
        rank = max(self.objective.n_observed // rows, _FEW)
        while self.prunes and 1.5 * rank < self.rank:
            fit = self._at_rank(rank, start)
            if self.objective.rank(fit.point.x) <= 0.75 * rank:
                return fit
            rank *= 2
        return self._at_rank(self.rank, start)

    def _at_rank(self, rank: int, seed: int | None) -> Fit:
        run = replace(self.run, report=None)
        if self.objective.shapes:
            x, is_near = varying_start(self.surrogate, rank, seed, self.prunes)
        elif seed is None:
            x, is_near = svd_start(self.surrogate, rank, run, self.prunes)
        else:
            x, is_near = at_random(self.surrogate, rank, seed), False
        if not self.objective.shapes:
            x = turned_to_bounds(self.surrogate, x, run)
        if self.objective.smooth:
            return self._from_smoothed(x, is_near)
        x = self._with_offsets(x)
        if self.updates.shrinkage and any(
            map(_has_heavy_entries, self.objective.terms)
        ):
            # Until they are fitted, their misfit would pass for the noise of all.
            x = run.minimize(self.objective, x, rough=1e-3, patience=30).x
        return self._from(x, is_near)

    def _with_offsets(self, x: Array) -> Array:
        return self.objective.stack(self.surrogate.split(x))

    def _from(self, x: Array, is_near: bool) -> Fit:
        return self._converged(self.objective, self.updates, x, is_near)[1]

    def _converged(
        self, objective: Objective, updates: Updates, x: Array, is_near: bool
    ) -> tuple[Objective, Fit]:
        run, q = replace(self.run), None
        if updates.any_in(objective):
            state, point = Loop(updates, run, self.prunes).fit(objective, x, is_near)
            objective, q = state.objective, state.q
        else:
            point = run.minimize(objective, x)
        run.forget()
        settings = [term.settings for term in objective.terms]
        loss = point.value * objective.unit
        if q:
            merit = q.elbo / objective.n_observed
        else:
            merit = -math.log(loss) if loss > 0 else math.inf
        shrinkage = list(objective.shrinkage)
        return objective, Fit(point, run, loss, settings, shrinkage, q, merit)

    def _from_smoothed(self, x: Array, is_near: bool) -> Fit:
        """Let the evidence choose between a start and one that is kept smooth at first.

        Thin data has many poor minima, which a very smooth start passes by. But that
        would lose components that are not smooth.
        """
        objective, updates = self.objective, replace(self.updates, shrinkage=True)
        given = any(each.strength for each in objective.smooth.values())
        is_final = self.updates.shrinkage and not given
        rough = replace(self.run, max_iter=_ROUGH_ITERATIONS, report=None)
        learning = replace(
            self,
            objective=objective.with_strengths({}),
            updates=updates,
            run=self.run if is_final else rough,
        )
        firm = {s: stiffness_for(objective.lengths[s]) for s in self.surrogate.smooth}
        stiff = replace(
            learning, objective=objective.with_strengths(firm), prunes=False, run=rough
        )
        start = self._with_offsets(smoothed(self.surrogate, x))
        fit = learning._from(stiff._from(start, is_near=False).point.x, is_near=True)
        plain = learning._from(self._with_offsets(x), is_near)
        best = fit if is_better(fit.merit, than=plain.merit) else plain
        return best if is_final else self._from(best.point.x, is_near=True)
