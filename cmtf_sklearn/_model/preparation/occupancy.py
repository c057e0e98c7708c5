"""Leave out of a fit the indices at which nothing is observed, and put them back."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._blocks.base import Block
from ..._data.dataset import CoupledDataset
from ..._utils.support import Array


@dataclass(frozen=True)
class Occupancy:
    """For each mode, True at the indices that some block has an entry at."""

    observed: dict[str, Array]

    @classmethod
    def of(
        cls, blocks: Mapping[str, Block], data: CoupledDataset, whole: Collection[str]
    ) -> "Occupancy":
        """Return that of some data. Mapped axes and the modes in `whole` keep all."""
        observed: dict[str, Array] = {}
        for name, block in blocks.items():
            axes = data.modes[name], data._axes[name], block.row_counts
            for mode, axis, counts in zip(*axes, strict=True):
                if axis != mode:
                    observed[axis] = np.full(len(counts), True)
                    counts = abs(data.maps[name][mode]).T @ counts
                observed[mode] = observed.get(mode, mode in whole) | (counts > 0)
        return cls(observed)

    def compact(self, data: CoupledDataset) -> CoupledDataset:
        """Return the data without its empty indices; itself if it has none."""
        for mode, observed in self.observed.items():
            if not observed.all():
                data = data._take(mode, np.flatnonzero(observed))
        return data

    def compress(self, array: Array, mode: str, axis: int = 0) -> Array:
        """Return an array without a mode's empty indices."""
        return array.compress(self.observed[mode], axis)

    def expand(self, array: Array, mode: str, fill: Any, axis: int = 0) -> Array:
        """Undo `compress`. An axis of size one stands for all observed indices."""
        observed = self.observed[mode]
        if observed.all():
            return array
        shape = (*array.shape[:axis], len(observed), *array.shape[axis + 1 :])
        expanded = np.full(shape, fill, array.dtype)
        expanded[(slice(None),) * axis + (observed,)] = array
        return expanded
