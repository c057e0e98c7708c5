"""The normal equations of one variable, with all the others held."""

import itertools

import numpy as np

from ..._utils.rows import RowEquations
from ..._utils.support import Array
from .objective import Objective
from .variables import Use, Variable


def normal_equations(
    objective: Objective, variable: Variable, x: Array
) -> RowEquations:
    """Return those of a variable whose rows no map or roughness ties together."""
    of_penalty = penalty_equations(objective, variable, x)
    of_losses = (loss_equations(objective, use, x) for use in variable.uses)
    return RowEquations.total(itertools.chain([of_penalty], of_losses))


def penalty_equations(
    objective: Objective, variable: Variable, x: Array
) -> RowEquations:
    """Return those of the penalty on single rows, with their mean held."""
    values = objective.split(x)
    rows = values[variable.number]
    ridge, rhs = np.zeros((1, rows.shape[1])), np.zeros_like(rows)
    if variable.is_factor:
        on_sizes = objective.size_penalty(values)
        ridge += on_sizes.ridges[variable.number]
        rhs -= on_sizes.slopes[variable.number]
    found = RowEquations.diagonal(ridge, rhs)
    if penalty := variable.penalty:
        found += penalty.equations(penalty.mean(rows)).weighted(1 / objective.unit)
    return found


def loss_equations(objective: Objective, use: Use, x: Array) -> RowEquations:
    """Return those of a term's weighted loss, for the rows that it sees."""
    weight = objective.terms[use.term].weight / objective.unit
    return objective.equations(use, x).weighted(weight)


def solve_in_turn(
    objective: Objective, variables: list[Variable], x: Array, *, trace: float
) -> None:
    """Fit some variables of a start in place, by three sweeps over them.

    Each keeps the share `trace` of what it was, so that no column is zero.
    """
    for variable in variables * 3:
        rows = objective.split(x)[variable.number]
        equations = normal_equations(objective, variable, x)
        rows[:] = variable.constraint.solve(equations, rows) + trace * rows
        variable.constraint.project(rows)
