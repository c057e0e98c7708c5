"""A fitted model with its sample factor left open, and the equations of its rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from ..._blocks.base import Block
from ..._blocks.losses import Loss
from ..._data.align import arrange, axis_order
from ..._data.covariates import Covariates
from ..._data.dataset import CoupledDataset
from ..._data.factors import CoupledFactors
from ..._data.labels.labels import coordinates_of
from ..._data.parts import copied, with_rows
from ..._distributed.by_chunk import by_chunk
from ..._fit.results.stored import (
    Calibration,
    ModePrior,
    NoiseLevels,
    Thetas,
    Uncertainty,
)
from ..._model.objective.constraints import FREE, NONNEGATIVE, Constraint
from ..._model.objective.design import Axes, Design, Regressor
from ..._model.objective.unimodality import Unimodal
from ..._model.preparation.terms import checked_block
from ..._utils.algebra import along
from ..._utils.rows import RowEquations
from ..._utils.support import Array
from .observations import Loadings, Observations, Part
from .own_noise import NoisePrior, own_whitening
from .projection import RowLoss, RowPrior, RowProblem, project

# A sample's noise level and its row depend little on each other, so they settle fast.
_NOISE_ROUNDS = 4

#: Blocks or parts of blocks, each with its block's name.
Parts: TypeAlias = list[tuple[str, Observations]]


@dataclass(frozen=True, kw_only=True)
class SampleModel:
    """A sample's *row* holds its living components, then its own offsets."""

    model: CoupledFactors
    sample_mode: str
    losses: dict[str, Loss]
    block_weights: dict[str, float]
    prior: ModePrior
    #: The blocks in which a sample has an offset of its own, beyond the model's.
    own_offsets: list[str]
    thetas: dict[str, Thetas]
    noise_levels: dict[str, NoiseLevels]
    uncertainty: Uncertainty | None
    calibrations: dict[str, Calibration]
    #: If the samples' scores are unimodal, that constraint on those that are placed.
    peaks: Unimodal | None = None

    #: Whether its normal equations are linear in a row, as a calibration needs.
    can_be_calibrated: ClassVar[bool] = True

    def of_samples(self, data: CoupledDataset) -> Self:
        """Return the model that is to place some samples, all together."""
        constraint = constraint_of(self.prior, data, self.sample_mode)
        return (
            replace(self, peaks=constraint)
            if isinstance(constraint, Unimodal)
            else self
        )

    def by_chunk(
        self, question: Callable[[Self, CoupledDataset], Any], data: CoupledDataset
    ) -> list[Any]:
        """Return the answer for each chunk of samples, from its worker if any.

        All chunks see one model, so its offsets must not differ among the samples.
        """
        mode, known = self.sample_mode, self.uncertainty
        data = arrange(data, {n: data.modes[n] for n in self.blocks_with_a_say(data)})
        if self.peaks:
            return [question(self, data)]
        # The fitted samples' rows are of no use there, and may be large.
        if known:
            known = known.copy()
            known["variances"] = {
                m: v for m, v in known["variances"].items() if m != mode
            }
        light = replace(
            self, model=with_rows(self.model, mode, np.arange(1)), uncertainty=known
        )
        return by_chunk(partial(question, light), data)

    def factor(self, rows: Array) -> Array:
        """Return rows as a factor, with a column for each component."""
        factor = np.zeros((len(rows), self.model.n_components))
        factor[:, self.columns] = rows[:, : len(self.columns)]
        return factor

    def with_factor(
        self,
        factor: Array,
        rows: Array | None = None,
        covariates: Covariates | None = None,
    ) -> CoupledFactors:
        """Return the model of other samples; their own offsets are those of `rows`.

        Without `covariates`, they have the typical ones.
        """
        model = self._with_covariates(covariates or {}, len(factor))
        model.factors[self.sample_mode] = factor
        if rows is None:
            return model
        for name, column in self.own_columns.items():
            modes, offsets = model.modes[name], list(model.offsets[name])
            axis = modes.index(self.sample_mode)
            offsets[1 + axis] = along(rows[:, column], axis, len(modes))
            model.offsets[name] = tuple(offsets)
        return model

    def _with_covariates(self, covariates: Covariates, count: int) -> CoupledFactors:
        """Return a copy of the model that has the design matrix of so many samples."""
        model = copied(self.model)
        # While another mode is being extended, the true samples stay as they are.
        if (design := model._design_matrix) and design.mode == self.sample_mode:
            model._design_matrix = design.for_samples(covariates, count)
        return model

    def blocks_with_a_say(self, data: CoupledDataset) -> list[str]:
        """Return the blocks of some data that can place a sample, or raise if none."""
        names = blocks_with_a_say(data.modes, self.sample_mode)
        if not names:
            raise ValueError(
                f"None of the blocks {list(data.modes)} has the sample mode "
                f"{self.sample_mode!r} exactly once, so none can place a sample by "
                "itself. The fitted samples' rows are in factors_ and decomposition_."
            )
        return names

    def observations(
        self, data: CoupledDataset, name: str, part: Part | None = None
    ) -> Observations:
        """Return a block with its loadings, or its part at some indices of an axis."""
        modes, storage = data.modes[name], data._storage(name)
        axis = modes.index(self.sample_mode)
        loadings = self.loadings(name, modes, axis, len(data)).without_zero_offsets()
        if data._covariates:
            model = self._with_covariates(data._covariates, len(data))
            loadings = with_effects(loadings, model, name, modes)
        if part is not None:
            storage, loadings = storage.take(*part), loadings.take(*part)
        block = checked_block(storage, self.losses[name], loadings.design.offsets)
        return self.observed(name, loadings.design.with_basis(block), loadings, part)

    def observed(
        self, name: str, block: Block, loadings: Loadings, part: Part | None = None
    ) -> Observations:
        """Return a block that has been made already, with its loadings."""
        temperature, cooling = self.tempering(name)
        return Observations(
            block=block,
            part=part,
            loadings=loadings,
            loss=self.losses[name],
            weight=self.block_weights[name],
            temperature=temperature,
            cooling=cooling,
            about_mean=name in self.prior["about_mean"],
        )

    def tempering(self, name: str) -> tuple[float, Array]:
        """Return a block's temperature and its cooling, as in `Say`."""
        temperature, cooling = 1.0, np.ones(len(self.columns) + len(self.own_columns))
        if self.uncertainty:
            temperature = self.uncertainty["temperatures"][name]
            cooling[self.columns] = self.uncertainty["cooling"][name]
        return temperature, cooling

    def placed(
        self, parts: Parts, n_samples: int, extra: RowEquations | None = None
    ) -> Array:
        """Return the rows of new samples, each at the noise levels that it shows."""
        rows = self.project(parts, n_samples, extra=extra)
        for _ in range(
            _NOISE_ROUNDS if self.noise_priors and parts and rows.size else 0
        ):
            precisions = self.row_prior.precisions([each for _, each in parts], rows)
            found = own_whitening(parts, self.noise_priors, rows, 1 / precisions)
            parts = [(n, e.whitened(found[n]) if n in found else e) for n, e in parts]
            rows = self.project(parts, n_samples, extra=extra)
        return rows

    def project(
        self,
        parts: Parts,
        n_samples: int,
        *,
        others: Sequence[RowLoss] = (),
        extra: RowEquations | None = None,
        prior: RowPrior | None = None,
    ) -> Array:
        """Return the rows that some observations give, with any further costs."""
        losses = [*others, *(each for _, each in parts)]
        with np.errstate(over="ignore", invalid="ignore"):
            rows = project(
                losses,
                prior or self.row_prior,
                n_samples,
                extra=extra,
                solve=self.solved,
            )
            if np.isfinite(rows).all() or not parts:
                return rows
            squares = dict.fromkeys((name for name, _ in parts), 0.0)
            for name, each in parts:
                squares[name] += each.block.sum_of_squares
        culprit = max(squares, key=lambda b: (math.isnan(squares[b]), squares[b]))
        raise ValueError(
            f"Block {culprit!r} gives scores that are not finite. If its values are "
            "huge, rescale it. If it was given NaN or inf after its CoupledDataset "
            "was made, make the dataset again."
        )

    def solved(self, problem: RowProblem, rows: Array) -> Array:
        """Return the best rows, from a start."""
        rows = problem.solved(rows)
        return (
            problem.with_peaks(rows, self.peaks, len(self.columns))
            if self.peaks
            else rows
        )

    def folded_modes(self, data: CoupledDataset, name: str) -> list[str]:
        """Return the modes of a block along which a score may hide slices."""
        return [mode for mode in data.modes[name] if mode != self.sample_mode]

    def joined(self, data: CoupledDataset, parts: Parts) -> Parts:
        """Return parts of blocks in the form in which they can place the samples."""
        return parts

    def prediction(
        self, hidden: Observations, seen: Parts, rows: Array
    ) -> tuple[Block, list[Array]]:
        """Return a hidden part, and its model at the rows that `seen` parts gave."""
        design = replace(hidden.loadings.design, whitening={})
        return hidden.block, replace(hidden.loadings, design=design).model(rows)

    def with_own_axes(
        self, model: CoupledFactors, observations: Observations | None, rows: Array
    ) -> CoupledFactors:
        """Return a block's model with any loadings that each sample has of its own."""
        return model

    def parts(self, data: CoupledDataset) -> Parts:
        """Return the observations of each block that has a say."""
        return [
            (name, self.observations(data, name))
            for name in self.blocks_with_a_say(data)
        ]

    @cached_property
    def columns(self) -> Array:
        """The components that a row holds: all but the dead, which come last."""
        if (typical := self.prior["typical"]) is not None:
            return np.arange(len(typical))
        return np.arange(np.flatnonzero(self.model._alive).max(initial=-1) + 1)

    @cached_property
    def factors(self) -> dict[str, Array]:
        """What each axis of the blocks sees."""
        return self.model._seen

    @cached_property
    def own_columns(self) -> dict[str, int]:
        """By block, the column of a row that holds the sample's offset in it."""
        first = len(self.columns)
        return {name: column for column, name in enumerate(self.own_offsets, first)}

    def widened(self, array: Array) -> Array:
        """Return an array with a column for each component as one like a row."""
        zeros = np.zeros((*array.shape[:-1], len(self.own_columns)))
        return np.concatenate([array[..., self.columns], zeros], axis=-1)

    @cached_property
    def row_prior(self) -> RowPrior:
        """What is assumed of a row."""
        prior = self.prior
        ridge = self.widened(prior["ridge"])
        bounded = self.widened(np.full(len(prior["ridge"]), prior["nonnegative"])) > 0
        if prior["typical"] is None or prior["precision"] is None:
            return RowPrior(ridge, bounded, np.zeros_like(ridge), None)
        own = [prior["offset_precisions"][name] for name in self.own_offsets]
        typical = self.widened(prior["typical"])
        return RowPrior(ridge, bounded, typical, np.append(prior["precision"], own))

    @cached_property
    def noise_priors(self) -> dict[str, NoisePrior]:
        """By block, that of a sample's own noise level."""
        priors = {}
        for name in blocks_with_a_say(self.model._axes, self.sample_mode):
            axis = self.model._axes[name].index(self.sample_mode)
            if (levels := self.noise_levels.get(name)) and axis in levels["whitening"]:
                priors[name] = NoisePrior.of(levels, axis)
        return priors

    def loadings(
        self, name: str, modes: Sequence[str], axis: int, n_samples: int
    ) -> Loadings:
        """Return a block's loadings, for its axes in the order of `modes`.

        The rows of one `axis` are left open.
        """
        known = self.uncertainty
        weights = self.widened(self.model.weights[name])
        factors = [
            np.zeros((n_samples, 0))
            if other == axis
            else self.widened(self.factors[mode])
            for other, mode in enumerate(modes)
        ]
        features = [other for other in range(len(modes)) if other != axis]
        if name in self.own_columns:  # it is a component whose loadings are ones
            for each in (weights, *(factors[other] for other in features)):
                each[..., self.own_columns[name]] = 1
        squares, weight_squares = [factor**2 for factor in factors], weights**2
        if known:
            temperature = known["temperatures"][name]
            for other in features:
                variances = known["variances"][modes[other]]
                squares[other] += temperature * self.widened(variances)
            if name in known["weight_variances"]:
                variances = known["weight_variances"][name]
                weight_squares += temperature * self.widened(variances)
        squares[axis - 1] *= weight_squares
        factors[axis - 1] *= weights

        order = axis_order(self.model._axes[name], modes)
        offsets = [o.transpose(order) for o in self.model.offsets.get(name, ())]
        shape = tuple(map(len, factors))
        design = Design(shape, tuple(_offset_axes(each, shape) for each in offsets))
        if name in self.thetas:
            mode, thetas = self.thetas[name]
            design = replace(design, feature_axis=modes.index(mode), thetas=thetas)
        if name in self.noise_levels:
            levels = self.noise_levels[name]["whitening"]
            whitening = {
                other: np.broadcast_to(levels[place], shape[other])
                for other, place in enumerate(order)
                if place in levels
            }
            design = replace(design, whitening=whitening)
        columns = [offset.reshape(-1, 1).astype(float) for offset in offsets]
        return Loadings(axis, factors, squares, design, columns)


def blocks_with_a_say(modes: dict[str, tuple[str, ...]], sample_mode: str) -> list[str]:
    """Return the blocks in which a sample's entries depend on no other sample."""
    return [name for name, each in modes.items() if each.count(sample_mode) == 1]


def constraint_of(prior: ModePrior, data: CoupledDataset, mode: str) -> Constraint:
    """Return what a fit asked of a mode, for the indices that some new data has."""
    if prior["unimodal"]:
        return Unimodal.along(coordinates_of(data._rows(mode), mode, "unimodal"))
    return NONNEGATIVE if prior["nonnegative"] else FREE


def with_effects(
    loadings: Loadings, model: CoupledFactors, name: str, modes: Sequence[str]
) -> Loadings:
    """Add those that a model has on its samples, all as one regressor."""
    if (effects := model._effects_on(name)) is None:
        return loadings
    values = effects.values.transpose(axis_order(model._axes[name], modes))
    regressor = Regressor(None, effects.design_matrix, np.zeros(len(values)))
    return replace(
        loadings,
        design=loadings.design.with_effects((regressor,)),
        offsets=[*loadings.offsets, values.reshape(-1, 1).astype(float)],
    )


def _offset_axes(offset: Array, shape: Sequence[int]) -> Axes:
    """Return the `Axes` of an offset that broadcasts against a block of some shape."""
    axes = np.flatnonzero(np.greater(offset.shape, 1)).tolist()
    if len(axes) < 2:
        return tuple(axes)
    # An axis of one index before them is theirs too, but for the first.
    before = [axis for axis in range(1, axes[0]) if shape[axis] > 1]
    return tuple(range(min(max(before, default=0) + 1, axes[0]), offset.ndim))
