"""Alternate short runs of a solver with revising what the evidence sets."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.support import Array
from .._objective.objective import Objective, squared_norms
from .._solvers.point import Point
from .._solvers.stopping import Run
from .evidence import Bound, Estimates, State
from .posterior import Posterior
from .pruning import cheapest_removal, living

# The iterations between revisions: of shrinkage, of the noise alone, and at the end.
_SHORT, _LONG, _LAST = 5, 30, 20
# So many times a little gain is a change that matters.
_MUCH = 10
# The bound overcharges a component, the more the more parameters it has. So dropping
# one must gain this share of its cost.
_SLACK = 0.1


class _Step(NamedTuple):
    """One run of the warm-up."""

    #: The share of the noise that is believed. With all of it, components would die
    #: before they have formed.
    boldness: float
    patience: int = _SHORT
    #: Whether the priors are learned, or leave every component room.
    learn: bool = True
    #: Undamped, a spare component grows as fast as a real one, and often takes over a
    #: part of it.
    damping: float = 0.0
    rough: float = 1e-5


_FORMED = [_Step(0.2, 15, learn=False)]
_RAW = [
    _Step(0.1, 30, learn=False, damping=1.0, rough=3e-3),
    _Step(0.2, 15, learn=False, rough=1e-3),
    *map(_Step, (0.4, 0.6, 0.75, 0.85)),
]


@dataclass(frozen=True)
class Tuning:
    """One start's way from a first point to a settled state."""

    estimates: Estimates
    run: Run
    #: Whether components may be removed.
    prunes: bool = True

    def minimize(
        self, objective: Objective, x: Array, formed: bool
    ) -> tuple[State, Point]:
        """Return the settled state, and the point that is converged in it.

        `formed` says that each component of `x` already stands for something.
        """
        shrinkage = self.estimates.shrinkage
        if shrinkage:
            state = self._warmed_up(objective, x, _FORMED if formed else _RAW)
        else:
            room = squared_norms(objective.split(x)[: objective.n_wide]) + 1e-32
            room[[s not in objective.courses for s in range(len(room))]] *= 1e12
            vague = Posterior.vague(objective, x, room)
            state = self.estimates.at(objective, x, vague, learn=False)
        while True:
            state = self._settled(state)
            while shrinkage and self.prunes and (lighter := self._pruned(state)):
                state = lighter
            point, restless = self._converged(state)
            if restless is None:
                return state, point
            state = restless

    def _converged(self, state: State) -> tuple[Point, State | None]:
        """Return the last point in a state, and a new state if that is far from it."""
        run, shrinkage = self.run, self.estimates.shrinkage
        # What is left to gain counts for little beside the noise.
        enough = _dof(state) * state.bound.heat * math.sqrt(run.tol) / 5 * shrinkage
        converge = partial(run.minimize, state.objective, state.x, enough=enough)
        point, much = converge(patience=_LAST), _MUCH * self._little(state)
        unfinished = run.reason == "patience"
        near = shrinkage and not unfinished and run.gain < much * state.bound.heat
        if near or run.exhausted or point.x is state.x:
            return point, None
        after = self._revised(state, point)
        gain = after.bound.gain_over(state.bound)
        if gain > much or (unfinished and not (shrinkage and run.tol)):
            return point, after
        if gain < -much and shrinkage:  # it has left where the shrinkage is right
            point = converge(patience=_SHORT)
        run.reason = run.reason.replace("patience", "tol")
        return point, None

    def _little(self, state: State) -> float:
        """Return the gain in log-evidence that is not worth another run.

        At the default `tol`, it is that of moving every parameter by a sixteenth of
        its standard error.
        """
        return (_dof(state) + 10) * max(self.run.tol, 1e-12) ** 0.25 / 5

    def _warmed_up(self, objective: Objective, x: Array, plan: list[_Step]) -> State:
        losses = objective.losses(x)
        posterior = _roomy(objective, x, losses)
        for boldness, patience, learn, damping, rough in plan:
            if not learn:
                posterior = replace(
                    posterior, priors=_roomy(objective, x, losses).priors
                )
            state = self.estimates.at(objective, x, posterior, losses, learn, boldness)
            objective, posterior = state.objective, state.posterior
            point = self.run.minimize(objective, x, rough, patience, damping)
            x, losses = point.x, point.losses
        return self._revised(state, point)

    def _settled(self, state: State, goal: Bound | None = None) -> State:
        """Run and revise until that gains little, or too little to reach a goal."""
        patience = _SHORT if self.estimates.shrinkage else _LONG
        while not self.run.exhausted:
            before, enough = state.bound, self._little(state)
            each = enough * before.heat / patience / 2
            point = self.run.minimize(
                state.objective, state.x, patience=patience, enough=each
            )
            state = self._revised(state, point)
            behind = max(-state.bound.gain_over(goal), 0) if goal else 0
            if state.bound.gain_over(before) < enough + behind / 2:
                break
        return state

    def _pruned(self, state: State) -> State | None:
        """Return a state with a component fewer, if the evidence prefers one."""
        removal = cheapest_removal(state.objective, state.slots, state.posterior)
        if removal is None or self.run.exhausted:
            return None
        trial = self._with_only(state, removal.slots, removal.kept)
        margins = _SLACK * removal.savings - 1 / len(removal.savings)
        goal = replace(state.bound, parts=state.bound.parts + margins)
        # Unweighted too: a block that is given too much weight bends the shared
        # factors, and a spare component that makes up for that is no finding.
        if trial.bound.parts.sum() > goal.parts.sum():
            return self._settled(trial)
        trial = self._settled(trial, goal)
        return trial if trial.bound.gain_over(goal) > 0 else None

    def _revised(self, state: State, point: Point) -> State:
        """Return the state at a new point, without the components that have died."""
        objective, posterior = state.objective, state.posterior
        if self.estimates.shrinkage and self.prunes:
            slots = objective.split(point.x)
            alive = living(objective, slots, posterior.noise)
            if not alive.all():
                return self._with_only(state, slots, np.flatnonzero(alive))
        return self.estimates.at(objective, point.x, posterior, point.losses)

    def _with_only(self, state: State, slots: list[Array], components: Array) -> State:
        objective = state.objective
        x = objective.join(objective.select(slots, components))
        return self.estimates.at(
            objective, x, state.posterior.select(objective, components)
        )


def _roomy(objective: Objective, x: Array, losses: list[float]) -> Posterior:
    """Return priors that allow each component its size, or a share of what is left."""
    norms = squared_norms(objective.split(x)[: objective.n_wide]) + 1e-30
    for index, (term, loss) in enumerate(zip(objective.terms, losses, strict=True)):
        least = min(2 * loss / (term.energy or 1), 1) / objective.rank(x)
        sizes = norms[objective.slots[index]].prod(axis=0)
        norms[objective.own_slots[index]] *= np.maximum(least / sizes, 1)
    return Posterior.vague(objective, x, norms)


def _dof(state: State) -> float:
    return float(sum(dofs.sum() for dofs in state.posterior.dofs))
