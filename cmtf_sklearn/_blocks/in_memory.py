"""Put an array or tensor into TensorLy's current backend, as a dense block."""

from typing import Any

import numpy as np
import tensorly as tl

from .._data.storage import to_numpy
from .._support import Array, comes_from
from .complete import CompleteBlock
from .dense import DenseBlock


def dense_block(values: Any, mask: Array | None = None) -> DenseBlock:
    """Wrap values, copying them only to fill missing cells or to put them in order."""
    backend = tl.get_backend()
    if backend not in ("numpy", "pytorch"):
        raise ValueError(
            f"TensorLy's backend is {backend!r}, but only 'numpy' and 'pytorch' are "
            "supported. Call tensorly.set_backend with one of those."
        )
    if backend == "pytorch":
        tensor = (
            values
            if comes_from(values, "torch")
            else tl.tensor(np.ascontiguousarray(values))
        )
        if mask is None:
            return CompleteBlock(tensor.contiguous())
        observed = tl.tensor(np.ascontiguousarray(mask), device=tensor.device)
        return DenseBlock(tl.where(observed, tensor, 0).contiguous(), observed)
    array = to_numpy(values)
    if mask is None:
        return CompleteBlock(np.ascontiguousarray(array))
    mask = np.ascontiguousarray(mask)
    return DenseBlock(np.ascontiguousarray(np.where(mask, array, 0)), mask)
