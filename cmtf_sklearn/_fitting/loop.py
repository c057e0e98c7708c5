"""The variational fit: run the solver, update the rest, prune, and test."""

import math
from dataclasses import dataclass

import numpy as np

from .._core.support import Array
from .._objective.objective import Objective
from .._solvers.point import Point
from .._solvers.stopping import Run
from .._variational.identifiability import centred
from .._variational.pruning import cheapest_removal, living
from .._variational.updates import State, Updates
from .warm_up import warm_up

# The solver's iterations between two updates.
_ITERATIONS = 5
# The bound overcharges a component, so a removal must gain this much for each of its
# degrees of freedom. It is worth 0.6% on ratings.
_MARGIN = 0.12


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
            state = self._updated(
                *warm_up(objective, x, is_near, self.updates, self.run)
            )
        else:
            state = self.updates.first(objective, x)
        kept, goal, falls = state, -math.inf, 0
        while not self.run.exhausted:
            goal = goal if state.q.elbo < goal else -math.inf
            before, state = state, self._step(state)
            gain, behind = state.q.elbo - before.q.elbo, max(goal - state.q.elbo, 0)
            # Under unequal temperatures the bound can fall. Each fall makes the test
            # looser, so that no cycle goes on for ever.
            falls += gain < 0
            change = gain if behind else abs(gain) / max(falls, 1)
            if change > self._tolerance(state) + behind / 2:
                continue
            if behind or not self.prunes or not (removal := cheapest_removal(state)):
                break
            # Go on without a component, and come back if the bound does not recover.
            kept, goal = state, state.q.elbo + _MARGIN * removal.dof - 1
            state = self._with_only(state, removal.slots, removal.others)
        return self._finished(kept if state.q.elbo < goal else state)

    def _finished(self, state: State) -> tuple[State, Point]:
        """Hand the means to the offsets, and converge with all else held."""
        if state.objective.centred:
            x = centred(state.objective, state.x)
            state = self.updates.at(state.objective, x, state.q.hyperparameters)
        # What is left to gain counts for little beside the noise.
        enough = state.dof * state.temperature * math.sqrt(self.run.tol) / 5
        enough *= self.updates.shrinkage
        return state, self.run.minimize(state.objective, state.x, enough=enough)

    def _step(self, state: State) -> State:
        enough = self._tolerance(state) * state.temperature / _ITERATIONS / 2
        point = self.run.minimize(
            state.objective, state.x, patience=_ITERATIONS, enough=enough
        )
        return self._updated(state, point)

    def _tolerance(self, state: State) -> float:
        """Return the gain in the bound that is not worth another step.

        At the default `tol`, it is that of moving every parameter by a sixteenth of
        its standard error.
        """
        return (state.dof + 10) * max(self.run.tol, 1e-12) ** 0.25 / 5

    def _updated(self, state: State, point: Point) -> State:
        """Return the state at a new point, without the components that have died."""
        objective, before = state.objective, state.q.hyperparameters
        slots = objective.split(point.x)
        if self.prunes and not (alive := living(objective, slots, before.noise)).all():
            return self._with_only(state, slots, np.flatnonzero(alive))
        return self.updates.at(objective, point.x, before, point.losses)

    def _with_only(self, state: State, slots: list[Array], components: Array) -> State:
        objective = state.objective
        x = objective.join(objective.select(slots, components))
        return self.updates.at(
            objective, x, state.q.hyperparameters.select(objective, components)
        )
