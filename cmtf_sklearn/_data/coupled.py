"""What the containers for data and for models have in common: blocks of modes."""

import math
from collections.abc import Mapping
from typing import Any

from scipy.sparse import csr_array

from .._utils.support import Modes
from .labelled import Labelled
from .labels.labels import Labels

#: By block and mode, a matrix with a row for each index of the block's axis.
Maps = dict[str, dict[str, csr_array]]


class Coupled(Labelled):
    """Blocks whose axes see modes, each directly or through a map."""

    modes: Modes
    maps: Maps

    @property
    def _axes(self) -> Modes:
        """The `modes`, with a name of its own for each mapped axis."""
        return axis_names(self.modes, self.maps) if self.maps else self.modes

    @property
    def _mapped_modes(self) -> set[str]:
        """The modes that some block sees through a map."""
        return set().union(*self.maps.values())

    def _axis_name(self, block: str, mode: str) -> str:
        """Return the name of the axis on which a block sees a mode."""
        return self._axes[block][self.modes[block].index(mode)]

    def _size(self, axis: str) -> int:
        """Return the number of indices of a mode, or of a mapped axis."""
        raise NotImplementedError

    def _n_features(self, sample_mode: str) -> int:
        """Return how many cells a sample has, in the blocks that have it once."""
        return sum(
            math.prod(self._size(axis) for axis in axes if axis != sample_mode)
            for axes in self._axes.values()
            if axes.count(sample_mode) == 1
        )

    def _rows(self, axis: str) -> Labels:
        """Return a mode's labels, or else its positions."""
        if axis in self.labels:
            return self._labels(axis)
        return Labels.numbers(self._size(axis))

    def __getstate__(self) -> dict[str, Any]:
        plain = {
            name: {m: (H.data, H.indices, H.indptr, H.shape) for m, H in each.items()}
            for name, each in self.maps.items()
        }
        return super().__getstate__() | {"maps": plain}

    def __setstate__(self, state: dict[str, Any]) -> None:
        maps = {
            name: {mode: csr_array(H[:3], H[3]) for mode, H in each.items()}
            for name, each in state.get("maps", {}).items()  # since format 4
        }
        super().__setstate__(state | {"maps": maps})


def axis_names(modes: Modes, maps: Mapping[str, Any]) -> Modes:
    """Return each block's modes, with a mapped one as "<mode>@<block>"."""
    return {
        name: tuple(f"{m}@{name}" if m in maps.get(name, ()) else m for m in each)
        for name, each in modes.items()
    }
