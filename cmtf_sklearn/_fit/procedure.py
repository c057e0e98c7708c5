"""One fit: a start, and then the loop or a single run of the solver."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._model.objective.objective import Objective
from .._model.objective.variables import Variable
from .._model.variational.updates import Approximation, Updates
from .._utils.support import Array
from .loop import Loop
from .solvers.point import Point
from .solvers.stopping import Run
from .starts.default import svd_start, turned_to_bounds
from .starts.points import at_random
from .starts.structured import smoothed, with_strengths
from .starts.whitened import can_be_whitened, leaves_only_noise

# A later start must win by more than the tolerance of a fit. Otherwise rounding,
# which varies with n_jobs, would choose between starts that found one optimum.
_MARGIN = 1e-7
# So many components are always tried.
_FEW = 10
# The most iterations of a fit that only makes a smooth start.
_ROUGH_ITERATIONS = 100


@dataclass(frozen=True, kw_only=True)
class Fit:
    """Where a fit ended. It holds no data, so it is cheap to send from a worker."""

    point: Point
    run: Run
    #: The objective in standard units.
    loss: float
    #: What the updates set: each term's `Term.settings`, and the priors and penalties.
    settings: list[dict[str, Any]]
    variables: tuple[Variable, ...]
    #: Only if anything was updated.
    approximation: Approximation | None
    #: What starts are compared by: the bound for each entry, or else minus the log of
    #: the objective. Neither changes its differences with the data's units.
    merit: float


def is_better(merit: float, than: float) -> bool:
    """Tell whether one `Fit.merit` beats another, by more than rounding."""
    return merit > than + _MARGIN


@dataclass(kw_only=True)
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
            return self.from_point(start, is_near=True)
        rows = sum(factor.length for factor in self.objective.factors)
        rank = max(self.objective.n_observed // rows, self.objective.n_known + _FEW)
        while self.prunes and 1.5 * rank < self.rank:
            fit = self.at_rank(rank, start)
            if self.objective.rank(fit.point.x) <= 0.75 * rank:
                return fit
            rank *= 2
        return self.at_rank(self.rank, start)

    def at_rank(self, rank: int, seed: int | None) -> Fit:
        """Fit so many components, from a random start of a seed or from the SVD."""
        x, is_near = self._start(rank, seed)
        if self.objective.is_smooth:
            return self._from_smoothed(x, is_near)
        x = self._with_offsets(x)
        weighted = [t for t in self.objective.terms if t.block.mean_weight is not None]
        if self.updates.shrinkage and any(t.cells.has_heavy_entries for t in weighted):
            # Until they are fitted, their misfit would pass for the noise of all.
            run = replace(self.run, report=None)
            x = run.minimize(self.objective, x, rough=1e-3, patience=30).x
        return self.from_point(x, is_near=is_near)

    def from_point(self, x: Array, *, is_near: bool) -> Fit:
        """Fit from a point of the objective, which may be near a minimum."""
        return self.converge(self.objective, x, is_near=is_near)[1]

    def converge(
        self, objective: Objective, x: Array, *, is_near: bool
    ) -> tuple[Objective, Fit]:
        """Return an objective as the updates have left it, and its fit."""
        run, q = replace(self.run), None
        if self.updates.any_in(objective):
            loop = Loop(self.updates, run, self.prunes)
            state, point = loop.fit(objective, x, is_near)
            objective, q = state.objective, state.q
        else:
            point = run.minimize(objective, x)
        run.forget()
        loss = point.value * objective.unit
        if q:
            merit = q.elbo / objective.n_observed
        else:
            merit = -math.log(loss) if loss > 0 else math.inf
        return objective, Fit(
            point=point,
            run=run,
            loss=loss,
            settings=[term.settings for term in objective.terms],
            variables=objective.variables,
            approximation=q,
            merit=merit,
        )

    def _start(self, rank: int, seed: int | None) -> tuple[Array, bool]:
        """Return a point of the surrogate, and whether it is near a minimum."""
        surrogate, run = self.surrogate, replace(self.run, report=None)
        for term in surrogate.terms:
            if start := term.start(
                surrogate, rank=rank, seed=seed, may_drop=self.prunes
            ):
                return start
        if seed is None:
            test = self._leaves_noise if can_be_whitened(self.objective) else None
            x, is_near = svd_start(
                surrogate,
                rank,
                run,
                may_drop=self.prunes,
                leaves_noise=test,
            )
        else:
            x, is_near = at_random(surrogate, rank, seed), False
        return turned_to_bounds(surrogate, x, run), is_near

    def _leaves_noise(self, x: Array) -> bool:
        return leaves_only_noise(self.objective, self._with_offsets(x))

    def _with_offsets(self, x: Array) -> Array:
        return self.objective.stack(self.surrogate.split(x))

    def _from_smoothed(self, x: Array, is_near: bool) -> Fit:
        """Let the evidence choose between a start and one that is kept smooth at first.

        Thin data has many poor minima, which a very smooth start passes by. But that
        would lose components that are not smooth.
        """
        objective = self.objective
        # The evidence needs priors on all factors, and learned strengths. If the user
        # wants otherwise, the fit that wins is only the start of the last one.
        is_given = any(
            v.smoothness and v.smoothness.strength for v in objective.factors
        )
        is_final = self.updates.shrinkage and not is_given
        rough = replace(self.run, max_iter=_ROUGH_ITERATIONS, report=None)
        learning = replace(
            self,
            objective=with_strengths(objective, stiff=False),
            updates=replace(self.updates, shrinkage=True),
            run=self.run if is_final else rough,
        )
        stiff = replace(
            learning,
            objective=with_strengths(objective, stiff=True),
            prunes=False,
            run=rough,
        )
        start = self._with_offsets(smoothed(self.surrogate, x))
        start = stiff.from_point(start, is_near=False).point.x
        smooth = learning.from_point(start, is_near=True)
        plain = learning.from_point(self._with_offsets(x), is_near=is_near)
        best = smooth if is_better(smooth.merit, than=plain.merit) else plain
        return best if is_final else self.from_point(best.point.x, is_near=True)
