"""One fit, from a start to a converged point."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._core.support import Array
from .._objective.objective import Objective
from .._objective.smoothing import Smoothing
from .._solvers.point import Point
from .._solvers.stopping import Run
from .evidence import Bound, Estimates
from .first_start import EXACT, FirstStart
from .posterior import Posterior
from .starts import random_start, smoothed_start, strength_for
from .tuning import Tuning

# If a block has less than the first share of the largest one's energy, the start
# raises it to the second.
_LOPSIDED, _EVENED = 0.02, 0.2
# A later start must win by more than the tolerance of a fit. Otherwise rounding,
# which varies with n_jobs, would choose between starts that found one optimum.
_MARGIN = 1e-7
# A problem with no more entries than this is fitted in no time.
_TINY = 1000
# So many components are always tried.
_FEW = 10
# How many turns smoothed starts keep, and a gap in log-evidence that counts as none.
_TURNS, _ALIKE = (2, 4, 8), 10


@dataclass(frozen=True)
class Fit:
    """Where a fit ended. It holds no data, so it is cheap to send from a worker."""

    point: Point
    #: The objective in the data's units.
    loss: float
    run: Run
    #: What was tuned in each term: see `Term.settings`.
    settings: list[dict[str, Any]]
    #: Only if anything was estimated.
    bound: Bound | None = None
    #: Only if the evidence set the shrinkage.
    posterior: Posterior | None = None
    #: The penalty on each smooth slot.
    smoothing: dict[int, Smoothing] = field(default_factory=dict)


@dataclass
class Procedure:
    """What all the starts of one fit share."""

    objective: Objective
    #: The same problem as least squares, for finding starts.
    stand_in: Objective
    rank: int
    estimates: Estimates
    #: An unused run, of which each start takes a copy.
    run: Run
    #: Whether the solver is one of the paper's, which keep its plain start.
    as_in_the_paper: bool = False
    #: Whether components may be removed. If not, dead ones keep their places.
    prunes: bool = True

    def fit(self, start: Array | int | None) -> Fit:
        """Fit from a point, from a random start of this seed, or from the SVD.

        With more parameters than entries, the warm-up scatters weak components over
        many, which then all die. So thin data begins with fewer, and gets more only
        if it uses most of them.
        """
        may_die = self.estimates.shrinkage and self.prunes
        if isinstance(start, np.ndarray) or not may_die:
            return self._fit(start)
        entries = sum(term.block.n_observed for term in self.objective.terms)
        rank = max(
            entries // sum(self.objective.lengths[: self.objective.n_wide]), _FEW
        )
        while 1.5 * rank < self.rank:
            fit = replace(self, rank=rank)._fit(start)
            if self.objective.rank(fit.point.x) <= 0.75 * rank:
                return fit
            rank *= 2
        return self._fit(start)

    def _fit(self, start: Array | int | None) -> Fit:
        if isinstance(start, np.ndarray):
            return self._from(start, formed=True)
        if self._is_lopsided():
            return self._from(self._evened()._fit(start).point.x, formed=True)
        if self.objective.courses:
            return self._smoothly(start)
        x, formed = self._first_point(start)
        x = self.objective.stack(self.stand_in.split(x))
        if (exact := self._exact_fit(x)) is not None:
            x, formed = exact, True
        return self._from(x, formed)

    def _first_point(self, seed: int | None, grow: bool = True) -> tuple[Array, bool]:
        """Return a point of the stand-in, and whether its components have formed."""
        if seed is not None:
            return random_start(self.stand_in, self.rank, seed), False
        shrinkage = self.estimates.shrinkage
        grow = grow and (shrinkage or not self.as_in_the_paper)
        return FirstStart(self.stand_in, self._aside(), shrinkage, grow).find(self.rank)

    def _smoothly(self, seed: int | None) -> Fit:
        """Let the evidence choose between a plain start and smoothed ones.

        Thin data has many poor minima, which a very smooth start passes by. But that
        would lose components that are not smooth.
        """
        shrinkage, objective = self.estimates.shrinkage, self.objective
        scout = replace(
            self,
            objective=objective.with_strengths({}),
            estimates=replace(self.estimates, shrinkage=True),
            prunes=self.prunes and shrinkage,
        )

        def tried(x: Array, formed: bool) -> Fit:
            return scout._from(objective.stack(self.stand_in.split(x)), formed)

        best = plain = tried(*self._first_point(seed))
        raw = self._first_point(seed, grow=False)[0]
        for turns in _TURNS:
            fit = tried(smoothed_start(self.stand_in, raw, turns), False)
            gap = fit.bound.gain_over(plain.bound) if fit.bound and plain.bound else 0
            best = fit if scout.is_better(fit, than=best) else best
            if turns == _TURNS[0] and abs(gap) < _ALIKE:  # such unlike starts agree
                break
        else:
            # A component may have given up its smoothness to stay in a poor minimum.
            firm = objective.with_strengths(
                {
                    slot: strength_for(objective.lengths[slot], max(_TURNS))
                    for slot in objective.courses
                    if slot < objective.n_wide
                }
            )
            x = replace(scout, objective=firm)._from(best.point.x, True).point.x
            fit = scout._from(x, True)
            best = fit if scout.is_better(fit, than=best) else best
        learned = all(each.strength is None for each in objective.courses.values())
        return best if shrinkage and learned else self._from(best.point.x, formed=True)

    def _from(self, x: Array, formed: bool) -> Fit:
        objective, run = self.objective, replace(self.run)
        posterior = bound = None
        if self.estimates.any_in(objective):
            tuning = Tuning(self.estimates, run, self.prunes)
            state, point = tuning.minimize(objective, x, formed)
            objective, bound = state.objective, state.bound
            posterior = state.posterior if self.estimates.shrinkage else None
        else:
            point = run.minimize(objective, x)
        run.forget()
        settings = [term.settings for term in objective.terms]
        smoothing = {
            slot: each
            for slot, each in enumerate(objective.shrinkage)
            if isinstance(each, Smoothing)
        }
        loss = point.value * objective.unit
        return Fit(point, loss, run, settings, bound, posterior, smoothing)

    def is_better(self, fit: Fit, than: Fit) -> bool:
        """Tell whether one fit beats another, by more than rounding."""
        if fit.bound and than.bound:
            counts = [term.block.n_observed for term in self.objective.terms]
            size = float(than.bound.weights @ counts)
            # Unweighted too, or a start could win by moving costs to a cool block.
            plain = fit.bound.parts.sum() > than.bound.parts.sum()
            return bool(plain) and fit.bound.gain_over(than.bound) > _MARGIN * size
        return fit.loss < than.loss * (1 - _MARGIN)

    def _exact_fit(self, x: Array) -> Array | None:
        """Return an exact fit of a tiny problem that has entries to spare, if any.

        With few to spare, shrinkage would feed the residual that sets it.
        """
        objective, rank = self.objective, self.objective.rank(x)
        count = sum(term.block.n_observed for term in objective.terms)
        matrices = all(len(slots) == 2 for slots in objective.slots)
        free = x.size - rank * (rank if matrices else objective.n_wide - 1)
        if not (self.estimates.shrinkage and count / 3 < free < count <= _TINY):
            return None
        point = self._aside().minimize(objective, x, patience=200)
        return point.x if point.value < EXACT else None

    def _is_lopsided(self) -> bool:
        shares = self.objective.shares[self.objective.shares > 0]
        tuned = self.estimates.shrinkage and not self.estimates.block_noise
        return tuned and shares.size > 0 and shares.min() < _LOPSIDED * shares.max()

    def _evened(self) -> "Procedure":
        """Return a rough fit in which small blocks have a say, to start from.

        A small block may be what fixes the rotation or leads to the right minimum.
        Beside a large one, a solver would not feel it.
        """
        shares = self.objective.shares
        boosts = [max(_EVENED * shares.max() / s, 1) if s else 1 for s in shares]
        objective, stand_in = (
            each.with_settings(
                [
                    {"weight": t.weight * b}
                    for t, b in zip(each.terms, boosts, strict=True)
                ]
            )
            for each in (self.objective, self.stand_in)
        )
        run = replace(self.run, tol=max(self.run.tol, 1e-4), report=None)
        return replace(self, objective=objective, stand_in=stand_in, run=run)

    def _aside(self) -> Run:
        """Return a run whose iterations are not the fit's own."""
        return replace(self.run, report=None)
