"""Alternating least squares, with extrapolation that never raises the objective."""

from collections.abc import Iterator

import numpy as np

from ..._model.objective.constraints import Constraint
from ..._model.objective.equations import normal_equations
from ..._model.objective.objective import Objective
from ..._model.objective.shrinkage import Shrinkage
from ..._model.objective.variables import Variable
from ..._utils.rows import RowEquations
from ..._utils.support import Array
from .point import Evaluator, Point
from .tied_rows import newton_step


def als(evaluate: Evaluator, x: Array, damping: float) -> Iterator[Point]:
    """Yield the point after each sweep over all variables."""
    objective = evaluate.objective
    order = _order_of_sweep(objective, x)
    point, reach = evaluate.without_gradient(x), 0.5
    previous = None
    yield point
    while True:
        x = point.x.copy()
        for variable in order:
            _update(evaluate, x, variable, damping)
        new = evaluate.without_gradient(x)
        if previous is not None:
            leap = objective.project(x + reach * (x - previous))
            further = evaluate.without_gradient(leap)
            reach = min(1.2 * reach, 1.0) if further.value < new.value else reach / 1.5
            new = min(new, further, key=lambda each: each.value)
        if not new.value <= point.value:  # by rounding
            return
        previous, point = x, new
        yield point


def _order_of_sweep(objective: Objective, x: Array) -> list[Variable]:
    """Put shared modes last, when every block's own factors fit its data."""
    # Ties go by name, so that the order of the axes makes no difference.
    factors = sorted(objective.factors, key=lambda f: (len(f.uses), f.mode or ""))
    order = [*objective.offsets, *factors] if objective.rank(x) else objective.offsets
    return [variable for variable in order if not variable.is_held]


def _update(evaluate: Evaluator, x: Array, variable: Variable, damping: float) -> None:
    """Move one variable of `x` to where the objective is least, the rest fixed."""
    objective, repeats = evaluate.objective, variable.repeats
    rows = objective.split(x)[variable.number]
    damping = damping if variable.is_factor else 0.0
    if variable.is_mapped or variable.smoothness:
        step = newton_step(objective, variable, x, damping)
    elif (
        repeats > 1
        or variable.is_effect
        or any(use.about_mean for use in variable.uses)
    ):
        step = rows - _solved(objective, variable, x, damping)
    else:
        rows[:] = _solved(objective, variable, x, damping)
        return
    # A block that repeats the mode is not quadratic in it, a mean ties the rows, and a
    # bound may cut a step of tied rows. In each case the step still points downhill.
    before, value = rows.copy(), evaluate.without_gradient(x).value
    for halvings in range(20):
        rows[:] = before - step / (repeats * 2**halvings)
        variable.constraint.project(rows)
        if evaluate.without_gradient(x).value <= value:
            return
    rows[:] = before


def _solved(
    objective: Objective, variable: Variable, x: Array, damping: float
) -> Array:
    """Return a variable with each row solved for by itself."""
    rows = objective.split(x)[variable.number]
    equations = normal_equations(objective, variable, x)
    gram, rhs = equations.gram, equations.rhs  # which are changed in place
    if damping:  # toward the present rows, so the objective cannot rise
        diagonal = np.einsum("irr->ir", gram)
        pull = damping * diagonal.max(axis=1, keepdims=True)
        diagonal += pull
        rhs += pull * rows
    if penalty := variable.penalty:
        move = _common_move(
            equations, rows, penalty, objective.unit, variable.constraint
        )
        rhs += penalty.pull / objective.unit * move
    solution = variable.constraint.solve(equations, rows)
    # A column that is zero would silence its component for good.
    return np.where(solution.any(axis=0), solution, 1e-9 * rows)


def _common_move(
    equations: RowEquations,
    rows: Array,
    penalty: Shrinkage,
    unit: float,
    constraint: Constraint,
) -> Array:
    """Return how far all rows should move together, and their mean with them.

    One at a time, rows that the prior holds firmly could hardly leave that mean.
    """
    # Such a move meets the curvature of the losses, and the pull on the mean alone.
    of_losses = equations.gram.mean(axis=0) - np.diag(penalty.average_pull / unit)
    normal = len(rows) * of_losses + np.diag(penalty.mean_pull / unit)
    return constraint.common_move(normal, equations.gradient(rows).sum(axis=0), rows)
