"""A sparse block whose other cells are zero: a Gram form, plus the stored entries."""

import math
from collections.abc import Sequence

import numpy as np

from .._algebra import cp_entries
from .._losses import Loss
from .._support import Array
from .base import (
    Block,
    Entrywise,
    Factors,
    even_products,
    in_numpy,
    shared_gram,
    squared_loss_from_products,
)
from .sparse import EntriesBlock


class ZeroFilledBlock(EntriesBlock):
    """The zeros have a weight of one.

    It takes only the squared loss, no shift, and a `map` that leaves zero as it
    is. `make_block` writes the zeros out for anything else.
    """

    def __init__(
        self,
        coords: Sequence[Array],
        values: Array,
        shape: Sequence[int],
        weights: Array | None = None,
    ) -> None:
        super().__init__(coords, values, shape, weights)
        self.n_observed = cells = math.prod(self.shape)
        if weights is not None:
            self.n_observed -= int(np.count_nonzero(weights == 0))
            total = cells + float(self._extra.sum())
            self.mean_weight = total / max(self.n_observed, 1)

    @property
    def _extra(self) -> Array:
        """The stored entries' weights, beyond that of the zeros."""
        return self._weighted(np.ones(len(self._values))) - 1

    def loss_and_gradients(
        self, factors: Factors, loss: Loss
    ) -> tuple[float, list[Array]]:
        targets, extra_loss = self._weighted(self._values), 0.0
        if self._weights is not None:
            model = cp_entries(factors, self._coords)
            pull = self._extra * model
            # The Gram form will count this part of the targets twice.
            targets, extra_loss = targets - pull, -float(pull @ model) / 2
        value, gradients = squared_loss_from_products(
            self.sum_of_squares, factors, self._products(targets, factors)
        )
        return max(value + extra_loss, 0.0), gradients  # it can round below zero

    def loss(self, factors: Factors, loss: Loss) -> float:
        return self.loss_and_gradients(factors, loss)[0]

    def normal_equations(
        self, axis: int, factors: Factors, loss: Loss
    ) -> tuple[Array, Array]:
        gram, targets = shared_gram(factors, axis)[None], self._weighted(self._values)
        if self._weights is None:
            return gram, self._products(targets, factors)[axis]
        extra, rhs = self._kernels.normal_equations(
            self._coords, self._extra, targets, factors, axis
        )
        return gram + extra, rhs

    def _curvature_products(
        self, factors: Factors, loss: Loss, matrices: Factors
    ) -> list[Array]:
        parts = even_products(factors, matrices), self._products(self._extra, matrices)
        return [even + extra for even, extra in zip(*parts, strict=True)]

    @in_numpy
    def row_sums(self, axis: int, term: Entrywise, factors: Factors) -> Array:
        """Sum a term that is ``c * m ** 2`` where the data is zero, as ours all are."""
        model, rows = cp_entries(factors, self._coords), factors[axis]
        stored = self._weighted(1.0 * term(self._values, model))
        squares = np.einsum("ir,ir->i", rows @ shared_gram(factors, axis), rows)
        squares -= self._by_row(axis, model * model)
        return self._by_row(axis, stored) + term(np.zeros(1), np.ones(1)) * squares

    def _count_rows(self) -> list[Array]:
        return [
            math.prod(self.shape) / size - self._by_row(axis, self._extra == -1)
            for axis, size in enumerate(self.shape)
        ]

    def faded(self, full_weight: float) -> Block:
        return super().faded(1.0)
