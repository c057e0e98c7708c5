"""What the estimators that predict an outcome share."""

import math
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin

from .._core.algebra import spans
from .._core.support import Array
from .._data.dataset import CoupledDataset
from .._data.parts import with_components
from .._new_samples.samples import blocks_with_a_say
from .._supervision.ridge import averaged, fit_ridge
from .._supervision.selection import forward_selection, is_predictable
from .._supervision.targets import read_target
from . import parameters
from .meta import MetaEstimator, inner_estimator, quietly

# The least rank of the model that predicts.
_RANK = 30
# The cells themselves are a second predictor, while there are no more than so many, and
# either the samples or their cells are few enough for a cubic solve.
_MOST_CELLS, _MOST_SOLVED = 30_000_000, 2000


class SupervisedCMTF(ClassNamePrefixFeaturesOutMixin, MetaEstimator, ABC):
    """Predicts from a factorization of high rank, and shows a few of its components."""

    def __init__(
        self,
        n_components: int = 2,
        *,
        estimator: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.estimator = estimator
        self.n_jobs = n_jobs
        self.random_state = random_state

    @abstractmethod
    def _encode(self, y: Array) -> Array:
        """Note what is needed of an outcome, and return it as columns of numbers."""

    @abstractmethod
    def _calibrate(self, left_out: Array, Y: Array) -> None:
        """Learn from leave-one-out predictions of the columns less their means."""

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model to coupled blocks, and learn the outcome from it.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset, MuData or array-like
            The data, as `CMTF.fit` takes it. Samples may lack blocks.
        y : array-like with a value or a row for each sample
            The outcome. If both it and the samples have labels, it is matched by them.

        Returns
        -------
        self
        """
        return self._fit_or_keep(X, y)

    def _fit(self, data: CoupledDataset, y: Any) -> None:
        y = self._target(y, data)
        count = parameters.check_count(self.n_components, "n_components")
        seed = parameters.check_seed(self.random_state).randint(2**31 - 1)
        model = inner_estimator(self.estimator, max(_RANK, 2 * count), seed)
        if (n_jobs := parameters.check_n_jobs(self.n_jobs)) is not None:
            model.set_params(n_jobs=n_jobs)
        if len(data) < 2:
            raise ValueError("X has 1 sample, but learning an outcome needs more.")
        Y = self._encode(y)
        with quietly():
            self.estimator_, self.sample_mode_ = model.fit(data), data.sample_mode
        scores, centred = self._scores(data), Y - Y.mean(axis=0)

        ridges, self._block_scales = [fit_ridge(scores, centred)], {}
        cells = sum(math.prod(block.shape) for block in data.blocks.values())
        if cells <= _MOST_CELLS and min(data.shape) <= _MOST_SOLVED:
            blocks = self._completed(data, scores)
            self._block_scales = {
                n: float(X.var(0).sum() ** 0.5) or 1.0 for n, X in blocks.items()
            }
            ridges.append(fit_ridge(self._side_by_side(blocks), centred))
        self._slopes, self._intercepts, left_out = averaged(ridges)
        self._calibrate(left_out, Y)

        # Choosing by chance correlations would make a plot of scores promise too much.
        self._chosen, self.component_importances_ = np.arange(count), np.zeros(count)
        if is_predictable(left_out, centred):
            self._chosen, self.component_importances_ = forward_selection(
                scores, centred, count
            )
        self.decomposition_ = with_components(self._model, self._chosen)

    def transform(self, X: Any) -> Any:
        """Return the samples' scores on the components that carry the outcome.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset, MuData or array-like
            The samples, with the features that `fit` saw. They may lack blocks.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            They are found without `y`, and alike for training and new samples.
        """
        data = self._aligned(X)[0]
        return np.asarray(self.estimator_.transform(data))[:, self._chosen]

    def _linear(self, X: Any) -> Array:
        """Return the predicted columns, less their means."""
        data = self._aligned(X)[0]
        scores = self._scores(data)
        found = scores @ self._slopes[0] + self._intercepts
        for slopes in self._slopes[1:]:
            for some in spans(len(data), _MOST_CELLS // 10 // len(slopes)):
                blocks = self._completed(data[some], scores[some])
                found[some] += self._side_by_side(blocks) @ slopes
        return found

    def _target(self, y: Any, data: CoupledDataset) -> Array:
        return read_target(y, data, type(self).__name__)

    def _scores(self, data: CoupledDataset) -> Array:
        return np.asarray(self.estimator_.transform(data), float)

    def _completed(self, data: CoupledDataset, scores: Array) -> dict[str, Array]:
        """Return a row for each sample in each block, with the model in its holes."""
        model, blocks = self.estimator_.inverse_transform(scores), {}
        for name in blocks_with_a_say(model.modes, self.sample_mode_):
            cells = model.blocks[name]
            if name in data.blocks:
                given = np.asarray(data._storage(name).with_nan())
                cells = np.where(np.isnan(given), cells, given)
            axis = model.modes[name].index(self.sample_mode_)
            blocks[name] = np.moveaxis(cells, axis, 0).reshape(len(data), -1)
        return blocks

    def _side_by_side(self, blocks: dict[str, Array]) -> Array:
        return np.hstack([blocks[n] / scale for n, scale in self._block_scales.items()])

    @property
    def _n_features_out(self) -> int:
        return len(self._chosen)
