"""A Newton step for a variable whose rows a map or a roughness ties together."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ..._model.objective.equations import loss_equations, penalty_equations
from ..._model.objective.objective import Objective
from ..._model.objective.smoothing import Smoothing, SmoothInverse
from ..._model.objective.variables import Use, Variable
from ..._utils.algebra import TINY, times_rows, total
from ..._utils.rows import solve_on_support
from ..._utils.support import Array


def newton_step(
    objective: Objective, variable: Variable, x: Array, damping: float
) -> Array:
    """Return the step to subtract. It stays on the face of any constraint."""
    rows, penalty = objective.split(x)[variable.number], variable.penalty
    gradient = objective.split(objective.value_and_gradient(x)[1])[variable.number]
    face = variable.constraint.face(rows, gradient)
    step, diagonal = _step_of_free(objective, variable, x, damping, gradient, face.held)
    if face.sizes.size:
        diagonal = diagonal + (
            penalty.bending / objective.unit if isinstance(penalty, Smoothing) else 0
        )
        diagonal = np.broadcast_to(diagonal, rows.shape)
        step.flat[face.pooled] = face.steps_of_pools(gradient, diagonal)
    return step


def _step_of_free(
    objective: Objective,
    variable: Variable,
    x: Array,
    damping: float,
    gradient: Array,
    held: Array,
) -> tuple[Array, Array]:
    """Return the step of the entries that are not held, and each entry's curvature."""
    rows, penalty = objective.split(x)[variable.number], variable.penalty
    of_penalty = penalty_equations(objective, variable, x).gram
    of_losses = {use: loss_equations(objective, use, x).gram for use in variable.uses}

    # The normal matrix of each row, with the other rows held.
    gram = total([of_penalty, *(_by_row(use, each) for use, each in of_losses.items())])
    diagonal = np.einsum("irr->ir", gram)  # a view
    loading = (damping + 1e-12) * diagonal.max(axis=1, keepdims=True) + TINY
    diagonal += loading
    inverse: Callable[[Array], Array] = partial(solve_on_support, gram, support=~held)
    if isinstance(penalty, Smoothing):
        inverse = SmoothInverse(penalty, objective.unit, gram, held)
    if not variable.is_mapped:
        return inverse(gradient), diagonal

    def hessian_times(step: Array) -> Array:
        product = loading * step + times_rows(of_penalty, step)
        for use, each in of_losses.items():
            whole = replace(use, about_mean=False)  # as in `Objective.equations`
            product += whole.gradient(times_rows(each, whole.seen(step)))
        if penalty:
            product -= penalty.pull * penalty.mean(step) / objective.unit
        if isinstance(penalty, Smoothing):
            bending = penalty.roughness.matrix @ step
            product += penalty.stiffness / objective.unit * bending
        return product * ~held

    def flat(function: Callable[[Array], Array]) -> LinearOperator:
        shape = rows.size, rows.size
        return LinearOperator(
            shape, lambda v: function(v.reshape(rows.shape)), dtype=float
        )

    rhs = (gradient * ~held).ravel()
    step = cg(flat(hessian_times), rhs, rtol=1e-3, maxiter=30, M=flat(inverse))[0]
    return step.reshape(rows.shape), diagonal


def _by_row(use: Use, gram: Array) -> Array:
    """Return normal matrices of the rows that are seen as those of the variable's."""
    flat = use.curvature(gram.reshape(len(gram), -1))
    return flat.reshape(len(flat), *gram.shape[1:])
