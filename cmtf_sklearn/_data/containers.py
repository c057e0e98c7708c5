"""Take the user's kind of container as a dataset, and give the same kind back."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_array, validate_data

from .adapters import adapter_for, adapter_named
from .adapters.base import FIRST_MODE, ONLY_BLOCK, Adapter, Piece
from .dataset import CoupledDataset


class _OwnAdapter(Adapter):
    name = "dataset"


def adapter_of(X: Any) -> Adapter:
    """Return the adapter for anything that may be passed as X."""
    return _OwnAdapter() if isinstance(X, CoupledDataset) else adapter_for(X)


def as_dataset(X: Any, sample_mode: str | None = None) -> CoupledDataset:
    """Return any X as a dataset. `sample_mode` is the fitted one, if there is any."""
    if isinstance(X, CoupledDataset):
        return X
    return CoupledDataset(**adapter_for(X).read(X, sample_mode))


def as_samples(X: Any, sample_mode: str | None = None) -> tuple[CoupledDataset, bool]:
    """Return what a pipeline is given as a dataset, and whether that has its values.

    A table may hold text that a step encodes. The dataset then has only its samples.
    """
    adapter: Any = adapter_of(X)
    try:
        return as_dataset(X, sample_mode), True
    except TypeError:
        if not adapter.is_table:
            raise
    rows = adapter.unpack_any(ONLY_BLOCK, X, FIRST_MODE).axes[0]
    return CoupledDataset([Piece(np.zeros((len(rows), 1)), [rows, None])]), False


def read_input(
    estimator: Any, X: Any, sample_mode: str | None = None
) -> CoupledDataset:
    """Return X as a dataset, with scikit-learn's own errors for a plain array."""
    if adapter_of(X).is_plain(X):
        X = check_array(
            X,
            dtype=None,  # the dataset converts, and refuses text
            accept_sparse=True,
            ensure_all_finite=False,
            allow_nd=True,
            estimator=estimator,
        )
    return as_dataset(X, sample_mode)


def has_features(name: str) -> bool:
    """Tell whether scikit-learn counts and names a kind of container's features."""
    return name != _OwnAdapter.name and (
        name == "array" or adapter_named(name).is_table
    )


def check_features(estimator: Any, X: Any, reset: bool) -> None:
    """Note or check the number and the names of the features, as scikit-learn does."""
    X = adapter_of(X).without_index(X)
    validate_data(estimator, X, reset=reset, skip_check_array=True)


def give_back(data: CoupledDataset, like: Any) -> Any:
    """Return a dataset in the container that it was read from."""
    if isinstance(like, CoupledDataset):
        return data
    return adapter_for(like).write(data._contents, like)


def as_container(data: CoupledDataset, name: str) -> Any:
    """Return a dataset in a new container, by the name of its adapter."""
    return (
        data if name == _OwnAdapter.name else adapter_named(name).write(data._contents)
    )
