"""The model of one block, and its predictions by position."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._blocks.losses import INVERSE_LINKS
from .._utils.algebra import at_cells, cp_entries, cp_to_dense
from .._utils.support import Array


class BlockModel(NamedTuple):
    """A CP tensor plus offsets, on the scale of a link."""

    #: What each axis sees. One of them has the weights in it.
    factors: list[Array]
    offsets: Sequence[Array]
    link: str | None
    #: With a varying mode, the axes of the samples and of that mode, and the profiles.
    varying: tuple[int, int, Array] | None = None

    @property
    def shape(self) -> list[int]:
        """The size of each axis."""
        return [len(factor) for factor in self.factors]

    def dense(self) -> Array:
        """Return all cells, on the data's scale."""
        if self.varying:
            samples, axis, profiles = self.varying
            scores, loadings = self.factors[samples], self.factors[3 - samples - axis]
            model = (profiles * scores[:, None]) @ loadings.T
            return np.moveaxis(model, (0, 1), (samples, axis))
        model = cp_to_dense(self.factors)
        for offset in self.offsets:
            model += offset
        return self._on_data_scale(model)

    def entries(self, coords: Sequence[Array]) -> Array:
        """Return some cells, on the data's scale."""
        factors, cells = list(self.factors), list(coords)
        if self.varying:
            samples, axis, profiles = self.varying
            factors[axis] = profiles.reshape(-1, profiles.shape[2])
            cells[axis] = np.ravel_multi_index(
                (cells[samples], cells[axis]), profiles.shape[:2]
            )
        model = cp_entries(factors, cells)
        for offset in self.offsets:
            model += at_cells(offset, coords)
        return self._on_data_scale(model)

    def fibres(self, axis: int, cells: Sequence[Array]) -> Array:
        """Return a row along an axis for each cell of the others, before the link."""
        others = [factor for n, factor in enumerate(self.factors) if n != axis]
        rows = np.prod([f[i] for f, i in zip(others, cells, strict=True)], axis=0)
        model = rows @ self.factors[axis].T
        grid = [index[:, None] for index in cells]
        grid.insert(axis, np.arange(self.shape[axis]))
        for offset in self.offsets:
            pairs = zip(grid, offset.shape, strict=True)
            model += offset[tuple(index if n > 1 else 0 for index, n in pairs)]
        return model

    def _on_data_scale(self, model: Array) -> Array:
        return INVERSE_LINKS[self.link](model) if self.link else model
