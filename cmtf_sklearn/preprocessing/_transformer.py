"""Apply a function to each entry of coupled blocks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._data.containers import give_back, read_input
from .._data.storage import Storage
from .._utils.nearest import check_known
from .._utils.support import Array, public
from ._base import BlockStep


@public
class BlockTransformer(BlockStep, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Apply a function to each entry, such as a logarithm.

    This is scikit-learn's `FunctionTransformer` for coupled data. The result has the
    input's kind of container, storage, labels, holes and weights.

    Parameters
    ----------
    func : callable
        It takes a NumPy vector of observed entries, and returns a number for each. A
        result that is infinite or NaN is an error; for a Dask block, that is raised
        when the block is computed. A sparse block of zeros needs a `func` that keeps
        zero.
    inverse_func : callable, optional
        The same for `inverse_transform`, which needs it.
    blocks : str or list of str, optional
        The blocks to change; by default, all.

    Attributes
    ----------
    blocks_ : list of str
        The blocks that are changed.
    sample_mode_ : str
        The sample mode of the training data.
    n_features_in_, feature_names_in_
        As in `BlockScaler`.

    See Also
    --------
    BlockScaler : Centre and scale the result.

    Examples
    --------
    >>> import numpy as np
    >>> from cmtf_sklearn import CoupledDataset
    >>> data = CoupledDataset({"titre": [[10.0], [np.nan]], "age": [[30.0], [40.0]]})
    >>> logged = BlockTransformer(np.log10, blocks="titre").fit_transform(data)
    >>> logged.blocks["titre"].ravel(), logged.blocks["age"].ravel()
    (array([ 1., nan]), array([30., 40.]))
    """

    def __init__(
        self,
        func: Callable[[Array], Any],
        inverse_func: Callable[[Array], Any] | None = None,
        *,
        blocks: str | Sequence[str] | None = None,
    ) -> None:
        self.func = func
        self.inverse_func = inverse_func
        self.blocks = blocks

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters, and note the blocks. Nothing is learned of the values.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset, DataFrame or array-like
            The training data.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        if not callable(self.func):
            raise TypeError(
                f"func must be a function, such as numpy.log1p; got {self.func!r}."
            )
        if not (self.inverse_func is None or callable(self.inverse_func)):
            raise TypeError(
                f"inverse_func must be a function or None; got {self.inverse_func!r}. "
                "To name blocks, pass blocks=[...]."
            )
        data = read_input(self, X)
        chosen = self._chosen(data)
        self._note_features(X, data)
        self.blocks_, self.sample_mode_ = chosen, data.sample_mode
        self._block_names = list(data.blocks)
        return self

    def transform(self, X: Any) -> Any:
        """Apply `func`.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset, DataFrame or array-like
            Blocks may be left out, and may have labels that `fit` did not see.

        Returns
        -------
        The same kind of container as `X`
        """
        return self._apply("func", X)

    def inverse_transform(self, X: Any) -> Any:
        """Apply `inverse_func`.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset, DataFrame or array-like
            Transformed data, or a model's reconstruction of it.

        Returns
        -------
        The same kind of container as `X`
        """
        if self.inverse_func is None:
            raise ValueError(
                "This BlockTransformer cannot undo its func without an inverse_func. "
                "Pass one, as in BlockTransformer(numpy.log1p, numpy.expm1)."
            )
        return self._apply("inverse_func", X)

    def _apply(self, parameter: str, X: Any) -> Any:
        check_is_fitted(self)
        data = read_input(self, X, self.sample_mode_)
        self._check_features(X, data)
        # A misspelt block would otherwise pass through as it is.
        check_known(data.blocks, self._block_names, "block")
        storages = data._storages
        for name in storages.keys() & self.blocks_:
            function = partial(_of_entries, getattr(self, parameter), parameter, name)
            _check_keeps_zero(storages[name], function, parameter)
            storages[name] = storages[name].transformed(function)
        return give_back(data._holding(storages), like=X)


def _of_entries(
    function: Callable[[Array], Any], parameter: str, name: str, values: Array
) -> Array:
    """Return a function of the values that are not NaN, or raise."""
    is_seen = ~np.isnan(values)
    result = np.full_like(values, np.nan)
    with np.errstate(all="ignore"):
        found = np.asarray(function(values[is_seen]))
        if found.shape != (is_seen.sum(),) or found.dtype.kind not in "biuf":
            raise ValueError(
                f"{parameter} must return a real number for each entry, but for "
                f"{is_seen.sum():,} entries of block {name!r} it returned an array of "
                f"shape {found.shape} and type {found.dtype}."
            )
        result[is_seen] = found
    if (is_lost := is_seen & ~np.isfinite(result)).any():
        raise ValueError(
            f"{parameter} turns the value {values[is_lost][0]:.6g} of block {name!r} "
            f"into {result[is_lost][0]}. Choose a function that takes such values, as "
            "numpy.log1p does zeros and numpy.arcsinh negative ones, make them NaN "
            "first, or leave the block out with blocks=[...]."
        )
    return result


def _check_keeps_zero(
    storage: Storage, function: Callable[[Array], Array], parameter: str
) -> None:
    if not storage.can_shift and (zero := function(np.zeros(1))[0]) != 0:
        raise ValueError(
            f"Block {storage.name!r} is sparse with absent='zero', but {parameter} "
            f"turns zero into {zero:.6g}, which would make it dense. Choose a function "
            "that keeps zero, such as numpy.log1p, or leave the block out with "
            "blocks=[...]."
        )
