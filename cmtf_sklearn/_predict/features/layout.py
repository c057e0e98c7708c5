"""Each block as a dense array with the samples first, and what is known of its axes."""

from collections.abc import Collection, Mapping
from typing import TypeAlias, TypedDict

import numpy as np

from ..._data.dataset import CoupledDataset
from ..._data.labels.labels import finite_coordinates
from ..._data.storage import Storage, storage_type
from ..._utils.support import Array
from . import spreads
from .constants import Constants, find_constants
from .groups import Groups
from .ranges import Range, distances, fit_range, gross_errors

Blocks: TypeAlias = dict[str, Array]
# Kriging cannot weigh entries, so it leaves out those under this share of the median.
_FAINT = 0.01


class Layout(TypedDict):
    """How a block is arranged. One that lacks or repeats the samples is one sample."""

    #: The samples' axis in the dataset, if it has just one.
    axis: int | None
    #: What each cell is divided by.
    units: Array
    #: Whether the model must see the values undivided, as counts and flags.
    is_raw: bool
    #: By axis, the labels that are numbers or dates.
    coordinates: dict[int, Array]
    #: The axes whose indices have few samples each.
    thin: list[int]
    #: None for a block that is one sample.
    constants: Constants | None
    #: None for a block in which no value is taken for a gross error.
    range: Range | None
    #: An entry of less weight than this counts as a hole.
    least_weight: float


def fit_layouts(
    data: CoupledDataset,
    names: Collection[str],
    raw: Collection[str],
    tied: Collection[str],
    groups: Groups,
) -> dict[str, Layout]:
    """Return those of some blocks. The indices of a `tied` mode have one unit.

    The `raw` blocks hold counts or flags, whose losses allow for large values.
    """
    blocks, places, thin, ranges = {}, {}, {}, {}
    for name in names:
        axis = _sample_axis(data, name)
        blocks[name] = X = dense(data, name, axis)
        thin[name] = list(range(1, X.ndim)) if axis is None else spreads.thin_axes(X)
        places[name] = _coordinates(data, name) if axis is not None else {}
        if axis is not None and name not in raw:
            pooled = {*thin[name], *(places[name] if X.ndim > 2 else ())}
            ranges[name] = fit_range(X, pooled)
    are_gross = gross_errors({n: distances(blocks[n], ranges[n]) for n in ranges})

    layouts = {}
    for name, X in blocks.items():
        if name in are_gross and are_gross[name].any():
            X = np.where(are_gross[name], np.nan, X)
        axis, storage, constants = _sample_axis(data, name), data._storage(name), None
        full = [n for n in range(1, X.ndim) if n not in thin[name]]
        free = [n for n in full if feature_modes(data, name)[n - 1] not in tied]
        if axis is not None:
            unrelated = [n for n in free if n not in places[name]]
            constants = find_constants(X, full, unrelated, storage.is_single, groups)
        layouts[name] = Layout(
            axis=axis,
            units=spreads.units(X, free, thin[name]),
            is_raw=name in raw,
            coordinates=places[name],
            thin=thin[name],
            constants=constants,
            range=ranges.get(name),
            least_weight=_least_weight(storage),
        )
    return layouts


def _sample_axis(data: CoupledDataset, name: str) -> int | None:
    modes, mode = data.modes[name], data.sample_mode
    return modes.index(mode) if modes.count(mode) == 1 else None


def feature_modes(data: CoupledDataset, name: str) -> list[str]:
    """Return a block's modes but the samples', in the order of its axes."""
    return [mode for mode in data._axes[name] if mode != data.sample_mode]


def _least_weight(storage: Storage) -> float:
    if storage.weights is None:
        return 0.0
    weights = storage.cell_weights()
    return _FAINT * float(np.median(weights[weights > 0]))


def _coordinates(data: CoupledDataset, name: str) -> dict[int, Array]:
    found = {
        axis: finite_coordinates(data._labels(mode))
        for axis, mode in enumerate(feature_modes(data, name), 1)
        if mode in data.labels
    }
    return {axis: each for axis, each in found.items() if each is not None}


def thin_ordered_modes(
    data: CoupledDataset, layouts: Mapping[str, Layout]
) -> list[str]:
    """Return the modes whose loadings could not be fitted one index at a time."""
    found = {
        feature_modes(data, name)[axis - 1]
        for name, layout in layouts.items()
        for axis in layout["coordinates"].keys() & layout["thin"]
    }
    return sorted(found & data._sizes.keys())


def dense(data: CoupledDataset, name: str, axis: int | None) -> Array:
    """Return a block with the samples first, and NaN in its holes."""
    return samples_first(np.asarray(data._storage(name).with_nan(), float), axis)


def samples_first(X: Array, axis: int | None) -> Array:
    """Undo `in_its_order`."""
    return X[None] if axis is None else np.moveaxis(X, axis, 0)


def in_its_order(X: Array, layout: Layout) -> Array:
    """Give a block the axes that it has in the dataset."""
    return X[0] if layout["axis"] is None else np.moveaxis(X, 0, layout["axis"])


def holding(
    data: CoupledDataset, blocks: Blocks, layouts: Mapping[str, Layout]
) -> CoupledDataset:
    """Return a dataset with other values in some blocks, and the same weights."""
    storages = dict(data._storages)
    for name, X in blocks.items():
        X, given = in_its_order(X, layouts[name]), storages[name]
        storages[name] = storage_type(X).checked(name, X)
        if given.weights is not None:
            storages[name] = storages[name].weighted(given.cell_weights())
    return data._holding(storages)
