"""Values given by their stored entries."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..._blocks.base import Block
from ..._blocks.in_memory import dense_block
from ..._blocks.losses import SQUARED, Loss
from ..._blocks.sparse import EntriesBlock
from ..._blocks.zero_filled import ZeroFilledBlock
from ..._utils.algebra import along, at_cells
from ..._utils.limits import check_dense_size, format_shape
from ..._utils.support import Array
from .base import Predictor, Storage, sources_of
from .memory import ArrayStorage
from .sparse_block import SparseBlock

# The most cells that are written out, where every zero must be visited.
_MOST_WRITTEN_OUT = 20_000_000


class SparseStorage(Storage):
    """A `SparseBlock`.

    One weight for each entry is kept as a `SparseBlock` of the same cells, so that
    slicing keeps the two in step. Only a block of zeros has weights that broadcast.
    Only such a block has a `mask`, once `scatter` has given it labels that it lacks:
    by axis, a vector that is False at those.
    """

    values: SparseBlock

    @classmethod
    def checked(cls, name: str, values: Any, mask: Any = None) -> Storage:
        if mask is not None:
            raise ValueError(
                f"Block {name!r} is sparse and cannot take a mask. Store only its "
                "observed entries, in a SparseBlock with absent='missing'."
            )
        return cls(name, values)

    def weighted(self, weights: Any) -> Storage:
        block, weights = self.values, self._host_weights(weights)
        if weights.shape != (block.nnz,):
            other = f", or one for each of its {block.nnz:,} stored entries"
            weights = self._with_axes(weights, other)
            if block.absent == "zero":
                return replace(self, weights=weights)
            weights = at_cells(weights, block.coords)
        if block.absent == "missing" and not weights.all():
            block, weights = _only(block, weights > 0), weights[weights > 0]
        return replace(self, values=block, weights=block._replace(values=weights))

    @property
    def can_shift(self) -> bool:
        return self.values.absent == "missing"

    @property
    def shown_weights(self) -> Any:
        return self.weights if self._by_entry is None else self._by_entry

    @property
    def _by_entry(self) -> Array | None:
        return self.weights.values if isinstance(self.weights, SparseBlock) else None

    @property
    def _by_cell(self) -> Array | None:
        return self.weights if isinstance(self.weights, np.ndarray) else None

    @property
    def _present(self) -> dict[int, Array]:
        return self.mask or {}

    def _having(self, present: Mapping[int, Array]) -> Self:
        mask = {axis: each for axis, each in present.items() if not each.all()}
        return replace(self, mask=mask or None)

    def observed(self) -> None:
        return None

    def entries(self) -> tuple[Array, ...]:
        filled = (self.values.values != 0) | (self.values.absent == "missing")
        return _only(self.values, self._counted() & filled).coords

    def reweighted(self, draw: Callable[[tuple[int, ...]], Array]) -> Storage:
        if (by_cell := self._by_cell) is not None:  # it cannot have both kinds
            return self.weighted(by_cell * draw(by_cell.shape))
        before = 1 if self._by_entry is None else self._by_entry
        return self.weighted(before * draw((self.values.nnz,)))

    def describe(self) -> str:
        return f"{self.values.nnz:,} entries, the rest {self.values.absent}"

    def take(self, axis: int, positions: Array) -> Self:
        present = {
            n: p[positions] if n == axis else p for n, p in self._present.items()
        }
        return Storage.take(self._having({}), axis, positions)._having(present)

    def with_slice_shuffled(
        self, axis: int, index: int, *, over: int, order: Array
    ) -> Storage:
        """Move the slice's entries. Weights that broadcast stay where they are."""
        coords = list(self.values.coords)
        targets = np.argsort(order).astype(coords[over].dtype)
        coords[over] = np.where(
            coords[axis] == index, targets[coords[over]], coords[over]
        )
        weights = self.weights
        if self._by_entry is not None:
            weights = weights._replace(coords=tuple(coords))
        return replace(
            self, values=self.values._replace(coords=tuple(coords)), weights=weights
        )

    def transpose(self, order: Sequence[int]) -> Self:
        present = {list(order).index(n): each for n, each in self._present.items()}
        return Storage.transpose(self._having({}), order)._having(present)

    def scatter(self, axis: int, targets: Array, size: int) -> Storage:
        values, weights = self.values._scatter(axis, targets, size), self.weights
        if weights is not None and self._by_cell is None:
            weights = weights._scatter(axis, targets, size)
        elif weights is not None and weights.shape[axis] > 1:
            weights = weights.take(sources_of(targets, size)[0], axis)
        moved = replace(self, values=values, weights=weights)
        if values.absent == "missing" or values._zero_beyond:
            return moved
        present = np.zeros(size, bool)
        present[targets] = self._present.get(axis, True)
        return moved._having(self._present | {axis: present})

    @property
    def is_zero_beyond(self) -> bool:
        return self.values.absent == "zero" and self.values._zero_beyond

    def as_news(self, is_new: Sequence[Array]) -> list[Storage]:
        """Leave out the zeros between known indices, which the fit has had already."""
        if self.values.absent == "missing" or any(each.all() for each in is_new):
            return [self]
        # With missing slices where it is cut, each part is still a sparse block.
        known = replace(self, values=self.values._replace(_zero_beyond=False))
        parts = []
        for axis, each in enumerate(is_new):
            if each.any():
                parts.append(known._only_at(axis, each))
                known = known._only_at(axis, ~each)
        block, weights = known.values, known._by_entry
        if known._by_cell is not None:
            weights = at_cells(known._by_cell, block.coords)
        stored = SparseStorage(
            self.name, _only(block, block.values != 0)._replace(absent="missing")
        )
        return [
            *parts,
            stored if weights is None else stored.weighted(weights[block.values != 0]),
        ]

    def _only_at(self, axis: int, is_kept: Array) -> Any:
        kept = np.flatnonzero(is_kept)
        return self.take(axis, kept).scatter(axis, kept, len(is_kept))

    def with_nan(self, alternative: str = "") -> Array:
        check_dense_size(self._what, self.shape, alternative)
        dense = self.values.to_dense()
        if self.weights is not None:
            np.copyto(dense, np.nan, where=self.cell_weights() == 0)
        for axis, present in self._present.items():
            dense.swapaxes(0, axis)[~present] = np.nan
        return dense

    def cell_weights(self) -> Array:
        if self._by_entry is None:
            return self.weights
        weights = np.ones(self.shape)
        weights[self.values.coords] = self._by_entry
        return weights

    def _counted(self) -> Array:
        """Return True for the stored entries that are not missing."""
        if self._by_cell is not None:
            return at_cells(self._by_cell, self.values.coords) > 0
        return (
            np.full(self.values.nnz, True)
            if self._by_entry is None
            else self._by_entry > 0
        )

    def moments(
        self, keep: Collection[int], power: int, offset: Array | None = None
    ) -> tuple[Array, Array]:
        shape = tuple(n if axis in keep else 1 for axis, n in enumerate(self.shape))
        block, counted = self.values, self._counted()
        items = np.ravel_multi_index(block.coords, shape, mode="clip")

        def sums(terms: Array) -> Array:
            return (
                np.bincount(items, terms, math.prod(shape)).astype(float).reshape(shape)
            )

        entries = block.values.astype(float)
        if offset is not None:
            entries -= at_cells(offset, block.coords)
        counts = sums(counted)
        if block.absent == "zero":
            counts = np.broadcast_to(self._count_cells(keep), shape)
            counts = counts if self._by_entry is None else counts - sums(~counted)
        return counts, sums(counted * entries**power)

    def _count_cells(self, keep: Collection[int]) -> Array:
        """Count the cells that would be observed if all were zeros."""
        ndim = len(self.shape)
        counts = np.ones([1] * ndim) * (self._by_cell is None or self._by_cell > 0)
        # The kept axes come last, so that nothing grows to the size of the block.
        for axis in sorted(range(ndim), key=keep.__contains__):
            present = self._present.get(axis, np.broadcast_to(True, self.shape[axis]))
            if axis in keep:
                counts = counts * along(present, axis, ndim)
            elif counts.shape[axis] == 1:
                counts = counts * np.count_nonzero(present)
            else:
                counts = counts.compress(present, axis).sum(axis, keepdims=True)
        return counts

    def map(self, function: Callable[..., Any], *arrays: Array) -> Self:
        block = self.values
        entries = (at_cells(a, block.coords).astype(block.dtype) for a in arrays)
        return replace(
            self, values=block._replace(values=function(block.values, *entries))
        )

    def transformed(self, function: Callable[[Array], Array]) -> Storage:
        block, counted = self.values, self._counted()
        found = function(np.where(counted, block.values, np.nan))
        return replace(self, values=block._replace(values=np.where(counted, found, 0)))

    def filled(self, model: Predictor) -> Storage:
        block, counted = self.values, self._counted()
        if block.absent == "missing":
            alternative = "Use decomposition_.predict_entries for the cells you need."
            return ArrayStorage(self.name, self.with_nan(alternative)).filled(model)
        if self._by_cell is None:
            holes = _only(block, ~counted).coords
        else:
            holes = self._cells_without_weight(self._by_cell)
        kept, predicted = _only(block, counted), model.predict_entries(self.name, holes)
        coords = tuple(
            np.concatenate(pair).astype(pair[0].dtype)
            for pair in zip(kept.coords, holes, strict=True)
        )
        values = np.concatenate([kept.values, predicted]).astype(block.dtype)
        # The labels that it lacks are not filled: that would make it dense for nothing.
        block = block._replace(coords=coords, values=values)
        return SparseStorage(self.name, block, self.mask)

    def _cells_without_weight(self, weights: Array) -> tuple[Array, ...]:
        spread = [
            n if size == 1 else 1
            for n, size in zip(self.shape, weights.shape, strict=True)
        ]
        corners = np.argwhere(weights == 0)
        check_dense_size(
            f"The missing part of block {self.name!r}",
            [len(corners), math.prod(spread)],
            "Use decomposition_.predict_entries for the cells you need.",
            copies=4,
        )
        steps = (
            np.indices(spread).reshape(len(spread), -1) if len(corners) else corners.T
        )
        return tuple(
            (corners.T[:, :, None] + steps[:, None, :]).reshape(len(spread), -1)
        )

    def block(self, loss: Loss, shift_axes: int = 0) -> Block:
        block, by_cell = self.values, self._by_cell
        coords, values, shape = block.coords, block.values, block.shape
        if block.absent == "missing":
            return EntriesBlock(coords, values, shape, self._by_entry)
        slices = {axis: 1.0 * present for axis, present in self._present.items()}
        if loss != SQUARED:
            need, other = f"loss={loss.name!r}", "loss='squared'"
        elif shift_axes > 1:
            need = "A covariate or offsets='features'"
            other = "offsets='modes' and no covariates"
        elif by_cell is None:
            return ZeroFilledBlock(coords, values, shape, self._by_entry, slices)
        elif by_cell.size == max(by_cell.shape):
            axis = int(np.argmax(by_cell.shape))
            weights = np.broadcast_to(by_cell.ravel(), self.shape[axis]).astype(float)
            slices[axis] = weights * slices.get(axis, 1)
            return ZeroFilledBlock(coords, values, shape, slices=slices)
        else:
            need, other = "An array of weights", "one weight for each stored entry"
        if math.prod(self.shape) > _MOST_WRITTEN_OUT:
            raise ValueError(
                f"{need} must visit all {format_shape(self.shape)} cells of the sparse "
                f"block {self.name!r}, because its absent cells are zeros. Use {other} "
                "for it, or store a sample of its zeros in a SparseBlock with "
                "absent='missing'."
            )
        dense = ArrayStorage.checked(self.name, self.with_nan())
        if self.weights is None:
            return dense_block(dense.values, dense.mask, None, shift_axes, loss)
        return dense.weighted(self.cell_weights()).block(loss, shift_axes)


def _only(block: SparseBlock, kept: Array) -> SparseBlock:
    coords = tuple(index[kept] for index in block.coords)
    return block._replace(coords=coords, values=block.values[kept])
