"""A sparse block whose other cells are zero: a Gram form, plus the stored entries."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from .._utils.algebra import cp_to_dense, spans, times_rows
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
from .basis import Basis
from .losses import SQUARED, Loss
from .sparse import EntriesBlock


class ZeroFilledBlock(EntriesBlock):
    """It takes only the squared loss, and a `map` that keeps zero as it is.

    Of shifts, it takes only the effects on a matrix.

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
            model = self._model(factors)
            pull = self._extra * model
            # The Gram form will count this part of the targets twice.
            targets, value = targets - pull, value - float(pull @ model) / 2
        products = self._products(targets, factors)
        gradients = list(map(np.subtract, self._gradients_of_zeros(factors), products))
        for n in 0, *range(len(self.shape), len(factors)):
            value += float(np.vdot(factors[n], gradients[n] - products[n])) / 2
        return max(value, 0.0), gradients  # an exact fit can round below zero

    def _gradients_of_zeros(self, factors: Factors) -> list[Array]:
        """Return the gradients that the loss would have if all cells were zeros."""
        matrices = factors[: len(self.shape)]
        rooted = self._by_slice(matrices, 0.5)
        grams = products_of_others([f.T @ f for f in rooted])
        gradients = list(map(np.matmul, self._by_slice(matrices), grams))
        for effects in factors[len(matrices) :]:
            roots = self._slices.get(1, 1.0) ** 0.5
            *added, by_level = self._rooted_basis.gradients(
                rooted[0], rooted[1], effects * roots
            )
            gradients = list(map(np.add, gradients, self._by_slice(added, 0.5)))
            gradients.append(by_level * roots)
        return gradients

    def with_basis(self, matrix: csr_array) -> Self:
        block = super().with_basis(matrix)
        vars(block).pop("_rooted_basis", None)
        return block

    @cached_property
    def _rooted_basis(self) -> Basis:
        """The basis times the root of each sample's weight."""
        if 0 not in self._slices:
            return self.basis
        return self.basis.scaled(self._slices[0] ** 0.5)

    def loss(self, factors: Factors, loss: Loss) -> float:
        return self.loss_and_gradients(factors, loss)[0]

    def normal_equations(
        self, axis: int, factors: Factors, loss: Loss
    ) -> tuple[Array, Array]:
        if len(factors) > len(self.shape):
            gram = self.normal_equations(axis, factors[: len(self.shape)], loss)[0]
            gradient = self.loss_and_gradients(factors, loss)[1][axis]
            return gram, times_rows(gram, factors[axis]) - gradient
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
        products = self._by_slice(even_products(self._by_slice(matrices)))
        if shifts := factors[len(matrices) :]:
            by_feature = self._slices.get(1, np.ones(self.shape[1]))
            products.append(np.outer(self._rooted_basis.sizes, by_feature))
        if not self._own_weights:
            return products
        extra = self._products(self._extra, [*matrices, *shifts], power=2)
        return list(map(np.add, products, extra))

    def row_sums(self, axis: int, term: Entrywise, factors: Factors) -> Array:
        return self._sums_along([axis], term, factors)[0]

    def marginal_sums(self, term: Entrywise, factors: Factors) -> list[Array]:
        return self._sums_along(range(len(self.shape)), term, factors)

    @in_numpy
    def _sums_along(
        self, axes: Sequence[int], term: Entrywise, factors: Factors
    ) -> list[Array]:
        """Sum a term that is ``c * m ** 2`` where the data is zero, as ours all are."""
        model, c = self._model(factors), term(np.zeros(1), np.ones(1))
        # All cells are summed as zeros, and the stored entries make up the difference.
        stored = self._weighted(1.0 * term(self._values, model))
        stored = stored - c * self._as_zeros(self._coords) * model * model
        return [c * self._squares(a, factors) + self._by_row(a, stored) for a in axes]

    def _squares(self, axis: int, factors: Factors) -> Array:
        """Return the model's weighted sum of squares at each index of an axis."""
        rooted = self._by_slice(factors[: len(self.shape)], 0.5)
        if len(factors) == len(rooted):
            rows = rooted[axis]
            return np.einsum("ir,ir->i", rows @ shared_gram(rooted, axis), rows)
        effects = factors[-1]
        if axis == 1:
            _, by_loadings, by_effects = self._gradients_of_zeros(factors)
            return (factors[1] * by_loadings).sum(1) + (effects * by_effects).sum(0)
        # The triangle of a QR decomposition has the inner products of the columns.
        effects, rank = effects * self._slices.get(1, 1.0) ** 0.5, factors[0].shape[1]
        right = np.hstack([rooted[1], effects.T])
        triangle = np.transpose(np.linalg.qr(right, mode="r"))
        squares, basis = np.empty(self.shape[0]), self._rooted_basis.matrix
        for some in spans(len(squares), 2**20 // triangle.shape[1]):
            rows = rooted[0][some] @ triangle[:rank] + basis[some] @ triangle[rank:]
            squares[some] = np.einsum("ir,ir->i", rows, rows)
        return squares

    def _count_rows(self) -> list[Array]:
        ones = [np.ones((size, 1)) for size in self.shape]
        present = [1.0 * (each > 0) for each in self._by_slice(ones)]
        counts = [
            (own * others)[:, 0]
            for own, others in zip(present, even_products(present), strict=True)
        ]
        if self._own_weights:
            holes = (self._weights == 0) & (self._as_zeros(self._coords) > 0)
            return [c - self._by_row(a, holes) for a, c in enumerate(counts)]
        return counts

    def less(self, offsets: Sequence[Array], effects: Array | None = None) -> Block:
        """Return a `CentredBlock`, which is already `faded`."""
        shares = [np.ones(size) for size in self.shape]
        for axis, weights in self._slices.items():
            usual = weights.sum() / max(np.count_nonzero(weights), 1)
            shares[axis] = in_numpy(fading)(weights, usual or 1.0)
        means = [np.outer(each, np.ones(len(offsets))) for each in shares]
        for column, offset in enumerate(offsets):
            means[int(np.argmax(offset.shape))][:, column] *= offset.ravel()
        plain = self if self.mean_weight is None else self.faded(self.mean_weight)
        if effects is None:
            return CentredBlock(plain, means)
        if self.mean_weight is not None:
            plain = plain.with_basis(self.basis.scaled(shares[0]).matrix)
        return AdjustedBlock(plain, means, effects * shares[1])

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

    def _products(self, terms: Array, factors: Factors, power: int = 1) -> list[Array]:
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


class AdjustedBlock(CentredBlock):
    """A `CentredBlock` of a matrix, less some effects too."""

    def __init__(
        self, block: ZeroFilledBlock, means: Sequence[Array], effects: Array
    ) -> None:
        super().__init__(block, means)
        self._effects = effects
        self.sum_of_squares = 2 * block.loss([*means, effects], SQUARED)

    def _effects_times(self, axis: int, other: Array) -> Array:
        if axis == 0:
            return self.basis.matrix @ (self._effects @ other)
        return self._effects.T @ (self.basis.transposed @ other)

    def _products(self, terms: Array, factors: Factors, power: int = 1) -> list[Array]:
        products = super()._products(terms, factors)
        return [products[a] - self._effects_times(a, factors[1 - a]) for a in (0, 1)]

    def gram_product(self, axis: int, basis: Array | None) -> Array:
        basis = np.eye(self.shape[axis]) if basis is None else basis
        return self.times(axis, self.times(1 - axis, basis))

    def times(self, axis: int, other: Array) -> Array:
        return super().times(axis, other) - self._effects_times(axis, other)

    def project(self, bases: Factors) -> Array | None:
        return bases[0].T @ self.times(0, bases[1])
