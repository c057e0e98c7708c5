"""Between a dataset and the standardized blocks that the predictors work on."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from ..._data.dataset import CoupledDataset
from ..._utils.limits import dense_limit, format_shape
from ..features.layout import Blocks, Layout, dense, holding, samples_first

# A fit or a fill holds at most so many numbers for each cell.
_COPIES = 50


def check_size(data: CoupledDataset, rank: int) -> None:
    """Raise if the blocks are too large to be written out and worked on."""
    cells = {name: math.prod(each.shape) for name, each in data._storages.items()}
    # Each index of a mode also has its normal equations.
    numbers = _COPIES * sum(cells.values()) + rank**2 * sum(data._sizes.values())
    needed, memory = 8 * numbers, 4 * dense_limit()
    if needed > memory:
        name = max(cells, key=cells.__getitem__)
        shape = format_shape(data._storage(name).shape)
        raise ValueError(
            f"Block {name!r} would be a dense {shape} array, since CMTFImputer writes "
            f"every block out. It needs up to {needed / 1e9:,.1f} GB, and this machine "
            f"has {memory / 1e9:,.1f} GB. Fit it to some of the samples, and fill the "
            "others in parts. Or fit CMTF, and use its decomposition_.predict_entries."
        )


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


def for_the_model(
    data: CoupledDataset, blocks: Blocks, layouts: Mapping[str, Layout]
) -> CoupledDataset:
    """Return a dataset like another, with the values of standardized blocks."""
    raw = {
        name: np.where(np.isnan(X), np.nan, dense(data, name, layouts[name]["axis"]))
        for name, X in blocks.items()
        if layouts[name]["is_raw"]
    }
    return holding(data, blocks | raw, layouts)


def from_the_model(
    data: CoupledDataset, names: Collection[str], layouts: Mapping[str, Layout]
) -> Blocks:
    """Undo `for_the_model` for some blocks."""
    blocks = {name: dense(data, name, layouts[name]["axis"]) for name in names}
    return {
        n: X / layouts[n]["units"] if layouts[n]["is_raw"] else X
        for n, X in blocks.items()
    }
