"""The questions that every kind of storage answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from ..._blocks.base import Block
from ..._blocks.losses import Loss
from ..._utils.algebra import along
from ..._utils.checks import as_floats, check_weights
from ..._utils.limits import format_shape
from ..._utils.support import Array, comes_from


class Predictor(Protocol):
    """What missing cells are filled from."""

    def reconstruct(self, block: str) -> Array:
        """Return all cells."""

    def predict_entries(self, block: str, coords: Sequence[Any]) -> Array:
        """Return some cells."""


@dataclass(frozen=True, eq=False)
class Storage(ABC):
    """A block's values, with what is missing and what each entry weighs.

    Methods never write to the values, and return new storage of the same kind.
    """

    name: str
    values: Any
    #: True where observed; None if all is, or if the values tell that themselves.
    #: Sparse storage has a form of its own.
    mask: Any = None
    #: None, or as many axes as the values, with size 1 where they do not vary.
    weights: Any = None

    #: Whether the values cannot be sent to another process cheaply.
    stays_in_process: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def checked(cls, name: str, values: Any, mask: Any = None) -> "Storage":
        """Return storage for a user's values and mask, or say what is wrong."""

    @abstractmethod
    def weighted(self, weights: Any) -> "Storage":
        """Return storage with a user's weights; a weight of zero is missing."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each axis."""
        return tuple(map(int, self.values.shape))

    @property
    def is_single(self) -> bool:
        """Whether the values are float32."""
        return "float32" in str(self.values.dtype)

    @property
    def can_shift(self) -> bool:
        """Whether a number can be added to every cell without making more of them."""
        return True

    @property
    def memory_order(self) -> list[int]:
        """The order of the axes in which a block of the values needs no copy."""
        return list(range(len(self.shape)))

    @property
    def shown_weights(self) -> Any:
        """The weights as users see them."""
        return self.weights

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...] | None:
        """The sizes of its Dask chunks along each axis, if it has any."""
        return None

    @abstractmethod
    def observed(self) -> Any:
        """Return True where a cell is observed, or None if that would be too large."""

    def cell_weights(self) -> Array:
        """Return the weights in memory, so that they broadcast against the block."""
        return np.asarray(self.weights)

    def entries(self) -> tuple[Array, ...]:
        """Return the coordinates of the observed cells, but for a sparse zero."""
        return np.nonzero(np.asarray(self.observed()))

    def reweighted(self, draw: Callable[[tuple[int, ...]], Array]) -> "Storage":
        """Multiply the `entries`' weights by those that are drawn for a shape."""
        weights = draw(self.shape)
        return self.weighted(
            weights if self.weights is None else self.weights * weights
        )

    @abstractmethod
    def describe(self) -> str:
        """Return what a summary says of the block after its shape, if anything."""

    def take(self, axis: int, positions: Array) -> Self:
        """Select along one axis. Positions may repeat."""
        mask, weights = self.mask, self.weights
        if mask is not None and (mask := mask.take(positions, axis)).all():
            mask = None
        if weights is not None and weights.shape[axis] == self.shape[axis]:
            weights = _take(weights, axis, positions)
        values = _take(self.values, axis, positions)
        return replace(self, values=values, mask=mask, weights=weights)

    def with_slice_shuffled(
        self, axis: int, index: int, *, over: int, order: Array
    ) -> "Storage":
        """Return storage with one slice taken in another order `over` an axis."""
        moved, ndim = self.take(over, order), len(self.shape)
        is_in_slice = along(np.arange(self.shape[axis]) == index, axis, ndim)

        def merged(ours: Any, theirs: Any) -> Any:
            return ours if ours is theirs else np.where(is_in_slice, theirs, ours)

        return replace(
            self,
            values=merged(self.values, moved.values),
            mask=merged(self.mask, moved.mask),
            weights=merged(self.weights, moved.weights),
        )

    def transpose(self, order: Sequence[int]) -> Self:
        """Reorder the axes, without a copy."""
        if list(order) == sorted(order):
            return self
        arrays = self.values, self.mask, self.weights
        values, mask, weights = (
            a if a is None else _transpose(a, order) for a in arrays
        )
        return replace(self, values=values, mask=mask, weights=weights)

    @abstractmethod
    def scatter(self, axis: int, targets: Array, size: int) -> "Storage":
        """Move the slices of an axis to their targets; those between are missing."""

    def as_news(self, is_new: Sequence[Array]) -> list["Storage"]:
        """Return what it adds to a fit, in parts, given each axis's new indices."""
        return [self]

    @property
    def is_zero_beyond(self) -> bool:
        """Whether its cells are zeros at the labels that it lacks, and not missing."""
        return False

    @abstractmethod
    def with_nan(self, alternative: str = "") -> Any:
        """Return a NumPy or Dask array with NaN where missing.

        `alternative` is what an error suggests, if that would be too large.
        """

    def moments(
        self, keep: Collection[int], power: int, offset: Array | None = None
    ) -> tuple[Array, Array]:
        """Count the observed cells and sum ``(cell - offset) ** power`` over them.

        The results are float64, and have size 1 on the axes that are not in `keep`.
        """
        cells = self.with_nan().astype(float, copy=False)
        if offset is not None:
            cells = cells - offset
        axes = tuple(axis for axis in range(cells.ndim) if axis not in keep)
        with np.errstate(all="ignore"):
            counts = (~np.isnan(cells)).sum(axes, keepdims=True)
            sums = np.nansum(cells**power, axes, keepdims=True)
            # Stacked, so that Dask reads each chunk once.
            counts, sums = np.asarray(np.stack([counts, sums]))
        if not np.isfinite(sums).all():
            raise ValueError(
                f"Block {self.name!r} has infinite values, or values too large to "
                "square. Make them finite, or mark them as missing with NaN."
            )
        return counts, sums

    def map(self, function: Callable[..., Any], *arrays: Array) -> Self:
        """Return storage of ``function(values, *arrays)``; the arrays broadcast."""
        arrays = tuple(array.astype(self.values.dtype, copy=False) for array in arrays)
        with np.errstate(all="ignore"):  # masked cells may hold anything
            return replace(self, values=function(self.values, *arrays))

    @abstractmethod
    def transformed(self, function: Callable[[Array], Array]) -> "Storage":
        """Return storage of a function of NumPy arrays that have NaN where missing."""

    @abstractmethod
    def filled(self, model: Predictor) -> "Storage":
        """Return a copy in which no cell is missing, and none has a weight."""

    @abstractmethod
    def block(self, loss: Loss, shift_axes: int = 0) -> Block:
        """Return the block to fit under a loss. Its models' shift has so many axes."""

    @property
    def _what(self) -> str:
        return f"Block {self.name!r}"

    def _host_weights(self, weights: Any) -> Array:
        """Return a user's weights in memory, checked."""
        if hasattr(weights, "absent"):
            raise TypeError(
                f"{self._what} has sparse weights. Pass an array that broadcasts "
                "against it, or one weight for each stored entry of a sparse block."
            )
        array = as_floats(np.ma.filled(to_numpy(weights), 0), f"weights[{self.name!r}]")
        check_weights(self._what, array)
        return array

    def _with_axes(self, weights: Any, alternative: str = "") -> Any:
        """Return weights with as many axes as the values."""
        shape = self.shape
        padded = (1,) * (len(shape) - weights.ndim) + tuple(weights.shape)
        if len(padded) > len(shape) or any(
            size not in (1, full) for size, full in zip(padded, shape, strict=True)
        ):
            raise ValueError(
                f"{self._what} has shape {shape} but its weights have shape "
                f"{weights.shape}. Give weights that broadcast against it{alternative}."
            )
        return weights.reshape(padded)


def to_numpy(values: Any) -> Any:
    """Return a PyTorch tensor as an array, without a copy on CPU; the rest as it is."""
    return values.detach().cpu().numpy() if comes_from(values, "torch") else values


def check_shape(what: str, shape: tuple[int, ...], mask: Any = None) -> None:
    """Raise unless a block can have this shape, and a mask has it too."""
    if len(shape) < 2:
        raise ValueError(
            f"{what} has shape {shape}, but a block needs at least two axes. "
            "Reshape a vector to one column."
        )
    if 0 in shape:
        raise ValueError(
            f"{what} has an empty axis: its shape is {format_shape(shape)}. "
            "Leave the block out."
        )
    if mask is not None and mask.shape != shape:
        raise ValueError(
            f"{what} has shape {shape} but its mask has shape {mask.shape}. "
            "Give a mask of the block's shape."
        )


def sources_of(targets: Array, size: int) -> tuple[Array, Array]:
    """Return, for each target of a scatter, its source and whether it has one."""
    sources = np.full(size, -1)
    sources[targets] = np.arange(len(targets))
    return np.maximum(sources, 0), sources >= 0


def _take(array: Any, axis: int, positions: Array) -> Any:
    if hasattr(array, "absent"):  # a sparse block, in memory or not
        return array._take(axis, positions)
    if isinstance(array, np.ndarray):
        return array.take(positions, axis)
    return array[(slice(None),) * axis + (positions,)]


def _transpose(array: Any, order: Sequence[int]) -> Any:
    if hasattr(array, "absent"):
        return array._transpose(order)
    return (array.permute if comes_from(array, "torch") else array.transpose)(*order)
