"""A Dask array, in which NaN is missing. Nothing is computed before it must be."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._blocks.base import Block
from ..._blocks.losses import Loss
from ..._utils.algebra import along
from ..._utils.checks import as_floats, as_mask
from ..._utils.limits import format_shape
from ..._utils.support import Array, comes_from
from .base import Predictor, Storage, check_shape, sources_of, to_numpy
from .memory import ArrayStorage


class DaskStorage(Storage):
    """The values are checked by the fit that reads them."""

    stays_in_process = True

    @classmethod
    def checked(cls, name: str, values: Any, mask: Any = None) -> Storage:
        import dask.array

        what, values = f"Block {name!r}", dask.array.asarray(values)
        if np.isnan(values.shape).any():
            raise ValueError(
                f"{what} has unknown chunk sizes. Call compute_chunk_sizes() on it."
            )
        masks = [] if mask is None else [dask.array.asarray(to_numpy(mask))]
        check_shape(what, values.shape, *masks)
        dtype = as_floats(np.empty(0, values.dtype), what).dtype
        # Always: only a chunk itself knows whether it is a masked or a sparse array.
        masks = [each.rechunk(values.chunks) for each in masks]
        meta = np.empty((0,) * values.ndim, dtype)
        return cls(
            name, values.map_blocks(_plain_chunk, what, dtype, *masks, meta=meta)
        )

    def weighted(self, weights: Any) -> Storage:
        lazy = comes_from(weights, "dask")
        weights = self._with_axes(weights if lazy else self._host_weights(weights))
        values = np.where(weights != 0, self.values, self.values.dtype.type(np.nan))
        return replace(self, values=values, weights=weights)

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        return self.values.chunks

    def cut(self, axis: int, sizes: tuple[int, ...]) -> Storage:
        """Return the storage with chunks of these sizes along an axis."""
        return replace(self, values=self.values.rechunk({axis: sizes}))

    def of_chunks(self) -> Any:
        """Return a Dask array in name only, whose chunks are storage in memory."""
        import dask.array

        arrays = [self.values]
        if self.weights is not None:
            weights = dask.array.broadcast_to(
                dask.array.asarray(self.weights), self.shape
            )
            arrays.append(weights.rechunk(self.chunks))
        meta = np.empty((0,) * len(self.shape))
        return dask.array.map_blocks(_storage_of_chunk, self.name, *arrays, meta=meta)

    def observed(self) -> Any:
        return ~np.isnan(self.values)

    def describe(self) -> str:
        return f"Dask chunks of {format_shape(self.values.chunksize)}"

    def scatter(self, axis: int, targets: Array, size: int) -> Storage:
        sources, present = sources_of(targets, size)
        moved = self.take(axis, sources)
        if present.all():
            return moved
        blank = along(np.where(present, 0, np.nan), axis, len(self.shape))
        return moved.map(np.add, blank)

    def with_nan(self, alternative: str = "") -> Any:
        return self.values

    def transformed(self, function: Callable[[Array], Array]) -> Storage:
        meta = np.empty(0, self.values.dtype)
        return replace(self, values=self.values.map_blocks(function, meta=meta))

    def filled(self, model: Predictor) -> Storage:
        meta = np.empty(0, self.values.dtype)
        values = self.values.map_blocks(_filled_chunk, model, self.name, meta=meta)
        return DaskStorage(self.name, values)

    def block(self, loss: Loss, shift_axes: int = 0) -> Block:
        from ..._blocks.chunked.block import ChunkedBlock

        check_reachable(self._what, self.values)
        return ChunkedBlock(self.name, self.values, self.weights, shift_axes)


def check_reachable(what: str, array: Any) -> None:
    """Raise if a Dask array lies on a cluster that this process does not use."""
    from dask.highlevelgraph import MaterializedLayer

    from ..._blocks.chunked.memory import cluster_client

    if cluster_client() is None and any(
        comes_from(value, "distributed")
        for layer in array.dask.layers.values()
        if isinstance(layer, MaterializedLayer)
        for value in layer.values()
    ):
        raise ValueError(
            f"{what} is persisted on a Dask cluster, but no client of it is "
            "in use here. Make its Client the scheduler, and run a search with "
            "n_jobs inside joblib.parallel_config(backend='dask')."
        )


def _storage_of_chunk(name: str, values: Array, weights: Any = None) -> Storage:
    storage = ArrayStorage.checked(name, values)
    return storage if weights is None else storage.weighted(weights)


def _plain_chunk(chunk: Any, what: str, dtype: Any, mask: Any = None) -> Array:
    if hasattr(chunk, "todense"):
        chunk = chunk.todense()
    values = np.asarray(np.ma.filled(np.asanyarray(chunk, dtype), np.nan))
    if mask is None:
        return values
    return np.where(as_mask(what, np.ma.filled(mask, 0)), values, np.nan)


def _filled_chunk(
    chunk: Array, model: Predictor, name: str, block_info: Any = None
) -> Array:
    missing = np.nonzero(np.isnan(chunk))
    places = block_info[0]["array-location"]
    filled = np.array(chunk)
    filled[missing] = model.predict_entries(
        name, [index + start for index, (start, _) in zip(missing, places, strict=True)]
    )
    return filled
