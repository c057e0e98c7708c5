"""The estimator that fills holes."""

from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin
from sklearn.preprocessing import FunctionTransformer

from .._data.align import restore
from .._data.containers import adapter_of, give_back
from .._data.dataset import CoupledDataset
from .._predict.features.layout import Blocks, in_its_order, thin_ordered_modes
from .._predict.imputation import stacking, trials
from .._predict.imputation.bounds import fit_bounds, within
from .._predict.imputation.joint import narrow_cells
from .._predict.imputation.misfit import widenings
from .._predict.imputation.predictors import Guesses
from .._predict.imputation.standard import check_size, standardized
from .._predict.supervision.outcomes import read_groups, without_row_numbers
from .._utils.support import Array, public, quietly
from . import parameters
from .covariate_checks import OF_COVARIATES
from .meta import MetaEstimator, inner_estimator
from .migration import migrated_imputer
from .restarts import in_parallel
from .screening import (
    groups_of,
    layouts_for,
    screened,
    warn_of_large_samples,
    warn_of_unknown_features,
)

# So many further fits have entries held out.
_N_TRIALS = 2


@public
class CMTFImputer(OneToOneFeatureMixin, MetaEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """The best guess at missing entries, with a standard deviation for each.

    `CMTF.impute` gives what the components say. But a subject also keeps its own level
    of each feature, which no low rank holds. So this adds kriging along each mode of a
    tensor: by the gaps between labels that are numbers or dates, and else by a shrunk
    covariance. Data of up to 100 features also gets a regression of each on all the
    others. `fit` holds out cells, slices, last visits and whole blocks, to learn how
    far to trust each part in each kind of hole, and how large the errors are.

    The data needs no scaling. Every block is written out as a dense array. The effects
    of any covariates are taken out before all of this, and put back into the fills.

    Parameters
    ----------
    n_components : int, default=30
        An upper bound on the rank of the model.
    estimator : CMTF or CMTFALS, optional
        It gives the model's other options, such as losses; its rank is replaced. By
        default it has ``offsets="features"`` and ``block_weights="feature_noise"``,
        and is smooth along days that have few samples each.
    n_jobs : int, optional
        How many of the three fits run at once, as in joblib.
    random_state : int or RandomState, optional
        The seed of the entries that are held out.
    min_value, max_value : float, array-like or mapping of these by block, optional
        Limits on the missing values. They broadcast against one sample of a block, or
        are matched by their labels, and NaN sets none. A fill is the expected value
        given its limits, so a detection limit is a `max_value`. Holes are otherwise
        taken to be missing at random. By default, a feature that was never negative
        in `fit` gets no negative fill, and a flag of zeros and ones none above one.

    Attributes
    ----------
    holdout_errors_ : dict of str to float
        By block, the root mean squared error on the held-out entries, over that of
        the means. It is in the block's own units, so large features count most. Each
        kind of hole counts as often as the block has it. It is NaN if the block is too
        small to hold anything out.
    estimator_ : CMTF or CMTFALS
        The fitted model. It sees each feature divided by its spread, except in counts
        and flags, and no feature that never varied.
    n_features_in_, feature_names_in_
        As in `CMTF`.

    See Also
    --------
    CMTF.impute : Fill holes from the components alone.

    Examples
    --------
    >>> from cmtf_sklearn.datasets import make_coupled
    >>> data, _ = make_coupled([(40, 8, 6), (40, 5)], missing=0.2, random_state=0)
    >>> imputer = CMTFImputer(random_state=0).fit(data)
    >>> filled, deviations = imputer.transform(data), imputer.transform_std(data)
    >>> bool(filled.masks["block0"].all()), round(imputer.holdout_errors_["block0"], 1)
    (True, 0.1)
    """

    def __init__(
        self,
        n_components: int = 30,
        *,
        estimator: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        min_value: Any = None,
        max_value: Any = None,
    ) -> None:
        self.n_components = n_components
        self.estimator = estimator
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.min_value = min_value
        self.max_value = max_value

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated_imputer(state))

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Fit the model, and learn from held-out entries how to fill holes.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset, MuData or array-like
            The data, as `CMTF.fit` takes it.
        y : None
            Ignored.
        groups : array-like of shape (n_samples,), optional
            Samples of one group, such as a subject's replicates, have the same entries
            held out, so that none gives another's away. It is matched to the samples as
            in `CMTFClassifier.fit`. Exact copies always count as one group.

        Returns
        -------
        self
        """
        return self._fit_or_keep(X, without_row_numbers("groups", groups, X))

    def _fit(self, data: CoupledDataset, given: Any) -> None:
        seeds = parameters.check_seed(self.random_state).randint(2**31 - 1, size=2)
        rank = parameters.check_count(self.n_components, "n_components")
        n_jobs = parameters.check_n_jobs(self.n_jobs)
        model = inner_estimator(self.estimator, rank, int(seeds[0]))
        check_size(data, rank)
        groups = groups_of(data, read_groups(given, data))
        layouts = layouts_for(model, data, list(data.blocks), groups)
        warn_of_unknown_features(data, layouts)
        data = screened(data, layouts)
        warn_of_large_samples(data, layouts)
        self._bounds = fit_bounds(data, layouts, self.min_value, self.max_value)
        if self.estimator is None:
            model.set_params(smooth=thin_ordered_modes(data, layouts) or None)

        blocks, rng = standardized(data, layouts), np.random.default_rng(seeds[1])
        of_samples = {n: X for n, X in blocks.items() if layouts[n]["axis"] is not None}
        hidden = [
            trials.held_out(blocks, layouts, groups.numbers, rng)
            for _ in range(_N_TRIALS)
        ]
        narrow = narrow_cells(of_samples, groups.design_effect)
        trial = partial(
            trials.run_trial,
            model,
            data,
            blocks,
            layouts,
            narrow=narrow,
            repeats=groups.design_effect,
        )
        calls = [(each,) for each in (None, *hidden)]
        whole, *others = in_parallel(trial, calls, n_jobs, share_memory=False)
        self.estimator_, self._statistics = whole.estimator, whole.statistics
        self.sample_mode_, self._layouts = data.sample_mode, layouts
        self._gaussian, self._by_scores = whole.gaussian, False
        self._stacks, self.holdout_errors_, self._widens = {}, {}, True
        for name, X in blocks.items():
            self._stacks[name], self.holdout_errors_[name] = trials.judge(
                X,
                layouts[name],
                whole.statistics[name],
                hidden=[each[name] for each in hidden],
                guessed=[each.guesses[name] for each in others],
                is_joint=name in narrow,
                effects=whole.effects.get(name, 0.0),
            )

    def transform(self, X: Any) -> Any:
        """Return a copy of X with its missing entries filled.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset, MuData or array-like
            The samples, with the features that `fit` saw. Each is filled from its own
            entries alone.

        Returns
        -------
        CoupledDataset, xarray.Dataset, MuData or array-like
            The kind of container that X is. Observed entries are untouched.
        """
        return self._as_chosen(self._filled(X, with_deviations=False))

    def transform_std(self, X: Any) -> Any:
        """Return how far the true values are expected to lie from the filled ones.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset, MuData or array-like
            The samples, as for `transform`.

        Returns
        -------
        CoupledDataset, xarray.Dataset, MuData or array-like
            Standard deviations, and 0 where observed. They are set so that a filled
            value, give or take 1.645 of them, covers 90% of held-out entries. They are
            wider for a sample whose own entries are predicted worse than that.
        """
        return self._filled(X, with_deviations=True)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the kind of table that `transform` gives for a single matrix.

        Coupled blocks and tensors do not fit in a table, and keep their container.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            As in scikit-learn. None leaves the choice as it is.

        Returns
        -------
        self
        """
        if transform is not None:
            self._sklearn_output_config = {"transform": transform}  # `clone` copies it
        return self

    def _as_chosen(self, filled: Any) -> Any:
        """Return a result in the container that `set_output` chose, if it fits one."""
        chosen = getattr(self, "_sklearn_output_config", {}).get("transform")
        chosen, adapter = chosen or get_config()["transform_output"], adapter_of(filled)
        is_matrix = adapter.is_table or getattr(filled, "ndim", None) == 2
        if chosen in ("default", adapter.name) or not is_matrix:
            return filled
        # scikit-learn would give a table's columns the names of the fitted ones.
        names = "one-to-one" if adapter.is_table else self._names_out
        converter = FunctionTransformer(feature_names_out=names)
        return converter.set_output(transform=chosen).fit_transform(filled)

    def _names_out(self, *_: Any) -> Array:
        return self.get_feature_names_out()

    def _filled(self, X: Any, with_deviations: bool) -> Any:
        data, given = self._aligned(X)
        check_size(data, self.estimator_.n_components_)
        layouts, filled = self._layouts, {}
        blocks = standardized(screened(data, layouts), layouts)
        wanted = {name: np.isnan(block) for name, block in blocks.items()}
        with quietly(OF_COVARIATES):
            guesses = self._guesses(data, blocks, wanted)
        wider = self._widenings(data, blocks) if with_deviations else {}
        for name, storage in data._storages.items():
            values, deviations = self._at_holes(name, guesses[name], wanted[name])
            cells = np.zeros(wanted[name].shape)
            cells[wanted[name]] = deviations if with_deviations else values
            if with_deviations:
                cells = (cells.T * wider.get(name, 1)).T
                storage = storage.map(lambda x: 0 * abs(x))
            filled[name] = storage.filled(_Values(in_its_order(cells, layouts[name])))
        return give_back(restore(data._holding(filled), given), like=X)

    def _guesses(
        self, data: CoupledDataset, blocks: Blocks, wanted: Blocks
    ) -> dict[str, Guesses]:
        model, layouts = self.estimator_, self._layouts
        models = trials.model_of(model, data, blocks, layouts, self._by_scores)
        effects = trials.effects_of(model, data, blocks, layouts)
        return trials.guess(
            model,
            trials.less(blocks, effects),
            trials.less(models, effects),
            trials.scores_of(model, data, blocks, layouts),
            known=self._statistics,
            gaussian=self._gaussian,
            layouts=layouts,
            wanted=wanted,
            effects=effects,
        )

    def _widenings(self, data: CoupledDataset, blocks: Blocks) -> dict[str, Array]:
        """Return by block what each sample's standard deviations are multiplied by."""

        def errors_at(hidden: Blocks) -> Blocks:
            shown = {n: np.where(each, np.nan, blocks[n]) for n, each in hidden.items()}
            with quietly(".*"):
                guesses = self._guesses(data, blocks | shown, hidden)
            return {
                n: stacking.standardized_errors(
                    self._stacks[n], guesses[n], blocks[n][at]
                )
                for n, at in hidden.items()
            }

        own = {n: X for n, X in blocks.items() if self._layouts[n]["axis"] is not None}
        return dict.fromkeys(own, widenings(own, errors_at)) if self._widens else {}

    def _at_holes(
        self, name: str, guesses: Guesses, holes: Array
    ) -> tuple[Array, Array]:
        """Return the fills of some holes and their deviations, in the user's units."""

        def at(array: Array) -> Array:
            return np.broadcast_to(array, holes.shape)[holes]

        layout, stack = self._layouts[name], self._stacks[name]
        values = stacking.predictions(stack, guesses) * at(layout["units"])
        deviations = stacking.deviations(stack, guesses) * at(layout["units"])
        if (constants := layout["constants"]) is not None:
            if layout["range"] and not layout["thin"]:
                # On a day that no sample had, a feature may lie anywhere in its range.
                reaches = np.nan_to_num(at(layout["range"]["reaches"]), posinf=0)
                least = at(constants["unseen"]) * reaches / stacking.WIDTH
                deviations = np.maximum(deviations, least)
            is_constant = ~np.isnan(at(constants["values"]))
            values[is_constant] = at(constants["values"])[is_constant]
            deviations[is_constant] = at(constants["deviations"])[is_constant]
        if name in self._bounds:
            values, deviations = within(self._bounds[name], holes, values, deviations)
        if link := self._model.links.get(name):
            values = values.clip(0, 1 if link == "logit" else None)
        return values, deviations


class _Values(NamedTuple):
    """What a storage fills its holes from."""

    array: Array

    def reconstruct(self, block: str) -> Array:
        return self.array

    def predict_entries(self, block: str, coords: Any) -> Array:
        return self.array[tuple(coords)]
