"""Put an array or tensor into TensorLy's current backend, as a dense block."""

from typing import Any

import numpy as np
import tensorly as tl

from .._utils.support import Array
from .dense import DenseBlock
from .losses import SQUARED, Loss
from .patterned import PatternedBlock
from .patterns import pattern_of


def dense_block(
    values: Any,
    mask: Array | None = None,
    weights: Any = None,
    shift_axes: int = 0,
    loss: Loss = SQUARED,
) -> DenseBlock:
    """Wrap an array, or a C-ordered tensor of the backend. Only holes cost a copy."""
    backend = tl.get_backend()
    if backend not in ("numpy", "pytorch"):
        raise ValueError(
            f"TensorLy's backend is {backend!r}, but only 'numpy' and 'pytorch' are "
            "supported. Call tensorly.set_backend with one of those."
        )
    tensor = values
    if isinstance(values, np.ndarray):
        # An array that Dask has sent may be unaligned. Every product would copy it.
        tensor = np.require(values, requirements=["C", "ALIGNED", "ENSUREARRAY"])
        tensor = tl.tensor(tensor) if backend == "pytorch" else tensor
    mask = None if mask is None else np.ascontiguousarray(mask)
    pattern = pattern_of(mask) if weights is None else None
    if weights is not None:
        weights = np.broadcast_to(weights, tensor.shape) * (mask is None or mask)
        weights = tl.tensor(np.ascontiguousarray(weights), **tl.context(tensor))
    if mask is not None:
        mask = tl.tensor(mask, device=tensor.device) if backend == "pytorch" else mask
        tensor = tl.where(mask, tensor, 0)
    if pattern:
        return PatternedBlock(tensor, mask, pattern, shift_axes, loss == SQUARED)
    return DenseBlock(tensor, mask, weights, shift_axes)
