"""Keep pickles opening that name a private module where an earlier release had it.

The graph of a dataset on Dask names the functions that make its chunks.
"""

import importlib
import sys

_MOVED = {
    "_adapters.dask": "_data.adapters.dask",
    "_storage.lazy": "_data.storage.lazy",
    "_storage.lazy_sparse_block": "_data.storage.lazy_sparse_block",
    "_tables.lazy": "_data.tables.lazy",
}


def register_old_paths() -> None:
    """Let each old path import the module that took its place."""
    for old, new in _MOVED.items():
        module = importlib.import_module(f"{__package__}.{new}")
        sys.modules[f"{__package__}.{old}"] = module
        # Python imports a module's parent first, which must therefore exist too.
        parent = old.partition(".")[0]
        sys.modules[f"{__package__}.{parent}"] = sys.modules[module.__package__ or ""]
