"""The residuals of placed samples, by feature."""

from collections.abc import Sequence

import numpy as np

from ..._utils.support import Array
from .observations import Observations, Part
from .placement import Placement


def squared_residuals(placement: Placement, name: str, axes: Sequence[int]) -> Array:
    """Return a block's mean squared residual at each cell of one or two axes.

    It is NaN where nothing is observed. A sparse block is not made dense.
    """
    samples, data = placement.samples, placement.data
    features = [mode for mode in data.modes[name] if mode != samples.sample_mode]
    if samples.folded_modes(data, name) != features:  # so it cannot be cut into slices
        return _of_dense_block(placement, name, axes)
    if len(axes) == 1:
        return _by_index(placement, name, placement.observations[name], axes[0])
    slices = (
        samples.observations(data, name, Part(axes[1], np.array([index])))
        for index in range(data.blocks[name].shape[axes[1]])
    )
    return np.column_stack([_by_index(placement, name, s, axes[0]) for s in slices])


def _by_index(placement: Placement, name: str, part: Observations, axis: int) -> Array:
    samples, seen = placement.samples, list(placement.observations.items())
    block, model = samples.prediction(part, seen, placement.rows)
    loss = samples.losses[name]
    squares = block.row_sums(axis, lambda x, m: (loss.prediction(m) - x) ** 2, model)
    ones = [np.ones((size, 1)) for size in block.shape]
    weights = block.row_sums(axis, lambda x, m: m * m, ones)
    return squares.clip(0) / np.where(block.row_counts[axis] > 0, weights, np.nan)


def _of_dense_block(placement: Placement, name: str, axes: Sequence[int]) -> Array:
    model = placement.model(name).reconstruct(name)
    squares = (placement.data._storage(name).with_nan() - model) ** 2
    squares = np.moveaxis(squares, axes, (1, 2))
    counts = np.sum(~np.isnan(squares), axis=0)
    return np.nansum(squares, axis=0) / np.where(counts, counts, np.nan)
