"""A sparse block whose other cells are zero: a Gram form, plus the stored entries."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._utils.algebra import cp_to_dense
from .._utils.support import Array
from .base import (
    Block,
    Entrywise,
    Factors,
    even_products,
    fading,
    in_numpy,
    products_of_others,
    shared_gram,
)
from .losses import SQUARED, Loss
from .sparse import EntriesBlock


class ZeroFilledBlock(EntriesBlock):
    """It takes only the squared loss, no shift, and a `map` that keeps zero as it is.

    `slices` has, for some axes, a weight for each index, which is how whole samples
    and features can be missing. A cell weighs their product, and a stored entry that
    times its own item of `weights`.
    """

    def __init__(
        self,
        coords: Sequence[Array],
        values: Array,
        shape: Sequence[int],
        weights: Array | None = None,
        slices: Mapping[int, Array] | None = None,
    ) -> None:
        self._slices, self._own_weights = slices or {}, weights is not None
        if self._slices:
            weights = self._as_zeros(coords) * (1 if weights is None else weights)
        super().__init__(coords, values, shape, weights)
        self.n_observed = math.prod(self.shape)
        if weights is not None:
            self.n_observed = round(self._count_rows()[0].sum())
            ones = [np.ones((size, 1)) for size in shape]
            whole = self._curvature_products(ones, SQUARED, ones)[0]
            self.mean_weight = shape[0] * float(whole.mean()) / max(self.n_observed, 1)

    def _as_zeros(self, coords: Sequence[Array]) -> Any:
        """Return what some cells would weigh if they were not stored."""
        return math.prod(each[coords[axis]] for axis, each in self._slices.items())

    @property
    def _extra(self) -> Array:
        """The stored entries' own weights, beyond that of the zeros."""
        return self._weighted(self._ones) - self._as_zeros(self._coords)

    def _by_slice(self, arrays: Factors, power: float = 1) -> list[Array]:
        """Return a matrix for each axis, times the weights of its slices."""
        arrays = list(arrays)
        for axis, weights in self._slices.items():
            arrays[axis] = arrays[axis] * weights[:, None] ** power
        return arrays

    def _of_zeros(self, axis: int, factors: Factors) -> Array:
        """Return the rows' normal matrices if all cells were zeros."""
        gram = shared_gram(self._by_slice(factors, 0.5), axis)[None]
        if axis in self._slices:
            return gram * self._slices[axis][:, None, None]
        return gram

    def loss_and_gradients(
        self, factors: Factors, loss: Loss
    ) -> tuple[float, list[Array]]:
        targets, value = self._weighted(self._values), self.sum_of_squares / 2
        if self._own_weights:
            model = self._kernels.entries(self._coords, factors)
            pull = self._extra * model
            # The Gram form will count this part of the targets twice.
            targets, value = targets - pull, value - float(pull @ model) / 2
        grams = products_of_others([f.T @ f for f in self._by_slice(factors, 0.5)])
        products = self._products(targets, factors)
        parts = zip(self._by_slice(factors), grams, products, strict=True)
        gradients = [factor @ gram - product for factor, gram, product in parts]
        value += float(np.vdot(factors[0], gradients[0] - products[0])) / 2
        return max(value, 0.0), gradients  # an exact fit can round below zero

    def loss(self, factors: Factors, loss: Loss) -> float:
        return self.loss_and_gradients(factors, loss)[0]

    def normal_equations(
        self, axis: int, factors: Factors, loss: Loss
    ) -> tuple[Array, Array]:
        gram, targets = self._of_zeros(axis, factors), self._weighted(self._values)
        if not self._own_weights:
            return gram, self._products(targets, factors)[axis]
        extra, rhs = self._kernels.normal_equations(
            self._coords, self._extra, targets, factors, axis
        )
        return gram + extra, rhs

    def _curvature_products(
        self, factors: Factors, loss: Loss, matrices: Factors
    ) -> list[Array]:
        products = self._by_slice(even_products(factors, self._by_slice(matrices)))
        if not self._own_weights:
            return products
        return list(map(np.add, products, self._products(self._extra, matrices)))

    def row_sums(self, axis: int, term: Entrywise, factors: Factors) -> Array:
        return self._sums_along([axis], term, factors)[0]

    def marginal_sums(self, term: Entrywise, factors: Factors) -> list[Array]:
        return self._sums_along(range(len(self.shape)), term, factors)

    @in_numpy
    def _sums_along(
        self, axes: Sequence[int], term: Entrywise, factors: Factors
    ) -> list[Array]:
        """Sum a term that is ``c * m ** 2`` where the data is zero, as ours all are."""
        model = self._kernels.entries(self._coords, factors)
        rooted, c = self._by_slice(factors, 0.5), term(np.zeros(1), np.ones(1))
        # All cells are summed as zeros, and the stored entries make up the difference.
        stored = self._weighted(1.0 * term(self._values, model))
        stored = stored - c * self._as_zeros(self._coords) * model * model
        sums = []
        for axis in axes:
            rows = rooted[axis]
            squares = np.einsum("ir,ir->i", rows @ shared_gram(rooted, axis), rows)
            sums.append(c * squares + self._by_row(axis, stored))
        return sums

    def _count_rows(self) -> list[Array]:
        ones = [np.ones((size, 1)) for size in self.shape]
        present = [1.0 * (each > 0) for each in self._by_slice(ones)]
        counts = [
            (own * others)[:, 0]
            for own, others in zip(present, even_products(ones, present), strict=True)
        ]
        if self._own_weights:
            holes = (self._weights == 0) & (self._as_zeros(self._coords) > 0)
            return [c - self._by_row(a, holes) for a, c in enumerate(counts)]
        return counts

    def less(self, offsets: Sequence[Array]) -> Block:
        """Return a `CentredBlock`, which is already `faded`."""
        means = [np.ones((size, len(offsets))) for size in self.shape]
        for column, offset in enumerate(offsets):
            means[int(np.argmax(offset.shape))][:, column] = offset.ravel()
        for axis, weights in self._slices.items():
            usual = weights.sum() / max(np.count_nonzero(weights), 1)
            means[axis] *= in_numpy(fading)(weights, usual or 1.0)[:, None]
        plain = self if self.mean_weight is None else self.faded(self.mean_weight)
        return CentredBlock(plain, means)

    def faded(self, full_weight: float) -> "ZeroFilledBlock":
        full_weight = 1.0 if self._own_weights else full_weight
        values = self._values * in_numpy(fading)(self._weights, full_weight)
        return ZeroFilledBlock(self._coords, values, self.shape)


class CentredBlock(ZeroFilledBlock):
    """A block without weights, less the CP tensor of `means`.

    It serves the starts: `row_sums` and `map` do not see the means.
    """

    def __init__(self, block: ZeroFilledBlock, means: Sequence[Array]) -> None:
        vars(self).update(vars(block))
        self._means, self._overlaps = means, block._products(block._values, means)
        self.sum_of_squares = 2 * block.loss(means, SQUARED)

    def _products(self, terms: Array, factors: Factors) -> list[Array]:
        pairs = zip(self._means, factors, strict=True)
        grams = products_of_others([mean.T @ factor for mean, factor in pairs])
        parts = zip(super()._products(terms, factors), self._means, grams, strict=True)
        return [product - mean @ gram for product, mean, gram in parts]

    def gram_product(self, axis: int, basis: Array | None) -> Array:
        mean, product = self._means[axis], super().gram_product(axis, basis)
        basis = np.eye(len(mean)) if basis is None else basis
        cross = self._overlaps[axis] - mean @ shared_gram(self._means, axis) / 2
        return product - cross @ (mean.T @ basis) - mean @ (cross.T @ basis)

    def times(self, axis: int, other: Array) -> Array:
        of_means = self._means[axis] @ (self._means[1 - axis].T @ other)
        return super().times(axis, other) - of_means

    def project(self, bases: Factors) -> Array | None:
        if (core := super().project(bases)) is None:
            return None
        pairs = zip(bases, self._means, strict=True)
        return core - cp_to_dense([basis.T @ mean for basis, mean in pairs])
