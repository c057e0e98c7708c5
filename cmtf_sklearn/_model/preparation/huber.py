"""The scale of residuals that hold outliers, by Huber's "proposal 2"."""

import math

from ..._blocks.base import Block, Factors
from ..._blocks.losses import Huber

#: Huber's threshold in standard deviations: 95% efficient on Gaussian noise.
THRESHOLD = 1.345
# The mean of min(z ** 2, THRESHOLD ** 2) for a standard normal z.
CLIPPED_VARIANCE = 0.7102


def huber_for(
    block: Block,
    factors: Factors | None = None,
    *,
    dof: float = 0.0,
    guess: float = 0.0,
    tol: float = 0.02,
) -> Huber:
    """Return the Huber loss that suits a block's residuals, or else its values.

    `dof` is the number of parameters fitted to the block, `guess` a threshold to start
    from, and `tol` the relative change in it at which to stop.
    """
    # Exact zeros say nothing of the noise, and a majority would drive it to zero.
    count = block.total(lambda x, m: x != m, factors)
    if count == 0:
        return Huber(guess or 1.0)
    count = max(count - dof * (block.mean_weight or 1), count / 2)
    delta = guess or THRESHOLD * math.sqrt(block.sum_of_squares / count)
    for _ in range(30):
        loss = Huber(delta)
        clipped = block.total(lambda x, m, f=loss.derivative: f(x, m) ** 2, factors)
        ratio = THRESHOLD * math.sqrt(clipped / (count * CLIPPED_VARIANCE)) / delta
        delta *= ratio
        if abs(ratio - 1) < tol or delta == 0:
            break
    return Huber(delta or loss.delta)
