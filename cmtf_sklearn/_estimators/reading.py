"""How every estimator reads X, and brings new data into the fitted layout."""

import copy
from collections.abc import Sequence
from typing import Any, Self

from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data.align import align
from .._data.containers import adapter_of, check_features, has_features, read_input
from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._data.maps import check_maps
from .covariate_checks import warn_of_unknown_covariates
from .inputs import check_size


class CoupledEstimator(BaseEstimator):
    """An estimator that takes any container, and has a factorization of it."""

    sample_mode_: str
    _container: str
    #: The modes along which it was given runs. One from before format 9 has none.
    _padded_modes: Sequence[str] = ()

    @property
    def _model(self) -> CoupledFactors:
        """The fitted factorization, whose layout new data must have."""
        raise NotImplementedError

    def _fit_or_keep(self, X: Any, *targets: Any) -> Self:
        """Run `_fit` on a copy, so that a fit that fails changes nothing."""
        draft: Any = copy.copy(self)
        draft._fit(draft._read(X, reset=True), *targets)
        self.__dict__ = draft.__dict__
        return self

    def _read(self, X: Any, reset: bool) -> CoupledDataset:
        """Return X as a dataset. With `reset`, note its container and its features."""
        adapter = adapter_of(X)
        data = read_input(self, X, None if reset else self.sample_mode_)
        if reset:
            self._container, self.n_features_in_ = adapter.name, data.shape[1]
            self._padded_modes = data._padded_modes
            self.__dict__.pop("feature_names_in_", None)
        elif adapter.is_table and self._has_fitted_columns(data):
            return data  # a column of ids is no feature, so it may come and go
        elif self._model._profiles:
            return data  # new runs may be of another length
        if has_features(adapter.name) and has_features(self._container):
            check_features(self, X, reset)
        return data

    def _has_fitted_columns(self, table: CoupledDataset) -> bool:
        """Tell whether a table has the fitted features, in their order."""
        ((_, mode),), model = table.modes.values(), self._model
        labelled = mode in table.labels and mode in model.labels
        return labelled and table._labels(mode).keys == model._labels(mode).keys

    def _aligned(self, X: Any) -> tuple[CoupledDataset, CoupledDataset]:
        """Return X as a dataset in the fitted layout, and in its own."""
        check_is_fitted(self)
        given, model = self._read(X, reset=False), self._model
        check_size(given, model.n_components)
        check_maps(given, model, type(self).__name__)
        data = align(
            given,
            modes=model._axes,
            sizes={mode: len(factor) for mode, factor in model._seen.items()},
            labels=model._labelling,
            sample_mode=self.sample_mode_,
            fitted_by=type(self).__name__,
            unaligned=model._profiles,
            padded=self._padded_modes,
        )
        warn_of_unknown_covariates(data, model._design_matrix)
        return data._mapped_as(model), given

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.input_tags.three_d_array = True
        return tags
