"""A dense block with no missing cell, where least squares needs no model."""

import numpy as np

from .._algebra import khatri_rao
from .._losses import SQUARED, Loss
from .._support import Array
from .base import Factors, shared_gram, squared_loss_from_products
from .dense import DenseBlock


class CompleteBlock(DenseBlock):
    """Gets the squared loss from Gram matrices, in two passes for all gradients."""

    def loss_and_gradients(
        self, factors: Factors, loss: Loss
    ) -> tuple[float, list[Array]]:
        if self._has_gram_form(factors, loss):
            rounded = self._rounded(factors)
            tensors = self._to_backend(rounded)
            # Each Khatri-Rao product is freed before the next array is built.
            by_row = self._matrix @ khatri_rao(tensors[self._split :])
            by_column = (khatri_rao(tensors[: self._split]).T @ self._matrix).T
            products = self._finish_all(by_row, by_column, tensors)
            value, gradients = squared_loss_from_products(
                self.sum_of_squares, rounded, products
            )
            if self._is_accurate(value):
                return value, gradients
        return super().loss_and_gradients(factors, loss)

    def loss(self, factors: Factors, loss: Loss) -> float:
        if self._has_gram_form(factors, loss):
            rounded = self._rounded(factors)
            product = self._product(0, self._to_backend(rounded))
            value, _ = squared_loss_from_products(
                self.sum_of_squares, rounded, [product]
            )
            if self._is_accurate(value):
                return value
        return super().loss(factors, loss)

    def normal_equations(
        self, axis: int, factors: Factors, loss: Loss
    ) -> tuple[Array, Array]:
        if loss != SQUARED:
            return super().normal_equations(axis, factors, loss)
        order = len(self.shape)
        tensors, gram = self._to_backend(factors), shared_gram(factors[:order], axis)
        if len(factors) == order:
            return gram[None], self._product(axis, tensors)
        slopes = self._term_tiles(loss.derivative, tensors)
        gradient = self._product(axis, tensors[:order], slopes)
        return gram[None], factors[axis] @ gram - gradient

    def _has_gram_form(self, factors: Factors, loss: Loss) -> bool:
        return loss == SQUARED and len(factors) == len(self.shape)

    def _rounded(self, factors: Factors) -> Factors:
        """Give the Gram matrices the same numbers that the products will see."""
        if self.dtype == np.float64:
            return factors
        return [factor.astype(self.dtype).astype(np.float64) for factor in factors]

    def _is_accurate(self, value: float) -> bool:
        """Near an exact fit the Gram form cancels, and only residuals will do."""
        least = 1e-7 if self.dtype == np.float64 else 1e-4
        return value >= least * self.sum_of_squares
