"""Centre and scale coupled blocks."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from sklearn.utils import check_scalar
from sklearn.utils.validation import check_is_fitted

from .._data.align import align, restore
from .._data.containers import adapter_of, give_back, read_input
from .._data.dataset import CoupledDataset
from .._data.labelled import Labelled
from .._utils.support import public
from ._base import BlockStep, checked_names
from ._moments import block_mean, block_scale, check_centrable

_FOR_NEW_LABELS = (
    " To add new labels with a model's extend, leave this step out, and give the model "
    "offsets='features' and block_weights instead."
)


@public
class BlockScaler(BlockStep, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Centre blocks across samples and give each the same sum of squares.

    Without this, the block with the largest numbers decides a coupled fit.
    Missing entries are ignored and stay missing. The result has the input's
    kind of container, storage and labels. A single table comes back with its
    columns in the order that `fit` saw, as later steps of a pipeline expect.

    Parameters
    ----------
    center : bool, default=True
        Subtract from each cell its mean over the samples. The mean of a cell that
        most samples lack, such as a lab value on one day, leans on that of its lab. A
        block that lacks or repeats the sample mode is centred only along `within`.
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
        block.
    scale_ : dict of str to ndarray
        For each changed block, what it is then divided by.
    n_features_in_ : int
        Only if `X` was one array or DataFrame.
    feature_names_in_ : ndarray of str
        Only if `X` was a DataFrame whose column names are strings.

    See Also
    --------
    BlockTransformer : Take logs first.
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
        names = self._chosen(data)
        within = self._check_within(given, names)

        means, scales = {}, {}
        for name in names:
            if self.center and (mean := block_mean(data, name, within)) is not None:
                means[name] = mean
            if self.scale:
                scales[name] = block_scale(data, name, means.get(name), within)
            else:
                scales[name] = np.ones([1] * len(data.modes[name]))

        self._note_features(X, data)
        self.mean_, self.scale_ = means, scales
        features, labels = Labelled(), data._labelling
        features._set_labelling({m: labels[m] for m in labels if m != data.sample_mode})
        self._layout: dict[str, Any] = {
            "modes": dict(data.modes),
            "sizes": data._sizes,
            "sample_mode": data.sample_mode,
            "padded": data._padded_modes,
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

    def _apply(self, function: Callable[..., Any], X: Any) -> Any:
        check_is_fitted(self)
        adapter, layout, features = adapter_of(X), self._layout, Labelled()
        given = read_input(self, X, layout["sample_mode"])
        self._check_features(X, given)
        features.__setstate__(layout)
        data = align(
            given,
            modes=layout["modes"],
            sizes=layout["sizes"],
            labels=features._labelling,
            sample_mode=layout["sample_mode"],
            fitted_by=type(self).__name__,
            padded=layout.get("padded", ()),  # since format 10
            advice=_FOR_NEW_LABELS,
        )
        storages = data._storages
        for name in storages.keys() & self.scale_.keys():
            arrays = [self.scale_[name]]
            if name in self.mean_:
                check_centrable(storages[name])
                arrays.append(self.mean_[name])
            storages[name] = storages[name].map(function, *arrays)
        # A table's columns must be in the order of `get_feature_names_out`.
        result = restore(data._holding(storages), given, fitted_order=adapter.is_table)
        return give_back(result, like=X)

    def _check_within(self, data: CoupledDataset, names: Sequence[str]) -> list[str]:
        within = checked_names("within", self.within, data._sizes)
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
        tags.input_tags.sparse = not self.center
        return tags


def _standardize(values: Any, scale: Any, mean: Any = None) -> Any:
    return (values if mean is None else values - mean) / scale


def _unstandardize(values: Any, scale: Any, mean: Any = None) -> Any:
    return values * scale if mean is None else values * scale + mean
