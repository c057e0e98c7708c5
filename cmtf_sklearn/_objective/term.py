"""One block's part in the objective."""

from dataclasses import dataclass
from typing import Any

from .._blocks.base import Block
from .._losses import SQUARED, Loss


@dataclass(frozen=True)
class Term:
    """A block with its loss, its weight and its ridge.

    Solvers see every block at unit norm, whatever its units and however much of
    it is missing. `scale` and `energy` convert.
    """

    name: str
    modes: tuple[str, ...]
    block: Block
    #: The norm of the model of all the block's cells, roughly.
    scale: float
    #: Twice the loss of a model that is off by `scale`, roughly. For the squared
    #: loss, the sum of squares.
    energy: float
    loss: Loss = SQUARED
    weight: float = 1.0
    #: The strength of a fixed ridge.
    alpha: float = 0.0
    #: The share of `energy` that one component gains by fitting noise. It sets the
    #: adaptive ridge, and is zero without one.
    noise: float = 0.0

    @property
    def settings(self) -> dict[str, Any]:
        """The fields that a fit may tune."""
        return {"loss": self.loss, "weight": self.weight, "noise": self.noise}
