"""How well a fitted model predicts entries that are hidden from the projection."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._blocks.base import Block
from ..._blocks.losses import SQUARED, Loss
from ..._data.dataset import CoupledDataset
from ..._fit.results.explained import squared_error
from ..._model.preparation.offsets import longest_feature_axis
from ..._model.preparation.terms import checked_block
from ..._model.preparation.units import Units
from ..._utils.support import Array
from .observations import Part
from .samples import Parts, SampleModel

N_FOLDS = 5
# The most that dead components add to an error: as a share of it, and of the total.
_TIE_BREAK = 2e-3, 1e-10


def held_out_deviances(
    samples: SampleModel, data: CoupledDataset, units: Units
) -> tuple[float, float]:
    """Return the loss on hidden entries, and that of a model that knows nothing."""
    yardsticks = {
        name: _yardstick(data, name, samples.losses[name])
        for name in samples.blocks_with_a_say(data)
    }

    def measure(name: str, block: Block, model: list[Array]) -> tuple[float, float]:
        loss, baseline = yardsticks[name]
        return block.loss(model, loss), _loss_of_constant(block, loss, baseline)

    return _summed(measure, samples, data, units)


def held_out_squares(
    samples: SampleModel, data: CoupledDataset, units: Units
) -> tuple[float, float]:
    """Return the squared error on hidden entries, and their sum of squares."""
    losses = samples.losses

    def measure(name: str, block: Block, model: list[Array]) -> tuple[float, float]:
        return squared_error(block, model, losses[name]), block.sum_of_squares

    return _summed(measure, samples, data, units)


def _summed(
    measure: Callable[[str, Block, list[Array]], tuple[float, float]],
    samples: SampleModel,
    data: CoupledDataset,
    units: Units,
) -> tuple[float, float]:
    """Sum an error and a total over the hidden parts, in the user's units."""

    def of_chunk(samples: SampleModel, data: CoupledDataset) -> list[Array]:
        return [
            units.blocks[name] ** 2 * np.array(measure(name, block, model))
            for name, block, model in _held_out(samples, data)
        ]

    parts = [part for chunk in samples.by_chunk(of_chunk, data) for part in chunk]
    if not parts:
        raise ValueError(
            f"The blocks {samples.blocks_with_a_say(data)} have no observed entry, "
            "so there is nothing to score. Check the masks (1 means observed)."
        )
    error, total = np.sum(parts, axis=0).tolist()
    return _with_tie_broken(samples, error, total), total


def _with_tie_broken(samples: SampleModel, error: float, total: float) -> float:
    """Charge a trifle for dead components, so that a search takes the least rank.

    Ranks whose spare components die give one model, up to the fit's tolerance.
    """
    dead = np.count_nonzero(~samples.model._alive) if samples.uncertainty else 0
    return error + dead / (dead + 1) * float(np.dot(_TIE_BREAK, (error, total)))


def _yardstick(data: CoupledDataset, name: str, loss: Loss) -> tuple[Loss, float]:
    """Return a block's loss and baseline, which must not depend on the fit."""
    if loss == SQUARED:
        return loss, 0.0
    block = checked_block(data._storage(name), loss)
    loss = loss.for_scoring(block)
    count = block.n_observed * (block.mean_weight or 1)
    return loss, loss.baseline(block.total(lambda x, m: x) / (count or 1))


def _held_out(
    samples: SampleModel, data: CoupledDataset
) -> Iterator[tuple[str, Block, list[Array]]]:
    """Yield each part of each block, with a model of it made without its fold.

    Every block is cut along its longest feature mode. Whole slices keep a
    complete block complete and a sparse one sparse.
    """
    folds: list[Parts] = [[] for _ in range(N_FOLDS)]
    for name in samples.blocks_with_a_say(data):
        modes, shape = data.modes[name], data.blocks[name].shape
        axis = longest_feature_axis(modes, shape, samples.folded_modes(data, name)) or 0
        for fold, positions in zip(folds, _fold_positions(shape[axis]), strict=True):
            if positions.size:
                part = Part(axis, positions)
                fold.append((name, samples.observations(data, name, part)))
    for hidden in filter(None, folds):
        others = [part for fold in folds if fold is not hidden for part in fold]
        seen = samples.joined(data, others)
        rows = samples.placed(seen, len(data))
        for name, each in hidden:
            if each.block.n_observed:
                yield name, *samples.prediction(each, seen, rows)


def _loss_of_constant(block: Block, loss: Loss, constant: float) -> float:
    if loss == SQUARED and constant == 0:  # this needs no visit to a sparse zero
        return block.sum_of_squares / 2
    return block.total(lambda x, m: loss.value(x, m + constant))


def _fold_positions(size: int) -> list[Array]:
    """Deal a mode's indices into folds, the same way on every call."""
    # RandomState's stream is frozen, so scores stay comparable across versions.
    shuffled = np.random.RandomState(0).permutation(size)
    return [np.sort(shuffled[fold::N_FOLDS]) for fold in range(N_FOLDS)]
