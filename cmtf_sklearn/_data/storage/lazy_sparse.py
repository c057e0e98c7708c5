"""Sparse chunks on Dask, each of which is handled as a sparse block in memory is."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ..._blocks.base import Block, in_numpy
from ..._blocks.losses import Loss
from ..._utils.algebra import part_at
from ..._utils.limits import format_shape
from ..._utils.support import Array, comes_from
from .base import Predictor, Storage
from .lazy import DaskStorage, check_reachable
from .lazy_sparse_block import LazySparseBlock
from .memory import ArrayStorage
from .sparse import SparseStorage
from .sparse_block import SparseBlock

#: The start and stop of a chunk along each axis.
Place = Sequence[tuple[int, int]]


class LazySparseStorage(SparseStorage):
    """A `LazySparseBlock`, with the mask and the weights of `SparseStorage`."""

    values: Any
    stays_in_process = True

    @classmethod
    def checked(cls, name: str, values: Any, mask: Any = None) -> Storage:
        storage = cls(name, values)
        if mask is None:
            return storage
        return DaskStorage.checked(name, storage.with_nan(), mask)

    @classmethod
    def of(cls, storage: Storage) -> "LazySparseStorage":
        """Return sparse storage in memory as a single chunk."""
        values, weights = (
            LazySparseBlock._of(each) if isinstance(each, SparseBlock) else each
            for each in (storage.values, storage.weights)
        )
        return cls(storage.name, values, storage.mask, weights)

    def weighted(self, weights: Any) -> Storage:
        if (
            isinstance(weights, LazySparseBlock)
            and weights.chunks == self.values.chunks
        ):
            return replace(self, weights=weights)
        if comes_from(weights, "dask"):
            return self._dense().weighted(weights)
        return replace(self, weights=self._with_axes(self._host_weights(weights)))

    @property
    def shown_weights(self) -> Any:
        return self.weights

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        return self.values.chunks

    def cut(self, axis: int, sizes: tuple[int, ...]) -> Storage:
        values, weights = (
            each._cut(axis, sizes) if isinstance(each, LazySparseBlock) else each
            for each in (self.values, self.weights)
        )
        return replace(self, values=values, weights=weights)

    def of_chunks(self) -> Any:
        """Return a Dask array in name only, whose chunks are storage in memory."""
        return self._by_chunk(lambda chunk, _: chunk)

    def describe(self) -> str:
        size = format_shape(list(map(max, self.chunks)))
        return f"sparse Dask chunks of {size}, the rest {self.values.absent}"

    def _by_chunk(self, function: Callable[[SparseStorage, Place], Any]) -> Any:
        """Return a Dask array of what each chunk's storage gives."""
        arrays = [self.values._array]
        if isinstance(self.weights, LazySparseBlock):
            arrays.append(self.weights._array)
        rest = replace(self, values=None, weights=self._by_cell)
        return arrays[0].map_blocks(
            partial(_ask, function, rest), *arrays[1:], meta=arrays[0]
        )

    def _holding(self, function: Callable[[SparseStorage, Place], Any]) -> Any:
        return replace(self.values, _array=self._by_chunk(function))

    def _dense(self) -> Storage:
        return DaskStorage(self.name, self.with_nan())

    def _in_memory(self) -> Storage:
        values, weights = (
            each.compute() if isinstance(each, LazySparseBlock) else each
            for each in (self.values, self.weights)
        )
        return _storage_of(self.name, values, self.mask, weights)

    def as_news(self, is_new: Sequence[Array]) -> list[Storage]:
        if self.values.absent == "missing" or any(each.all() for each in is_new):
            return [self]
        return self._in_memory().as_news(is_new)

    def with_slice_shuffled(
        self, axis: int, index: int, *, over: int, order: Array
    ) -> Storage:
        return self._in_memory().with_slice_shuffled(
            axis, index, over=over, order=order
        )

    def entries(self) -> tuple[Array, ...]:
        return self._in_memory().entries()

    def reweighted(self, draw: Callable[[tuple[int, ...]], Array]) -> Storage:
        return self._in_memory().reweighted(draw)

    def cell_weights(self) -> Array:
        return self._in_memory().cell_weights()

    def with_nan(self, alternative: str = "") -> Any:
        return self._by_chunk(lambda chunk, _: chunk.with_nan(alternative))

    def moments(
        self, keep: Collection[int], power: int, offset: Array | None = None
    ) -> tuple[Array, Array]:
        from ..._blocks.chunked.sums import plan_sums

        def of(chunk: Storage, place: Place) -> list[Array]:
            own = None if offset is None else part_at(offset, place)
            sizes = [chunk.shape[axis] for axis in kept]
            return [each.reshape(sizes) for each in chunk.moments(keep, power, own)]

        kept = tuple(sorted(keep))
        shape = [n if axis in keep else 1 for axis, n in enumerate(self.shape)]
        plan = plan_sums(self._by_chunk(of), lambda both, _: both, (), [kept] * 2)
        counts, sums = (np.reshape(each, shape) for each in plan.compute())
        return counts, sums

    def map(self, function: Callable[..., Any], *arrays: Array) -> Self:
        def of(chunk: Storage, place: Place) -> SparseBlock:
            mapped = chunk.map(function, *(part_at(a, place) for a in arrays))
            return _sparse(mapped.values)

        bare = replace(self, mask=None, weights=None)
        return replace(self, values=bare._holding(of))

    def transformed(self, function: Callable[[Array], Array]) -> Storage:
        values = self._holding(
            lambda chunk, _: _sparse(chunk.transformed(function).values)
        )
        return replace(self, values=values)

    def filled(self, model: Predictor) -> Storage:
        if self.values.absent == "missing":
            return self._dense().filled(model)

        def of(chunk: Storage, place: Place) -> SparseBlock:
            return _sparse(chunk.filled(_Part(model, place)).values)

        values = self._holding(of)
        return LazySparseStorage(self.name, values, self.mask)

    def block(self, loss: Loss, shift_axes: int = 0) -> Block:
        from ..._blocks.chunked.sparse import SparseChunkedBlock

        check_reachable(self._what, self.values._array)
        storage: Any = self
        for axis, sizes in enumerate(self.chunks):  # without the empty chunks
            storage = storage.cut(axis, tuple(filter(None, sizes)))
        return SparseChunkedBlock(
            storage._by_chunk(lambda chunk, _: chunk.block(loss, shift_axes))
        )


@dataclass(frozen=True)
class _Part:
    """A model, in the coordinates of one chunk."""

    model: Any
    place: Place

    def reconstruct(self, block: str) -> Array:
        return self.predict_entries(
            block, np.ix_(*(range(b - a) for a, b in self.place))
        )

    def predict_entries(self, block: str, coords: Sequence[Any]) -> Array:
        pairs = zip(coords, self.place, strict=True)
        return self.model.predict_entries(block, [i + start for i, (start, _) in pairs])


@in_numpy
def _ask(
    function: Callable[[SparseStorage, Place], Any],
    rest: Storage,
    block: SparseBlock,
    weights: Any = None,
    block_info: Any = None,
) -> Any:
    place = block_info[0]["array-location"]
    mask = {axis: each[slice(*place[axis])] for axis, each in (rest.mask or {}).items()}
    if rest.weights is not None:
        weights = part_at(rest.weights, place)
    return function(_storage_of(rest.name, block, mask, weights), place)


def _sparse(values: Any) -> SparseBlock:
    """Undo what `_storage_of` does to a chunk with NaN."""
    if isinstance(values, SparseBlock):
        return values
    coords = np.nonzero(values)
    block = SparseBlock(coords, np.ones(len(coords[0])), values.shape, absent="zero")
    return block._replace(values=values[coords])


def _storage_of(name: str, block: SparseBlock, mask: Any, weights: Any) -> Any:
    """Return a chunk's storage. One that has NaN among zeros must be dense."""
    if isinstance(weights, SparseBlock) and all(
        map(np.array_equal, weights.coords, block.coords)
    ):
        weights = weights.values
    storage: Storage = SparseStorage(name, block)._having(mask or {})
    if weights is not None:
        storage = storage.weighted(weights)
    if not np.isnan(storage.values.values).any():
        return storage
    dense = ArrayStorage.checked(name, storage.with_nan())
    return dense if weights is None else dense.weighted(storage.cell_weights())
