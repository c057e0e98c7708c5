"""Build a tensor's model one component at a time, each from what the others leave.

A weak component that starts beside strong ones is apt to copy one of them, and end
in a poor minimum.
"""

from dataclasses import replace

import numpy as np

from .._core.algebra import unit_columns
from .._core.support import Array
from .._objective.objective import Objective
from .._solvers.point import Point
from .._solvers.stopping import Run
from .pruning import Takeovers

_CANDIDATES, _SWEEPS, _EXCHANGES = 6, 3, 3
# A component this small leaves the residuals as they are.
_FAINT = 1e-4


def grow(objective: Objective, bases: list[Array], rank: int, run: Run) -> Array:
    """Return a point of some rank, given each mode's leading singular vectors."""

    def improved(x: Array) -> Point:
        return replace(run).minimize(objective, x, rough=1e-3, patience=30)

    x = objective.stack([basis[:, :0] for basis in bases])
    for _ in range(rank):
        point = improved(_with_one_more(objective, bases, x))
        x = point.x
    # The best next component need not belong to the best set.
    for _ in range(_EXCHANGES):
        slots = objective.split(improved(_with_one_more(objective, bases, point.x)).x)
        ways = Takeovers(objective, slots, np.ones(1))
        slots, kept = ways.without(
            *np.unravel_index(ways.lost.argmin(), ways.lost.shape)
        )
        trial = improved(objective.join(objective.select(slots, kept)))
        gained = trial.value < 0.99 * point.value
        point = min(point, trial, key=lambda each: each.value)
        if not gained or rank not in kept:
            break
    return point.x


def _with_one_more(objective: Objective, bases: list[Array], x: Array) -> Array:
    """Return a point with the best of a few components from power steps added."""
    plain = Objective([replace(objective.terms[0], alpha=0)])
    rank, (own,), rng = objective.rank(x), objective.own_slots, np.random.default_rng(0)
    wider = [np.pad(slot, [(0, 0), (0, _CANDIDATES)]) for slot in objective.split(x)]
    x = objective.join(wider)
    # One slot takes the size, and the others are of unit norm. They go by name, so
    # that the order of the axes makes no difference.
    new = [slot[:, rank:] for slot in objective.split(x)]
    others = [slot for slot in np.argsort(objective.modes).tolist() if slot != own]
    for slot in others:
        mixed = bases[slot] @ rng.standard_normal((bases[slot].shape[1], _CANDIDATES))
        new[slot][:] = unit_columns(abs(mixed) if objective.bounded[slot] else mixed)[0]
    for slot in [own, *others] * _SWEEPS + [own]:
        columns = -objective.split(plain.value_and_gradient(x)[1])[slot][:, rank:]
        columns = columns.clip(0) if objective.bounded[slot] else columns
        units, norms = unit_columns(columns)
        columns = _FAINT * columns if slot == own else units
        np.copyto(new[slot], columns, where=norms > 0)
    new[own] /= _FAINT
    kept = np.append(np.arange(rank), rank + norms.argmax())
    return objective.join(objective.select(objective.split(x), kept))
