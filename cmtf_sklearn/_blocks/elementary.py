"""exp and log1p for any backend. They are most of the cost of a loss with a link."""

from typing import Any

import numpy as np
import tensorly as tl

from .compiling import FEWEST_ENTRIES, compiled_module


def exp(values: Any) -> Any:
    """Return exp(values)."""
    found = _compiled("exp", values)
    return tl.exp(values) if found is None else found


def log1p(values: Any) -> Any:
    """Return log(1 + values), which TensorLy lacks."""
    if (found := _compiled("log1p", values)) is not None:
        return found
    return values.log1p() if hasattr(values, "log1p") else np.log1p(values)


def _compiled(name: str, values: Any) -> Any:
    """Return a compiled function of many float64 values, or else None."""
    is_large = isinstance(values, np.ndarray) and values.size >= FEWEST_ENTRIES
    if not (is_large and values.dtype == np.float64):
        return None
    if (module := compiled_module("elementary_numba")) is None:
        return None
    out = np.empty(values.shape)
    getattr(module, name)(values.ravel(), out.reshape(-1))
    return out
