"""Take the user's units out of the data on the way in, and put them back in results.

Everything between works in *standard units*, in which the values of a block and the
weighted losses are not far from one. Only there may a small constant be added to a
quantity, or two kinds of quantity be compared.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..._blocks.base import Block
from ..._data.dataset import CoupledDataset
from ..._data.factors import CoupledFactors
from ..._data.parts import copied

# A size within this factor of one counts as standard, which spares most data a copy.
_NEAR = 2.0**16


def unit_of(size: float) -> float:
    """Return what makes a size standard. It is a power of two, so nothing rounds."""
    if size == 0 or 1 / _NEAR <= size <= _NEAR:
        return 1.0
    return 2.0 ** round(math.log2(size))


def block_unit(block: Block) -> float:
    """Return the unit of a block's root mean square."""
    total_weight = block.n_observed * (block.mean_weight or 1.0)
    return unit_of(math.sqrt(block.sum_of_squares / total_weight))


@dataclass(frozen=True)
class Units:
    """What the user's quantities are divided by."""

    #: The unit of each block's values. Counts and flags have a unit of one.
    blocks: Mapping[str, float]
    #: The unit of the objective.
    loss: float = 1.0

    def standard_data(self, data: CoupledDataset) -> CoupledDataset:
        """Return data in standard units; the same object if it is in those already."""
        changed = {
            name: storage.map(partial(_divided, by=self.blocks[name]))
            for name, storage in data._storages.items()
            if self.blocks[name] != 1
        }
        return data._holding(data._storages | changed) if changed else data

    def standard_model(self, model: CoupledFactors) -> CoupledFactors:
        """Return a model of the user's data as one of the standard data."""
        return _rescaled(model, {name: 1 / unit for name, unit in self.blocks.items()})

    def user_model(self, model: CoupledFactors) -> CoupledFactors:
        """Undo `standard_model`."""
        return _rescaled(model, self.blocks)

    def standard_weights(self, weights: Mapping[str, float]) -> dict[str, float]:
        """Return the user's weights on the blocks' losses as those on standard ones."""
        return {name: weights[name] * self._loss_ratio(name) for name in weights}

    def user_weights(self, weights: Mapping[str, float]) -> dict[str, float]:
        """Undo `standard_weights`."""
        return {name: weights[name] / self._loss_ratio(name) for name in weights}

    def _loss_ratio(self, name: str) -> float:
        return self.blocks[name] ** 2 / self.loss


def _divided(values: Any, by: float) -> Any:
    return values / by


def _rescaled(model: CoupledFactors, by: Mapping[str, float]) -> CoupledFactors:
    """Return a model whose blocks are multiplied by some numbers."""
    model = copied(model)
    for name in model.weights.keys() & by.keys():
        model.weights[name] = model.weights[name] * by[name]
        if name in model.offsets:
            model.offsets[name] = tuple(each * by[name] for each in model.offsets[name])
        if name in model.effects:
            effects = model.effects[name].items()
            model.effects[name] = {key: each * by[name] for key, each in effects}
    return model
