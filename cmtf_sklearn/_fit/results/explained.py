"""How much of each block the model explains, and each of its components."""

from collections.abc import Sequence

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
    objective: Objective, values: Sequence[Array], losses: Sequence[float], rank: int
) -> tuple[dict[str, float], dict[str, Array]]:
    """Return each block's R2, and the parts of it that are due to `rank` components."""
    r2, shares = {}, {}
    for fitted, loss in zip(objective.terms, losses, strict=True):
        term = fitted.unwhitened()
        model, total = term.model(term.seen(values)), term.data.sum_of_squares
        if fitted.loss_is_squared_error:
            error = 2 * loss  # which spares a pass
        else:
            error = squared_error(term.cells, term.model_of_cells(model), term.loss)
        if term.design.offsets:
            # If the offsets hold everything, both errors are only rounding.
            rounding = float(np.finfo(float).eps) ** 1.5 * total
            total = _error_of_offsets(term)
            if max(error, total) <= rounding:
                error = total = 0.0
        r2[term.name] = explained(error, total)
        gains = _gains(term, model, rank=values[0].shape[1])
        if gains.sum():
            gains *= r2[term.name] / gains.sum()
        shares[term.name] = np.pad(gains, (0, rank - len(gains)))
    return r2, shares


def _error_of_offsets(term: Term) -> float:
    """Return the squared error of the best fit of a term's offsets alone."""
    offsets: Sequence[Array] = term.first_offsets
    if term.loss != SQUARED:  # the first offsets are then those of its surrogate
        loss = term.loss if term.loss.link else SQUARED
        offsets = fit_offsets(term.cells, term.design, loss, offsets)
    return squared_error(term.cells, term.design.offsets_alone(offsets), term.loss)


def _gains(term: Term, model: Sequence[Array], rank: int) -> Array:
    """Return by how much each component lowers a loss, as all grow from zero together.

    The squared loss has a linear slope, so the halfway point gives that exactly.
    """
    loss, count = (term.loss, 6) if term.loss.link else (SQUARED, 1)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    model, axis = list(model), int(np.argmin(term.block.shape))
    full, gains = model[axis], np.zeros(rank)
    for share, weight in zip((nodes + 1) / 2, weights, strict=True):
        model[axis] = np.hstack([share * full[:, :rank], full[:, rank:]])
        gains -= weight / share * term.data.column_slopes(model, loss)[:rank]
    return gains
