"""One block's part in the objective."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._blocks.base import BaseBlock, Block
from ..._blocks.losses import SQUARED, Loss
from ..._data.factors import CoupledFactors
from ..._utils.rows import RowEquations
from ..._utils.support import Array
from .design import Axes, Design
from .maps import Map
from .variables import Use, Variable


@dataclass(frozen=True, kw_only=True)
class Term(ABC):
    """A block with its loss, its offsets, its weight and its penalties.

    Solvers see every block at unit norm, whatever its units and however much of
    it is missing. `scale` and `energy` convert.

    Several methods take `seen`, the list that the method `seen` returns.
    """

    name: str
    modes: tuple[str, ...]
    block: BaseBlock
    design: Design
    #: The norm of the CP tensor of all the block's cells, roughly.
    scale: float
    #: Twice the loss of a model that is off by `scale`, roughly. For the squared
    #: loss, the sum of squares about the offsets.
    energy: float
    #: The mean square about the offsets, or without any, about the features' means.
    variation: float = 0.0
    loss: Loss = SQUARED
    #: Each offset as it fits best without components, in standard units.
    first_offsets: tuple[Array, ...] = ()
    weight: float = 1.0
    #: The strength of a fixed ridge.
    alpha: float = 0.0
    #: For each component, the share of `energy` that a unit of squared size costs.
    degeneracy: Array | None = None
    #: What a unit of a unimodal column's sum costs, if the other columns have norm one.
    narrowing: float = 0.0
    #: By axis, what a mode's factor is multiplied by.
    maps: Mapping[int, Map] = field(default_factory=dict)
    #: What each slice along the `Design.feature_axis` of the block was divided by.
    units: Array | None = None
    #: With `units`, True for the slices that are all offset.
    is_constant: Array | None = None
    #: The offsets that have been subtracted from the block, and are not fitted.
    removed_offsets: tuple[Axes, ...] = ()

    # An `Objective` sets the rest.
    #: The factor of each axis, then its weights if they are a factor, then its offsets.
    uses: tuple[Use, ...] = ()
    #: The number of its own factor: one that it alone uses, and that holds its weights.
    own: int = 0

    # What a kind of term must say, and what it may do in its own way.

    @property
    @abstractmethod
    def data(self) -> BaseBlock:
        """The block that the `model` is compared with."""

    @property
    @abstractmethod
    def cells(self) -> Block:
        """The `data`, for questions about single cells."""

    def model_of_cells(self, model: list[Array]) -> list[Array]:
        """Return a `model` as the `cells` take it."""
        return model

    @property
    def loss_is_squared_error(self) -> bool:
        """Whether the loss is half the squared error of the `cells`, in their units."""
        return self.loss == SQUARED and not self.design.whitening

    @property
    def has_plain_residuals(self) -> bool:
        """Whether the `cells` less the `model` are noise that is taken to be alike."""
        return not self.loss.link

    def own_factor(self, unshared: Sequence[Variable]) -> Variable:
        """Choose the factor that holds the weights. A free one can hold signs too."""
        free = [factor for factor in unshared if not factor.constraint.is_bounded]
        return (free or unshared)[-1]

    def start(
        self, surrogate: Any, *, rank: int, seed: int | None, may_drop: bool
    ) -> tuple[Array, bool] | None:
        """Return a point of its `Objective`, and whether that is near a minimum.

        None asks for the usual start.
        """
        return None

    def loss_of_residuals(self, model: list[Array], loss: float) -> float:
        """Return the part of a model's `loss` that tells the noise."""
        return loss

    def loss_in_the_bound(self, model: list[Array], loss: float) -> float:
        """Return a model's `loss` without any `narrowing` that it holds."""
        return loss

    def at_noise(self, variance: float) -> "Term":
        """Return the term for a noise variance that the evidence has set.

        Mixed peaks are often unimodal too, and fit as well as pure ones, but are wider.
        So each entry of a unimodal column is drawn down by one standard error.
        """
        return replace(self, narrowing=math.sqrt(variance * self.energy))

    def own_results(
        self, model: CoupledFactors, values: Sequence[Array]
    ) -> dict[str, Any]:
        """Return the fitted attributes that it adds to the usual ones, or replaces."""
        return {}

    @property
    def settings(self) -> dict[str, Any]:
        """The fields that a fit may tune."""
        tuned = "loss", "weight", "design", "energy", "degeneracy", "narrowing"
        return {name: getattr(self, name) for name in tuned}

    def has_the_slopes_of(self, other: "Term") -> bool:
        """Tell whether two terms differ in their weights and penalties at most."""
        is_same_data = self.block is other.block and self.design is other.design
        return is_same_data and self.loss == other.loss

    def unwhitened(self) -> "Term":
        """Return the term whose `data` and `model` have each feature's own unit."""
        whitening = {} if self.units is None else {self.design.axis: self.units}
        return replace(self, design=replace(self.design, whitening=whitening))

    # Its axes and its variables.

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
    def axis_uses(self) -> tuple[Use, ...]:
        """The `uses` of the modes' factors."""
        return self.uses[: len(self.modes)]

    @property
    def factor_uses(self) -> tuple[Use, ...]:
        """The `axis_uses`, and that of the weights if they are a factor."""
        return self.uses[: len(self.uses) - len(self.design.offsets)]

    @property
    def offset_uses(self) -> tuple[Use, ...]:
        """The `uses` of its offsets."""
        return self.uses[len(self.factor_uses) :]

    @property
    def factors(self) -> list[int]:
        """The number of the variable of each of the `factor_uses`."""
        return [use.variable for use in self.factor_uses]

    @property
    def unit_weight(self) -> float:
        """The weight that users see for a component of unit size."""
        return self.scale / math.prod(each.norm for each in self.maps.values())

    @cached_property
    def offset_units(self) -> list[float]:
        """For each offset, the value of one entry that adds `scale` to the norm."""
        cells = float(math.prod(self.design.shape))
        lengths = self.design.offset_lengths
        return [(self.scale or 1.0) * (length / cells) ** 0.5 for length in lengths]

    def is_nonnegative_with(self, modes: Collection[str]) -> bool:
        """Tell whether bounds on some modes keep its predictions nonnegative."""
        is_plain = not (self.design.offsets or self.loss.link or self.maps)
        return is_plain and all(mode in modes for mode in self.modes)

    def offset_across(self, axis: int) -> int | None:
        """Return the offset that can hold any model that is constant along an axis."""
        others = self._other_axes(axis)
        if self.ignores_mean(axis) and others in self.design.offsets:
            return self.design.offsets.index(others)
        return None

    def ignores_mean(self, axis: int) -> bool:
        """Tell whether an offset, fitted or removed, stands for a factor's mean row."""
        offsets = self.design.offsets + self.removed_offsets
        return self._other_axes(axis) in offsets and axis not in self.maps

    def _other_axes(self, axis: int) -> Axes:
        return tuple(other for other in range(len(self.modes)) if other != axis)

    # Its model, and the derivatives of its loss.

    def seen(self, values: Sequence[Array]) -> list[Array]:
        """Return what each of its `uses` sees, given the values of all variables."""
        return [use.seen(values[use.variable]) for use in self.uses]

    def overlaps(self, values: Sequence[Array]) -> Array:
        """Return the inner products of its components, in units of ``scale ** 2``."""
        factors = [use.seen(values[use.variable]) for use in self.factor_uses]
        return np.prod([factor.T @ factor for factor in factors], axis=0)

    def model(self, seen: Sequence[Array], power: int = 1) -> list[Array]:
        """Return the model as the block takes it, in standard units.

        With a `power` of 2, `seen` holds squares, and so does the result.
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
        if self._has_weights:
            return self.scale**power * seen[len(self.modes)]
        return self.scale**power

    @property
    def _has_weights(self) -> bool:
        return len(self.uses) > len(self.modes) + len(self.design.offsets)

    def pull_back(
        self, parts: Sequence[Array], seen: Sequence[Array], power: int = 1
    ) -> list[Array]:
        """Return derivatives by the `model` as those by what is `seen`."""
        pulled, offsets = self.design.pull_back(parts, seen[0].shape[1], power)
        last = pulled[-1]
        pulled[-1] = last * self.multiplier(seen, power)
        if self._has_weights:
            by_weight = (last * seen[len(self.modes) - 1]).sum(axis=0, keepdims=True)
            pulled.append(self.scale**power * by_weight)
        pairs = zip(offsets, self.offset_units, strict=True)
        return pulled + [part * unit**power for part, unit in pairs]

    def slope(self, seen: Sequence[Array]) -> tuple[float, list[Array]]:
        """Return the loss, and its derivative by each thing that is `seen`."""
        loss, parts = self.data.loss_and_gradients(self.model(seen), self.loss)
        return loss, self.pull_back(parts, seen)

    def diagonals(
        self, seen: Sequence[Array], squares: Sequence[Array] | None = None
    ) -> list[Array]:
        """Return the curvature along each entry that is `seen`, unweighted.

        `squares` may stand in for the squares of the other parameters. A result that
        all rows share has one row.
        """
        squares = squares or [each * each for each in seen]
        matrices = self.model(squares, 2)[: len(self.modes)]
        parts = self.data.curvature_products(self.model(seen), self.loss, matrices)
        return self.pull_back(parts, squares, 2)

    def equations(self, place: int, seen: Sequence[Array]) -> RowEquations:
        """Return the normal equations of one thing that is `seen`, the rest held."""
        if place >= len(self.factor_uses):
            return self._offset_equations(place, seen)
        last = len(self.modes) - 1
        found = self.design.normal_equations(
            self.data, self.loss, min(place, last), self.model(seen)
        )
        if place < last:
            return found
        # The model's last factor is the last mode's, times the scale and the weights.
        if place == last:
            other = np.broadcast_to(self.multiplier(seen), (1, found.rhs.shape[1]))
            return RowEquations(found.gram * (other.T * other), found.rhs * other)
        other = self.scale * seen[last]
        gram = np.broadcast_to(found.gram, (len(other), *found.gram.shape[1:]))
        return RowEquations(
            np.einsum("irs,ir,is->rs", gram, other, other)[None],
            (found.rhs * other).sum(axis=0, keepdims=True),
        )

    def _offset_equations(self, place: int, seen: Sequence[Array]) -> RowEquations:
        # No component bears on the curvature along an offset, so none is passed.
        count = len(self.factor_uses)
        squares = [*(each[:, :0] for each in seen[:count]), *seen[count:]]
        curvature = self.diagonals(seen, squares)[place]
        gradient = self.slope(seen)[1][place]
        return RowEquations.diagonal(curvature, curvature * seen[place] - gradient)


@dataclass(frozen=True, kw_only=True)
class CPTerm(Term):
    """The usual term: its model is a CP tensor plus offsets."""

    block: Block

    @cached_property
    def data(self) -> Block:
        return self.design.prepared(self.block)

    @property
    def cells(self) -> Block:
        return self.data
