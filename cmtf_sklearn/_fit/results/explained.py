"""How much of each block the model explains, and each of its components."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._blocks.base import Block
from ..._blocks.losses import SQUARED, Loss
from ..._model.objective.objective import Objective
from ..._model.objective.term import Term
from ..._model.preparation.offsets import fit_offsets
from ..._utils.support import Array


def explained(error: float, total: float) -> float:
    """Return 1 - error / total; of nothing, a model explains all or none."""
    return 1 - error / total if total > 0 else float(error == 0)


def squared_error(block: Block, model: list[Array], loss: Loss) -> float:
    """Return the sum of squared errors of a model, on the data's scale."""
    if loss.link is None:
        return 2 * block.loss(model, SQUARED)
    return block.total(lambda x, m, *_: (loss.prediction(m) - x) ** 2, model)


def shares_explained(
    objective: Objective, slots: Sequence[Array], losses: Sequence[float], rank: int
) -> tuple[dict[str, float], dict[str, Array]]:
    """Return each block's R2, and the parts of it that are due to `rank` components."""
    plain = objective.with_terms([term.unwhitened() for term in objective.terms])
    r2, shares = {}, {}
    for index, (term, loss) in enumerate(zip(plain.terms, losses, strict=True)):
        error, total = 2 * loss, term.data.sum_of_squares  # which spares two passes
        if term.loss != SQUARED or objective.terms[index].design.whitening is not None:
            error = squared_error(term.data, plain.model(index, slots), term.loss)
        if term.block.roles:
            block: Any = term.block
            model = plain.model(index, slots)
            matrix, model = block.unfolded(model, block.profiles(model))
            error = squared_error(matrix, model, SQUARED)
        if term.design.offsets:
            # If the offsets hold everything, both errors are only rounding.
            rounding = float(np.finfo(float).eps) ** 1.5 * total
            total = _error_of_offsets(term)
            error, total = (
                (0.0, 0.0) if max(error, total) <= rounding else (error, total)
            )
        r2[term.name], gains = explained(error, total), _gains(plain, index, slots)
        if gains.sum():
            gains *= r2[term.name] / gains.sum()
        shares[term.name] = np.pad(gains, (0, rank - len(gains)))
    return r2, shares


def _error_of_offsets(term: Term) -> float:
    """Return the squared error of the best fit of a term's offsets alone."""
    offsets: Sequence[Array] = term.first_offsets
    if term.loss != SQUARED:  # the first offsets are then those of its surrogate
        loss = term.loss if term.loss.link else SQUARED
        offsets = fit_offsets(term.data, term.design, loss, offsets)
    return squared_error(term.data, term.design.offsets_alone(offsets), term.loss)


def _gains(objective: Objective, index: int, slots: Sequence[Array]) -> Array:
    """Return by how much each component lowers a loss, as all grow from zero together.

    The squared loss has a linear slope, so the halfway point gives that exactly.
    """
    term, own = objective.terms[index], objective.slots[index][0]
    loss, count = (term.loss, 6) if term.loss.link else (SQUARED, 1)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    model, axis = objective.model(index, slots), int(np.argmin(term.block.shape))
    full, gains = model[axis], np.zeros(rank := slots[own].shape[1])
    for share, weight in zip((nodes + 1) / 2, weights, strict=True):
        model[axis] = np.hstack([share * full[:, :rank], full[:, rank:]])
        gains -= weight / share * term.data.column_slopes(model, loss)[:rank]
    return gains
