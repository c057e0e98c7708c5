"""Each way to hold a block, made from an array with NaN in its holes."""

import numpy as np
import pytest

from cmtf_sklearn import SparseBlock


def _sparse(values, absent):
    absent = "missing" if np.isnan(values).any() else absent  # zeros allow no holes
    cells = np.nonzero(~np.isnan(values) if absent == "missing" else values != 0)
    return SparseBlock(cells, values[cells], values.shape, absent=absent)


def _dask(values):
    chunks = [
        -(-size // 2) if size == max(values.shape) else -1 for size in values.shape
    ]
    return pytest.importorskip("dask.array").from_array(values, tuple(chunks))


def _sparse_dask(values):
    from scipy.sparse import csr_matrix

    if values.ndim > 2:  # SciPy has only matrices
        return values
    return _dask(values).map_blocks(csr_matrix, meta=csr_matrix((0, 0)))


STORAGES = {
    "array": lambda values: values,
    "float32": lambda values: values.astype(np.float32),
    "sparse": lambda values: _sparse(values, "missing"),
    "sparse zeros": lambda values: _sparse(values, "zero"),
    "dask": _dask,
    "sparse dask": _sparse_dask,
    "torch": lambda values: pytest.importorskip("torch").tensor(values),
}


def as_array(block):
    """Return any stored block as a NumPy array."""
    block = block.compute() if hasattr(block, "compute") else block
    for method in "to_dense", "toarray":
        if hasattr(block, method):
            return np.asarray(getattr(block, method)())
    return np.asarray(block)
