"""The `fit` that both estimators share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from .._blocks.losses import SQUARED
from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._distributed.procedure import ProjectedProcedure, cut_alike, sample_chunks
from .._fit.procedure import Procedure
from .._fit.results.attributes import Result
from .._fit.results.conversion import to_point
from .._fit.solvers.stopping import Run
from .._model.objective.objective import Objective
from .._model.preparation.occupancy import Occupancy
from .._model.preparation.terms import make_terms, reweighted
from .._model.preparation.units import Units
from .._model.preparation.weights import NOISE_WEIGHTS, first_weights
from .._model.variational.updates import Updates
from .._predict.new_samples.samples import blocks_with_a_say
from .._utils.algebra import unit_columns
from .._utils.support import Array
from . import diagnostics, mode_options, parameters
from .fitted import CoupledTransformer, SampleIndexMixin
from .inputs import check_size, in_working_order, working_rank
from .progress import FitBar
from .restarts import best_fit
from .varying import check_varying


class BaseCMTF(SampleIndexMixin, CoupledTransformer, ABC):
    """A coupled factorization. Subclasses declare parameters and supply a solver."""

    n_components: int
    init: str | CoupledFactors
    n_init: int
    n_jobs: int | None
    alpha: float | str
    block_weights: Mapping[str, float] | str | None
    offsets: Mapping[str, str | None] | str | None
    nonnegative: Any
    fixed: Mapping[str, Any] | None
    smooth: Any
    varying: str | None
    warm_start: bool
    verbose: int
    random_state: Any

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

    def _fit(self, data: CoupledDataset) -> None:
        verbose = parameters.check_verbose(self.verbose)
        n_jobs = parameters.check_n_jobs(self.n_jobs)
        offsets = parameters.check_offsets(self.offsets, list(data.blocks))
        rank = parameters.check_count(self.n_components, "n_components")
        check_size(data, rank)
        arranged = in_working_order(data, offsets, data.modes, data.sample_mode)
        procedure, occupancy, units = self._procedure(arranged, offsets, rank)
        starts = self._starts(data, procedure, occupancy, units)

        objective, automatic = procedure.objective, procedure.updates.shrinkage
        for mode, observed in occupancy.observed.items():
            diagnostics.warn_unobserved(data, mode, observed, typical=automatic)
        diagnostics.warn_unconnected(objective)
        if self.block_weights is None:
            diagnostics.warn_lopsided(objective)
        if procedure.updates.feature_noise:
            diagnostics.warn_mixed_units(objective)

        name = type(self).__name__
        with FitBar(name, procedure.run, units.loss, verbose) as bar:
            fit = best_fit(
                procedure, starts, bar, n_jobs, share_memory=data._stays_in_process
            )
        result = Result(procedure, fit, occupancy, units)
        self.__dict__.update(
            result.attributes(data, rank), _offset_kinds=offsets, _calibrations={}
        )
        diagnostics.warn_unconverged(fit, name)
        diagnostics.warn_degenerate(objective, result.slots)
        diagnostics.warn_wild(objective, result.slots)
        diagnostics.warn_negative(result.objective, result.slots)
        if automatic and not self.n_components_:
            diagnostics.warn_no_component(name)

        mode = data.sample_mode
        present = [
            occupancy.expand(term.block.row_counts[term.modes.index(mode)], mode, 0) > 0
            for term in objective.terms
            if term.name in blocks_with_a_say(data.modes, mode)
        ]
        del procedure, objective, result  # their blocks may be copies of the data
        self._calibrations = self._sample_model().calibrate(
            self._arranged(data), present
        )

    def _procedure(
        self, data: CoupledDataset, offsets: Mapping[str, str], rank: int
    ) -> tuple[Procedure, Occupancy, Units]:
        """Return the way to fit the data, the indices that it keeps, and its units."""
        alpha = parameters.check_alpha(self.alpha)
        nonnegative = mode_options.check_nonnegative(
            self.nonnegative, list(data._sizes)
        )
        loss, sparsity = self._loss_and_sparsity()
        losses = parameters.check_losses(loss, list(data.blocks))
        run = self._run(constrained=bool(nonnegative))
        fixed = mode_options.check_fixed(self.fixed, data, rank)
        smooth = mode_options.check_smooth(self.smooth, data, fixed)

        varying = None
        if self.varying is not None:
            mode = check_varying(self, data, offsets, losses)
            varying = mode, rank, mode in nonnegative

        weighting = parameters.check_block_weights(
            self.block_weights, list(data.blocks)
        )
        updates = Updates(
            shrinkage=self.alpha == "auto",
            block_noise=weighting in NOISE_WEIGHTS,
            feature_noise=weighting == "feature_noise",
        )
        # The samples' rows must have a closed form, and no part in a special start.
        squared = (
            loss == SQUARED
            for name, loss in losses.items()
            if data.sample_mode in data.modes[name] or not updates.shrinkage
        )
        projects = all(squared) and not (
            alpha
            or sparsity
            or fixed
            or smooth
            or varying
            or data.maps
            or updates.feature_noise
            or updates.block_noise > updates.shrinkage
        )
        terms, surrogates, occupancy, units = make_terms(
            data,
            losses,
            offsets,
            fixed,
            smooth,
            updates.feature_noise,
            cut_alike if projects else None,
            varying,
        )
        spread = {t.modes[t.design.axis]: t.units for t in terms if t.units is not None}
        for mode in spread.keys() & fixed.keys():
            fixed[mode] = unit_columns(fixed[mode] / spread[mode][:, None])[0]
        most = working_rank([term.block.shape for term in terms], rank)
        weights, units = first_weights(weighting, terms, units)
        objective, surrogate = (
            Objective(
                reweighted(each, weights, alpha), nonnegative, sparsity, fixed, smooth
            )
            for each in (terms, surrogates)
        )
        rank, prunes = rank if fixed else most, updates.shrinkage and not fixed
        parts = surrogate, rank, updates, run, prunes
        if projects and sample_chunks(data) and sample_chunks(occupancy.compact(data)):
            whole = objective.with_whole_factors()  # no chunk knows the rows' mean
            return ProjectedProcedure(whole, *parts, data.sample_mode), occupancy, units
        return Procedure(objective, *parts), occupancy, units

    def _refit(self, data: CoupledDataset, start: CoupledFactors) -> CoupledFactors:
        """Return the nearest fit of other data, with all the start's components."""
        rank, kinds = start.n_components, self._offset_kinds
        arranged = in_working_order(data, kinds, data.modes, data.sample_mode)
        procedure, occupancy, units = self._procedure(arranged, kinds, rank)
        x = to_point(procedure.objective, units.standard_model(start), occupancy)
        fit = replace(procedure, prunes=False).fit(x)
        return Result(procedure, fit, occupancy, units).model(data, rank)

    def _starts(
        self,
        data: CoupledDataset,
        procedure: Procedure,
        occupancy: Occupancy,
        units: Units,
    ) -> list[Array | int | None]:
        """Return each start as `Procedure.fit` takes it."""
        n_init = parameters.check_count(self.n_init, "n_init")
        warm_start = parameters.check_flag(self.warm_start, "warm_start")
        init = parameters.check_init(self.init)
        rng = parameters.check_seed(self.random_state)

        def point(model: CoupledFactors, what: str) -> Array:
            model._refuse_varying(what)
            parameters.check_start(model, data, self.n_components, what)
            return to_point(procedure.objective, units.standard_model(model), occupancy)

        if warm_start and hasattr(self, "decomposition_"):
            x = point(self._earlier_fit(data), "The fit kept by warm_start")
            # At another level or in another unit, all its components would die.
            pairs = zip(
                procedure.objective.terms, procedure.objective.losses(x), strict=True
            )
            if all(loss <= term.energy for term, loss in pairs if term.energy):
                return [x]
        first: list[Array | None] = []
        if isinstance(init, CoupledFactors):
            first = [point(init, "init")]
        elif init == "svd":
            first = [None]
        return first + rng.randint(2**31 - 1, size=n_init - len(first)).tolist()

    def _earlier_fit(self, data: CoupledDataset) -> CoupledFactors:
        try:
            return self._model_of(self._aligned(data)[0])
        except ValueError as error:
            raise ValueError(
                f"warm_start cannot continue the earlier fit on this data. {error} To "
                "fit it afresh, set warm_start=False."
            ) from None
