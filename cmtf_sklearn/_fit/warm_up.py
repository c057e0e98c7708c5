"""The first runs of a variational fit, under wide priors and a part of the noise."""

from typing import NamedTuple

import numpy as np

from .._model.objective.objective import Objective
from .._model.variational.pruning import living
from .._model.variational.updates import State, Updates
from .._utils.support import Array
from .solvers.point import Point
from .solvers.stopping import Run

# With all of the noise, components would die before they have formed. Annealing is
# worth 2.5% on hidden cells.
_ANNEALING = 0.3
# The tolerance of a run, and its most iterations.
_TOL, _ITERATIONS = 1e-3, 15
# Small blocks may be what leads to the minimum, so they get this share of the largest
# one's say. One thin tensor in four needs it.
_LEAST_SAY = 0.2
# Small components would die before they had found their direction, so they get this
# share of what is left to explain. The weak components of spectra need it.
_LEAST_SIZE = 0.03


class Stage(NamedTuple):
    """One run of the solver: the state that it ran in, and where it ended."""

    state: State
    point: Point


def warm_up(
    objective: Objective, x: Array, *, is_near: bool, updates: Updates, run: Run
) -> Stage:
    """Return the last of its runs. One may do if the start `is_near` a minimum."""

    def stage(objective: Objective, x: Array, damping: float = 0.0) -> Stage:
        x = _with_small_components_raised(objective, x)
        state = updates.first(objective, x, _ANNEALING / (1 + damping))
        point = run.minimize(
            state.objective, x, rough=_TOL, patience=_ITERATIONS, damping=damping
        )
        return Stage(state, point)

    def has_halved(last: Stage) -> bool:
        objective = last.state.objective
        return run.gain / objective.unit > last.point.value > objective.precision

    if is_near:
        last = stage(objective, x)
        values = objective.split(last.point.x)
        if living(last.state.objective, values, last.state.q.noise).all():
            return last
    else:
        evened = _with_small_blocks_raised(objective)
        # Undamped, a spare component grows as fast as a real one, and often takes over
        # a part of it. One planted rank in ten is missed without the damped run.
        last = stage(evened, x, damping=1.0)
        last = stage(evened, last.point.x)
        if evened is not objective:
            last = stage(objective, last.point.x)
    # If a run has halved the objective, weak components have died of too much noise.
    while has_halved(last):
        last = stage(objective, last.point.x)
    return last


def _with_small_blocks_raised(objective: Objective) -> Objective:
    shares = objective.shares
    boosts = _LEAST_SAY * shares.max() / np.where(shares, shares, np.inf)
    if boosts.max() <= 1:
        return objective
    pairs = zip(objective.terms, boosts.clip(1), strict=True)
    return objective.with_settings([{"weight": t.weight * by} for t, by in pairs])


def _with_small_components_raised(objective: Objective, x: Array) -> Array:
    losses, x = objective.losses(x), x.copy()
    values = objective.split(x)
    norms = objective.squared_norms(values) + 1e-30
    for term, loss in zip(objective.terms, losses, strict=True):
        left = min(2 * loss / (term.energy or 1), 1) / max(objective.rank(x), 1)
        boosts = _LEAST_SIZE * left / norms[term.factors].prod(axis=0)
        values[term.own] *= np.sqrt(boosts.clip(1))
    return x
