"""exp and log1p for any backend. They are most of the cost of a loss with a link."""

from types import ModuleType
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


def kernels_for(values: Any) -> ModuleType | None:
    """Return the compiled loops if they suit an array, and can be had."""
    is_large = isinstance(values, np.ndarray) and values.size >= FEWEST_ENTRIES
    is_suited = is_large and values.dtype == np.float64
    return compiled_module("links_numba") if is_suited else None


def _compiled(name: str, values: Any) -> Any:
    if (kernels := kernels_for(values)) is None:
        return None
    out = np.empty(values.shape)
    getattr(kernels, name)(values.ravel(), out.reshape(-1))
    return out
