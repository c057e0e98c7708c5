"""The variational fit: run the solver, update the rest, prune, and test."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._model.objective.layout import join
from .._model.objective.objective import Objective
from .._model.variational.pruning import cheapest_removal, living
from .._model.variational.updates import Approximation, State, Updates
from .._utils.support import Array
from .solvers.point import Point
from .solvers.stopping import Run
from .warm_up import warm_up

# The solver's iterations between two updates.
_ITERATIONS = 5
# The bound overcharges a component, so a removal must gain this much for each of its
# degrees of freedom. It is worth 0.6% on ratings.
_MARGIN = 0.12
# A last run that gains so many times the tolerance has left its priors behind.
_MUCH = 10
# For so many iterations the last run aims five times closer than it must. Most fits get
# there, and for the others it would take half as long again and change no prediction.
_POLISH = 20
# A `tol` of zero must still let the bound settle, or no component would be removed.
_LEAST_TOL = float(np.finfo(float).eps)


class _Trial(NamedTuple):
    """The fit goes on without a component, to see whether it is needed."""

    #: The state with that component, to come back to.
    fallback: State
    #: The gain in the bound over that state at which the removal has paid.
    goal: float

    def shortfall(self, state: State) -> float:
        return self.goal - state.q.gain_over(self.fallback.q)

    def has_paid(self, state: State) -> bool:
        return self.shortfall(state) <= 0

    def passed(self) -> "_Trial":
        """Return the trial in which only a great fall of the bound undoes the removal.

        Under unequal temperatures the bound can reach the goal for a moment, and then
        settle far lower. Small falls are usual, and undoing those would keep a spare
        component in one planted problem of 25.
        """
        return self._replace(goal=-self.fallback.dof)


@dataclass(frozen=True)
class Loop:
    """One start's way to a converged point."""

    updates: Updates
    run: Run
    #: Whether components may be removed. If not, dead ones keep their places.
    prunes: bool

    def fit(self, objective: Objective, x: Array, is_near: bool) -> tuple[State, Point]:
        """Return the last state, and the point that is converged in it."""
        if self.updates.shrinkage:
            warm = warm_up(
                objective, x, is_near=is_near, updates=self.updates, run=self.run
            )
            state = self._updated(warm.state, warm.point)
        else:
            state = self.updates.first(objective, x)
        bests: list[Approximation] = []
        while True:
            state = self._settled(state)
            last, point = self._finished(state)
            # The short runs can stall in a swamp, which the last run then crosses.
            much = _MUCH * self._tolerance(state)
            if self.run.exhausted or self.run.gain <= much * state.temperature:
                return last, point
            # Against the best bound so far, since the updates can swing back and forth.
            bests.append(state.q)
            state = self._updated(last, point)
            if min(map(state.q.gain_over, bests)) <= much:
                return last, point
            bests = [state.q]

    def _settled(self, state: State) -> State:
        """Step until the bound has settled, and no removal of a component raises it."""
        trial: _Trial | None = None
        n_falls = 0
        while not self.run.exhausted:
            if trial and trial.has_paid(state):
                trial = trial.passed()
            before, state = state, self._step(state)
            gain = state.q.gain_over(before.q)
            if gain < 0:
                n_falls += 1
            if trial and not trial.has_paid(state):
                # It goes on while each step makes up half of what is still lacking.
                if gain > self._tolerance(state) + trial.shortfall(state) / 2:
                    continue
                break
            # Unequal temperatures make the solver's objective differ from the bound, so
            # its gain counts too. Falls of the bound discount both, or it could cycle.
            by_solver = self.run.gain / (before.temperature or 1)
            if max(gain, by_solver) / max(n_falls, 1) > self._tolerance(state):
                continue
            removal = cheapest_removal(state) if self.prunes else None
            if removal is None:
                break
            trial = _Trial(state, goal=_MARGIN * removal.dof - 1)
            state = self._with_only(state, removal.values, removal.others)
        return trial.fallback if trial and not trial.has_paid(state) else state

    def _finished(self, state: State) -> tuple[State, Point]:
        """Hand the means to the offsets, and converge with all else held."""
        if any(factor.is_centred for factor in state.objective.factors):
            state = self.updates.centred(state)
        run, objective, x = self.run, state.objective, state.x
        if not (self.updates.shrinkage and run.tol):
            return state, run.minimize(objective, x)
        # What is left to gain counts for little beside the noise.
        enough = state.dof * state.temperature * math.sqrt(run.tol)
        point = run.minimize(objective, x, patience=_POLISH, enough=enough / 5)
        if run.reason == "patience":
            # Factors can go on turning with no change in the model. That sorts out the
            # components, but under a link it would take a third of the iterations.
            gain, is_linked = run.gain, any(term.loss.link for term in objective.terms)
            point = run.minimize(
                objective, point.x, enough=enough, of_the_fit=is_linked
            )
            run.gain += gain
        return state, point

    def _step(self, state: State) -> State:
        enough = self._tolerance(state) * state.temperature / _ITERATIONS / 2
        point = self.run.minimize(
            state.objective, state.x, patience=_ITERATIONS, enough=enough
        )
        return self._updated(state, point)

    def _tolerance(self, state: State) -> float:
        """Return the gain in the bound that is not worth another step.

        At the default `tol`, it is that of moving every parameter by a twelfth of
        its standard error.
        """
        return (state.dof + 10) * max(self.run.tol, _LEAST_TOL) ** 0.25 / 3

    def _updated(self, state: State, point: Point) -> State:
        """Return the state at a new point, without the components that have died."""
        objective, noise = state.objective, state.q.noise
        values = objective.split(point.x)
        if self.prunes:
            kept = living(objective, values, noise)
            kept[: objective.n_known] = True  # dead or not
            if not kept.all():
                return self._with_only(state, values, np.flatnonzero(kept))
        return self.updates.at(objective, point.x, noise, losses=point.losses)

    def _with_only(self, state: State, values: list[Array], components: Array) -> State:
        x = join(state.objective.select(values, components))
        objective = state.objective.with_components(components)
        return self.updates.at(objective, x, state.q.noise)
