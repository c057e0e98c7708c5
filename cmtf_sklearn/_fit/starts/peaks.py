"""The start of a fit that has unimodal factors."""

import numpy as np
from scipy.linalg import qr

from ..._model.objective.equations import solve_in_turn
from ..._model.objective.objective import Objective
from ..._model.objective.variables import Variable
from ..._utils.algebra import unit_columns
from ..._utils.support import Array

# Rows under this share of the largest are mostly noise, and so count for less.
_FAINT = 0.1


def purest_columns(rows: Array) -> Array:
    """Return the mixtures of some columns that each have an index to themselves.

    Those indices are the rows of the most different directions, as in SIMPLISMA.
    """
    basis = np.linalg.qr(rows)[0]
    sizes = np.linalg.norm(basis, axis=1, keepdims=True)
    purest = qr((basis / (sizes + _FAINT * sizes.max())).T, mode="r", pivoting=True)[1]
    return basis @ np.linalg.pinv(basis[purest[: basis.shape[1]]])


def with_pure_peaks(objective: Objective, x: Array, factor: Variable) -> Array:
    """Return a start in which the peaks of one factor overlap as little as they can."""
    pure = unit_columns(purest_columns(objective.split(x)[factor.number]))[0]
    x = objective.reflect(x.copy())
    objective.split(x)[factor.number][:, : pure.shape[1]] = pure
    objective.project(x)
    others = [
        each for each in objective.factors if each is not factor and not each.is_held
    ]
    solve_in_turn(objective, others, x, trace=1e-3)
    return x
