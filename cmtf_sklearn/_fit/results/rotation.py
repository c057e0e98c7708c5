"""Turn the components of matrices to simple loadings, without changing their model."""

from collections.abc import Sequence

import numpy as np

from ..._model.objective.objective import Objective
from ..._utils.support import Array

_TOL, _MAX_ITER = 1e-10, 1000


def varimax(loadings: Array) -> Array:
    """Return the rotation after which the columns' squares vary the most (Kaiser)."""
    rotation = np.eye(loadings.shape[1])
    for _ in range(_MAX_ITER):
        rotated = loadings @ rotation
        slopes = rotated * (rotated**2 - np.mean(rotated**2, axis=0))
        left, _, right = np.linalg.svd(loadings.T @ slopes)
        before, rotation = rotation, left @ right
        if abs(rotation - before).max() < _TOL:
            break
    return rotation


def varimax_maps(
    objective: Objective, values: Sequence[Array], sample_mode: str
) -> dict[int, Array]:
    """Return what each factor is multiplied by, by the number of its variable.

    The scores become orthonormal, and the loadings of all blocks together, as the fit
    weighted them, get their varimax. The components are in the standard order and sign.
    """
    samples = objective.mode_factors[sample_mode].number
    scores = values[samples]
    squares, axes = np.linalg.eigh(scores.T @ scores)
    roots = np.sqrt(squares.clip(1e-14 * squares.max()))  # components can coincide
    by_term = []
    for term in objective.terms:
        whitening = term.design.whitening.get(term.design.axis)
        rows = term.seen(values)[term.design.axis] * term.scale * term.weight**0.5
        by_term.append(rows if whitening is None else rows * whitening[:, None])
    loadings = np.vstack(by_term) @ axes * roots
    # From the principal axes, so that the fit's own rotation has no bearing.
    turn = np.linalg.eigh(loadings.T @ loadings)[1]
    turn = turn @ varimax(loadings @ turn)
    turn = turn[:, np.argsort(-np.sum((loadings @ turn) ** 2, axis=0), kind="stable")]
    rotated = scores @ (axes / roots) @ turn
    turn *= np.copysign(1, rotated[abs(rotated).argmax(axis=0), np.arange(len(turn))])
    of_loadings = dict.fromkeys(range(len(objective.modes)), axes * roots @ turn)
    return of_loadings | {samples: axes / roots @ turn}
