"""The `fit` that both estimators share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._data.storage import is_dask
from .._fitting.conversion import canonical, to_factors, to_point
from .._fitting.procedure import Fit, Procedure
from .._fitting.terms import make_terms, reweighted
from .._fitting.tuning import Tuning
from .._losses import SQUARED, Huber
from .._objective.objective import Objective
from .._solvers.stopping import Run
from .._support import Array, comes_from
from . import diagnostics, parameters
from .fitted import CoupledTransformer, SampleIndexMixin
from .inputs import in_memory_order, read_input
from .progress import ProgressBar
from .restarts import best_fit
from .samples import explained, squared_error


class BaseCMTF(SampleIndexMixin, CoupledTransformer, ABC):
    """A coupled factorization. Subclasses declare parameters and supply a solver."""

    n_components: int
    init: str | CoupledFactors
    n_init: int
    n_jobs: int | None
    alpha: float | str
    block_weights: Mapping[str, float] | str | None
    nonnegative: Any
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
        X : CoupledDataset, xarray.Dataset or array-like
            The data. One array or DataFrame is taken as a single block, with
            the samples on its first axis. NaN is missing.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        draft = copy.copy(self)
        draft._fit(read_input(draft, X, reset=True))
        self.__dict__ = draft.__dict__
        return self

    def _fit(self, data: CoupledDataset) -> None:
        verbose = parameters.check_verbose(self.verbose)
        n_jobs = parameters.check_n_jobs(self.n_jobs)
        procedure = self._procedure(data)
        starts = self._starts(data, procedure)

        objective = procedure.objective
        observed = objective.split(objective.observed_rows[:, 0])
        for mode, rows in zip(objective.modes, observed, strict=False):
            diagnostics.warn_unobserved(data, mode, rows)
        if self.block_weights is None:
            diagnostics.warn_lopsided(objective)

        name, run = type(self).__name__, procedure.run
        remote = any(is_dask(b) or comes_from(b, "torch") for b in data.blocks.values())
        with ProgressBar(name, run.tol, run.max_iter, verbose) as bar:
            fit = best_fit(procedure, starts, bar, n_jobs, share_memory=remote)
        objective = objective.with_settings(fit.settings)
        x = canonical(objective, fit.point.x)
        diagnostics.warn_unconverged(fit, name)
        diagnostics.warn_degenerate(objective, x)
        self._present(data, objective, x, fit)

    def _procedure(self, data: CoupledDataset) -> Procedure:
        rank = parameters.check_count(self.n_components, "n_components")
        alpha = parameters.check_alpha(self.alpha)
        nonnegative = parameters.check_nonnegative(self.nonnegative, list(data._sizes))
        loss, sparsity = self._loss_and_sparsity()
        losses = parameters.check_losses(loss, list(data.blocks))
        run = self._run(constrained=bool(nonnegative))

        terms, stand_ins = make_terms(in_memory_order(data), losses)
        weights = parameters.check_block_weights(self.block_weights, terms)
        objective, stand_in = (
            Objective(reweighted(each, weights, alpha), nonnegative, sparsity)
            for each in (terms, stand_ins)
        )
        tuning = Tuning(
            ridge=self.alpha == "auto", weights=self.block_weights == "noise"
        )
        return Procedure(objective, stand_in, rank, tuning, run)

    def _starts(
        self, data: CoupledDataset, procedure: Procedure
    ) -> list[Array | int | None]:
        """Return each start as `Procedure.fit` takes it."""
        n_init = parameters.check_count(self.n_init, "n_init")
        warm_start = parameters.check_flag(self.warm_start, "warm_start")
        init = parameters.check_init(self.init)
        rng = parameters.check_seed(self.random_state)

        def point(model: CoupledFactors, what: str) -> Array:
            parameters.check_start(model, data, procedure.rank, what)
            return to_point(procedure.objective, model)

        if warm_start and hasattr(self, "decomposition_"):
            return [point(self._earlier_fit(data), "The fit kept by warm_start")]
        first: list[Array | None] = []
        if isinstance(init, CoupledFactors):
            first = [point(init, "init")]
        elif init == "svd":
            first = [None]
        return first + rng.randint(2**31 - 1, size=n_init - len(first)).tolist()

    def _earlier_fit(self, data: CoupledDataset) -> CoupledFactors:
        """Return the fitted model, with rows for the samples of `data`."""
        model, mode = self.decomposition_, self.sample_mode_
        # Solving for the rows anew would lose what a graph of the samples said.
        if (
            any(modes.count(mode) > 1 for modes in model.modes.values())
            and len(model.factors[mode]) == len(data)
            and parameters.same_labels(model, data, mode)
        ):
            return model
        samples = self._sample_model()
        try:
            rows, _ = samples.solve(in_memory_order(self._aligned(data)[0]))
        except ValueError as error:
            raise ValueError(
                f"warm_start cannot continue the earlier fit on this data. {error}"
            ) from None
        # A component of weight zero gets zero scores, and could never come back.
        rows[:, ~rows.any(axis=0)] = len(rows) ** -0.5
        return samples.with_rows(rows)

    def _present(
        self, data: CoupledDataset, objective: Objective, x: Array, fit: Fit
    ) -> None:
        """Set the fitted attributes."""
        terms = objective.terms
        self.decomposition_ = to_factors(objective, x, data.modes, data.labels)
        self.sample_mode_ = data.sample_mode
        self.block_weights_ = {term.name: float(term.weight) for term in terms}
        self.loss_ = float(fit.loss)
        self.loss_curve_ = np.array(fit.run.curve or [fit.loss])
        self.n_iter_ = len(self.loss_curve_)
        self.stop_reason_ = fit.run.reason
        self.r2_ = {}
        for index, (term, loss) in enumerate(zip(terms, fit.point.losses, strict=True)):
            if term.loss == SQUARED:  # known already, which spares a pass
                error = 2 * loss
            else:
                factors = objective.factors(index, x)
                error = squared_error(term.block, factors, term.loss)
            self.r2_[term.name] = explained(error, term.block.sum_of_squares)

        slot = objective.modes.index(data.sample_mode)
        # The objective's ridge is on its own columns; ours are of unit norm.
        self._sample_ridge = (
            objective.unit
            * objective.penalty(x)[1][slot]
            * objective.squared_norms(x)[slot]
        )
        self._nonnegative_samples = objective.bounded[slot]
        self._loss_names = {term.name: term.loss.name for term in terms}
        self._huber_deltas = {
            t.name: t.loss.delta for t in terms if isinstance(t.loss, Huber)
        }
