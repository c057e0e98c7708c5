"""What a misfit costs, entry by entry, and how much noise it shows.

Throughout, `x` is data and `m` is the CP model at the same cells. Both are
tensors of TensorLy's current backend. Each loss is half a deviance: it is zero
where the prediction equals the data.
"""

from .base import QUIETEST, SQUARED, Loss, Misfit, Squared
from .huber import Huber
from .linked import INVERSE_LINKS, Bernoulli, NegativeBinomial, Poisson

__all__ = [
    "INVERSE_LINKS",
    "LOSSES",
    "QUIETEST",
    "SQUARED",
    "Bernoulli",
    "Huber",
    "Loss",
    "Misfit",
    "NegativeBinomial",
    "Poisson",
    "Squared",
]

LOSSES: dict[str, Loss] = {
    loss.name: loss
    for loss in (SQUARED, Poisson(), NegativeBinomial(), Bernoulli(), Huber())
}
