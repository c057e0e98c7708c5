"""How much of each block the model explains, and each of its components."""

from collections.abc import Sequence

import numpy as np

from .._blocks.base import Block, carry_out
from .._core.losses import SQUARED, Loss
from .._core.support import Array
from .._objective.objective import Objective


def explained(error: float, total: float) -> float:
    """Return 1 - error / total; of nothing, a model explains all or none."""
    return 1 - error / total if total > 0 else float(error == 0)


def squared_error(block: Block, model: list[Array], loss: Loss) -> float:
    """Return the sum of squared errors of a model, on the data's scale."""
    if loss.link is None:
        return 2 * block.loss(model, SQUARED)
    return block.total(lambda x, m: (loss.prediction(m) - x) ** 2, model)


def shares_explained(
    objective: Objective, slots: Sequence[Array], losses: Sequence[float], rank: int
) -> tuple[dict[str, float], dict[str, Array]]:
    """Return each block's R2, and the parts of it that are due to `rank` components."""
    plain = objective.with_terms([term.unstretched() for term in objective.terms])
    r2, shares = {}, {}
    for index, (term, loss) in enumerate(zip(objective.terms, losses, strict=True)):
        error, total = 2 * loss, term.block.sum_of_squares  # which spares two passes
        if term.loss != SQUARED or term.design.stretch is not None:
            error = squared_error(term.block, plain.model(index, slots), term.loss)
        if term.design.offsets:
            offsets = plain.model(index, plain.select(slots, np.arange(0)))
            total = squared_error(term.block, offsets, term.loss)
        r2[term.name], gains = explained(error, total), _gains(plain, index, slots)
        if gains.sum():
            gains *= r2[term.name] / gains.sum()
        shares[term.name] = np.pad(gains, (0, rank - len(gains)))
    return r2, shares


def _gains(objective: Objective, index: int, slots: Sequence[Array]) -> Array:
    """Return by how much each component lowers a loss, as all grow from zero together.

    The squared loss has a linear slope, so the halfway point gives that exactly.
    """
    term, own = objective.terms[index], objective.slots[index][0]
    loss, count = (term.loss, 6) if term.loss.link else (SQUARED, 1)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    first, *others = objective.model(index, slots)
    rank, gains = slots[own].shape[1], np.zeros(slots[own].shape[1])
    for share, weight in zip((nodes + 1) / 2, weights, strict=True):
        grown = np.hstack([share * first[:, :rank], first[:, rank:]])
        plan = term.block.plan_loss_and_gradients([grown, *others], loss)
        slopes = carry_out([plan])[0][1][0]
        gains -= weight * np.einsum("ir,ir->r", slopes, first)[:rank]
    return gains
