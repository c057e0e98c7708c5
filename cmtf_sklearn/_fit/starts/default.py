"""The start of ``init="svd"``."""

import copy
from dataclasses import replace

import numpy as np

from ..._model.objective.objective import Objective
from ..._utils.algebra import unit_columns
from ..._utils.support import Array
from ..solvers.point import Point
from ..solvers.stopping import Run
from .diagonalization import unmixed
from .points import from_bases
from .scree import has_elbow_at, visible_rank
from .singular_vectors import leading_spectra
from .structured import around_fixed, through_maps

# An objective below this is an exact fit.
_EXACT = 1e-12
# So few entries show no elbow, but cost no time to try for an exact fit.
_TINY = 1000


def svd_start(
    objective: Objective, rank: int, run: Run, may_drop: bool
) -> tuple[Array, bool]:
    """Return a point of a least-squares objective, and whether it is near a minimum.

    With `may_drop`, it lacks the components that the data shows to be spare.
    """
    if objective.fixed:
        free = Objective(objective.terms, objective.nonnegative)
        x = _rough_fit(free, svd_start(free, rank, run, False)[0], run).x
        starts = around_fixed(objective, free.split(x)[: len(free.modes)])
        points = [_rough_fit(objective, x, run) for x in starts]
        return min(points, key=lambda point: point.value).x, False
    if any(term.maps for term in objective.terms):
        terms = [replace(t, modes=t.axis_names, maps={}) for t in objective.terms]
        apart = Objective(terms, objective.nonnegative)
        x, is_near = svd_start(apart, rank, run, may_drop)
        return through_maps(objective, apart, _rough_fit(apart, x, run).x), is_near

    spectra = leading_spectra(objective, rank, range(len(objective.modes)))
    bases = [each.vectors for each in spectra]
    is_clear = has_elbow_at(spectra, rank)
    shown, ceiling = visible_rank(objective, spectra, rank) if may_drop else (0, 0.0)
    shown = rank if is_clear else shown
    if is_clear or 0 < shown < rank:
        bases = unmixed(objective, bases, shown)
    counts = [shown] if 0 < shown < rank else []
    if may_drop and objective.n_observed <= _TINY:
        counts.append(rank)
    for count in counts:
        x = from_bases(objective, bases, count)
        if (fitted := _fit_to_the_noise(objective, x, run, ceiling)) is not None:
            return fitted, True
    return from_bases(objective, bases, rank), is_clear


def turned_to_bounds(objective: Objective, x: Array, run: Run) -> Array:
    """Return a start whose free factors have the signs that the bounded ones need.

    If a block's own factor is bounded, it cannot make up for a wrong sign in a factor
    that it shares, and would go to zero. A fit without bounds shows the right one.
    """
    is_free = [
        not bounded and slot not in objective.fixed
        for slot, bounded in enumerate(objective.bounded)
    ]
    if not any(
        objective.bounded[own] and any(is_free[slot] for slot in slots)
        for own, slots in zip(objective.own_slots, objective.slots, strict=True)
    ):
        return x
    relaxed = copy.copy(objective)
    relaxed.bounded = [False] * len(is_free)
    x = _rough_fit(relaxed, x, run).x.copy()
    slots = objective.split(x)
    for slot in set(range(objective.n_wide)) - {*objective.own_slots, *objective.fixed}:
        # Turning these together leaves the model as it is.
        users = np.flatnonzero(objective.incidence[:, slot] % 2)
        together = [slot, *(objective.own_slots[index] for index in users)]
        leaning = np.zeros(objective.rank(x))
        for each in together:
            leaning += objective.bounded[each] * unit_columns(slots[each])[0].sum(
                axis=0
            )
        for each in together:
            slots[each][:, leaning < 0] *= -1
    return np.abs(x, out=x, where=objective.bounds(x))


def _rough_fit(objective: Objective, x: Array, run: Run) -> Point:
    return replace(run).minimize(objective, x, rough=1e-3, patience=30, damping=0.1)


def _fit_to_the_noise(
    objective: Objective, x: Array, run: Run, ceiling: float
) -> Array | None:
    """Return a fit that leaves only white noise or nothing, with entries to spare.

    Spare components would take three times as long, and split correlated ones. On exact
    data, no shrinkage would be left to remove them.
    """
    rank, matrices = objective.rank(x), max(map(len, objective.slots)) == 2
    free = x.size - rank * (rank if matrices else objective.n_wide - 1)
    if free >= objective.n_observed:
        return None
    point = replace(run).minimize(objective, x, rough=1e-3, patience=200)
    if ceiling < point.value < _EXACT**0.5:
        point = replace(run).minimize(objective, point.x, patience=200)
    return point.x if point.value <= max(ceiling, _EXACT) else None
