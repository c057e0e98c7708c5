"""A dense block whose mask has a `Pattern`, so that least squares needs no model."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl

from .._utils.algebra import khatri_rao
from .._utils.support import Array
from .base import Factors, shared_gram
from .dense import DenseBlock
from .losses import SQUARED, Loss
from .patterns import Pattern

_Form: TypeAlias = Callable[[], tuple[float, list[Array]]]


class PatternedBlock(DenseBlock):
    """Gets the squared loss from Gram matrices, in two passes for all gradients."""

    # Whether the last model was too near the data for the Gram form. It only decides
    # which form is tried first, so no result depends on it.
    _was_exact = False

    def __init__(
        self,
        tensor: Any,
        mask: Any,
        pattern: Pattern,
        shift_axes: int = 0,
        is_squared: bool = True,
    ) -> None:
        super().__init__(tensor, mask, shift_axes=shift_axes, tall=False)
        self._pattern = pattern
        if is_squared:  # then tiles are seldom needed, and would set the peak memory
            self._tile_cells //= 2

    def loss_and_gradients(
        self, factors: Factors, loss: Loss
    ) -> tuple[float, list[Array]]:
        by_residuals = partial(super().loss_and_gradients, factors, loss)
        if not self._has_gram_form(factors, loss):
            return by_residuals()
        return self._accurately(by_residuals, partial(self._by_grams, factors, True))

    def loss(self, factors: Factors, loss: Loss) -> float:
        alone = partial(super().loss, factors, loss)
        if not self._has_gram_form(factors, loss):
            return alone()
        by_grams = partial(self._by_grams, factors, False)
        return self._accurately(lambda: (alone(), []), by_grams)[0]

    def _has_gram_form(self, factors: Factors, loss: Loss) -> bool:
        """Tell whether a model has no shift, or is that of a complete matrix."""
        is_whole_matrix = len(self.shape) == 2 and self._mask is None
        return loss == SQUARED and (len(factors) == len(self.shape) or is_whole_matrix)

    @cached_property
    def _level_sums(self) -> Array:
        """The transposed basis times the data."""
        sums = np.zeros((self.basis.matrix.shape[1], self.shape[1]))
        for rows, columns in self._tiles():
            levels, basis = self.basis.part(rows)
            values = tl.to_numpy(self._matrix[rows, columns])
            sums[levels, columns] += basis.transposed @ values
        return sums

    def _accurately(
        self, by_residuals: _Form, by_grams: _Form
    ) -> tuple[float, list[Array]]:
        """Near an exact fit the Gram form cancels, and only residuals will do."""
        least = (1e-7 if self.dtype == np.float64 else 1e-4) * self.sum_of_squares
        was_exact = self._was_exact
        result = by_residuals() if was_exact else by_grams()
        self._was_exact = is_exact = not result[0] >= least
        if is_exact == was_exact:
            return result
        return by_residuals() if is_exact else by_grams()

    def _by_grams(self, factors: Factors, all_axes: bool) -> tuple[float, list[Array]]:
        if self.dtype != np.float64:  # the Gram matrices must see the same numbers
            factors = [f.astype(self.dtype).astype(np.float64) for f in factors]
        factors, shifts = factors[: len(self.shape)], factors[len(self.shape) :]
        tensors = self._to_backend(factors)
        if all_axes:
            # Each Khatri-Rao product is freed before the next array is built.
            by_row = self._matrix @ khatri_rao(tensors[self._split :])
            by_column = (khatri_rao(tensors[: self._split]).T @ self._matrix).T
            products = self._finish_all(by_row, by_column, tensors)
        else:
            products = [self._product(0, tensors)]
        gradients = list(map(np.subtract, self._pattern.gradients(factors), products))
        misfit = 0.0
        for effects in shifts:  # a matrix has no other shift
            *added, by_level = self.basis.gradients(factors[0], factors[1], effects)
            gradients = [*map(np.add, gradients, added), by_level - self._level_sums]
            misfit += float(np.vdot(effects, gradients[-1] - self._level_sums))
        # With M the model, <M, M> - 2 <X, M> can be read off any one axis.
        misfit += float(np.vdot(factors[0], gradients[0] - products[0]))
        return (self.sum_of_squares + misfit) / 2, gradients

    def _curvature_products(
        self, factors: Factors, loss: Loss, matrices: Factors
    ) -> list[Array]:
        plain = loss == SQUARED and len(factors) == len(self.shape)
        products = self._pattern.products(matrices) if plain else None
        return products or super()._curvature_products(factors, loss, matrices)

    def normal_equations(
        self, axis: int, factors: Factors, loss: Loss
    ) -> tuple[Array, Array]:
        if loss != SQUARED or self._mask is not None:
            return super().normal_equations(axis, factors, loss)
        order = len(self.shape)
        tensors, gram = self._to_backend(factors), shared_gram(factors[:order], axis)
        if len(factors) == order:
            return gram[None], self._product(axis, tensors)
        slopes = self._terms(loss.derivative, tensors)
        gradient = self._product(axis, tensors[:order], slopes)
        return gram[None], factors[axis] @ gram - gradient
