"""Centre and scale coupled blocks."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_scalar
from sklearn.utils.validation import check_is_fitted

from ._data.align import align, restore
from ._data.containers import adapter_of, check_features, give_back, read_input
from ._data.dataset import CoupledDataset
from ._data.labelled import Labelled
from ._data.storage import Storage
from ._utils.limits import check_dense_size
from ._utils.nearest import suggestion
from ._utils.spread import Spread
from ._utils.support import Array

__all__ = ["BlockScaler"]


class BlockScaler(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Centre blocks across samples and give each the same sum of squares.

    Without this, the block with the largest numbers decides a coupled fit.
    Missing entries are ignored and stay missing. The result has the input's
    kind of container, storage and labels. A single table comes back with its
    columns in the order that `fit` saw, as later steps of a pipeline expect.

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
        mode, its slices are first brought to the same mean square. A slice that never
        varied gets the largest scale, so that a new value in it cannot take over.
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

    See Also
    --------
    cmtf_sklearn.CMTF : Its `offsets` and `block_weights` do much the same.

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
        given = read_input(self, X)
        data = given._flat
        chosen = _names("blocks", self.blocks, data.blocks)
        names = list(data.blocks) if self.blocks is None else chosen
        within = self._check_within(given, names)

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
        if (adapter := adapter_of(X)).is_table or adapter.is_plain(X):
            check_features(
                self, X if hasattr(X, "shape") else data.blocks["block0"], True
            )
        self.mean_, self.scale_ = means, scales
        features, labels = Labelled(), data._labelling
        features._set_labelling({m: labels[m] for m in labels if m != data.sample_mode})
        self._layout: dict[str, Any] = {
            "modes": dict(data.modes),
            "sizes": data._sizes,
            "sample_mode": data.sample_mode,
            **features.__getstate__(),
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
        return self._apply(_standardize, X)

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
        return self._apply(_unstandardize, X)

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
        adapter, layout, features = adapter_of(X), self._layout, Labelled()
        given = read_input(self, X, layout["sample_mode"])
        if adapter.is_plain(X) and hasattr(self, "n_features_in_"):
            check_features(
                self, X if hasattr(X, "shape") else given.blocks["block0"], False
            )
        features.__setstate__(layout)
        data = align(
            given,
            modes=layout["modes"],
            sizes=layout["sizes"],
            labels=features._labelling,
            sample_mode=layout["sample_mode"],
            fitted_by=type(self).__name__,
        )
        storages = data._storages
        for name in storages.keys() & self.scale_.keys():
            arrays = [self.scale_[name]]
            if name in self.mean_:
                _check_centrable(storages[name])
                arrays.append(self.mean_[name])
            storages[name] = storages[name].map(function, *arrays)
        # A table's columns must be in the order of `get_feature_names_out`.
        result = restore(data._holding(storages), given, fitted_order=adapter.is_table)
        return give_back(result, like=X)

    def _check_within(self, data: CoupledDataset, names: Sequence[str]) -> list[str]:
        within = _names("within", self.within, data._sizes)
        if within and not self.scale:
            raise ValueError("within chooses how to scale, so it needs scale=True.")
        if mapped := set(within) & data._mapped_modes:
            raise ValueError(
                f"within names the mapped mode {min(mapped)!r}, but scaling its "
                "indices apart would make the map untrue. Name another mode."
            )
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


def _standardize(values: Any, scale: Any, mean: Any = None) -> Any:
    return (values if mean is None else values - mean) / scale


def _unstandardize(values: Any, scale: Any, mean: Any = None) -> Any:
    return values * scale if mean is None else values * scale + mean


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
            + suggestion(unknown[0], known)
        )
    return [name for name in known if name in names]


def _check_centrable(storage: Storage) -> None:
    if not storage.can_shift:
        raise ValueError(
            f"Block {storage.name!r} is sparse with absent='zero', and centring would "
            "make it dense. Use center=False, or leave it out with blocks=[...]."
        )


def _mean(data: CoupledDataset, name: str) -> Array:
    values = data._storage(name)
    _check_centrable(values)
    keep = [axis for axis, m in enumerate(data.modes[name]) if m != data.sample_mode]
    check_dense_size(
        f"The mean of block {name!r}",
        [values.shape[axis] for axis in keep],
        "Use center=False, or leave the block out with blocks=[...].",
    )
    counts, sums = values.moments(keep, 1)
    _check_observed(name, counts)
    mean = np.full_like(sums, sums.sum() / counts.sum())
    np.divide(sums, counts, out=mean, where=counts > 0)
    # A second pass makes a constant's mean exact, or its rounding would be all signal.
    return mean + values.moments(keep, 1, mean)[1] / np.maximum(counts, 1)


def _scale(
    data: CoupledDataset, name: str, mean: Array | None, within: Collection[str]
) -> Array:
    values = data._storage(name)
    keep = [axis for axis, mode in enumerate(data.modes[name]) if mode in within]
    counts, squares = values.moments(keep, 2, mean)
    _check_observed(name, counts)
    sizes = squares
    if mean is not None:
        others = tuple(axis for axis in range(mean.ndim) if axis not in keep)
        sizes = counts * np.mean(mean**2, others, keepdims=True)
    # The mean is exact, so little rounding is left: that of its sum, and of the type.
    rounding = len(data) * np.finfo(float).eps
    if values.is_single:
        rounding += float(np.finfo(np.float32).eps)
    spread = Spread(counts=counts, squares=squares, sizes=sizes, rounding=rounding)
    varies, deviations = spread.varies, spread.deviations
    if not varies.any():
        return np.ones_like(deviations)
    # A slice without spread gives no scale for new data; it borrows the largest.
    deviations[~varies] = deviations[varies].max()
    return deviations * math.sqrt(counts[varies].sum() / len(data))


def _check_observed(name: str, counts: Array) -> None:
    if not counts.any():
        raise ValueError(
            f"Block {name!r} has no observed entry to learn a scale from. Leave it out."
        )
