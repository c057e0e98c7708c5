"""The first runs of a variational fit, under wide priors and a part of the noise."""

import numpy as np

from .._model.objective.objective import Objective, squared_norms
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


def warm_up(
    objective: Objective, x: Array, is_near: bool, updates: Updates, run: Run
) -> tuple[State, Point]:
    """Return the state of the last run, and the point that it reached."""
    runs = [(objective, 0.0)]
    if not is_near:
        evened = _with_small_blocks_raised(objective)
        # Undamped, a spare component grows as fast as a real one, and often takes over
        # a part of it. One planted rank in ten is missed without the damped run.
        runs = [(evened, 1.0), (evened, 0.0)] + runs * (evened is not objective)
    while runs:
        each, damping = runs.pop(0)
        x = _with_small_components_raised(each, x)
        state = updates.first(each, x, _ANNEALING / (1 + damping))
        point = run.minimize(state.objective, x, _TOL, _ITERATIONS, damping)
        x = point.x
        # If the objective has halved, weak components have died of too much noise.
        halved = run.gain / state.objective.unit > point.value > objective.precision
        if halved and not (runs or is_near):
            runs.append((objective, 0.0))
    return state, point


def _with_small_blocks_raised(objective: Objective) -> Objective:
    shares = objective.shares
    boosts = _LEAST_SAY * shares.max() / np.where(shares, shares, np.inf)
    if boosts.max() <= 1:
        return objective
    pairs = zip(objective.terms, boosts.clip(1), strict=True)
    return objective.with_settings([{"weight": t.weight * by} for t, by in pairs])


def _with_small_components_raised(objective: Objective, x: Array) -> Array:
    losses, x = objective.losses(x), x.copy()
    slots = objective.split(x)
    norms = squared_norms(slots[: objective.n_wide]) + 1e-30
    for index, (term, loss) in enumerate(zip(objective.terms, losses, strict=True)):
        left = min(2 * loss / (term.energy or 1), 1) / max(objective.rank(x), 1)
        boosts = _LEAST_SIZE * left / norms[objective.slots[index]].prod(axis=0)
        slots[objective.own_slots[index]] *= np.sqrt(boosts.clip(1))
    return x
