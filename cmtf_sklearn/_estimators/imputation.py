"""Fill a dataset's missing cells from a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._data.sparse import SparseBlock
from .._data.storage import is_dask, with_nan
from .._support import Array, comes_from


def fill(data: CoupledDataset, models: Mapping[str, CoupledFactors]) -> CoupledDataset:
    """Return a copy of the data in which no cell is missing, and none has a weight."""
    blocks = {name: _filled(data, models[name], name) for name in data.blocks}
    return data._replace(blocks=blocks, _masks={}, _weights={})


def _filled(data: CoupledDataset, model: CoupledFactors, name: str) -> Any:
    values, weights = data.blocks[name], data._weights.get(name)
    if isinstance(values, SparseBlock) and values.absent == "zero":
        return (
            values if weights is None else _filled_sparse(values, weights, model, name)
        )
    if is_dask(values):
        return values.map_blocks(
            _fill_chunk, model, name, meta=np.empty(0, values.dtype)
        )
    alternative = "Use decomposition_.predict_entries for the cells you need."
    filled = with_nan(name, values, data._masks.get(name), alternative).copy()
    if (missing := np.isnan(filled)).any():
        np.copyto(filled, model.reconstruct(name), where=missing)
    return values.new_tensor(filled) if comes_from(values, "torch") else filled


def _filled_sparse(
    block: SparseBlock, weights: Any, model: CoupledFactors, name: str
) -> Any:
    """Fill a block of zeros where its weights are zero."""
    if isinstance(weights, SparseBlock):
        missing, values = weights.values == 0, block.values.copy()
        values[missing] = model.predict_entries(
            name, [i[missing] for i in block.coords]
        )
        return block._replace(values=values)
    if weights.all():
        return block
    return np.where(weights > 0, block.to_dense(), model.reconstruct(name))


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
