"""How a block's factors and offsets become the model that a `Block` takes."""

import math
import operator
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array, hstack

from ..._blocks.base import BaseBlock, Block, Factors
from ..._blocks.losses import Loss
from ..._utils.algebra import along
from ..._utils.rows import RowEquations
from ..._utils.support import Array

#: The axes of a block that an offset varies along. Several must be its last ones.
Axes: TypeAlias = tuple[int, ...]


class Regressor(NamedTuple):
    """One covariate's columns of a design matrix: one for each level, or a slope's."""

    name: Hashable
    columns: csr_array
    #: Each level's share of the samples. That of a slope is zero.
    shares: Array
    #: What the numbers of a slope were divided by, to have a mean square of one.
    unit: float = 1.0

    def centred(self, effects: Array) -> Array:
        """Return effects less their mean over the samples, which the offsets hold."""
        return effects - np.tensordot(self.shares, effects, 1)

    def pull_back(self, part: Array, power: int) -> Array:
        """Return a derivative by `centred` effects as one by the effects."""
        shares, total = along(self.shares, 0, part.ndim), part.sum(axis=0)
        if power == 1:
            return part - shares * total
        # Even a level without entries moves the mean.
        return np.where(part > 0, part, shares**2 * total)


@dataclass(frozen=True)
class Design:
    """A block's additive terms, and the weights of its slices.

    An offset is a column, with a row for each cell of its axes. Along one axis or
    none it is a CP component whose other columns are ones, and so costs no more
    than a component. Along several it is the block's shift.

    The effects of a covariate are an offset along all axes, with its levels in place of
    the samples, which are on the first. They come last.

    Weighting a slice's squared loss is multiplying its data and its model by the
    root of the weight, which whitens its noise. A complete block so stays complete.
    Along the first axis, shifts are whitened by way of the basis of the effects.
    """

    shape: tuple[int, ...]
    offsets: tuple[Axes, ...] = ()
    #: None if the block has no axis of features.
    feature_axis: int | None = None
    #: For some axes, what each slice is multiplied by.
    whitening: Mapping[int, Array] = field(default_factory=dict)
    #: Along the features, the inverse dispersions of a negative binomial loss.
    thetas: Array | None = None
    #: One for each of the `effects`.
    regressors: tuple[Regressor, ...] = ()

    def with_effects(self, regressors: tuple[Regressor, ...]) -> "Design":
        """Return the design that has the effects of these covariates, and no others."""
        plain, all_axes = self.offsets[: self.effects.start], range(len(self.shape))
        offsets = plain + (tuple(all_axes),) * len(regressors)
        return replace(self, offsets=offsets, regressors=regressors)

    @property
    def effects(self) -> range:
        """The numbers of the offsets that are effects."""
        return range(len(self.offsets) - len(self.regressors), len(self.offsets))

    @property
    def axis(self) -> int:
        """The `feature_axis`, or else the first."""
        return self.feature_axis or 0

    @cached_property
    def offset_shapes(self) -> list[tuple[int, ...]]:
        """The shape of each offset. All but the effects broadcast against the block."""
        plain = [
            tuple(size if axis in axes else 1 for axis, size in enumerate(self.shape))
            for axes in self.offsets[: self.effects.start]
        ]
        return plain + [(len(each.shares), *self.shape[1:]) for each in self.regressors]

    @cached_property
    def offset_lengths(self) -> list[int]:
        """The number of rows of each offset."""
        return [math.prod(shape) for shape in self.offset_shapes]

    @cached_property
    def columns(self) -> list[int]:
        """The offsets that follow the components as further columns, in order."""
        return [number for number, axes in enumerate(self.offsets) if len(axes) < 2]

    def with_basis(self, block: Block) -> Block:
        """Return a block that takes the `effects`."""
        if not self.regressors:
            return block
        columns = [each.columns for each in self.regressors]
        return block.with_basis(csr_array(hstack(columns, format="csr")))

    def less_offsets(self, block: Block, offsets: Sequence[Array]) -> Block:
        """Return a block less the model that these offsets give alone."""
        plain = list(map(np.reshape, offsets[: self.effects.start], self.offset_shapes))
        return block.less(plain, *self._stacked_effects(offsets))

    def _stacked_effects(self, offsets: Sequence[Array]) -> list[Array]:
        """Return all centred effects as one array, in a list that may be empty."""
        effects = [
            each.centred(offsets[number].reshape(self.offset_shapes[number]))
            for number, each in zip(self.effects, self.regressors, strict=True)
        ]
        return [np.concatenate(effects)] if len(effects) > 1 else effects

    def prepared(self, block: Block) -> Block:
        """Return the data that `model` is to be compared with."""
        if self.thetas is not None:
            return block.carrying(self.axis, self.thetas)
        if not self.whitening:
            return block
        scales = [along(by, a, len(self.shape)) for a, by in self.whitening.items()]
        block = block.map(lambda *each: reduce(operator.mul, each), *scales)
        columns = [each.columns for each in self.regressors]
        if self._shift_is_an_effect:
            columns.insert(0, csr_array(np.ones((self.shape[0], 1))))
        if 0 in self.whitening and columns:
            basis = hstack(columns).multiply(self.whitening[0][:, None])
            block = block.with_basis(csr_array(basis))
        return block

    @property
    def whitenable_axes(self) -> range:
        """The axes that may have a whitening: all, unless several precede a shift."""
        first = max((axes[0] for axes in self.offsets if len(axes) > 1), default=0)
        return range(first if first > 1 else 0, len(self.shape))

    @cached_property
    def _shift_is_an_effect(self) -> bool:
        """Whether a shift goes to the block as the effect of a level that all have."""
        plain = self.offsets[: self.effects.start]
        return 0 in self.whitening and any(len(axes) > 1 for axes in plain)

    def model(
        self, factors: Factors, offsets: Sequence[Array], power: int = 1
    ) -> list[Array]:
        """Return the model for a block. A `power` of 2 is for squared parameters."""
        model, rank = list(factors), factors[0].shape[1]
        if self.columns or not rank:  # a block needs a column, if only of zeros
            extra, value = (len(self.columns), 1.0) if self.columns else (1, 0.0)
            model = [np.full((len(factor), rank + extra), value) for factor in factors]
            for wider, factor in zip(model, factors, strict=True):
                wider[:, :rank] = factor
        column = rank
        for axes, offset in zip(
            self.offsets[: self.effects.start], offsets, strict=False
        ):
            if len(axes) > 1:
                model.append(offset.reshape(self.shape[axes[0] :]))
            else:
                model[axes[0] if axes else 0][:, column] = offset[:, 0]
                column += 1
        model += self._stacked_effects(offsets)
        if self._shift_is_an_effect:
            shift, *effects = model[len(self.shape) :]
            model[len(self.shape) :] = [np.concatenate([shift[None], *effects])]
        return self._whiten(model, power)

    def offsets_alone(self, offsets: Sequence[Array]) -> list[Array]:
        """Return the `model` without components."""
        return self.model([np.zeros((size, 0)) for size in self.shape], offsets)

    def pull_back(
        self, parts: Factors, rank: int, power: int = 1
    ) -> tuple[list[Array], list[Array]]:
        """Return derivatives by `model` as those by the factors and by the offsets."""
        parts = self._whiten(list(parts), power)
        if self._shift_is_an_effect:
            stacked = parts.pop()
            parts += [stacked[0], stacked[1:]] if self.regressors else [stacked[0]]
        offsets, column = [], rank
        effects = self._by_effects(parts.pop(), power) if self.regressors else []
        for axes in self.offsets[: self.effects.start]:
            if len(axes) > 1:
                offsets.append(parts.pop().reshape(-1, 1))
                continue
            part = parts[axes[0] if axes else 0][:, column, None]
            offsets.append(part if axes else self.shape[0] * part.mean(keepdims=True))
            column += 1
        return [part[:, :rank] for part in parts], offsets + effects

    def _by_effects(self, stacked: Array, power: int) -> list[Array]:
        ends = np.cumsum([len(each.shares) for each in self.regressors])
        pairs = zip(self.regressors, np.split(stacked, ends[:-1]), strict=True)
        return [each.pull_back(part, power).reshape(-1, 1) for each, part in pairs]

    def normal_equations(
        self, data: BaseBlock, loss: Loss, axis: int, model: Factors
    ) -> RowEquations:
        """Return `Block.normal_equations` for one factor, with the offsets held."""
        gram, rhs = data.normal_equations(axis, model, loss)
        if self.columns:
            rank = rhs.shape[1] - len(self.columns)
            held = gram[:, :rank, rank:] @ model[axis][:, rank:, None]
            gram, rhs = gram[:, :rank, :rank], rhs[:, :rank] - held[:, :, 0]
        if axis in self.whitening:
            by = self.whitening[axis][:, None]
            gram, rhs = gram * by[:, None] ** 2, rhs * by
        return RowEquations(gram, rhs)

    def _whiten(self, arrays: list[Array], power: int) -> list[Array]:
        order = len(self.shape)
        for axis, scales in self.whitening.items():
            by = scales**power
            arrays[axis] = arrays[axis] * by[:, None]
            for number, shift in enumerate(arrays[order:] if axis else (), order):
                own_axis = axis - (order - shift.ndim)
                arrays[number] = shift * along(by, own_axis, shift.ndim)
        return arrays
