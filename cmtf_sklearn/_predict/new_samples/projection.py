"""Solve for the samples' rows with every other factor fixed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._blocks.base import Block
from ..._blocks.losses import SQUARED, Loss
from ..._model.objective.design import Design
from ..._model.objective.shrinkage import prior_pull
from ..._utils.algebra import times_rows, total
from ..._utils.rows import best_signs, solve_rows, with_sign_prior
from ..._utils.support import Array

_MAX_STEPS = 500
_MAX_HALVINGS = 60
_TOL = 1e-7
# Beyond the squared loss, the shrinkage depends a little on the rows that it gives.
_ROUNDS = 4


@dataclass(frozen=True)
class Loadings:
    """All of a block's model but the samples' rows."""

    #: The sample axis. The item of `factors` and of `squares` there is ignored.
    axis: int
    factors: Sequence[Array]
    #: The factors' expected squares, or None if they are taken as exact.
    squares: Sequence[Array] | None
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
        if design.axis == axis:
            whitening, shapes = (
                each if each is None else each[positions]
                for each in (design.whitening, design.shapes)
            )
            design = replace(design, whitening=whitening, shapes=shapes)
        squares = self.squares and cut(self.squares)
        return Loadings(self.axis, cut(self.factors), squares, design, offsets)

    def with_rows(self, factors: Sequence[Array], rows: Array) -> list[Array]:
        """Return factors with that of the sample axis replaced."""
        return [rows if axis == self.axis else f for axis, f in enumerate(factors)]


@dataclass(frozen=True)
class Observations:
    """A block of samples, with the fitted loadings that model it."""

    block: Block
    loadings: Loadings
    loss: Loss
    weight: float
    #: The weight times the noise variance.
    temperature: float
    #: The share of each column's shrinkage that is applied.
    cooling: Array
    #: The row at which the loadings' variances add nothing to the loss.
    origin: Array
    known: tuple[tuple[Array, Array], tuple[Array, Array]] | None = None

    @property
    def counts(self) -> Array:
        """How many entries each sample has."""
        return self.block.row_counts[self.loadings.axis]

    @property
    def varies(self) -> bool:
        """Whether the block has a varying mode."""
        return bool(self.block.roles)

    @cached_property
    def _data(self) -> Block:
        return self.loadings.design.prepared(self.block)

    def costs(self, rows: Array) -> Array:
        """Return each sample's weighted loss."""
        axis, model = self.loadings.axis, self.loadings.model(rows)
        return self.weight * self._data.row_sums(axis, self.loss.value, model)

    def equations(self, rows: Array) -> tuple[Array, Array]:
        """Return the weighted normal equations of a Newton step from these rows."""
        if self.known:
            return self.known[0]
        loadings = self.loadings
        gram, rhs = loadings.design.normal_equations(
            self._data, self.loss, loadings.axis, loadings.model(rows)
        )
        return gram if self.weight == 1 else self.weight * gram, self.weight * rhs

    def offset_derivatives(self, rows: Array) -> tuple[Array, Array]:
        """Return the loss's slope and curvature along the block's one offset."""
        design, model = self.loadings.design, self.loadings.model(rows)
        ones = [np.ones_like(offset) for offset in self.loadings.offsets]
        factors = self.loadings.with_rows(self.loadings.factors, rows)
        matrices = design.model(factors, ones, 2)[: len(design.shape)]
        slopes = self._data.loss_and_gradients(model, self.loss)[1]
        curvatures = self._data.curvature_products(model, self.loss, matrices)
        slope, curvature = (
            design.pull_back(parts, rows.shape[1], power)[1][0]
            for parts, power in ((slopes, 1), (curvatures, 2))
        )
        shape = design.offset_shapes[0]
        return slope.reshape(shape), np.broadcast_to(curvature, slope.shape).reshape(
            shape
        )

    def remembering(self, rows: Array) -> "Observations":
        """Return a copy that forms its equations once, if they depend on no rows."""
        if self.loss != SQUARED:
            return self
        return replace(self, known=(self.equations(rows), self.curvatures(rows)))

    def curvatures(self, rows: Array) -> tuple[Array, Array]:
        """Return the weighted curvature along each entry, and what variances add."""
        if self.known:
            return self.known[1]
        loadings, design = self.loadings, self.loadings.design
        pairs = zip(loadings.factors, loadings.squares or (), strict=True)
        both = [np.hstack([factor * factor, squares]) for factor, squares in pairs]
        both = loadings.with_rows(both, np.zeros((len(rows), 2 * rows.shape[1])))
        plain = Design(design.shape, (), design.feature_axis, design.whitening)
        products = self._data.curvature_products(
            loadings.model(rows), self.loss, plain.model(both, (), 2)
        )
        sharp, blurred = np.hsplit(self.weight * products[loadings.axis], 2)
        return sharp, np.maximum(blurred - sharp, 0)


@dataclass(frozen=True)
class RowPrior:
    """What is assumed of a sample's row. Each array has an item for each column."""

    ridge: Array
    nonnegative: Array
    typical: Array
    #: The inverse variance about the typical row, or None if there is no such pull.
    precision: Array | None

    def penalty(
        self, blocks: Sequence[Observations], rows: Array
    ) -> tuple[Array, Array]:
        """Return the penalty's diagonal and right-hand side, as the fit had them."""
        if self.precision is None:
            return self.ridge[None], np.zeros((1, len(self.ridge)))
        curvatures, ridges = zip(*(e.curvatures(rows) for e in blocks), strict=True)
        temperatures = np.array([each.temperature for each in blocks])
        cooling = np.array([each.cooling for each in blocks])
        pull = prior_pull(
            curvatures, temperatures, cooling, self.precision, total(curvatures)
        )
        diagonal, target = self.ridge + pull, pull * self.typical
        for each, ridge in zip(blocks, ridges, strict=True):
            diagonal = diagonal + each.cooling * ridge
            target = target + each.cooling * ridge * each.origin
        return diagonal, target


def project(
    blocks: Sequence[Observations],
    prior: RowPrior,
    n_samples: int,
    extra: tuple[Array, Array] | None = None,
) -> Array:
    """Return the rows that minimise the weighted losses and the penalty, one by one.

    `extra` holds normal equations to add to those of the blocks.
    """
    rows = np.tile(prior.typical, (n_samples, 1))
    if not blocks or not rows.size:
        return rows
    linear = all(each.loss == SQUARED for each in blocks)
    for _ in range(1 if linear or prior.precision is None else _ROUNDS):
        diagonal, target = prior.penalty(blocks, rows)
        gram = diagonal[:, :, None] * np.eye(rows.shape[1])
        if extra is not None:
            gram, target = gram + extra[0], target + extra[1]
        problem = _Problem(blocks, gram, target, prior.nonnegative)
        if any(each.varies for each in blocks):
            rows = problem.search(rows, prior)
        else:
            rows = problem.newton(rows) if linear else problem.descend(rows)
    return rows


@dataclass(frozen=True)
class _Problem:
    """The losses, plus ``row @ gram @ row / 2 - row @ target``."""

    blocks: Sequence[Observations]
    gram: Array
    target: Array
    nonnegative: Array

    def newton(self, rows: Array) -> Array:
        gram, rhs = self.gram, self.target
        for each in self.blocks:
            grams, targets = each.equations(rows)
            ours = gram is not self.gram and len(gram) >= len(grams)
            gram, rhs = np.add(gram, grams, out=gram if ours else None), rhs + targets
        return solve_rows(gram, rhs, self.nonnegative)

    def costs(self, rows: Array) -> Array:
        slopes = times_rows(self.gram, rows) / 2 - self.target
        return (rows * slopes).sum(axis=1) + sum(e.costs(rows) for e in self.blocks)

    def search(self, rows: Array, prior: RowPrior) -> Array:
        """Descend from several signs, which no small step changes beside profiles."""
        others = [each for each in self.blocks if not each.varies]
        (own,) = (each for each in self.blocks if each.varies)
        held = own.loadings.factors[own.block.roles[1]].any(axis=0)
        size = 1.0 if prior.precision is None else prior.precision**-0.5
        starts = [rows + held * np.copysign(size, rows)]
        if others:
            told = replace(self, blocks=others).descend(rows.copy())
            starts.append(np.where(told, told, starts[0]))
        for number, start in enumerate(starts):
            for _ in range(_ROUNDS):
                starts[number] = start = self.descend(start)
                noise = 2 * own.costs(start) / own.counts.clip(1)
                signs = best_signs(self.costs, start, held & ~self.nonnegative, noise)
                if signs.min() > 0:
                    break
                start = start * signs
        first, last = (
            with_sign_prior(self.costs(each), each, noise)
            for each in (starts[0], starts[-1])
        )
        return np.where(
            (last < first - 1e-6 * abs(first))[:, None], starts[-1], starts[0]
        )

    def descend(self, rows: Array) -> Array:
        """Let each row have its own step length and stop, so none affects another."""
        cost, moving = self.costs(rows), np.ones(len(rows), bool)
        for _ in range(_MAX_STEPS):
            step = self.newton(rows) - rows
            searching, moving = moving, np.zeros(len(rows), bool)
            for _ in range(_MAX_HALVINGS):
                searching &= abs(step).max(axis=1) > _TOL * abs(rows).max(axis=1)
                if not searching.any():
                    break
                trial_cost = self.costs(rows + step)
                better = searching & (trial_cost < cost)
                rows[better] += step[better]
                cost[better] = trial_cost[better]
                moving |= better
                searching &= ~better
                step /= 2
            if not moving.any():
                break
        return rows
