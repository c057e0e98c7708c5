"""What a fitted model says of new samples: their scores, and how well it predicts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._blocks.base import Block
from .._data.dataset import CoupledDataset
from .._data.factors import CoupledFactors
from .._data.storage import take
from .._fitting.projection import Evidence, project
from .._fitting.robust import huber_for
from .._fitting.terms import checked_block
from .._losses import SQUARED, Huber, Loss
from .._support import Array

N_FOLDS = 5

#: Blocks or parts of blocks, each with its block's name.
Parts: TypeAlias = list[tuple[str, Evidence]]


@dataclass(frozen=True)
class SampleModel:
    """A fitted model with its sample factor left open."""

    model: CoupledFactors
    sample_mode: str
    losses: dict[str, Loss]
    block_weights: dict[str, float]
    #: The ridge on each column of the sample factor, as it stood when the fit ended.
    ridge: Array
    nonnegative: bool

    def solve(self, data: CoupledDataset) -> tuple[Array, Array]:
        """Return the samples' rows of the factor, and which samples have any data."""
        names = self._blocks_with_a_say(data)
        parts = [(name, self._evidence(data, name)) for name in names]
        counts = [each.block.row_counts[each.axis] for _, each in parts]
        return self._project(parts, len(data)), np.any(counts, axis=0)

    def with_rows(self, rows: Array) -> CoupledFactors:
        """Return the model of other samples."""
        model = self.model
        return CoupledFactors(
            {**model.factors, self.sample_mode: rows},
            model.modes,
            model.weights,
            labels={
                m: each for m, each in model.labels.items() if m != self.sample_mode
            },
            links=model.links,
        )

    def held_out_deviances(self, data: CoupledDataset) -> tuple[float, float]:
        """Return the loss on hidden entries, and that of a model that knows nothing."""
        yardsticks = {
            name: self._yardstick(data, name) for name in self._blocks_with_a_say(data)
        }
        error = total = 0.0
        for name, block, factors in self._held_out(data):
            loss, baseline = yardsticks[name]
            error += block.loss(factors, loss)
            total += _loss_of_constant(block, loss, baseline)
        return error, total

    def held_out_squares(self, data: CoupledDataset) -> tuple[float, float]:
        """Return the squared error on hidden entries, and their sum of squares."""
        error = total = 0.0
        for name, block, factors in self._held_out(data):
            error += squared_error(block, factors, self.losses[name])
            total += block.sum_of_squares
        return error, total

    def _yardstick(self, data: CoupledDataset, name: str) -> tuple[Loss, float]:
        """Return a block's loss and baseline, which must not depend on the fit."""
        loss = self.losses[name]
        if loss == SQUARED:
            return loss, 0.0
        block = checked_block(name, data.blocks[name], data._masks.get(name), loss)
        if isinstance(loss, Huber):
            return huber_for(block), 0.0
        mean = block.total(lambda x, m: x) / max(block.n_observed, 1)
        return loss, loss.baseline(mean)

    def _held_out(
        self, data: CoupledDataset
    ) -> Iterator[tuple[str, Block, list[Array]]]:
        """Yield each part of each block, with a model of it made without its fold.

        Every block is cut along its longest feature mode. Whole slices keep a
        complete block complete and a sparse one sparse.
        """
        folds: list[Parts] = [[] for _ in range(N_FOLDS)]
        for name in self._blocks_with_a_say(data):
            modes, shape = data.modes[name], data.blocks[name].shape
            features = [
                axis for axis, mode in enumerate(modes) if mode != self.sample_mode
            ]
            axis = max(features, key=lambda axis: (shape[axis], modes[axis]))
            for fold, positions in zip(
                folds, _fold_positions(shape[axis]), strict=True
            ):
                if positions.size:
                    fold.append((name, self._evidence(data, name, (axis, positions))))
        if not any(each.block.n_observed for fold in folds for _, each in fold):
            raise ValueError(
                f"The blocks {self._blocks_with_a_say(data)} have no observed entry, "
                "so there is nothing to score. Check the masks (1 means observed)."
            )
        for hidden in filter(None, folds):
            seen = [part for fold in folds if fold is not hidden for part in fold]
            rows = self._project(seen, len(data))
            for name, each in hidden:
                yield name, each.block, each.factors(rows)

    def _blocks_with_a_say(self, data: CoupledDataset) -> list[str]:
        names = blocks_with_a_say(data.modes, self.sample_mode)
        if not names:
            raise ValueError(
                f"None of the blocks {list(data.modes)} has the sample mode "
                f"{self.sample_mode!r} exactly once, so none can place a sample by "
                "itself. The fitted samples' rows are in factors_ and decomposition_."
            )
        return names

    def _evidence(
        self, data: CoupledDataset, name: str, part: tuple[int, Array] | None = None
    ) -> Evidence:
        """Return a block with its loadings, or its part at some indices of an axis."""
        modes, loss = data.modes[name], self.losses[name]
        values, mask = data.blocks[name], data._masks.get(name)
        axis = modes.index(self.sample_mode)
        loadings = [
            self.model.factors[mode].astype(float, copy=False) for mode in modes
        ]
        loadings[axis - 1] = loadings[axis - 1] * self.model.weights[name]
        if part is not None:
            cut, positions = part
            values = take(values, cut, positions)
            mask = None if mask is None else take(mask, cut, positions)
            loadings[cut] = loadings[cut][positions]
        block = checked_block(name, values, mask, loss)
        return Evidence(block, axis, loadings, loss, self.block_weights[name])

    def _project(self, parts: Parts, n_samples: int) -> Array:
        evidence = [each for _, each in parts]
        with np.errstate(over="ignore", invalid="ignore"):
            rows = project(evidence, n_samples, self.ridge, self.nonnegative)
            if np.isfinite(rows).all():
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


def blocks_with_a_say(modes: dict[str, tuple[str, ...]], sample_mode: str) -> list[str]:
    """Return the blocks in which a sample's entries depend on no other sample."""
    return [name for name, each in modes.items() if each.count(sample_mode) == 1]


def squared_error(block: Block, factors: list[Array], loss: Loss) -> float:
    """Return the sum of squared errors of a model, on the data's scale."""
    if loss.link is None:
        return 2 * block.loss(factors, SQUARED)
    return block.total(lambda x, m: (loss.prediction(m) - x) ** 2, factors)


def explained(error: float, total: float) -> float:
    """Return 1 - error / total; of nothing, a model explains all or none."""
    return 1 - error / total if total > 0 else float(error == 0)


def _loss_of_constant(block: Block, loss: Loss, constant: float) -> float:
    if loss == SQUARED and constant == 0:  # this needs no visit to a sparse zero
        return block.sum_of_squares / 2
    return block.total(lambda x, m: loss.value(x, m + constant))


def _fold_positions(size: int) -> list[Array]:
    """Deal a mode's indices into folds, the same way on every call."""
    # RandomState's stream is frozen, so scores stay comparable across versions.
    shuffled = np.random.RandomState(0).permutation(size)
    return [np.sort(shuffled[fold::N_FOLDS]) for fold in range(N_FOLDS)]
