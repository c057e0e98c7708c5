"""Between a dataset and dense, standardized blocks that have the samples first."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import TypeAlias, TypedDict

import numpy as np

from ..._data.dataset import CoupledDataset
from ..._data.labels.labels import finite_coordinates
from ..._data.storage import Storage, storage_type
from ..._utils.limits import check_dense_size
from ..._utils.support import Array
from . import spreads
from .constants import Constants, find_constants

Blocks: TypeAlias = dict[str, Array]
# Kriging cannot weigh entries, so it leaves out those under this share of the median.
_FAINT = 0.01
_ALTERNATIVE = (
    "CMTFImputer writes every block out. Fit CMTF instead, and use its "
    "decomposition_.predict_entries for the cells you need."
)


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
    #: An entry of less weight than this counts as a hole.
    least_weight: float


def fit_layouts(
    data: CoupledDataset, raw: Collection[str], tied: Collection[str]
) -> dict[str, Layout]:
    """Return each block's. The indices of a `tied` or shared mode have one unit."""
    uses, layouts = Counter(m for own in data.modes.values() for m in own), {}
    for name, modes in data.modes.items():
        axis = (
            modes.index(data.sample_mode)
            if modes.count(data.sample_mode) == 1
            else None
        )
        X = dense(data, name, axis)
        names = dict(
            enumerate((m for m in data._axes[name] if m != data.sample_mode), 1)
        )
        thin = list(range(1, X.ndim)) if axis is None else spreads.thin_axes(X)
        names = {} if axis is None else names
        free = [
            n
            for n, m in names.items()
            if uses[m] == 1 and m not in tied and n not in thin
        ]
        places = {n: _coordinates(data, mode) for n, mode in names.items()}
        coordinates = {n: each for n, each in places.items() if each is not None}
        full = [n for n in names if n not in thin]
        unrelated = [n for n in free if n not in coordinates]
        storage, constants = data._storage(name), None
        if axis is not None:
            constants = find_constants(X, full, unrelated, storage.is_single)
        layouts[name] = Layout(
            axis=axis,
            units=spreads.units(X, free, thin),
            is_raw=name in raw,
            coordinates=coordinates,
            thin=thin,
            constants=constants,
            least_weight=_least_weight(storage),
        )
    return layouts


def _least_weight(storage: Storage) -> float:
    if storage.weights is None:
        return 0.0
    weights = storage.cell_weights()
    return _FAINT * float(np.median(weights[weights > 0]))


def _coordinates(data: CoupledDataset, mode: str) -> Array | None:
    return finite_coordinates(data._labels(mode)) if mode in data.labels else None


def thin_ordered_modes(
    data: CoupledDataset, layouts: Mapping[str, Layout]
) -> list[str]:
    """Return the modes whose loadings could not be fitted one index at a time."""
    found = {
        [m for m in data._axes[name] if m != data.sample_mode][axis - 1]
        for name, layout in layouts.items()
        for axis in layout["coordinates"].keys() & layout["thin"]
    }
    return sorted(found & data._sizes.keys())


def standardized(data: CoupledDataset, layouts: Mapping[str, Layout]) -> Blocks:
    """Return a dataset's blocks, with NaN where missing or of no use for the others."""
    blocks = {}
    for name in data.blocks:
        layout = layouts[name]
        X = dense(data, name, layout["axis"]) / layout["units"]
        if (constants := layout["constants"]) is not None:
            is_constant = ~np.isnan(constants["values"])
            if not is_constant.all():  # or the model would have nothing to fit
                X[:, is_constant] = np.nan
        if (storage := data._storage(name)).weights is not None:
            is_faint = storage.cell_weights() < layout["least_weight"]
            is_faint = np.broadcast_to(is_faint, storage.shape)
            X[samples_first(is_faint, layout["axis"])] = np.nan
        blocks[name] = X
    return blocks


def dense(data: CoupledDataset, name: str, axis: int | None) -> Array:
    """Return a block with the samples first, and NaN in its holes."""
    storage = data._storage(name)
    check_dense_size(f"Block {name!r}", storage.shape, _ALTERNATIVE, copies=8)
    return samples_first(np.asarray(storage.with_nan(_ALTERNATIVE), float), axis)


def samples_first(X: Array, axis: int | None) -> Array:
    """Undo `in_its_order`."""
    return X[None] if axis is None else np.moveaxis(X, axis, 0)


def in_its_order(X: Array, layout: Layout) -> Array:
    """Give a block the axes that it has in the dataset."""
    return X[0] if layout["axis"] is None else np.moveaxis(X, 0, layout["axis"])


def for_the_model(
    data: CoupledDataset, blocks: Blocks, layouts: Mapping[str, Layout]
) -> CoupledDataset:
    """Return a dataset like another, with the values of standardized blocks."""
    storages = {}
    for name, X in blocks.items():
        layout, given = layouts[name], data._storage(name)
        X = in_its_order(X, layout)
        if layout["is_raw"]:
            X = np.where(np.isnan(X), np.nan, np.asarray(given.with_nan()))
        storages[name] = storage_type(X).checked(name, X)
        if given.weights is not None:
            storages[name] = storages[name].weighted(given.cell_weights())
    return data._holding(storages)


def from_the_model(
    data: CoupledDataset, names: Collection[str], layouts: Mapping[str, Layout]
) -> Blocks:
    """Undo `for_the_model` for some blocks."""
    blocks = {name: dense(data, name, layouts[name]["axis"]) for name in names}
    return {
        n: X / layouts[n]["units"] if layouts[n]["is_raw"] else X
        for n, X in blocks.items()
    }
