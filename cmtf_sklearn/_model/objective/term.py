"""One block's part in the objective."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._blocks.base import Block
from ..._blocks.losses import SQUARED, Loss
from ..._utils.support import Array
from .design import Axes, Design
from .maps import Map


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
    #: Each offset as it fits best without components, in standard units.
    first_offsets: tuple[Array, ...] = ()
    weight: float = 1.0
    #: The strength of a fixed ridge.
    alpha: float = 0.0
    #: For each component, the share of `energy` that a unit of squared size costs.
    degeneracy: Array | None = None
    #: By axis, what a mode's factor is multiplied by.
    maps: Mapping[int, Map] = field(default_factory=dict)
    #: What each slice along the `Design.feature_axis` of the block was divided by.
    units: Array | None = None
    #: With `units`, True for the slices that are all offset.
    is_constant: Array | None = None
    #: The offsets that have been subtracted from the block, and are not fitted.
    removed_offsets: tuple[Axes, ...] = ()

    @property
    def axis_names(self) -> tuple[str, ...]:
        """The `modes`, with a name of its own for each mapped axis."""
        return tuple(
            self.maps[axis].axis_name if axis in self.maps else mode
            for axis, mode in enumerate(self.modes)
        )

    @property
    def lengths(self) -> list[int]:
        """The size of each of its `modes`."""
        return [
            self.maps[axis].matrix.shape[1] if axis in self.maps else size
            for axis, size in enumerate(self.block.shape)
        ]

    @property
    def unit_weight(self) -> float:
        """The weight that users see for a component of unit size."""
        return self.scale / math.prod(each.norm for each in self.maps.values())

    @cached_property
    def data(self) -> Block:
        """The block as `design` models it."""
        return self.design.prepared(self.block)

    @cached_property
    def offset_units(self) -> list[float]:
        """For each offset, the value of one entry that adds `scale` to the norm."""
        cells = float(math.prod(self.design.shape))
        lengths = self.design.offset_lengths
        return [(self.scale or 1.0) * (length / cells) ** 0.5 for length in lengths]

    @property
    def settings(self) -> dict[str, Any]:
        """The fields that a fit may tune."""
        tuned = "loss", "weight", "design", "energy", "degeneracy"
        return {name: getattr(self, name) for name in tuned}

    def offset_across(self, axis: int) -> int | None:
        """Return the offset that can hold any model that is constant along an axis."""
        others = tuple(other for other in range(len(self.modes)) if other != axis)
        held = others in self.design.offsets and axis not in self.maps
        return self.design.offsets.index(others) if held else None

    def ignores_mean(self, axis: int) -> bool:
        """Tell whether an offset, fitted or removed, stands for a factor's mean row."""
        others = tuple(other for other in range(len(self.modes)) if other != axis)
        offsets = self.design.offsets + self.removed_offsets
        return others in offsets and axis not in self.maps

    def unwhitened(self) -> "Term":
        """Return the term whose `data` and `model` have each feature's own unit."""
        return replace(
            self, design=replace(self.design, whitening=self.units, noise=0.0)
        )

    def model(self, seen: Sequence[Array], power: int = 1) -> list[Array]:
        """Return the model as the block takes it, in standard units.

        `seen` holds each axis's factor, the weights if they are free, and the offsets.
        With a `power` of 2, it holds their squares.
        """
        *factors, last = seen[: len(self.modes)]
        units = self.offset_units
        pairs = zip(seen[len(seen) - len(units) :], units, strict=True)
        return self.design.model(
            [*factors, last * self.multiplier(seen, power)],
            [offset * unit**power for offset, unit in pairs],
            power,
        )

    def multiplier(self, seen: Sequence[Array], power: int = 1) -> Any:
        """Return what `model` multiplies the last factor by."""
        if self._has_weights(seen):
            return self.scale**power * seen[len(self.modes)]
        return self.scale**power

    def _has_weights(self, seen: Sequence[Array]) -> bool:
        return len(seen) > len(self.modes) + len(self.design.offsets)

    def pull_back(
        self, parts: Sequence[Array], seen: Sequence[Array], power: int = 1
    ) -> list[Array]:
        """Return derivatives by the `model` as those by what is `seen`."""
        pulled, offsets = self.design.pull_back(parts, seen[0].shape[1], power)
        last = pulled[-1]
        pulled[-1] = last * self.multiplier(seen, power)
        if self._has_weights(seen):
            by_weight = (last * seen[len(self.modes) - 1]).sum(axis=0, keepdims=True)
            pulled.append(self.scale**power * by_weight)
        pairs = zip(offsets, self.offset_units, strict=True)
        return pulled + [part * unit**power for part, unit in pairs]

    def diagonals(self, seen: Sequence[Array], squares: Sequence[Array]) -> list[Array]:
        """Return the curvature along each entry that is `seen`, unweighted.

        `squares` stands in for the squares of the other parameters. A result that
        all rows share has one row.
        """
        matrices = self.model(squares, 2)[: len(self.modes)]
        parts = self.data.curvature_products(self.model(seen), self.loss, matrices)
        return self.pull_back(parts, squares, 2)

    def slope(self, seen: Sequence[Array]) -> tuple[float, list[Array]]:
        """Return the loss, and its derivative by each thing that is `seen`."""
        loss, parts = self.data.loss_and_gradients(self.model(seen), self.loss)
        return loss, self.pull_back(parts, seen)

    def equations(self, place: int, seen: Sequence[Array]) -> tuple[Array, Array]:
        """Return the normal equations of one thing that is `seen`, the rest held."""
        n_wide, last = len(seen) - len(self.design.offsets), len(self.modes) - 1
        if place >= n_wide:  # no component bears on the curvature along an offset
            none = [*(each[:, :0] for each in seen[:n_wide]), *seen[n_wide:]]
            curvature = self.diagonals(seen, none)[place]
            gradient = self.slope(seen)[1][place]
            return curvature[:, :, None], curvature * seen[place] - gradient
        gram, rhs = self.design.normal_equations(
            self.data, self.loss, min(place, last), self.model(seen)
        )
        if place < last:
            return gram, rhs
        # The last factor that the block sees is a slot times something else.
        if place == last:
            other = np.broadcast_to(self.multiplier(seen), (1, rhs.shape[1]))
            return gram * (other.T * other), rhs * other
        other = self.scale * seen[last]
        gram = np.broadcast_to(gram, (len(other), *gram.shape[1:]))
        return (
            np.einsum("irs,ir,is->rs", gram, other, other)[None],
            (rhs * other).sum(axis=0, keepdims=True),
        )

    def unmapped(self, parts: Sequence[Array], power: int = 1) -> list[Array]:
        """Return derivatives by what is seen as those by the slots."""
        parts = list(parts)
        for axis, each in self.maps.items():
            parts[axis] = each.pull_back(parts[axis], power)
        return parts
