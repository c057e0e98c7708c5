"""Fill a dataset's missing cells from a model."""

from typing import Any

import numpy as np

from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._data.sparse import SparseBlock
from .._data.storage import is_dask, with_nan
from .._support import Array, comes_from


def fill(data: CoupledDataset, model: CoupledFactors) -> CoupledDataset:
    """Return a copy of the data in which no cell is missing."""
    return data._replace(
        blocks={name: _filled(data, model, name) for name in data.blocks}, _masks={}
    )


def _filled(data: CoupledDataset, model: CoupledFactors, name: str) -> Any:
    values = data.blocks[name]
    if isinstance(values, SparseBlock) and values.absent == "zero":
        return values
    if is_dask(values):
        return values.map_blocks(
            _fill_chunk, model, name, meta=np.empty(0, values.dtype)
        )
    alternative = "Use decomposition_.predict_entries for the cells you need."
    filled = with_nan(name, values, data._masks.get(name), alternative).copy()
    if (missing := np.isnan(filled)).any():
        np.copyto(filled, model.reconstruct(name), where=missing)
    return values.new_tensor(filled) if comes_from(values, "torch") else filled


def _fill_chunk(
    chunk: Array, model: CoupledFactors, name: str, block_info: Any = None
) -> Array:
    missing = np.nonzero(np.isnan(chunk))
    places = block_info[0]["array-location"]
    filled = np.array(chunk)
    filled[missing] = model.predict_entries(
        name, [index + start for index, (start, _) in zip(missing, places, strict=True)]
    )
    return filled
