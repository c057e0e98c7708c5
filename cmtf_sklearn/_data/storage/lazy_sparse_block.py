"""A sparse block whose chunks are Dask's to read and to hold."""

import itertools
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._utils.limits import format_shape
from ..._utils.support import Array
from .base import sources_of
from .sparse_block import SparseBlock


@dataclass(frozen=True, eq=False, repr=False)
class LazySparseBlock:
    """What a dataset holds for sparse Dask chunks, or for a long Dask DataFrame."""

    #: A Dask array in name only: each chunk is a `SparseBlock`.
    _array: Any
    absent: str
    #: As in `SparseBlock`.
    _zero_beyond: bool = False

    @classmethod
    def _of(cls, block: SparseBlock) -> Self:
        """Return a block in memory as a single chunk."""
        key: Any = (f"cmtf-sparse-{uuid.uuid4().hex}", *[0] * block.ndim)
        chunks = [(size,) for size in block.shape]
        array = array_of({key: block}, key[0], chunks, block.dtype)
        return cls(array, block.absent, block._zero_beyond)

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each axis."""
        return tuple(map(int, self._array.shape))

    @property
    def dtype(self) -> Any:
        """The type of the values."""
        return self._array.dtype

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The sizes of the chunks along each axis."""
        return self._array.chunks

    def compute(self) -> SparseBlock:
        """Return the whole block, in the memory of this process."""
        import dask

        parts = dask.compute(*self._array.to_delayed().ravel())
        starts = ([0, *itertools.accumulate(sizes[:-1])] for sizes in self.chunks)
        moved = [
            part._replace(coords=tuple(map(np.add, part.coords, corner)))
            for part, corner in zip(parts, itertools.product(*starts), strict=True)
        ]
        return _joined(*moved)._replace(
            shape=self.shape, _zero_beyond=self._zero_beyond
        )

    def _map(self, function: Callable[[SparseBlock], Any], meta: Any = None) -> Any:
        """Return a Dask array of something that each chunk gives."""
        return self._array.map_blocks(
            function, meta=self._array if meta is None else meta
        )

    def _take(self, axis: int, positions: Array) -> Self:
        return self._gather(axis, positions, self._sizes_for(axis, positions))

    def _scatter(self, axis: int, targets: Array, size: int) -> Self:
        sources, present = sources_of(targets, size)
        sources = np.where(present, sources, -1)
        return self._gather(axis, sources, self._sizes_for(axis, sources))

    def _cut(self, axis: int, sizes: tuple[int, ...]) -> Self:
        if self.chunks[axis] == sizes:
            return self
        return self._gather(axis, np.arange(self.shape[axis]), sizes)

    def _transpose(self, order: Sequence[int]) -> Self:
        from dask.array import blockwise

        axes, array = tuple(range(len(order))), self._array
        given = array, axes, tuple(order), None
        moved = blockwise(SparseBlock._transpose, tuple(order), *given, meta=array)
        return replace(self, _array=moved)

    def _owners(self, axis: int, sources: Array) -> Array:
        return np.searchsorted(np.cumsum(self.chunks[axis]), sources, side="right")

    def _sizes_for(self, axis: int, sources: Array) -> tuple[int, ...]:
        """Let indices that keep their order stay in their chunks; cut others anew."""
        if (np.diff(sources[sources >= 0]) >= 0).all():
            sizes = np.bincount(self._owners(axis, np.maximum.accumulate(sources)))
        else:
            sizes = np.bincount(np.arange(len(sources)) // max(self.chunks[axis]))
        return tuple(sizes[sizes > 0].tolist()) or (0,)

    def _gather(self, axis: int, sources: Array, sizes: tuple[int, ...]) -> Self:
        """Return chunks of these sizes, given each index's source, or -1 for none."""
        from dask.task_spec import Task, TaskRef

        array, name = self._array, f"cmtf-gather-{uuid.uuid4().hex}"
        starts, layer = np.cumsum([0, *self.chunks[axis]]), dict[Any, Any]()
        chunks = [*self.chunks[:axis], sizes, *self.chunks[axis + 1 :]]
        for number, own in enumerate(np.split(sources, np.cumsum(sizes)[:-1])):
            owners, moves = np.where(own < 0, -1, self._owners(axis, own)), {}
            for owner in np.unique(owners[owners >= 0]).tolist() or [0]:
                targets = np.flatnonzero(owners == owner)
                moves[owner] = key = f"{name}-rows", number, owner
                layer[key] = np.array([own[targets] - starts[owner], targets])
            ranges = [
                [number] if n == axis else range(len(c)) for n, c in enumerate(chunks)
            ]
            for index in itertools.product(*ranges):
                pieces = []
                for owner, key in moves.items():
                    chunk = array.name, *index[:axis], owner, *index[axis + 1 :]
                    piece = f"{name}-piece", *index, owner
                    given = TaskRef(chunk), TaskRef(key), axis, len(own)
                    layer[piece] = Task(piece, _moved, *given)
                    pieces.append(TaskRef(piece))
                layer[(name, *index)] = Task((name, *index), _joined, *pieces)
        return replace(self, _array=array_of(layer, name, chunks, self.dtype, array))

    def __repr__(self) -> str:
        return (
            f"LazySparseBlock({format_shape(self.shape)}, "
            f"{self._array.npartitions:,} chunks, absent={self.absent!r})"
        )


def array_of(layer: Any, name: str, chunks: Any, dtype: Any, *sources: Any) -> Any:
    """Return the Dask array whose chunks some tasks give, whatever those are."""
    from dask.array import Array
    from dask.highlevelgraph import HighLevelGraph

    graph = HighLevelGraph.from_collections(name, layer, sources)
    return Array(graph, name, tuple(chunks), meta=np.empty((0,) * len(chunks), dtype))


def _moved(block: SparseBlock, rows: Array, axis: int, size: int) -> SparseBlock:
    return block._take(axis, rows[0])._scatter(axis, rows[1], size)


def _joined(*blocks: SparseBlock) -> SparseBlock:
    """Return one block with the entries of several, which share no cell."""
    coords = zip(*(block.coords for block in blocks), strict=True)
    return blocks[0]._replace(
        coords=tuple(map(np.concatenate, coords)),
        values=np.concatenate([block.values for block in blocks]),
    )
