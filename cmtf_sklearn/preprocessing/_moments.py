"""The means and the scales of a block."""

import math
from collections.abc import Collection

import numpy as np

from .._data.dataset import CoupledDataset
from .._data.storage import Storage
from .._utils.algebra import TINY
from .._utils.limits import check_dense_size
from .._utils.spread import Spread
from .._utils.support import Array


def check_centrable(storage: Storage) -> None:
    """Raise if a block would become dense."""
    if not storage.can_shift:
        raise ValueError(
            f"Block {storage.name!r} is sparse with absent='zero', and centring would "
            "make it dense. Use center=False, or leave it out with blocks=[...]."
        )


def block_mean(
    data: CoupledDataset, name: str, within: Collection[str]
) -> Array | None:
    """Return what is subtracted from a block, or None if it is not to be centred."""
    values, modes = data._storage(name), data.modes[name]
    named = [axis for axis, mode in enumerate(modes) if mode in within]
    keep = [axis for axis, mode in enumerate(modes) if mode != data.sample_mode]
    if modes.count(data.sample_mode) != 1:
        # It has no mean over the samples, but slices in other units have other origins.
        if not (named and values.can_shift):
            return None
        keep = named
    check_centrable(values)
    check_dense_size(
        f"The mean of block {name!r}",
        [values.shape[axis] for axis in keep],
        "Use center=False, or leave the block out with blocks=[...].",
    )
    counts, sums = values.moments(keep, 1)
    _check_observed(name, counts)
    mean = np.full_like(sums, sums.sum() / counts.sum())
    np.divide(sums, counts, out=mean, where=counts > 0)
    # A second pass makes a constant's mean exact, or its rounding would be all signal.
    mean += values.moments(keep, 1, mean)[1] / np.maximum(counts, 1)
    if len(keep) == 1 or not (is_thin := counts < len(data) / 2).any():
        return mean
    squares = values.moments(keep, 2, mean)[1]
    choices = [_shrunk_means(mean, counts, squares, axis) for axis in named or keep]
    shrunk = min(choices, key=lambda each: each[1])[0]
    # A few full cells among thin ones are treated alike, or they would make a step.
    return shrunk if is_thin.mean() > 0.5 else np.where(is_thin, shrunk, mean)


def _shrunk_means(
    means: Array, counts: Array, squares: Array, axis: int
) -> tuple[Array, float]:
    """Draw the cells' means toward those of their slices, as in a random-effects model.

    Also return the variance about the slices' means, which is least along the axis that
    tells most of a cell. `squares` has each cell's sum of squares about its own mean.
    """

    def by_slice(array: Array) -> Array:
        others = tuple(other for other in range(means.ndim) if other != axis)
        return np.sum(array, others, keepdims=True)

    n_entries, n_cells = by_slice(counts), by_slice(counts > 0)
    centres = np.where(
        n_entries,
        by_slice(counts * means) / n_entries.clip(1),
        np.average(means, weights=counts),
    )
    of_cells, of_entries = by_slice(counts * (means - centres) ** 2), by_slice(squares)
    # The variances within and between the cells, by the method of moments.
    within = of_entries / (n_entries - n_cells).clip(1)
    between = (of_cells - (n_cells - 1) * within).clip(0) / n_entries.clip(1)
    # Cells of one or two entries cannot show how much of their difference is real.
    between *= n_entries > 2 * n_cells
    trust = counts * between / (counts * between + within + TINY)
    spare = max(n_entries.sum() - np.count_nonzero(n_entries), 1)
    return centres + trust * (means - centres), np.sum(of_cells + of_entries) / spare


def block_scale(
    data: CoupledDataset, name: str, mean: Array | None, within: Collection[str]
) -> Array:
    """Return what a block is divided by, once any `mean` has been subtracted."""
    values = data._storage(name)
    keep = [axis for axis, mode in enumerate(data.modes[name]) if mode in within]
    counts, squares = values.moments(keep, 2, mean)
    _check_observed(name, counts)
    sizes = squares
    if mean is not None:
        others = tuple(axis for axis in range(mean.ndim) if axis not in keep)
        sizes = counts * np.mean(mean**2, others, keepdims=True)
    # The mean is exact, so little rounding is left: that of its sum, and of the type.
    rounding = len(data) * np.finfo(float).eps
    if values.is_single:
        rounding += float(np.finfo(np.float32).eps)
    spread = Spread(counts=counts, squares=squares, sizes=sizes, rounding=rounding)
    varies, deviations = spread.varies, spread.deviations
    if not varies.any():
        return np.ones_like(deviations)
    # A slice without spread gives no scale for new data; it borrows the largest.
    deviations[~varies] = deviations[varies].max()
    return deviations * math.sqrt(counts[varies].sum() / len(data))


def _check_observed(name: str, counts: Array) -> None:
    if not counts.any():
        raise ValueError(
            f"Block {name!r} has no observed entry to learn a scale from. Leave it out."
        )
