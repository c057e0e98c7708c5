"""One block's part in the objective."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from .._blocks.base import Block
from .._core.losses import SQUARED, Loss
from .._core.support import Array
from .design import Design


@dataclass(frozen=True)
class Term:
    """A block with its loss, its offsets, its weights and its ridge.

    Solvers see every block at unit norm, whatever its units and however much of
    it is missing. `scale` and `energy` convert.
    """

    name: str
    modes: tuple[str, ...]
    block: Block
    design: Design
    #: The norm of the CP tensor of all the block's cells, roughly.
    scale: float
    #: Twice the loss of a model that is off by `scale`, roughly. For the squared
    #: loss, the sum of squares about the offsets.
    energy: float
    loss: Loss = SQUARED
    #: A first guess at each offset, in the data's units.
    first_offsets: tuple[Array, ...] = ()
    weight: float = 1.0
    #: The strength of a fixed ridge.
    alpha: float = 0.0
    #: For each component, a share of `energy` that each unit of squared size costs.
    restraint: Array | None = None

    @cached_property
    def data(self) -> Block:
        """The block as `design` models it."""
        return self.design.stretched(self.block)

    @cached_property
    def offset_units(self) -> list[float]:
        """For each offset, the value of one entry that adds `scale` to the norm."""
        cells = float(self.block.n_observed / self.block.density)
        lengths = self.design.offset_lengths
        return [(self.scale or 1.0) * (length / cells) ** 0.5 for length in lengths]

    @property
    def settings(self) -> dict[str, Any]:
        """The fields that a fit may tune."""
        tuned = "loss", "weight", "design", "restraint"
        return {name: getattr(self, name) for name in tuned}

    def unstretched(self) -> "Term":
        """Return the term with all its slices at one weight."""
        return replace(self, design=replace(self.design, stretch=None))
