"""Centre and scale coupled blocks."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_array, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from ._data.align import align, restore
from ._data.dataset import CoupledDataset
from ._data.limits import check_dense_size
from ._data.moments import power_sums, standardize, unstandardize
from ._data.sparse import SparseBlock
from ._output import as_container, as_dataset, container_kind
from ._support import Array

__all__ = ["BlockScaler"]


class BlockScaler(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Centre blocks across samples and give each the same sum of squares.

    Without this, the block with the largest numbers decides a coupled fit.
    Missing entries are ignored and stay missing. The result has the input's
    kind of container, storage and labels.

    Parameters
    ----------
    center : bool, default=True
        Subtract from each cell its mean over the samples. Only a block that has
        the sample mode exactly once is centred.
    scale : bool, default=True
        Divide each block so that the sum of squares of its observed training
        entries equals the number of training samples.
    within : str or list of str, optional
        Modes whose indices are in different units. In a block that has such a
        mode, its slices are first brought to the same mean square.
    blocks : str or list of str, optional
        The blocks to change; by default, all. Leave out counts and 0/1 blocks
        that a Poisson or Bernoulli loss is to fit.

    Attributes
    ----------
    mean_ : dict of str to ndarray
        For each centred block, what is subtracted; it broadcasts against the
        block. A cell that no training sample has gets the block's mean.
    scale_ : dict of str to ndarray
        For each changed block, what it is then divided by.
    n_features_in_ : int
        Only if `X` was one array or DataFrame.
    feature_names_in_ : ndarray of str
        Only if `X` was a DataFrame whose column names are strings.

    Examples
    --------
    >>> from cmtf_sklearn import CoupledDataset
    >>> data = CoupledDataset({"mass": [[60.0], [80.0]], "iron": [[0.3], [0.1]]})
    >>> scaled = BlockScaler().fit_transform(data)
    >>> scaled.blocks["mass"].ravel(), scaled.blocks["iron"].ravel()
    (array([-1.,  1.]), array([ 1., -1.]))
    """

    def __init__(
        self,
        *,
        center: bool = True,
        scale: bool = True,
        within: str | Sequence[str] | None = None,
        blocks: str | Sequence[str] | None = None,
    ) -> None:
        self.center = center
        self.scale = scale
        self.within = within
        self.blocks = blocks

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the means and scales.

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
        check_scalar(self.center, "center", (bool, np.bool_))
        check_scalar(self.scale, "scale", (bool, np.bool_))
        data = as_dataset(self._check_plain(X))
        chosen = _names("blocks", self.blocks, data.blocks)
        names = list(data.blocks) if self.blocks is None else chosen
        within = self._check_within(data, names)

        means, scales = {}, {}
        for name in names:
            if self.center and data.modes[name].count(data.sample_mode) == 1:
                means[name] = _mean(data, name)
            if self.scale:
                scales[name] = _scale(data, name, means.get(name), within)
            else:
                scales[name] = np.ones([1] * len(data.modes[name]))

        for stale in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(stale, None)
        if container_kind(X) == "frame" or _is_plain(X):
            columns = X if hasattr(X, "shape") else data.blocks["block0"]
            validate_data(self, columns, skip_check_array=True)
        self.mean_, self.scale_ = means, scales
        self._layout: dict[str, Any] = {
            "modes": dict(data.modes),
            "sizes": data._sizes,
            "labels": {m: v for m, v in data.labels.items() if m != data.sample_mode},
            "sample_mode": data.sample_mode,
        }
        return self

    def transform(self, X: Any) -> Any:
        """Centre and scale data with what was learned in `fit`.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset, DataFrame or array-like
            Features are matched by label, if there are labels. Blocks may be
            left out.

        Returns
        -------
        The same kind of container as `X`
        """
        return self._apply(standardize, X)

    def inverse_transform(self, X: Any) -> Any:
        """Bring data back to the original units.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset, DataFrame or array-like
            Scaled data, or a model's reconstruction of it.

        Returns
        -------
        The same kind of container as `X`
        """
        return self._apply(unstandardize, X)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Return the names of the input's columns, which scaling keeps.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the columns.

        Returns
        -------
        ndarray of str, or None
            Coupled blocks have no columns: `input_features` is passed on.
        """
        check_is_fitted(self)
        if not hasattr(self, "n_features_in_"):
            return input_features
        return OneToOneFeatureMixin.get_feature_names_out(self, input_features)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Accept a Pipeline's choice of output, which applies to later steps.

        Blocks do not fit in one table, so this step always returns the kind of
        container that it was given.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            Has no effect on this step.

        Returns
        -------
        self
        """
        return self

    def _apply(self, function: Callable[..., Any], X: Any) -> Any:
        check_is_fitted(self)
        checked = self._check_plain(X)
        if _is_plain(X) and hasattr(self, "n_features_in_"):
            validate_data(self, checked, reset=False, skip_check_array=True)
        given = as_dataset(checked, self._layout["sample_mode"])
        data = align(given, fitted_by=type(self).__name__, **self._layout)
        blocks = dict(data.blocks)
        for name in blocks.keys() & self.scale_.keys():
            if name in self.mean_:
                _check_centrable(name, blocks[name])
            blocks[name] = function(
                blocks[name], self.mean_.get(name), self.scale_[name]
            )
        result = restore(data._replace(blocks=blocks), given)
        return as_container(result, container_kind(X), like=X)

    def _check_plain(self, X: Any) -> Any:
        """Check a bare array as scikit-learn does, with its familiar messages."""
        if not _is_plain(X):
            return X
        return check_array(
            X,
            accept_sparse=["csr", "csc", "coo"],
            allow_nd=True,
            ensure_all_finite="allow-nan",
            estimator=self,
        )

    def _check_within(self, data: CoupledDataset, names: Sequence[str]) -> list[str]:
        within = _names("within", self.within, data._sizes)
        if within and not self.scale:
            raise ValueError("within chooses how to scale, so it needs scale=True.")
        if data.sample_mode in within:
            raise ValueError(
                f"within names the sample mode {data.sample_mode!r}, but new samples "
                "would have no learned scale. Name a mode of features."
            )
        for name in names:
            if len(found := [m for m in data.modes[name] if m in within]) > 1:
                raise ValueError(
                    f"within names the axes {found} of block {name!r}, but scaling one "
                    "undoes the other. Name one, or use a second BlockScaler."
                )
        return within

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        tags.input_tags.sparse = not self.center
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _is_plain(X: Any) -> bool:
    """Tell whether the input is an array without a mask, a device or labels."""
    if isinstance(X, list | tuple):
        return not any(hasattr(item, "shape") for item in X)
    is_array = isinstance(X, np.ndarray) and not np.ma.isMaskedArray(X)
    return is_array or scipy.sparse.issparse(X)


def _names(parameter: str, given: Any, known: Collection[str]) -> list[str]:
    """Return a parameter that is None, a name or several as a list of names."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple | set):
        raise TypeError(
            f"{parameter} must be a name or a list of names, got {given!r}."
        )
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"{parameter} names {unknown[0]!r}, which is not in {list(known)}."
        )
    return [name for name in known if name in names]


def _check_centrable(name: str, values: Any) -> None:
    if isinstance(values, SparseBlock) and values.absent == "zero":
        raise ValueError(
            f"Block {name!r} is sparse with absent='zero', and centring would make it "
            "dense. Use center=False, or leave it out with blocks=[...]."
        )


def _mean(data: CoupledDataset, name: str) -> Array:
    values = data.blocks[name]
    _check_centrable(name, values)
    keep = [axis for axis, m in enumerate(data.modes[name]) if m != data.sample_mode]
    check_dense_size(
        f"The mean of block {name!r}",
        [values.shape[axis] for axis in keep],
        "Use center=False, or leave the block out with blocks=[...].",
    )
    counts, sums = power_sums(name, values, data._masks.get(name), keep=keep, power=1)
    _check_observed(name, counts)
    overall = np.full_like(sums, sums.sum() / counts.sum())
    return np.divide(sums, counts, out=overall, where=counts > 0)


def _scale(
    data: CoupledDataset, name: str, mean: Array | None, within: Collection[str]
) -> Array:
    values = data.blocks[name]
    keep = [axis for axis, mode in enumerate(data.modes[name]) if mode in within]
    counts, squares = power_sums(
        name, values, data._masks.get(name), keep=keep, power=2, offset=mean
    )
    _check_observed(name, counts)
    spread = np.sqrt(squares / np.maximum(counts, 1))
    varies = spread > _rounding_error(mean, keep, len(data), values.dtype.itemsize == 4)
    if not varies.any():
        return np.ones_like(spread)
    # A slice without spread gives no scale for new data; it borrows the largest.
    spread[~varies] = spread[varies].max()
    return spread * math.sqrt(counts[varies].sum() / len(data))


def _rounding_error(
    mean: Array | None, keep: Collection[int], n_samples: int, single: bool
) -> Any:
    """Return the spread that centring can leave in data that is constant."""
    if mean is None:
        return 0.0
    relative = n_samples * np.finfo(float).eps + single * np.finfo(np.float32).eps
    axes = tuple(axis for axis in range(mean.ndim) if axis not in keep)
    return relative * np.sqrt(np.mean(mean**2, axes, keepdims=True))


def _check_observed(name: str, counts: Array) -> None:
    if not counts.any():
        raise ValueError(
            f"Block {name!r} has no observed entry to learn a scale from. Leave it out."
        )
