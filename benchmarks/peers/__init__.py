"""The baselines and the other packages that the benchmarks compare with."""

import importlib
from types import ModuleType

from benchmarks.data.real import Unavailable


def peer(module: str) -> ModuleType:
    """Import a package that may not be installed."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise Unavailable(f"{module.partition('.')[0]} is not installed") from None
