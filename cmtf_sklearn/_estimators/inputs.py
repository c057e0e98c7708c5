"""Turn what a user passes as X into a dataset, by scikit-learn's conventions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils.validation import check_array, validate_data

from .._data.align import arrange
from .._data.dataset import CoupledDataset
from .._data.sparse import SparseBlock
from .._fitting.offsets import feature_modes
from .._output import as_dataset, container_kind
from .._support import comes_from


def read_input(estimator: Any, X: Any, *, reset: bool) -> CoupledDataset:
    """Return X as a dataset. With `reset`, note its features on the estimator."""
    kind = container_kind(X)
    values = X
    if kind == "array" and _is_plain(X):
        # For scikit-learn's own errors. The dataset converts, and refuses text.
        values = check_array(
            X,
            dtype=None,
            accept_sparse=True,
            ensure_all_finite=False,
            allow_nd=True,
            estimator=estimator,
        )
    data = as_dataset(values, None if reset else estimator.sample_mode_)
    if reset:
        estimator._container = kind
        vars(estimator).pop("feature_names_in_", None)
        estimator.n_features_in_ = data.shape[1]
    if {kind, estimator._container} <= {"array", "frame"}:
        validate_data(estimator, X, reset=reset, skip_check_array=True)
    return data


def _is_plain(X: Any) -> bool:
    """Tell whether scikit-learn can convert X without losing anything."""
    if scipy.sparse.issparse(X):
        return X.ndim < 3
    if isinstance(X, list | tuple):
        return not any(hasattr(item, "shape") for item in X[:1])
    special = isinstance(X, np.ma.MaskedArray | SparseBlock | Mapping)
    return not (special or comes_from(X, "torch") or comes_from(X, "dask"))


def in_working_order(
    data: CoupledDataset, offsets: Mapping[str, str]
) -> CoupledDataset:
    """Return the data with each block's axes in the order that suits a fit.

    That is as they lie in memory, to spare a copy. But an offset that varies along
    several axes needs them last.
    """
    wanted = {}
    for name, modes in data.modes.items():
        values, order = data.blocks[name], list(range(len(modes)))
        if isinstance(values, np.ndarray) and not values.flags.c_contiguous:
            order = np.argsort(np.negative(values.strides), kind="stable").tolist()
        wanted[name] = [modes[axis] for axis in order]
        features = feature_modes(name, data.modes, data.sample_mode)
        if offsets.get(name) == "features" and len(features) > 1:
            wanted[name].sort(key=features.__contains__)
    return arrange(data, wanted)
