"""The `fit` and the `partial_fit` that both estimators share."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._data.align import at_fitted_length
from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._fit.options import Options
from .._fit.results.attributes import Result
from .._fit.solvers.stopping import Run
from .._predict.new_entries.updating import updated
from .._predict.new_samples.calibration import calibrate
from .._predict.new_samples.placement import whole_rows
from .._predict.new_samples.samples import blocks_with_a_say
from .._utils.support import Array, quietly
from . import data_checks, diagnostics, parameters
from .covariate_checks import OF_COVARIATES, check_covariates, warn_of_absent_levels
from .fitted import CoupledTransformer, SampleIndexMixin
from .options import check_options
from .planning import Plan, make_plan, threads_for
from .progress import FitBar
from .restarts import best_fit

# A fit with this R2 in all its blocks is exact.
_EXACT = 1 - 1e-6
# With so many entries for each component in a block, a row hardly needs its prior.
_FEW_ENTRIES = 5


class BaseCMTF(SampleIndexMixin, CoupledTransformer, ABC):
    """A coupled factorization. Subclasses declare parameters and supply a solver."""

    @abstractmethod
    def _run(self, constrained: bool) -> Run:
        """Return the solver with its stopping rules."""

    def _loss_and_sparsity(self) -> tuple[Any, float]:
        return "squared", 0.0

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to coupled blocks.

        A fit that fails or is interrupted leaves the estimator as it was.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset, MuData or array-like
            The data. One array, table or AnnData is taken as a single block, with
            the samples on its first axis. NaN is missing.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        return self._fit_or_keep(X)

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Learn from further entries, without those that came before.

        The first call is `fit`. After that, new labels of any mode get rows, and known
        rows that have a new entry take their posterior so far as the prior. All other
        rows stay as they are, so the factors' columns are no longer of unit norm. An
        entry that is given twice counts twice. A call that fails changes nothing.

        The components' number and weights, the priors, each block's noise, the effects
        of covariates, and `r2_`, `loss_` and the like remain those of the last `fit`.

        Parameters
        ----------
        X : CoupledDataset, xarray.Dataset, MuData or array-like
            The new entries. Blocks and fitted labels may be left out. Samples without
            labels are new ones, and another mode without labels must be as it was. As
            in scikit-learn, a plain table must have the fitted columns. In a sparse
            block of zeros, the zeros between known labels are not new entries.
        y : None
            Ignored.

        Returns
        -------
        self

        See Also
        --------
        extend : Rows for new labels, with the estimator left as it is.
        """
        if not hasattr(self, "decomposition_"):
            return self.fit(X)
        self.decomposition_._check_has_no_profiles("partial_fit")
        data, sizes = self._read(X, reset=False), self._as_fitted._size
        for mode in set(self._padded_modes) & data._sizes.keys() - data.labels.keys():
            data = at_fitted_length(data, mode, sizes(mode))
        if not (self._margins or self._uncertainty):
            diagnostics.warn_no_margins(type(self).__name__)
        fitted = updated(self._fitted_model(), self._further_entries(data))
        self._warn_of_new_rows(fitted.model)

        model = self._units.user_model(fitted.model)
        n_features = model._n_features(self.sample_mode_)
        shown = self._rotated(model)
        if n_features != self._as_fitted._n_features(self.sample_mode_):
            self.n_features_in_ = n_features
            self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(
            decomposition_=shown,
            _unrotated=model if self._rotation else None,
            _uncertainty=fitted.uncertainty,
            _thetas=fitted.thetas,
            _noise_levels=fitted.noise_levels,
            _margins=fitted.margins,
        )
        return self

    def _fit(self, data: CoupledDataset) -> None:
        options = check_options(self, data)
        check_covariates(data)
        with threads_for(data, options):
            self._fit_checked(data, options)

    def _fit_checked(self, data: CoupledDataset, options: Options) -> None:
        result, counts = self._factorize(data, options)
        present = {name: each > 0 for name, each in counts.items()}
        warn_of_absent_levels(data, present)
        self._present(result, data, options)
        if (loose := self._loose_samples(data, options, counts)).size:
            moves = self._moves_to_transform(data, loose)
            result = result.with_moved_rows(data.sample_mode, moves)
            self._present(result, data, options)
        if options.rotates:
            self.__dict__.update(result.rotated_attributes(data, options.rank))
        del result  # since its blocks may be copies of the data
        self._calibrate(data, present)
        if options.updates.shrinkage and not self.n_components_:
            diagnostics.warn_no_component(type(self).__name__)

    def _present(self, result: Result, data: CoupledDataset, options: Options) -> None:
        self._offset_kinds, self._calibrations = dict(options.offsets), {}
        self._profile_shapes = {}
        self.__dict__.update(result.attributes(data, options.rank))

    def _calibrate(self, data: CoupledDataset, present: dict[str, Array]) -> None:
        samples = self._sample_model()
        self._calibrations = calibrate(samples, self._arranged(data), present)

    def _loose_samples(
        self, data: CoupledDataset, options: Options, counts: dict[str, Array]
    ) -> Array:
        """Return those whose fitted rows are not to be trusted, and calibrate for them.

        In the fit, a sample that lacks a block is free to use that block's components
        for the others. They would mean one thing with the block, and another without.
        A sample with few entries rests on its prior. In an exact fit that is too faint
        for a solver to follow, and with covariates the effects have since moved it.
        """
        mode, present = data.sample_mode, {n: each > 0 for n, each in counts.items()}
        is_in_a_graph = any(modes.count(mode) > 1 for modes in data.modes.values())
        if is_in_a_graph or mode in options.fixed or mode in options.unimodal:
            return np.zeros(0, int)  # more than their own entries sets their rows
        n_blocks = np.sum(list(present.values()), axis=0)
        is_loose = (n_blocks > 0) & (n_blocks < len(present))
        if is_loose.any():
            self._calibrate(data, present)
        is_loose &= bool(self._calibrations)
        lacks_its_prior = options.covariates or min(self.r2_.values()) > _EXACT
        if lacks_its_prior and options.updates.shrinkage and options.varying is None:
            for each in counts.values():
                is_loose |= (each > 0) & (each < _FEW_ENTRIES * self.n_components_)
        return np.flatnonzero(is_loose & (n_blocks > 0))

    def _moves_to_transform(self, data: CoupledDataset, loose: Array) -> Array:
        """Return what takes the rows of some samples to where `transform` has them."""
        samples, factor = self._sample_model(), self.factors_[data.sample_mode]
        rows, _ = whole_rows(samples, self._arranged(data[loose]))
        moves = np.zeros(factor.shape)
        moves[loose] = samples.factor(rows) - factor[loose]
        return moves

    def _factorize(
        self, data: CoupledDataset, options: Options
    ) -> tuple[Result, dict[str, Array]]:
        """Return the best fit, and the samples' numbers of entries in each block."""
        plan, name = make_plan(data, options), type(self).__name__
        starts = self._starts(data, options, plan)

        objective, automatic = plan.procedure.objective, options.updates.shrinkage
        for mode, observed in plan.occupancy.observed.items():
            diagnostics.warn_unobserved(data, mode, observed, typical=automatic)
        diagnostics.warn_unconnected(objective)
        if self.block_weights is None:
            diagnostics.warn_lopsided(objective)
        if options.block_weights == "feature_noise":
            diagnostics.warn_mixed_units(objective)
        data_checks.warn_cohort_as_block(objective, data.sample_mode)

        with FitBar(name, options.run, plan.units.loss, options.verbose) as bar:
            fit = best_fit(
                plan.procedure,
                starts,
                bar,
                n_jobs=options.n_jobs,
                share_memory=data._stays_in_process,
            )
        result = plan.result(fit)
        diagnostics.warn_unconverged(fit, name)
        data_checks.warn_gross_error(
            plan.procedure, result.values, plan.occupancy, data
        )
        diagnostics.warn_degenerate(objective, result.values)
        diagnostics.warn_wild(objective, result.values)
        if options.varying is None:
            diagnostics.warn_undetermined(
                result.objective, result.values, plan.occupancy, data
            )
        diagnostics.warn_open_amounts(result.objective, result.values)
        diagnostics.warn_negative(result.objective, result.values)
        diagnostics.warn_bound_on_a_link(result.objective, result.values)

        mode = data.sample_mode
        return result, {
            term.name: plan.occupancy.expand(
                term.block.row_counts[term.modes.index(mode)], mode, 0
            )
            for term in objective.terms
            if term.name in blocks_with_a_say(data.modes, mode)
        }

    def _refit(self, data: CoupledDataset, start: CoupledFactors) -> CoupledFactors:
        """Return the nearest fit of other data, with all the start's components."""
        options = replace(
            check_options(self, data),
            rank=start.n_components,
            offsets=self._offset_kinds,
        )
        plan = make_plan(data, options)
        fit = replace(plan.procedure, prunes=False).fit(plan.point(start))
        result = plan.result(fit)
        rotated = (
            result.rotated_attributes(data, options.rank) if self._rotation else {}
        )
        return rotated.get("decomposition_") or result.model(data, options.rank)

    def _starts(
        self, data: CoupledDataset, options: Options, plan: Plan
    ) -> list[Array | int | None]:
        """Return each start as `Procedure.fit` takes it."""

        def point(model: CoupledFactors, what: str) -> Array:
            parameters.check_start(model, data, options.rank, what)
            return plan.point(model)

        if options.warm_start and hasattr(self, "decomposition_"):
            x = point(self._earlier_fit(data), "The fit kept by warm_start")
            # At another level or in another unit, all its components would die.
            objective = plan.procedure.objective
            pairs = zip(objective.terms, objective.losses(x), strict=True)
            if all(loss <= term.energy for term, loss in pairs if term.energy):
                return [x]
        first: list[Array | None] = []
        if isinstance(options.init, CoupledFactors):
            first = [point(options.init, "init")]
        elif options.init == "svd":
            first = [None]
        seeds = options.rng.randint(2**31 - 1, size=options.n_init - len(first))
        return first + seeds.tolist()

    def _earlier_fit(self, data: CoupledDataset) -> CoupledFactors:
        try:
            with quietly(OF_COVARIATES):  # the new fit has effects of its own
                return self._model_of(self._aligned(data)[0])
        except ValueError as error:
            raise ValueError(
                f"warm_start cannot continue the earlier fit on this data. {error} To "
                "fit it afresh, set warm_start=False."
            ) from None
