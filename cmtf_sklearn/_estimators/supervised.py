"""What the estimators that predict an outcome share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin

from .._data.dataset import CoupledDataset
from .._data.parts import with_components
from .._predict.features.groups import Groups
from .._predict.features.layout import dense
from .._predict.new_samples.samples import blocks_with_a_say
from .._predict.supervision.inputs import Inputs, of_cells, of_scores
from .._predict.supervision.outcomes import (
    read_groups,
    read_target,
    without_row_numbers,
)
from .._predict.supervision.ridge import fit_ridge, ridge_weights
from .._predict.supervision.selection import forward_selection, is_predictable
from .._utils.algebra import spans
from .._utils.support import Array, quietly
from . import parameters
from .covariate_checks import OF_COVARIATES, warn_if_they_explain
from .meta import MetaEstimator, inner_estimator
from .screening import groups_of, layouts_for, screened

# The least rank of the model that predicts.
_RANK = 30
# The cells are screened, and are a second predictor, while there are no more than so
# many, and either the samples or their cells are few enough for a cubic solve.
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "estimator_" in state:  # until format 9, no value was screened
            state = {"_layouts": {}} | state
        super().__setstate__(state)

    @abstractmethod
    def _encode(self, y: Array) -> Array:
        """Note what is needed of an outcome, and return it as columns of numbers."""

    def _calibrate(
        self, left_out: Array, Y: Array, inputs: Inputs, groups: Array | None
    ) -> None:
        """Learn from held-out predictions of the columns less their means.

        A further model may be fitted to the `inputs`.
        """

    def _learn_of_absent_blocks(self, data: CoupledDataset) -> None:
        """Learn what is lost with a block. An expected value needs none of it."""

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit the model to coupled blocks, and learn the outcome from it.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset, MuData or array-like
            The data, as `CMTF.fit` takes it. Samples may lack blocks. The outcome is
            predicted from the data less the effects of any covariates.
        y : array-like with a value or a row for each sample
            The outcome. It goes by position, unless both it and the samples have labels
            other than default numbers, or what a splitter leaves of those. It is then
            matched by label, with a warning if that reorders it.
        groups : array-like of shape (n_samples,), optional
            Samples of one group, such as a subject's replicates, are left out together
            wherever the fit validates itself. It is matched as `y` is. Exact copies
            always count as one group.

        Returns
        -------
        self
        """
        y = without_row_numbers("y", y, X)
        return self._fit_or_keep(X, y, without_row_numbers("groups", groups, X))

    def _fit(self, data: CoupledDataset, y: Any, groups: Any) -> None:
        y = read_target(y, data, type(self).__name__)
        count = parameters.check_count(self.n_components, "n_components")
        seed = parameters.check_seed(self.random_state).randint(2**31 - 1)
        model = inner_estimator(self.estimator, max(_RANK, 2 * count), seed)
        if (n_jobs := parameters.check_n_jobs(self.n_jobs)) is not None:
            model.set_params(n_jobs=n_jobs)
        if len(data) < 2:
            raise ValueError("X has 1 sample, but learning an outcome needs more.")
        Y, groups = self._encode(y), read_groups(groups, data)
        warn_if_they_explain(Y - Y.mean(axis=0), data)
        self._layouts, found = {}, None
        if _can_be_written_out(data):
            found = groups_of(data, groups)
            names = blocks_with_a_say(data.modes, data.sample_mode)
            self._layouts = layouts_for(model, data, names, found)
            data = screened(data, self._layouts)
            if groups is not None or found.shared is not None:
                groups = found.numbers
        with quietly():
            self.estimator_, self.sample_mode_ = model.fit(data), data.sample_mode
        self._by_scores = False

        scores, centred = self._scores(data), Y - Y.mean(axis=0)
        n_independent = len(data) if groups is None else int(groups.max()) + 1
        by_scores, by_cells = of_scores(scores), self._cell_inputs(data, scores, found)
        inputs = [by_scores, *by_cells]
        ridges = [fit_ridge(each.scaled, centred, groups) for each in inputs]
        weights = ridge_weights(ridges, n_independent)

        self._slopes = [np.zeros((each.values.shape[1], 0)) for each in inputs[:2]]
        self._intercepts = np.zeros(0)
        self._add_outputs(
            [
                (each, w * r.slopes)
                for each, w, r in zip(inputs, weights, ridges, strict=True)
            ],
            np.zeros(Y.shape[1]),
        )
        left_out = np.einsum("mt,mit->it", weights, [each.left_out for each in ridges])
        is_table = by_cells and by_cells[0].is_table
        self._calibrate(left_out, Y, by_cells[0] if is_table else by_scores, groups)
        self._learn_of_absent_blocks(data)

        # Choosing by chance correlations would make a plot of scores promise too much.
        self._chosen, self.component_importances_ = np.arange(count), np.zeros(count)
        if is_predictable(left_out, centred, n_independent):
            self._chosen, self.component_importances_ = forward_selection(
                scores, centred, count
            )
        self.decomposition_ = with_components(self._model, self._chosen)

    def _cell_inputs(
        self, data: CoupledDataset, scores: Array, groups: Groups | None
    ) -> list[Inputs]:
        """Return the cells in each scaling, or nothing if they are too many."""
        self._block_scales = {}
        if groups is None:
            return []
        completed = self._completed(data, scores)
        # The slopes hold the scales. Only older versions stored others than one here.
        self._block_scales = dict.fromkeys(completed, 1.0)
        observed = [self._by_sample(data, name) for name in completed]
        is_single = any(data._storage(name).is_single for name in completed)
        return of_cells(list(completed.values()), observed, is_single, groups)

    def _add_outputs(
        self, parts: list[tuple[Inputs, Array]], intercepts: Array
    ) -> None:
        """Give `_linear` more columns: a sum of scaled inputs times their slopes."""
        added = [np.zeros((len(each), len(intercepts))) for each in self._slopes]
        for inputs, slopes in parts:
            slopes = slopes / inputs.scales[:, None]
            added[1 if inputs.are_cells else 0] += slopes
            intercepts = intercepts - inputs.values.mean(axis=0) @ slopes
        self._slopes = [
            np.hstack(pair) for pair in zip(self._slopes, added, strict=True)
        ]
        self._intercepts = np.append(self._intercepts, intercepts)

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
        parts = self._parts(self._aligned(X)[0])
        with quietly(OF_COVARIATES):
            scores = [np.asarray(self.estimator_.transform(part)) for part in parts]
        return np.vstack(scores)[:, self._chosen]

    def _parts(self, data: CoupledDataset) -> Iterator[CoupledDataset]:
        """Yield screened samples, in parts that are small enough to be written out."""
        step = _MOST_CELLS // 10 // len(self._slopes[-1])
        if len(self._slopes) == 1 or len(data) <= step:
            yield screened(data, self._layouts)
        else:
            for some in spans(len(data), step):
                yield screened(data[some], self._layouts)

    def _linear(self, data: CoupledDataset) -> Array:
        """Return the predicted columns less their means, and any further outputs."""
        found = []
        for part in self._parts(data):
            scores = self._scores(part)
            found.append(scores @ self._slopes[0] + self._intercepts)
            for slopes in self._slopes[1:]:
                found[-1] += self._side_by_side(self._completed(part, scores)) @ slopes
        return np.vstack(found)

    def _target(self, y: Any, X: Any) -> Array:
        """Return the outcome of some samples that are to be scored."""
        data = self._aligned(X)[0]
        y = without_row_numbers("y", y, X, self._model._size(self.sample_mode_))
        return read_target(y, data, type(self).__name__)

    def _scores(self, data: CoupledDataset) -> Array:
        with quietly(OF_COVARIATES):
            return np.asarray(self.estimator_.transform(data), float)

    def _completed(self, data: CoupledDataset, scores: Array) -> dict[str, Array]:
        """Return the `_filled` blocks, less what the covariates add to them."""
        blocks = self._filled(data, scores)
        if not self._model.effects:
            return blocks
        with quietly(".*"):  # the scores have given any warning
            effects = self.estimator_._due_to_covariates(data)
        return {name: X - self._by_sample(effects, name) for name, X in blocks.items()}

    def _filled(self, data: CoupledDataset, scores: Array) -> dict[str, Array]:
        """Return a row for each sample in each block, with the model in its holes."""
        names = blocks_with_a_say(self._model.modes, self.sample_mode_)
        given = {n: self._by_sample(data, n) for n in names if n in data.blocks}
        if len(given) == len(names) and not any(
            np.isnan(X).any() for X in given.values()
        ):
            return given
        if self._by_scores:
            model = self.estimator_.inverse_transform(scores)
        else:
            with quietly(OF_COVARIATES):
                model = self.estimator_._predicted(data)
        blocks = {name: self._by_sample(model, name) for name in names}
        for name, X in given.items():
            blocks[name] = np.where(np.isnan(X), blocks[name], X)
        return blocks

    def _by_sample(self, data: CoupledDataset, name: str) -> Array:
        """Return a block with a row for each sample, and NaN in its holes."""
        axis = data.modes[name].index(data.sample_mode)
        return dense(data, name, axis).reshape(len(data), -1)

    def _side_by_side(self, blocks: dict[str, Array]) -> Array:
        return np.hstack([blocks[n] / scale for n, scale in self._block_scales.items()])

    @property
    def _n_features_out(self) -> int:
        return len(self._chosen)


def _can_be_written_out(data: CoupledDataset) -> bool:
    cells = sum(math.prod(block.shape) for block in data.blocks.values())
    return cells <= _MOST_CELLS and min(data.shape) <= _MOST_SOLVED
