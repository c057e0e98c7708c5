"""Alternating least squares, with extrapolation that never raises the objective."""

from collections.abc import Iterator

import numpy as np

from ..._model.objective.equations import normal_equations
from ..._model.objective.objective import Objective
from ..._utils.algebra import times_rows
from ..._utils.rows import solve_rows
from ..._utils.support import Array
from .point import Evaluator, Point
from .tied_rows import newton_step


def als(evaluate: Evaluator, x: Array, damping: float) -> Iterator[Point]:
    """Yield the point after each sweep over all slots."""
    objective = evaluate.objective
    # Shared modes come last, when every block's own factors fit its data.
    # Ties go by name, so that the order of the axes makes no difference.
    names = [*objective.modes, *[""] * (objective.n_wide - len(objective.modes))]
    order = [*range(objective.n_wide, len(objective.lengths))]  # the offsets
    if objective.rank(x):
        order += np.lexsort((names, objective.incidence.sum(axis=0))).tolist()
    order = [slot for slot in order if slot not in objective.held]
    point, reach = evaluate.without_gradient(x), 0.5
    previous = None
    yield point
    while True:
        x = point.x.copy()
        for slot in order:
            _update(evaluate, x, slot, damping)
        new = evaluate.without_gradient(x)
        if previous is not None:
            leap = x + reach * (x - previous)
            np.maximum(leap, 0, out=leap, where=objective.bounds(x))
            further = evaluate.without_gradient(leap)
            reach = min(1.2 * reach, 1.0) if further.value < new.value else reach / 1.5
            new = min(new, further, key=lambda each: each.value)
        if not new.value <= point.value:  # by rounding
            return
        previous, point = x, new
        yield point


def _update(evaluate: Evaluator, x: Array, slot: int, damping: float) -> None:
    """Move one slot of `x` to where the objective is least, the rest fixed."""
    objective = evaluate.objective
    factor = objective.split(x)[slot]
    mapped = any(at in objective.terms[i].maps for i, at in objective.users[slot])
    wide = slot < objective.n_wide
    repeats = objective.incidence[:, slot].max() if wide else 1
    if mapped or slot in objective.smooth:
        step = newton_step(objective, slot, x, damping * wide)
    elif repeats > 1 or any(objective.uses_about_mean(slot)):
        step = factor - _solved(objective, slot, x, damping)
    else:
        factor[:] = _solved(objective, slot, x, damping * wide)
        return
    # A block that repeats the mode is not quadratic in it, a mean ties the rows, and a
    # bound may cut a step of tied rows. In each case the step still points downhill.
    before, value = factor.copy(), evaluate.without_gradient(x).value
    for halvings in range(20):
        factor[:] = before - step / (repeats * 2**halvings)
        if objective.bounded[slot]:
            np.maximum(factor, 0, out=factor)
        if evaluate.without_gradient(x).value <= value:
            return
    factor[:] = before


def _solved(objective: Objective, slot: int, x: Array, damping: float) -> Array:
    """Return a slot with each row solved for by itself."""
    factor, (gram, rhs) = objective.split(x)[slot], normal_equations(objective, slot, x)
    if damping:  # toward the present rows, so the objective cannot rise
        diagonal = np.einsum("irr->ir", gram)
        pull = damping * diagonal.max(axis=1, keepdims=True)
        diagonal += pull
        rhs += pull * factor
    if objective.shrinkage:
        rhs += _pull_of_a_common_move(objective, slot, factor, gram, rhs)
    solution = solve_rows(gram, rhs, objective.bounded[slot])
    # A column that is zero would silence its component for good.
    return solution + 1e-9 * factor * ~solution.any(axis=0)


def _pull_of_a_common_move(
    objective: Objective, slot: int, rows: Array, gram: Array, rhs: Array
) -> Array:
    """Move the mean row as far as all rows should move together.

    One at a time, rows that the prior holds firmly could hardly leave it.
    """
    shrinkage = objective.shrinkage[slot]
    pull, mean_pull = (
        shrinkage.pull / objective.unit,
        shrinkage.mean_pull / objective.unit,
    )
    normal = len(rows) * (gram.mean(axis=0) - np.diag(pull.mean(axis=0)))
    normal += np.diag(mean_pull)
    gradient = (times_rows(gram, rows) - rhs).sum(axis=0)
    bounded = objective.bounded[slot]
    room = rows.min(axis=0) * bounded
    move = solve_rows(normal[None], (normal @ room - gradient)[None], bounded) - room
    return pull * move
