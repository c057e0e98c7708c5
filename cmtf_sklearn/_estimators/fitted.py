"""The methods of a fitted estimator, which do not depend on how it was fitted."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.base import (
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted

from .._blocks.losses import LOSSES
from .._data.align import check_blocks, restore
from .._data.containers import (
    adapter_of,
    as_container,
    as_dataset,
    give_back,
)
from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._data.labels.labels import positions_among
from .._data.parts import copied
from .._fit.results.explained import explained
from .._fit.results.stored import (
    Calibration,
    Margins,
    ModePrior,
    NoiseLevels,
    Thetas,
    Uncertainty,
)
from .._model.preparation.units import Units
from .._parafac2.new_samples import with_blueprints
from .._predict.new_entries.updating import extended
from .._predict.new_samples.fitted_model import FittedModel
from .._predict.new_samples.placement import Placement, whole_rows
from .._predict.new_samples.samples import SampleModel, blocks_with_a_say
from .._predict.new_samples.scoring import held_out_deviances, held_out_squares
from .._utils.support import Array
from .covariate_checks import warn_of_unknown_covariates
from .diagnostics import warn_far_from_the_fit, warn_of_dead_known, warn_unobserved
from .inputs import check_size, in_working_order
from .migration import migrated
from .parameters import same_labels
from .reading import CoupledEstimator


class CoupledTransformer(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, CoupledEstimator
):
    """Places samples in a fitted model, and predicts their entries."""

    # Saved models hold these names: to change one, add a migration.
    decomposition_: CoupledFactors
    block_weights_: dict[str, float]
    _loss_names: dict[str, str]
    _loss_parameters: dict[str, dict[str, float]]
    _priors: dict[str, ModePrior]
    _offset_kinds: dict[str, str]
    _thetas: dict[str, Thetas]
    _noise_levels: dict[str, NoiseLevels]
    _margins: dict[str, Margins]
    _unit_factors: dict[str, Array]
    _uncertainty: Uncertainty | None
    _calibrations: dict[str, Calibration]
    _profile_shapes: dict[str, Array]
    _block_units: dict[str, float]
    _loss_unit: float
    #: After a rotation, the model as it was fitted, which all the above refer to, and
    #: by mode what its factor is multiplied by to give that of `decomposition_`.
    _unrotated: CoupledFactors | None
    _rotation: dict[str, Array]

    # With metadata routing, a Pipeline always offers `score` this, if only as None.
    __metadata_request__score: ClassVar[dict[str, Any]] = {"sample_weight": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(state))

    @property
    def n_components_(self) -> int:
        """The number of components that have a weight in some block."""
        check_is_fitted(self)
        return int(self.decomposition_._alive.sum())

    @property
    def factors_(self) -> dict[str, Array]:
        """The factor of each mode, with unit-norm columns until `partial_fit`."""
        check_is_fitted(self)
        return self.decomposition_.factors

    @property
    def weights_(self) -> dict[str, Array]:
        """The component weights of each block."""
        check_is_fitted(self)
        return self.decomposition_.weights

    def transform(self, X: Any) -> Any:
        """Return the samples' scores, with every other factor fixed.

        A row depends on its own sample alone, unless the sample mode is `unimodal`.
        So a block that repeats that mode, such as a graph of the samples, is not used.
        Blocks may be partly or wholly missing, or left out. With ``alpha="auto"``, a
        sample that lacks a block gets the scores that it is expected to have with it.
        A sample's own offsets are solved for, and not returned.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset or array-like
            The samples, with the features that `fit` saw.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            Rows of the sample factor, times each component's weight over the
            blocks that are used: the root of the sum of `block_weights_` times
            `weights_` squared. As in PCA, a weak component counts less in a
            distance. With "feature_noise", the weights are those of standardized
            features.
        """
        data = self._aligned(X)[0]
        samples = self._sample_model().of_samples(data)
        rows, observed = whole_rows(samples, self._arranged(data))
        self._warn_unobserved(data, observed)
        scores = samples.factor(rows)
        self._warn_of_scale(self.sample_mode_, scores)
        if self._uncertainty and not samples.model._alive[samples.columns].all():
            warn_of_dead_known(Placement(samples, self._arranged(data)))
        scores = self._rotated_rows(self.sample_mode_, scores) * self._score_scale()
        single = all(each.is_single for each in data._storages.values())
        return scores.astype(np.float32) if single else scores

    def inverse_transform(self, X: Any) -> Any:
        """Return the model's blocks for some scores.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_components)
            Scores, as `transform` gives them.

        Returns
        -------
        CoupledDataset, xarray.Dataset or array-like
            The kind of container that `fit` got, with dense blocks. If that had
            covariates, these are the blocks at typical ones.
        """
        check_is_fitted(self)
        self.decomposition_._check_has_no_profiles("inverse_transform")
        scores = check_array(X, dtype=[np.float64, np.float32], input_name="X")
        adapter, rows = adapter_of(X), None
        if adapter.is_table:
            rows, columns = adapter.unpack("X", X, None).axes
            given = columns.shown() if columns else []
            names = list(self.get_feature_names_out())
            if len(given) == len(names) and set(given) == set(names):
                scores = scores[:, [given.index(name) for name in names]]
        if scores.shape[1] != self._n_features_out:
            raise ValueError(
                f"X has {scores.shape[1]} columns, but {type(self).__name__} has "
                f"{self._n_features_out} components."
            )
        scale = self._score_scale()
        factor = np.divide(scores, scale, out=np.zeros_like(scores), where=scale > 0)
        if self._rotation:
            factor = factor @ np.linalg.inv(self._rotation[self.sample_mode_])
        model = self._sample_model().with_factor(factor.astype(scores.dtype))
        model = self._units.user_model(model)
        data = CoupledDataset(
            {name: model.reconstruct(name) for name in model.modes},
            modes=model.modes,
            sample_mode=self.sample_mode_,
            maps=model.maps,
        )
        labels = model._labelling
        # Not through the constructor: a bootstrap sample repeats its labels.
        if rows:
            labels[self.sample_mode_] = rows
        data._set_labelling(labels)
        return as_container(data, self._container)

    def impute(self, X: Any) -> Any:
        """Return a copy of X with its missing entries predicted.

        With ``alpha="auto"``, a block that a sample lacks altogether is predicted
        by a regression on its other blocks, which was learned in `fit`. The indices of
        a `varying` mode that a sample lacks altogether stay NaN.

        This is what the components alone say, which suits checking a model and sparse
        data. For the best guess at a hole, above all at a missed visit, and for error
        bars, use `CMTFImputer`.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset or array-like
            The samples, with the features that `fit` saw.

        Returns
        -------
        CoupledDataset, xarray.Dataset or array-like
            The kind of container that X is. Observed entries are untouched, and
            a dataset's entry weights are dropped.
        """
        data, given = self._aligned(X)
        placement = self._placed(data)
        self._warn_unobserved(data, placement.observed)
        self._warn_of_scale(self.sample_mode_, placement.samples.factor(placement.rows))
        filled = {
            name: storage.filled(self._units.user_model(placement.model(name)))
            for name, storage in data._storages.items()
        }
        return give_back(restore(data._holding(filled), given), like=X)

    def extend(self, X: Any) -> CoupledFactors:
        """Return the model with rows added for the labels that `fit` never saw.

        They may be in any modes: new users, items or days. Each new row is solved
        for as `transform` solves for a sample, together with its offsets. Fitted
        rows stay as they are, and so does the estimator. So entries between fitted
        labels are ignored, with a warning: `partial_fit` learns from those too. New
        samples get the effects of their covariates, but new features have none.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset or table
            The new labels' entries. Blocks and fitted labels may be left out. A
            mode without labels must be as it was in `fit`.

        Returns
        -------
        CoupledFactors
            The new rows follow the fitted ones, so columns are not of unit norm.
        """
        check_is_fitted(self)
        self.decomposition_._check_has_no_profiles("extend")
        data = self._further_entries(as_dataset(X, self.sample_mode_))
        grown = extended(self._fitted_model(), data)
        self._warn_of_new_rows(grown)
        return self._rotated(self._units.user_model(grown))

    def _further_entries(self, data: CoupledDataset) -> CoupledDataset:
        """Return data that may have new labels as a `_fitted_model` takes it."""
        model, mode = self._as_fitted, self.sample_mode_
        check_blocks(data, model.modes, type(self).__name__)
        check_size(data, model.n_components)
        if data._covariates or _needs_covariates(data, model, mode):
            warn_of_unknown_covariates(data, model._design_matrix)
        data = in_working_order(
            data, self._offset_kinds, model.modes, mode, has_effects=bool(model.effects)
        )
        return self._units.standard_data(data)

    def _warn_of_new_rows(self, grown: CoupledFactors) -> None:
        # Standardized features may each have a unit of their own.
        standardized = {a for name in self._unit_factors for a in grown._axes[name]}
        for mode, factor in self._as_fitted.factors.items():
            if mode == self.sample_mode_ or mode not in standardized:
                self._warn_of_scale(mode, grown.factors[mode][len(factor) :])

    def score(self, X: Any, y: Any = None) -> float:
        """Return how well entries are predicted when hidden from the projection.

        Each block's longest feature mode is split into five folds, the same on
        every call. Each fold is predicted from scores that were found without
        it. Blocks that lack or repeat the sample mode are not scored.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset or array-like
            The samples, with the features that `fit` saw.
        y : None
            Ignored.

        Returns
        -------
        float
            1 - error / sum of squares; higher is better. The blocks are pooled with
            the entries' weights, but without their own. Other losses use their
            deviance for both sums. This is not an R2: the squares are measured from
            zero, even with offsets, so that all candidates of a search can be
            compared. Dead components add up to 0.2% to the error, so if several
            ranks give the same model, a search takes the lowest.
        """
        data = self._arranged(self._aligned(X)[0])
        return explained(
            *held_out_deviances(
                self._sample_model().of_samples(data), data, self._units
            )
        )

    def _completion_score(self, X: Any) -> float:
        data = self._arranged(self._aligned(X)[0])
        error, total = held_out_squares(
            self._sample_model().of_samples(data), data, self._units
        )
        return math.sqrt(1 - explained(error, total))

    @property
    def _model(self) -> CoupledFactors:
        return self.decomposition_

    @property
    def _as_fitted(self) -> CoupledFactors:
        """The model before any rotation. Samples are placed in this one."""
        return self._unrotated or self.decomposition_

    def _rotated_rows(self, mode: str, rows: Array) -> Array:
        if not self._rotation:
            return rows
        count = rows.shape[1]  # dead components may have been left out
        return (rows @ self._rotation[mode][:count, :count]).astype(rows.dtype)

    def _rotated(self, model: CoupledFactors) -> CoupledFactors:
        """Return a model with the components of `_as_fitted` as users are to see it."""
        if not self._rotation:
            return model
        rotated, count = copied(model), model.n_components
        for mode, rows in model.factors.items():
            rotated.factors[mode] = self._rotated_rows(mode, rows)
            # Rows that have not moved are not to differ by rounding.
            fitted, shown = (
                self._as_fitted.factors[mode][:, :count],
                self.factors_[mode],
            )
            if len(rows) >= len(fitted):
                same = np.flatnonzero((rows[: len(fitted)] == fitted).all(axis=1))
                rotated.factors[mode][same] = shown[same, :count]
        rotated.weights = {name: w[:count].copy() for name, w in self.weights_.items()}
        return rotated

    def _placed(self, data: CoupledDataset) -> Placement:
        """Return the samples of some aligned data in the model, in standard units."""
        return Placement(self._sample_model().of_samples(data), self._arranged(data))

    def _predicted(self, X: Any) -> CoupledDataset:
        """Return every cell of every block of some samples, as `impute` predicts it."""
        return self._written_out(X, CoupledFactors.reconstruct)

    def _due_to_covariates(self, X: Any) -> CoupledDataset:
        """Return by how much `_predicted` is above that at typical covariates."""

        def difference(model: CoupledFactors, name: str) -> Array:
            typical = copied(model)
            typical.effects = {}
            return model.reconstruct(name) - typical.reconstruct(name)

        return self._written_out(X, difference)

    def _written_out(
        self, X: Any, cells: Callable[[CoupledFactors, str], Array]
    ) -> CoupledDataset:
        """Return a dataset of what some samples' model gives for each block."""
        placement, model = self._placed(self._aligned(X)[0]), self.decomposition_
        self._warn_of_scale(self.sample_mode_, placement.samples.factor(placement.rows))
        blocks = {
            name: cells(self._units.user_model(placement.model(name)), name)
            for name in model.modes
        }
        return CoupledDataset(
            blocks, modes=model.modes, sample_mode=self.sample_mode_, maps=model.maps
        )

    def _model_of(self, data: CoupledDataset) -> CoupledFactors:
        """Return `_as_fitted`, with rows for the samples of some aligned data."""
        model, mode = self._as_fitted, self.sample_mode_
        own = model.factors[mode]
        may_be_fitted = len(own) == len(data) and same_labels(model, data, mode)
        # Solving for the rows anew would lose what a graph of the samples said.
        if may_be_fitted and any(each.count(mode) > 1 for each in model.modes.values()):
            return model
        samples = self._sample_model().of_samples(data)
        rows, _ = whole_rows(samples, self._arranged(data))
        factor = samples.factor(rows)
        # The data of the fit keep their own rows, which are converged with the rest.
        if may_be_fitted and np.linalg.norm((own - factor)[:, model._alive]) < 0.02:
            return model
        # A component of weight zero gets zero scores, and could never come back.
        factor[:, ~factor.any(axis=0)] = len(rows) ** -0.5
        return self._units.user_model(
            samples.with_factor(factor, rows, data._covariates)
        )

    @property
    def _units(self) -> Units:
        return Units(self._block_units, self._loss_unit)

    def _arranged(self, data: CoupledDataset) -> CoupledDataset:
        """Return aligned data as a `_sample_model` takes it, in standard units."""
        modes = self.decomposition_.modes
        data = in_working_order(data, self._offset_kinds, modes, self.sample_mode_)
        return self._units.standard_data(data._flat)

    def _warn_unobserved(self, data: CoupledDataset, observed: Array) -> None:
        warn_unobserved(data, self.sample_mode_, observed, bool(self._uncertainty))

    def _warn_of_scale(self, mode: str, rows: Array) -> None:
        rows = self._rotated_rows(mode, rows)
        warn_far_from_the_fit(mode, rows, self.factors_[mode], self._score_scale(mode))

    def _fitted_model(self) -> FittedModel:
        losses = {
            block: replace(LOSSES[name], **self._loss_parameters.get(block, {}))
            for block, name in self._loss_names.items()
        }
        return FittedModel(
            model=self._units.standard_model(self._as_fitted),
            sample_mode=self.sample_mode_,
            losses=losses,
            block_weights=self._units.standard_weights(self.block_weights_),
            priors=self._priors,
            offset_kinds=self._offset_kinds,
            thetas=self._thetas,
            noise_levels=self._noise_levels,
            uncertainty=self._uncertainty,
            calibrations=self._calibrations,
            margins=self._margins,
            standardized=self._unit_factors.keys(),
        )

    def _sample_model(self) -> SampleModel:
        """Return the standard model with the samples' factor open."""
        samples = self._fitted_model().for_new_rows(self.sample_mode_)
        return with_blueprints(samples, self._profile_shapes, self._priors)

    def _feature_scales(self) -> dict[str, Array]:
        """Return by axis what brings each row of a factor to one level of noise."""
        return {
            self.decomposition_._axes[name][axis]: scales[:, None]
            for name, levels in self._noise_levels.items()
            for axis, scales in levels["whitening"].items()
            if self.decomposition_._axes[name][axis] != self.sample_mode_
        }

    def _score_scale(self, mode: str | None = None) -> Array:
        """Return each component's weight over the blocks that place a mode's rows."""
        squares = np.zeros(self._n_features_out)
        mode = mode or self.sample_mode_
        for name in blocks_with_a_say(self.decomposition_.modes, mode):
            weights = self.weights_[name].astype(float)
            weights *= self._unit_factors.get(name, 1)
            squares += self.block_weights_[name] * weights**2
        return np.sqrt(squares)

    @property
    def _n_features_out(self) -> int:
        return self.decomposition_.n_components

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _needs_covariates(data: CoupledDataset, model: CoupledFactors, mode: str) -> bool:
    if model._design_matrix is None or mode not in data._sizes:
        return False  # then there are no covariates to miss
    found = positions_among(data._labelling.get(mode), model._labelling.get(mode))
    return found is None or bool((found < 0).any())


class SampleIndexMixin:
    """Gives pandas output the sample labels, which scikit-learn does not look for.

    It must not be a scikit-learn transformer itself: it acts on the output that
    `set_output` has already wrapped.
    """

    sample_mode_: str

    def transform(self, X: Any) -> Any:
        scores = super().transform(X)  # type: ignore[misc]
        # An index has been passed on already, and a plain array has no labels.
        given, output = adapter_of(X), adapter_of(scores)
        if output.is_table and not given.is_indexed(X) and given.name != "array":
            mode = self.sample_mode_
            if mode in (data := as_dataset(X, mode)).labels:
                scores = output.with_row_labels(scores, data._labels(mode), mode)
        return scores

    transform.__doc__ = CoupledTransformer.transform.__doc__
