"""Dense values in this process: a NumPy array, or a PyTorch tensor on any device."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import tensorly as tl

from ..._blocks.base import Block
from ..._blocks.in_memory import dense_block
from ..._blocks.losses import Loss
from ..._blocks.sparse import EntriesBlock
from ..._utils.algebra import along, at_cells
from ..._utils.checks import as_floats, as_mask, find_observed
from ..._utils.limits import check_dense_size
from ..._utils.support import Array
from .base import Predictor, Storage, check_shape, sources_of, to_numpy

# Visiting one entry by its coordinates costs about as much as 30 dense cells.
_SPARSE_DENSITY = 1 / 30
# A block of so few cells is cheap however it is stored.
_SMALL = 200_000


class ArrayStorage(Storage):
    """A NumPy array of float32 or float64, and a mask if any cell is missing."""

    @classmethod
    def checked(cls, name: str, values: Any, mask: Any = None) -> Storage:
        what = f"Block {name!r}"
        array = as_floats(values, what)
        if mask is not None:
            mask = np.asarray(np.ma.filled(to_numpy(mask), 0))
        check_shape(what, array.shape, mask)
        observed = None if mask is None else as_mask(what, mask)
        if np.ma.is_masked(values):
            observed = ~values.mask if observed is None else observed & ~values.mask
        return ArrayStorage(name, array, find_observed(what, array, observed))

    def weighted(self, weights: Any) -> Storage:
        weights, mask = self._with_axes(self._host_weights(weights)), self.mask
        if not weights.all():
            mask = self.observed() & (weights > 0)
        return replace(self, mask=mask, weights=weights)

    @property
    def memory_order(self) -> list[int]:
        if self.values.flags.c_contiguous:
            return super().memory_order
        return np.argsort(np.negative(self.values.strides), kind="stable").tolist()

    def observed(self) -> Array:
        return np.broadcast_to(True, self.shape) if self.mask is None else self.mask

    def describe(self) -> str:
        return "" if self.mask is None else f"{1 - self.mask.mean():.1%} missing"

    def scatter(self, axis: int, targets: Array, size: int) -> Storage:
        sources, present = sources_of(targets, size)
        if present.all():
            return self.take(axis, sources)
        shape = (*self.shape[:axis], size, *self.shape[axis + 1 :])
        what = f"{self._what}, with all the labels,"
        check_dense_size(what, shape, "Pass a SparseBlock.")
        moved = self.take(axis, sources)
        return replace(moved, mask=moved.observed() & along(present, axis, len(shape)))

    def with_nan(self, alternative: str = "") -> Array:
        values = to_numpy(self.values)
        return values if self.mask is None else np.where(self.mask, values, np.nan)

    def transformed(self, function: Callable[[Array], Array]) -> Storage:
        return replace(self, values=function(self.with_nan()))

    def filled(self, model: Predictor) -> Storage:
        values = self.with_nan().copy()
        if (missing := np.isnan(values)).any():
            np.copyto(values, model.reconstruct(self.name), where=missing)
        return ArrayStorage(self.name, values)

    def block(self, loss: Loss, shift_axes: int = 0) -> Block:
        mask, weights = self.mask, self.weights
        if (
            mask is None
            or not _SMALL < mask.size > np.count_nonzero(mask) / _SPARSE_DENSITY
        ):
            return dense_block(self.values, mask, weights, shift_axes, loss)
        coords = np.nonzero(mask)
        weights = None if weights is None else at_cells(weights, coords)
        return EntriesBlock(coords, self.values[coords], self.shape, weights)


class TorchStorage(ArrayStorage):
    """A tensor, which stays on its device. Its mask and weights are NumPy arrays."""

    stays_in_process = True

    @classmethod
    def checked(cls, name: str, values: Any, mask: Any = None) -> Storage:
        values = values.detach()
        if str(values.dtype) == "torch.bfloat16":  # NumPy has no such type
            values = values.float()
        host = ArrayStorage.checked(name, to_numpy(values), mask)
        return cls(
            name, values.float() if host.is_single else values.double(), host.mask
        )

    @property
    def memory_order(self) -> list[int]:
        return list(range(len(self.shape)))

    def map(self, function: Callable[..., Any], *arrays: Array) -> Self:
        tensors = map(self.values.new_tensor, arrays)
        return replace(self, values=function(self.values, *tensors))

    def with_slice_shuffled(
        self, axis: int, index: int, *, over: int, order: Array
    ) -> Storage:
        host = ArrayStorage(self.name, to_numpy(self.values), self.mask, self.weights)
        new = host.with_slice_shuffled(axis, index, over=over, order=order)
        return TorchStorage(
            self.name, self.values.new_tensor(new.values), new.mask, new.weights
        )

    def transformed(self, function: Callable[[Array], Array]) -> Storage:
        return replace(self, values=self.values.new_tensor(function(self.with_nan())))

    def filled(self, model: Predictor) -> Storage:
        values = self.values.new_tensor(super().filled(model).values)
        return TorchStorage(self.name, values)

    def block(self, loss: Loss, shift_axes: int = 0) -> Block:
        on_device = tl.get_backend() == "pytorch"
        values = self.values.contiguous() if on_device else to_numpy(self.values)
        return dense_block(values, self.mask, self.weights, shift_axes, loss)
