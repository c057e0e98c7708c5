"""Solve for the rows that a batch bears on, one mode after another."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._blocks.base import Block
from ..._data.align import axis_order
from ..._data.parts import copied
from ..._model.preparation.offsets import offset_weights
from ..._model.preparation.terms import checked_block
from ..._utils.algebra import TINY, along, times_rows, total
from ..._utils.rows import RowEquations
from ..._utils.support import Array
from ..new_samples.fitted_model import FittedModel
from ..new_samples.observations import Loadings, Observations
from ..new_samples.own_noise import own_whitening
from ..new_samples.projection import QuadraticLoss, RowLoss
from ..new_samples.samples import Parts, SampleModel, with_effects
from .batch import Batch
from .beliefs import Beliefs
from .mapped import upper_bound
from .past import past_curvature

_MAX_ROUNDS = 200
# A fixed column is held by so many times the curvature along it.
_FIRM = 1e6


class Rounds:
    """The part of a model that a batch bears on, as it moves.

    If it `learns`, every row moves that has an entry. Otherwise only new rows do, and
    as in `transform` they are not placed by a block that repeats their mode.
    """

    def __init__(
        self, whole: FittedModel, batch: Batch, n_known: dict[str, int], *, learns: bool
    ) -> None:
        self.whole, self._batch, self._learns = whole, batch, learns
        self.now = batch.part_of(whole)
        self._start = copied(self.now.model, deep=True)
        self._blocks = {name: self._made(name) for name in batch.data.modes}
        #: By axis, True for the indices that may move.
        self.moves = self._moving()
        modes = [
            m for m in whole.model.factors if m in self.moves and self.moves[m].any()
        ]
        blocks = (whole.model if learns else batch.data).modes
        self._beliefs = {
            mode: Beliefs.of(
                whole, mode, batch.positions[mode], n_known=n_known[mode], blocks=blocks
            )
            for mode in sorted(modes, key=lambda mode: mode != whole.sample_mode)
        }

    def settle(self, tol: float) -> None:
        """Go on until no factor or offset moves by more than a share of its size."""
        model = self.now.model
        arrays = [*model.factors.values(), *itertools.chain(*model.offsets.values())]
        shared_offsets = self._shared_offsets()
        for _ in range(_MAX_ROUNDS):
            before = [each.copy() for each in arrays]
            # These first, or a row would take up the level of a cell that is new.
            for name, number in shared_offsets:
                self._step_offset(name, number)
            for mode in self._beliefs:
                self._place(mode)
            pairs = zip(arrays, before, strict=True)
            if all(abs(a - b).max() <= tol * abs(a).max() for a, b in pairs):
                break

    def count_entries(self) -> None:
        """Add the batch's entries to the margins."""
        for name, modes in self._batch.data.modes.items():
            margins = self.now.margins[name]
            order = axis_order(modes, self._start._axes[name])
            parts, rows = self._as_it_is(name)
            for each in parts:
                sums = each.data.curvature_sums(each.loadings.model(rows), each.loss)
                for ours, axis in zip(margins["sums"], order, strict=True):
                    ours += sums[axis]
                margins["n_entries"] += each.block.n_observed
                for number, cells in margins["cells"].items():
                    axes = each.loadings.design.offsets[number]
                    cells += offset_weights(each.block, axes).transpose(order)

    def mean_loss(self, name: str) -> float:
        """Return that of a block's new entries, under the model as it stands."""
        parts, rows = self._as_it_is(name)
        count = sum(each.block.n_observed for each in parts)
        return sum(float(each.costs(rows).sum()) / each.weight for each in parts) / max(
            count, 1
        )

    def _made(self, name: str) -> list[Block]:
        design = self._loadings(self._without_own_offsets(), name, 0).design
        return [
            design.with_basis(
                checked_block(part, self.now.losses[name], design.offsets)
            )
            for part in self._batch.news[name]
        ]

    def _moving(self) -> dict[str, Array]:
        moves = {axis: is_new.copy() for axis, is_new in self._batch.is_new.items()}
        for name, axes in self._batch.data.modes.items() if self._learns else ():
            for block in self._blocks[name]:
                for axis, counts in zip(axes, block.row_counts, strict=True):
                    moves[axis] |= counts > 0
            for mode, H in self._start.maps.get(name, {}).items():
                moves[mode] |= abs(H).T @ moves[self._start._axis_name(name, mode)] > 0
        return moves

    # The blocks, under the model as it stands.

    def _without_own_offsets(self) -> SampleModel:
        return replace(self.now.for_own_rows(self.now.sample_mode), own_offsets=[])

    def _loadings(self, placer: SampleModel, name: str, axis: int) -> Loadings:
        modes = self._batch.data.modes[name]
        loadings = placer.loadings(
            name, modes, axis, len(self._batch.positions[modes[axis]])
        )
        return with_effects(loadings, placer.model, name, modes)

    def _observed(
        self, placer: SampleModel, name: str, axis: int
    ) -> list[Observations]:
        loadings = self._loadings(placer, name, axis)
        return [placer.observed(name, block, loadings) for block in self._blocks[name]]

    def _as_it_is(self, name: str) -> tuple[list[Observations], Array]:
        """Return a block's parts, and the rows of its first axis."""
        placer = self._without_own_offsets()
        rows = placer.widened(placer.factors[self._batch.data.modes[name][0]])
        return self._observed(placer, name, 0), rows

    # The rows of one mode.

    def _own_offsets(self, mode: str) -> Iterator[tuple[str, int]]:
        """Yield the block and the number of each offset that is a column of a row."""
        for name in self.now.own_offsets(mode):
            own = (self._start._axes[name].index(mode),)
            numbers = self.now.offset_axes(name)
            yield name, next(n for n, axes in numbers.items() if axes == own)

    def _opened(self, mode: str) -> tuple[SampleModel, Array]:
        """Return a mode's model and rows. A row holds its offsets' moves so far."""
        placer = replace(self.now, model=copied(self.now.model)).for_own_rows(mode)
        rows = placer.widened(placer.model.factors[mode].astype(float))
        for name, number in self._own_offsets(mode):
            offsets = list(placer.model.offsets[name])
            start = self._start.offsets[name][number]
            rows[:, placer.own_columns[name]] = (offsets[number] - start).ravel()
            offsets[number] = start
            placer.model.offsets[name] = tuple(offsets)
        return placer, rows

    def _write_rows(self, placer: SampleModel, rows: Array) -> None:
        """Undo `_opened`, for the rows that move."""
        model, mode = self.now.model, placer.sample_mode
        moves, count = self.moves[mode], len(placer.columns)
        model.factors[mode][moves, :count] = rows[moves, :count]
        for name, number in self._own_offsets(mode):
            start = self._start.offsets[name][number].ravel()
            moved = start + rows[:, placer.own_columns[name]]
            model.offsets[name][number].reshape(-1)[moves] = moved[moves]

    def _place(self, mode: str) -> None:
        (placer, rows), beliefs = self._opened(mode), self._beliefs[mode]
        if not rows.size:
            return
        parts, bounds = self._losses(placer, rows)
        others = [*beliefs.past, *bounds]
        losses = [*others, *(each for _, each in parts)]
        is_fixed = np.arange(rows.shape[1]) < placer.prior["n_known"]
        is_held = is_fixed & ~self._batch.is_new[mode][:, None]
        diagonal, rhs = beliefs.diagonal, beliefs.rhs
        if is_held.any():
            firm = _FIRM * is_held * beliefs.prior.precisions(losses, rows)
            diagonal, rhs = diagonal + firm, rhs + firm * rows
        extra = RowEquations.diagonal(diagonal, rhs)
        found = placer.project(
            parts, len(rows), others=others, extra=extra, prior=beliefs.prior
        )
        rows = np.where(is_held, rows, found)
        self._write_rows(placer, rows)

        precisions = beliefs.prior.precisions(losses, rows) + beliefs.diagonal
        variances, moves = ~is_held / precisions, self.moves[mode]
        self._set_variances(mode, variances[:, placer.columns])
        by_block = own_whitening(parts, beliefs.noise, rows, variances)
        for name, whitening in by_block.items():
            axis = self._start._axes[name].index(mode)
            self.now.noise_levels[name]["whitening"][axis][moves] = whitening[moves]

    def _losses(self, placer: SampleModel, rows: Array) -> tuple[Parts, list[RowLoss]]:
        """Return the blocks that place each row by itself, and bounds on the others."""
        mode, model = placer.sample_mode, placer.model
        parts: Parts = []
        bounds: list[RowLoss] = []
        for name, axes in self._batch.data.modes.items():
            if (H := model.maps.get(name, {}).get(mode)) is not None:
                sums = model._axis_name(name, mode)
                at = placer.widened(placer.factors[sums])
                for each in self._observed(placer, name, axes.index(sums)):
                    bounds.append(upper_bound(each, at, H, rows))
            elif axes.count(mode) == 1:
                parts += [
                    (name, e) for e in self._observed(placer, name, axes.index(mode))
                ]
            elif self._learns:
                for axis in (axis for axis, other in enumerate(axes) if other == mode):
                    for each in self._observed(placer, name, axis):
                        bounds.append(_damped(each, rows, axes.count(mode)))
        return parts, bounds

    def _set_variances(self, mode: str, variances: Array) -> None:
        """Set those of a mode's moving rows, and of the moving sums of them."""
        if not (known := self.now.uncertainty):
            return
        found = {mode: variances}
        for name, maps in self._start.maps.items():
            if mode in maps and name in self._blocks:
                found[self._start._axis_name(name, mode)] = (
                    maps[mode].power(2) @ variances
                )
        for axis in found.keys() & known["variances"].keys():
            known["variances"][axis][self.moves[axis]] = found[axis][self.moves[axis]]

    # The other offsets.

    def _shared_offsets(self) -> list[tuple[str, int]]:
        """Return the offsets that are no row's own: those of cells, sums and graphs."""
        own = {each for mode in self._start.factors for each in self._own_offsets(mode)}
        return [
            (name, number)
            for name in self._blocks
            for number in self.now.offset_axes(name)
            if (name, number) not in own
        ]

    def _step_offset(self, name: str, number: int) -> None:
        """Take a Newton step for one of them."""
        axes, names = self.now.offset_axes(name)[number], self._start._axes[name]
        is_used = [self._learns or names.count(names[n]) == 1 for n in axes]
        masks = [along(self.moves[names[n]], n, len(names)) for n in axes]
        moves = np.logical_or.reduce(np.broadcast_arrays(*masks)) & all(is_used)
        if not moves.any():
            return
        parts, rows = self._as_it_is(name)
        order = axis_order(self._batch.data.modes[name], names)
        pairs = zip(
            *(each.offset_derivatives(rows, number) for each in parts), strict=True
        )
        slope, curvature = (total(each).transpose(order) for each in pairs)
        priors = [
            self.now.priors[names[n]] for n in axes if names[n] in self.now.priors
        ]
        precision = min(
            (p["offset_precisions"].get(name, 0) for p in priors), default=0
        )
        positions = [self._batch.positions[axis] for axis in names]
        of_prior = precision * parts[0].temperature / parts[0].weight
        pull = of_prior + past_curvature(self.whole, name, number, positions) + TINY
        offset = self.now.model.offsets[name][number]
        step = -(slope + pull * (offset - self._start.offsets[name][number])) / (
            curvature + pull
        )
        offset += moves * (step.clip(-1, 1) if parts[0].loss.link else step)


def _damped(loss: RowLoss, rows: Array, times: int) -> QuadraticLoss:
    """Return the loss of one of several axes whose rows all move at once."""
    equations = loss.equations(rows)
    gram = times * equations.gram
    rhs = times_rows(gram, rows) - equations.gradient(rows)
    return QuadraticLoss(RowEquations(gram, rhs), loss.say(rows))
