"""A Newton step for a slot whose rows a map or a roughness ties together."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ..._model.objective.equations import Part, parts
from ..._model.objective.objective import Objective
from ..._model.objective.smoothing import Smoothing, SmoothInverse
from ..._utils.algebra import times_rows, total
from ..._utils.rows import solve_on_support
from ..._utils.support import Array


def newton_step(objective: Objective, slot: int, x: Array, damping: float) -> Array:
    """Return the step to subtract. Entries that a bound holds stay."""
    rows = objective.split(x)[slot]
    gradient = objective.split(objective.value_and_gradient(x)[1])[slot]
    held = (rows <= 0) & (gradient > 0) & objective.bounded[slot]
    equations = list(parts(objective, slot, x))
    gram = total(_by_row(each) for each in equations)
    diagonal = np.einsum("irr->ir", gram)
    loading = (damping + 1e-12) * diagonal.max(axis=1, keepdims=True) + 1e-200
    diagonal += loading
    penalty = objective.shrinkage[slot] if objective.shrinkage else None

    inverse: Callable[[Array], Array] = partial(solve_on_support, gram, support=~held)
    if isinstance(penalty, Smoothing):
        inverse = SmoothInverse(penalty, objective.unit, gram, held)
    if not any(each.map for each in equations):
        return inverse(gradient)

    def times(step: Array) -> Array:
        product = loading * step + total(_times(each, step) for each in equations)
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
    step = cg(flat(times), rhs, rtol=1e-3, maxiter=30, M=flat(inverse))[0]
    return step.reshape(rows.shape)


def _by_row(part: Part) -> Array:
    """Return the normal matrix of each of the mode's rows, with the others held."""
    if part.map is None:
        return part.gram
    flat = part.map.pull_back(part.gram.reshape(len(part.gram), -1), 2)
    return flat.reshape(-1, *part.gram.shape[1:])


def _times(part: Part, step: Array) -> Array:
    seen = step if part.map is None else part.map.matrix @ step
    product = times_rows(part.gram, seen)
    return product if part.map is None else part.map.pull_back(product)
