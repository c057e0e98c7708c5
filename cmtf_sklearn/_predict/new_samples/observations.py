"""A block of new samples, with the fitted loadings that model it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._blocks.base import BaseBlock, Block
from ..._blocks.losses import SQUARED, Loss
from ..._model.objective.design import Design
from ..._model.objective.shrinkage import Say
from ..._utils.rows import RowEquations
from ..._utils.support import Array
from .projection import RowLoss


class Part(NamedTuple):
    """Some indices of one axis of a block."""

    axis: int
    positions: Array


@dataclass(frozen=True)
class Loadings:
    """All of a block's model but the samples' rows."""

    #: The sample axis. The item of `factors` and of `squares` there is ignored.
    axis: int
    factors: Sequence[Array]
    #: The factors' expected squares.
    squares: Sequence[Array]
    design: Design
    offsets: Sequence[Array]

    def model(self, rows: Array) -> list[Array]:
        """Return the block's model for these rows."""
        return self.design.model(self.with_rows(self.factors, rows), self.offsets)

    def take(self, axis: int, positions: Array) -> "Loadings":
        """Return the loadings of some indices of a feature axis."""

        def cut(arrays: Sequence[Array]) -> list[Array]:
            return [a[positions] if i == axis else a for i, a in enumerate(arrays)]

        design, offsets = self.design, list(self.offsets)
        for number, shape in enumerate(design.offset_shapes):
            if axis in design.offsets[number]:
                offset = offsets[number].reshape(shape).take(positions, axis)
                offsets[number] = offset.reshape(-1, 1)
        design = replace(design, shape=tuple(map(len, cut(self.factors))))
        if design.thetas is not None and design.axis == axis:
            design = replace(design, thetas=design.thetas[positions])
        some = Loadings(
            self.axis, cut(self.factors), cut(self.squares), design, offsets
        )
        if axis in design.whitening:
            return some.whitened(axis, design.whitening[axis][positions])
        return some

    def whitened(self, axis: int, whitening: Array) -> "Loadings":
        """Return the loadings with another whitening along an axis."""
        design = replace(
            self.design, whitening={**self.design.whitening, axis: whitening}
        )
        return replace(self, design=design)

    def without_zero_offsets(self) -> "Loadings":
        """Return the same model without a constant of zero, which costs a column."""
        kept = [n for n, each in enumerate(self.offsets) if each.size > 1 or each.any()]
        design = replace(
            self.design, offsets=tuple(self.design.offsets[n] for n in kept)
        )
        return replace(self, design=design, offsets=[self.offsets[n] for n in kept])

    def with_rows(self, factors: Sequence[Array], rows: Array) -> list[Array]:
        """Return factors with that of the sample axis replaced."""
        return [rows if axis == self.axis else f for axis, f in enumerate(factors)]


@dataclass(frozen=True, kw_only=True)
class Observations(RowLoss):
    """The weighted loss of a block, or of a part of one, as a function of the rows."""

    block: Block
    part: Part | None
    loadings: Loadings
    loss: Loss
    weight: float
    #: These are as in `Say`.
    temperature: float
    cooling: Array
    about_mean: bool

    @property
    def is_quadratic(self) -> bool:
        return self.loss == SQUARED

    @property
    def counts(self) -> Array:
        """How many entries each sample has."""
        return self.block.row_counts[self.loadings.axis]

    @cached_property
    def data(self) -> BaseBlock:
        """The block that the `Loadings.model` is compared with."""
        return self._cells

    @cached_property
    def _cells(self) -> Block:
        return self.loadings.design.prepared(self.block)

    def costs(self, rows: Array) -> Array:
        axis, model = self.loadings.axis, self.loadings.model(rows)
        return self.weight * self._cells.row_sums(axis, self.loss.value, model)

    def equations(self, rows: Array) -> RowEquations:
        loadings = self.loadings
        found = loadings.design.normal_equations(
            self.data, self.loss, loadings.axis, loadings.model(rows)
        )
        return found.weighted(self.weight)

    @property
    def whitening(self) -> Array:
        """That of the rows, if they have noise levels."""
        return self.loadings.design.whitening[self.loadings.axis]

    def whitened(self, whitening: Array) -> "Observations":
        """Return the observations of rows with other noise levels."""
        return replace(
            self, loadings=self.loadings.whitened(self.loadings.axis, whitening)
        )

    def expected_squares(self, rows: Array, variances: Array) -> Array:
        """Return each row's squared residuals, with what all variances add to them."""
        say, model = self.say(rows), self.loadings.model(rows)
        squares = self._cells.row_sums(
            self.loadings.axis, self.loss.squared_residual, model
        )
        added = rows**2 * say.ridge + self.temperature * variances * (
            say.curvature + say.ridge
        )
        return squares + added.sum(axis=1) / self.weight

    def say(self, rows: Array) -> Say:
        return self._constant_say if self.is_quadratic else self._say_at(rows)

    @cached_property
    def _constant_say(self) -> Say:
        return self._say_at(np.zeros((len(self.counts), len(self.cooling))))

    def _say_at(self, rows: Array) -> Say:
        loadings, design = self.loadings, self.loadings.design
        # One pass serves the squared means and the expected squares, side by side.
        pairs = zip(loadings.factors, loadings.squares, strict=True)
        both = [np.hstack([factor * factor, squares]) for factor, squares in pairs]
        both = loadings.with_rows(both, np.zeros((len(rows), 2 * rows.shape[1])))
        plain = Design(design.shape, (), design.feature_axis, design.whitening)
        products = self.data.curvature_products(
            loadings.model(rows), self.loss, plain.model(both, (), 2)
        )
        own = np.reshape(design.whitening.get(loadings.axis, 1), (-1, 1)) ** 2
        at_means, expected = np.hsplit(self.weight * own * products[loadings.axis], 2)
        return Say(
            curvature=at_means,
            ridge=np.maximum(expected - at_means, 0),
            temperature=self.temperature,
            cooling=self.cooling,
            about_mean=self.about_mean,
        )

    def offset_derivatives(self, rows: Array, number: int) -> tuple[Array, Array]:
        """Return the loss's slope and curvature along one of the block's offsets."""
        design, model = self.loadings.design, self.loadings.model(rows)
        ones = [np.ones_like(offset) for offset in self.loadings.offsets]
        factors = self.loadings.with_rows(self.loadings.factors, rows)
        matrices = design.model(factors, ones, 2)[: len(design.shape)]
        slopes = self.data.loss_and_gradients(model, self.loss)[1]
        curvatures = self.data.curvature_products(model, self.loss, matrices)
        slope, curvature = (
            design.pull_back(parts, rows.shape[1], power)[1][number]
            for parts, power in ((slopes, 1), (curvatures, 2))
        )
        shape = design.offset_shapes[number]
        curvature = np.broadcast_to(curvature, slope.shape)
        return slope.reshape(shape), curvature.reshape(shape)
